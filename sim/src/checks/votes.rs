//! What the correct replicas voted, read off the wire.

use std::collections::BTreeMap;

use bytes::Bytes;
use smr_engine::{
    Applied, Digest, Epoch, Quorum, Round, SlotResult,
    batch::{Entry, Value},
    wire::Frame,
};
use smr_mvc::{BrbRow, Decision, Row};

use crate::{
    failure::{Checked, Promise, require},
    marks::Marks,
};

/// The latest row of each replica, by lane.
type Rows = BTreeMap<(usize, usize), Row<Value>>;

#[derive(Debug, Default)]
pub(super) struct Votes {
    rounds: BTreeMap<(Epoch, Round), Rows>,
    /// Most frames go to every peer, and are checked once.
    last: (usize, Bytes),
}

impl Votes {
    pub fn sent(
        &mut self,
        node: usize,
        bytes: &Bytes,
        quorum: Quorum,
        marks: &mut Marks,
    ) -> Checked {
        if (self.last.0, &self.last.1) == (node, bytes) {
            return Ok(());
        }
        self.last = (node, bytes.clone());
        let frame = Frame::decode(bytes, quorum)
            .map_err(|what| (Promise::Bounds, format!("node {node} sends {what}")))?;
        if frame.probe.is_some() {
            marks.hit("a replica looked for a deadlock");
        }
        let header = frame.header;
        if header.prompt && header.early.is_some() {
            marks.hit("an early pass stood");
        }
        for (round, rows) in frame.rows {
            let known = self.rounds.entry((frame.header.epoch, round)).or_default();
            for (lane, row) in rows.into_iter().enumerate() {
                let before = known.entry((lane, node)).or_default();
                if *before == row || row.is_empty() {
                    continue;
                }
                require!(
                    stands(before, &row),
                    VotesStand,
                    "in round {round}, lane {lane}, node {node} sends {row:?} after {before:?}"
                );
                if row.binary.rounds.iter().any(|votes| votes.share.is_some()) {
                    marks.hit("a round with a real coin");
                }
                *before = row;
            }
        }
        Ok(())
    }

    /// Checks a round against the proposals, given the hash chain `before` it.
    pub fn decided(&self, applied: &Applied, before: &Digest) -> Checked {
        let round = applied.round;
        let rows = self.rounds.get(&(applied.epoch, round));
        let mut entries = vec![Entry(Vec::new())];
        for (lane, (result, _)) in applied.slots.iter().enumerate() {
            let rows = rows
                .iter()
                .flat_map(|rows| rows.range((lane, 0)..(lane + 1, 0)));
            let mut proposals: Vec<Value> =
                rows.filter_map(|row| row.1.proposal().copied()).collect();
            proposals.sort();
            proposals.dedup();
            require!(
                *result != SlotResult::NoValue || proposals.len() > 1,
                Validity,
                "round {round}, lane {lane} ends in NoValue, and the correct proposals are {proposals:?}"
            );
            let options: Vec<Option<Value>> = match result {
                SlotResult::NoValue => vec![None],
                // A banned lane is skipped without a vote.
                SlotResult::Skip if proposals.is_empty() => vec![Some(Value::Skip)],
                _ => (proposals
                    .iter()
                    .copied()
                    .filter(|proposal| kind(proposal) == *result)
                    .map(Some))
                .collect(),
            };
            let longer = |entry: Entry| {
                (options.iter()).map(move |value| Entry([&entry.0[..], &[*value]].concat()))
            };
            entries = entries.into_iter().flat_map(longer).collect();
        }
        require!(
            entries
                .iter()
                .any(|entry| entry.chain(round, before) == applied.chain),
            NoIntrusion,
            "round {round} decides {:?}, with a value that no correct replica proposed",
            applied.slots
        );
        Ok(())
    }
}

fn kind(value: &Value) -> SlotResult {
    match value {
        Value::Skip => SlotResult::Skip,
        Value::Pass(_) => SlotResult::Pass,
        Value::Batch(_) => SlotResult::Batch,
    }
}

/// Whether `new` has every vote of `old`. A DECIDED is no vote: a crash may lose it, but not change it.
fn stands(old: &Row<Value>, new: &Row<Value>) -> bool {
    let decisions: Option<(Decision<Value>, _)> = old.decided.zip(new.decided);
    let rounds = old.binary.rounds.iter().zip(&new.binary.rounds);
    decisions.is_none_or(|(old, new)| old == new)
        && broadcast_stands(&old.vbb.init, &new.vbb.init)
        && broadcast_stands(&old.vbb.valid, &new.vbb.valid)
        && old.binary.rounds.len() <= new.binary.rounds.len()
        && kept(&old.binary.decided, &new.binary.decided)
        && rounds.into_iter().all(|(old, new)| {
            kept(&old.estimate.sent, &new.estimate.sent)
                && old.estimate.relayed.union(new.estimate.relayed) == new.estimate.relayed
                && kept(&old.aux, &new.aux)
                && kept(&old.conf, &new.conf)
                && kept(&old.share, &new.share)
        })
}

fn broadcast_stands<V: Eq>(old: &BrbRow<V>, new: &BrbRow<V>) -> bool {
    kept(&old.sent, &new.sent)
        && old.relays.len() <= new.relays.len()
        && (old.relays.iter().zip(&new.relays))
            .all(|(old, new)| kept(&old.echo, &new.echo) && kept(&old.ready, &new.ready))
}

fn kept<T: PartialEq>(old: &Option<T>, new: &Option<T>) -> bool {
    old.is_none() || old == new
}
