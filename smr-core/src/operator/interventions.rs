//! The two orders that concern the program: to skip a command, and to switch versions.

use smr_engine::Ruling;
use tokio::time::{Instant, sleep};

use super::{
    Assessment, Operator, OperatorError,
    decide::{POLL, Ticket},
};
use crate::{Digest, Quorum, ReplicaId, Status, StuckCommand, Version};

impl Assessment {
    /// The commands that replicas die or hang at, each with those that say so.
    pub fn stuck(&self) -> Vec<(&StuckCommand, Vec<ReplicaId>)> {
        let mut commands: Vec<(&StuckCommand, Vec<ReplicaId>)> = Vec::new();
        for (replica, status) in self.statuses() {
            let Some(command) = &status.stuck else {
                continue;
            };
            match commands.iter_mut().find(|(known, _)| *known == command) {
                Some((_, replicas)) => replicas.push(replica),
                None => commands.push((command, vec![replica])),
            }
        }
        commands
    }

    /// Why `command` must not be skipped by `ticket`. A silent replica may have applied it, so
    /// at most `t` may be silent: too few to have answered its client.
    fn objection(&self, command: &StuckCommand, ticket: &Digest, quorum: Quorum) -> Option<String> {
        let without_order = || {
            self.statuses()
                .filter(|(_, status)| !status.skips.contains(ticket))
        };
        let is_elsewhere = |(_, status): &(_, &Status)| status.stuck.as_ref() != Some(command);
        let named = self.statuses().count() - without_order().filter(is_elsewhere).count();
        let survivor = without_order().find(|(_, status)| status.applied_slot > command.slot);
        // One that was down at the skip has since taken its peers' state.
        let is_under_way = without_order().count() + quorum.t() < self.statuses().count();
        match survivor.filter(|_| !is_under_way) {
            Some((replica, _)) => Some(format!(
                "replica {replica} says that it has applied it, so its client may have been told; \
                 give the others what that one has, and restart them, or stop that one if it lies"
            )),
            None if named < quorum.live() => Some(format!(
                "it takes {} replicas that name it, and {named} do; start the others until they \
                 stay up",
                quorum.live()
            )),
            None => None,
        }
    }

    /// The newest rules that the builds of `n - t` replicas have, if those are not yet in force
    /// at all of them.
    pub fn next_version(&self, quorum: Quorum) -> Option<Version> {
        let having = |version: Version| self.statuses().filter(move |(_, s)| s.build == version);
        let is_next = |version: &Version| {
            having(*version).count() >= quorum.live()
                && having(*version).any(|(_, status)| version.exceeds(status.version))
        };
        self.statuses().map(|(_, s)| s.build).find(is_next)
    }
}

impl Operator {
    /// Has every replica that can be reached skip `command`, and returns how things stand once
    /// they have the order. The command's client gets
    /// [`Error::SkippedByOrder`](crate::Error::SkippedByOrder).
    ///
    /// It fails unless `n - t` replicas name the command, and none says that it has applied it.
    pub async fn skip(&self, command: &StuckCommand) -> Result<Assessment, OperatorError> {
        self.skip_by(command, command.ticket).await
    }

    /// Like [`skip`](Self::skip), for every command of its round. Each client gets that error.
    pub async fn skip_round(&self, command: &StuckCommand) -> Result<Assessment, OperatorError> {
        self.skip_by(command, command.round_ticket).await
    }

    async fn skip_by(
        &self,
        command: &StuckCommand,
        ticket: Digest,
    ) -> Result<Assessment, OperatorError> {
        if self.is_at_one_voter() {
            let why = "only the other voters can tell whether it is safe to skip";
            return Err(OperatorError(format!("{command} was not skipped: {why}")));
        }
        let now = self.assess().await;
        if let Some(why) = now.objection(command, &ticket, now.quorum()) {
            return Err(OperatorError(format!("{command} was not skipped: {why}")));
        }
        let lacks = |status: &Status| !status.skips.contains(&ticket);
        let what = "some replicas do not have the order";
        self.see_through((Ruling::Skip, ticket), lacks, what).await
    }

    /// Switches to `version` although some replicas lack it, and returns how things stand once it
    /// is in force. It takes `n - t` replicas with that build. The others halt at the switch,
    /// until they have the build too.
    pub async fn switch(&self, version: Version) -> Result<Assessment, OperatorError> {
        let now = self.assess().await;
        let quorum = now.quorum();
        if now.next_version(quorum) != Some(version) {
            return Err(OperatorError(format!(
                "a switch to {version} takes {} replicas that have that build, and run an older one",
                quorum.live()
            )));
        }
        let awaits = |status: &Status| status.build == version && version.exceeds(status.version);
        let what = "the cluster has not switched";
        self.see_through((Ruling::Switch, version.ticket()), awaits, what)
            .await
    }

    /// Gives an order to the replicas that are `due` for it, until none is that it has a key for.
    async fn see_through(
        &self,
        (ruling, ticket): (Ruling, Digest),
        is_due: impl Fn(&Status) -> bool,
        failure: &str,
    ) -> Result<Assessment, OperatorError> {
        let (began, mut refusals) = (Instant::now(), None::<Vec<String>>);
        loop {
            let now = self.assess().await;
            let due = now.statuses().filter(|(_, status)| is_due(status));
            let mut due: Vec<Ticket> = due.map(|(replica, _)| (replica, ticket)).collect();
            if refusals.is_none() {
                self.expect_a_key(&due)?;
            }
            due.retain(|(replica, _)| self.key_for(*replica).is_some());
            if due.is_empty() {
                return Ok(now);
            }
            if began.elapsed() >= self.timeout {
                return Err(self.late(failure, &refusals.unwrap_or_default()));
            }
            refusals = Some(self.order(ruling, &due).await);
            sleep(POLL).await;
        }
    }
}
