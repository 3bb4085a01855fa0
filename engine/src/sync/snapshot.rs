//! Hashes a state, writes it as a snapshot, and reads it back. All of this is slow.

use std::fmt::Display;

use crate::{
    execute::State,
    id::{Digest, Epoch},
    setup::Setup,
    store::{Certificate, Checkpoint, Fault, SnapshotWriter, Store, snapshot_name},
};

/// Hashes a state without writing it.
pub(crate) fn digest_state(setup: &Setup, state: &State) -> Result<Digest, Fault> {
    SnapshotWriter::new(None, &setup.rules)?.write_state(state)
}

/// Writes the snapshot of a state of `epoch`.
pub(crate) fn write_snapshot(
    setup: &Setup,
    store: &Store,
    epoch: Epoch,
    state: &State,
) -> Result<Checkpoint, Fault> {
    let digest = SnapshotWriter::new(Some(store), &setup.rules)?.write_state(state)?;
    Ok(Checkpoint {
        epoch,
        round: state.head.round,
        chain: state.head.chain,
        digest,
    })
}

/// Its signature lets the log before it go, so a checkpoint's snapshot is read back first.
pub(crate) fn write_checkpoint(
    setup: &Setup,
    store: &Store,
    epoch: Epoch,
    state: State,
) -> Result<Checkpoint, Fault> {
    let checkpoint = write_snapshot(setup, store, epoch, &state)?;
    drop(state);
    read_back(setup, store, &checkpoint.digest).map(|_| checkpoint)
}

fn read_back(setup: &Setup, store: &Store, digest: &Digest) -> Result<State, Fault> {
    match store.restore(&setup.app, digest)? {
        Ok(state) => Ok(state),
        Err(why) if store.is_whole(digest)? => Err(unreadable(why)),
        Err(_) => Err(not_whole(digest)),
    }
}

/// Checks that a snapshot which is whole gives the same bytes after it is read back.
pub(crate) fn check_canonical(setup: &Setup, store: &Store, digest: &Digest) -> Result<(), Fault> {
    let state = read_back(setup, store, digest)?;
    (digest_state(setup, &state)? == *digest)
        .then_some(())
        .ok_or_else(not_canonical)
}

/// The newest certified state that can be read, of the `promise`d epoch if one is.
/// What is wrong with the newer ones is added to `damage`. One that is `loaded` is not read again.
pub(crate) fn restore_base(
    setup: &Setup,
    store: &Store,
    certificates: &[Certificate],
    promise: Option<Epoch>,
    mut loaded: Option<(Checkpoint, State)>,
    damage: &mut Vec<String>,
) -> Result<Option<(Checkpoint, State)>, Fault> {
    let mut candidates: Vec<Checkpoint> = certificates
        .iter()
        .map(|stored| stored.checkpoint)
        .collect();
    candidates.sort_by_key(|base| promise == Some(base.epoch));
    for base in candidates.into_iter().rev() {
        if let Some(loaded) = loaded.take_if(|(checkpoint, _)| *checkpoint == base) {
            return Ok(Some(loaded));
        }
        match store.restore_checkpoint(&setup.app, &base, setup.quorum().n())? {
            Ok(state) => return Ok(Some((base, state))),
            Err(why) => damage.push(format!(
                "{} cannot be read: {why}",
                snapshot_name(&base.digest)
            )),
        }
    }
    Ok(None)
}

/// Checks, without touching the disk, that a state can be read back once it is written.
pub(crate) fn check_readable(setup: &Setup, state: &State) -> Result<(), Fault> {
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

pub(crate) fn not_whole(snapshot: &Digest) -> Fault {
    Fault::Damage(format!("{} is missing or damaged", snapshot_name(snapshot)))
}

pub(crate) fn not_canonical() -> Fault {
    Fault::Unfit(
        "equal states give different snapshots, so replicas can never agree on one; \
         write every unordered collection in sorted order"
            .into(),
    )
}
