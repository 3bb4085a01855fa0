//! The checkers. They watch the correct replicas from outside, and trust nothing that those say.

mod history;
mod votes;

use std::collections::BTreeMap;

use bytes::Bytes;
use smr_core::{
    Digest, Epoch, Event, Path, Quorum, ReplicaId, Round, Slot, SlotResult, StateMachine,
    Timestamp, internal::*,
};

pub use self::history::History;
use self::votes::Votes;
use crate::{
    failure::{Checked, require},
    marks::Marks,
    witness::{CallId, Sighting, Witness},
    world::{CallRecord, Ending, Node},
};

/// All that the checkers remember of a run.
#[derive(Debug, Default)]
pub struct Checks {
    /// The commands that applied.
    pub history: History,
    /// Each round, as the first correct replica applied it.
    pub log: BTreeMap<(Epoch, Round), Applied>,
    votes: Votes,
    answers: BTreeMap<(Session, Sequence, Epoch), Digest>,
    checkpoints: BTreeMap<Slot, Digest>,
}

impl Checks {
    /// The length of the log, in rounds.
    pub fn rounds(&self) -> u64 {
        self.log.last_key_value().map_or(0, |((_, at), _)| at.0 + 1)
    }

    pub(crate) fn saw_clock(&mut self, wall: Timestamp) {
        self.history.latest_clock = self.history.latest_clock.max(wall);
    }

    pub(crate) fn applied(&mut self, node: usize, seen: Sighting, calls: &[CallRecord]) -> Checked {
        self.history.applied(node, seen, calls)
    }

    pub(crate) fn told(&mut self, call: CallId, ending: &Ending) -> Checked {
        self.history.told(call, ending)
    }

    pub(crate) fn holds<S: StateMachine>(&mut self, node: usize, state: &Witness<S>) -> Checked {
        self.history.holds(node, state)
    }

    pub(crate) fn sent(
        &mut self,
        node: usize,
        bytes: &Bytes,
        quorum: Quorum,
        marks: &mut Marks,
    ) -> Checked {
        require!(
            bytes.len() <= MAX_FRAME_BYTES,
            Bounds,
            "node {node} sends a frame of {} bytes",
            bytes.len()
        );
        self.votes.sent(node, bytes, quorum, marks)
    }

    /// `all_seen` says that the votes of every honest replica were checked.
    pub(crate) fn round(
        &mut self,
        node: usize,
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
        let (epoch, round) = (applied.epoch, applied.round);
        let before = match round.0.checked_sub(1) {
            Some(before) => self.log.get(&(epoch, Round(before))).map(|it| it.chain),
            None => Some(Digest::default()).filter(|_| epoch == Epoch(0)),
        };
        if let Some(before) = before.filter(|_| all_seen && !self.log.contains_key(&(epoch, round)))
        {
            self.votes.decided(applied, &before)?;
        }
        let first = self.log.entry((epoch, round));
        let first = first.or_insert_with(|| applied.clone());
        let results = |round: &Applied| round.slots.iter().map(|it| it.0).collect::<Vec<_>>();
        require!(
            (first.chain, first.commands) == (applied.chain, applied.commands)
                && results(first) == results(applied),
            OneLog,
            "node {node} applies {applied:?}, after {first:?}"
        );
        Ok(())
    }

    pub(crate) fn answered(&mut self, node: usize, answer: &Answer) -> Checked {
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
        node: usize,
        event: &Event,
        innocent: impl Fn(ReplicaId) -> bool,
        disk_failed: bool,
        marks: &mut Marks,
    ) -> Checked {
        let (founded, mark) = match event {
            Event::Certified(at) => {
                require!(
                    *self.checkpoints.entry(at.slot).or_insert(at.digest) == at.digest,
                    OneLog,
                    "node {node} holds a second certified state for slot {}",
                    at.slot
                );
                (true, "checkpoint certified")
            }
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

/// Checks a replica's window, memory and files against what a run's few commands can need.
pub(crate) fn bounds<S: StateMachine>(index: usize, node: &mut Node<S>) -> Checked {
    const MOST_FILES: usize = 24;
    let Some(engine) = &mut node.engine else {
        return Ok(());
    };
    let status = engine.status();
    require!(
        status.window_used <= status.window_size,
        Bounds,
        "node {index} has {} objects in a window of {}",
        status.window_used,
        status.window_size
    );
    let (files, _) = node.disk.usage();
    require!(
        files <= MOST_FILES,
        Bounds,
        "node {index} keeps {files} files"
    );
    Ok(())
}
