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
use smr_engine::{
    era::{file_prefix, folder_of},
    store::{Disk, Manifest, Store, snapshot_name},
};
use tokio::{sync::watch, task::spawn_blocking, time::sleep};

use crate::{Digest, Failure, Remote, Replica, ReplicaConfig, ReplicaId, StateMachine, codec};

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

pub(super) async fn ask(
    remote: &Remote,
    replica: ReplicaId,
    query: Query,
) -> Result<Vec<u8>, Failure> {
    let request = codec::encode(&query)?;
    Ok(remote.query(replica, SERVICE, request).await?)
}

/// A snapshot that is being downloaded.
struct Pin {
    digest: Digest,
    manifest: Manifest,
    /// In a plain folder, it stays readable after newer checkpoints have removed its name, so a
    /// long download does not start over. Any other disk is read by name.
    file: Option<File>,
    /// Its era's files.
    disk: Arc<dyn Disk>,
}

struct Shelf {
    present: watch::Receiver<Arc<ReplicaConfig>>,
    disk: Arc<dyn Disk>,
    folder: Option<PathBuf>,
    /// With the time of their last use, oldest first.
    pins: Mutex<VecDeque<(Instant, Arc<Pin>)>>,
}

impl<S: StateMachine> Replica<S> {
    /// Lets clients [take backups](crate::backup::take) from this replica, as `smr run` does. Call
    /// it at every replica. Any admitted client can then read the whole state.
    pub fn offer_backups(&self) {
        offer(self);
    }
}

fn offer<S: StateMachine>(replica: &Replica<S>) {
    let shelf = Arc::new(Shelf {
        disk: replica.disk(),
        folder: replica.folder(),
        present: replica.present(),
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
                let config = self.present.borrow().clone();
                let (members, (_, store)) = (config.cluster.membership(), self.files(&config));
                let (whole, _) = store.certificates(&members, config.key())?;
                Ok(codec::encode(&whole.last())?)
            }
            Query::Manifest(digest) => Ok(self.pin(digest)?.manifest.encode()),
            Query::Chunk(digest, index) => {
                let pin = self.pin(digest)?;
                let (offset, len) = pin.manifest.span(index);
                let Some(file) = &pin.file else {
                    return Ok(pin.disk.read_at(&snapshot_name(&digest), offset, len)?);
                };
                let mut chunk = vec![0; len];
                file.read_exact_at(&mut chunk, offset)?;
                Ok(chunk)
            }
        }
    }

    /// Those of the era that `config` is of.
    fn files(&self, config: &ReplicaConfig) -> (Arc<dyn Disk>, Store) {
        let members = config.cluster.membership();
        let disk = folder_of(&self.disk, &members.charter);
        let store = Store::new(disk.clone(), members.era, config.replica, config.key());
        (disk, store)
    }

    fn pin(&self, digest: Digest) -> io::Result<Arc<Pin>> {
        let mut pins = self.pins();
        let known = pins.iter().position(|(_, pin)| pin.digest == digest);
        let pin = match known.and_then(|at| pins.remove(at)) {
            Some((_, pin)) => pin,
            None => {
                let missing = || io::Error::other("it does not hold that snapshot");
                let config = self.present.borrow().clone();
                let (disk, store) = self.files(&config);
                let name =
                    file_prefix(&config.cluster.membership().charter) + &snapshot_name(&digest);
                let open = |folder: &PathBuf| File::open(folder.join(&name));
                Arc::new(Pin {
                    digest,
                    manifest: store.manifest(&digest)?.ok_or_else(missing)?,
                    file: self.folder.as_ref().map(open).transpose()?,
                    disk,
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
