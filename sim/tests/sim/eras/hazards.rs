//! The schedules that break simpler ways to change a cluster's membership.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc, sync::Arc};

use smr_engine::{
    ReplicaId, Round,
    charter::Objection,
    client::{ClientCore, ClientOutput, ClientSetup, Error, Outcome, ToClient, ToReplica},
    crypto::Membership,
    execute::{Closing, State},
    request::{Answer, Packed, Request, Verdict, outputs_digest},
    store::{Checkpoint, Log, Record, SnapshotWriter, Standing},
};
use smr_sim::{
    Access, App, Attack, Ending, Fate, Witness,
    healing::{certify, store_of},
};

use super::*;

const CORRECT: [Role; 4] = [Role::Correct; 4];

#[test]
fn old_voters_cannot_leave_while_newcomers_lack_the_state() {
    let mut world = stage(4, |scenario| scenario.dismisses = true);
    let draft = recast(&mut world, &[], &CORRECT);
    let slow = &draft.voters[2..];
    slow.iter().for_each(|it| world.nodes[*it].hold_jobs = true);
    close(&mut world, &draft, &ALL);
    world.run_for(ms(5000)).unwrap();
    assert_eq!(world.era(), Era(0));
    assert_eq!(status(&world, A).health, Health::HandingOver);

    world.release_jobs(slow[0]);
    await_era(&mut world, 1);
    write(&mut world);
    assert!(ALL.iter().all(|node| world.nodes[*node].is_gone));
    finish(world);
}

/// With a ceremony, that makes the late voter's `first-start`; without, its old log does.
#[test]
fn late_voters_vote_at_once_when_liars_sign_and_fall_silent() {
    for has_ceremony in [true, false] {
        let mut world = stage(4, |scenario| {
            (scenario.byzantine, scenario.attacks) = (vec![Z], vec![Attack::Desert]);
            scenario.dismisses = true;
        });
        let draft = match has_ceremony {
            true => recast(&mut world, &[A, B, Z], &[Role::Correct]),
            false => new_rule(&world),
        };
        let late = if has_ceremony { draft.voters[3] } else { C };
        world.begin_change(&draft).unwrap();
        world.crash(late, Crash::Power);
        await_era(&mut world, 1);
        let call = world.submit_any(0);
        world.run_for(ms(2000)).unwrap();
        assert_eq!(world.ending(call), None);

        world.restart(late);
        await_output(&mut world, call);
        finish(world);
    }
}

#[test]
fn a_wiped_voter_that_restarts_from_the_first_era_sits_out_in_the_last() {
    let mut world = stage(4, |_| {});
    for _ in 0..2 {
        world.change(&new_rule(&world)).unwrap();
        write(&mut world);
    }
    replace_folder(&mut world, D, Files::new());
    clear_shelf(&world, D);
    world.restart(D);
    assert_eq!(world.nodes[D].era(), Era(0));
    await_entry_of(&mut world, D);
    let engine = world.nodes[D].engine.as_ref().unwrap();
    assert_eq!(engine.memory().standing().votes_from, None);
    heals_without_loss(&mut world);
}

/// The checkers fail a run in which a replica loses votes, or reports damage.
#[test]
fn power_fails_everywhere_at_each_step_between_closing_and_entering() {
    let (mut before_entering, steps) = (0, 52);
    for changes in 0..steps {
        let mut world = stage(4, |scenario| scenario.seed = changes);
        let draft = new_rule(&world);
        let amendment = close(&mut world, &draft, &[A]);
        for node in ALL {
            world.crash_in_disk(node, changes, Crash::Power, ms(20));
        }
        world.submit_any(0);
        let is_down = |world: &Stage| ALL.iter().any(|node| !world.is_up(*node));
        world.demand("power fails", PATIENCE, is_down).unwrap();
        before_entering += u64::from(world.era() == Era(0));
        await_era(&mut world, 1);
        assert!(world.has_taken_effect(&amendment));
        finish(world);
    }
    assert!((10..steps).contains(&before_entering), "{before_entering}");
}

#[test]
fn power_fails_at_each_step_of_a_voter_that_missed_the_closing() {
    for changes in 0..16 {
        let mut world = stage(4, |scenario| scenario.seed = changes);
        isolate(&mut world, &[D]);
        world.begin_change(&new_rule(&world)).unwrap();
        await_era(&mut world, 1);
        world.crash_in_disk(D, changes, Crash::Power, ms(20));
        world.network.heal();
        let is_down = |world: &Stage| !world.is_up(D);
        world.demand("power fails", PATIENCE, is_down).unwrap();
        finish(world);
    }
}

