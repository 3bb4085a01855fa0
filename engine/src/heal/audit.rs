//! Checks from time to time that memory and disk still hold what they should.
//!
//! A state that has changed is audited by a checkpoint. One that has not is checked
//! against its certificate, which adds nothing to the log.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    execute::State,
    facts::Facts,
    id::Digest,
    settings::Rules,
    setup::Setup,
    store::{Certificate, Fault, Index, Journal, Segment, Standing, Store},
    sync::{Checkpointer, check_canonical, digest_state, not_canonical, not_whole},
    time::{Now, Since},
};

/// The files are several times the state, so they are read back only after this pause for each
/// byte of it, within a bound.
const FILES_NANOS_PER_BYTE: u64 = 250;
const LONGEST_FILES_GAP: Duration = Duration::from_secs(3600);

/// What an [`Audit`] looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Memory,
    MemoryAndFiles,
}

/// When the state is next hashed.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct AuditTimer {
    last: Since,
    files_read: Since,
    /// This replica's next batch asks for a checkpoint.
    wanted: bool,
    /// A new checkpoint is needed, even of a state that has not changed.
    forced: bool,
}

impl AuditTimer {
    pub fn new(now: Now) -> AuditTimer {
        AuditTimer {
            last: Since::start(now),
            files_read: Since::start(now),
            wanted: false,
            forced: false,
        }
    }

    /// Whether the next batch should ask for a checkpoint. A write would have to wait out a round
    /// of its own, so for a while the request only rides on one that is `running` anyway.
    pub fn wants_checkpoint(
        &self,
        running: impl FnOnce() -> bool,
        rules: &Rules,
        now: Now,
    ) -> bool {
        self.wanted
            && (self.forced || self.last.is_over(now, rules.audit_interval / 4) || running())
    }

    /// A batch now carries the request for a checkpoint, if there was one.
    pub fn note_batch(&mut self) {
        self.wanted = false;
    }

    pub fn force(&mut self) {
        self.forced = true;
    }

    /// The [`Audit`] to run now, if any. `size` is the application's estimate of its state's.
    pub fn due(&mut self, facts: Facts, size: u64, now: Now) -> Option<Scope> {
        let gap = facts.head().audit_gap(&facts.setup.rules, size);
        let (rank, n) = (u32::from(facts.setup.me.get()), facts.quorum().n() as u32);
        // Each replica waits a little longer than the one before, so that one request serves all.
        let period = if self.forced {
            gap / 2
        } else {
            gap + gap / 4 / n * rank
        };
        if !self.last.is_over(now, period) {
            return None;
        }
        self.last = Since::start(now);
        if facts.round() != facts.base || self.forced {
            self.wanted = true;
            return None;
        }
        if !facts.journal.unsaved().is_empty() || facts.journal.is_standing_unsaved() {
            return None;
        }
        let files_gap = Duration::from_nanos(size.saturating_mul(FILES_NANOS_PER_BYTE));
        if !(self.files_read).is_over(now, files_gap.min(LONGEST_FILES_GAP)) {
            return Some(Scope::Memory);
        }
        self.files_read = Since::start(now);
        Some(Scope::MemoryAndFiles)
    }
}

/// A copy of what memory holds at its base, to check on another thread.
pub(crate) struct Audit {
    state: State,
    checkpoints: Checkpointer,
    segments: Vec<Segment>,
    index: Index,
    standing: Standing,
}

impl Audit {
    pub fn new(state: State, checkpoints: &Checkpointer, journal: &Journal) -> Audit {
        Audit {
            state,
            checkpoints: checkpoints.clone(),
            segments: journal.segments().to_vec(),
            index: journal.index().clone(),
            standing: journal.standing(),
        }
    }

    /// If all else is well, names the snapshot before the base should that be damaged.
    pub fn run(&self, scope: Scope, setup: &Setup, store: &Store) -> Result<Option<Digest>, Fault> {
        if scope == Scope::Memory {
            return self.audit_state(setup, store).map(|()| None);
        }
        self.audit_log(store)?;
        let spoiled = self.audit_snapshots(setup, store)?;
        self.audit_state(setup, store).map(|()| spoiled)
    }

    #[inline(never)] // `bench/run` finds it in profiles.
    fn audit_log(&self, store: &Store) -> Result<(), Fault> {
        let contents = store.scan_synced(&self.segments)?;
        match contents.damage.into_iter().next() {
            Some(damage) => Err(Fault::Damage(damage)),
            None if contents.index == self.index && contents.standing == Some(self.standing) => {
                Ok(())
            }
            None => Err(Fault::damage(
                "memory and disk differ on what the log holds",
            )),
        }
    }

