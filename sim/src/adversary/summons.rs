//! Opens rounds that nobody needs, and fills them with what has already applied.

use smr_engine::{
    Round,
    batch::{Batch, BatchLabel, EncodedBatch, MAX_BATCH_BUNDLES, Value},
    wire::{Frame, Offer},
};

use super::{Adversary, Attack};
use crate::{envelope::Envelope, node::Node};

impl Adversary {
    /// The batch that `liar` offers in `round`, in place of its engine's offer.
    fn needless_batch(&mut self, liar: &Node, round: Round) -> Option<EncodedBatch> {
        let name = (round, liar.id().index());
        if let Some(batch) = self.needless.get(&name) {
            return Some(batch.clone());
        }
        let head = liar.engine.as_ref()?.memory().head();
        if head.round != round || self.needless.len() as u64 >= self.stamina {
            return None;
        }
        let mut bundles = Vec::new();
        if self.uses(Attack::Pad) {
            // Few of them may get past a check that many do not.
            let count = self.dice.pick([1, 2, 3, 8, MAX_BATCH_BUNDLES]);
            bundles.extend(self.bundles.iter().rev().cycle().take(count).cloned());
        }
        let batch = Batch {
            label: BatchLabel {
                lane: liar.id(),
                number: head.lanes.get(name.1)?.next,
            },
            announcement: head.regime.builds.get(name.1).copied().flatten(),
            stamp: head.lanes.iter().map(|lane| lane.stamp).max()?,
            audit: self.uses(Attack::Pad),
            nonce: None,
            bundles,
        };
        Some(self.needless.entry(name).or_insert(batch.encode()).clone())
    }

    /// Puts such batches in the offer and the proposals of a frame from `liar`.
    pub(super) fn forge_needless(&mut self, frame: &mut Frame, liar: &Node) {
        if !self.uses(Attack::Churn) && !self.uses(Attack::Pad) {
            return;
        }
        let me = liar.id().index();
        if let Some(offer) = &mut frame.offer
            && let Some(batch) = self.needless_batch(liar, offer.round)
        {
            offer.value = Value::Batch(batch.digest());
            frame.batches.push(batch);
        }
        for (round, rows) in &mut frame.rows {
            if let (Some(batch), Some(own)) = (
                self.needless.get(&(*round, me)),
                rows[me].vbb.init.sent.as_mut(),
            ) {
                *own = Value::Batch(batch.digest());
            }
        }
    }

    /// Opens the round that the liar `from` has come to, at every other node.
    pub fn summon(&mut self, from: usize, nodes: &[Node]) -> Vec<Envelope> {
        let (true, Some(header), Some(engine)) = (
            self.uses(Attack::Churn),
            self.headers.get(&from).copied(),
            &nodes[from].engine,
        ) else {
            return Vec::new();
        };
        let round = engine.position().1;
        let Some(batch) = self.needless_batch(&nodes[from], round) else {
            return Vec::new();
        };
        let value = Value::Batch(batch.digest());
        let frame = Frame {
            header,
            offer: Some(Offer { round, value }),
            batches: vec![batch],
            ..Frame::default()
        };
        let (bytes, me) = (frame.encode(), nodes[from].id());
        let is_other = |to: &usize| nodes[*to].id() != me && nodes[*to].cast == nodes[from].cast;
        let others = (0..nodes.len()).filter(is_other);
        let envelope = |to| Envelope {
            from,
            to,
            bytes: bytes.clone(),
        };
        others.map(envelope).collect()
    }
}