#[test]
fn a_bundle_that_applied_in_the_closing_round_is_answered_in_the_next_era() {
    let mut world = stage(4, |scenario| scenario.dismisses = true);
    let draft = recast(&mut world, &[], &CORRECT);
    write(&mut world);
    world.begin_change(&draft).unwrap();
    // The administrator's client asks where the log stands, and then sends.
    world.run_for(ms(2)).unwrap();
    let call = world.submit_any(0);
    world.network.muted = ALL.into();
    await_era(&mut world, 1);
    let slot = world.checks.history.of(call).unwrap().context.slot;
    let opening = world.chain.activation(Era(1)).unwrap().opening.checkpoint;
    assert_eq!(
        (slot.0 / 4 + 1, world.ending(call)),
        (opening.round.0, None)
    );

    await_output(&mut world, call);
    finish(world);
}

#[test]
fn a_bundle_born_in_an_idle_round_of_a_closed_era_applies_in_the_next() {
    let mut world = stage(4, |_| {});
    let draft = recast(&mut world, &[A, B], &CORRECT[..2]);
    let slow = &draft.voters[2..];
    slow.iter().for_each(|it| world.nodes[*it].hold_jobs = true);
    close(&mut world, &draft, &ALL);
    let end = world.position(A);
    for _ in 0..8 {
        world.trickle(A);
        world.run_for(ms(50)).unwrap();
    }
    assert!(world.position(A) >= end + 8);
    let client = world.add_client(None);
    let call = world.submit_any(client);
    world.run_for(ms(50)).unwrap();

    slow.iter().for_each(|node| world.release_jobs(*node));
    await_output(&mut world, call);
    finish(world);
}

#[test]
fn seven_voters_become_four_without_repeating_a_slot_or_a_coin() {
    let mut world = stage(7, |_| {});
    let (last, draft) = (write(&mut world), recast(&mut world, &ALL, &[]));
    let mut amendment = world.ratify(&draft).unwrap();
    amendment.charter.coin = world.chain.last().charter.coin.clone();
    (world.administrators.iter()).for_each(|key| amendment.sign(&**key));
    let proposal = world.propose(&amendment, None);
    world.run_for(ms(100)).unwrap();
    let verdict = &world.proposals[proposal].verdict;
    assert_eq!(*verdict, Some(Ok(Err(Objection::Coin))));

    world.change(&draft).unwrap();
    let first = write(&mut world);
    let slot = |call| world.checks.history.of(call).unwrap().context.slot.0;
    let opening = world.chain.activation(Era(1)).unwrap().opening.checkpoint;
    let end = opening.round.0 * 7;
    assert!(slot(last) < end && (end..end + 8).contains(&slot(first)));
    finish(world);
}

/// Whether a client believes one false answer of the replicas `before` and `after` it enters an
/// era of `later`, if it does.
fn is_deceived(
    world: &Stage,
    before: &[u8],
    later: Option<&Arc<Membership>>,
    after: &[u8],
) -> bool {
    let setup = |members: &Arc<Membership>| ClientSetup {
        members: members.clone(),
        signer: world.keys.authority.clone(),
        permit: Some(world.keys.permit(&world.keys.authority.public())),
        instance: 0,
        home: None,
    };
    let (mut client, now) = (ClientCore::new(setup(world.chain.first())), ms(1));
    for id in world.chain.first().quorum.replicas() {
        let position = ToClient::Position(now, Default::default(), Default::default());
        client.receive(now, id, position);
    }
    let one_item = Packed(vec![0; 4].into());
    client.submit(now, (), (Default::default(), one_item.clone()), PATIENCE);
    let now = now + ms(100);
    let sent = client
        .poll(now)
        .into_iter()
        .find_map(|output| match output {
            ClientOutput::Send(_, ToReplica::Request(Request::Submit(bundle))) => Some(bundle),
            _ => None,
        });
    let (session, sequence) = sent.map(|it| (it.session, it.sequence)).unwrap();
    let lie = ToClient::Answer(Answer {
        session,
        sequence,
        epoch: Default::default(),
        position: Round(0),
        clock: Default::default(),
        verdict: Verdict::Applied(outputs_digest(&session, sequence, &one_item)),
        outputs: Some(one_item),
    });
    for (liars, entered) in [(before, later), (after, None)] {
        for liar in liars {
            client.receive(now, ReplicaId::new(*liar), lie.clone());
        }
        (entered.iter()).for_each(|members| client.enter(now, setup(members)));
    }
    let outputs = client.poll(now);
    (outputs.iter()).any(|output| matches!(output, ClientOutput::Done(..)))
}

