//! A file of blocks that anyone can verify.
//!
//! It is [`MAGIC`], the first and the last height, and then each block behind its length.
//! Numbers are little-endian: eight bytes for a height, four for a length. No byte is spare.
//!
//! Each block's certificate leaves out the activations that the one before it has given.

use std::{
    fs::File,
    io::{self, BufReader, ErrorKind, Read, Write},
    path::{Path, PathBuf},
};

use smr_core::{
    Era, Failure,
    blocks::{Block, Certificate, Height, Invalid, Verifier},
    codec,
};

const MAGIC: &[u8; 20] = b"smr ledger blocks 1\n";
pub(super) const PREAMBLE_BYTES: u64 = MAGIC.len() as u64 + 16;
/// Above the largest block with its certificate, and a hundred of the largest activations.
const MAX_FRAME_BYTES: u32 = 64 << 20;

/// Writes an export.
pub(super) struct ExportWriter<W> {
    out: W,
    /// That of the last block.
    earlier: Option<Certificate>,
}

impl<W: Write> ExportWriter<W> {
    /// Starts an export of the blocks from `first` to `last`.
    pub fn new(mut out: W, first: Height, last: Height) -> io::Result<ExportWriter<W>> {
        out.write_all(&[&MAGIC[..], &first.0.to_le_bytes(), &last.0.to_le_bytes()].concat())?;
        Ok(ExportWriter { out, earlier: None })
    }

    /// Adds the next block.
    pub fn push(&mut self, block: &Block) -> io::Result<()> {
        let earlier = self.earlier.replace(block.certificate.clone());
        self.out.write_all(&frame_after(earlier.as_ref(), block)?)
    }
}

/// The frame of `block`, in a file whose last block has the certificate `earlier`.
pub(super) fn frame_after(earlier: Option<&Certificate>, block: &Block) -> io::Result<Vec<u8>> {
    let Some(earlier) = earlier.filter(|it| it.era() > Era(0)) else {
        return frame(block);
    };
    let mut abridged = block.clone();
    abridged.certificate = block.certificate.abridged(earlier);
    frame(&abridged)
}

/// Has `verifier` check a block of a file, and gives it with a certificate that stands alone.
pub(super) fn accept(verifier: &mut Verifier, mut block: Block) -> Result<Block, Invalid> {
    verifier.push(&block)?;
    block.certificate = verifier.unabridged(&block.certificate);
    Ok(block)
}

pub(super) fn frame(block: &Block) -> io::Result<Vec<u8>> {
    let mut frame = vec![0; 4];
    codec::encode_into(block, &mut frame).map_err(io::Error::other)?;
    let length = (frame.len() - 4) as u32;
    frame[..4].copy_from_slice(&length.to_le_bytes());
    Ok(frame)
}

/// Reads one block, and says how many bytes it took. Damage is `InvalidData` or `UnexpectedEof`.
pub(super) fn read_frame(input: &mut impl Read) -> io::Result<(Block, u64)> {
    let length = u32::from_le_bytes(read_array(input)?);
    if length > MAX_FRAME_BYTES {
        return Err(damaged(format!(
            "its length, {length} bytes, is over the limit"
        )));
    }
    let mut bytes = Vec::new();
    if input.take(length.into()).read_to_end(&mut bytes)? < length as usize {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    let block =
        codec::decode(&bytes).map_err(|cause| damaged(format!("it does not decode: {cause}")))?;
    Ok((block, 4 + u64::from(length)))
}

/// The first and the last height.
pub(super) fn read_preamble(input: &mut impl Read) -> io::Result<(Height, Height)> {
    if read_array(input)? != *MAGIC {
        return Err(damaged("this is not an export of version 1".into()));
    }
    let mut height = || read_array(input).map(|bytes| Height(u64::from_le_bytes(bytes)));
    Ok((height()?, height()?))
}

fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn damaged(why: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why)
}

fn describe(cause: io::Error) -> String {
    match cause.kind() {
        ErrorKind::UnexpectedEof => "the file ends too soon".into(),
        _ => cause.to_string(),
    }
}

/// Reads an export, and verifies each block as it goes.
#[derive(Debug)]
pub struct Export {
    path: PathBuf,
    input: BufReader<File>,
    verifier: Verifier,
    next: Height,
    last: Height,
}

impl Export {
    /// Opens an export, whose blocks `verifier` will check.
    pub fn open(path: &Path, verifier: Verifier) -> Result<Export, Failure> {
        let shown = path.display();
        let file = File::open(path).map_err(|cause| format!("cannot read {shown}: {cause}"))?;
        let mut input = BufReader::new(file);
        let (next, last) = read_preamble(&mut input)
            .map_err(|cause| format!("{shown}, before the first block: {}", describe(cause)))?;
        Ok(Export {
            path: path.into(),
            input,
            verifier,
            next,
            last,
        })
    }

    /// The next block, or `None` after the last. An error names the block that is wrong.
    pub fn read(&mut self) -> Result<Option<Block>, Failure> {
        let (height, read) = (self.next, self.check());
        read.map_err(|why| format!("{}, block {height}: {why}", self.path.display()).into())
    }

    fn check(&mut self) -> Result<Option<Block>, String> {
        if self.next > self.last {
            return match self.input.read(&mut [0]).map_err(describe)? {
                0 => Ok(None),
                _ => Err(format!(
                    "the file goes on, but says that it ends with block {}",
                    self.last
                )),
            };
        }
        let (block, _) = read_frame(&mut self.input).map_err(describe)?;
        let block = accept(&mut self.verifier, block).map_err(|invalid| invalid.to_string())?;
        let (expected, found) = (self.next, block.header.height);
        if found != expected {
            return Err(Invalid::Gap { expected, found }.to_string());
        }
        self.next = found.next();
        Ok(Some(block))
    }
}
