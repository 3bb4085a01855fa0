//! Where the encoder's bytes go, and what else it tells of a value.

use std::io::Write;

use super::{
    error::{Error, error},
    place::{Kind, Place},
};

/// A struct, or one variant of an enum, as it is written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Shape {
    /// The Rust type that writes it. Serde's `name` has no module and no parameters.
    pub owner: &'static str,
    pub name: &'static str,
    /// Its number and its name.
    pub variant: Option<(u32, &'static str)>,
    pub fields: usize,
}

pub(super) trait Sink {
    /// Whether unordered collections are sorted.
    const CANONICAL: bool;
    /// Whether it is told the place of each value.
    const PLACED: bool = false;
    /// What it has learned by the value's end.
    type Summary;

    fn put(&mut self, bytes: &[u8]) -> Result<(), Error>;

    fn finish(&mut self) -> Result<Self::Summary, Error>;

    #[inline]
    fn shape(&mut self, _shape: Shape) {}

    #[inline]
    fn field(&mut self, _name: &'static str) {}

    #[inline]
    fn kind(&mut self, _place: Place, _kind: Kind) {}

    /// A collection of that type and length is about to be sorted.
    #[inline]
    fn sorting(&mut self, _name: &'static str, _len: usize, _in_order: impl FnOnce() -> bool) {}
}

const STAGE: usize = 256;

/// Takes the bytes that replicas hash.
pub(super) struct Canonical<'a> {
    out: &'a mut dyn Write,
    /// Gathers small writes, which would each cost a dynamic call.
    stage: [u8; STAGE],
    staged: usize,
}

impl<'a> Canonical<'a> {
    #[inline]
    pub(super) fn new(out: &'a mut dyn Write) -> Canonical<'a> {
        Canonical {
            out,
            stage: [0; STAGE],
            staged: 0,
        }
    }

    #[inline]
    fn flush(&mut self) -> Result<(), Error> {
        let staged = &self.stage[..std::mem::take(&mut self.staged)];
        self.out.write_all(staged).map_err(error)
    }
}

impl Sink for Canonical<'_> {
    const CANONICAL: bool = true;
    type Summary = ();

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Error> {
        if let Some(room) = self.stage.get_mut(self.staged..self.staged + bytes.len()) {
            room.copy_from_slice(bytes);
            self.staged += bytes.len();
            return Ok(());
        }
        self.flush()?;
        self.out.write_all(bytes).map_err(error)
    }

    #[inline]
    fn finish(&mut self) -> Result<(), Error> {
        self.flush()
    }
}
