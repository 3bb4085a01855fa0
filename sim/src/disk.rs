//! A data folder that keeps no more than the [`Disk`] contract promises.
//!
//! Unsynced writes survive a power loss in any combination, whole or torn, and
//! so do unsynced changes to the folder. A failed sync behaves as on Linux: the
//! bytes stay readable, and no later sync makes them durable.

use std::{
    collections::BTreeMap,
    io,
    sync::{Mutex, MutexGuard, PoisonError},
};

use smr_engine::store::{Disk, FIRST_START};

use crate::dice::Dice;

/// A file's bytes. The zeros that the log writes ahead of itself take no memory.
#[derive(Clone, Default)]
struct Image {
    head: Vec<u8>,
    len: usize,
}

impl Image {
    /// Writes `bytes` at `offset`, and zeros from there up to `end`.
    fn write(&mut self, offset: usize, bytes: &[u8], end: usize) {
        let stop = offset + bytes.len();
        if !bytes.is_empty() {
            self.head.resize(self.head.len().max(stop), 0);
            self.head[offset..stop].copy_from_slice(bytes);
        }
        let held = self.head.len();
        self.head[stop.min(held)..end.min(held)].fill(0);
        self.len = self.len.max(end);
    }

    fn read(&self, offset: usize, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len.min(self.len.saturating_sub(offset))];
        let head = self.head.get(offset..).unwrap_or_default();
        let held = head.len().min(bytes.len());
        bytes[..held].copy_from_slice(&head[..held]);
        bytes
    }
}

fn without_trailing_zeros(mut bytes: &[u8]) -> &[u8] {
    while let Some(rest) = bytes.strip_suffix(&[0; 1024]) {
        bytes = rest;
    }
    bytes
}

#[derive(Clone)]
struct Write {
    offset: usize,
    bytes: Vec<u8>,
    end: usize,
}

#[derive(Clone, Default)]
struct File {
    visible: Image,
    durable: Image,
    unsynced: Vec<Write>,
}

impl File {
    /// Lets some of the unsynced bytes reach the medium, and forgets the rest.
    fn tear(&mut self, dice: &mut Dice) {
        let survival = dice.pick([0, 0, 50, 90, 100]);
        let sector = dice.pick([16, 64, 512, 4096]);
        for write in std::mem::take(&mut self.unsynced) {
            for (i, piece) in write.bytes.chunks(sector).enumerate() {
                let offset = write.offset + i * sector;
                if dice.percent(survival) {
                    self.durable.write(offset, piece, offset + piece.len());
                }
            }
            if dice.percent(survival) {
                let stop = write.offset + write.bytes.len();
                self.durable.write(stop, &[], write.end);
            }
        }
    }
}

type Inode = u64;

/// An atomic change to the folder: a creation, a removal, or both for a rename.
#[derive(Clone)]
struct Change {
    unlink: Option<String>,
    link: Option<(String, Inode)>,
}

impl Change {
    fn apply(&self, names: &mut BTreeMap<String, Inode>) {
        if let Some(name) = &self.unlink {
            names.remove(name);
        }
        names.extend(self.link.clone());
    }
}

#[derive(Clone)]
struct State {
    dice: Dice,
    files: BTreeMap<Inode, File>,
    next_inode: Inode,
    visible: BTreeMap<String, Inode>,
    durable: BTreeMap<String, Inode>,
    unsynced: Vec<Change>,
    /// Changes left before the process dies.
    fuse: Option<u64>,
    blown: bool,
    failure_percent: u64,
    reads: u64,
    failures: u64,
    syncs: u64,
    written: u64,
}

impl State {
    /// Decides the fate of an operation that changes something.
    fn attempt(&mut self) -> io::Result<()> {
        self.blown |= self.fuse == Some(0);
        self.fuse = self.fuse.and_then(|left| left.checked_sub(1));
        if self.blown {
            Err(io::Error::other("the process has died"))
        } else if self.dice.percent(self.failure_percent) {
            self.failures += 1;
            Err(io::Error::other("simulated I/O error"))
        } else {
            Ok(())
        }
    }

    fn inode(&self, name: &str) -> io::Result<Inode> {
        let inode = self.visible.get(name).copied();
        inode.ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn file(&mut self, name: &str) -> io::Result<&mut File> {
        let inode = self.inode(name)?;
        Ok(self.files.entry(inode).or_default())
    }

    fn change(&mut self, unlink: Option<&str>, link: Option<(&str, Inode)>) {
        let change = Change {
            unlink: unlink.map(String::from),
            link: link.map(|(name, inode)| (name.into(), inode)),
        };
        change.apply(&mut self.visible);
        self.unsynced.push(change);
    }

    fn settle_folder(&mut self) {
        self.unsynced.clear();
        self.durable = self.visible.clone();
        let names = &self.durable;
        self.files
            .retain(|inode, _| names.values().any(|named| named == inode));
    }
}

/// One replica's simulated data folder.
pub struct SimDisk(Mutex<State>);

impl SimDisk {
    /// A folder as `smr init` leaves it.
    pub fn new(dice: Dice) -> SimDisk {
        let disk = SimDisk(Mutex::new(State {
            dice,
            files: BTreeMap::new(),
            next_inode: 0,
            visible: BTreeMap::new(),
            durable: BTreeMap::new(),
            unsynced: Vec::new(),
            fuse: None,
            blown: false,
            failure_percent: 0,
            reads: 0,
            failures: 0,
            syncs: 0,
            written: 0,
        }));
        disk.set_files([(FIRST_START.into(), Vec::new())].into());
        disk
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Decides the fate of a change that the same process makes to another folder.
    pub(crate) fn attempt(&self) -> io::Result<()> {
        self.state().attempt()
    }

    /// Every file, as a reader would see it now.
    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let state = self.state();
        let content = |inode| {
            let file: Option<&File> = state.files.get(inode);
            file.map_or_else(Vec::new, |file| file.visible.read(0, usize::MAX))
        };
        let named = state.visible.iter();
        named
            .map(|(name, inode)| (name.clone(), content(inode)))
            .collect()
    }

