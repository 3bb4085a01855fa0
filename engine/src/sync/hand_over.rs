//! Endorses the state with which the next era opens, and puts endorsements together.
//!
//! An activation needs `n - t` old voters, so no two differ and no read of the closed era finds a
//! quorum after it. It also needs `n' - t'` new ones, each with the snapshot on its disk, so the
//! new era never depends on a machine of the old.

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use crate::{
    charter::Charter,
    era::{Activation, Amendment, Endorsement, Premises},
    execute::State,
    facts::Facts,
    id::{Digest, Epoch, PublicKey, Signature, Timestamp},
    peers::Offence,
    setup::Setup,
    status::Role,
    store::{Certificate, Checkpoint, Fault, SnapshotWriter, Store, snapshot_name},
    time::{Now, Since},
};

/// Opening states differ only after a fault. This many are kept, as any may yet be activated.
const KEPT_SNAPSHOTS: usize = 3;

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct HandOver {
    /// This replica's endorsement, and when it was made.
    own: Option<(Box<Endorsement>, Since)>,
    /// It applied the closing round for the first time in this life, after its roll call.
    witnessed: bool,
}

impl HandOver {
    pub fn witness(&mut self) {
        self.witnessed = true;
    }

    pub fn has_witnessed(&self) -> bool {
        self.witnessed
    }

    /// Its endorsement, while that is of the closing and the epoch in which it stands.
    pub fn own(&self, facts: Facts) -> Option<&Endorsement> {
        let (own, _) = self.own.as_ref()?;
        let closing = facts.head().tenure.closing.as_ref()?;
        let stands = (own.charter, own.checkpoint.epoch) == (closing.charter, facts.epoch());
        (stands && facts.may_answer()).then_some(own)
    }

    /// Whether to compute the opening state now: once power loss cannot undo the closing, and
    /// again at each audit, in case memory was wrong. `size` is that of the application's state.
    pub fn is_due(&self, facts: Facts, size: u64, now: Now) -> bool {
        let closing = facts.head().tenure.closing.as_ref();
        let gap = || facts.head().audit_gap(&facts.setup.rules, size);
        let is_old = |(_, made): &(_, Since)| made.is_over(now, gap());
        closing.is_some_and(|closing| closing.position <= facts.journal.synced())
            && facts.may_answer()
            && (self.own(facts).is_none() || self.own.as_ref().is_some_and(is_old))
    }

    pub fn note(&mut self, endorsement: Box<Endorsement>, now: Now) {
        self.own = Some((endorsement, Since::start(now)));
    }

    /// The activation, if enough replicas have endorsed what this one has. Those whose
    /// signatures do not verify are added to `offences`.
    pub fn assemble(&self, facts: Facts, offences: &mut Vec<Offence>) -> Option<Activation> {
        let (setup, own) = (facts.setup, self.own(facts)?);
        let heard = facts.peers.and_followers();
        let alike: Vec<(ReplicaId, &Endorsement)> = heard
            .filter_map(|peer| Some((peer.id, &**peer.checkpoints.endorsement.as_ref()?)))
            .chain([(setup.me, own)])
            .filter(|(_, it)| (it.charter, it.checkpoint) == (own.charter, own.checkpoint))
            .collect();
        if alike.len() < setup.quorum().live() {
            return None;
        }
        let amendment = facts.head().closed_by(&setup.members, &*setup.signer)?;
        let mut sift = |charter: &Charter, statement: Digest, pick: Pick| {
            let mut sound = Vec::new();
            for (peer, endorsement) in &alike {
                let Some((id, signature)) = pick(*peer, endorsement) else {
                    continue;
                };
                let key = charter.voters.get(id.index()).map(|voter| &voter.key);
                let signs =
                    |key: &PublicKey| setup.signer.verify_recurring(key, &statement, &signature);
                match key.is_some_and(signs) {
                    true => sound.push((id, signature)),
                    false => offences.push(Offence {
                        peer: *peer,
                        what: "an endorsement that does not verify",
                    }),
                }
            }
            sound.sort_unstable();
            sound.dedup_by_key(|(id, _)| *id);
            sound
        };
        let farewells = sift(
            &setup.members.charter,
            Endorsement::farewell(&own.charter, &own.checkpoint),
            |peer, it| Some((peer, it.as_old?)),
        );
        let statement = own.checkpoint.statement(&own.charter);
        let signatures = sift(&amendment.charter, statement, |_, it| it.as_new);
        let quorum = amendment.charter.check().ok()?;
        let is_enough =
            farewells.len() >= setup.quorum().live() && signatures.len() >= quorum.live();
        is_enough.then_some(Activation {
            amendment,
            opening: Certificate {
                checkpoint: own.checkpoint,
                signatures,
            },
            farewells,
        })
    }
}

/// Takes one of the two signatures, with its signer's index, out of a peer's endorsement.
type Pick = fn(ReplicaId, &Endorsement) -> Option<(ReplicaId, Signature)>;

/// A closed state, to be turned into an opening one on another thread.
pub(crate) struct Opening {
    pub premises: Premises,
    pub amendment: Amendment,
    pub epoch: Epoch,
    pub state: State,
}

impl Opening {
    /// Hashes the opening state, and signs it. A machine that stays writes its snapshot first.
    pub fn run(self, setup: &Setup) -> Result<Box<Endorsement>, Fault> {
        let charter = &self.amendment.charter;
        let (hash, seat) = (charter.hash(), self.premises.seat(charter));
        let store = (seat.role != Role::Retired).then(|| self.premises.store(charter, &seat));
        let state = self.state.into_opening(charter, Timestamp::default());
        let checkpoint = Checkpoint {
            epoch: self.epoch,
            round: state.head.round,
            chain: state.head.chain,
            digest: SnapshotWriter::new(store.as_ref(), &charter.rules)?.write_state(&state)?,
        };
        drop(state);
        if let Some(store) = &store {
            check_snapshot(setup, store, &checkpoint, charter)?;
        }
        let farewell = || {
            setup
                .signer
                .sign(&Endorsement::farewell(&hash, &checkpoint))
        };
        let arrival = || (seat.me, seat.signer.sign(&checkpoint.statement(&hash)));
        Ok(Box::new(Endorsement {
            charter: hash,
            checkpoint,
            as_old: (!setup.is_follower()).then(farewell),
            as_new: (seat.role == Role::Voter).then(arrival),
        }))
    }
}

/// Reads the snapshot back, as its signature lets the old era go, and bounds its siblings.
fn check_snapshot(
    setup: &Setup,
    store: &Store,
    checkpoint: &Checkpoint,
    charter: &Charter,
) -> Result<(), Fault> {
    let restored = store.restore_checkpoint(&setup.app, checkpoint, charter.voters.len())?;
    let name = snapshot_name(&checkpoint.digest);
    restored.map_err(|why| Fault::Damage(format!("the next era's {name}: {why}")))?;
    if !store.has_log()? && store.snapshots()?.len() > KEPT_SNAPSHOTS {
        store.prune_snapshots(&[checkpoint.digest])?;
    }
    Ok(())
}
