//! What a replica keeps on disk: a log of votes and decisions, and snapshots.

mod disk;
mod folder;

pub use disk::{Disk, FIRST_START};
pub use folder::Folder;
