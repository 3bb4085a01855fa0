//! A real folder as a [`Disk`].

use std::{
    collections::{BTreeMap, HashMap},
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io::{self, ErrorKind, Seek, SeekFrom},
    os::unix::fs::{DirBuilderExt, DirEntryExt, FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc::SyncSender},
};

use super::disk::Disk;

/// The most files kept open.
const HANDLES: usize = 32;
/// The most symbolic links that are followed to a folder that must be made.
const LINKS: usize = 16;

/// A data folder, locked against other processes for as long as this lives.
///
/// It is whatever folder has the path now. One that is removed, replaced or mounted over is
/// made and locked again before anything in it is listed, created, renamed or removed.
pub struct Folder {
    path: PathBuf,
    writable: bool,
    open: Mutex<Open>,
    closer: Option<SyncSender<File>>,
}

#[derive(Default)]
struct Open {
    /// Holds the lock. It is on the folder itself, so no stale file outlives a crash.
    folder: Option<Handle>,
    /// Files that are being written. Reads open by name, so that they see what a
    /// restart would see.
    files: HashMap<String, Handle>,
}

/// An open file. While it is open, no other file gets its device and inode.
struct Handle {
    file: Arc<File>,
    device: u64,
    inode: u64,
}

impl Handle {
    fn new(file: File) -> io::Result<Handle> {
        let metadata = file.metadata()?;
        Ok(Handle {
            file: Arc::new(file),
            device: metadata.dev(),
            inode: metadata.ino(),
        })
    }
}

impl Folder {
    /// Opens and locks `path`, creating it if need be.
    pub fn open(path: &Path) -> io::Result<Folder> {
        let folder = Folder {
            path: path.into(),
            writable: true,
            open: Mutex::default(),
            closer: None,
        };
        folder.lock().map(|()| folder)
    }

    /// Opens `path` to be read, even beside a running replica. It must exist, and is not locked.
    pub fn read_only(path: &Path) -> io::Result<Folder> {
        fs::read_dir(path).map_err(|error| explain(path, error))?;
        Ok(Folder {
            path: path.into(),
            writable: false,
            open: Mutex::default(),
            closer: None,
        })
    }

    /// Hands each file that it removes to `closer`, while that has room. Freeing a file's blocks
    /// can take a tenth of a second, and falls to whoever closes it last.
    #[doc(hidden)]
    #[must_use]
    pub fn closing_through(self, closer: SyncSender<File>) -> Folder {
        let closer = Some(closer);
        Folder { closer, ..self }
    }

    /// Keeps other processes out from now on, or fails if one is there.
    pub fn lock(&self) -> io::Result<()> {
        let locked = self.locked().map(drop);
        locked.map_err(|error| explain(&self.path, error))
    }

    /// The folder that has the path now, locked.
    fn locked(&self) -> io::Result<Arc<File>> {
        let mut open = self.opened();
        let now = unless_missing(fs::metadata(&self.path))?.map(|found| (found.dev(), found.ino()));
        if let Some(held) = &open.folder
            && now == Some((held.device, held.inode))
        {
            return Ok(held.file.clone());
        }
        *open = Open::default();
        if now.is_none() && self.writable {
            make(&self.path, LINKS)?;
        }
        // Through `.`, so that a plain file is refused.
        let folder = File::open(self.path.join("."))?;
        folder.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::new(
                ErrorKind::ResourceBusy,
                "another process is using this data folder; stop it first",
            ),
            TryLockError::Error(error) => error,
        })?;
        Ok(open.folder.insert(Handle::new(folder)?).file.clone())
    }

    /// The same, for a change.
    fn owned(&self) -> io::Result<Arc<File>> {
        match self.writable {
            true => self.locked(),
            false => Err(ErrorKind::ReadOnlyFilesystem.into()),
        }
    }

    fn opened(&self) -> MutexGuard<'_, Open> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn handle(&self, name: &str, create: bool) -> io::Result<Arc<File>> {
        if let Some(handle) = self.opened().files.get(name) {
            return Ok(handle.file.clone());
        }
        self.owned()?;
        let files = &mut self.opened().files;
        if files.len() >= HANDLES {
            files.clear();
        }
        let mut options = OpenOptions::new();
        options.write(true).create(create).truncate(false);
        let handle = Handle::new(options.open(self.path.join(name))?)?;
        let file = handle.file.clone();
        files.insert(name.into(), handle);
        Ok(file)
    }

    /// Names the file in an error, and drops its handle so that the next try starts afresh.
    fn on<T>(&self, name: &str, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        work().map_err(|error| {
            self.opened().files.remove(name);
            explain(&self.path.join(name), error)
        })
    }
}

