//! Signs orders, and sees them through.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use smr_engine::{Order, Ruling, crypto::Membership};
use smr_transport::Tls;
use tokio::time::{Instant, sleep};

use super::Assessment;
use crate::{
    ClientKey, ClusterConfig, Digest, Era, Health, PublicKey, Remote, ReplicaConfig, ReplicaId,
    Status, codec,
    config::Member,
    link::{self, ORDER_SERVICE},
    muster,
};

pub(super) const POLL: Duration = Duration::from_millis(100);
/// How long a replica has to answer before it counts as down.
const REPLY: Duration = Duration::from_secs(3);
/// How long the last replicas are given to reach a plan that the others have gone on with.
const STRAGGLERS: Duration = Duration::from_secs(5);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);
/// More losses than a correct replica lists.
const MAX_LOSSES: usize = 64;

/// Why an operator's decision did not take effect, in words for that operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct OperatorError(pub(super) String);

/// Asks a cluster what it would lose, and gives it an operator's decision.
///
/// It goes by the last era that its client has learned of, and so do the indexes that it gives.
#[derive(Clone, Debug)]
pub struct Operator {
    first: Arc<Membership>,
    remote: Remote,
    /// The key of the one host that `remote` calls, in place of the voters.
    host: Option<PublicKey>,
    keys: Vec<ClientKey>,
    pub(super) timeout: Duration,
}

impl Operator {
    /// An operator that can ask, through any client's `remote`. To decide, it needs
    /// [`signing`](Self::signing).
    pub fn new(cluster: &ClusterConfig, remote: Remote) -> Operator {
        Operator {
            first: cluster.chain().first().clone(),
            host: None,
            remote: remote.with_timeout(REPLY),
            keys: Vec::new(),
            timeout: DEFAULT_TIMEOUT,
        }
    }

    /// An operator of one `host` alone, which `key` gets into: a follower, or a voter that waits
    /// in an era which the others have left. It meets the host in whichever era that is in.
    pub async fn at(
        cluster: &ClusterConfig,
        key: &ClientKey,
        host: &Member,
    ) -> Result<Operator, OperatorError> {
        let failed = |cause: String| OperatorError(format!("{}: {cause}", host.name));
        let tls = Tls::new(&key.secret()).map_err(|cause| failed(cause.to_string()))?;
        let visit = link::visit(cluster, &tls, &host.address).await;
        let (visited, latest) = visit.map_err(|cause| failed(cause.to_string()))?;
        let theirs = latest.in_era(Era(visited.era)).unwrap_or(latest);
        let remote = Remote::among(&theirs, key, std::slice::from_ref(host));
        Ok(Operator {
            host: Some(host.key),
            ..Operator::new(cluster, remote.map_err(|cause| failed(cause.to_string()))?)
        })
    }

    /// Adds the cluster's authority, which decides for every replica. Any other key is refused,
    /// but for a replica's own, which decides for that replica. If the key is of a later era than
    /// the client's `cluster.toml`, [`assess`](Self::assess) first.
    pub fn signing(mut self, key: ClientKey) -> Result<Operator, OperatorError> {
        let (public, members) = (key.public(), self.members());
        let is_replica = members.replicas.contains(&public) || self.host == Some(public);
        if members.authority != Some(public) && !is_replica {
            return Err(OperatorError(format!(
                "the key {public} is neither the `authority` of cluster.toml nor a replica's, \
                 and a client's key cannot decide for a replica"
            )));
        }
        self.keys.push(key);
        Ok(self)
    }

    /// Adds a replica's own key, which is how a cluster with no authority decides.
    pub fn signing_as(self, replica: &ReplicaConfig) -> Result<Operator, OperatorError> {
        self.signing(replica.key().clone())
    }