#[test]
fn two_liars_of_seven_deceive_a_client_only_until_it_holds_the_activation() {
    let mut world = stage(4, |_| {});
    let draft = recast(&mut world, &ALL, &CORRECT[..3]);
    world.change(&draft).unwrap();
    write(&mut world);
    let seven = Some(world.client_chain(0).last());
    assert!(is_deceived(&world, &[0, 1], None, &[]));
    assert!(!is_deceived(&world, &[], seven, &[0, 1]));
    assert!(!is_deceived(&world, &[2], seven, &[0, 1]));
    assert!(is_deceived(&world, &[], seven, &[0, 1, 2]));
}

#[test]
fn a_wiped_founder_with_the_original_file_is_told_of_its_peers() {
    let mut world = stage(1, |_| {});
    let draft = recast(&mut world, &[A], &CORRECT[..3]);
    world.change(&draft).unwrap();
    write(&mut world);
    replace_folder(&mut world, A, Files::new());
    clear_shelf(&world, A);
    isolate(&mut world, &[A]);
    world.nodes[A].ignores_clients = true;
    world.restart(A);
    world.run_for(ms(8000)).unwrap();
    let alone = status(&world, A);
    assert_eq!((alone.era, alone.health), (Era(0), Health::Waiting));

    world.network.heal();
    await_entry_of(&mut world, A);
    world.nodes[A].ignores_clients = false;
    heals_without_loss(&mut world);
    assert!(!world.has_loss_on_record());
}

#[test]
fn nobody_is_blamed_for_offering_a_batch_of_a_key_that_is_being_revoked() {
    let mut world = stage(4, |_| {});
    let (client, mut draft) = (world.add_client(Some(B)), world.draft());
    draft.charter.revoked.insert(world.client_key(client));
    world.intercept(|it| {
        if it.from == B {
            Fate::Hold
        } else {
            Fate::Deliver
        }
    });
    let call = world.submit_any(client);
    world.run_for(ms(10)).unwrap();
    for node in [C, D] {
        world.nodes[node].hold_jobs = true;
    }
    let amendment = world.ratify(&draft).unwrap();
    world.propose(&amendment, Some(A));
    let closed = |world: &Stage| world.nodes[D].is_closed();
    world.demand("the era closes", PATIENCE, closed).unwrap();
    let offers = world.take_held();
    assert!((offers.iter()).any(|held| !held.frame().unwrap().batches.is_empty()));

    world.stop_intercepting();
    offers.into_iter().for_each(|held| world.deliver(held));
    world.run_for(ms(500)).unwrap();
    world.calm();
    await_era(&mut world, 1);
    world.await_answers().unwrap();
    assert_eq!(world.ending(call), Some(&Ending::Failed(Error::Revoked)));
    let later = world.submit_any(client);
    world.await_answers().unwrap();
    let Some(Ending::Failed(refusal)) = world.ending(later) else {
        panic!("a revoked key is served");
    };
    assert_eq!(refusal.outcome(), Outcome::NotApplied);
    assert_eq!(world.checks.history.of(call), None);
    finish(world);
}

#[test]
fn a_revocation_outlasts_a_rollback_of_every_data_folder() {
    let mut world = stage(4, |_| {});
    world.run_for(ms(600)).unwrap();
    let (images, key) = (
        ALL.map(|it| world.nodes[it].disk.files()),
        world.client_key(1),
    );
    let mut draft = world.draft();
    draft.charter.revoked.insert(key);
    world.change(&draft).unwrap();
    let later = write(&mut world);
    for node in ALL {
        replace_folder(&mut world, node, images[node].clone());
    }
    for node in ALL {
        world.restart(node);
        assert!(world.nodes[node].host().unwrap().members().is_revoked(&key));
    }
    let waits = |world: &Stage| status(world, A).health == Health::Waiting;
    world.demand("the cluster asks", PATIENCE, waits).unwrap();

    world.scenario.operator = true;
    world.await_healing().unwrap();
    assert_eq!(world.lost(0), [later.0 as usize]);
}

