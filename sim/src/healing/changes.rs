//! Puts a change of the charter before, around or after the faults of a healing trial.

use std::time::Duration;

use smr_engine::{Host, era::Amendment};

use super::tape::Tape;
use crate::{
    Dice, Failure, Role, World,
    eras::{await_change, await_moment, plan, submit},
};

/// When a fault strikes, as seen from a hand-over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Timing {
    Before,
    During,
    After,
}

impl Timing {
    /// `None` for a cluster that never changes.
    pub fn draw(world: &mut World<Tape>, dice: &mut Dice) -> Option<Timing> {
        use Timing::{After, Before, During};
        let has_eras = world.scenario.has_eras;
        let timing = has_eras.then(|| dice.pick([Before, During, During, During, After, After]))?;
        world.marks.hit(match timing {
            Before => "a fault before a hand-over",
            During => "a fault during a hand-over",
            After => "a fault after a hand-over",
        });
        Some(timing)
    }
}

impl World<Tape> {
    /// Draws a change, submits it, and runs up to some moment of its hand-over.
    pub(super) fn start_some_change(&mut self, dice: &mut Dice) -> Result<Amendment, Failure> {
        let known = self.nodes.len();
        let draft = plan::draw(self, !self.scenario.byzantine.is_empty(), dice);
        for node in known..self.nodes.len() {
            if self.nodes[node].role == Role::Byzantine {
                self.scenario.byzantine.push(node);
            } else if !self.within_budget() {
                // It takes its state from replicas whose history the checkers do not know.
                self.nodes[node].role = Role::Corrupted;
            }
        }
        self.run_for(dice.span(Duration::ZERO, self.scenario.latency * 40))?;
        let amendment = submit(self, &[draft], dice)?.remove(0);
        await_moment(self, amendment.charter.era, dice)?;
        Ok(amendment)
    }

    /// Demands that the charter of `amendment` takes effect, if it has not yet.
    pub(super) fn complete_change(&mut self, amendment: Amendment) -> Result<(), Failure> {
        await_change(self, &[amendment])
    }

    /// Does as `smr members sync` if no honest machine has the last activation any more.
    pub(super) fn restore_lost_activations(&mut self) {
        let has_it = |node: &usize| {
            let own = &self.nodes[*node];
            own.site.as_ref().is_none_or(|site| {
                let (mut stored, disks) = (site.file.clone(), [&site.shelf, &own.disk]);
                let disks = disks.map(|disk| disk.clone() as _).into();
                Host::read_chain(&mut stored, disks, own.setup.signer.clone());
                stored.get(self.era()).is_some()
            })
        };
        if !self.honest().iter().any(has_it) {
            self.marks
                .hit("every stored copy of an activation was lost");
            self.sync_members();
        }
    }
}
