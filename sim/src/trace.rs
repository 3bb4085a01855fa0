//! What happened in a run, for people to read.

use std::{collections::VecDeque, fmt::Write, time::Duration};

use bytes::Bytes;
use smr_engine::{Applied, Digest};

use crate::describe;

enum Entry {
    Note(String),
    /// Kept encoded: most traces are never read.
    Frame(usize, usize, Bytes),
    Applied(usize, Applied),
}

/// The notes of a run, its latest frames, and a digest of all of both.
pub struct Trace {
    entries: VecDeque<(Duration, Entry)>,
    /// Notes that are older than every entry.
    older: VecDeque<(Duration, Entry)>,
    /// How many recent entries are kept, and how many older notes.
    pub capacity: usize,
    hasher: blake3::Hasher,
}

impl Default for Trace {
    fn default() -> Trace {
        Trace {
            entries: VecDeque::new(),
            older: VecDeque::new(),
            capacity: 60,
            hasher: blake3::Hasher::new(),
        }
    }
}

impl Trace {
    pub(crate) fn note(&mut self, at: Duration, text: String) {
        self.hasher.update(text.as_bytes());
        self.push(at, Entry::Note(text));
    }

    pub(crate) fn frame(&mut self, at: Duration, from: usize, to: usize, bytes: Bytes) {
        self.hasher.update(&[from as u8, to as u8]).update(&bytes);
        self.push(at, Entry::Frame(from, to, bytes));
    }

    pub(crate) fn applied(&mut self, at: Duration, node: usize, applied: &Applied) {
        self.hasher.update(&applied.chain.0);
        self.push(at, Entry::Applied(node, applied.clone()));
    }

    fn push(&mut self, at: Duration, entry: Entry) {
        self.hasher.update(&(at.as_micros() as u64).to_le_bytes());
        self.entries.push_back((at, entry));
        if self.entries.len() > self.capacity {
            let oldest = self.entries.pop_front();
            self.older
                .extend(oldest.filter(|(_, entry)| matches!(entry, Entry::Note(_))));
            if self.older.len() > self.capacity {
                self.older.pop_front();
            }
        }
    }

    /// Forgets the entries so far; the digest keeps them.
    pub fn clear(&mut self) {
        self.entries.clear();
        self.older.clear();
    }

    /// Equal for two runs only if every frame and note, and its time, was equal.
    pub fn digest(&self) -> Digest {
        Digest(self.hasher.finalize().into())
    }

    /// One line for each entry, at its simulated time. Frames are shown as they arrive.
    pub fn render(&self) -> String {
        let mut text = String::new();
        for (at, entry) in self.older.iter().chain(&self.entries) {
            let line = match entry {
                Entry::Note(note) => note.clone(),
                Entry::Applied(node, applied) => describe::applied(*node, applied),
                Entry::Frame(from, to, bytes) => {
                    format!("  {from} -> {to}  {}", describe::frame(bytes))
                }
            };
            let _ = writeln!(text, "{:>10.3} ms  {line}", at.as_secs_f64() * 1000.0);
        }
        text
    }
}
