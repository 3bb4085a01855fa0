//! Lies about a change of era, and the lies of a follower.

use std::sync::Arc;

use bytes::Bytes;
use smr_engine::{
    Digest, Engine, ReplicaId, Round, Signature,
    charter::Charter,
    crypto::Signer,
    era::{Activation, Amendment, Endorsement},
    request::Bundle,
    store::{Certificate, Checkpoint},
    wire::Frame,
};

use super::{Adversary, Attack};
use crate::{
    keys::Keys,
    node::{Node, Role},
};

/// What the adversary takes from one era into the next, to send again there.
#[derive(Clone)]
pub(crate) struct Kept(Vec<Bytes>, Vec<Bundle>);

impl Adversary {
    pub fn kept(&self) -> Kept {
        Kept(self.frames.clone(), self.bundles.clone())
    }

    pub fn inherit(&mut self, kept: Kept) {
        Kept(self.frames, self.bundles) = kept;
    }

    /// Whether a liar keeps its activations from a node, or from a client.
    pub fn hoards(&mut self, from: Option<usize>) -> bool {
        let is_favoured = from.is_some_and(|node| self.camp(node) > 0);
        (self.uses(Attack::Silent) && self.zeal > 50) || (self.uses(Attack::Hoard) && !is_favoured)
    }

    /// Changes what `liar` says to node `to` of the next era's opening state.
    pub(super) fn forge_endorsement(&mut self, frame: &mut Frame, liar: &Node, to: usize) {
        let Some(checkpoints) = frame.checkpoints.as_mut() else {
            return;
        };
        if self.uses(Attack::Hoard) {
            // So that only liars can put an activation together, if its signature is needed.
            checkpoints.endorsement = None;
        }
        if !self.tries(Attack::FalseEndorsements) {
            return;
        }
        let own = checkpoints.endorsement.take();
        let Some(mut endorsement) = own.or_else(|| self.endorsement.clone()) else {
            return;
        };
        let (camp, dice, key) = (self.camp(to), &mut self.dice, &liar.setup.signer);
        let Endorsement {
            charter,
            checkpoint,
            as_old,
            as_new,
        } = &mut *endorsement;
        let seat = as_new.map_or(ReplicaId::new(dice.index(8) as u8), |(seat, _)| seat);
        let kind = dice.index(6);
        match kind {
            0 => checkpoint.digest = Digest([camp as u8; 32]),
            1 => checkpoint.round.0 += 1 + camp,
            _ => {}
        }
        *as_old = Some(key.sign(&Endorsement::farewell(charter, checkpoint)));
        *as_new = Some((seat, key.sign(&checkpoint.statement(charter))));
        match kind {
            2 => *as_old = Some(Signature(dice.bytes())),
            3 => *as_new = Some((ReplicaId::new(dice.index(8) as u8), Signature(dice.bytes()))),
            4 => endorsement = self.endorsement.clone().unwrap_or(endorsement),
            _ => {}
        }
        checkpoints.endorsement = Some(endorsement);
    }

    /// What a follower sends in place of its engine's `frame`: at times what a voter might.
    pub(super) fn forge_as_follower(&mut self, frame: &mut Frame, keys: &Keys) {
        let heard = self.dice.choose(&self.frames).cloned();
        let heard = heard.and_then(|bytes| Frame::decode(&bytes, keys.members.quorum).ok());
        if let Some(heard) = heard.filter(|_| self.dice.percent(self.zeal / 2)) {
            *frame = Frame {
                wants: frame.wants.take(),
                survey: frame.survey,
                ..heard
            };
        }
        if self.dice.percent(self.zeal) {
            let header = &mut frame.header;
            header.applied.0 = (header.applied.0).saturating_add(self.dice.pick([0, 1, 1000]));
            (header.durable, header.voting, header.asking) = (header.applied, true, true);
            header.trace.0 ^= 1;
        }
    }

    /// An activation of `amendment` with no signatures but the liars', however often repeated.
    pub fn forge_activation(
        &mut self,
        amendment: &Amendment,
        engine: &Engine,
        nodes: &[Node],
    ) -> Option<Bytes> {
        if !self.tries(Attack::FalseActivations) || !self.dice.percent(30) {
            return None;
        }
        let (charter, dice) = (&amendment.charter, &mut self.dice);
        let checkpoint = Checkpoint {
            round: Round(engine.position().1.0 + dice.between(0, 1)),
            digest: Digest([0xee; 32]),
            ..Checkpoint::default()
        };
        let liars = nodes.iter().filter(|node| node.role == Role::Byzantine);
        let keys = Vec::from_iter(liars.map(|liar| liar.setup.signer.clone()));
        let padding = dice.index(3);
        let sign = |charter: &Charter, statement: Digest| {
            let signed = |key: &Arc<dyn Signer>| {
                Some((charter.seat_of(&key.public())?, key.sign(&statement)))
            };
            let mut own = Vec::from_iter(keys.iter().filter_map(signed));
            own.sort_unstable();
            let all = own.iter().copied().cycle().take(charter.voters.len());
            match padding {
                0 => own,
                1 => all.collect(),
                _ => (all.zip(0..).map(|((_, its), id)| (ReplicaId::new(id), its))).collect(),
            }
        };
        let forgery = Activation {
            amendment: amendment.clone(),
            farewells: sign(
                &engine.members().charter,
                Endorsement::farewell(&charter.hash(), &checkpoint),
            ),
            opening: Certificate {
                checkpoint,
                signatures: sign(charter, checkpoint.statement(&charter.hash())),
            },
        };
        Some(forgery.encode())
    }
}
