//! A host's side: it listens, takes part in the ceremony, and writes its first files.

use std::{collections::VecDeque, fmt, io, path::Path, sync::Arc};

use futures_util::{StreamExt, future::abortable, stream::FuturesUnordered};
use smr_engine::{
    Application,
    ceremony::{Participant, Request, unwrap_coin},
    crypto::{Membership, Signer},
    execute::State,
    store::{Checkpoint, Folder, SnapshotWriter, Store},
};
use smr_transport::{Incoming, Stream, Transport, describe};
use tokio::{
    io::AsyncReadExt,
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{
    super::{
        error::{Error, invalid},
        home::Home,
        progress::{Progress, Reporter},
        spread::{POLL, tls},
    },
    draft::{Draft, state_of},
    wire::{self, Deed},
};
use crate::{
    ClusterConfig, PublicKey, ReplicaId, StateMachine,
    backup::Archive,
    candidate::CALL_PATIENCE,
    codec,
    config::{self, HostFile, random},
};

/// The most callers who have yet to say what they want. The oldest makes room for another.
const CALLERS: usize = 64;

/// One host's part in founding a cluster. Its key and its share of the coin never leave it.
pub struct Cofounder {
    draft: Draft,
    /// The draft's.
    members: Membership,
    me: ReplicaId,
    host: HostFile,
    transport: Arc<dyn Transport>,
    /// What it has made of the backup.
    opening: Option<(State, Checkpoint)>,
    attempt: Option<Participant>,
    report: Reporter,
}

/// A reply's body, or why the request is refused.
type Answer = Result<Vec<u8>, String>;

impl Cofounder {
    /// The host in `home`, whose operator has checked `draft`.
    pub fn new(home: &Home, draft: Draft) -> Result<Cofounder, Error> {
        let (host, charter) = (HostFile::read(&home.config())?, draft.charter());
        let me = charter.seat_of(&host.key.public());
        Ok(Cofounder {
            me: me.ok_or_else(|| invalid("the draft does not name this host's key"))?,
            members: Membership::new(charter.clone(), charter.check()?),
            transport: tls(&host.key)?,
            opening: None,
            attempt: None,
            report: Arc::new(drop),
            draft,
            host,
        })
    }

    /// Reads the backup that the draft opens from. `genesis` is as for a
    /// [`Replica`](crate::Replica::start). This blocks while it reads.
    pub fn with_backup<S: StateMachine>(
        self,
        backup: impl AsRef<Path>,
        genesis: impl Fn() -> S + Send + Sync + 'static,
    ) -> Result<Cofounder, Error> {
        self.with_state(backup.as_ref(), &Application::new(genesis))
    }

    pub(crate) fn with_state(mut self, path: &Path, app: &Application) -> Result<Cofounder, Error> {
        let archive = Archive::open(path, None).map_err(invalid)?;
        if self.draft.0.backup != Some(state_of(&archive)) {
            let why = "the draft does not open from this backup";
            return Err(config::Error::in_file(path, why).into());
        }
        let state = archive.state(app, &drop).map_err(invalid)?;
        let state = state.into_first_era(&archive.header.cluster.membership(), &self.members);
        let checkpoint = Checkpoint {
            epoch: archive.header.voucher.checkpoint().epoch,
            round: state.head.round,
            chain: state.head.chain,
            digest: self.snapshot(&state, None).map_err(invalid)?,
        };
        self.opening = Some((state, checkpoint));
        Ok(self)
    }

    /// Uses a transport other than TLS. It must speak as the host's key.
    #[must_use]
    pub fn over(self, transport: Arc<dyn Transport>) -> Cofounder {
        Cofounder { transport, ..self }
    }

    /// Calls `report` at each step.
    #[must_use]
    pub fn on_progress(self, report: impl Fn(Progress) + Send + Sync + 'static) -> Cofounder {
        let report = Arc::new(report);
        Cofounder { report, ..self }
    }

    /// Listens on the replica's port until the [`Founder`](super::Founder) is done, and writes
    /// `cluster.toml` and the data folder. If it has done that before, it returns at once.
    pub async fn take_part(mut self) -> Result<ClusterConfig, Error> {
        if self.host.cluster.exists() {
            let cluster = ClusterConfig::load(&self.host.cluster)?;
            if cluster.id != self.members.cluster {
                let why = "this host is in another cluster; `keygen` in a new folder makes another";
                return Err(config::Error::in_file(&self.host.cluster, why).into());
            }
            (self.report)(Progress::AlreadyInEffect(cluster.era()));
            return Ok(cluster);
        } else if self.draft.has_backup() && self.opening.is_none() {
            return Err(invalid(
                "the draft opens from a backup, and this host has none",
            ));
        }
        let store = self.store()?;
        let address = self.host.peers.to_string();
        let deaf = |cause| invalid(format!("cannot listen on {address}: {}", describe(&cause)));
        let mut listener = self.transport.listen(&address).await.map_err(deaf)?;
        (self.report)(Progress::Listening(address.clone()));
        let (mut callers, mut latest) = (FuturesUnordered::new(), VecDeque::new());
        loop {
            let (caller, mut stream, kind, request) = tokio::select! {
                incoming = listener.accept() => {
                    match incoming {
                        Ok(incoming) => {
                            let (caller, handle) = abortable(timeout(CALL_PATIENCE, hear(incoming)));
                            callers.push(caller);
                            latest.push_back(handle);
                            let excess = latest.len().saturating_sub(CALLERS);
                            latest.drain(..excess).for_each(|oldest| oldest.abort());
                        }
                        Err(_) => sleep(POLL).await,
                    }
                    continue;
                }
                Some(heard) = callers.next() => match heard {
                    Ok(Ok(Ok(heard))) => heard,
                    _ => continue,
                },
            };
            let store = store.clone();
            let work = spawn_blocking(move || (self.answer(caller, kind, &request, &store), self));
            let (outcome, same) = work.await.map_err(invalid)?;
            self = same;
            let (answer, end) = match outcome {
                Ok((answer, cluster)) => (answer, cluster.map(Ok)),
                Err(failure) => (Err(failure.to_string()), Some(Err(failure))),
            };
            timeout(CALL_PATIENCE, reply(&mut stream, answer, end.is_some()))
                .await
                .ok();
            if let Some(end) = end {
                return end;
            }
        }
    }

    /// The data folder, locked, in which no replica has run.
    fn store(&self) -> Result<Store, Error> {
        let disk = Arc::new(Folder::open(&self.host.data).map_err(invalid)?);
        let store = Store::new(disk, self.members.cluster, self.me, &self.host.key);
        if store.has_log().map_err(invalid)? {
            let why = "a replica has run here, and its files are never overwritten";
            return Err(config::Error::in_file(&self.host.data, why).into());
        }
        Ok(store)
    }

    /// The reply, with the cluster once that is founded. It fails if it cannot write its files.
    fn answer(
        &mut self,
        caller: PublicKey,
        kind: u8,
        request: &[u8],
        store: &Store,
    ) -> Result<(Answer, Option<ClusterConfig>), Error> {
        let refused = |why: &str| Ok((Err(why.into()), None));
        let Some(body) = request.strip_prefix(&self.members.cluster.0) else {
            return refused("it has another draft");
        };
        match kind {
            _ if !self.members.charter.administrators.contains(&caller) => {
                refused("only an administrator of the draft may found it")
            }
            wire::HELLO => Ok((Ok(self.hello()), None)),
            wire::STEP => Ok((self.step(body, store), None)),
            wire::DEED => match self.finish(body, store)? {
                Some(cluster) => Ok((Ok(Vec::new()), Some(cluster))),
                None => refused("the charter is not the draft's, or not all have accepted it"),
            },
            _ => refused("the request is of a later release"),
        }
    }

    fn hello(&self) -> Vec<u8> {
        let signed = |(_, checkpoint): &(State, Checkpoint)| {
            let statement = checkpoint.statement(&self.members.cluster);
            codec::encode(&(checkpoint, self.host.key.sign(&statement))).ok()
        };
        self.opening.as_ref().and_then(signed).unwrap_or_default()
    }

    fn step(&mut self, request: &[u8], store: &Store) -> Answer {
        let request = Request::decode(request).ok_or("the request is malformed")?;
        let (draft, id) = (&self.members.charter, request.ceremony());
        if let Request::Greet(summons) = &request
            && self.attempt.as_ref().is_none_or(|it| it.ceremony() != id)
        {
            if summons.draft != *draft {
                return Err("it has another draft".into());
            }
            let (key, seed) = (Arc::new(self.host.key.clone()), random());
            let seed = seed.map_err(|cause| cause.to_string())?;
            let attempt = Participant::new(summons, &draft.administrators, key, seed);
            self.attempt = Some(attempt.map_err(|why| why.to_string())?);
        }
        (self.report)(Progress::Ceremony(request.step()));
        let attempt = self.attempt.as_mut().ok_or("it has restarted")?;
        // Not with the deed, which a host that was wiped after it voted could be shown again.
        let reply = attempt.answer(&request, |_| store.mark_unused());
        Ok(reply.map_err(|why| why.to_string())?.encode())
    }

    /// Writes its files, if the deed is good. `cluster.toml` comes last, so a host that has it is whole.
    fn finish(&self, deed: &[u8], store: &Store) -> Result<Option<ClusterConfig>, Error> {
        let (key, own) = (&self.host.key, self.opening.as_ref());
        let Ok(deed) = codec::decode::<Deed>(deed) else {
            return Ok(None);
        };
        let is_fit = |members: &Membership| {
            deed.opening.as_ref().map(|it| it.checkpoint) == own.map(|it| it.1)
                && unwrap_coin(&members.charter, self.me, key).is_some()
        };
        let Some(members) = deed.verify(&self.draft, key).filter(is_fit) else {
            return Ok(None);
        };
        let write = || {
            if let Some(((state, checkpoint), certificate)) = own.zip(deed.opening.as_ref()) {
                if self.snapshot(state, Some(store))? != checkpoint.digest {
                    return Err(io::Error::other("the state gives other bytes each time"));
                }
                store.save_certificate(certificate)?;
            }
            Ok(())
        };
        let data = &self.host.data;
        write()
            .map_err(|cause| config::Error::in_file(data, format!("cannot write it: {cause}")))?;
        let cluster = ClusterConfig::from_charter(self.draft.app(), &members);
        cluster.update_file(&self.host.cluster)?;
        Ok(Some(cluster))
    }

    fn snapshot(&self, state: &State, store: Option<&Store>) -> io::Result<crate::Digest> {
        let mut writer = SnapshotWriter::new(store, &self.members.charter.rules)?;
        state.write(&mut writer)?;
        writer.finish()
    }
}

async fn hear(incoming: Incoming) -> io::Result<(PublicKey, Box<dyn Stream>, u8, Vec<u8>)> {
    let (key, mut stream) = incoming.secure().await?;
    let (kind, request) = wire::receive(&mut stream).await?;
    Ok((PublicKey(key.0), stream, kind, request))
}

/// Before it exits, it waits for the caller to close. To close first could reset its `last` reply.
async fn reply(stream: &mut dyn Stream, answer: Answer, is_last: bool) -> io::Result<()> {
    match answer {
        Ok(body) => wire::send(stream, wire::DONE, &body).await?,
        Err(why) => wire::send(stream, wire::REFUSED, why.as_bytes()).await?,
    }
    if is_last {
        stream.read_u8().await?;
    }
    Ok(())
}

impl fmt::Debug for Cofounder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cofounder").field(&self.me).finish()
    }
}
