//! The backup file.
//!
//! | Bytes | Hold |
//! |---|---|
//! | 8 | `smr-back` |
//! | 4 | The format, little-endian |
//! | 4 | The size of the header |
//! | 32 | The header's digest |
//! | | The header: the text of `cluster.toml`, who vouches for it, and the manifest |
//! | | The snapshot's chunks |
//!
//! In formats 1 and 3 a certificate vouches for it, in format 2 one voter does, and in format 4 one
//! follower. Format 1 is the first release's, which cannot read a state that names its version.
//!
//! The `cluster.toml` ends with the activation of the era that signed.

use std::{
    fmt::Display,
    fs::File,
    io::{self, ErrorKind, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use smr_engine::{
    Application,
    era::Learned,
    execute::{State, Tenure},
    keys::Keypair,
    store::Manifest,
};
use tempfile::NamedTempFile;

use super::voucher::Voucher;
use crate::{ClusterConfig, Digest, Failure, Slot, codec};

const MAGIC: &[u8; 8] = b"smr-back";
const FIRST_FORMAT: u32 = 1;
const SALVAGED_FORMAT: u32 = 2;
const CERTIFIED_FORMAT: u32 = 3;
const FOLLOWED_FORMAT: u32 = 4;
const PREAMBLE: u64 = 48;
const MAX_HEADER_BYTES: u32 = 32 << 20;

/// What a backup says of its chunks.
pub(crate) struct Header {
    /// As of the era that signed.
    pub cluster: ClusterConfig,
    pub voucher: Voucher,
    pub manifest: Manifest,
}

impl Header {
    /// The number of slots that the state includes.
    pub fn slot(&self) -> Slot {
        let round = self.voucher.checkpoint().round;
        self.cluster.membership().first_slot(round)
    }

    /// A chunk's offset among the chunks, and its size.
    fn span(&self, index: usize) -> (u64, usize) {
        let size = u64::from(self.manifest.chunk_bytes);
        let start = size * index as u64;
        (start, size.min(self.manifest.bytes - start) as usize)
    }
}

fn digest(header: &[u8]) -> Digest {
    Digest::of("smr backup 1", &[header])
}

/// A backup that is being written. Only its owner can read it, and it has no name until it is whole.
pub(super) struct Draft<'a> {
    header: &'a Header,
    file: NamedTempFile,
    start: u64,
}

impl<'a> Draft<'a> {
    pub fn create(folder: &Path, header: &'a Header) -> io::Result<Draft<'a>> {
        let manifest = Bytes::from(header.manifest.encode());
        let text = header.cluster.to_text();
        let (format, encoded) = match &header.voucher {
            Voucher::Certificate(it) => (CERTIFIED_FORMAT, codec::encode(&(text, it, manifest))),
            Voucher::Replica(it) => (SALVAGED_FORMAT, codec::encode(&(text, it, manifest))),
            Voucher::Follower(it, pass) => (
                FOLLOWED_FORMAT,
                codec::encode(&(text, (it, pass), manifest)),
            ),
        };
        let encoded = encoded.map_err(io::Error::other)?;
        let len = u32::try_from(encoded.len())
            .ok()
            .filter(|len| *len <= MAX_HEADER_BYTES);
        let len = len.ok_or_else(|| io::Error::other("cluster.toml is too large for a backup"))?;
        let (format, len) = (format.to_le_bytes(), len.to_le_bytes());
        let head = [MAGIC, &format[..], &len, &digest(&encoded).0, &encoded].concat();
        let file = NamedTempFile::with_prefix_in(".smr-backup-", folder)?;
        file.as_file().write_all_at(&head, 0)?;
        let start = head.len() as u64;
        Ok(Draft {
            header,
            file,
            start,
        })
    }

    /// Chunks may come in any order.
    pub fn put(&self, index: usize, chunk: &[u8]) -> io::Result<()> {
        let offset = self.start + self.header.span(index).0;
        self.file.as_file().write_all_at(chunk, offset)
    }

    /// Makes it durable as `path`, which must not exist.
    pub fn finish(self, path: &Path) -> io::Result<()> {
        let folder = File::open(self.file.path().with_file_name("."))?;
        self.file.as_file().sync_all()?;
        self.file.persist_noclobber(path)?;
        folder.sync_all()
    }
}

/// A backup whose header has been checked.
pub(crate) struct Archive {
    pub header: Header,
    /// The cluster in the last era that the backup or the trusted file knows of.
    pub latest: ClusterConfig,
    path: PathBuf,
    file: File,
    start: u64,
}

impl Archive {
    /// Checks the signatures against `trusted`, which may be of any era and then replaces the
    /// file's own `cluster.toml`, or else against that.
    pub fn open(path: &Path, trusted: Option<ClusterConfig>) -> Result<Archive, Failure> {
        let named = |cause: &dyn Display| format!("{}: {cause}", path.display());
        let file = File::open(path).map_err(|cause| named(&cause))?;
        let (header, latest, start) = read_header(&file, trusted).map_err(|cause| named(&cause))?;
        let (size, expected) = (file.metadata()?.len(), start + header.manifest.bytes);
        if size != expected {
            let cause = damaged(format!("it has {size} bytes, and should have {expected}"));
            return Err(named(&cause).into());
        }
        let path = path.to_owned();
        Ok(Archive {
            header,
            latest,
            path,
            file,
            start,
        })
    }

    /// Hands each chunk to `take`, once it is checked.
    pub fn read(&self, mut take: impl FnMut(usize, &[u8]) -> io::Result<()>) -> io::Result<()> {
        (0..self.header.manifest.chunks.len()).try_for_each(|at| take(at, &self.chunk(at)?))
    }

    /// Reads the state as a replica of `app` would, and tells `progress` of each chunk's size.
    pub fn decode(&self, app: &Application, progress: &dyn Fn(u64)) -> Result<(), Failure> {
        self.state(app, progress).map(drop)
    }

    /// The same, and gives the state.
    pub fn state(&self, app: &Application, progress: &dyn Fn(u64)) -> Result<State, Failure> {
        let (path, at) = (self.path.display(), self.header.voucher.checkpoint());
        let state = State::read(app, &mut self.bytes(progress)).map_err(|cause| {
            format!(
                "{path}: the backup is whole, but this program cannot read its state: {cause}; \
                 use the build that wrote it"
            )
        })?;
        let (head, lanes) = (&state.head, self.header.cluster.replicas.len());
        if (head.round, head.chain, head.lanes.len()) != (at.round, at.chain, lanes) {
            return Err(format!("{path}: its state is not the one that its header names").into());
        }
        Ok(state)
    }

    /// What its state says of eras. That takes no state machine.
    pub fn tenure(&self) -> Result<Tenure, Failure> {
        let unreadable = |cause| {
            let path = self.path.display();
            format!(
                "{path}: this program cannot read its state: {cause}; use the build that wrote it"
            )
        };
        Ok(State::read_tenure(&mut self.bytes(&drop)).map_err(unreadable)?)
    }

    fn bytes<'a>(&'a self, progress: &'a dyn Fn(u64)) -> Chunks<'a> {
        Chunks {
            archive: self,
            next: 0,
            chunk: io::Cursor::default(),
            progress,
        }
    }

    fn chunk(&self, index: usize) -> io::Result<Vec<u8>> {
        let named = |cause| io::Error::other(format!("{}: {cause}", self.path.display()));
        let (offset, len) = self.header.span(index);
        let mut chunk = vec![0; len];
        (self.file.read_exact_at(&mut chunk, self.start + offset)).map_err(named)?;
        match self.header.manifest.verifies(index, &chunk) {
            true => Ok(chunk),
            false => Err(named(damaged(format!(
                "chunk {index} does not match its hash"
            )))),
        }
    }
}

/// The state's bytes, of which only checked ones are handed out.
struct Chunks<'a> {
    archive: &'a Archive,
    next: usize,
    chunk: io::Cursor<Vec<u8>>,
    progress: &'a dyn Fn(u64),
}

impl Read for Chunks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.chunk.read(buffer)?;
        if read > 0 || buffer.is_empty() || self.next >= self.archive.header.manifest.chunks.len() {
            return Ok(read);
        }
        self.chunk = io::Cursor::new(self.archive.chunk(self.next)?);
        self.next += 1;
        (self.progress)(self.chunk.get_ref().len() as u64);
        self.chunk.read(buffer)
    }
}

