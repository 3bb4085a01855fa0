//! How far a plan is carried out.

use serde::{Deserialize, Serialize};

use super::{plan::Plan, rebuild::Rebuild};
use crate::{
    heal::{
        consent::{Consent, Decider, Stake},
        succession::Succession,
    },
    id::{Digest, Epoch},
    lineage::Point,
    seal::Bulk,
    settings::OnLoss,
    store::{Checkpoint, Index, Store},
    wire::MAX_WANTED,
};

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Work {
    digest: Digest,
    plan: Bulk<Plan>,
    /// What the plan gives up.
    stake: Option<Stake>,
    /// The first attempt whose plan had that stake, and where that plan ended.
    staked: (Epoch, Point),
    /// The result is the coordinator's, as its own differed.
    borrowed: bool,
    /// The base's snapshot is on disk, and the batches of this many entries.
    has_base: bool,
    gathered: u64,
    /// It took the place of another plan that was not carried out.
    displaces: bool,
    /// The state that it holds as the result: its own, or the coordinator's.
    result: Option<Checkpoint>,
}

impl Work {
    /// Only the slow part, the result, carries over from the `old` work of an earlier pulse.
    /// The rest is checked again.
    pub(super) fn new(
        plan: Plan,
        stake: Option<Stake>,
        attempt: Epoch,
        old: Option<&Work>,
        store: &Store,
    ) -> Work {
        let (stake, staked) = match old.filter(|old| old.stake.is_some()) {
            Some(old) if stake.is_none() && old.is_carried_out_in(&plan) => {
                let decided = |stake| Stake {
                    decider: Decider::Evidence,
                    ..stake
                };
                (old.stake.clone().map(decided), old.staked)
            }
            Some(old) if old.staked.1 == plan.end() => (stake, old.staked),
            _ => (stake, (attempt, plan.end())),
        };
        let digest = plan.digest();
        let is_on_disk =
            |result: &Checkpoint| matches!(store.manifest(&result.digest), Ok(Some(_)));
        let result = old
            .filter(|old| old.digest == digest)
            .and_then(|old| old.result)
            .filter(is_on_disk);
        Work {
            digest,
            plan: Bulk(plan),
            stake,
            staked,
            borrowed: result.is_some() && old.is_some_and(|old| old.borrowed),
            has_base: false,
            gathered: 0,
            displaces: old.is_some_and(|old| old.digest != digest && old.result.is_none()),
            result,
        }
    }

    /// Whether `later` goes on from an epoch that others entered at this work's loss. This replica
    /// missed that, and must put the loss on record all the same.
    fn is_carried_out_in(&self, later: &Plan) -> bool {
        let (attempt, end) = self.staked;
        later
            .lineage
            .0
            .iter()
            .any(|origin| origin.epoch >= attempt && origin.from == end)
    }

    /// The plan's digest.
    pub fn name(&self) -> Digest {
        self.digest
    }

    pub(super) fn plan(&self) -> &Plan {
        &self.plan
    }

    pub fn stake(&self) -> Option<&Stake> {
        self.stake.as_ref()
    }

    pub fn result(&self) -> Option<Checkpoint> {
        self.result
    }

    pub fn is_borrowed(&self) -> bool {
        self.borrowed
    }

    pub(super) fn displaces(&self) -> bool {
        self.displaces
    }

    /// Whether it does not await an operator.
    pub fn is_permitted(&self, consent: &Consent, setting: OnLoss) -> bool {
        self.stake
            .iter()
            .all(|stake| consent.covers(stake, setting))
    }

    /// What entering `epoch` by this plan gives up, and that epoch's lineage.
    pub fn succession(&self, epoch: Epoch) -> Succession {
        Succession {
            stake: self.stake.clone(),
            lineage: self.plan.lineage_of(epoch),
        }
    }

    /// The snapshots that must stay on disk.
    pub fn snapshots(&self) -> impl Iterator<Item = Digest> {
        self.plan
            .snapshot
            .into_iter()
            .chain(self.result.map(|result| result.digest))
    }

    /// The base's snapshot, if that is still to be got.
    pub fn missing_base(&self) -> Option<Digest> {
        self.plan
            .snapshot
            .filter(|_| self.result.is_none() && !self.has_base)
    }

    /// The batches that the plan needs and the disk lacks.
    pub fn missing_batches(&self, index: &Index) -> Vec<Digest> {
        if self.result.is_some() {
            return Vec::new();
        }
        let entries = self
            .plan
            .entries
            .iter()
            .skip(self.gathered as usize)
            .take(MAX_WANTED);
        let batches = entries.flat_map(|(entry, _)| entry.batches());
        batches
            .filter(|digest| !index.batches.contains_key(digest))
            .take(MAX_WANTED)
            .collect()
    }

    /// Notes how much of the plan is on disk.
    pub fn note_gathered(&mut self, index: &Index, has_base: bool) {
        let is_held = |digest: Digest| index.batches.contains_key(&digest);
        let entries = self.plan.entries.iter().skip(self.gathered as usize);
        self.gathered += entries
            .take_while(|(entry, _)| entry.batches().all(is_held))
            .count() as u64;
        self.has_base = has_base;
    }

    /// The job that computes the result, once all is on disk and none of it is among the `rejects`.
    pub(super) fn rebuild(&self, index: &Index, rejects: &[Digest]) -> Option<Rebuild> {
        let ready = self.result.is_none()
            && self.has_base
            && self.gathered >= self.plan.entries.len() as u64
            && !self
                .plan
                .base_name()
                .is_some_and(|base| rejects.contains(&base))
            && self.plan.digest() == self.digest;
        ready.then(|| Rebuild::new(self.plan.0.clone(), index.clone()))
    }

    pub(super) fn set_result(&mut self, result: Option<Checkpoint>) {
        self.result = result;
    }

    pub(super) fn borrow_result(&mut self, result: Checkpoint) {
        (self.result, self.borrowed) = (Some(result), true);
    }
}
