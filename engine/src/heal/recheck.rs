//! Notices that this program gets other results from the log than the process before it did.
//!
//! That is no corruption, and healing it would rewrite what clients were told. But the earlier
//! results may themselves have come of a corrupted memory. So they count only if `n - t`
//! replicas had them too, or if `t` peers now find the same results contradicted.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    batch::Nonce,
    execute::Execution,
    facts::Facts,
    id::{Digest, Round, Slot},
    peers::nth_highest,
    seal::{Bulk, fingerprint},
    store::{Checkpoint, Outcome, Results, Store},
    sync::Checkpointer,
    time::{Now, Since},
};

const OUTCOMES: usize = 16;
const BASES: usize = 4;
/// The most that a loss of power can take off the record.
const SYNC_GAP: Duration = Duration::from_secs(1);

/// The replay gave another trace than the record has.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
struct Contradiction {
    position: Round,
    /// Stands for the recorded results, among peers.
    claim: Nonce,
    /// Those results are known to have been acknowledged.
    proven: bool,
    /// Since when it has heard a quorum that does not share it.
    alone: Since,
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Recheck {
    /// This process's last outcomes. Each carries its own check, so they need no seal.
    recent: Bulk<Vec<Outcome>>,
    /// The earlier process's, until the log has passed them. They stay on disk for that long.
    expected: Bulk<Vec<Outcome>>,
    contradiction: Option<Contradiction>,
    /// The position after a round that the earlier process voted in. Its peers may have
    /// acknowledged that round, so this program's results for it are no evidence.
    second_hand: Option<Round>,
    /// A hash of what was last written, and whether that awaits a sync.
    written: u64,
    unsynced: Option<Since>,
    /// The file's name is durable.
    listed: bool,
}

fn tag(execution: &Execution, trace: u64) -> u64 {
    let (epoch, head) = (execution.epoch().0.to_le_bytes(), execution.head());
    Digest::of(
        "smr outcome 1",
        &[&epoch, &head.chain.0, &trace.to_le_bytes()],
    )
    .short()
}

fn claim(outcome: &Outcome) -> Nonce {
    Nonce(outcome.trace ^ outcome.position.0)
}

impl Recheck {
    /// Takes up the record of another process than `run`, if it went on from the same `base`.
    pub fn resume(store: &Store, run: Nonce, base: Option<&Checkpoint>) -> Recheck {
        let binds = |results: &Results| {
            results.run != run
                && results.epoch == base.map(|base| base.epoch).unwrap_or_default()
                && base.is_none_or(|base| results.bases.contains(&base.digest.short()))
        };
        let mut expected = store.results().filter(binds).unwrap_or_default().outcomes;
        expected.retain(|outcome| base.is_none_or(|base| outcome.position > base.round));
        Recheck {
            expected: Bulk(expected),
            ..Recheck::default()
        }
    }

    /// The earlier process had proposed in the round that comes next, at this `position`.
    pub fn note_stored_votes(&mut self, position: Round) {
        self.second_hand = Some(position.plus(1));
    }

    /// Notes the round just applied, and holds it against the record.
    pub fn note(&mut self, execution: &Execution, now: Now) {
        let (position, trace) = (execution.round(), execution.head().trace.0);
        let mut own = Outcome {
            position,
            trace,
            tag: tag(execution, trace),
            confirmed: None,
        };
        let is_of_this_log =
            |old: &&Outcome| old.position == position && old.tag == tag(execution, old.trace);
        match self.expected.iter().find(is_of_this_log) {
            Some(old) if old.trace == trace => own = *old,
            Some(old) => {
                let first = self.contradiction.get_or_insert(Contradiction {
                    position,
                    claim: claim(old),
                    proven: false,
                    alone: Since::start(now),
                });
                first.proven |= old.confirmed == Some(old.tag);
            }
            None if self.second_hand == Some(position) => return,
            None => {}
        }
        self.expected.retain(|old| old.position > position);
        self.recent.push(own);
        let excess = self.recent.len().saturating_sub(OUTCOMES);
        self.recent.drain(..excess);
    }

