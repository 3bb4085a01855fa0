//! Loss is a decision: what waits for an operator, and what stays on record.

use std::{cell::Cell, rc::Rc};

use smr_engine::{
    Health, Input, OnLoss, Order, PendingLoss, Round, Ruling, crypto::Signer, store::aside_origin,
};
use smr_sim::{
    Fate,
    healing::{Trick, sabotage},
};

use super::*;

fn await_question(world: &mut Stage, nodes: &[usize]) -> PendingLoss {
    let waits = |world: &Stage, node: &usize| status(world, *node).health == Health::Waiting;
    let all_wait = |world: &Stage| nodes.iter().all(|node| waits(world, node));
    world.demand("they wait", PATIENCE, all_wait).unwrap();
    // Nothing but an order ends it.
    world.run_for(ms(30_000)).unwrap();
    assert!(all_wait(world));
    status(world, nodes[0]).pending_loss.unwrap()
}

fn acceptance(world: &Stage, node: usize, key: &dyn Signer) -> Order {
    let ticket = status(world, node).pending_loss.unwrap().ticket;
    let (id, cluster) = (world.nodes[node].id(), &world.keys.members.cluster);
    Order::sign(Ruling::Accept, ticket, id, cluster, key)
}

fn lose_everything(world: &mut Stage) -> PendingLoss {
    replace_disks(world, &ALL, &Default::default());
    await_question(world, &ALL)
}

#[test]
fn a_cluster_that_has_run_starts_empty_only_on_an_operator_s_word() {
    let mut world = stage(|_| {});
    let pending = lose_everything(&mut world);
    assert!(pending.whole_cluster && pending.keeps.contains("empty"));
    assert_eq!(pending.holdings[0].1, "nothing; it has lost records");
    world.accept_losses();
    world.await_healing().unwrap();
    assert_eq!(world.lost(0), [0, 1, 2]);
}

#[test]
fn an_order_needs_the_authority_or_the_replica_s_own_key_and_serves_once() {
    let mut world = stage(|_| {});
    lose_everything(&mut world);
    let keys = world.keys.replicas.clone();
    let stranger = world.keys.stranger(&mut world.dice);
    for node in ALL {
        let mut relayed = acceptance(&world, (node + 1) % 4, &*world.keys.authority);
        relayed.ticket = status(&world, node).pending_loss.unwrap().ticket;
        let wrong = [&*stranger, &*keys[(node + 1) % 4]].map(|key| acceptance(&world, node, key));
        for order in wrong.into_iter().chain([relayed]) {
            world.feed(node, Input::Order(order));
        }
    }
    await_question(&mut world, &ALL);

    let orders = ALL.map(|node| acceptance(&world, node, &*keys[node]));
    let give = |world: &mut Stage| ALL.map(|node| world.feed(node, Input::Order(orders[node])));
    give(&mut world);
    world.await_healing().unwrap();
    lose_everything(&mut world);
    give(&mut world);
    await_question(&mut world, &ALL);
}

#[test]
fn a_cluster_goes_back_behind_a_certified_checkpoint_only_on_an_operator_s_word() {
    let mut world = stage(|_| {});
    let mut disks = images(&mut world);
    write(&mut world, 5);
    world.run_for(ms(6000)).unwrap();
    disks[A] = world.nodes[A].disk.files();
    disks[A].retain(|name, _| name.starts_with("cert-"));
    replace_disks(&mut world, &ALL, &disks);
    let pending = await_question(&mut world, &ALL);
    let kept = pending.keeps.strip_prefix("epoch 0, up to slot ").unwrap();
    assert_eq!(
        pending.loses,
        format!(
            "the commands in slots {kept} to 36 of epoch 0, with a certified checkpoint, known to replica 0"
        )
    );
    world.accept_losses();
    world.await_healing().unwrap();
    assert_eq!(world.lost(0), [3, 4, 5, 6, 7]);
}

