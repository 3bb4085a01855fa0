//! The checkers. They watch the correct replicas from outside, and trust nothing that those say.

mod eras;
mod fairness;
mod history;
mod reads;
mod votes;

use std::collections::BTreeMap;

use bytes::Bytes;
use smr_engine::{
    Applied, Digest, Epoch, Era, Event, MAX_FRAME_BYTES, Path, ReplicaId, Round, Setup, Slot,
    SlotResult, StateMachine, Timestamp,
    batch::MAX_BATCH_BUNDLES,
    request::{Answer, Sequence, Session, Verdict, outputs_digest},
    wire::{MAX_ENTRIES, MAX_GENERATIONS, MAX_PENDING},
};

use self::{fairness::Fairness, votes::Votes};
use crate::{
    calls::{CallRecord, Ending},
    failure::{Checked, require},
    marks::Marks,
    node::Node,
    witness::{CallId, Sighting, Witness},
};

pub(crate) use self::eras::{is_held, is_the_one, is_tidy, were_told};
pub use self::history::History;

/// All that the checkers remember of a run.
#[derive(Debug, Default)]
pub struct Checks {
    /// The commands that applied.
    pub history: History,
    /// Each round, as the first correct replica applied it.
    pub log: BTreeMap<(Era, Epoch, Round), Applied>,
    pub(crate) fairness: Fairness,
    votes: BTreeMap<Era, Votes>,
    answers: BTreeMap<(Session, Sequence, Epoch), Digest>,
    checkpoints: BTreeMap<(Era, Slot), Digest>,
}

impl Checks {
    /// The length of the log, in rounds.
    pub fn rounds(&self) -> u64 {
        (self.log.last_key_value()).map_or(0, |((.., at), _)| at.0 + 1)
    }

    pub(crate) fn saw_clock(&mut self, wall: Timestamp) {
        self.history.latest_clock = self.history.latest_clock.max(wall);
    }

    pub(crate) fn saw_skew(&mut self, skew: i64) {
        self.history.slowest_clock = self.history.slowest_clock.min(skew);
    }

    pub(crate) fn applied(&mut self, node: usize, seen: Sighting, calls: &[CallRecord]) -> Checked {
        self.history.applied(node, seen, calls)
    }

    pub(crate) fn began(&mut self, call: CallId) {
        self.history.began(call);
    }

    pub(crate) fn told(&mut self, call: CallId, ending: &Ending, is_revoked: bool) -> Checked {
        self.history.told(call, ending, is_revoked)
    }

    pub(crate) fn holds<S: StateMachine>(&mut self, node: usize, state: &Witness<S>) -> Checked {
        self.history.holds(node, state)
    }

    pub(crate) fn sent(
        &mut self,
        (node, setup): (usize, &Setup),
        bytes: &Bytes,
        marks: &mut Marks,
    ) -> Checked {
        require!(
            bytes.len() <= MAX_FRAME_BYTES,
            Bounds,
            "node {node} sends a frame of {} bytes",
            bytes.len()
        );
        let votes = self.votes.entry(setup.members.charter.era).or_default();
        votes.sent(node, bytes, setup.members.quorum, marks)
    }

    /// `all_seen` says that the votes of every honest replica were checked.
    pub(crate) fn round(
        &mut self,
        (node, setup): (usize, &Setup),
        applied: &Applied,
        all_seen: bool,
        marks: &mut Marks,
    ) -> Checked {
        for slot in &applied.slots {
            match slot.1 {
                Path::Unanimous => marks.hit("slot decided by all proposals"),
                Path::Quorum => marks.hit("slot decided by n - t proposals"),
                Path::Contested => marks.hit("slot contested"),
                _ => marks.hit("slot learned from peers' logs"),
            }
            match slot.0 {
                SlotResult::Skip => marks.hit("slot skipped"),
                SlotResult::NoValue => marks.hit("slot ended in NoValue"),
                _ => {}
            }
        }
        let (era, epoch, round) = (setup.members.charter.era, applied.epoch, applied.round);
        let opening = (setup.opening.as_ref()).map_or_else(Default::default, |it| it.checkpoint);
        let before = match (opening.epoch, opening.round) == (epoch, round) {
            true => Some(opening.chain),
            false => (self.log.get(&(era, epoch, Round(round.0.wrapping_sub(1)))))
                .map(|applied| applied.chain),
        };
        let is_new = !self.log.contains_key(&(era, epoch, round));
        if let Some(before) = before.filter(|_| all_seen && is_new) {
            (self.votes.entry(era).or_default()).decided(applied, &before)?;
        }
        let first = self.log.entry((era, epoch, round));
        let first = first.or_insert_with(|| applied.clone());
        let results = |round: &Applied| round.slots.iter().map(|slot| slot.0).collect::<Vec<_>>();
        require!(
            (first.chain, first.commands) == (applied.chain, applied.commands)
                && results(first) == results(applied),
            OneLog,
            "node {node} applies {applied:?}, after {first:?}"
        );
        match applied.slots.get(setup.me.index()) {
            Some((SlotResult::Batch, _)) => self.fairness.batch_applied(node)?,
            Some((SlotResult::Pass, _)) => {}
            _ => self.fairness.excuse(node),
        }
        Ok(())
    }