    /// What it tells its peers, while its results are in question.
    pub fn claim(&self) -> Option<Nonce> {
        self.contradiction.map(|found| found.claim)
    }

    /// The position at which this program is known to differ from the one before.
    pub fn proven_at(&self) -> Option<Round> {
        let proven = self.contradiction.filter(|found| found.proven);
        proven.map(|found| found.position)
    }

    /// Holds a contradiction against the peers'. Says whether it has just been dropped.
    pub fn consult(&mut self, facts: Facts, store: &Store, now: Now) -> bool {
        let Some(found) = &mut self.contradiction else {
            return false;
        };
        let (tuning, quorum) = (&facts.setup.tuning, facts.quorum());
        let sharers = facts.peers_in_epoch();
        let sharers = sharers.filter(|peer| peer.header.contradicted == Some(found.claim));
        found.proven |= sharers.count() + 1 >= quorum.weak();
        if facts.peers.heard(tuning, now).count() + 1 < quorum.live() {
            found.alone = Since::start(now);
        }
        // Peers must first start, and decide the round again.
        let patience = tuning.roll_call.saturating_add(tuning.stall_after);
        let is_own_fault = !found.proven && found.alone.is_over(now, patience);
        let on_record = store.results().unwrap_or_default().outcomes;
        let is_founded = on_record.iter().any(|old| claim(old) == found.claim);
        let dropped = self.contradiction.take_if(|_| is_own_fault || !is_founded);
        if dropped.is_some() {
            self.expected.clear();
        }
        dropped.is_some()
    }

    /// Writes the outcomes so far, if anything about them is new.
    pub fn record(&mut self, facts: Facts, checkpoints: &Checkpointer, store: &Store, now: Now) {
        if self.recent.is_empty() || !self.expected.is_empty() || self.contradiction.is_some() {
            return;
        }
        let certified = checkpoints.certificates().iter();
        let mut bases: Vec<u64> = (certified.map(|certificate| certificate.checkpoint))
            .chain(checkpoints.signed().map(|(signed, _)| signed))
            .map(|checkpoint| checkpoint.digest.short())
            .collect();
        bases.drain(..bases.len().saturating_sub(BASES));
        let confirmed = self.confirm(facts);
        let written = fingerprint((facts.round(), confirmed, &bases));
        if std::mem::replace(&mut self.written, written) != written {
            store.write_results(&Results {
                run: facts.setup.run(),
                epoch: facts.epoch(),
                bases,
                outcomes: self.recent.0.clone(),
            });
            self.unsynced.get_or_insert(Since::start(now));
        }
    }

    /// Tags the outcomes that `n - t` replicas have, and gives the position of the last.
    fn confirm(&mut self, facts: Facts) -> Round {
        let sure = facts
            .peers_in_epoch()
            .filter(|peer| peer.header.contradicted.is_none());
        let agreed = sure.filter_map(|peer| {
            let theirs = (peer.header.applied, peer.header.trace.0);
            let is_theirs = |own: &Outcome| (own.position, own.trace) == theirs;
            self.recent.iter().any(is_theirs).then_some(theirs.0)
        });
        let confirmed = nth_highest(agreed.chain([facts.round()]), facts.quorum().live());
        for own in self.recent.iter_mut() {
            if own.position <= confirmed {
                own.confirmed = Some(own.tag);
            }
        }
        confirmed
    }

    pub fn sync_if_due(&mut self, store: &Store, now: Now) {
        let due = self.unsynced.take_if(|since| since.is_over(now, SYNC_GAP));
        if due.is_some() {
            store.sync_progress(!std::mem::replace(&mut self.listed, true));
        }
    }
}

/// For the operator of a program that is known to differ before `slot`.
pub(crate) fn undeclared_change(slot: Slot) -> String {
    format!(
        "the log before slot {slot} no longer gives the results that clients were told: this \
         program's first state, `apply`, commands or outputs differ from those that ran before, \
         or `apply` is not deterministic. Run that build again, which finds everything, and \
         declare a change with a new `StateMachine::VERSION`"
    )
}
