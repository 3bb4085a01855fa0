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

    /// Why `command` must not be skipped now. No single replica may bring a skip about, nor may
    /// one undo a command that its client can have been told of.
    fn objection(&self, command: &StuckCommand, quorum: Quorum) -> Option<String> {
        let count = |is: &dyn Fn(&Status) -> bool| self.statuses().filter(|(_, s)| is(s)).count();
        let has_order = |status: &Status| status.skips.contains(&command.ticket);
        let named = count(&|status| has_order(status) || status.stuck.as_ref() == Some(command));
        let survived = count(&|status| !has_order(status) && status.applied_slot > command.slot);
        if survived >= quorum.weak() {
            Some(format!(
                "{survived} replicas have applied it, so it stands; the others take their state, \
                 or try it again"
            ))
        } else if named < quorum.weak() {
            Some(format!(
                "it takes {} replicas that name it, and {named} do; start the others until they \
                 stay up",
                quorum.weak()
            ))
        } else {
            None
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
    /// It fails unless `t + 1` replicas name the command, and no `t + 1` have applied it.
    pub async fn skip(&self, command: &StuckCommand) -> Result<Assessment, OperatorError> {
        let now = self.assess().await;
        if let Some(why) = now.objection(command, self.cluster.quorum()) {
            return Err(OperatorError(format!("{command} was not skipped: {why}")));
        }
        let lacks = |status: &Status| !status.skips.contains(&command.ticket);
        let what = "some replicas do not have the order";
        self.see_through((Ruling::Skip, command.ticket), lacks, what)
            .await
    }

    /// Switches to `version` although some replicas lack it, and returns how things stand once it
    /// is in force. It takes `n - t` replicas with that build. The others halt at the switch,
    /// until they have the build too.
    pub async fn switch(&self, version: Version) -> Result<Assessment, OperatorError> {
        let quorum = self.cluster.quorum();
        if self.assess().await.next_version(quorum) != Some(version) {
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
