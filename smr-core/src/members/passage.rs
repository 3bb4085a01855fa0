//! The steps of a change that wait on the replicas, from the first check to the new era.

use std::{sync::Arc, time::Duration};

use bytesize::ByteSize;
use futures_util::future::join_all;
use smr_engine::{
    charter::{Charter, Objection},
    era::Amendment,
};
use smr_transport::Transport;
use tokio::time::{Instant, sleep, timeout};

use super::{
    ceremony,
    error::{Error, Finding, invalid, lines},
    progress::{Progress, Reporter},
    readiness::{Outlook, Survey, Verdict},
    spread::{POLL, call, is_held},
};
use crate::{ClientKey, ClusterConfig, Health, Remote, candidate::CEREMONY_SERVICE, link};

/// A voter that restarts spoils an attempt at the ceremony, so there are so many.
const ATTEMPTS: usize = 3;
/// How long one step of the ceremony may take.
const STEP_PATIENCE: Duration = Duration::from_secs(30);
/// How long to wait for the last voters to be well, once enough have entered the era.
const LINGER: Duration = Duration::from_secs(5);
/// A wait shorter than this is not worth a word.
const QUIET: Duration = Duration::from_secs(1);
/// A snapshot that a slow disk writes, reads back and opens in half of a client's default timeout.
const LARGE_SNAPSHOT: u64 = 128 << 20;

pub(super) struct Passage {
    pub key: ClientKey,
    pub transport: Arc<dyn Transport>,
    pub patience: Duration,
    pub timeout: Duration,
    pub report: Reporter,
}

