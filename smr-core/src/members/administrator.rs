//! One administrator's part in a change: it checks, signs, submits, and sees the change through.

use std::{fmt, path::PathBuf, sync::Arc, time::Duration};

use smr_engine::{ceremony::draft_of, charter::Charter, era::Amendment};
use smr_transport::Transport;

use super::{
    change::Change,
    difference::{cautions, differences},
    error::{Error, invalid},
    journal::Journal,
    passage::Passage,
    progress::Progress,
    proposal::Proposal,
    spread::tls,
};
use crate::{ClientKey, ClusterConfig, Quorum, link};

/// Changes a running cluster with one administrator's key.
///
/// Before it signs and before it submits, it refuses a change that could stop the cluster. Calls
/// may be dropped and made again: a change that is under way is resumed, and one that has taken
/// effect succeeds.
pub struct Administrator {
    cluster: ClusterConfig,
    journal: Journal,
    passage: Passage,
    may_reduce_tolerance: bool,
    may_supersede: bool,
}

impl Administrator {
    /// The holder of `key`, who records what it signs in the folder `journal`. Give the same key
    /// the same folder every time: it is how a call resumes, and how a sibling is noticed.
    pub fn new(
        cluster: &ClusterConfig,
        key: ClientKey,
        journal: impl Into<PathBuf>,
    ) -> Result<Administrator, Error> {
        Ok(Administrator {
            cluster: cluster.clone(),
            journal: Journal(journal.into()),
            passage: Passage {
                transport: tls(&key)?,
                key,
                patience: Duration::from_secs(20),
                timeout: Duration::from_secs(300),
                report: Arc::new(drop),
            },
            may_reduce_tolerance: false,
            may_supersede: false,
        })
    }

    /// Uses a transport other than TLS. It must speak as the administrator's key.
    #[must_use]
    pub fn over(mut self, transport: Arc<dyn Transport>) -> Administrator {
        self.passage.transport = transport;
        self
    }

    /// How long to wait for a host that does not answer. The default is 20 seconds.
    #[must_use]
    pub fn with_patience(mut self, patience: Duration) -> Administrator {
        self.passage.patience = patience;
        self
    }

