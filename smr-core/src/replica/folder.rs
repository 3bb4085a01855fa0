//! Opens the data folder, and says what to change where a sandbox keeps the replica out of it.

use std::{io::ErrorKind, path::Path, sync::mpsc::sync_channel, thread};

use rustix::fs::{StatVfsMountFlags, statvfs};
use smr_engine::store::Folder;

use super::{StartError, start::cannot};

/// The most removed files that wait to be closed.
const CLOSING: usize = 8;

pub(super) fn open(path: &Path) -> Result<Folder, StartError> {
    let folder = Folder::open(path).map_err(|cause| match cause.kind() {
        ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied => {
            StartError::new(format!("{cause}; {}", remedy(path)))
        }
        _ => StartError::new(cause),
    })?;
    // No refusal: a replica waits out a disk that it cannot write, and then goes on.
    if statvfs(path).is_ok_and(|disk| disk.f_flag.contains(StatVfsMountFlags::RDONLY)) {
        let shown = path.display();
        tracing::error!("{shown} is on a read-only file system; {}", remedy(path));
    }
    let (closer, removed) = sync_channel(CLOSING);
    let closing = thread::Builder::new().name("smr-closer".into());
    (closing.spawn(move || removed.into_iter().for_each(drop)))
        .map_err(cannot("start a thread"))?;
    Ok(folder.closing_through(closer))
}

fn remedy(path: &Path) -> String {
    // The sandbox goes by where a link leads.
    let real = path.canonicalize().or_else(|_| std::path::absolute(path));
    let real = real.unwrap_or_else(|_| path.into());
    let settings = match ["/home", "/root"].iter().any(|home| real.starts_with(home)) {
        true => "`ProtectHome=tmpfs` and `BindPaths",
        false => "`ReadWritePaths",
    };
    format!(
        "the folder must belong to the replica's user, and under systemd its unit needs \
         {settings}={}`",
        real.display()
    )
}
