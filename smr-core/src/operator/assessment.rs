//! What the replicas' statuses add up to, when any `t` of them may be false.

use std::cmp::Reverse;

use serde::Serialize;

use crate::{Digest, Health, Loss, PendingLoss, Quorum, ReplicaId, Status};

/// What a cluster waits for, and what it has lost, at one moment.
///
/// All text in it comes from replicas. Escape it before it goes to a terminal or a page.
#[derive(Clone, Debug)]
pub struct Assessment {
    quorum: Quorum,
    /// The index of the one host that was asked, in place of the voters.
    host: Option<ReplicaId>,
    replies: Vec<Result<Status, String>>,
    waits: Vec<Wait>,
}

/// One plan that gives up history, and the replicas that wait on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Wait {
    /// Names the plan.
    pub plan: Digest,
    /// The whole cluster waits. If not, these replicas alone hold history that it lacks.
    pub whole_cluster: bool,
    /// The replicas that wait on it.
    pub replicas: Vec<ReplicaId>,
    /// What they say of it; never empty. It is one account if `t + 1` replicas give the same,
    /// and otherwise each that is given, the commonest first.
    pub accounts: Vec<Account>,
}

/// What some replicas say of a plan.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Account {
    /// Who says so.
    pub replicas: Vec<ReplicaId>,
    /// What each replica holds.
    pub holdings: Vec<(ReplicaId, String)>,
    /// The history that would go on.
    pub keeps: String,
    /// What would be lost.
    pub loses: String,
}

impl Assessment {
    /// `replies` has one for each replica, in order.
    pub(crate) fn new(quorum: Quorum, replies: Vec<Result<Status, String>>) -> Assessment {
        Assessment::of(quorum, None, replies)
    }

    /// The same, if only the `host` of this index was asked.
    pub(super) fn of(
        quorum: Quorum,
        host: Option<ReplicaId>,
        replies: Vec<Result<Status, String>>,
    ) -> Assessment {
        let mut it = Assessment {
            quorum,
            host,
            replies,
            waits: Vec::new(),
        };
        let mut waits = Vec::new();
        it.pending()
            .for_each(|(replica, loss)| add(&mut waits, replica, loss));
        for Wait { accounts, .. } in &mut waits {
            accounts.sort_by_key(|account| Reverse(account.replicas.len()));
            if accounts[0].replicas.len() >= quorum.weak() {
                accounts.retain(|account| account.replicas.len() >= quorum.weak());
            }
        }
        waits.sort_by_key(|wait| Reverse(wait.replicas.len()));
        it.waits = waits;
        it
    }

    /// Each replica's status, or why it gave none.
    pub fn replies(&self) -> impl Iterator<Item = (ReplicaId, Result<&Status, &str>)> {
        let replies = self.replies.iter();
        let indexes = self.quorum.replicas().map(|it| self.host.unwrap_or(it));
        indexes.zip(replies.map(|reply| reply.as_ref().map_err(String::as_str)))
    }

    /// The size of the era that was asked.
    pub(crate) fn quorum(&self) -> Quorum {
        self.quorum
    }

    /// Whether it is the word of [one host](super::Operator::at), and not of the voters.
    pub(crate) fn is_of_one_host(&self) -> bool {
        self.host.is_some()
    }

    /// The plan that the whole cluster waits on: `t + 1` replicas name it, and no other has as many.
    pub fn cluster_wait(&self) -> Option<&Wait> {
        let mut claims = self.waits.iter().filter(|wait| wait.whole_cluster);
        let first = claims.next()?;
        let rival = claims.next().map_or(0, |wait| wait.replicas.len());
        (first.replicas.len() >= self.quorum.weak() && first.replicas.len() > rival)
            .then_some(first)
    }

    /// The plans of replicas that hold history which the cluster lacks. Each rests on the word
    /// of those replicas, and accepting it affects no other.
    pub fn lone_waits(&self) -> impl Iterator<Item = &Wait> {
        self.waits.iter().filter(|wait| !wait.whole_cluster)
    }

    /// Plans for the whole cluster that too few replicas name for them to be believed.
    pub fn unconfirmed_waits(&self) -> impl Iterator<Item = &Wait> {
        let confirmed = self.cluster_wait();
        (self.waits.iter()).filter(move |wait| wait.whole_cluster && Some(*wait) != confirmed)
    }

    /// The losses that no operator has acknowledged.
    pub fn losses(&self) -> impl Iterator<Item = (ReplicaId, &Loss)> {
        self.statuses()
            .flat_map(|(replica, status)| status.losses.iter().map(move |loss| (replica, loss)))
    }

    /// Whether `n - t` replicas say that they are healthy.
    pub fn can_commit(&self) -> bool {
        self.count(|status| status.health == Health::Ok) >= self.quorum.live()
    }

