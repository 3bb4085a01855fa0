//! What administrators do: draft a charter, hold its ceremony, sign it and submit it.

use std::{sync::Arc, time::Duration};

use smr_engine::{
    Quorum, StateMachine,
    charter::{Charter, Voter, WrappedShare},
    crypto::Signer,
    era::Amendment,
};

use super::{Cast, World};
use crate::{
    adversary::Adversary,
    failure::{Failure, Promise},
    keys::fresh_coin,
    node::Role,
};

/// How long a calm cluster gets for a hand-over.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// A charter in the making.
#[derive(Clone, Debug)]
pub struct Draft {
    /// All but its voters and its coin.
    pub charter: Charter,
    /// The node of each voter.
    pub voters: Vec<usize>,
    /// Those that are to vote with a new key.
    pub rotated: Vec<usize>,
}

impl<S: StateMachine> World<S> {
    /// Starts a follower on a new machine, with the current `cluster.toml`.
    pub fn add_follower(&mut self, role: Role) -> usize {
        let node = self.nodes.len();
        self.add_node(smr_engine::ReplicaId::new(0), role);
        let (own, key) = (&mut self.nodes[node], self.keys.stranger(&mut self.dice));
        own.disk.set_files(Default::default());
        own.settle_in(self.chain.clone(), key, true, self.dice.fork());
        self.restart(node);
        node
    }

    /// Makes an administrator's key, for a draft to name.
    pub fn add_administrator(&mut self) -> smr_engine::PublicKey {
        let key = self.keys.stranger(&mut self.dice);
        self.administrators.push(key.clone());
        key.public()
    }

    /// The next charter, with nothing changed yet.
    pub fn draft(&self) -> Draft {
        Draft {
            charter: self.chain.last().charter.next(),
            voters: self.voters(),
            rotated: Vec::new(),
        }
    }

    /// Holds the ceremony that `draft` needs, if any, and has the administrators sign it. `None` if
    /// a voter of the new era cannot take part.
    pub fn ratify(&mut self, draft: &Draft) -> Option<Amendment> {
        let (parent, mut charter) = (self.chain.last().charter.clone(), draft.charter.clone());
        let keys = draft.voters.iter().map(|node| {
            let site = self.nodes[*node].site.as_ref()?;
            Some(match draft.rotated.contains(node) {
                true => (site.keys).prepare_next(&parent, self.keys.stranger(&mut self.dice)),
                false => site.premises.seat(&parent).signer,
            })
        });
        let keys: Vec<Arc<dyn Signer>> = keys.collect::<Option<_>>()?;
        let quorum = Quorum::new(keys.len()).ok()?;
        let mut acceptances = Vec::new();
        if !(keys.iter().map(|key| key.public())).eq(parent.voters.iter().map(|it| it.key)) {
            let voter = |(node, key): (&usize, &Arc<dyn Signer>)| Voter {
                name: format!("replica-{node}"),
                key: key.public(),
                address: format!("replica-{node}"),
                share: Some(WrappedShare([1; 32])),
            };
            charter.voters = draft.voters.iter().zip(&keys).map(voter).collect();
            charter.coin = fresh_coin(quorum, &mut self.dice);
            for (node, key) in draft.voters.iter().zip(&keys) {
                self.make_folder(*node, &charter)?;
                acceptances.push(key.sign(&Amendment::acceptance(&charter.digest())));
            }
        }
        let is_liar = |(_, node): &(usize, &usize)| self.nodes[**node].role == Role::Byzantine;
        let liars = draft.voters.iter().enumerate().filter(is_liar);
        let liars = liars.map(|(index, _)| index).collect();
        self.casts.push(Cast {
            adversary: Adversary::of_later_era(&self.scenario, quorum, liars, self.dice.fork()),
            keys: self.keys.of_era(charter.clone(), quorum, keys),
            voters: draft.voters.clone(),
        });
        let mut amendment = Amendment::new(charter, acceptances);
        for administrator in &self.administrators {
            let ((more, new), key) = (amendment.lacks(&parent), administrator.public());
            if new.contains(&key) || (more > 0 && parent.administrators.contains(&key)) {
                amendment.sign(&**administrator);
            }
        }
        Some(amendment)
    }

    /// A voter's last step in a ceremony, before it accepts.
    fn make_folder(&mut self, node: usize, charter: &Charter) -> Option<()> {
        self.guard(node, |own, _| {
            let premises = &own.site.as_ref().filter(|_| own.engine.is_some())?.premises;
            let store = premises.store(charter, &premises.seat(charter));
            store.mark_unused().ok()
        })
    }

    /// Whether the charter of `amendment` has taken effect.
    pub fn has_taken_effect(&self, amendment: &Amendment) -> bool {
        self.chain.named(&amendment.charter.hash()).is_some()
    }

    /// Ratifies and submits `draft`, and gives its amendment.
    pub fn begin_change(&mut self, draft: &Draft) -> Result<Amendment, Failure> {
        let failed = || (Promise::Progress, "the ceremony fails".into());
        let amendment = self.ratify(draft);
        let amendment = amendment.ok_or_else(|| self.failure(failed()))?;
        self.propose(&amendment, None);
        Ok(amendment)
    }

    /// The same, and demands that every honest voter and follower enters its era.
    pub fn change(&mut self, draft: &Draft) -> Result<(), Failure> {
        let amendment = self.begin_change(draft)?;
        self.demand("the charter takes effect", PATIENCE, |world| {
            world.has_taken_effect(&amendment)
        })?;
        self.await_entry()
    }

    /// Demands that every honest voter and follower enters the last era.
    pub fn await_entry(&mut self) -> Result<(), Failure> {
        self.demand("every replica has entered the era", PATIENCE, |world| {
            (world.honest().into_iter()).all(|node| world.has_entered(node))
        })
    }
}
