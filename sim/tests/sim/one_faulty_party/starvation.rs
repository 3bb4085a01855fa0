//! Every correct client is served, whatever one replica or one other client does.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_engine::{
    Context, Input, ReplicaId, Round, Signature, StateMachine, Timestamp,
    batch::EncodedBatch,
    codec,
    crypto::Signer,
    request::{Bundle, Packed, Request, Sequence, Session},
};
use smr_sim::{CallId, CallRecord, Dice, Envelope, Fate, World, ms};

use super::{ROAMING, TIMEOUT, call, stage};

/// Far more than a correct client should have to wait.
const FAIR_ROUNDS: u64 = 32;

/// Gives as many bytes as a command asks for, or does some work.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Source;

const SMALL: usize = 1;
/// Eight of these are all the output that a slot may have.
const LARGE: usize = 1 << 20;
/// Three of these are more work than a slot may have.
const COSTLY: usize = 0;

impl StateMachine for Source {
    type Command = usize;
    type Output = Bytes;

    fn apply(&mut self, bytes: usize, context: &Context) -> Bytes {
        context.charge(if bytes == COSTLY { 7_500_000 } else { 0 });
        vec![1; bytes].into()
    }
}

/// An admitted key that makes its own bundles, and never waits for an answer.
struct Rogue(Arc<dyn Signer>);

impl Rogue {
    /// A properly signed bundle that is to go through `node`.
    fn bundle(
        &self,
        world: &mut World<Source>,
        node: usize,
        (channel, sequence): (u32, u64),
        commands: &[usize],
    ) -> Bundle {
        let (client, mut packed) = (self.0.public(), Vec::new());
        for command in commands {
            // The checkers must know of each command, or they would take it for a forgery.
            let call = CallId(world.calls.len() as u64);
            let command = Bytes::from(codec::encode(command).unwrap());
            let witnessed = codec::encode(&(call, &command, Bytes::new())).unwrap();
            Packed::push(&mut packed, &witnessed);
            world.calls.push(CallRecord {
                client,
                command,
                follows: false,
                sent: Timestamp(0),
                started: 0,
                ended: None,
            });
        }
        let mut bundle = Bundle {
            session: Session {
                client,
                instance: 7,
                channel,
            },
            sequence: Sequence(sequence),
            born: Round(world.position(node)),
            commands: Packed(packed.into()),
            permit: Some(world.keys.permit(&client)),
            signature: Signature::default(),
            terms: None,
        };
        bundle.signature = self.0.sign(&bundle.digest(&world.keys.members.cluster));
        bundle
    }

    /// The bundles of other keys that a frame offers.
    fn loot(&self, envelope: &Envelope) -> Vec<Bundle> {
        let batches = envelope.frame().unwrap().batches;
        let batches = batches.iter().filter_map(EncodedBatch::decode);
        let bundles = batches.flat_map(|batch| batch.bundles);
        let theirs = |bundle: &Bundle| bundle.session.client != self.0.public();
        bundles.filter(theirs).collect()
    }
}

fn submit(bundle: Bundle) -> Input {
    Input::Request(Request::Submit(bundle))
}

/// The liar has the first lane, so its copy of a bundle applies before the original.
#[test]
fn a_bundle_that_a_liar_copies_is_still_served() {
    const LIAR: usize = 0;
    let latency = ms(8);
    let mut world = stage::<Source>(
        || SMALL,
        |scenario| (scenario.byzantine, scenario.latency) = (vec![LIAR], latency),
    );
    for client in [LIAR, ROAMING, ROAMING, ROAMING, ROAMING] {
        call(&mut world, client, SMALL);
    }
    world.run_for(ms(100)).unwrap();
    world.nodes[LIAR].ignores_clients = true;
    world.intercept(|envelope| match envelope.to {
        LIAR => Fate::Hold,
        _ => Fate::Deliver,
    });

    let rogue = Rogue(world.keys.replicas[LIAR].clone());
    let (mut link, mut copies) = (VecDeque::new(), 0);
    let last_round = world.position(1) + FAIR_ROUNDS;
    let victim = world.submit_all(ROAMING, vec![SMALL], TIMEOUT);
    while world.ending(victim).is_none() && world.position(1) < last_round {
        world.run_for(Duration::from_micros(250)).unwrap();
        // The liar sees a frame no sooner than anybody else.
        let now = world.now();
        link.extend(
            world
                .take_held()
                .into_iter()
                .map(|held| (now + latency, held)),
        );
        let mut inputs = Vec::new();
        while let Some((_, envelope)) = link.pop_front_if(|(due, _)| *due <= now) {
            let loot = rogue.loot(&envelope);
            if !loot.is_empty() {
                copies += 1;
                let reads = rogue.bundle(&mut world, LIAR, (0, copies), &[LARGE; 8]);
                inputs.extend([reads].into_iter().chain(loot).map(submit));
            }
            let from = ReplicaId::new(envelope.from as u8);
            inputs.push(Input::Frame(from, envelope.bytes));
        }
        if !inputs.is_empty() {
            world.feed_all(LIAR, inputs);
        }
    }
    assert!(copies > 0, "the liar never got to copy a bundle");
    assert!(
        world.output(victim).is_some(),
        "not served in {FAIR_ROUNDS} rounds, after {copies} copies: {:?}",
        world.ending(victim)
    );
}

