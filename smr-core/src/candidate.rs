//! What a replica does for an administrator who prepares a change: it says whether it is fit for
//! the next era, and takes part in the coin's ceremony.

use std::{
    collections::VecDeque,
    io,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use smr_engine::{
    ceremony::{Participant, Refusal, Request, Summons},
    charter::{Charter, Objection, is_address},
    era::Premises,
};
use smr_transport::Transport;
use tokio::{sync::watch, task::spawn_blocking, time::timeout};

use crate::{Digest, PublicKey, Quorum, ReplicaConfig, codec, config::random, link};

/// The service that takes addresses, and gives a [`Fitness`]. The name carries the version.
pub(crate) const FITNESS_SERVICE: &str = "smr.fitness.1";
/// The service that takes the steps of a ceremony.
pub(crate) const CEREMONY_SERVICE: &str = "smr.ceremony.1";

/// How long a call to one address may take.
pub(crate) const CALL_PATIENCE: Duration = Duration::from_secs(5);

/// The attempts that it keeps, so that operators who come at once do not spoil each other's.
const ATTEMPTS: usize = 4;

const PROBE: &str = "probe";

/// A replica's own word on whether it could vote in the next era.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Fitness {
    /// The key that is to replace its present one.
    pub next_key: Option<PublicKey>,
    /// Whether it can store an activation beside its configuration.
    pub shelf: Result<(), String>,
    /// The size of its largest snapshot.
    pub snapshot_bytes: u64,
    /// The key that answered it at each address.
    pub reached: Vec<Result<PublicKey, String>>,
}

pub(crate) struct Candidate {
    present: watch::Receiver<Arc<ReplicaConfig>>,
    premises: Premises,
    transport: Arc<dyn Transport>,
    /// Oldest first, each with the hash of its draft's parent.
    attempts: Mutex<VecDeque<(Digest, Participant)>>,
    /// Two probes at once would meet at the shelf's lock.
    probing: Mutex<()>,
}

impl Candidate {
    pub fn new(
        present: watch::Receiver<Arc<ReplicaConfig>>,
        premises: Premises,
        transport: Arc<dyn Transport>,
    ) -> Arc<Candidate> {
        Arc::new(Candidate {
            present,
            premises,
            transport,
            attempts: Mutex::default(),
            probing: Mutex::default(),
        })
    }

    /// Its present configuration, if `caller` is an administrator there. Nobody else may make it
    /// call an address or touch its disk.
    fn for_administrator(&self, caller: PublicKey) -> Result<Arc<ReplicaConfig>, String> {
        let config = self.present.borrow().clone();
        match config.cluster.administrators().contains(&caller) {
            true => Ok(config),
            false => Err("only an administrator may ask that".into()),
        }
    }

    pub async fn fitness(
        self: Arc<Self>,
        caller: PublicKey,
        request: Vec<u8>,
    ) -> Result<Vec<u8>, String> {
        let config = self.for_administrator(caller)?;
        let addresses = codec::decode::<Vec<String>>(&request).ok().filter(|all| {
            all.len() <= Quorum::MAX_REPLICAS && all.iter().all(|address| is_address(address))
        });
        let addresses = addresses.ok_or("the request is malformed")?;
        let call = async |address: &String| {
            let visit = link::visit(&config.cluster, &*self.transport, address);
            match timeout(CALL_PATIENCE, visit).await {
                Ok(Ok((visited, _))) => Ok(PublicKey(visited.key.0)),
                Ok(Err(why)) => Err(why.to_string()),
                Err(_) => Err("it did not answer in time".into()),
            }
        };
        let reached = join_all(addresses.iter().map(call)).await;
        let fitness = spawn_blocking(move || Fitness {
            next_key: self.premises.keys.next_key().map(|key| key.public()),
            shelf: self.probe(&config).map_err(|cause| cause.to_string()),
            snapshot_bytes: self.snapshot_bytes(&config).unwrap_or(0),
            reached,
        });
        let fitness = fitness.await.map_err(|cause| cause.to_string())?;
        codec::encode(&fitness).map_err(|cause| cause.to_string())
    }

    fn probe(&self, config: &ReplicaConfig) -> io::Result<()> {
        let _alone = self.probing.lock();
        let shelf = config.shelf().unwrap_or(self.premises.disk.clone());
        let written = (shelf.write_at(PROBE, 0, &[0; 4096])).and_then(|()| shelf.sync(PROBE));
        written.and(shelf.remove(PROBE))
    }

    fn snapshot_bytes(&self, config: &ReplicaConfig) -> Option<u64> {
        let charter = config.cluster.membership().charter;
        let store = self.premises.store(&charter, &self.premises.seat(&charter));
        let size = |digest| Some(store.manifest(digest).ok()??.bytes);
        store.snapshots().ok()?.iter().filter_map(size).max()
    }

    pub async fn ceremony(
        self: Arc<Self>,
        caller: PublicKey,
        request: Vec<u8>,
    ) -> Result<Vec<u8>, String> {
        let config = self.for_administrator(caller)?;
        let step =
            spawn_blocking(move || self.step(&config.cluster.membership().charter, &request));
        step.await.map_err(|cause| cause.to_string())?
    }

    fn step(&self, present: &Charter, request: &[u8]) -> Result<Vec<u8>, String> {
        let request = Request::decode(request).ok_or("the request is malformed")?;
        let (id, parent) = (request.ceremony(), present.hash());
        let mut attempts = self.attempts.lock().unwrap_or_else(PoisonError::into_inner);
        attempts.retain(|attempt| attempt.0 == parent);
        if let Request::Greet(summons) = &request
            && attempts.iter().all(|(_, it)| it.ceremony() != id)
        {
            let seed = random().map_err(|cause| cause.to_string())?;
            let participant = self.summoned(present, summons, seed);
            attempts.push_back((parent, participant.map_err(|why| why.to_string())?));
            if attempts.len() > ATTEMPTS {
                attempts.pop_front();
            }
        }
        let attempt = attempts.iter_mut().find(|(_, it)| it.ceremony() == id);
        let (_, participant) =
            attempt.ok_or("it has restarted, or left the attempt for another")?;
        let premises = &self.premises;
        let prepare = |it: &Charter| premises.store(it, &premises.seat(it)).mark_unused();
        let reply = participant.answer(&request, prepare);
        Ok(reply.map_err(|why| why.to_string())?.encode())
    }

    fn summoned(
        &self,
        present: &Charter,
        summons: &Summons,
        seed: [u8; 32],
    ) -> Result<Participant, Refusal> {
        let (draft, next) = (&summons.draft, present.next());
        if (draft.cluster, draft.era, draft.parent) != (next.cluster, next.era, next.parent) {
            return Err(Objection::WrongParent.into());
        }
        let key = self.premises.seat(draft).signer;
        Participant::new(summons, &present.administrators, key, seed)
    }
}