#[test]
fn a_certified_state_that_names_voters_who_never_existed_changes_no_membership() {
    let mut world = stage(4, |_| {});
    let mut charter = world.draft().charter;
    for voter in &mut charter.voters {
        voter.key = world.keys.stranger(&mut world.dice).public();
    }
    let engine = world.nodes[A].engine.as_ref().unwrap();
    let mut state = State::first(4, world.nodes[A].state::<Tape>().unwrap().clone());
    state.head = engine.memory().head().clone();
    state.head.tenure.closing = Some(Box::new(Closing {
        charter: charter.hash(),
        amendment: Amendment::new(charter, Vec::new()).encode(),
        position: state.head.round,
        chain: state.head.chain,
        time: Default::default(),
    }));
    for node in ALL {
        replace_folder(&mut world, node, Files::new());
        let (store, head) = (store_of(&world, node), &state.head);
        let mut writer = SnapshotWriter::new(Some(&store), &world.scenario.rules).unwrap();
        State::<Witness<Tape>>::erase(state.clone())
            .write(&mut writer)
            .unwrap();
        let checkpoint = Checkpoint {
            round: head.round,
            chain: head.chain,
            digest: writer.finish().unwrap(),
            ..Checkpoint::default()
        };
        store
            .save_certificate(&certify(&world, checkpoint))
            .unwrap();
        let standing = Standing {
            promise: checkpoint.epoch,
            votes_from: Some(head.round),
            forgot: false,
        };
        Log::replace(&store, [Record::Standing(standing)]).unwrap();
    }
    for node in ALL {
        world.restart(node);
    }
    assert!(ALL.iter().all(|node| world.nodes[*node].is_closed()));

    heals_without_loss(&mut world);
    assert_eq!((world.era(), status(&world, A).closed_by), (Era(0), None));
    world.change(&new_rule(&world)).unwrap();
    heals_without_loss(&mut world);
}

#[test]
fn corrupted_memories_sign_different_opening_states_until_an_audit() {
    let mut world = stage(4, |_| {});
    for node in ALL {
        world.nodes[node].role = Role::Corrupted;
        world.nodes[node].state_mut::<Tape>().unwrap().app.0[0] ^= 1 << node;
    }
    let endorsed = Rc::new(RefCell::new(BTreeSet::new()));
    let seen = endorsed.clone();
    world.intercept(move |envelope| {
        let endorsement = envelope.frame().and_then(|it| it.checkpoints?.endorsement);
        (seen.borrow_mut()).extend(endorsement.map(|it| it.checkpoint.digest));
        Fate::Deliver
    });
    world.change(&new_rule(&world)).unwrap();
    assert_eq!(endorsed.borrow().len(), 5);
    heals_without_loss(&mut world);
}

#[test]
fn of_two_siblings_in_one_round_the_first_lane_wins_and_the_other_is_told() {
    let mut world = stage(4, |_| {});
    let mut other = new_rule(&world);
    other.charter.rules.sessions += 1;
    let [loser, winner] = [new_rule(&world), other].map(|draft| world.ratify(&draft).unwrap());
    world.run_for(ms(100)).unwrap();
    world.propose(&loser, Some(C));
    world.propose(&winner, Some(B));
    await_era(&mut world, 1);
    world.run_for(ms(100)).unwrap();
    let verdicts = Vec::from_iter(world.proposals.iter().flat_map(|it| it.verdict.clone()));
    let sibling = Objection::Sibling(winner.charter.hash());
    assert_eq!(verdicts, [Ok(Err(sibling)), Ok(Ok(()))]);
    assert!(world.has_taken_effect(&winner));
    finish(world);
}

#[test]
fn a_closed_era_answers_no_read_while_the_next_one_serves() {
    let mut scenario = Scenario::quiet(0, 4);
    scenario.has_eras = true;
    let mut world = World::new(scenario, App::cells());
    world.submit(0, (0, Access::Swap(1)));
    world.await_answers().unwrap();
    let mut draft = world.draft();
    draft.voters = CORRECT.map(|role| world.add_follower(role)).into();
    let newcomers = draft.voters.clone();
    (newcomers.iter()).for_each(|it| world.nodes[*it].hold_jobs = true);
    world.begin_change(&draft).unwrap();
    world.run_for(ms(1000)).unwrap();
    // Only A hears the newcomers, and only they hear of its activation.
    world.network.partition(&[B, C, D], &newcomers);
    world.network.cut_one_way(&[A], &[B, C, D]);
    world.network.muted.insert(A);
    newcomers.iter().for_each(|it| world.release_jobs(*it));
    world.run_for(ms(1000)).unwrap();
    let writer = world.add_client(None);
    world.submit(writer, (0, Access::Swap(2)));
    world.await_answers().unwrap();

    let read = world.submit(0, (0, Access::Read));
    world.run_for(ms(1000)).unwrap();
    assert_eq!((world.nodes[B].era(), world.ending(read)), (Era(0), None));
    world.finish().unwrap();
    assert_eq!(world.output(read), Some(2));
}
