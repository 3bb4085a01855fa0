//! A liar's steady lies to a replica that needs a snapshot. Random ones only delay it.

use smr_engine::{Digest, Event, ReplicaId};
use smr_sim::{Crash, Fate, ms};

use crate::stage::*;

/// C is down, and the others have dropped the log that it needs.
fn left_behind() -> Stage {
    let mut world = stage(|scenario| scenario.rules.checkpoint_slots = 8);
    world.crash(C, Crash::Process);
    (0..24).for_each(|_| _ = write(&mut world, A));
    world.run_for(ms(20)).unwrap();
    world
}

fn catches_up_and_names_the_liar(mut world: Stage) {
    world.restart(C);
    let installed = |world: &Stage| count(world, C, fetched) > 0;
    world.demand("C installs", PATIENCE, installed).unwrap();
    assert_eq!(
        count(&world, C, |event| matches!(event, Event::PeerFault { .. })),
        1
    );
    finish(world);
}

#[test]
fn a_certificate_that_only_the_liar_signed_is_not_followed() {
    let mut world = left_behind();
    let (signer, cluster) = (world.keys.replicas[Z].clone(), world.keys.members.cluster);
    world.intercept(move |envelope| {
        if envelope.from != Z {
            // The forgery is there first.
            return Fate::Delay(ms(5));
        }
        envelope.edit(|frame| {
            for forged in frame
                .checkpoints
                .iter_mut()
                .flat_map(|checkpoints| &mut checkpoints.certified)
            {
                forged.checkpoint.digest = Digest([0xff; 32]);
                let signature = signer.sign(&forged.checkpoint.statement(&cluster));
                forged.signatures = vec![(ReplicaId::new(Z as u8), signature)];
            }
        });
        Fate::Deliver
    });
    catches_up_and_names_the_liar(world);
}

#[test]
fn a_wrong_chunk_is_not_stored() {
    let (mut world, mut lied) = (left_behind(), false);
    world.intercept(move |envelope| {
        let from = envelope.from;
        envelope.edit(|frame| match &mut frame.piece {
            Some((name, bytes)) if name.chunk.is_some() && from == Z => {
                *bytes = bytes.iter().map(|byte| byte ^ 1).collect();
                lied = true;
            }
            Some((name, _)) if name.chunk.is_some() && !lied => frame.piece = None,
            _ => {}
        });
        Fate::Deliver
    });
    catches_up_and_names_the_liar(world);
}
