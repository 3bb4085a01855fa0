//! A real folder as a [`Disk`].

use std::{
    collections::HashMap,
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, ErrorKind, Seek, SeekFrom},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use super::Disk;

/// The most files kept open.
const HANDLES: usize = 32;

/// A data folder, locked against other processes for as long as this lives.
pub struct Folder {
    path: PathBuf,
    /// Holds the lock. It is on the folder itself, so no stale file outlives a crash.
    folder: File,
    /// Files that are being written. Reads open by name, so that they see what a
    /// restart would see.
    handles: Mutex<HashMap<String, Arc<File>>>,
}

impl Folder {
    /// Opens and locks `path`, creating it if need be.
    pub fn open(path: &Path) -> io::Result<Folder> {
        let named = |error| explain(path, error);
        fs::create_dir_all(path).map_err(named)?;
        let folder = File::open(path).map_err(named)?;
        match folder.try_lock() {
            Ok(()) => Ok(Folder {
                path: path.into(),
                folder,
                handles: Mutex::default(),
            }),
            Err(TryLockError::WouldBlock) => Err(named(io::Error::new(
                ErrorKind::ResourceBusy,
                "another process is using this data folder; stop it first",
            ))),
            Err(TryLockError::Error(error)) => Err(named(error)),
        }
    }

    fn handles(&self) -> MutexGuard<'_, HashMap<String, Arc<File>>> {
        self.handles.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn handle(&self, name: &str, create: bool) -> io::Result<Arc<File>> {
        let mut handles = self.handles();
        if let Some(file) = handles.get(name) {
            return Ok(file.clone());
        }
        if handles.len() >= HANDLES {
            handles.clear();
        }
        let mut options = OpenOptions::new();
        options.write(true).create(create).truncate(false);
        let file = Arc::new(options.open(self.path.join(name))?);
        handles.insert(name.into(), file.clone());
        Ok(file)
    }

    /// Names the file in an error, and drops its handle so that the next try starts afresh.
    fn on<T>(&self, name: &str, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        work().map_err(|error| {
            self.handles().remove(name);
            explain(&self.path.join(name), error)
        })
    }
}

fn explain(path: &Path, error: io::Error) -> io::Error {
    const ENFILE: i32 = 23;
    const EMFILE: i32 = 24;
    let cause = match error.raw_os_error() {
        Some(ENFILE | EMFILE) => {
            "out of file descriptors; raise the limit (`ulimit -n`, or systemd's LimitNOFILE)"
                .into()
        }
        _ => error.to_string(),
    };
    io::Error::new(error.kind(), format!("{}: {cause}", path.display()))
}

/// Not from the metadata: once a file's times have been read, Linux gives its next write a
/// new one, and that can make the sync a third slower.
fn length(mut file: &File) -> io::Result<u64> {
    file.seek(SeekFrom::End(0))
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

impl Disk for Folder {
    fn list(&self) -> io::Result<Vec<String>> {
        self.on("", || {
            let mut names = Vec::new();
            for entry in fs::read_dir(&self.path)? {
                let entry = entry?;
                if !entry.file_type()?.is_dir() {
                    names.extend(entry.file_name().into_string());
                }
            }
            names.sort();
            Ok(names)
        })
    }

    fn size(&self, name: &str) -> io::Result<Option<u64>> {
        let size = || length(&File::open(self.path.join(name))?);
        self.on(name, || unless_missing(size()))
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.on(name, || {
            let file = File::open(self.path.join(name))?;
            let available = length(&file)?.saturating_sub(offset);
            let mut bytes = vec![0; available.min(len as u64) as usize];
            file.read_exact_at(&mut bytes, offset)?;
            Ok(bytes)
        })
    }

    fn write_at(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.on(name, || {
            self.handle(name, true)?.write_all_at(bytes, offset)
        })
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.on(name, || self.handle(name, false)?.sync_data())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let renamed = fs::rename(self.path.join(from), self.path.join(to));
        self.handles().retain(|name, _| name != from && name != to);
        self.on(from, || renamed)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        // Closing a removed file frees its blocks, which is slow: do it outside the lock.
        let handle = self.handles().remove(name);
        drop(handle);
        self.on(name, || {
            unless_missing(fs::remove_file(self.path.join(name))).map(drop)
        })
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.on("", || self.folder.sync_all())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_user_is_refused_until_the_first_is_gone() {
        let dir = tempfile::tempdir().unwrap();
        let first = Folder::open(dir.path()).unwrap();
        let error = Folder::open(dir.path()).err().unwrap().to_string();
        assert!(
            error.contains("another process is using this data folder"),
            "{error}"
        );
        drop(first);
        Folder::open(dir.path()).unwrap();
    }

    #[test]
    fn names_and_bytes_behave_as_the_trait_says() {
        let dir = tempfile::tempdir().unwrap();
        let disk = Folder::open(&dir.path().join("new/data")).unwrap();
        disk.write_at("a", 2, b"xy").unwrap();
        disk.write_at("b", 0, b"old").unwrap();
        assert_eq!(disk.read_at("a", 1, usize::MAX).unwrap(), b"\0xy");
        assert_eq!(disk.read_at("a", u64::MAX, 1).unwrap(), b"");
        // Neither name may keep its old file.
        disk.rename("a", "b").unwrap();
        disk.write_at("a", 0, b"1").unwrap();
        disk.write_at("b", 0, b"2").unwrap();
        assert_eq!(disk.read_at("a", 0, 9).unwrap(), b"1");
        assert_eq!(disk.read_at("b", 0, 9).unwrap(), b"2\0xy");
        (0..2).for_each(|_| disk.remove("a").unwrap());
        assert_eq!(
            (disk.size("a").unwrap(), disk.size("b").unwrap()),
            (None, Some(4))
        );
        assert_eq!(disk.list().unwrap(), ["b"]);
        assert!(disk.sync("a").unwrap_err().to_string().contains("data/a"));
    }
}
