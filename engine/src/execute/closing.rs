//! How the log closes an era, and the state with which the next one opens.
//!
//! The first amendment that verifies closes the era at the end of its round. Later rounds still
//! run, for audits and healing, but change nothing that the opening state is made of. So every
//! replica computes the same one, however far past that round it has come.

use bytes::Bytes;
use smr_mvc::ReplicaId;

use super::{
    head::{Head, Lane, Trace},
    regime::Regime,
    state::State,
    tenure::{Closing, Tenure},
};
use crate::{
    charter::{Charter, Objection},
    crypto::{Membership, Signer},
    era::Amendment,
    id::{Digest, Era, Round, Timestamp},
};

impl Head {
    /// The amendment that closed the era. A record that does not verify is corruption's work, and
    /// counts as none.
    pub(crate) fn closed_by(
        &self,
        members: &Membership,
        checker: &dyn Signer,
    ) -> Option<Amendment> {
        let closing = self.tenure.closing.as_ref()?;
        let amendment = Amendment::decode(&closing.amendment).ok()?;
        let verifies = closing.position <= self.round
            && closing.charter == amendment.charter.hash()
            && amendment.verify(&members.charter, checker).is_ok();
        verifies.then_some(amendment)
    }

    /// Closes the era at the end of the present round, if the `encoded` amendment may do that.
    pub(super) fn amend(
        &mut self,
        encoded: &[u8],
        members: &Membership,
        checker: &dyn Signer,
    ) -> Result<(), Objection> {
        let amendment = Amendment::decode(encoded)?;
        let charter = amendment.charter.hash();
        // Its sender missed the hand-over. Replicas' copies of the first charter may differ.
        if amendment.charter.era != Era(0) && charter == members.era {
            return Ok(());
        }
        amendment.verify(&members.charter, checker)?;
        let closing = Closing {
            charter,
            amendment: Bytes::copy_from_slice(encoded),
            position: self.round.plus(1),
            chain: Digest::default(),
            time: self.time(members.quorum),
        };
        match self.tenure.closing.get_or_insert(Box::new(closing)).charter {
            first if first == charter => Ok(()),
            first => Err(Objection::Sibling(first)),
        }
    }

    /// The position that clients are told. A bundle that was born in a later round of a closed
    /// era would be ahead of the next one's log.
    pub(crate) fn told_position(&self) -> Round {
        let closing = self.tenure.closing.as_ref();
        closing.map_or(self.round, |closing| closing.position.min(self.round))
    }
}

impl State {
    /// A backup of the era of `old`, closed or not, as the state of a new cluster's first era.
    ///
    /// That era has no offset, so the rounds are counted anew, and the slot numbers go on.
    pub fn into_first_era(mut self, old: &Membership, new: &Membership) -> State {
        let head = &mut self.head;
        let (slot, time) = (
            head.slot(ReplicaId::new(0), old.quorum),
            head.time(old.quorum),
        );
        head.round = Round(slot.0.div_ceil(new.quorum.n() as u64));
        head.tenure = Tenure::default();
        let mut state = self.into_opening(&new.charter, time);
        state.head.tenure = Tenure::default();
        state
    }

    /// The state with which the era of `charter` opens, if this one is closed. A backup's state
    /// needs no closing: it opens a cluster as it stands, at `time`.
    pub fn into_opening(mut self, charter: &Charter, time: Timestamp) -> State {
        let (head, lanes) = (&mut self.head, charter.voters.len());
        let (round, chain, time) = match head.tenure.closing.take() {
            Some(closing) => (closing.position, closing.chain, closing.time),
            None => (head.round, head.chain, time),
        };
        let lane = Lane {
            stamp: time,
            ..Lane::default()
        };
        self.clients.refresh(round);
        self.head = Head {
            round,
            chain,
            trace: Trace::default(),
            lanes: vec![lane; lanes],
            slots: 0,
            bytes: 0,
            checkpointed: time,
            regime: Regime {
                builds: Vec::new(),
                checkpoints_due: 0,
                ..head.regime
            },
            emitted: head.emitted,
            tenure: Tenure {
                offset: head.tenure.offset.resized(round, head.lanes.len(), lanes),
                closing: None,
            },
        };
        self
    }
}