impl Passage {
    fn survey<'a>(&'a self, cluster: &'a ClusterConfig, next: &'a Charter) -> Survey<'a> {
        Survey {
            cluster,
            next,
            key: &self.key,
            transport: &self.transport,
        }
    }

    /// Waits until the cluster is ready for `next`, or that charter has closed its era.
    pub async fn check(&self, cluster: &ClusterConfig, next: &Charter) -> Result<(), Error> {
        let warning = size_warning(self.await_readiness(cluster, next).await?);
        warning.into_iter().for_each(&*self.report);
        Ok(())
    }

    /// The same, without a warning. It gives the size of a snapshot.
    async fn await_readiness(&self, cluster: &ClusterConfig, next: &Charter) -> Result<u64, Error> {
        let (survey, mut floor) = (self.survey(cluster, next), None);
        let (mut wait, mut silence) = (Wait::new(&self.report), None);
        loop {
            let obstacles = match survey.look(&mut floor).await? {
                Verdict::Ready(bytes) => return Ok(bytes),
                Verdict::Closed(hash) if hash == next.hash() => return Ok(0),
                Verdict::Closed(_) => return Err(Error::Overtaken(next.era)),
                Verdict::Hindered(obstacles) => obstacles,
            };
            match self.look_ahead(cluster, next).await.chain().get(next.era) {
                Some(era) if era.era == next.hash() => return Ok(0),
                Some(_) => return Err(Error::Overtaken(next.era)),
                None => {}
            }
            let outlook = obstacles.iter().map(|it| it.outlook).min();
            silence = (outlook == Some(Outlook::Silent)).then(|| silence.unwrap_or(Instant::now()));
            let findings = Vec::from_iter(obstacles.into_iter().map(|it| it.finding));
            if outlook == Some(Outlook::Hopeless)
                || silence.is_some_and(|since| since.elapsed() >= self.patience)
                || wait.since.elapsed() >= self.timeout
            {
                return Err(Error::NotReady(findings));
            }
            wait.pause(findings).await;
        }
    }

    /// Has the voters of `draft` make its coin, and accept it.
    pub async fn make_coin(
        &self,
        cluster: &ClusterConfig,
        draft: &Charter,
    ) -> Result<Amendment, Error> {
        let (survey, mut attempts) = (self.survey(cluster, draft), 1..ATTEMPTS);
        loop {
            self.await_readiness(cluster, draft).await?;
            match self.attempt(&survey).await {
                Err(Error::Absent(findings)) if attempts.next().is_some() => {
                    (self.report)(Progress::Waiting(findings));
                }
                result => return result,
            }
        }
    }

    async fn attempt(&self, survey: &Survey<'_>) -> Result<Amendment, Error> {
        let found = join_all(survey.next.voters.iter().map(|voter| survey.find(voter))).await;
        let hosts = found.into_iter().collect::<Result<Vec<_>, _>>();
        let hosts = hosts.map_err(|obstacle| Error::Absent(vec![obstacle.finding]))?;
        let remote = &survey.remote(&hosts)?.with_timeout(STEP_PATIENCE);
        let ask = |voter, request| async move {
            let reply = remote.query(voter, CEREMONY_SERVICE, request).await;
            reply.map_err(|why| why.to_string())
        };
        ceremony::hold(survey.next, &self.key, &self.report, ask).await
    }

    /// Has the log close the era of `cluster`, and waits until the next one is safely begun.
    pub async fn hand_over(
        &self,
        cluster: ClusterConfig,
        amendment: &Amendment,
    ) -> Result<ClusterConfig, Error> {
        let next = &amendment.charter;
        let activation = async {
            loop {
                let later = self.look_ahead(&cluster, next).await;
                if later.era() >= next.era {
                    return later;
                }
                sleep(POLL).await;
            }
        };
        let both = async {
            tokio::select! {
                refusal = self.close(&cluster, amendment) => Err(refusal),
                later = activation => Ok(later),
            }
        };
        let late = |_| {
            Error::Unfinished(format!(
                "era {} has not begun within {}; the change is signed, and may still take effect",
                next.era,
                humantime::format_duration(self.timeout)
            ))
        };
        let later = timeout(self.timeout, both).await.map_err(late)??;
        if later.chain().named(&next.hash()).is_none() {
            return Err(Error::Overtaken(next.era));
        }
        (self.report)(Progress::Activated(next.era));
        self.settle(later).await
    }

    /// Submits `amendment` until the log takes it. It ends only if the log refuses.
    async fn close(&self, cluster: &ClusterConfig, amendment: &Amendment) -> Error {
        let present = self.survey(cluster, &amendment.charter).present();
        let remote = match Remote::over(&present, &self.key, self.transport.clone()) {
            Ok(remote) => remote,
            Err(cause) => return invalid(cause),
        };
        loop {
            match remote.amend(amendment).await {
                Ok(Ok(())) => break (self.report)(Progress::Closed),
                // An era has begun since, and the chain will tell whose.
                Ok(Err(Objection::WrongParent)) => break,
                Ok(Err(Objection::Sibling(_))) => return Error::Overtaken(amendment.charter.era),
                Ok(Err(objection)) => return objection.into(),
                Err(_) => sleep(POLL).await,
            }
        }
        std::future::pending().await
    }

    /// The cluster in the last era that its voters know of, or those of `next`.
    async fn look_ahead(&self, cluster: &ClusterConfig, next: &Charter) -> ClusterConfig {
        let present = self.survey(cluster, next).present();
        match link::refresh(&present, &*self.transport).await {
            later if later.era() > cluster.era() => later,
            _ => self.ask_newcomers(cluster.clone(), &[next]).await,
        }
    }

    /// `cluster`, or a later era that is known at an address which only `charters` have.
    pub async fn ask_newcomers(
        &self,
        cluster: ClusterConfig,
        charters: &[&Charter],
    ) -> ClusterConfig {
        let present = cluster.membership().charter.voters;
        let sound = charters.iter().filter(|it| it.check().is_ok());
        let mut voters = Vec::from_iter(sound.flat_map(|charter| &charter.voters));
        voters.retain(|new| present.iter().all(|old| old.address != new.address));
        let calls = voters.iter();
        let calls = calls.map(|voter| call(&cluster, &*self.transport, &voter.address));
        let told = join_all(calls).await.into_iter().flatten();
        match told.map(|answer| answer.cluster).max_by_key(|it| it.era()) {
            Some(later) if later.era() > cluster.era() => {
                link::refresh(&later, &*self.transport).await
            }
            _ => cluster,
        }
    }

    /// Ends a call whose change had taken effect before.
    pub async fn confirm(&self, cluster: ClusterConfig) -> Result<ClusterConfig, Error> {
        (self.report)(Progress::AlreadyInEffect(cluster.era()));
        self.settle(cluster).await
    }

    /// Waits until `n - t` voters have entered the last era, and briefly until all are well.
    async fn settle(&self, mut cluster: ClusterConfig) -> Result<ClusterConfig, Error> {
        let mut wait = Wait::new(&self.report);
        while let Err(findings) = is_held(&cluster, &*self.transport).await {
            if wait.since.elapsed() >= self.timeout {
                return Err(Error::Unfinished(format!(
                    "too few voters are in era {} yet, so keep any removed ones running:{}",
                    cluster.era(),
                    lines(&findings)
                )));
            }
            wait.pause(findings).await;
            cluster = link::refresh(&cluster, &*self.transport).await;
        }
        timeout(LINGER, self.all_well(&cluster)).await.ok();
        Ok(cluster)
    }

    /// Ends once each voter is well in the last era, or does not answer.
    async fn all_well(&self, cluster: &ClusterConfig) {
        let Ok(remote) = &Remote::over(cluster, &self.key, self.transport.clone()) else {
            return;
        };
        let well = |id| async move {
            while let Ok(status) = remote.status(id).await
                && (status.era < cluster.era() || status.health != Health::Ok)
            {
                sleep(POLL).await;
            }
        };
        join_all(cluster.quorum().replicas().map(well)).await;
    }
}

/// Paces a loop that waits for hosts, and reports them when they change.
pub(super) struct Wait<'a> {
    report: &'a Reporter,
    pub since: Instant,
    told: Vec<Finding>,
}

impl Wait<'_> {
    pub fn new(report: &Reporter) -> Wait<'_> {
        Wait {
            report,
            since: Instant::now(),
            told: Vec::new(),
        }
    }

    pub async fn pause(&mut self, findings: Vec<Finding>) {
        let waited = self.since.elapsed();
        if waited >= QUIET && findings != self.told {
            self.told.clone_from(&findings);
            (self.report)(Progress::Waiting(findings));
        }
        sleep((waited / 4).clamp(POLL, QUIET)).await;
    }
}

fn size_warning(bytes: u64) -> Option<Progress> {
    (bytes >= LARGE_SNAPSHOT).then(|| {
        Progress::Warning(format!(
            "commands wait while each voter writes and reads back a snapshot of {}, which may \
             come near the clients' timeout (10s by default)",
            ByteSize(bytes)
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_snapshot_is_warned_of() {
        assert_eq!(size_warning(10 << 20), None);
        let warning = size_warning(1 << 30).unwrap().to_string();
        assert!(warning.contains("1.0 GiB") && warning.contains("timeout"));
    }
}
