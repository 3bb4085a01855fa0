//! The files of one replica, as the engine sees them.

use std::io;

/// An empty file that marks a data folder which has never been used. An empty
/// folder without it has lost its votes.
pub const FIRST_START: &str = "first-start";

/// One flat folder. Written bytes are durable after `sync`; a file's creation,
/// new name or removal is durable after `sync_folder`.
pub trait Disk: Send + Sync {
    /// The names of all files.
    fn list(&self) -> io::Result<Vec<String>>;
    /// A file's length, or `None` if there is no such file.
    fn size(&self, name: &str) -> io::Result<Option<u64>>;
    /// Up to `len` bytes from `offset`: fewer only at the end of the file.
    /// Allocates no more than the file holds.
    fn read_at(&self, name: &str, offset: u64, len: usize) -> io::Result<Vec<u8>>;
    /// Writes all of `bytes`, creating the file, and filling a gap with zeros.
    fn write_at(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes a file's bytes and length durable.
    fn sync(&self, name: &str) -> io::Result<()>;
    /// Renames a file, replacing any other of that name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file, if it is there.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the folder's list of names durable.
    fn sync_folder(&self) -> io::Result<()>;
}