    /// Replaces the whole folder, durably, as a transient fault or an operator would.
    pub fn set_files(&self, files: BTreeMap<String, Vec<u8>>) {
        let mut state = self.state();
        state.visible.clear();
        for (name, bytes) in files {
            let mut file = File::default();
            file.visible
                .write(0, without_trailing_zeros(&bytes), bytes.len());
            file.durable = file.visible.clone();
            state.next_inode += 1;
            let inode = state.next_inode;
            state.files.insert(inode, file);
            state.visible.insert(name, inode);
        }
        state.settle_folder();
    }

    /// Lets `changes` more operations change something; the process dies in the next.
    pub fn die_after(&self, changes: u64) {
        self.state().fuse = Some(changes);
    }

    /// Takes back [`SimDisk::die_after`], and ends all failures.
    pub fn heal(&self) {
        let mut state = self.state();
        (state.fuse, state.failure_percent) = (None, 0);
    }

    /// Whether the process died inside an operation. Nothing that it did since counts.
    pub fn died(&self) -> bool {
        self.state().blown
    }

    /// Readies the folder for a new process. Unsynced changes stay unsynced.
    pub fn reattach(&self) {
        let mut state = self.state();
        (state.fuse, state.blown) = (None, false);
    }

    /// Makes so many in a hundred changes and syncs fail.
    pub fn set_failure_percent(&self, percent: u64) {
        self.state().failure_percent = percent;
    }

    /// How many operations have failed that way.
    pub fn failures(&self) -> u64 {
        self.state().failures
    }

    /// How many bytes have been read.
    pub fn reads(&self) -> u64 {
        self.state().reads
    }

    /// How many syncs have succeeded.
    pub fn syncs(&self) -> u64 {
        self.state().syncs
    }

    /// How many bytes have been written, without the zeros that end a write.
    pub fn bytes_written(&self) -> u64 {
        self.state().written
    }

    /// The number of files, and their bytes without the zeros at their ends.
    pub fn usage(&self) -> (usize, usize) {
        let state = self.state();
        let files = state.visible.values().filter_map(|i| state.files.get(i));
        let bytes = files.map(|file| file.visible.head.len()).sum();
        (state.visible.len(), bytes)
    }

    /// Keeps a random part of what was not synced. Tells whether there was any.
    pub fn lose_power(&self) -> bool {
        let state = &mut *self.state();
        let mut at_risk = !state.unsynced.is_empty();
        let survival = state.dice.pick([0, 50, 100]);
        state.visible = state.durable.clone();
        for change in &state.unsynced {
            if state.dice.percent(survival) {
                change.apply(&mut state.visible);
            }
        }
        state.settle_folder();
        for file in state.files.values_mut() {
            at_risk |= !file.unsynced.is_empty();
            file.tear(&mut state.dice);
            file.visible = file.durable.clone();
        }
        // A rename may outlive the change before it, and leave one file two names.
        let mut seen = Vec::new();
        for inode in state.visible.values_mut() {
            if seen.contains(inode) {
                let copy = state.files.get(inode).cloned().unwrap_or_default();
                state.next_inode += 1;
                *inode = state.next_inode;
                state.files.insert(*inode, copy);
            }
            seen.push(*inode);
        }
        state.settle_folder();
        at_risk
    }
}

impl Disk for SimDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.state().visible.keys().cloned().collect())
    }

    fn size(&self, name: &str) -> io::Result<Option<u64>> {
        let mut state = self.state();
        Ok(state.file(name).ok().map(|file| file.visible.len as u64))
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut state = self.state();
        let bytes = state.file(name)?.visible.read(offset as usize, len);
        state.reads += bytes.len() as u64;
        Ok(bytes)
    }

    fn write_at(&self, name: &str, offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        /// A write far past any file of a run is a full disk, not an allocation.
        const CAPACITY: u64 = 1 << 30;
        let mut state = self.state();
        if state.blown || offset > CAPACITY {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let result = state.attempt();
        if result.is_err() {
            bytes = &bytes[..state.dice.index(without_trailing_zeros(bytes).len())];
        }
        if !state.visible.contains_key(name) {
            state.next_inode += 1;
            let inode = state.next_inode;
            state.change(None, Some((name, inode)));
        }
        let write = Write {
            offset: offset as usize,
            bytes: without_trailing_zeros(bytes).to_vec(),
            end: offset as usize + bytes.len(),
        };
        state.written += write.bytes.len() as u64;
        let file = state.file(name)?;
        file.visible.write(write.offset, &write.bytes, write.end);
        file.unsynced.push(write);
        result
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let state = &mut *self.state();
        let inode = state.inode(name)?;
        let result = state.attempt();
        let file = state.files.entry(inode).or_default();
        if result.is_ok() {
            state.syncs += 1;
            for write in file.unsynced.drain(..) {
                file.durable.write(write.offset, &write.bytes, write.end);
            }
        } else if !state.blown {
            file.tear(&mut state.dice);
        }
        result
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.state();
        let inode = state.inode(from)?;
        state.attempt()?;
        state.change(Some(from), Some((to, inode)));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.state();
        state.attempt()?;
        if state.visible.contains_key(name) {
            state.change(Some(name), None);
        }
        Ok(())
    }

    fn sync_folder(&self) -> io::Result<()> {
        let mut state = self.state();
        state.attempt()?;
        state.syncs += 1;
        state.settle_folder();
        Ok(())
    }
}
