//! Writes text files durably.

use std::{
    fs::{self, File, OpenOptions, Permissions},
    io::{self, ErrorKind, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
    path::Path,
};

use tempfile::{Builder, NamedTempFile};

use super::{Error, read_text};

pub(crate) const PUBLIC: u32 = 0o644;
pub(crate) const PRIVATE: u32 = 0o600;

pub(crate) fn create(path: &Path, mode: u32, text: &str) -> io::Result<()> {
    let mut file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(mode)
        .open(path)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()
}

/// As [`create`], with an error for an operator. The file has no name until it is whole.
pub(crate) fn create_new(path: &Path, mode: u32, text: &str) -> Result<(), Error> {
    let write = || {
        let folder = std::path::absolute(path)?.with_file_name(".");
        let permissions = Permissions::from_mode(mode);
        let mut new =
            (Builder::new().prefix(".smr-").permissions(permissions)).tempfile_in(&folder)?;
        new.write_all(text.as_bytes())?;
        new.as_file().sync_all()?;
        new.persist_noclobber(path)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(|cause: io::Error| match cause.kind() {
        ErrorKind::AlreadyExists => {
            Error::in_file(path, "it already exists, and is never overwritten")
        }
        _ => Error::in_file(path, format!("cannot write it: {cause}")),
    })
}

/// The same, unless the file has that text already.
pub(crate) fn create_or_keep(path: &Path, mode: u32, text: &str) -> Result<(), Error> {
    match read_text(path) {
        Ok(stored) if stored == text => Ok(()),
        _ => create_new(path, mode, text),
    }
}

/// Gives the file `text` whole or not at all. One that is there keeps its mode, its owner and the
/// links that lead to it; a new one gets `mode`.
pub(crate) fn replace(path: &Path, mode: u32, text: &str) -> Result<(), Error> {
    let write = || {
        let target = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let (folder, old) = (target.with_file_name("."), fs::metadata(&target).ok());
        let mut new = NamedTempFile::with_prefix_in(".smr-", &folder)?;
        let mode = old.as_ref().map_or(mode, MetadataExt::mode);
        new.as_file()
            .set_permissions(Permissions::from_mode(mode))?;
        if let Some(old) = old {
            // Only the superuser can give a file away, and only it could take one by mistake.
            fchown(new.as_file(), Some(old.uid()), Some(old.gid())).ok();
        }
        new.write_all(text.as_bytes())?;
        new.as_file().sync_all()?;
        new.persist(&target)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(|cause: io::Error| Error::in_file(path, format!("cannot write it: {cause}")))
}

pub(crate) fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}
