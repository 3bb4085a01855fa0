//! Finds a transaction with no index.

use tokio::task::spawn_blocking;

use super::{Place, cutter::Retained, transaction_hash};
use crate::Digest;

/// The last place of the transaction among `blocks`. It hashes them all, off the runtime's threads.
pub(super) async fn find(blocks: Retained, hash: Digest) -> Result<Option<Place>, String> {
    let scanned = spawn_blocking(move || scan(&blocks, hash)).await;
    scanned.map_err(|cause| cause.to_string())
}

pub(super) fn scan(retained: &Retained, hash: Digest) -> Option<Place> {
    retained.blocks.iter().rev().find_map(|block| {
        let matching = (0..)
            .zip(block.body.items())
            .filter(|numbered| transaction_hash(numbered.1) == hash);
        let (height, index) = (block.header.height, matching.last()?.0);
        Some(Place { height, index })
    })
}
