//! Faults in what a machine holds of the eras: its activations, and the record of a closing.

use smr_engine::{
    Era, Round,
    era::{Activation, Amendment, Endorsement},
    execute::{Head, State},
    store::{Checkpoint, SnapshotWriter, Store},
};

use super::{
    Corrupter, Files, Reach,
    files::{certify_with, damage},
};
use crate::{World, healing::Tape};

impl Corrupter {
    /// Strikes the activations of a node that runs a host.
    pub(super) fn corrupt_activations(&mut self, world: &mut World<Tape>, node: usize) -> String {
        let kind = self.mutator.dice.index(match self.reach {
            Reach::Memory | Reach::Seal => 1,
            Reach::Signatures if self.forges => 7,
            Reach::Files | Reach::Signatures => 5,
        });
        let (dice, era) = (&mut self.mutator.dice, world.era().0);
        if kind == 0 || kind == 4 {
            let host = world.nodes[node].engine.as_mut();
            if let Some(chain) = host.and_then(|it| it.host_mut()).map(|it| it.chain_mut()) {
                *chain = chain.up_to(Era(dice.between(0, era.saturating_sub(1))));
            }
        }
        let own = &world.nodes[node];
        let mut disks = Vec::from_iter(own.site.iter().map(|site| &site.shelf).chain([&own.disk]));
        dice.shuffle(&mut disks);
        disks.truncate([0, 1, 2, 2, 2, 0, 0][kind]);
        for disk in disks {
            let files = disk.files().into_iter();
            let (mut activations, mut others): (Files, Files) =
                files.partition(|(name, _)| name.starts_with("activation"));
            if kind <= 2 {
                damage(&mut activations, dice);
                others.extend(activations);
            }
            disk.set_files(others);
        }
        match kind {
            0 => "its memory loses some".into(),
            1 => "one copy is damaged".into(),
            2 => "both copies are damaged".into(),
            3 => "every file is deleted".into(),
            4 => "every file is deleted, and its memory loses some".into(),
            _ => (self.forge_activation(world, node)).unwrap_or_else(|| "nothing".into()),
        }
    }

    /// Stores an activation of the last charter that was signed, with a state that never was.
    fn forge_activation(&mut self, world: &mut World<Tape>, node: usize) -> Option<String> {
        let amendment = world.proposals.last()?.amendment.clone();
        let (charter, own) = (&amendment.charter, &world.nodes[node]);
        let (site, engine, dice) = (
            own.site.as_ref()?,
            own.engine.as_ref()?,
            &mut self.mutator.dice,
        );
        let mut state = State::first(own.setup.members.quorum.n(), engine.state().clone());
        state.head = engine.memory().head().clone();
        if state.head.round > Head::LAST_ROUND {
            return None;
        }
        state.head.round = Round(state.head.round.0 + dice.pick([0, 0, 1, 1000]));
        let state = state.into_opening(charter, Default::default());
        let store = site.premises.store(charter, &site.premises.seat(charter));
        let has_snapshot = dice.percent(50);
        let mut writer =
            SnapshotWriter::new(has_snapshot.then_some(&store), &charter.rules).ok()?;
        state.write(&mut writer).ok()?;
        let checkpoint = Checkpoint {
            epoch: engine.position().0,
            round: state.head.round,
            chain: state.head.chain,
            digest: writer.finish().ok()?,
        };
        store_activation(world, node, &endorse(world, &amendment, checkpoint)?)?;
        self.forged_signatures = true;
        world.marks.hit("an activation was forged");
        Some(format!(
            "one of era {} is forged, for {checkpoint:?}; its snapshot exists: {has_snapshot}",
            charter.era
        ))
    }
}

/// An activation that every old and new voter seems to have signed.
pub fn endorse(
    world: &World<Tape>,
    amendment: &Amendment,
    checkpoint: Checkpoint,
) -> Option<Activation> {
    let hash = amendment.charter.hash();
    let (old, farewell) = (
        world.keys_of(&amendment.charter.parent)?,
        Endorsement::farewell(&hash, &checkpoint),
    );
    let signers = old.members.quorum.replicas().zip(&old.replicas);
    Some(Activation {
        amendment: amendment.clone(),
        opening: certify_with(world.keys_of(&hash)?, checkpoint),
        farewells: signers.map(|(id, key)| (id, key.sign(&farewell))).collect(),
    })
}

/// Puts `activation` on the node's shelf, under a valid checksum.
pub fn store_activation(world: &World<Tape>, node: usize, activation: &Activation) -> Option<()> {
    let (own, charter) = (&world.nodes[node], &activation.amendment.charter);
    let shelf = own.site.as_ref()?.shelf.clone();
    let store = Store::new(shelf, charter.cluster, own.id(), &*own.setup.signer);
    store
        .save_activation(charter.era, &activation.encode())
        .ok()
}
