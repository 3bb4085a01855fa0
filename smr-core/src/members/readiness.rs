//! One look at whether the present voters and the next ones could see a change through.

use std::sync::Arc;

use futures_util::{StreamExt, future::join, stream::FuturesUnordered};
use smr_engine::charter::{Charter, Voter};
use smr_transport::Transport;

use super::{
    error::{Error, Finding, invalid},
    spread::call,
};
use crate::{
    ClientKey, ClusterConfig, Digest, Health, PublicKey, Quorum, Remote, ReplicaId, Slot, Status,
    candidate::{CALL_PATIENCE, FITNESS_SERVICE, Fitness},
    codec,
    config::Member,
};

/// A change, and the way to those whom it concerns.
pub(super) struct Survey<'a> {
    /// In the era that `next` follows.
    pub cluster: &'a ClusterConfig,
    pub next: &'a Charter,
    pub key: &'a ClientKey,
    pub transport: &'a Arc<dyn Transport>,
}

pub(super) enum Verdict {
    /// Nothing stands in the way. The voters' snapshots have about so many bytes.
    Ready(u64),
    /// The charter with this hash has closed the era.
    Closed(Digest),
    /// These do.
    Hindered(Vec<Obstacle>),
}

#[derive(Clone)]
pub(super) struct Obstacle {
    pub finding: Finding,
    pub outlook: Outlook,
}

/// Whether waiting can help.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Outlook {
    /// It takes an operator.
    Hopeless,
    /// The host may be starting.
    Silent,
    /// The host is catching up.
    Busy,
}

impl Outlook {
    fn of(self, name: &str, what: String) -> Obstacle {
        Obstacle {
            finding: Finding::new(name, what),
            outlook: self,
        }
    }
}

