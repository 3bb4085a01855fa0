//! Gives a peer the entries, batches and pieces of snapshots that it asks for.

use bytes::Bytes;

use crate::{
    batch::MAX_BATCH_BYTES,
    facts::Facts,
    id::Round,
    peers::Peer,
    store::{Fault, Store},
    wire::{Entries, Frame, MAX_ENTRIES, PieceName},
};

/// Adds what `peer` wants from the store, as far as one frame goes.
pub(crate) fn serve(
    facts: Facts,
    store: &Store,
    peer: &Peer,
    frame: &mut Frame,
) -> Result<(), Fault> {
    let wants = &peer.wants;
    if let Some(first) = wants.entries.filter(|_| peer.header.epoch == facts.epoch()) {
        frame.entries = Some(read_entries(facts, store, first)?);
    }
    let mut bytes = 0;
    for digest in &wants.batches {
        if bytes >= MAX_BATCH_BYTES {
            break;
        }
        if let Some(batch) = facts.journal.batch(store, digest)? {
            bytes += batch.0.len();
            frame.batches.push(batch);
        }
    }
    if let Some(name) = wants.piece {
        frame.piece = read_piece(store, &name)?.map(|bytes| (name, bytes));
    }
    Ok(())
}

fn read_entries(facts: Facts, store: &Store, first: Round) -> Result<Entries, Fault> {
    let mut entries = Entries {
        first,
        entries: Vec::new(),
    };
    while entries.end() < facts.durable()
        && entries.entries.len() < MAX_ENTRIES
        && let Some((entry, _)) =
            store.entry(facts.journal.index(), facts.epoch(), entries.end())?
        && entry.0.len() == facts.quorum().n()
    {
        entries.entries.push(entry);
    }
    Ok(entries)
}

/// A piece of one of this replica's snapshots, if it has it whole.
pub(super) fn read_piece(store: &Store, name: &PieceName) -> Result<Option<Bytes>, Fault> {
    Ok(match (store.manifest(&name.snapshot)?, name.chunk) {
        (Some(manifest), Some(index)) => store.chunk(&name.snapshot, &manifest, index as usize)?,
        (manifest, _) => manifest.map(|manifest| manifest.encode().into()),
    })
}