/// No replica is faulty.
#[test]
fn a_key_with_many_sessions_crowds_out_only_itself() {
    const LANE: usize = 3;
    const BUNDLES_PER_ROUND: usize = 128;
    let mut world = stage::<Source>(
        || SMALL,
        |scenario| (scenario.latency, scenario.rules.sessions) = (ms(4), 512),
    );
    let rogue = Rogue(world.keys.stranger(&mut Dice::new(1, "sessions")));
    let (mut channels, mut filled, mut victims) = (0.., None, Vec::new());
    // Between two of the victim's commands, the rogue opens more sessions than the table holds.
    for _ in 0..3 {
        victims.push(world.submit_all(ROAMING, vec![SMALL], TIMEOUT));
        for _ in 0..150 {
            let round = world.position(LANE);
            if filled.replace(round) != Some(round) {
                let empty = |channel| submit(rogue.bundle(&mut world, LANE, (channel, 1), &[]));
                let inputs = channels
                    .by_ref()
                    .take(BUNDLES_PER_ROUND)
                    .map(empty)
                    .collect();
                world.feed_all(LANE, inputs);
            }
            world.run_for(ms(1)).unwrap();
        }
    }
    assert!(
        channels.start as usize > world.scenario.rules.sessions,
        "the table never filled"
    );
    for victim in victims {
        assert!(world.output(victim).is_some(), "{:?}", world.ending(victim));
    }
}

/// The number of rounds that it takes `client` to have a small command answered.
fn rounds_to_serve(world: &mut World<Source>, client: usize) -> u64 {
    let before = world.checks.rounds();
    let victim = call(world, client, SMALL);
    assert!(world.output(victim).is_some(), "{:?}", world.ending(victim));
    world.checks.rounds() - before
}

#[test]
fn a_key_that_fills_a_lane_with_costly_bundles_delays_another_by_a_turn() {
    const LANE: usize = 1;
    let mut world = stage::<Source>(|| SMALL, |_| {});
    call(&mut world, LANE, SMALL);
    let rogue = Rogue(world.keys.stranger(&mut Dice::new(1, "costly")));
    let bundles =
        (0..600).map(|channel| rogue.bundle(&mut world, LANE, (channel, 1), &[COSTLY; 4]));
    let inputs = bundles.map(submit).collect();
    world.feed_all(LANE, inputs);
    assert!(rounds_to_serve(&mut world, LANE) <= 4);
    assert!(
        world.checks.history.len() < 30,
        "a round's work has no bound"
    );
}

#[test]
fn a_costly_pipeline_delays_no_other_caller_of_its_own_client() {
    let mut world = stage::<Source>(|| SMALL, |scenario| scenario.padding = 1000);
    let last = world.submit_all(ROAMING, vec![COSTLY; 400], TIMEOUT);
    world.run_for(ms(20)).unwrap();
    let written = world.nodes[0].disk.bytes_written();
    assert!(rounds_to_serve(&mut world, ROAMING) <= 4 && world.ending(last).is_none());
    world.await_answers().unwrap();
    assert!(world.output(last).is_some());
    // What a round has no budget for is sent again, but not all of it each time.
    assert!(world.nodes[0].disk.bytes_written() - written < 400 * 1000 * 10);
}
