//! What a replica keeps on disk: a log of votes and decisions, snapshots, and
//! their certificates. `docs/formats.md` gives the layouts.
//!
//! No key-value engine holds these. A replica that heals itself must know exactly
//! which records are damaged and keep the rest, and needs syncs that reach the device.

mod aside;
mod certificate;
mod disk;
mod eras;
mod fault;
mod folder;
mod handle;
mod hashed;
mod journal;
mod label;
mod log;
mod losses;
mod names;
mod past;
mod progress;
mod record;
mod replacement;
mod scan;
mod skips;
mod snapshot;
mod stamps;
#[cfg(test)]
mod tests;

pub(crate) use self::{
    journal::{Journal, Votes},
    names::{is_in_use, segment_number},
    progress::{Mark, Outcome, Results, Stage},
    replacement::Replacement,
};
pub use certificate::{Certificate, Checkpoint};
pub use disk::{Disk, FIRST_START};
pub use fault::Fault;
pub use folder::Folder;
pub use handle::Store;
pub use label::{FORMAT, Label, OpenError};
pub use log::{Log, Receipt};
pub use names::{aside_name, aside_origin, snapshot_name};
pub use past::{Past, Stamp, Stamps};
pub use record::{Place, Record, Segment, Standing};
pub use scan::{Contents, Index};
pub use snapshot::{Manifest, SnapshotWriter};
