//! Where the decoder's bytes come from.

use std::io::{self, Read};

use super::error::{Error, error};

pub(super) trait Source {
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Error>;

    /// The next `len` bytes, where `len` is not to be trusted.
    fn bytes(&mut self, len: usize) -> Result<&[u8], Error>;

    /// How many bytes have been taken.
    fn position(&self) -> usize;

    /// How many bytes the input is known to have, taken or not.
    fn known(&self) -> usize;
}

#[cold]
pub(super) fn cut_short() -> Error {
    error("the input ends inside a value")
}

pub(super) struct Slice<'a> {
    rest: &'a [u8],
    len: usize,
}

impl<'a> Slice<'a> {
    #[inline]
    pub(super) fn new(rest: &'a [u8]) -> Slice<'a> {
        let len = rest.len();
        Slice { rest, len }
    }

    #[inline]
    pub(super) fn remaining(&self) -> usize {
        self.rest.len()
    }
}

impl Source for Slice<'_> {
    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (head, rest) = self.rest.split_first_chunk().ok_or_else(cut_short)?;
        self.rest = rest;
        Ok(*head)
    }

    #[inline]
    fn bytes(&mut self, len: usize) -> Result<&[u8], Error> {
        self.rest.split_off(..len).ok_or_else(cut_short)
    }

    #[inline]
    fn position(&self) -> usize {
        self.len - self.rest.len()
    }

    #[inline]
    fn known(&self) -> usize {
        self.len
    }
}

pub(super) struct Stream<'a> {
    input: &'a mut dyn Read,
    position: usize,
    scratch: Vec<u8>,
}

impl<'a> Stream<'a> {
    pub(super) fn new(input: &'a mut dyn Read) -> Stream<'a> {
        Stream {
            input,
            position: 0,
            scratch: Vec::new(),
        }
    }
}

#[cold]
fn failed(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::UnexpectedEof => cut_short(),
        _ => error(cause),
    }
}

impl Source for Stream<'_> {
    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let mut array = [0; N];
        self.input.read_exact(&mut array).map_err(failed)?;
        self.position = self.position.saturating_add(N);
        Ok(array)
    }

    fn bytes(&mut self, len: usize) -> Result<&[u8], Error> {
        const STEP: usize = 64 << 10;
        self.scratch.clear();
        while self.scratch.len() < len {
            let filled = self.scratch.len();
            self.scratch.resize(len.min(filled + STEP), 0);
            let piece = &mut self.scratch[filled..];
            self.input.read_exact(piece).map_err(failed)?;
        }
        self.position = self.position.saturating_add(len);
        Ok(&self.scratch)
    }

    #[inline]
    fn position(&self) -> usize {
        self.position
    }

    #[inline]
    fn known(&self) -> usize {
        self.position
    }
}
