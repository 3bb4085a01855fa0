//! The storage under a replica, for those who bring their own.
//!
//! A [`Disk`] is one flat folder of files. Fill a new one with [`import`], and give it to
//! [`Replica::start_with`](crate::Replica::start_with), after
//! [`check_disk`](crate::conformance::check_disk) has passed it.

use std::{io, path::Path};

use smr_engine::store::FIRST_START;
#[doc(inline)]
pub use smr_engine::store::{Disk, Folder};

const PIECE: usize = 1 << 20;

/// Copies the data folder that `init`, `restore` or a stopped replica left at `path` to an empty
/// `disk`. Do it once, before the first start there, and never start from the folder again.
///
/// A replica cannot tell an empty disk from one that has lost its votes, so a new folder has a
/// mark. The mark moves, and is not copied: a second import gives a replica that knows its loss.
pub fn import(path: impl AsRef<Path>, disk: &dyn Disk) -> io::Result<()> {
    // Opening it to write would make a folder that is not there.
    Folder::read_only(path.as_ref())?;
    let folder = Folder::open(path.as_ref())?;
    if let Some(name) = disk.list()?.first() {
        let why = format!("the disk is not empty: it has the file {name:?}");
        return Err(io::Error::new(io::ErrorKind::AlreadyExists, why));
    }
    let mut names = folder.list()?;
    let is_new = names.extract_if(.., |name| name == FIRST_START).count() > 0;
    for name in &names {
        copy(&folder, disk, name)?;
    }
    disk.sync_folder()?;
    if is_new {
        folder.remove(FIRST_START)?;
        folder.sync_folder()?;
        disk.write_at(FIRST_START, 0, &[])?;
        disk.sync(FIRST_START)?;
        disk.sync_folder()?;
    }
    Ok(())
}

fn copy(from: &dyn Disk, to: &dyn Disk, name: &str) -> io::Result<()> {
    let mut offset = 0;
    loop {
        let piece = from.read_at(name, offset, PIECE)?;
        to.write_at(name, offset, &piece)?;
        if piece.len() < PIECE {
            return to.sync(name);
        }
        offset += PIECE as u64;
    }
}
