//! A correct replica that has taken a correct client's bundle serves it within a few batches.

use std::collections::{BTreeMap, BTreeSet};

use smr_engine::{
    PublicKey,
    request::{Answer, Bundle, Sequence, Session, Verdict},
};

use crate::failure::{Checked, require};

/// The bundles that one client has under way.
const CHANNELS: u64 = 4;

/// What one replica has been given.
#[derive(Debug, Default)]
struct Lane {
    keys: BTreeSet<PublicKey>,
    /// The bundles of correct clients that it has not answered, and its batches since.
    waiting: BTreeMap<(Session, Sequence), u64>,
}

#[derive(Debug, Default)]
pub(crate) struct Fairness {
    lanes: BTreeMap<usize, Lane>,
    correct: BTreeSet<PublicKey>,
}

impl Fairness {
    pub fn add_client(&mut self, key: PublicKey) {
        self.correct.insert(key);
    }

    pub fn submitted(&mut self, node: usize, bundle: &Bundle) {
        let (lane, key) = (self.lanes.entry(node).or_default(), bundle.session.client);
        lane.keys.insert(key);
        if self.correct.contains(&key) {
            // The client has given up on the session's earlier bundles.
            lane.waiting.retain(|(session, sequence), _| {
                *session != bundle.session || *sequence == bundle.sequence
            });
            let name = (bundle.session, bundle.sequence);
            lane.waiting.entry(name).or_default();
        }
    }

    pub fn answered(&mut self, node: usize, answer: &Answer) -> Checked {
        if let Some(lane) = self.lanes.get_mut(&node) {
            lane.waiting.remove(&(answer.session, answer.sequence));
        }
        let is_empty = answer
            .outputs
            .as_ref()
            .is_some_and(|outputs| outputs.0.is_empty());
        require!(
            !(is_empty
                && matches!(answer.verdict, Verdict::Applied(_))
                && self.correct.contains(&answer.session.client)),
            Fairness,
            "a bundle of a correct client has had its turn, and none of its commands applied"
        );
        Ok(())
    }

    /// The node's own batch has applied. Each key has a turn before any has two.
    pub fn batch_applied(&mut self, node: usize) -> Checked {
        let lane = self.lanes.entry(node).or_default();
        let most = CHANNELS * lane.keys.len() as u64 + 2;
        for batches in lane.waiting.values_mut() {
            *batches += 1;
            require!(
                *batches <= most,
                Fairness,
                "a bundle has waited at node {node} for {batches} of its batches, among {} keys",
                lane.keys.len()
            );
        }
        Ok(())
    }

    /// The node may have dropped its queue or its batch, so its clients must send again.
    pub fn excuse(&mut self, node: usize) {
        if let Some(lane) = self.lanes.get_mut(&node) {
            lane.waiting.clear();
        }
    }
}
