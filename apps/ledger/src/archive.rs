//! A bookkeeper's own storage: every block, in one file that has the form of an export.
//!
//! The book is not stored. It is what the archive's blocks give, so the two cannot disagree.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, BufReader, ErrorKind, Seek, SeekFrom},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use smr_core::{
    Failure,
    blocks::{Block, Certificate, Header, Height, Verifier},
};

use super::{
    Book, Genesis,
    export::{ExportWriter, PREAMBLE_BYTES, frame_after, read_frame, read_preamble},
};

/// How many bytes of blocks one reply takes, if more than one block fits.
const REPLY_BYTES: u64 = 1 << 20;

pub(super) struct Archive {
    folder: PathBuf,
    file: File,
    /// Where each block starts, and then where the last one ends.
    offsets: Vec<u64>,
    pub last: Option<Header>,
    /// That block's.
    certificate: Option<Certificate>,
    pub book: Book,
    /// It has seen every block here.
    pub verifier: Verifier,
}

impl Archive {
    /// Verifies and executes the stored blocks, up to `limit`. What lies past
    /// that, or past damage, is moved to a file of its own.
    pub fn open(
        folder: &Path,
        genesis: &Genesis,
        verifier: Verifier,
        limit: Height,
    ) -> Result<Archive, Failure> {
        make(folder)?;
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(false);
        let mut archive = Archive {
            folder: folder.into(),
            file: options.open(folder.join("blocks"))?,
            offsets: vec![PREAMBLE_BYTES],
            last: None,
            certificate: None,
            book: Book::new(genesis),
            verifier,
        };
        let why = archive.replay(limit)?;
        if archive.file.metadata()?.len() > archive.end() {
            let (aside, next) = (archive.set_aside()?, archive.book.tip().0.next());
            tracing::warn!(
                "moved the archive from block {next} on to {}: {why}",
                aside.display()
            );
        }
        archive.file.set_len(archive.end())?;
        // An archive has no last block.
        archive.file.rewind()?;
        ExportWriter::new(&archive.file, Height::FIRST, Height(u64::MAX))?;
        archive.file.sync_all()?;
        sync_names(folder)?;
        Ok(archive)
    }

    /// Says why it stopped.
    fn replay(&mut self, limit: Height) -> Result<String, Failure> {
        let mut input = BufReader::new(self.file.try_clone()?);
        let damage = |cause: io::Error| match cause.kind() {
            ErrorKind::InvalidData | ErrorKind::UnexpectedEof => Ok(cause.to_string()),
            _ => Err(cause.into()),
        };
        if let Err(cause) = read_preamble(&mut input) {
            return damage(cause);
        }
        while self.book.tip().0 < limit {
            let (block, length) = match read_frame(&mut input) {
                Ok(frame) => frame,
                Err(cause) => return damage(cause),
            };
            if let Err(invalid) = self.verifier.push(&block) {
                return Ok(invalid.to_string());
            }
            // A certified block that does not fit means a wrong genesis file, and is no damage.
            self.execute(&block, length)?;
        }
        Ok("the cluster gave up history".into())
    }

    fn next_aside(&self) -> PathBuf {
        let name = |number: u32| self.folder.join(format!("aside-{number}"));
        let free = (1..).map(name).find(|path| !path.exists());
        free.unwrap_or_default()
    }

    fn set_aside(&mut self) -> io::Result<PathBuf> {
        let path = self.next_aside();
        let copied = self.copy_tail(File::create_new(&path)?);
        copied.inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(path)
    }

    fn copy_tail(&mut self, mut aside: File) -> io::Result<()> {
        // With a preamble, the blocks that a recovery gave up are an export, and evidence of it.
        let first = self.book.tip().0.next();
        self.file.seek(SeekFrom::Start(self.end()))?;
        let mut input = BufReader::new(&self.file);
        let whole = std::iter::from_fn(|| read_frame(&mut input).ok()).count();
        ExportWriter::new(&aside, first, Height(first.0 + whole as u64 - 1))?;
        self.file.seek(SeekFrom::Start(self.end()))?;
        io::copy(&mut self.file, &mut aside)?;
        aside.sync_all()
    }

    fn end(&self) -> u64 {
        self.offsets.last().copied().unwrap_or(PREAMBLE_BYTES)
    }

    fn execute(&mut self, block: &Block, length: u64) -> Result<(), Failure> {
        self.book.execute(block)?;
        self.offsets.push(self.end() + length);
        self.last = Some(block.header);
        self.certificate = Some(block.certificate.clone());
        Ok(())
    }

    /// Stores and executes the next block. After an error, the archive must be opened again.
    pub fn append(&mut self, block: &Block) -> Result<(), Failure> {
        let (frame, end) = (frame_after(self.certificate.as_ref(), block)?, self.end());
        self.verifier.push(block)?;
        self.execute(block, frame.len() as u64)?;
        // On a full disk, a torn frame could not even be set aside.
        let undo = |_: &io::Error| drop(self.file.set_len(end));
        Ok(self.file.write_all_at(&frame, end).inspect_err(undo)?)
    }

    /// Whether a restart would find this file.
    pub fn is_in_place(&self) -> io::Result<bool> {
        let open = self.file.metadata()?;
        match fs::metadata(self.folder.join("blocks")) {
            Ok(named) => Ok((named.dev(), named.ino()) == (open.dev(), open.ino())),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(false),
            Err(cause) => Err(cause),
        }
    }

    /// Writes the archive again after its file was removed, as the open one may be the last copy.
    /// If another file has its name, this one goes beside that, and the archive must be opened again.
    pub fn write_again(&mut self) -> Result<(), Failure> {
        make(&self.folder)?;
        let (copy, path) = (self.folder.join("blocks.tmp"), self.folder.join("blocks"));
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(true);
        let mut file = options.open(&copy)?;
        self.file.rewind()?;
        io::copy(&mut self.file, &mut file)?;
        file.sync_all()?;
        if path.try_exists()? {
            fs::rename(copy, self.next_aside())?;
            return Err("another file has taken the archive's place".into());
        }
        fs::rename(copy, path)?;
        self.file = file;
        Ok(sync_names(&self.folder)?)
    }

    /// A handle through which to sync it.
    pub fn file(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    /// Whole frames from block `first` on.
    pub fn frames(&self, first: Height) -> io::Result<Vec<u8>> {
        let index = first
            .0
            .checked_sub(1)
            .and_then(|index| usize::try_from(index).ok());
        let Some([start, ends @ ..]) = index.and_then(|index| self.offsets.get(index..)) else {
            return Ok(Vec::new());
        };
        let fitting = ends.partition_point(|end| end - start <= REPLY_BYTES);
        let end = ends.get(fitting.saturating_sub(1)).unwrap_or(start);
        let mut bytes = vec![0; (end - start) as usize];
        self.file.read_exact_at(&mut bytes, *start).map(|()| bytes)
    }
}

/// The data folder above it is the replica's to make.
fn make(folder: &Path) -> io::Result<()> {
    match fs::create_dir(folder) {
        Err(cause) if cause.kind() != ErrorKind::AlreadyExists => Err(cause),
        _ => Ok(()),
    }
}

fn sync_names(folder: &Path) -> io::Result<()> {
    let mut folders = folder.ancestors().take(2);
    folders.try_for_each(|folder| File::open(folder)?.sync_all())
}