    pub(crate) fn answered(&mut self, node: usize, answer: &Answer) -> Checked {
        self.fairness.answered(node, answer)?;
        let Verdict::Applied(digest) = answer.verdict else {
            return Ok(());
        };
        let (session, sequence) = (answer.session, answer.sequence);
        let first = self.answers.entry((session, sequence, answer.epoch));
        require!(
            *first.or_insert(digest) == digest
                && (answer.outputs.as_ref())
                    .is_none_or(|outputs| outputs_digest(&session, sequence, outputs) == digest),
            Answers,
            "node {node} answers {answer:?}, which is not what its peers or its outputs say"
        );
        Ok(())
    }

    pub(crate) fn event(
        &mut self,
        (node, era): (usize, Era),
        event: &Event,
        innocent: impl Fn(ReplicaId) -> bool,
        disk_failed: bool,
        marks: &mut Marks,
    ) -> Checked {
        if !matches!(event, Event::Certified(_)) {
            self.fairness.excuse(node);
        }
        let (founded, mark) = match event {
            Event::Certified(at) => {
                require!(
                    *self.checkpoints.entry((era, at.slot)).or_insert(at.digest) == at.digest,
                    OneLog,
                    "node {node} holds a second certified state for slot {}",
                    at.slot
                );
                (true, "checkpoint certified")
            }
            Event::Upgraded { .. } => (true, "a switch of versions"),
            Event::Entered { .. } => (true, "an era was entered"),
            Event::Fetched { .. } => (true, "snapshot transferred"),
            Event::PeerFault { peer, .. } => (!innocent(*peer), "a liar was named"),
            Event::DiskFailed(_) => (disk_failed, "a write or sync failed"),
            Event::Repaired(_) => (disk_failed, "back from a failed disk"),
            _ => (false, "false alarm"),
        };
        marks.hit(mark);
        require!(founded, NoFalseAlarm, "node {node} reports: {event}");
        Ok(())
    }
}

/// Checks the size of a replica's queues, tables and folder, after a commit.
pub(crate) fn bounds(index: usize, node: &Node) -> Checked {
    let Some(engine) = &node.engine else {
        return Ok(());
    };
    let (n, window) = (
        node.setup.members.quorum.n(),
        node.setup.tuning.window as usize,
    );
    let sizes = engine.memory().sizes();
    let entries = sizes.iter().filter(|(what, _)| what.ends_with("entries"));
    let entries: usize = entries.map(|(_, size)| size).sum();
    // Besides its own, it may have the files of the era before, and the snapshots of the next.
    let files = node
        .disk
        .usage()
        .0
        .div_ceil(node.era().0.min(1) as usize + 1);
    for (what, size) in sizes.into_iter().chain([("files", files)]) {
        let most = match what {
            "rounds in the window" => 2 * window + 1,
            "queued bundles" => 4 * MAX_BATCH_BUNDLES,
            "held batches" => n * (window + 4 + entries),
            "unsaved entries" | "agreed entries" => MAX_ENTRIES,
            "pending checkpoints" => MAX_PENDING,
            "certificates" => MAX_GENERATIONS,
            "log segments" => 32,
            "files" => 64,
            // A new table needs a bound here.
            _ => 0,
        };
        require!(
            size <= most,
            Bounds,
            "node {index} has {size} {what}, and may have {most}"
        );
    }
    Ok(())
}