    /// How long to wait for hosts to catch up, and again for the hand-over. The default is 5 minutes.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Administrator {
        self.passage.timeout = timeout;
        self
    }

    /// Calls `report` at each step.
    #[must_use]
    pub fn on_progress(mut self, report: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.passage.report = Arc::new(report);
        self
    }

    /// Allows a change after which the cluster tolerates fewer faults.
    #[must_use]
    pub fn reducing_tolerance(mut self) -> Administrator {
        self.may_reduce_tolerance = true;
        self
    }

    /// Allows signing a second change for one era. Either may then be the one that takes effect.
    #[must_use]
    pub fn superseding(mut self) -> Administrator {
        self.may_supersede = true;
        self
    }

    /// Makes `change`, and gives the cluster as it then is. When this returns, `n - t` of the new
    /// voters hold the activation, so removed ones may be stopped.
    ///
    /// If one signature is not enough, it ends in [`Error::Unsigned`], which names the proposal's
    /// file. Others then [sign](Self::sign) that, and one [submits](Self::submit) it.
    pub async fn change(&self, change: &Change) -> Result<ClusterConfig, Error> {
        let _alone = self.journal.lock()?;
        let cluster = self.refresh(&[]).await;
        let parent = cluster.membership().charter;
        let draft = change.draft(&cluster.chain())?;
        if draft == parent.next() || self.has_made(change, &cluster)? {
            return self.passage.confirm(cluster).await;
        }
        self.expect_administrator(&parent)?;
        let mut earlier = self.journal.of_era(draft.era)?.into_iter().map(|it| it.1);
        if let Some(mut proposal) = earlier.find(|it| comes_of(it, &draft, &parent)) {
            self.announce(&parent, &draft)?;
            self.sign_checked(&cluster, &mut proposal).await?;
            return self.submit_checked(cluster, &proposal, true).await;
        }
        self.announce(&parent, &draft)?;
        self.expect_no_sibling(&draft)?;
        let amendment = match draft.coin.is_empty() {
            true => self.passage.make_coin(&cluster, &draft).await?,
            false => Amendment::new(draft, Vec::new()),
        };
        let mut proposal = Proposal(amendment);
        self.sign_checked(&cluster, &mut proposal).await?;
        self.submit_checked(cluster, &proposal, false).await
    }

    /// Adds this administrator's signature, which is final.
    ///
    /// One that the proposal itself appoints cannot ask the replicas how they are, and leaves
    /// that to the others.
    pub async fn sign(&self, proposal: &mut Proposal) -> Result<(), Error> {
        let _alone = self.journal.lock()?;
        let cluster = self.refresh(&[proposal]).await;
        if has_taken_effect(proposal, &cluster)? {
            (self.passage.report)(Progress::AlreadyInEffect(cluster.era()));
            return Ok(());
        }
        let (parent, next) = (proposal.parent(&cluster)?, &proposal.0.charter);
        if !next.administrators.contains(&self.passage.key.public()) {
            self.expect_administrator(&parent)?;
        }
        self.announce(&parent, next)?;
        self.sign_checked(&cluster, proposal).await
    }

    /// Puts a proposal that has its signatures into effect, as [`change`](Self::change) does.
    pub async fn submit(&self, proposal: &Proposal) -> Result<ClusterConfig, Error> {
        let cluster = self.refresh(&[proposal]).await;
        if has_taken_effect(proposal, &cluster)? {
            return self.passage.confirm(cluster).await;
        }
        let parent = proposal.parent(&cluster)?;
        self.expect_administrator(&parent)?;
        self.announce(&parent, &proposal.0.charter)?;
        self.submit_checked(cluster, proposal, true).await
    }

    /// The cluster in its last era. The voters of `proposals` and of the journal are asked too, as
    /// they may be the only ones left.
    async fn refresh(&self, proposals: &[&Proposal]) -> ClusterConfig {
        let transport = &*self.passage.transport;
        let cluster = link::refresh(&self.cluster, transport).await;
        let own = self
            .journal
            .of_era(cluster.era().next())
            .unwrap_or_default();
        let all = own.iter().map(|it| &it.1).chain(proposals.iter().copied());
        let charters = Vec::from_iter(all.map(|proposal| &proposal.0.charter));
        self.passage.ask_newcomers(cluster, &charters).await
    }

    /// Whether an earlier call made this new coin, and its caller has yet to learn of it.
    fn has_made(&self, change: &Change, cluster: &ClusterConfig) -> Result<bool, Error> {
        if !change.wants_new_coin() || cluster.era() == self.cluster.era() {
            return Ok(false);
        }
        let known = self.cluster.chain();
        let Ok(draft) = change.draft(&known) else {
            return Ok(false);
        };
        Ok(self.journal.of_era(draft.era)?.iter().any(|(_, it)| {
            comes_of(it, &draft, &known.last().charter) && has_taken_effect(it, cluster) == Ok(true)
        }))
    }

    fn expect_administrator(&self, parent: &Charter) -> Result<(), Error> {
        let key = self.passage.key.public();
        match parent.administrators.len() {
            _ if parent.administrators.contains(&key) => Ok(()),
            0 => Err(invalid(
                "the cluster has no administrator; stop it, and give every cluster.toml an \
                 `authority`",
            )),
            _ => Err(invalid(format!(
                "the key {key} is no administrator's in era {}",
                parent.era
            ))),
        }
    }

    /// Says what `next` changes, and refuses it if that lowers t unasked.
    fn announce(&self, parent: &Charter, next: &Charter) -> Result<(), Error> {
        let from = Quorum::new(parent.voters.len()).map_err(invalid)?.t();
        let to = next.check()?.t();
        (self.passage.report)(Progress::Planned(differences(parent, next)));
        if to < from && !self.may_reduce_tolerance {
            return Err(Error::Tolerance { from, to });
        }
        let warnings = cautions(parent, next).into_iter().map(Progress::Warning);
        warnings.for_each(&*self.passage.report);
        Ok(())
    }

    fn expect_no_sibling(&self, next: &Charter) -> Result<(), Error> {
        let key = self.passage.key.public();
        let mut signed = self.journal.of_era(next.era)?;
        signed.retain(|(_, it)| it.0.charter.parent == next.parent && it.signers().contains(&key));
        let is_signed = signed.iter().any(|(_, it)| it.0.charter == *next);
        match signed.pop() {
            Some((file, _)) if !is_signed && !self.may_supersede => Err(Error::Sibling { file }),
            _ => Ok(()),
        }
    }

    /// The signature is on disk before anyone else can have it.
    async fn sign_checked(
        &self,
        cluster: &ClusterConfig,
        proposal: &mut Proposal,
    ) -> Result<(), Error> {
        let (parent, key) = (proposal.parent(cluster)?, &self.passage.key);
        proposal.0.verify_unsigned(&parent, key)?;
        self.expect_no_sibling(&proposal.0.charter)?;
        let mut signed = proposal.clone();
        signed.0.sign(key);
        if signed != *proposal && parent.administrators.contains(&key.public()) {
            self.passage.check(cluster, &proposal.0.charter).await?;
        }
        let file = self.journal.path(&signed);
        signed.save(&file)?;
        *proposal = signed;
        (self.passage.report)(Progress::Signed(file));
        Ok(())
    }

    async fn submit_checked(
        &self,
        cluster: ClusterConfig,
        proposal: &Proposal,
        is_check_due: bool,
    ) -> Result<ClusterConfig, Error> {
        let parent = proposal.parent(&cluster)?;
        let (more, new) = proposal.0.lacks(&parent);
        if more > 0 || !new.is_empty() {
            let file = self.journal.path(proposal);
            return Err(Error::Unsigned { file, more, new });
        }
        proposal.0.verify(&parent, &self.passage.key)?;
        if is_check_due {
            self.passage.check(&cluster, &proposal.0.charter).await?;
        }
        self.passage.hand_over(cluster, &proposal.0).await
    }
}

/// Whether `proposal` is `draft`, but for the new coin that the draft lacks.
fn comes_of(proposal: &Proposal, draft: &Charter, parent: &Charter) -> bool {
    let charter = &proposal.0.charter;
    match charter.coin == parent.coin {
        true => charter == draft,
        false => draft_of(charter) == *draft,
    }
}

/// It is an error if a sibling has.
fn has_taken_effect(proposal: &Proposal, cluster: &ClusterConfig) -> Result<bool, Error> {
    proposal.parent(cluster)?;
    match cluster.chain().get(proposal.era()) {
        Some(era) if era.era == proposal.hash() => Ok(true),
        Some(_) => Err(Error::Overtaken(proposal.era())),
        None => Ok(false),
    }
}

impl fmt::Debug for Administrator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = self.passage.key.public();
        f.debug_tuple("Administrator").field(&key).finish()
    }
}