impl Survey<'_> {
    /// Where to call the next era's `voter`. The operator's own word stands, unless it moves.
    fn address(&self, voter: &Voter) -> String {
        let parent = self.cluster.membership().charter;
        let stays = |(old, _): &(&Voter, _)| old.name == voter.name && old.address == voter.address;
        let own = parent.voters.iter().zip(&self.cluster.replicas).find(stays);
        own.map_or(&voter.address, |(_, it)| &it.address).clone()
    }

    /// The present era, with the voters that move at their new addresses.
    pub fn present(&self) -> ClusterConfig {
        let mut cluster = self.cluster.clone();
        for member in &mut cluster.replicas {
            if let Some(voter) = self.next.voters.iter().find(|it| it.key == member.key) {
                member.address = self.address(voter);
            }
        }
        cluster
    }

    /// Whether `key` may answer for `voter` now: it is its own, or the one that it rotates from.
    fn stands_for(&self, key: PublicKey, voter: &Voter) -> bool {
        let mut present = self.cluster.replicas.iter();
        key == voter.key || present.any(|it| it.key == key && it.name == voter.name)
    }

    /// The host of the next era's `voter`, with the key that it goes by now.
    pub async fn find(&self, voter: &Voter) -> Result<Member, Obstacle> {
        let (name, address) = (&voter.name, self.address(voter));
        match call(self.cluster, &**self.transport, &address).await {
            Ok(it) if self.stands_for(it.key, voter) => Ok(Member::new(name, &address, it.key)),
            Ok(it) => {
                let what = format!("is not at {address}: another key answers there, {}", it.key);
                Err(Outlook::Hopeless.of(name, what))
            }
            Err(why) => {
                let what = format!("does not answer at {address}: {why}");
                Err(Outlook::Silent.of(name, what))
            }
        }
    }

    pub fn remote(&self, hosts: &[Member]) -> Result<Remote, Error> {
        let remote = Remote::among_over(self.cluster, self.key, hosts, self.transport.clone());
        Ok(remote.map_err(invalid)?.with_timeout(2 * CALL_PATIENCE))
    }

    /// `floor` is a slot that the voters had reached at the first look that found them well.
    pub async fn look(&self, floor: &mut Option<Slot>) -> Result<Verdict, Error> {
        match self.present_voters().await? {
            Ok(slot) => self.next_voters(*floor.get_or_insert(slot)).await,
            Err(verdict) => Ok(verdict),
        }
    }

    /// A slot that a correct voter has applied, if `n - t` are well.
    async fn present_voters(&self) -> Result<Result<Slot, Verdict>, Error> {
        let (cluster, quorum) = (self.present(), self.cluster.quorum());
        let remote = &self.remote(&cluster.replicas)?.with_timeout(CALL_PATIENCE);
        let voters = quorum.replicas().zip(&cluster.replicas);
        let mut statuses = FuturesUnordered::from_iter(
            voters.map(|(id, voter)| async move { (voter, remote.status(id).await) }),
        );
        let (mut slots, mut closings, mut obstacles) = (Vec::new(), Vec::new(), Vec::new());
        while let Some((voter, status)) = statuses.next().await {
            closings.extend(status.as_ref().ok().and_then(|status| status.closed_by));
            match self.well(voter, status.map_err(|why| why.to_string())) {
                Ok(status) => slots.push(status.applied_slot),
                Err(obstacle) => obstacles.push(obstacle),
            }
            let said = |hash: &Digest| closings.iter().filter(|it| *it == hash).count();
            if let Some(hash) = closings.iter().find(|hash| said(hash) >= quorum.weak()) {
                return Ok(Err(Verdict::Closed(*hash)));
            } else if slots.len() >= quorum.live() {
                slots.sort_by(|a, b| b.cmp(a));
                return Ok(Ok(slots[quorum.t()]));
            }
        }
        let (well, needed, n) = (slots.len(), quorum.live(), quorum.n());
        let what = format!("has {well} of its {n} voters well, and a change takes {needed}");
        let mut all = spared(obstacles, needed - well);
        all.insert(0, Outlook::Busy.of("the cluster", what));
        Ok(Err(Verdict::Hindered(all)))
    }

    fn well(&self, host: &Member, status: Result<Status, String>) -> Result<Status, Obstacle> {
        let (name, address) = (&host.name, &host.address);
        let silent = |why| Outlook::Silent.of(name, format!("does not answer at {address}: {why}"));
        let status = status.map_err(silent)?;
        let outlook = match status.health {
            _ if status.charter != self.cluster.membership().era => {
                return Err(Outlook::Busy.of(name, format!("is in era {}", status.era)));
            }
            Health::Ok => return Ok(status),
            Health::Behind => return Err(Outlook::Busy.of(name, "lags behind".into())),
            Health::Repairing | Health::Recovering | Health::HandingOver => Outlook::Busy,
            _ => Outlook::Silent,
        };
        let word = serde_json::to_string(&status.health).unwrap_or_default();
        let detail = status
            .detail
            .map(|it| format!(": {it}"))
            .unwrap_or_default();
        Err(outlook.of(name, format!("reports {word}{detail}")))
    }

    /// A new coin takes every voter. Any other change takes `n - t`, and each that moves.
    async fn next_voters(&self, floor: Slot) -> Result<Verdict, Error> {
        let (parent, quorum) = (self.cluster.membership().charter, self.next.check()?);
        let is_vital = |voter: &Voter| {
            let stays = |old: &Voter| (old.key, &old.address) == (voter.key, &voter.address);
            self.next.coin != parent.coin || !parent.voters.iter().any(stays)
        };
        let vital = &Vec::from_iter(self.next.voters.iter().map(is_vital));
        let mut exams = FuturesUnordered::from_iter(self.next.voters.iter().zip(vital).map(
            |(voter, is_vital)| async move {
                (*is_vital, self.examine(voter, floor, (vital, quorum)).await)
            },
        ));
        let (mut sizes, mut barring, mut others) = (Vec::new(), Vec::new(), Vec::new());
        let mut awaited = vital.iter().filter(|is_vital| **is_vital).count();
        while let Some((is_vital, exam)) = exams.next().await {
            awaited -= usize::from(is_vital);
            match exam {
                Ok(bytes) => sizes.push(bytes),
                Err(obstacle) if is_vital => barring.push(obstacle),
                Err(obstacle) => others.push(obstacle),
            }
            if awaited == 0 && barring.is_empty() && sizes.len() >= quorum.live() {
                sizes.sort_by(|a, b| b.cmp(a));
                return Ok(Verdict::Ready(sizes[quorum.t()]));
            }
        }
        let lacking = quorum.live().saturating_sub(sizes.len() + barring.len());
        barring.sort_by(|a, b| a.finding.name.cmp(&b.finding.name));
        barring.extend(spared(others, lacking));
        Ok(Verdict::Hindered(barring))
    }

    /// The size of a fit voter's snapshot.
    async fn examine(
        &self,
        voter: &Voter,
        floor: Slot,
        (vital, quorum): (&[bool], Quorum),
    ) -> Result<u64, Obstacle> {
        let (host, name, only) = (self.find(voter).await?, &voter.name, ReplicaId::new(0));
        let silent = |what: String| Outlook::Silent.of(name, what);
        let remote = self.remote(std::slice::from_ref(&host));
        let remote = remote.map_err(|why| silent(format!("cannot be called: {why}")))?;
        let others = self.next.voters.iter().zip(vital);
        let others = Vec::from_iter(others.filter(|(other, _)| other.key != voter.key));
        let addresses = Vec::from_iter(others.iter().map(|(other, _)| &other.address));
        let request = codec::encode(&addresses).unwrap_or_default();
        let asked = remote.query(only, FITNESS_SERVICE, request);
        let (status, fitness) = join(remote.status(only), asked).await;

        let fitness = fitness.map_err(|why| silent(format!("cannot be examined: {why}")))?;
        let fitness = codec::decode::<Fitness>(&fitness).ok();
        let fitness = fitness.filter(|it| it.reached.len() == others.len());
        let fitness = fitness.ok_or_else(|| silent("gives a malformed reply".into()))?;
        if host.key != voter.key && fitness.next_key != Some(voter.key) {
            let what = format!("runs at {} without the key of its card", host.address);
            return Err(Outlook::Hopeless.of(name, what));
        } else if let Err(why) = &fitness.shelf {
            return Err(Outlook::Hopeless.of(name, format!("cannot store activations: {why}")));
        }
        let status = self.well(&host, status.map_err(|why| why.to_string()))?;
        if status.applied_slot < floor {
            return Err(Outlook::Busy.of(name, "lags behind".into()));
        }
        let mut missed = 0;
        for ((other, is_vital), reached) in others.into_iter().zip(fitness.reached) {
            let why = match reached {
                Ok(key) if self.stands_for(key, other) => continue,
                Ok(_) => "another key answers there".into(),
                Err(why) => why,
            };
            missed += 1;
            if *is_vital || missed > quorum.t() {
                let (whom, address) = (&other.name, &other.address);
                return Err(silent(format!("cannot reach {whom} at {address}: {why}")));
            }
        }
        Ok(fitness.snapshot_bytes)
    }
}

/// The `obstacles`, of which only so many as are `lacking` must go. So the outlook of each is
/// that of the last which has to.
fn spared(mut obstacles: Vec<Obstacle>, lacking: usize) -> Vec<Obstacle> {
    obstacles.sort_by_key(|it| (std::cmp::Reverse(it.outlook), it.finding.name.clone()));
    let Some(last) = lacking.checked_sub(1).and_then(|at| obstacles.get(at)) else {
        return Vec::new();
    };
    let outlook = last.outlook;
    obstacles.iter_mut().for_each(|it| it.outlook = outlook);
    obstacles
}
