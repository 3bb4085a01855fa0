//! Holds a cluster that has healed from corruption to what the oracle found left.

use super::{corrupt::Corrupter, oracle::Remains, tape::Tape};
use crate::{Failure, Promise, World};

/// What a cluster owes its clients after a fault.
pub(super) struct Debt {
    /// What the honest replicas could rebuild.
    remains: Remains,
    /// Something false had a valid seal, checksum or signature, or a replica lies. Then no
    /// replica can tell the truth from the rest, and with `"proceed"` it does not ask.
    is_undecidable: bool,
}

impl Debt {
    pub fn after(corrupter: &Corrupter, world: &World<Tape>, liars_take_part: bool) -> Debt {
        let disks = world.honest();
        let mut memories = disks.clone();
        memories.retain(|node| !corrupter.disturbed.contains(node));
        let liars = world.scenario.byzantine.len() * usize::from(liars_take_part);
        let misleading = corrupter.forged.len() + liars;
        Debt {
            remains: Remains::survey(world, &disks, &memories),
            is_undecidable: corrupter.forged_signatures
                || (misleading > 0 && !world.within_budget()),
        }
    }

    pub fn collect(&self, world: &mut World<Tape>) -> Result<(), Failure> {
        let (owed, mut lost) = (self.remains.calls(world), world.lost(0));
        lost.retain(|call| owed.contains(call));
        if !self.is_undecidable {
            world.marks.hit("the oracle decided");
        }
        if lost.is_empty() {
            return Ok(());
        }
        if self.is_undecidable {
            world
                .marks
                .hit("less was kept than was left, among forgeries or lies");
        } else if self.remains.is_forked(world) && world.has_loss_on_record() {
            world
                .marks
                .hit("of two acknowledged histories, one was given up");
        } else {
            let message = format!("the acknowledged commands {lost:?} were left, and are lost");
            world.judge(Err((Promise::Kept, message)));
        }
        world.verdict()
    }
}