    #[inline(never)] // `bench/run` finds it in profiles.
    fn audit_snapshots(&self, setup: &Setup, store: &Store) -> Result<Option<Digest>, Fault> {
        audit_certificates(setup, store, &self.checkpoints, true)?;
        let mut newest_first = self
            .checkpoints
            .certificates()
            .iter()
            .rev()
            .map(|known| known.checkpoint.digest);
        let (base, older) = (newest_first.next(), newest_first.next());
        if let Some(base) = base
            && !store.is_whole(&base)?
        {
            return Err(not_whole(&base));
        }
        Ok(match older {
            Some(older) if store.snapshots()?.contains(&older) && !store.is_whole(&older)? => {
                Some(older)
            }
            _ => None,
        })
    }

    #[inline(never)] // `bench/run` finds it in profiles.
    fn audit_state(&self, setup: &Setup, store: &Store) -> Result<(), Fault> {
        let base = self.checkpoints.base().map(|base| base.digest);
        let expected = match base {
            Some(base) => base,
            None => digest_state(setup, &setup.first_state())?,
        };
        if digest_state(setup, &self.state).ok() != Some(expected) {
            match base {
                Some(base) => check_canonical(setup, store, &base)?,
                None if digest_state(setup, &setup.first_state())? != expected => {
                    return Err(not_canonical());
                }
                None => {}
            }
            return Err(Fault::damage(
                "the state in memory no longer has its certified digest",
            ));
        }
        Ok(())
    }
}

/// Checks that the disk has every certificate that memory does, and returns all that it has.
/// A replica that is `ordering` must also have no other from which a restart would go on.
pub(crate) fn audit_certificates(
    setup: &Setup,
    store: &Store,
    checkpoints: &Checkpointer,
    ordering: bool,
) -> Result<Vec<Certificate>, Fault> {
    let known = checkpoints.certificates();
    let (stored, damaged) = store.certificates(&setup.members, &*setup.signer)?;
    if !damaged.is_empty() || known.iter().any(|known| !stored.contains(known)) {
        return Err(Fault::Damage("a certificate is missing or damaged".into()));
    }
    let base = known.last().map(|base| base.checkpoint).unwrap_or_default();
    // An era's first certificate is stored before its snapshot, which may come at any moment.
    let awaited = setup.opening.as_ref().filter(|_| known.is_empty());
    let awaited = awaited.map(|opening| opening.checkpoint);
    let unknown = (stored.iter())
        .filter(|stored| ordering && !known.contains(stored) && Some(stored.checkpoint) != awaited);
    for stray in unknown.map(|stored| &stored.checkpoint) {
        // One whose state cannot be read counts as evidence after a reload, so that is due once.
        let is_news =
            *stray > base && Some(*stray) > checkpoints.orphan().map(|orphan| orphan.checkpoint);
        if (stray.epoch != base.epoch || stray.round >= base.round)
            && (is_news
                || (store.restore_checkpoint(&setup.app, stray, setup.members.quorum.n())?).is_ok())
        {
            let name = stray.file_name();
            return Err(Fault::Damage(format!(
                "{name} is of a state that this replica was never in"
            )));
        }
    }
    Ok(stored)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        execute::{AnyMachine, Head, Ruleset},
        testing::{Bench, Sum, at},
    };

    /// Two million keys of the key-value store.
    const LARGE: u64 = 168_000_000;

    #[test]
    fn a_large_state_is_hashed_more_often_than_its_files_are_read() {
        let bench = Bench::new();
        let audits = |size| {
            let mut timer = AuditTimer::new(at(0));
            let due =
                |second: u64| Some((second, timer.due(bench.facts(), size, at(second * 1000))?));
            (0..70).filter_map(due).collect::<Vec<_>>()
        };
        let (memory, all) = (Scope::Memory, Scope::MemoryAndFiles);
        assert_eq!(
            audits(LARGE),
            [(17, memory), (34, memory), (51, all), (68, memory)]
        );
        assert_eq!(audits(1000)[..2], [(4, all), (8, all)]);
    }

    #[test]
    fn the_first_rules_keep_their_gap() {
        let mut head = Head::first(4);
        head.regime.rules = Ruleset::First;
        assert_eq!(
            head.audit_gap(&Rules::default(), LARGE),
            Duration::from_secs(42)
        );
    }

    #[test]
    fn an_audit_of_memory_alone_finds_a_changed_state() {
        let mut bench = Bench::new();
        for (sum, is_sound) in [(0, true), (1, false)] {
            bench.app = AnyMachine::new(Sum(sum));
            let state = bench.execution.capture(&bench.app);
            let audit = Audit::new(state, &Checkpointer::default(), &bench.journal);
            let found = audit.run(Scope::Memory, &bench.setup, &bench.store);
            assert_eq!(found.is_ok(), is_sound);
        }
    }
}
