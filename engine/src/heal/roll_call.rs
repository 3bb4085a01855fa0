//! Keeps a replica from voting with an old copy of its disk.
//!
//! After reading its disk, a replica hears every peer before it votes, since any one of them
//! may be the only one that knows better. The wait has a limit, as peers may be down. The limit
//! decides how much survives a fault beyond `t`, and never what is safe within `t`.

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use crate::{
    facts::Facts,
    peers::Offence,
    store::Certificate,
    time::{Now, Since},
};

#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct RollCall {
    /// Since when it has waited for its peers, if it still does.
    open: Option<Since>,
    /// A certificate has been held against it. That counts once, as nothing voids a signature.
    cited: bool,
}

impl RollCall {
    pub fn new(now: Now) -> RollCall {
        RollCall {
            open: Some(Since::start(now)),
            cited: false,
        }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Ends it at once, as another has just vouched for this disk.
    pub fn waive(&mut self) {
        self.open = None;
    }

    pub fn reopen(&mut self, now: Now) {
        self.open = Some(Since::start(now));
    }

    /// Ends it once all have answered, or its time is up, and says whether it did. A replica that has
    /// strayed waits out the time, so that the others who did hear of it too before it votes again.
    pub fn close_if_over(&mut self, facts: Facts, now: Now) -> bool {
        let tuning = &facts.setup.tuning;
        let limit = tuning
            .quorum_after
            .map_or(tuning.roll_call, |timer| tuning.roll_call.min(timer));
        let is_over = |since: &mut Since| {
            let answered = facts.peers.iter().all(|peer| peer.vetted.is_some());
            (answered && facts.journal.past().strayed.is_none()) || since.is_over(now, limit)
        };
        self.open.take_if(is_over).is_some()
    }

    /// Whether `peer` has just shown a certificate with this replica's signature on a checkpoint
    /// that its disk never reached. That outlasts the peer's log, which holds the stamps.
    pub fn is_cited_by(&mut self, facts: Facts, peer: ReplicaId) -> Result<bool, Offence> {
        if self.cited || !facts.is_ordering() || facts.has_lost_votes() {
            return Ok(false);
        }
        let (setup, lineage) = (facts.setup, &facts.journal.past().lineage);
        let is_beyond = |Certificate { checkpoint, .. }: &&Certificate| match checkpoint.epoch {
            epoch if epoch == facts.epoch() => checkpoint.round > facts.round(),
            epoch => epoch > facts.epoch() && lineage.exit_from(epoch).is_none(),
        };
        let shown = facts
            .peers
            .get(peer)
            .into_iter()
            .flat_map(|peer| peer.checkpoints.certificates());
        let own = shown.filter(is_beyond).find_map(|certificate| {
            let (_, own) = certificate
                .signatures
                .iter()
                .find(|(id, _)| *id == setup.me)?;
            Some((certificate.checkpoint.statement(&setup.members.era), own))
        });
        let Some((statement, own)) = own else {
            return Ok(false);
        };
        self.cited = setup
            .members
            .signed(&*setup.signer, setup.me, &statement, own);
        self.cited.then_some(true).ok_or(Offence {
            peer,
            what: "a certificate that does not verify",
        })
    }
}
