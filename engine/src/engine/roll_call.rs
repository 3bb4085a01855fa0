//! Keeps a replica from voting with an old copy of its disk.
//!
//! After reading its disk, a replica hears every peer before it votes, since any one of them
//! may be the only one that knows better. The wait has a limit, as peers may be down. The limit
//! decides how much survives a fault beyond `t`, and never what is safe within `t`.

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::{Engine, memory::Since};
use crate::{
    Event,
    store::{Certificate, Stamp},
};

#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub(super) struct RollCall {
    /// Since when it has waited for its peers, if it still does.
    open: Option<Since>,
    /// A certificate has been held against it. That counts once, as nothing voids a signature.
    cited: bool,
}

impl RollCall {
    pub fn new(since: Since) -> RollCall {
        RollCall {
            open: Some(since),
            cited: false,
        }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }
}

impl Engine {
    /// Ends the roll call once all have answered, or its time is up. A replica that has strayed
    /// waits out the time, so that the others who did hear of it too before it votes again.
    pub(super) fn call_roll(&mut self) {
        let (memory, tuning) = (&self.memory, &self.setup.tuning);
        let Some(since) = memory.roll_call.open else {
            return;
        };
        let limit = tuning
            .quorum_after
            .map_or(tuning.roll_call, |timer| tuning.roll_call.min(timer));
        let answered = memory.peers.iter().all(|peer| peer.vetted.is_some());
        if (answered && memory.past.strayed.is_none()) || self.is_over(since, limit) {
            (self.memory.roll_call.open, self.memory.due.everything) = (None, true);
        }
    }

    /// Holds the stamps that `peer` echoes against what the disk remembers.
    pub(super) fn examine_stamps(&mut self, peer: ReplicaId, echoes: [Stamp; 2]) {
        for echo in echoes {
            if self.admit_if_refuted(&echo) {
                self.sit_out(format!(
                    "its disk is an old copy: replica {peer} holds proof of later votes"
                ));
            }
        }
    }

    /// Whether `stamp` shows that the disk has forgotten votes.
    pub(super) fn admit_if_refuted(&mut self, stamp: &Stamp) -> bool {
        let (since, memory) = (self.since(), &mut self.memory);
        if !(memory.past).is_refuted_by(stamp, &memory.stamps, self.store.secret()) {
            return false;
        }
        memory.past.admit(stamp, &mut memory.stamps, self.now.wall);
        if memory.past.strayed.is_some() {
            memory.roll_call.open = Some(since);
        }
        (memory.due.standing, memory.due.everything) = (true, true);
        true
    }

    /// Looks for its own signature on a certificate of `peer` that its disk never reached.
    /// That outlasts the peer's log, which holds the stamps.
    pub(super) fn examine_certificates(&mut self, peer: ReplicaId) {
        let (memory, setup) = (&self.memory, &self.setup);
        if memory.roll_call.cited || !memory.is_ordering() || memory.standing.votes_from.is_none() {
            return;
        }
        let is_beyond = |it: &&Certificate| match it.checkpoint.epoch {
            epoch if epoch == memory.epoch => it.checkpoint.round > memory.head.round,
            epoch => epoch > memory.epoch && memory.past.lineage.exit_from(epoch).is_none(),
        };
        let is_own = |it: &Certificate| {
            let statement = it.checkpoint.statement(&setup.members.cluster);
            let own = it.signatures.iter().find(|(id, _)| *id == setup.me);
            own.is_some_and(|(id, own)| setup.members.signed(&*setup.signer, *id, &statement, own))
        };
        let sender = memory.peers.iter().filter(|it| it.id == peer);
        let certificates = sender.flat_map(|it| &it.checkpoints.certified);
        if certificates.filter(is_beyond).any(is_own) {
            self.memory.roll_call.cited = true;
            self.sit_out(format!(
                "its disk is an old copy: replica {peer} holds a later checkpoint that it signed"
            ));
        }
    }

    fn sit_out(&mut self, why: String) {
        self.discard_report();
        if self.memory.standing.votes_from.is_some() {
            self.report(Event::Damage(why));
            self.lose_votes();
            self.memory.due.everything = true;
            self.repaired("sits out the slots whose votes may be lost".into());
        }
    }
}
