//! Work that is too slow for the ordering path: hashing and writing states, and reading the disk back.

use std::{fmt::Display, sync::Arc};

use super::{
    Engine, Output, Setup,
    recovery::{Backing, Plan},
};
use crate::{
    Digest, Epoch, Event,
    replicated::{Applier, Nonce, Point, State},
    store::{
        Certificate, Checkpoint, Fault, Index, Segment, SnapshotWriter, Standing, Store,
        snapshot_name,
    },
};

/// Slow work. Run it on any thread, and feed its result back.
pub struct Job(Box<(Ticket, Workshop, Task)>);

/// A job's result.
pub struct Done(Box<(Ticket, Result<Finding, Fault>)>);

struct Ticket {
    life: Nonce,
    _running: Arc<()>,
}

pub(super) enum Task {
    /// Write a checkpoint's snapshot.
    Snapshot(Epoch, State),
    /// Check that memory and disk still hold what they should.
    Audit {
        state: State,
        certificates: Vec<Certificate>,
        segments: Vec<Segment>,
        index: Index,
        standing: Standing,
    },
    /// Compute the state from which a new epoch starts.
    Rebuild(Plan, Index),
}

enum Finding {
    Written(Checkpoint),
    /// All is well, but perhaps for a snapshot that is older than the base.
    Audited(Option<Digest>),
    /// The plan's digest, and its result unless its base is no state.
    Rebuilt(Digest, Option<Checkpoint>),
}

struct Workshop {
    setup: Setup,
    store: Store,
}

impl Job {
    /// Does the work, on any thread.
    pub fn run(self) -> Done {
        let (ticket, workshop, task) = *self.0;
        let finding = match task {
            Task::Snapshot(epoch, state) => workshop.checkpoint(epoch, state).map(Finding::Written),
            Task::Audit {
                state,
                certificates,
                segments,
                index,
                standing,
            } => workshop
                .audit_log(&segments, &index, standing)
                .and_then(|()| workshop.audit_state(&state, &certificates)),
            Task::Rebuild(plan, index) => workshop
                .rebuild(&plan, &index)
                .map(|result| Finding::Rebuilt(plan.digest(), result)),
        };
        Done(Box::new((ticket, finding)))
    }
}

impl Workshop {
    fn first_state(&self) -> State {
        State::first(self.setup.members.quorum.n(), self.setup.app.genesis())
    }

    /// Hashes a state, and writes it to `store` if there is one.
    fn digest(&self, state: &State, store: Option<&Store>) -> Result<Digest, Fault> {
        SnapshotWriter::new(store, &self.setup.rules)?.write_state(state)
    }

    fn write(&self, epoch: Epoch, state: &State) -> Result<Checkpoint, Fault> {
        let digest = self.digest(state, Some(&self.store))?;
        Ok(Checkpoint {
            epoch,
            round: state.head.round,
            chain: state.head.chain,
            digest,
        })
    }

    /// Its signature lets the log before it go, so the snapshot is read back first.
    fn checkpoint(&self, epoch: Epoch, state: State) -> Result<Checkpoint, Fault> {
        let checkpoint = self.write(epoch, &state)?;
        drop(state);
        self.read_back(&checkpoint.digest).map(|_| checkpoint)
    }

    fn read_back(&self, digest: &Digest) -> Result<State, Fault> {
        match self.store.restore(&self.setup.app, digest)? {
            Ok(state) => Ok(state),
            Err(why) if self.store.is_whole(digest)? => Err(unreadable(why)),
            Err(_) => Err(not_whole(digest)),
        }
    }

    /// Checks that a snapshot which is whole gives the same bytes after it is read back.
    fn check_canonical(&self, digest: &Digest) -> Result<(), Fault> {
        let state = self.read_back(digest)?;
        (self.digest(&state, None)? == *digest)
            .then_some(())
            .ok_or_else(not_canonical)
    }

    #[inline(never)] // `bench/run` finds it in profiles.
    fn audit_log(
        &self,
        segments: &[Segment],
        index: &Index,
        standing: Standing,
    ) -> Result<(), Fault> {
        let contents = self.store.scan_synced(segments)?;
        match contents.damage.into_iter().next() {
            Some(damage) => Err(Fault::Damage(damage)),
            None if contents.index == *index && contents.standing == Some(standing) => Ok(()),
            None => Err(Fault::Damage(
                "memory and disk differ on what the log holds".into(),
            )),
        }
    }

    #[inline(never)] // `bench/run` finds it in profiles.
    fn audit_state(&self, state: &State, certificates: &[Certificate]) -> Result<Finding, Fault> {
        audit_certificates(&self.setup, &self.store, certificates, true)?;
        let base = certificates
            .last()
            .map(|certificate| certificate.checkpoint.digest);
        let expected = match base {
            Some(base) if self.store.is_whole(&base)? => base,
            Some(base) => return Err(not_whole(&base)),
            None => self.digest(&self.first_state(), None)?,
        };
        if self.digest(state, None).ok() != Some(expected) {
            match base {
                Some(base) => self.check_canonical(&base)?,
                None if self.digest(&self.first_state(), None)? != expected => {
                    return Err(not_canonical());
                }
                None => {}
            }
            return Err(Fault::Damage(
                "the state in memory no longer has its certified digest".into(),
            ));
        }
        let older = certificates
            .iter()
            .rev()
            .nth(1)
            .map(|certificate| certificate.checkpoint.digest);
        let spoiled = match older {
            Some(older)
                if self.store.snapshots()?.contains(&older) && !self.store.is_whole(&older)? =>
            {
                Some(older)
            }
            _ => None,
        };
        Ok(Finding::Audited(spoiled))
    }