#[test]
fn a_loss_stays_on_record_across_restarts_and_epochs_until_it_is_acknowledged() {
    let mut world = stage(|scenario| scenario.tuning.on_loss = OnLoss::Proceed);
    replace_disks(&mut world, &ALL, &Default::default());
    let first = world.await_healing().unwrap().first_call;
    for _ in 0..5 {
        derail(&mut world, &ALL);
        world.survive_blackout(first).unwrap();
    }
    // Memory has it too.
    world.nodes[A].disk.set_files(Files::new());
    let mut files = world.nodes[B].disk.files();
    files.remove("losses").unwrap();
    world.nodes[B].disk.set_files(files);
    world.await_healing().unwrap();
    world.survive_blackout(first).unwrap();
    assert_eq!(ALL.map(|node| status(&world, node).losses.len()), [1; 4]);
    world.acknowledge_losses();
    world.survive_blackout(first).unwrap();
    assert!(!world.has_loss_on_record());
}

/// The other three serve from old disks while A is off, for long enough to drop their logs.
fn fork(on_loss: OnLoss) -> Stage {
    let mut world = stage(|scenario| {
        (scenario.tuning.on_loss, scenario.rules.checkpoint_slots) = (on_loss, 40);
    });
    corrupt(&mut world, &ALL, |_| {});
    let old = images(&mut world);
    write(&mut world, 4);
    world.run_for(ms(600)).unwrap();
    world.crash(A, Crash::Power);
    replace_disks(&mut world, &[B, C, D], &old);
    for _ in 0..100 {
        let call = world.submit_any(B + 1);
        let answered = |world: &Stage| world.output(call).is_some();
        world.demand("a write ends", PATIENCE, answered).unwrap();
    }
    assert!(status(&world, B).log_start > smr_engine::Slot(28));
    world.restart(A);
    world
}

#[test]
fn two_acknowledged_histories_are_a_question() {
    let mut world = fork(OnLoss::Ask);
    let pending = await_question(&mut world, &ALL);
    assert!(
        pending.loses.ends_with("known to replica 0"),
        "{}",
        pending.loses
    );
    world.accept_losses();
    world.await_healing().unwrap();
    assert_eq!(world.lost(0), [3, 4, 5, 6]);
}

#[test]
fn what_is_given_up_stays_aside_whatever_crashes_or_repairs_follow() {
    for changes in 0..60 {
        let mut world = fork(OnLoss::Proceed);
        let recovering = |world: &Stage| status(world, A).health == Health::Recovering;
        world.demand("a recovery", PATIENCE, recovering).unwrap();
        world.crash_in_disk(A, changes, Crash::Power, ms(1));
        world.await_service_and_health().unwrap();
        world.nodes[A].disk.heal();
        for _ in 0..if changes == 0 { 6 } else { 0 } {
            derail(&mut world, &ALL);
            world.await_service_and_health().unwrap();
        }
        let sets: Vec<u32> = status(&world, A)
            .losses
            .iter()
            .flat_map(|loss| loss.aside)
            .collect();
        let aside = |(name, bytes): (String, Vec<u8>)| {
            let (set, former) = aside_origin(&name)?;
            sets.contains(&set).then(|| (former.to_string(), bytes))
        };
        let files = world.nodes[A]
            .disk
            .files()
            .into_iter()
            .filter_map(aside)
            .collect();
        world.nodes[A].disk.set_files(files);
        let remains = smr_sim::healing::Remains::survey(&world, &[A], &[]);
        assert_eq!(
            remains.calls(&world).len(),
            7,
            "a crash after {changes} changes"
        );
    }
}

/// A returns with four commands that a new epoch went on without.
fn return_with_more(on_loss: OnLoss) -> Stage {
    let mut world = stage(|scenario| scenario.tuning.on_loss = on_loss);
    world.run_for(ms(600)).unwrap();
    world.crash(B, Crash::Power);
    write(&mut world, 4);
    let own = images(&mut world);
    replace_disks(&mut world, &[A, C, D], &Default::default());
    world.nodes[B].role = Role::Corrupted;
    world.restart(B);
    await_recovery(&mut world, PATIENCE);
    world.await_healing().unwrap();
    replace_disks(&mut world, &[A], &own);
    world
}

