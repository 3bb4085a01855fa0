//! The founder's side: it waits for the hosts, relays their ceremony, and hands out the result.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use smr_engine::{
    charter::Voter,
    crypto::Signer,
    store::{Certificate, Checkpoint},
};
use smr_transport::{Transport, describe, printable};
use tokio::time::timeout;

use super::{
    super::{
        ceremony,
        error::{Error, Finding, invalid, lines},
        journal::Journal,
        passage::Wait,
        progress::{Progress, Reporter},
        spread::{call, tls},
    },
    draft::Draft,
    wire::{self, Deed},
};
use crate::{
    ClientKey, ClusterConfig, ReplicaId, Signature, candidate::CALL_PATIENCE, codec,
    config::FoundingFile,
};

/// A host that restarts spoils an attempt at the ceremony, so there are so many.
const ATTEMPTS: usize = 3;

/// Founds a cluster with the key of one of its administrators. It sees no host's secret.
pub struct Founder {
    draft: Draft,
    key: ClientKey,
    folder: PathBuf,
    transport: Arc<dyn Transport>,
    timeout: Duration,
    report: Reporter,
}

impl Founder {
    /// The holder of `key`, who writes `cluster.toml` and a record of its progress into `folder`.
    pub fn new(draft: Draft, key: ClientKey, folder: impl Into<PathBuf>) -> Result<Founder, Error> {
        if !draft.charter().administrators.contains(&key.public()) {
            return Err(invalid(
                "the founder's key is no administrator's in the draft",
            ));
        }
        let folder = folder.into();
        Founder::expect_own(&folder)?;
        Ok(Founder {
            transport: tls(&key)?,
            folder,
            timeout: Duration::from_secs(3600),
            report: Arc::new(drop),
            draft,
            key,
        })
    }

    /// A host that found the founder's `cluster.toml` in its folder would take itself for done.
    pub(crate) fn expect_own(folder: &Path) -> Result<(), Error> {
        match folder.join("config.toml").exists() {
            true => Err(invalid(format!(
                "{} is a host's folder; the founder needs one of its own",
                folder.display()
            ))),
            false => Ok(()),
        }
    }

    /// Uses a transport other than TLS. It must speak as the founder's key.
    #[must_use]
    pub fn over(self, transport: Arc<dyn Transport>) -> Founder {
        Founder { transport, ..self }
    }

