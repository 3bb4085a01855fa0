//! Work that is too slow for the ordering path: hashing, writing and loading states, and reading the disk back.

use std::sync::Arc;

use crate::{
    batch::Nonce,
    era::Endorsement,
    execute::State,
    heal::{Audit, Rebuild, Scope},
    id::{Digest, Epoch},
    setup::Setup,
    store::{Checkpoint, Fault, Stamps, Store},
    sync::{Opening, write_checkpoint},
};

/// Slow work. Run it on any thread, and feed its result back.
pub struct Job(Box<(Ticket, Setup, Store, Task)>);

/// A job's result.
pub struct Done(pub(super) Box<(Ticket, Result<Finding, Fault>)>);

/// Goes out with a job, and comes back with its result.
pub(super) struct Ticket {
    /// The life of the memory that the job was made from.
    pub life: Nonce,
    pub _running: Arc<()>,
}

pub(super) enum Task {
    /// Write a checkpoint's snapshot.
    Snapshot(Epoch, State, Stamps),
    Audit(Audit, Scope),
    Rebuild(Rebuild),
    Opening(Box<Opening>),
    /// Read the state of a snapshot that was downloaded.
    Load(Checkpoint),
}

pub(super) enum Finding {
    Written(Checkpoint),
    /// All is well, but perhaps for a snapshot that is older than the base.
    Audited(Option<Digest>),
    /// The plan's digest, and its result unless its base is no state.
    Rebuilt(Digest, Option<Checkpoint>),
    Endorsed(Box<Endorsement>),
    /// The checkpoint's state, if every byte verified and the program could read it.
    Loaded(Checkpoint, Option<State>),
}

impl Job {
    pub(super) fn new(ticket: Ticket, setup: Setup, store: Store, task: Task) -> Job {
        Job(Box::new((ticket, setup, store, task)))
    }

    /// Does the work, on any thread.
    pub fn run(self) -> Done {
        let (ticket, setup, store, task) = *self.0;
        let finding = match task {
            Task::Snapshot(epoch, state, stamps) => {
                (store.copy_stamps(&stamps).map_err(Fault::from))
                    .and_then(|()| write_checkpoint(&setup, &store, epoch, state))
                    .map(Finding::Written)
            }
            Task::Opening(opening) => opening.run(&setup).map(Finding::Endorsed),
            Task::Audit(audit, scope) => audit.run(scope, &setup, &store).map(Finding::Audited),
            Task::Rebuild(rebuild) => rebuild
                .run(&setup, &store)
                .map(|result| Finding::Rebuilt(rebuild.name(), result)),
            Task::Load(checkpoint) => {
                // Installing meets any fault again, at the point where it knows what to do about it.
                let state = store.restore_checkpoint(&setup.app, &checkpoint, setup.quorum().n());
                Ok(Finding::Loaded(checkpoint, state.ok().and_then(Result::ok)))
            }
        };
        Done(Box::new((ticket, finding)))
    }
}