#[test]
fn a_replica_that_returns_with_more_keeps_it_and_says_so_while_the_others_serve() {
    let mut world = return_with_more(OnLoss::Ask);
    let pending = await_question(&mut world, &[A]);
    assert!(!pending.whole_cluster);
    assert!(
        pending
            .loses
            .starts_with("the commands in slots 12 to 28 of epoch 0"),
        "{}",
        pending.loses
    );
    assert_eq!(world.nodes[A].state::<Tape>().unwrap().app.0.len(), 7);
    let call = world.submit_any(0);
    let answered = |world: &Stage| world.output(call).is_some();
    world.demand("a write ends", PATIENCE, answered).unwrap();
    world.accept_losses();
    world.await_healing().unwrap();
    assert_eq!(status(&world, A).losses[0].what, pending.loses);
}

#[test]
fn with_proceed_a_replica_that_returns_with_more_puts_that_on_record() {
    let mut world = return_with_more(OnLoss::Proceed);
    world.await_healing().unwrap();
    assert_eq!(status(&world, A).losses.len(), 1);
}

#[test]
fn a_replica_that_misses_the_start_of_the_new_epoch_records_the_loss_too() {
    let mut world = stage(|scenario| scenario.tuning.on_loss = OnLoss::Proceed);
    // D gets neither the signatures on the new epoch, nor its certificate, for a few attempts.
    let deaf_until = world.now() + ms(12_000);
    let deaf = Rc::new(Cell::new(true));
    let is_deaf = deaf.clone();
    world.intercept(move |envelope| {
        if envelope.to == D && is_deaf.get() {
            envelope.edit(|frame| frame.checkpoints = None);
        }
        Fate::Deliver
    });
    replace_disks(&mut world, &ALL, &Default::default());
    world.run_for(deaf_until - world.now()).unwrap();
    assert!(recoveries(&world) == 1 && status(&world, D).losses.is_empty());
    derail(&mut world, &[A, B, C]);
    world.run_for(ms(100)).unwrap();
    deaf.set(false);
    world.await_healing().unwrap();
    assert_eq!(ALL.map(|node| status(&world, node).losses.len()), [1; 4]);
}

#[test]
fn a_replica_that_returns_with_only_its_vote_for_an_acknowledged_round_says_so() {
    let mut world = stage(|_| {});
    world.run_for(ms(600)).unwrap();
    world.crash(B, Crash::Power);
    write(&mut world, 1);
    let own = images(&mut world);
    replace_disks(&mut world, &[A, C, D], &Default::default());
    world.nodes[B].role = Role::Corrupted;
    world.restart(B);
    await_recovery(&mut world, PATIENCE);
    world.await_healing().unwrap();
    assert_eq!(
        (world.lost(0), world.has_loss_on_record()),
        (vec![3], false)
    );
    world.crash(A, Crash::Power);
    world.nodes[A].disk.set_files(own[A].clone());
    rewrite_log(&mut world, A, |records| {
        records.retain(|record| !matches!(record, Record::Entry(_, Round(3..), ..)));
        for record in records {
            if let Record::Votes(_, Round(3..), rows) = record {
                rows.iter_mut().for_each(|row| row.decided = None);
            }
        }
    });
    world.await_healing().unwrap();
    assert!(
        status(&world, A).losses[0]
            .what
            .contains("proposed after slot 12")
    );
}

#[test]
fn one_liar_cannot_make_a_well_cluster_wait() {
    let mut world = stage(|scenario| scenario.byzantine = vec![Z]);
    sabotage(
        &mut world,
        vec![Trick::Alarmist, Trick::Accuse, Trick::FalseReport],
    );
    for node in [A, B, C] {
        world.crash(node, Crash::Power);
        world.restart(node);
        world.run_for(ms(5000)).unwrap();
    }
    // The checkers fail a run in which a correct replica raises any alarm.
    heals_without_loss(&mut world);
}

#[test]
fn a_disk_that_returns_just_before_the_operator_s_word_is_not_given_up() {
    let mut world = stage(|_| {});
    let volumes = images(&mut world);
    lose_everything(&mut world);
    replace_disks(&mut world, &[A], &volumes);
    world.accept_losses();
    heals_without_loss(&mut world);
    assert!(!world.has_loss_on_record());
}
