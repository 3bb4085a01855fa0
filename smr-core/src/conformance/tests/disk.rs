use std::{
    collections::BTreeMap,
    io::{self, ErrorKind},
    sync::{Arc, Mutex},
    thread::{self, ThreadId},
};

use crate::{
    conformance::check_disk,
    disk::{Disk, Folder},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Bug {
    MissingReadsAsEmpty,
    EmptyWriteMakesNoFile,
    GapIsNotZeros,
    WriteTruncates,
    ReadPastEndFails,
    RenameKeepsSource,
    RenameKeepsTarget,
    SecondRemovalFails,
    ListIsOnePage,
    ReadsAreCapped,
    OneThreadOnly,
    SyncDoesNothing,
    SyncForgetsLength,
    FolderSyncDoesNothing,
    RemovalIsNotDurable,
}

/// Files in memory, which know what a loss of power would leave of them.
#[derive(Clone, Default)]
pub(crate) struct Ram {
    files: Arc<Mutex<Files>>,
    bug: Option<(Bug, ThreadId)>,
}

#[derive(Default)]
struct Files {
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    /// Each file as it is, and as it was synced.
    contents: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Files {
    fn named(&mut self, name: &str) -> io::Result<&mut (Vec<u8>, Vec<u8>)> {
        Ok(&mut self.contents[*self.names.get(name).ok_or(ErrorKind::NotFound)?])
    }
}

impl Ram {
    pub fn after_power_loss(&self) -> Ram {
        let files = &mut *self.files.lock().unwrap();
        files.names = files.synced_names.clone();
        files
            .contents
            .iter_mut()
            .for_each(|file| file.0 = file.1.clone());
        self.clone()
    }

    fn has(&self, bug: Bug) -> bool {
        self.bug.is_some_and(|planted| planted.0 == bug)
    }
}

impl Disk for Ram {
    fn list(&self) -> io::Result<Vec<String>> {
        let most = if self.has(Bug::ListIsOnePage) {
            100
        } else {
            usize::MAX
        };
        Ok(self
            .files
            .lock()
            .unwrap()
            .names
            .keys()
            .take(most)
            .cloned()
            .collect())
    }

    fn size(&self, name: &str) -> io::Result<Option<u64>> {
        Ok(self
            .files
            .lock()
            .unwrap()
            .named(name)
            .ok()
            .map(|file| file.0.len() as u64))
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut files = self.files.lock().unwrap();
        let bytes = match files.named(name) {
            Err(_) if self.has(Bug::MissingReadsAsEmpty) => return Ok(Vec::new()),
            file => &file?.0,
        };
        let rest = match bytes.get(offset as usize..) {
            None if self.has(Bug::ReadPastEndFails) => return Err(ErrorKind::UnexpectedEof.into()),
            rest => rest.unwrap_or_default(),
        };
        let most = if self.has(Bug::ReadsAreCapped) {
            1 << 20
        } else {
            len
        };
        Ok(rest[..rest.len().min(len).min(most)].to_vec())
    }

    fn write_at(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if self.has(Bug::OneThreadOnly) && self.bug.unwrap().1 != thread::current().id() {
            return Err(ErrorKind::ResourceBusy.into());
        }
        if self.has(Bug::EmptyWriteMakesNoFile) && bytes.is_empty() {
            return Ok(());
        }
        let files = &mut *self.files.lock().unwrap();
        if !files.names.contains_key(name) {
            files.names.insert(name.into(), files.contents.len());
            files.contents.push(Default::default());
        }
        let (file, end) = (&mut files.named(name)?.0, offset as usize + bytes.len());
        if end > file.len() || self.has(Bug::WriteTruncates) {
            file.resize(end, self.has(Bug::GapIsNotZeros).into());
        }
        file[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let mut files = self.files.lock().unwrap();
        let (file, synced) = files.named(name)?;
        if self.has(Bug::SyncForgetsLength) && !synced.is_empty() {
            *synced = file[..synced.len()].to_vec();
        } else if !self.has(Bug::SyncDoesNothing) {
            synced.clone_from(file);
        }
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let names = &mut self.files.lock().unwrap().names;
        let file = names.remove(from).ok_or(ErrorKind::NotFound)?;
        if self.has(Bug::RenameKeepsSource) {
            names.insert(from.into(), file);
        }
        if !(self.has(Bug::RenameKeepsTarget) && names.contains_key(to)) {
            names.insert(to.into(), file);
        }
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match self.files.lock().unwrap().names.remove(name) {
            None if self.has(Bug::SecondRemovalFails) => Err(ErrorKind::NotFound.into()),
            _ => Ok(()),
        }
    }

    fn sync_folder(&self) -> io::Result<()> {
        let files = &mut *self.files.lock().unwrap();
        let ignored = self.has(Bug::RemovalIsNotDurable) && files.names.is_empty();
        if !ignored && !self.has(Bug::FolderSyncDoesNothing) {
            files.synced_names = files.names.clone();
        }
        Ok(())
    }
}

#[test]
fn a_folder_passes_and_one_that_is_in_use_is_not_touched() {
    let dir = tempfile::tempdir().unwrap();
    assert_eq!(check_disk(|| Folder::open(dir.path())), Ok(()));
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    std::fs::write(dir.path().join("a"), "votes").unwrap();
    let flaw = check_disk(|| Folder::open(dir.path())).unwrap_err();
    assert!(flaw.rule.contains("empty disk"), "{flaw}");
    assert_eq!(std::fs::read(dir.path().join("a")).unwrap(), b"votes");
}

#[test]
fn each_planted_bug_breaks_its_rule() {
    let sound = Ram::default();
    assert_eq!(check_disk(|| Ok(sound.after_power_loss())), Ok(()));
    use Bug::*;
    for (bug, rule) in [
        (MissingReadsAsEmpty, "a missing file"),
        (EmptyWriteMakesNoFile, "a write"),
        (GapIsNotZeros, "a write"),
        (WriteTruncates, "a write"),
        (ReadPastEndFails, "a read"),
        (RenameKeepsSource, "a rename"),
        (RenameKeepsTarget, "a rename"),
        (SecondRemovalFails, "a removed file"),
        (ListIsOnePage, "every name"),
        (ReadsAreCapped, "a large file"),
        (OneThreadOnly, "threads"),
        (SyncDoesNothing, "what was synced"),
        (SyncForgetsLength, "what was synced"),
        (FolderSyncDoesNothing, "what was synced"),
        (RemovalIsNotDurable, "what was synced"),
    ] {
        let disk = Ram {
            bug: Some((bug, thread::current().id())),
            ..Ram::default()
        };
        let flaw = check_disk(|| Ok(disk.after_power_loss())).unwrap_err();
        assert!(flaw.rule.starts_with(rule), "{bug:?}: {flaw}");
    }
}