fn damaged(how: impl Display) -> io::Error {
    io::Error::other(format!("the backup is damaged: {how}"))
}

/// The header, the cluster in its last known era, and where the chunks start.
fn read_header(
    mut file: &File,
    trusted: Option<ClusterConfig>,
) -> io::Result<(Header, ClusterConfig, u64)> {
    if field(&mut file).ok().as_ref() != Some(MAGIC) {
        return Err(io::Error::other(
            "this is not an smr backup, or its start is damaged",
        ));
    }
    let format = u32::from_le_bytes(field(&mut file)?);
    if !(FIRST_FORMAT..=FOLLOWED_FORMAT).contains(&format) {
        return Err(io::Error::other(format!(
            "it has format {format}, and this release reads up to {FOLLOWED_FORMAT}; it is damaged, or needs a later smr"
        )));
    }
    let (len, expected) = (
        u32::from_le_bytes(field(&mut file)?),
        Digest(field(&mut file)?),
    );
    let mut encoded = Vec::new();
    file.take(len.min(MAX_HEADER_BYTES).into())
        .read_to_end(&mut encoded)?;
    if encoded.len() != len as usize || digest(&encoded) != expected {
        return Err(damaged("its header does not match its hash"));
    }
    let parts = match format {
        FIRST_FORMAT | CERTIFIED_FORMAT => {
            codec::decode(&encoded).map(|(a, b, c)| (a, Voucher::Certificate(b), c))
        }
        SALVAGED_FORMAT => codec::decode(&encoded).map(|(a, b, c)| (a, Voucher::Replica(b), c)),
        _ => codec::decode(&encoded).map(|(a, (b, pass), c)| (a, Voucher::Follower(b, pass), c)),
    };
    let (text, voucher, manifest): (String, Voucher, Bytes) = parts.map_err(damaged)?;
    let own = ClusterConfig::from_text(text).map_err(damaged)?;
    if trusted.as_ref().is_some_and(|trusted| trusted.id != own.id) {
        return Err(io::Error::other(format!(
            "it is a backup of another cluster, {}",
            own.id
        )));
    }
    let latest = trusted.map_or_else(|| Ok(own.clone()), |trusted| extended(trusted, &own))?;
    let cluster = latest.in_era(own.era()).unwrap_or_else(|| latest.clone());
    if !voucher.is_signed(&cluster) {
        return Err(damaged("the cluster's replicas did not sign it"));
    }
    if let Some(key) = voucher
        .lone_key(&cluster)
        .filter(|key| latest.revoked().contains(key))
    {
        return Err(io::Error::other(format!(
            "only the key {key} signed it, which the cluster has revoked since; if you trust that \
             host all the same, leave --cluster out"
        )));
    }
    let manifest = Manifest::decode(&manifest, &voucher.checkpoint().digest)
        .ok_or_else(|| damaged("its manifest is not the certified one"))?;
    let header = Header {
        cluster,
        voucher,
        manifest,
    };
    Ok((header, latest, PREAMBLE + u64::from(len)))
}

/// `trusted`, with the eras that the activations of `own` prove from there.
fn extended(trusted: ClusterConfig, own: &ClusterConfig) -> io::Result<ClusterConfig> {
    let (mut chain, checker) = (trusted.chain(), Keypair::checker());
    for activation in own.chain().activations() {
        let era = activation.amendment.charter.era;
        let why = match chain.add(activation.clone(), &checker) {
            Ok(Learned::Fork(_)) => "has another charter, so the cluster has forked".into(),
            Ok(_) => continue,
            Err(cause) => format!("does not follow: {cause}"),
        };
        let why = format!("against that cluster.toml, the backup's era {era} {why}");
        return Err(io::Error::other(why));
    }
    Ok(match own.era() > trusted.era() {
        true => trusted.with_chain(chain),
        false => trusted,
    })
}

fn field<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    match input.read_exact(&mut bytes) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(damaged("it is cut short")),
        result => result.map(|()| bytes),
    }
}