    fn rebuild(&self, plan: &Plan, index: &Index) -> Result<Option<Checkpoint>, Fault> {
        let quorum = self.setup.members.quorum;
        let mut state = match plan.snapshot {
            None => self.first_state(),
            Some(digest) => match self.store.restore(&self.setup.app, &digest)? {
                Ok(state) if (state.head.round, state.head.chain) == (plan.round, plan.chain) => {
                    state
                }
                _ if !self.store.is_whole(&digest)? => return Err(not_whole(&digest)),
                _ if plan.backing == Backing::Few => return Ok(None),
                // A correct replica wrote it, so this halts if the program is at fault.
                _ => {
                    let Point {
                        epoch,
                        round,
                        chain,
                    } = plan.base();
                    let base = Checkpoint {
                        epoch,
                        round,
                        chain,
                        digest,
                    };
                    self.store
                        .restore_checkpoint(&self.setup.app, &base, quorum.n())?
                        .ok();
                    return Ok(None);
                }
            },
        };
        for (entry, _) in &plan.entries {
            let mut batches = Vec::new();
            for digest in entry.batches() {
                let batch = self.store.batch(index, &digest)?;
                let batch = batch.ok_or_else(|| {
                    Fault::Damage("a batch of the new epoch's log is gone".into())
                })?;
                batches.extend(batch.decode().map(|batch| (digest, batch)));
            }
            let State { head, clients, app } = &mut state;
            Applier {
                head,
                clients,
                app,
                rules: &self.setup.rules,
                quorum,
                epoch: plan.epoch,
            }
            .round(entry, batches);
        }
        state.head.start_epoch(quorum.n());
        state.clients.start_epoch(state.head.round);
        let result = self.write(plan.epoch, &state)?;
        self.check_canonical(&result.digest)?;
        Ok(Some(result))
    }
}

/// Checks that the disk has every certificate that memory does, and returns all that it has.
/// A replica that is `ordering` must also have no other from which a restart would go on.
pub(super) fn audit_certificates(
    setup: &Setup,
    store: &Store,
    known: &[Certificate],
    ordering: bool,
) -> Result<Vec<Certificate>, Fault> {
    let (stored, damaged) = store.certificates(&setup.members, &*setup.signer)?;
    if !damaged.is_empty() || known.iter().any(|it| !stored.contains(it)) {
        return Err(Fault::Damage("a certificate is missing or damaged".into()));
    }
    let base = known.last().map(|it| it.checkpoint).unwrap_or_default();
    let unknown = stored.iter().filter(|it| ordering && !known.contains(it));
    for stray in unknown.map(|it| &it.checkpoint) {
        // A reload would pass over one whose state cannot be read, and so mend nothing.
        if (stray.epoch != base.epoch || stray.round >= base.round)
            && (store.restore_checkpoint(&setup.app, stray, setup.members.quorum.n())?).is_ok()
        {
            let name = stray.file_name();
            return Err(Fault::Damage(format!(
                "{name} is of a state that this replica was never in"
            )));
        }
    }
    Ok(stored)
}

/// Checks, without touching the disk, that a state can be read back once it is written.
pub(super) fn check_readable(setup: &Setup, state: &State) -> Result<(), Fault> {
    let mut bytes = Vec::new();
    let unwritable =
        |why| Fault::Unfit(format!("the state cannot be written as a snapshot: {why}"));
    state.write(&mut bytes).map_err(unwritable)?;
    State::read(&setup.app, &mut &bytes[..])
        .map(drop)
        .map_err(unreadable)
}

fn unreadable(why: impl Display) -> Fault {
    Fault::Unfit(format!(
        "the state cannot be read back from its snapshot: {why}; the log still holds every \
         command, so run a build whose `restore` reads what `snapshot` writes"
    ))
}

fn not_whole(snapshot: &Digest) -> Fault {
    Fault::Damage(format!("{} is missing or damaged", snapshot_name(snapshot)))
}

fn not_canonical() -> Fault {
    Fault::Unfit(
        "equal states give different snapshots, so replicas can never agree on one; \
         write every unordered collection in sorted order"
            .into(),
    )
}

impl Engine {
    pub(super) fn is_job_running(&self) -> bool {
        Arc::strong_count(&self.job_token) > 1
    }

    pub(super) fn launch(&mut self, task: Task) {
        let ticket = Ticket {
            life: self.memory.life,
            _running: self.job_token.clone(),
        };
        let workshop = Workshop {
            setup: self.setup.clone(),
            store: self.store.clone(),
        };
        self.out
            .push(Output::Job(Job(Box::new((ticket, workshop, task)))));
    }

    pub(super) fn finish_job(&mut self, done: Done) -> Result<(), Fault> {
        let (ticket, finding) = *done.0;
        self.news = true;
        if ticket.life != self.memory.life {
            return Ok(());
        }
        match finding? {
            Finding::Written(checkpoint) => self.sign_checkpoint(checkpoint),
            Finding::Rebuilt(plan, result) => self.rebuilt(plan, result),
            Finding::Audited(None) => {}
            Finding::Audited(Some(spoiled)) => {
                let name = snapshot_name(&spoiled);
                self.store.set_aside(std::slice::from_ref(&name))?;
                self.report(Event::Damage(format!("{name} is damaged")));
                self.repaired("set it aside, as a newer snapshot is whole".into());
            }
        }
        Ok(())
    }
}
