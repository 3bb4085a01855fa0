//! The one way in which a replica gives up state.

use super::{memory::Memory, state::Engine};
use crate::{
    heal::{Stake, Succession, record_loss, set_history_aside},
    status::Event,
    store::{Certificate, Fault, Standing},
};

impl Engine {
    /// Replaces this replica's history, unless what is at stake awaits an operator. Says whether it
    /// did. Nothing else takes a log, or a state with no newer one, out of use.
    ///
    /// It goes on from `state`, a certified one whose snapshot is on disk; or from none, to fetch
    /// one later.
    pub(super) fn give_up(
        &mut self,
        Succession { stake, lineage }: Succession,
        state: Option<&Certificate>,
        standing: Standing,
    ) -> Result<bool, Fault> {
        // Loss is a decision.
        if !self.may_give_up(stake.as_ref()) {
            return Ok(false);
        }
        // It is on record before any file moves, so that no crash can hide it.
        let draw = || self.memory.nonces.draw(&self.setup, self.now);
        let set = match &stake {
            Some(stake) => record_loss(&self.store, stake, self.now.wall, draw)?,
            None => self.store.next_aside()?,
        };
        if let Some(certificate) = state {
            self.save_base(certificate, standing)?;
        }
        let (kept, journal) = (
            state.map(|state| state.checkpoint),
            &mut self.memory.journal,
        );
        journal.succeed(lineage, kept);
        // Files are kept, not removed.
        set_history_aside(&self.store, journal, set, kept.as_ref(), standing)?;
        self.reload_after_change()?;
        if let Some(stake) = stake {
            self.report_given_up(stake.loses);
        }
        Ok(true)
    }

    /// Whether `stake`, if there is one, may be given up now. If not, the replica asks its operator.
    pub(super) fn may_give_up(&mut self, stake: Option<&Stake>) -> bool {
        let (Memory { nonces, heal, .. }, setup, now) = (&mut self.memory, &self.setup, self.now);
        stake.is_none_or(|stake| {
            heal.consent
                .allows(stake, setup.tuning.on_loss, now, || nonces.draw(setup, now))
        })
    }

    /// Stores what makes the next load go on from `certificate`.
    pub(super) fn save_base(
        &mut self,
        certificate: &Certificate,
        standing: Standing,
    ) -> Result<(), Fault> {
        self.memory.journal.set_standing(standing);
        self.save()?;
        Ok(self.store.save_certificate(certificate)?)
    }

    pub(super) fn report_given_up(&mut self, what: String) {
        self.counters.states_given_up = self.counters.states_given_up.saturating_add(1);
        self.report(Event::GaveUp(format!(
            "{what}; the old files are kept as aside-* in the data folder"
        )));
    }
}