/// Makes a folder and those above it, durably. For a link that leads nowhere, it makes the target.
fn make(path: &Path, links: usize) -> io::Result<()> {
    // Without a trailing slash, which would hide a link.
    let path: PathBuf = std::path::absolute(path)?.components().collect();
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else {
        return Ok(());
    };
    if let (Ok(target), 1..) = (fs::read_link(&path), links) {
        return make(&parent.join(target), links - 1);
    }
    make(parent, links)?;
    match DirBuilder::new().mode(0o700).create(&path) {
        Err(_) if path.is_dir() => Ok(()),
        made => made.and_then(|()| File::open(parent)?.sync_all()),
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
            if self.writable {
                self.locked()?;
            }
            let mut inodes = BTreeMap::new();
            for entry in fs::read_dir(&self.path)? {
                let entry = entry?;
                if !entry.file_type()?.is_dir() {
                    let name = entry.file_name().into_string();
                    inodes.extend(name.map(|name| (name, entry.ino())));
                }
            }
            // What is written to a file that has lost its name is lost with it.
            let gone = |name: &String, handle: &mut Handle| inodes.get(name) != Some(&handle.inode);
            let gone: Vec<_> = self.opened().files.extract_if(gone).collect();
            drop(gone);
            Ok(inodes.into_keys().collect())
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
        let rename = |_| fs::rename(self.path.join(from), self.path.join(to));
        let renamed = self.owned().and_then(rename);
        self.opened()
            .files
            .retain(|name, _| name != from && name != to);
        self.on(from, || renamed)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        // Closing a removed file frees its blocks, which is slow: do it outside the lock.
        let handle = self.opened().files.remove(name);
        drop(handle);
        self.on(name, || {
            self.owned()?;
            let path = self.path.join(name);
            // Opening anything but a plain file could wait for ever.
            let is_plain = |_: &_| fs::symlink_metadata(&path).is_ok_and(|it| it.is_file());
            let closer = self.closer.as_ref().filter(is_plain);
            let last = closer.and_then(|closer| Some((closer, File::open(&path).ok()?)));
            unless_missing(fs::remove_file(&path))?;
            if let Some((closer, file)) = last {
                closer.try_send(file).ok();
            }
            Ok(())
        })
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.on("", || self.owned()?.sync_all())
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
    fn a_folder_that_goes_is_made_and_locked_again() {
        let dir = tempfile::tempdir().unwrap();
        let (link, target) = (dir.path().join("data"), dir.path().join("volume/data"));
        std::os::unix::fs::symlink("volume/data", &link).unwrap();
        let disk = Folder::open(&link).unwrap();
        let ways: [&dyn Fn() -> io::Result<()>; 3] = [
            &|| fs::remove_dir_all(dir.path().join("volume")),
            &|| fs::rename(&target, dir.path().join("moved")),
            &|| fs::remove_dir_all(&target).and_then(|()| fs::create_dir(&target)),
        ];
        for go in ways {
            disk.write_at("a", 0, b"old").unwrap();
            go().unwrap();
            assert_eq!(disk.list().unwrap(), [""; 0]);
            disk.write_at("a", 0, b"n").unwrap();
            assert_eq!(fs::read(target.join("a")).unwrap(), b"n");
            assert!(link.is_symlink() && Folder::open(&target).is_err());
        }
        // A new file needs no list before it.
        fs::remove_dir_all(&target).unwrap();
        disk.write_at("b", 0, b"new").unwrap();
        assert_eq!(fs::read(target.join("b")).unwrap(), b"new");
    }

    #[test]
    fn no_handle_of_a_deleted_or_replaced_file_outlives_a_list() {
        let dir = tempfile::tempdir().unwrap();
        let (disk, path) = (Folder::open(dir.path()).unwrap(), dir.path().join("a"));
        for replaced in [false, true] {
            disk.write_at("a", 0, b"old").unwrap();
            fs::remove_file(&path).unwrap();
            if replaced {
                fs::write(&path, "x").unwrap();
            }
            disk.list().unwrap();
            disk.write_at("a", 0, b"n").unwrap();
            assert_eq!(fs::read(&path).unwrap(), b"n");
        }
    }

    #[test]
    fn a_folder_that_another_took_over_or_that_is_only_read_is_not_changed() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("data");
        assert!(Folder::read_only(&path).is_err() && !path.exists());
        let first = Folder::open(&path).unwrap();
        fs::remove_dir(&path).unwrap();
        let second = Folder::open(&path).unwrap();
        second.write_at("a", 0, b"its").unwrap();
        let reader = Folder::read_only(&path).unwrap();
        for other in [&first, &reader] {
            assert!(other.write_at("a", 0, b"no").is_err());
            assert!(other.remove("a").is_err() && other.rename("a", "b").is_err());
        }
        assert!(first.list().is_err() && reader.lock().is_err());
        assert_eq!(reader.list().unwrap(), ["a"]);
        assert_eq!(reader.read_at("a", 0, 9).unwrap(), b"its");
    }

    #[test]
    fn a_removed_file_is_gone_at_once_whether_or_not_its_closer_has_room() {
        let dir = tempfile::tempdir().unwrap();
        let (closer, files) = std::sync::mpsc::sync_channel(1);
        let disk = Folder::open(dir.path()).unwrap().closing_through(closer);
        for name in ["a", "b"] {
            disk.write_at(name, 0, name.as_bytes()).unwrap();
            disk.remove(name).unwrap();
        }
        assert_eq!(disk.list().unwrap(), [""; 0]);
        let handed = files.try_iter().map(|it| io::read_to_string(it).unwrap());
        assert_eq!(Vec::from_iter(handed), ["a"]);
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
