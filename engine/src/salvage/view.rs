//! Part of a data folder, as a folder of its own that cannot be written.

use std::{fmt, io, sync::Arc};

use crate::store::{Disk, aside_name, aside_origin, is_in_use, segment_number};

/// Which of a folder's files are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// Those that the replica uses.
    Live,
    /// Those that it set aside under this number.
    Set(u32),
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Source::Live => f.write_str("the files in use"),
            Source::Set(set) => write!(f, "set {set}"),
        }
    }
}

/// The files of a [`Source`], under the names that they had when they were in use.
#[derive(Clone)]
pub(super) struct View {
    disk: Arc<dyn Disk>,
    source: Source,
    /// It lists no other file.
    only: Option<String>,
}

impl View {
    pub fn new(disk: Arc<dyn Disk>, source: Source) -> View {
        View {
            disk,
            source,
            only: None,
        }
    }

    /// A view of each log segment alone, the oldest first.
    pub fn segments(&self) -> io::Result<Vec<View>> {
        let mut names = self.list()?;
        names.retain(|name| segment_number(name).is_some());
        names.sort();
        let view = |name| View {
            only: Some(name),
            ..self.clone()
        };
        Ok(names.into_iter().map(view).collect())
    }

    fn stored_name(&self, name: &str) -> String {
        match self.source {
            Source::Live => name.into(),
            Source::Set(set) => aside_name(set, name),
        }
    }
}

fn read_only() -> io::Result<()> {
    Err(io::ErrorKind::ReadOnlyFilesystem.into())
}

impl Disk for View {
    fn list(&self) -> io::Result<Vec<String>> {
        if let Some(only) = &self.only {
            return Ok(vec![only.clone()]);
        }
        let former = |name: String| match (self.source, aside_origin(&name)) {
            (Source::Live, _) => is_in_use(&name).then_some(name),
            (Source::Set(ours), Some((set, former))) if set == ours => Some(former.into()),
            (Source::Set(_), _) => None,
        };
        Ok(self.disk.list()?.into_iter().filter_map(former).collect())
    }

    fn size(&self, name: &str) -> io::Result<Option<u64>> {
        self.disk.size(&self.stored_name(name))
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.disk.read_at(&self.stored_name(name), offset, len)
    }

    fn write_at(&self, _: &str, _: u64, _: &[u8]) -> io::Result<()> {
        read_only()
    }

    fn sync(&self, _: &str) -> io::Result<()> {
        read_only()
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        read_only()
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        read_only()
    }

    fn sync_folder(&self) -> io::Result<()> {
        read_only()
    }
}
