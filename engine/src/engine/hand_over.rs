//! The engine's side of a change of era: it endorses the opening state, and lets go of its own.

use std::{io, mem};

use super::{io::Output, job::Task, memory::Memory, state::Engine};
use crate::{
    era::{Activation, Amendment, Chain, Seat},
    heal::{carry_over, stake_against_era},
    id::Round,
    loss::Loss,
    status::{Event, Role},
    store::Fault,
    sync::Opening,
    time::Now,
};

/// What an engine hands to that of the next era.
pub(crate) struct Legacy {
    /// It cannot have voted in that era.
    pub is_unused: bool,
    /// What awaits an operator's acknowledgment.
    pub losses: Vec<Loss>,
}

impl Engine {
    /// The job that computes the opening state, if that is due.
    pub(super) fn opening_task(&mut self) -> Result<Option<Task>, Fault> {
        let (facts, setup) = (self.facts(), &self.setup);
        let hand_over = &self.memory.sync.hand_over;
        let Some(premises) = setup.premises.clone() else {
            return Ok(None);
        };
        if !facts.execution.is_closed() || !hand_over.is_due(facts, self.app.size_hint(), self.now)
        {
            return Ok(None);
        }
        let Some(amendment) = facts.head().closed_by(&setup.members, &*setup.signer) else {
            // Only a round can drop the record.
            self.memory.heal.audit.force();
            return Ok(None);
        };
        self.mark_next_era_unused()?;
        Ok(Some(Task::Opening(Box::new(Opening {
            premises,
            amendment,
            epoch: facts.epoch(),
            state: facts.execution.capture(&self.app),
        }))))
    }

    /// Notes that it has cast no vote in the era that follows a closed one, if it is sure of that.
    /// A checkpoint past the closing hides since when it has had its votes, so this comes first.
    pub(super) fn mark_next_era_unused(&self) -> Result<(), Fault> {
        let (setup, head) = (&self.setup, self.memory.head());
        // A recovery since the closing has given it its votes back, but only those of this era.
        let lineage = &self.memory.journal.past().lineage;
        let recovered = lineage.origin_of(self.facts().epoch());
        if let Some(premises) = &setup.premises
            && recovered.is_none_or(|at| at.round < head.told_position())
            && self.has_kept_votes_since(head.told_position())
            && let Some(Amendment { charter, .. }) = head.closed_by(&setup.members, &*setup.signer)
            && let seat @ Seat {
                role: Role::Voter, ..
            } = premises.seat(&charter)
        {
            premises.store(&charter, &seat).mark_unused()?;
        }
        Ok(())
    }

    /// Whether it has all its votes from before the era closed at `position`. One that lost them
    /// later may have lost those of the next era too, even if it has rejoined this one since.
    fn has_kept_votes_since(&self, position: Round) -> bool {
        let standing = self.memory.standing();
        !self.setup.is_follower() && standing.is_intact() && standing.votes_from <= Some(position)
    }

    pub(super) fn assemble(&mut self) {
        let (hand_over, mut offences) = (&self.memory.sync.hand_over, Vec::new());
        if !self.setup.is_follower() {
            self.assembled = hand_over
                .assemble(self.facts(), &mut offences)
                .map(Box::new);
        }
        for offence in &offences {
            self.memory.peers.drop_endorsement(offence.peer);
        }
        offences.retain(|offence| self.setup.quorum().contains(offence.peer));
        self.blame(offences);
    }

    /// The activation that it has just put together, if it has.
    pub(crate) fn take_activation(&mut self) -> Option<Box<Activation>> {
        self.assembled.take()
    }

    /// Lets go of this era for that of `activation`. `None` while it should stay: its own opening
    /// state is under way, its disk has failed, or an operator must accept a loss first.
    pub(crate) fn resign(&mut self, activation: &Activation, now: Now) -> Option<Legacy> {
        self.now = now;
        // Whatever is wrong here, the next step mends it.
        self.check_memory().ok()?;
        let (facts, charter) = (self.facts(), activation.amendment.charter.hash());
        let closing = facts.head().tenure.closing.as_ref();
        let is_closed = closing.is_some_and(|closing| closing.charter == charter);
        let is_computing = is_closed
            && facts.may_answer()
            && self.memory.sync.hand_over.own(facts).is_none()
            && facts
                .head()
                .closed_by(&self.setup.members, &*self.setup.signer)
                .is_some();
        let stop = self.memory.heal.stop.as_ref();
        if is_computing || stop.is_some_and(|stop| stop.is_for_disk()) {
            return None;
        }
        let stake = stake_against_era(facts, activation);
        let opening = activation.opening.checkpoint;
        // A recovery since then has given it its votes back, but only those of this era.
        let is_unused = facts.epoch() <= opening.epoch && self.has_kept_votes_since(opening.round);
        let may_go = self.may_give_up(stake.as_ref());
        let Memory { nonces, heal, .. } = &mut self.memory;
        let mut losses = heal.consent.losses().to_vec();
        losses.extend(stake.map(|stake| stake.to_loss(now.wall, nonces.draw(&self.setup, now))));
        self.reseal();
        may_go.then_some(Legacy { is_unused, losses })
    }

    /// Takes over what outlasts an era from the engine `before`. If that saw the closing happen,
    /// its roll call stands for this one's, in a folder that `is_new`.
    pub(crate) fn succeed(&mut self, mut before: Engine, is_new: bool) {
        if before.memory.feed.end() == self.memory.feed.end() {
            self.memory.feed = mem::take(&mut before.memory.feed);
        }
        if is_new && before.memory.sync.hand_over.has_witnessed() {
            self.memory.heal.roll_call.waive();
        }
        self.counters = before.counters;
        let events = before.out.into_iter();
        self.out.splice(
            ..0,
            events.filter(|output| matches!(output, Output::Event(_))),
        );
        self.reseal();
    }

    /// Whether a loss may be on record. An engine that has stopped may not have read that.
    pub(crate) fn has_losses(&self) -> bool {
        self.is_stopped() || !self.memory.heal.consent.losses().is_empty()
    }

    /// Whether it has a state of its era.
    pub(crate) fn has_opened(&self) -> bool {
        !self.facts().unopened
    }

    /// Tells it of the eras up to its own, whose folders a recovery may need.
    pub(crate) fn descend_from(&mut self, chain: Chain) {
        self.ancestry = Some(chain);
    }

    /// Before it reports to a recovery with no state of its era.
    pub(super) fn fall_back_on_earlier_era(&mut self) -> Result<(), Fault> {
        if let Some(chain) = self.ancestry.as_ref().filter(|_| !self.has_opened())
            && let Some(round) = carry_over(&self.setup, &self.store, chain)?
        {
            let slot = self.setup.first_slot(round);
            self.report_repair(format!(
                "wrote its state at slot {slot} again from the files of an earlier era"
            ));
        }
        Ok(())
    }

    /// Adds an event of its host's to what the next step returns.
    pub(crate) fn relay(&mut self, event: Event) {
        match event {
            Event::Repaired(how) => self.report_repair(how),
            event => self.report(event),
        }
    }

    /// The same, for a write or a read that failed.
    pub(crate) fn relay_failure(&mut self, error: &io::Error) {
        self.report(Event::DiskFailed(error.to_string()));
    }
}
