//! The folder beside `config.toml` that holds a replica's activations.

use std::{
    io::{self, ErrorKind},
    path::PathBuf,
};

use smr_engine::store::{Disk, Folder};

/// It is made at the first write, so a cluster that never changes needs no such folder, and its
/// configuration may be read-only.
pub(super) struct Shelf(pub PathBuf);

impl Shelf {
    fn read<T: Default>(&self, read: impl FnOnce(Folder) -> io::Result<T>) -> io::Result<T> {
        match Folder::read_only(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(T::default()),
            folder => read(folder?),
        }
    }
}

impl Disk for Shelf {
    fn list(&self) -> io::Result<Vec<String>> {
        self.read(|folder| folder.list())
    }

    fn size(&self, name: &str) -> io::Result<Option<u64>> {
        self.read(|folder| folder.size(name))
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        Folder::read_only(&self.0)?.read_at(name, offset, len)
    }

    fn write_at(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        Folder::open(&self.0)?.write_at(name, offset, bytes)
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        Folder::open(&self.0)?.sync(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Folder::open(&self.0)?.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Folder::open(&self.0)?.remove(name)
    }

    fn sync_folder(&self) -> io::Result<()> {
        Folder::open(&self.0)?.sync_folder()
    }
}