    /// This operator with another limit on how long a decision may take to have its effect.
    /// The default is two minutes.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Operator {
        Operator { timeout, ..self }
    }

    /// Asks all replicas at once.
    pub async fn assess(&self) -> Assessment {
        let (asked, replies) = muster::statuses(&self.remote).await;
        match self.seat() {
            None => Assessment::new(asked.quorum(), replies),
            seat => Assessment::of(asked.quorum(), seat, replies),
        }
    }

    /// The era that its orders bind.
    fn members(&self) -> Arc<Membership> {
        // With no activation, a client among other hosts knows of no voters but those.
        let cluster = self.remote.cluster();
        match cluster.era() {
            Era(0) => self.first.clone(),
            _ => cluster.chain().last().clone(),
        }
    }

    /// The index of its one host, if it has such.
    fn seat(&self) -> Option<ReplicaId> {
        let (host, members) = (self.host?, self.members());
        let after_last = ReplicaId::new(members.replicas.len() as u8);
        Some(members.charter.seat_of(&host).unwrap_or(after_last))
    }

    /// Whether it hears one voter, and not the others.
    pub(super) fn is_at_one_voter(&self) -> bool {
        (self.seat()).is_some_and(|seat| self.members().quorum.contains(seat))
    }

    /// Lets `plan` go on at the replicas that wait on it, and no other plan, and returns how
    /// things stand once they have gone on. It fails if none waits on `plan` now.
    ///
    /// Replicas for which it has no key are left waiting, and the result shows them.
    pub async fn accept(&self, plan: Digest) -> Result<Assessment, OperatorError> {
        let (began, mut now) = (Instant::now(), self.assess().await);
        let first = waiting_on(plan, &now);
        if first.is_empty() {
            return Err(OperatorError(format!(
                "no replica waits on the plan {plan}, so nothing was accepted"
            )));
        }
        self.expect_a_key(&first)?;
        let whole_cluster =
            self.host.is_none() && now.cluster_wait().is_some_and(|wait| wait.plan == plan);
        let (mut done_since, mut refusals) = (None, Vec::new());
        loop {
            let waiting = waiting_on(plan, &now);
            let keyless = waiting
                .iter()
                .any(|(replica, _)| self.key_for(*replica).is_none());
            let ours = waiting
                .iter()
                .any(|(replica, _)| self.key_for(*replica).is_some());
            // Once the cluster commits, one that still claims to wait may be lying.
            let done = match whole_cluster {
                true => now.can_commit() || (keyless && !ours),
                false => !ours,
            };
            let well = |(replica, status): (ReplicaId, &Status)| {
                status.health == Health::Ok
                    || !(whole_cluster || first.iter().any(|(asked, _)| *asked == replica))
            };
            done_since = done.then(|| done_since.unwrap_or_else(Instant::now));
            if done_since.is_some_and(|at| now.statuses().all(well) || at.elapsed() >= STRAGGLERS) {
                return Ok(now);
            }
            if whole_cluster && now.cluster_wait().is_some_and(|wait| wait.plan != plan) {
                return Err(OperatorError(
                    "the cluster now waits on another plan, which was not accepted".into(),
                ));
            }
            if !done && began.elapsed() >= self.timeout {
                return Err(self.late("the replicas have not gone on", &refusals));
            }
            refusals = self.order(Ruling::Accept, &waiting).await;
            sleep(POLL).await;
            now = self.assess().await;
        }
    }

    /// Acknowledges the losses that `seen` lists, and no later one, and returns how things stand
    /// once they are gone. Those of replicas for which it has no key stay.
    pub async fn acknowledge(&self, seen: &Assessment) -> Result<Assessment, OperatorError> {
        let (began, mut left) = (Instant::now(), tickets_of_losses(seen));
        self.expect_a_key(&left)?;
        left.retain(|(replica, _)| self.key_for(*replica).is_some());
        loop {
            let refusals = self.order(Ruling::Acknowledge, &left).await;
            let now = self.assess().await;
            let listed = tickets_of_losses(&now);
            left.retain(|ticket| listed.contains(ticket));
            if left.is_empty() {
                return Ok(now);
            }
            if began.elapsed() >= self.timeout {
                let what = format!("a loss is still listed at {}", names(&left));
                return Err(self.late(&what, &refusals));
            }
            sleep(POLL).await;
        }
    }

    pub(super) fn key_for(&self, replica: ReplicaId) -> Option<&ClientKey> {
        let members = self.members();
        let own = self.host.or(members.replicas.get(replica.index()).copied());
        let binds = |key: &&ClientKey| [members.authority, own].contains(&Some(key.public()));
        self.keys.iter().find(binds)
    }

    pub(super) fn expect_a_key(&self, tickets: &[Ticket]) -> Result<(), OperatorError> {
        match tickets.is_empty()
            || tickets
                .iter()
                .any(|(replica, _)| self.key_for(*replica).is_some())
        {
            true => Ok(()),
            false => Err(OperatorError(format!(
                "deciding for {} takes the cluster's authority, or each one's own key",
                names(tickets)
            ))),
        }
    }

    /// Sends each ticket's order, if there is a key for it, and returns the refusals.
    pub(super) async fn order(&self, ruling: Ruling, tickets: &[Ticket]) -> Vec<String> {
        let send = async |&(replica, ticket): &Ticket| {
            let order = Order::sign(
                ruling,
                ticket,
                replica,
                &self.members().era,
                self.key_for(replica)?,
            );
            let request = codec::encode(&order).ok()?;
            let place = self.host.map_or(replica, |_| ReplicaId::new(0));
            let refusal = self.remote.query(place, ORDER_SERVICE, request).await;
            Some(format!("replica {replica}: {}", refusal.err()?))
        };
        let refusals = join_all(tickets.iter().map(send)).await;
        refusals.into_iter().flatten().collect()
    }

    pub(super) fn late(&self, what: &str, refusals: &[String]) -> OperatorError {
        let causes: String = refusals
            .iter()
            .map(|refusal| format!("; {refusal}"))
            .collect();
        let time = humantime::format_duration(self.timeout);
        OperatorError(format!("{what} after {time}{causes}"))
    }
}

pub(super) type Ticket = (ReplicaId, Digest);

fn waiting_on(plan: Digest, now: &Assessment) -> Vec<Ticket> {
    let waiting = now.pending().filter(|(_, loss)| loss.plan == plan);
    waiting
        .map(|(replica, pending)| (replica, pending.ticket))
        .collect()
}

fn tickets_of_losses(now: &Assessment) -> Vec<Ticket> {
    let lists = now.statuses().map(|(replica, status)| {
        let losses = status.losses.iter().take(MAX_LOSSES);
        losses.map(move |loss| (replica, loss.ticket))
    });
    lists.flatten().collect()
}

fn names(tickets: &[Ticket]) -> String {
    let mut names: Vec<_> = tickets
        .iter()
        .map(|(replica, _)| format!("replica {replica}"))
        .collect();
    names.dedup();
    names.join(", ")
}
