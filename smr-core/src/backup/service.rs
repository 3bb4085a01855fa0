//! A replica's side of a backup.

use std::{
    collections::VecDeque,
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use smr_engine::store::{Disk, Manifest, Store, snapshot_name};
use tokio::{task::spawn_blocking, time::sleep};

use crate::{Digest, Failure, Replica, ReplicaConfig, StateMachine, codec};

/// The name carries the version of [`Query`] and its replies.
pub(super) const SERVICE: &str = "smr.backup.1";
/// The most snapshots that are kept open.
const PINS: usize = 2;
/// One that nobody reads for this long is closed.
const PIN_IDLE: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(super) enum Query {
    /// Ask the cluster for a checkpoint. The reply is empty.
    Checkpoint,
    /// The newest certificate, as an `Option`.
    Certificate,
    /// A snapshot's manifest.
    Manifest(Digest),
    /// One of its chunks.
    Chunk(Digest, usize),
}

/// A snapshot that is being downloaded.
struct Pin {
    digest: Digest,
    manifest: Manifest,
    /// In a plain folder, it stays readable after newer checkpoints have removed its name, so a
    /// long download does not start over. Any other disk is read by name.
    file: Option<File>,
}

struct Shelf {
    config: ReplicaConfig,
    store: Store,
    disk: Arc<dyn Disk>,
    folder: Option<PathBuf>,
    /// With the time of their last use, oldest first.
    pins: Mutex<VecDeque<(Instant, Arc<Pin>)>>,
}

impl<S: StateMachine> Replica<S> {
    /// Lets clients [take backups](crate::backup::take) from this replica, as `smr run` does. Call
    /// it at every replica. Any admitted client can then read the whole state.
    pub fn offer_backups(&self) {
        offer(self, self.config());
    }
}

fn offer<S: StateMachine>(replica: &Replica<S>, config: &ReplicaConfig) {
    let shelf = Arc::new(Shelf {
        store: Store::new(
            replica.disk(),
            config.cluster.id,
            config.replica,
            config.key(),
        ),
        disk: replica.disk(),
        folder: replica.folder(),
        config: config.clone(),
        pins: Mutex::default(),
    });
    let (swept, inspector) = (Arc::downgrade(&shelf), replica.inspector());
    replica.spawn(async move {
        while let Some(()) = swept.upgrade().map(|shelf| shelf.sweep()) {
            sleep(PIN_IDLE).await;
        }
    });
    replica.serve_reserved(SERVICE, move |_, request| {
        let (shelf, inspector) = (shelf.clone(), inspector.clone());
        let answer = async move {
            let query = codec::decode(&request)?;
            if let Query::Checkpoint = query {
                inspector.request_checkpoint().await;
            }
            spawn_blocking(move || shelf.answer(query)).await?
        };
        async { answer.await.map_err(|cause: Failure| cause.to_string()) }
    });
}

impl Shelf {
    fn answer(&self, query: Query) -> Result<Vec<u8>, Failure> {
        match query {
            Query::Checkpoint => Ok(Vec::new()),
            Query::Certificate => {
                let members = self.config.cluster.membership();
                let (whole, _) = self.store.certificates(&members, self.config.key())?;
                Ok(codec::encode(&whole.last())?)
            }
            Query::Manifest(digest) => Ok(self.pin(digest)?.manifest.encode()),
            Query::Chunk(digest, index) => {
                let pin = self.pin(digest)?;
                let (offset, len) = pin.manifest.span(index);
                let Some(file) = &pin.file else {
                    return Ok(self.disk.read_at(&snapshot_name(&digest), offset, len)?);
                };
                let mut chunk = vec![0; len];
                file.read_exact_at(&mut chunk, offset)?;
                Ok(chunk)
            }
        }
    }

    fn pin(&self, digest: Digest) -> io::Result<Arc<Pin>> {
        let mut pins = self.pins();
        let known = pins.iter().position(|(_, pin)| pin.digest == digest);
        let pin = match known.and_then(|at| pins.remove(at)) {
            Some((_, pin)) => pin,
            None => {
                let missing = || io::Error::other("it does not hold that snapshot");
                let open = |folder: &PathBuf| File::open(folder.join(snapshot_name(&digest)));
                Arc::new(Pin {
                    digest,
                    manifest: self.store.manifest(&digest)?.ok_or_else(missing)?,
                    file: self.folder.as_ref().map(open).transpose()?,
                })
            }
        };
        if pins.len() == PINS {
            pins.pop_front();
        }
        pins.push_back((Instant::now(), pin.clone()));
        Ok(pin)
    }

    fn sweep(&self) {
        self.pins().retain(|(used, _)| used.elapsed() < PIN_IDLE);
    }

    fn pins(&self) -> MutexGuard<'_, VecDeque<(Instant, Arc<Pin>)>> {
        self.pins.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