    /// How long to wait for the hosts. The default is an hour.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Founder {
        Founder { timeout, ..self }
    }

    /// Calls `report` at each step.
    #[must_use]
    pub fn on_progress(self, report: impl Fn(Progress) + Send + Sync + 'static) -> Founder {
        let report = Arc::new(report);
        Founder { report, ..self }
    }

    /// Waits until every host [takes part](super::Cofounder::take_part), and gives the cluster once
    /// each has written its files.
    pub async fn found(&self) -> Result<ClusterConfig, Error> {
        let _alone = Journal(self.folder.clone()).lock()?;
        let [path, public] = ["founding.toml", "cluster.toml"].map(|it| self.folder.join(it));
        let taken = |path: &PathBuf| {
            let why = "is another cluster's, and is never overwritten; choose another folder";
            invalid(format!("{} {why}", path.display()))
        };
        if !path.exists() {
            if public.exists() {
                return Err(taken(&public));
            }
            let deed = codec::encode(&self.convene().await?).map_err(invalid)?;
            let told = Default::default();
            FoundingFile { deed, told }.write(&path)?;
        }
        let mut record = FoundingFile::read(&path)?;
        let deed = codec::decode::<Deed>(&record.deed).ok();
        let members = deed.and_then(|deed| deed.verify(&self.draft, &self.key));
        let members = members.ok_or_else(|| taken(&path))?;
        let cluster = ClusterConfig::from_charter(self.draft.app(), &members);
        cluster.update_file(&public)?;

        let (mut wait, deed) = (Wait::new(&self.report), record.deed.clone());
        loop {
            let mut untold = Vec::from_iter(&members.charter.voters);
            untold.retain(|voter| !record.told.contains(&voter.name));
            let tell = |voter| self.tell(voter, &deed, &cluster);
            let mut calls = FuturesUnordered::from_iter(untold.into_iter().map(tell));
            let mut findings = Vec::new();
            while let Some(told) = calls.next().await {
                match told {
                    Ok(name) => {
                        record.told.insert(name);
                        record.write(&path)?;
                    }
                    Err(finding) => findings.push(finding),
                }
            }
            findings.sort_by(|a, b| a.name.cmp(&b.name));
            if findings.is_empty() {
                return Ok(cluster.clone());
            } else if wait.since.elapsed() >= self.timeout {
                return Err(Error::Unfinished(format!(
                    "the cluster is founded, but not every host has said that it knows:{}",
                    lines(&findings)
                )));
            }
            wait.pause(findings).await;
        }
    }

    async fn convene(&self) -> Result<Deed, Error> {
        let (charter, mut attempts) = (self.draft.charter(), 1..ATTEMPTS);
        let ask = |voter: ReplicaId, request: Vec<u8>| {
            let voter = &charter.voters[voter.index()];
            async move { self.ask(voter, wire::STEP, &request).await }
        };
        loop {
            let opening = self.opening(&self.await_hosts(&charter.voters).await?)?;
            match ceremony::hold(&charter, &self.key, &self.report, ask).await {
                Err(Error::Absent(findings)) if attempts.next().is_some() => {
                    (self.report)(Progress::Waiting(findings));
                }
                amendment => return amendment.map(|amendment| Deed { amendment, opening }),
            }
        }
    }

    /// Each host's reply to a hello, once all answer.
    async fn await_hosts(&self, voters: &[Voter]) -> Result<Vec<Vec<u8>>, Error> {
        let mut wait = Wait::new(&self.report);
        loop {
            let replies = join_all(voters.iter().map(|it| self.ask(it, wire::HELLO, &[]))).await;
            let absent = (voters.iter().zip(&replies))
                .filter_map(|(voter, reply)| Some(absent(voter, reply.as_ref().err()?)));
            let findings = Vec::from_iter(absent);
            if findings.is_empty() {
                return Ok(replies.into_iter().flatten().collect());
            } else if wait.since.elapsed() >= self.timeout {
                return Err(Error::Absent(findings));
            }
            wait.pause(findings).await;
        }
    }

    /// The certificate of the state that every host has made of the backup.
    fn opening(&self, hellos: &[Vec<u8>]) -> Result<Option<Certificate>, Error> {
        if !self.draft.has_backup() {
            return Ok(None);
        }
        let charter = self.draft.charter();
        let signed = |(voter, hello): (&Voter, &Vec<u8>)| {
            let (checkpoint, signature) = codec::decode::<(Checkpoint, Signature)>(hello).ok()?;
            let statement = checkpoint.statement(&charter.cluster);
            (self.key.verify(&voter.key, &statement, &signature)).then_some((checkpoint, signature))
        };
        let claims = Vec::from_iter(charter.voters.iter().zip(hellos).map(signed));
        let states = claims.iter().flatten().map(|claim| claim.0);
        let support = |state: &Checkpoint| states.clone().filter(|it| it == state).count();
        let checkpoint = states.clone().max_by_key(support).unwrap_or_default();
        let (mut signatures, mut others) = (Vec::new(), Vec::new());
        for ((id, voter), claim) in charter
            .check()?
            .replicas()
            .zip(&charter.voters)
            .zip(&claims)
        {
            match claim {
                Some((its, signature)) if *its == checkpoint => signatures.push((id, *signature)),
                _ => others.push(Finding::new(
                    &voter.name,
                    "makes another state of the backup than most; all need the same build",
                )),
            }
        }
        match others.is_empty() {
            true => Ok(Some(Certificate {
                checkpoint,
                signatures,
            })),
            false => Err(Error::NotReady(others)),
        }
    }

    /// A host whose reply was lost has stopped listening, and shows what it knows by running.
    async fn tell(
        &self,
        voter: &Voter,
        deed: &[u8],
        cluster: &ClusterConfig,
    ) -> Result<String, Finding> {
        if let Err(why) = self.ask(voter, wire::DEED, deed).await {
            let replica = call(cluster, &*self.transport, &voter.address).await;
            if !replica.is_ok_and(|replica| replica.key == voter.key) {
                return Err(absent(voter, &why));
            }
        }
        Ok(voter.name.clone())
    }

    async fn ask(&self, voter: &Voter, kind: u8, body: &[u8]) -> Result<Vec<u8>, String> {
        let late = |_| "it did not answer in time".to_owned();
        let dialed = timeout(CALL_PATIENCE, self.transport.dial(&voter.address)).await;
        let (key, mut stream) = dialed.map_err(late)?.map_err(|cause| describe(&cause))?;
        if key.0 != voter.key.0 {
            return Err(format!("another key answers there, {key}"));
        }
        let exchange = async {
            wire::send(&mut stream, kind, &[&self.draft.id().0, body].concat()).await?;
            wire::receive(&mut stream).await
        };
        // With the deed, a host writes a whole snapshot.
        let patience = match kind {
            wire::DEED => wire::PATIENCE.max(self.timeout),
            _ => wire::PATIENCE,
        };
        match timeout(patience, exchange).await.map_err(late)? {
            Ok((wire::DONE, reply)) => Ok(reply),
            Ok((_, why)) => Err(printable(&why)),
            Err(cause) => Err(describe(&cause)),
        }
    }
}

fn absent(voter: &Voter, why: &str) -> Finding {
    let what = format!("does not take part at {}: {why}", voter.address);
    Finding::new(&voter.name, what)
}

impl fmt::Debug for Founder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Founder").field(&self.draft.id()).finish()
    }
}
