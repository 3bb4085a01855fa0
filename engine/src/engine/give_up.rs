//! The one way in which a replica gives up state.

use super::{memory::Memory, state::Engine};
use crate::{
    heal::{Stake, Succession},
    status::Event,
    store::{Certificate, Fault, Replacement, Standing},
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
        // The old log gets all that waits for it, as it is kept.
        self.save()?;
        let Memory {
            nonces, journal, ..
        } = &mut self.memory;
        let to_loss =
            |stake: &Stake| stake.to_loss(self.now.wall, nonces.draw(&self.setup, self.now));
        // The loss goes on record and the files aside, in one step that no crash can cut in two.
        self.store.replace_history(Replacement {
            loss: stake.as_ref().map(to_loss),
            base: state.cloned(),
            past: journal.past_after(lineage, state.map(|state| state.checkpoint)),
            stamps: journal.stamps().clone(),
            standing,
        })?;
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

    pub(super) fn report_given_up(&mut self, what: String) {
        self.counters.states_given_up = self.counters.states_given_up.saturating_add(1);
        self.report(Event::GaveUp(format!(
            "{what}; the old files are kept as aside-* in the data folder"
        )));
    }
}