    /// Whether replicas are busy with something that may soon end in a wait.
    pub(crate) fn is_unsettled(&self) -> bool {
        let busy = |status: &Status| match status.health {
            Health::Ok | Health::Halted | Health::DiskFailed => false,
            Health::Retired | Health::Forked => false,
            _ => status.pending_loss.is_none(),
        };
        let forming = !self.can_commit() && self.unconfirmed_waits().next().is_some();
        self.count(|_| true) >= self.quorum.live()
            && self.cluster_wait().is_none()
            && (forming || self.count(busy) > 0)
    }

    /// Whether any replica says that it waits on `plan`.
    pub(crate) fn is_awaited(&self, plan: Digest) -> bool {
        self.waits.iter().any(|wait| wait.plan == plan)
    }

    pub(super) fn pending(&self) -> impl Iterator<Item = (ReplicaId, &PendingLoss)> {
        self.statuses()
            .filter_map(|(replica, status)| Some((replica, status.pending_loss.as_ref()?)))
    }

    pub(crate) fn statuses(&self) -> impl Iterator<Item = (ReplicaId, &Status)> {
        self.replies()
            .filter_map(|(replica, reply)| Some((replica, reply.ok()?)))
    }

    fn count(&self, which: impl Fn(&Status) -> bool) -> usize {
        self.statuses().filter(|(_, status)| which(status)).count()
    }
}

fn add(waits: &mut Vec<Wait>, replica: ReplicaId, loss: &PendingLoss) {
    let account = Account {
        replicas: vec![replica],
        holdings: loss.holdings.clone(),
        keeps: loss.keeps.clone(),
        loses: loss.loses.clone(),
    };
    let same =
        |wait: &&mut Wait| (wait.plan, wait.whole_cluster) == (loss.plan, loss.whole_cluster);
    let Some(wait) = waits.iter_mut().find(same) else {
        return waits.push(Wait {
            plan: loss.plan,
            whole_cluster: loss.whole_cluster,
            replicas: vec![replica],
            accounts: vec![account],
        });
    };
    wait.replicas.push(replica);
    let same = |account: &&mut Account| {
        (&account.holdings, &account.keeps, &account.loses)
            == (&loss.holdings, &loss.keeps, &loss.loses)
    };
    match wait.accounts.iter_mut().find(same) {
        Some(known) => known.replicas.push(replica),
        None => wait.accounts.push(account),
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use serde_json::json;

    use super::*;

    /// Four replicas, each healthy or waiting: on which plan, with the whole cluster or not, and why.
    pub fn assessment(waits: [Option<(u8, bool, &str)>; 4]) -> Assessment {
        let reply = |wait: Option<(u8, bool, &str)>| {
            let pending = wait.map(|(plan, whole, loses)| {
                json!({
                    "plan": Digest([plan; 32]), "ticket": Digest::default(), "whole_cluster": whole,
                    "holdings": [[0, loses]], "keeps": loses, "loses": loses,
                })
            });
            let status = json!({
                "replica": 0, "health": if wait.is_some() { "waiting" } else { "ok" }, "epoch": 0,
                "applied_slot": 8, "log_digest": Digest::default(), "log_start": 0, "window_used": 0,
                "window_size": 8, "peers": [], "repairs": 0, "recoveries": 0, "states_given_up": 0,
                "commands": 0, "pending_loss": pending,
            });
            Ok(serde_json::from_value(status).unwrap())
        };
        Assessment::new(Quorum::new(4).unwrap(), waits.map(reply).into())
    }

    #[test]
    fn one_replica_neither_makes_the_cluster_seem_to_wait_nor_words_its_loss() {
        let lie = Some((1, true, "nothing"));
        let alone = assessment([lie, None, None, None]);
        assert_eq!(alone.cluster_wait(), None);
        assert_eq!(alone.unconfirmed_waits().count(), 1);
        assert!(alone.can_commit() && !alone.is_unsettled());

        let truth = Some((1, true, "everything"));
        let outvoted = assessment([lie, truth, truth, Some((2, true, "other"))]);
        let wait = outvoted.cluster_wait().unwrap();
        assert_eq!((wait.plan, wait.replicas.len()), (Digest([1; 32]), 3));
        let said: Vec<_> = wait
            .accounts
            .iter()
            .map(|account| &*account.loses)
            .collect();
        assert_eq!(said, ["everything"]);
    }

    #[test]
    fn accounts_that_too_few_give_are_all_shown() {
        let split = assessment([Some((1, true, "a")), Some((1, true, "b")), None, None]);
        assert_eq!(split.cluster_wait().unwrap().accounts.len(), 2);
    }

    #[test]
    fn two_plans_with_equal_support_are_not_yet_a_wait() {
        let [a, b] = [1, 2].map(|plan| Some((plan, true, "all")));
        let split = assessment([a, a, b, b]);
        assert!(split.cluster_wait().is_none() && split.is_unsettled());
    }

    #[test]
    fn a_replica_that_waits_alone_needs_no_second() {
        let lone = assessment([None, None, None, Some((1, false, "its own"))]);
        assert_eq!(lone.lone_waits().count(), 1);
        assert!(lone.cluster_wait().is_none() && !lone.is_unsettled());
    }
}
