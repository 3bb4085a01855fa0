//! A sled index from a transaction's hash to its place.
//!
//! sled does not report damage reliably: it may roll back in silence, panic or hang. So it
//! is never believed. Files from an earlier process are dropped unread, every hit is checked
//! against the blocks, and it runs on a thread that can be abandoned. On any doubt, the
//! lookup scans the blocks, and the next one builds a new index from them.
//!
//! Blocks are indexed when a lookup comes, so ordering never waits for sled.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use tempfile::TempDir;
use tokio::{
    sync::{Mutex, mpsc, oneshot},
    time::timeout,
};

use super::{Header, Height, Place, cutter::Retained, merkle::Tree, scan, transaction_hash};
use crate::{Digest, Failure, codec};

/// A thread that indexes no block for this long is taken to hang.
const HANG: Duration = Duration::from_secs(5);
/// With this many threads hanging, no more are started.
const MAX_THREADS: usize = 4;
const CACHE_BYTES: u64 = 16 << 20;
/// Entries of dropped blocks are not removed. The index is built anew when they
/// outnumber the others by this much, which also bounds sled's files.
const SLACK: u64 = 65_536;

type Found = Result<Option<Place>, Failure>;
type Job = Box<dyn FnOnce(&mut Table) + Send>;

pub(super) struct Index {
    folder: PathBuf,
    worker: Mutex<Option<Worker>>,
    /// Each thread holds a clone, and counts in it the blocks that it indexes.
    progress: Arc<AtomicU64>,
}

struct Worker(mpsc::Sender<Job>);

impl Index {
    pub fn new(folder: PathBuf) -> Index {
        clear(&folder);
        Index {
            folder,
            worker: Mutex::default(),
            progress: Arc::default(),
        }
    }

    /// The last place of the transaction among `blocks`.
    pub async fn find(&self, blocks: Retained, hash: Digest) -> Result<Option<Place>, String> {
        let mut worker = self.worker.lock().await;
        let shared = blocks.clone();
        let asked = self.run(&mut worker, move |table| table.find(&shared, hash));
        match asked.await {
            Ok(found) => return Ok(found),
            Err(cause) => {
                tracing::warn!("dropping the index of transactions, to rebuild it: {cause}")
            }
        }
        *worker = None;
        scan::find(blocks, hash).await
    }

    async fn run(
        &self,
        worker: &mut Option<Worker>,
        work: impl FnOnce(&mut Table) -> Found + Send + 'static,
    ) -> Found {
        let Worker(jobs) = match worker {
            Some(worker) => worker,
            None => worker.insert(self.spawn()?),
        };
        let (reply, result) = oneshot::channel();
        let mut answer = Box::pin(async {
            let job: Job = Box::new(|table| drop(reply.send(work(table))));
            jobs.send(job).await.ok()?;
            result.await.ok()
        });
        loop {
            let before = self.progress.load(Relaxed);
            match timeout(HANG, &mut answer).await {
                Ok(found) => return found.ok_or("sled panicked")?,
                Err(_) if self.progress.load(Relaxed) == before => return Err("sled hangs".into()),
                Err(_) => {}
            }
        }
    }

    fn spawn(&self) -> Result<Worker, Failure> {
        if Arc::strong_count(&self.progress) > MAX_THREADS {
            return Err(format!("sled hangs on {MAX_THREADS} threads").into());
        }
        let (jobs, mut queue) = mpsc::channel::<Job>(1);
        let mut table = Table {
            folder: self.folder.clone(),
            progress: self.progress.clone(),
            built: None,
        };
        thread::Builder::new()
            .name("smr-index".into())
            .spawn(move || {
                while let Some(job) = queue.blocking_recv() {
                    job(&mut table);
                }
            })?;
        Ok(Worker(jobs))
    }
}

/// A failure here shows when the index is next built.
fn clear(folder: &Path) {
    fs::remove_dir_all(folder)
        .or_else(|_| fs::remove_file(folder))
        .ok();
}

/// All that the index's thread owns.
struct Table {
    folder: PathBuf,
    progress: Arc<AtomicU64>,
    built: Option<Built>,
}

struct Built {
    db: sled::Db,
    /// After `db`, which closes before its folder goes.
    folder: TempDir,
    last: Option<Header>,
    entries: u64,
    /// The number of entries at which to count the stale ones.
    review_at: u64,
}

impl Table {
    fn find(&mut self, retained: &Retained, hash: Digest) -> Found {
        let Some(oldest) = retained.blocks.front().map(|block| block.header.height) else {
            return Ok(None);
        };
        self.built.take_if(|built| !built.serves(retained));
        let built = match &mut self.built {
            Some(built) => built,
            None => self.built.insert(Built::open(&self.folder)?),
        };
        built.extend(retained, oldest, &self.progress)?;
        let Some(entry) = built.db.get(hash.0)? else {
            return Ok(None);
        };
        let place: Place = codec::decode(&entry)?;
        if place.height < oldest {
            return Ok(None);
        }
        let block = retained.from(place.height).next();
        match block.and_then(|block| block.body.items().nth(place.index as usize)) {
            Some(found) if transaction_hash(found) == hash => Ok(Some(place)),
            _ => Err("an entry points at another transaction".into()),
        }
    }
}

impl Built {
    fn open(parent: &Path) -> Result<Built, Failure> {
        clear(parent);
        // Not `create_dir_all`: a data folder that was removed must stay so.
        fs::create_dir(parent)?;
        let folder = tempfile::tempdir_in(parent)?;
        let config = sled::Config::new().path(folder.path());
        Ok(Built {
            db: config
                .cache_capacity(CACHE_BYTES)
                .flush_every_ms(None)
                .open()?,
            folder,
            last: None,
            entries: 0,
            review_at: SLACK,
        })
    }

    /// Whether it is still there, is an index of this history, and is not mostly stale.
    fn serves(&mut self, retained: &Retained) -> bool {
        if self.entries >= self.review_at {
            let live: u64 = retained
                .blocks
                .iter()
                .map(|block| u64::from(block.header.count))
                .sum();
            if self.entries > 2 * live + SLACK {
                return false;
            }
            self.review_at = self.entries + SLACK;
        }
        let has = |last: Header| {
            retained
                .from(last.height)
                .next()
                .is_some_and(|block| block.header == last)
        };
        self.last.is_none_or(has) && self.folder.path().join("db").exists()
    }

    fn extend(
        &mut self,
        retained: &Retained,
        oldest: Height,
        progress: &AtomicU64,
    ) -> Result<(), Failure> {
        for block in retained.from(self.last.map_or(oldest, |last| last.height.next())) {
            let (height, root) = (block.header.height, block.header.root);
            let hashes: Vec<_> = block.body.items().map(transaction_hash).collect();
            for (index, hash) in (0..).zip(&hashes) {
                self.db
                    .insert(hash.0, codec::encode(&Place { height, index })?)?;
            }
            self.entries += hashes.len() as u64;
            // Otherwise the index would miss these transactions even after the block has healed.
            if Tree::new(hashes).root() != root {
                return Err(format!("block {height} is damaged in memory").into());
            }
            self.last = Some(block.header);
            progress.fetch_add(1, Relaxed);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
