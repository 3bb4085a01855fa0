//! What followers may do, and what becomes of activations that are damaged, lost or forged.

use smr_engine::store::Disk;
use smr_sim::healing::{endorse, store_activation};

use super::*;

fn is_damage(event: &Event) -> bool {
    matches!(event, Event::Damage(_))
}

/// Stops the node, and takes away each copy of its activations.
fn lose_activations(world: &mut Stage, node: usize) {
    let mut files = world.nodes[node].disk.files();
    files.retain(|name, _| !name.starts_with("activation"));
    replace_folder(world, node, files);
    clear_shelf(world, node);
}

#[test]
fn followers_count_in_no_quorum() {
    let mut world = stage(4, |_| {});
    recast(&mut world, &[], &[Role::Correct; 3]);
    for node in [C, D] {
        world.crash(node, Crash::Power);
    }
    let call = world.submit_any(0);
    world.run_for(ms(3000)).unwrap();
    assert_eq!(world.checks.history.of(call), None);
    assert_eq!(status(&world, A).health, Health::NoQuorum);
    finish(world);
}

#[test]
fn a_follower_audits_its_state_against_the_voters() {
    let mut world = stage(4, |_| {});
    let follower = recast(&mut world, &[], &[Role::Correct]).voters[0];
    world.nodes[follower].role = Role::Corrupted;
    world.nodes[follower].state_mut::<Tape>().unwrap().app.0[0] ^= 1;
    heals_without_loss(&mut world);
    assert!(count(&world, is_damage) > 0);
}

#[test]
fn a_damaged_copy_of_an_activation_is_written_again() {
    let mut world = stage(4, |_| {});
    world.change(&new_rule(&world)).unwrap();
    let shelf = world.nodes[A].site.as_ref().unwrap().shelf.clone();
    let whole = shelf.files();
    world.nodes[A].role = Role::Corrupted;
    shelf.write_at("activation-000001", 100, b"damage").unwrap();
    world.run_for(ms(2000)).unwrap();
    assert_eq!((shelf.files(), count(&world, is_damage)), (whole, 1));
}

#[test]
fn an_activation_that_every_replica_has_lost_returns_from_a_client() {
    let mut world = stage(4, |_| {});
    world.change(&new_rule(&world)).unwrap();
    write(&mut world);
    for node in ALL {
        lose_activations(&mut world, node);
    }
    for node in ALL {
        world.nodes[node].hold_jobs = true;
        world.restart(node);
        assert_eq!(world.nodes[node].era(), Era(0));
    }
    world.run_for(ms(100)).unwrap();
    assert_eq!(world.nodes[A].host().unwrap().chain(), &world.chain);
    world.calm();
    heals_without_loss(&mut world);
}

#[test]
fn a_replica_with_the_activation_of_a_sibling_reports_a_fork_and_keeps_to_it() {
    let mut world = stage(4, |_| {});
    let mut other = new_rule(&world);
    other.charter.rules.sessions += 1;
    let loser = world.ratify(&other).unwrap();
    world.change(&new_rule(&world)).unwrap();
    let opening = world.chain.activation(Era(1)).unwrap().opening.checkpoint;
    let forgery = endorse(&world, &loser, opening).unwrap();
    // Forged signatures are a fault beyond the first tier.
    world.nodes[C].role = Role::Corrupted;
    lose_activations(&mut world, D);
    store_activation(&world, D, &forgery).unwrap();
    world
        .nodes
        .iter_mut()
        .for_each(|it| it.role = Role::Corrupted);
    world.restart(D);
    write(&mut world);
    world.run_for(ms(2000)).unwrap();
    assert_eq!(
        ALL.map(|node| status(&world, node).health),
        [Health::Forked; 4]
    );
    assert_eq!(status(&world, D).charter, loser.charter.hash());

    lose_activations(&mut world, D);
    world.restart(D);
    heals_without_loss(&mut world);
    world.run_for(ms(8000)).unwrap();
    assert_eq!(ALL.map(|node| status(&world, node).health), [Health::Ok; 4]);
}

#[test]
fn the_folders_of_old_eras_and_of_charters_that_lost_are_removed() {
    let mut world = stage(4, |_| {});
    let mut abandoned = world.draft();
    abandoned.rotated = vec![A];
    world.ratify(&abandoned).unwrap();
    for _ in 0..3 {
        world.change(&new_rule(&world)).unwrap();
    }
    let names = world.nodes[B].disk.list().unwrap().into_iter();
    let mut starts = Vec::from_iter(names.map(|name| name.chars().take(10).collect::<String>()));
    starts.dedup();
    assert_eq!(starts, ["activation", "era-000002", "era-000003"]);
}

/// The new voters call nobody of the old era, and clients know no other address.
#[test]
fn old_voters_ask_the_new_ones_for_an_activation_whose_maker_has_died() {
    let mut world = stage(4, |_| {});
    let draft = recast(&mut world, &[], &[Role::Correct; 4]);
    (draft.voters.iter()).for_each(|it| world.nodes[*it].hold_jobs = true);
    close(&mut world, &draft, &draft.voters);
    world.run_for(ms(20)).unwrap();
    world.network.partition(&[B, C, D], &draft.voters);
    world.network.cut_one_way(&[A], &[B, C, D]);
    world.network.muted.insert(A);
    draft.voters.iter().for_each(|it| world.release_jobs(*it));
    await_era(&mut world, 1);
    draft
        .voters
        .iter()
        .for_each(|it| await_entry_of(&mut world, *it));
    world.dismiss(A);
    assert!([B, C, D].iter().all(|node| !world.has_entered(*node)));

    world.network.heal();
    write(&mut world);
    finish(world);
}

#[test]
fn an_opening_state_that_is_lost_everywhere_is_made_again_from_the_closed_era() {
    let mut world = stage(4, |_| {});
    let draft = recast(&mut world, &[A, B, C], &[Role::Correct]);
    world.change(&draft).unwrap();
    write(&mut world);
    for node in draft.voters.clone() {
        let mut files = world.nodes[node].disk.files();
        files.retain(|name, _| !(name.starts_with("era-") && name.contains("-snap-")));
        replace_folder(&mut world, node, files);
    }
    draft.voters.iter().for_each(|node| world.restart(*node));
    heals_without_loss(&mut world);
    assert!(!world.has_loss_on_record());
}

#[test]
fn a_late_voter_of_a_cluster_that_once_recovered_votes_at_once_wherever_it_crashes() {
    let is_recovery = |event: &Event| matches!(event, Event::Recovered(_));
    for changes in 12..44 {
        let mut world = stage(4, |scenario| scenario.rules.pulse = ms(400));
        for node in &mut world.nodes {
            let engine = node.engine.as_mut().unwrap();
            engine.memory_mut().standing_mut().promise.0 = u64::MAX;
            engine.reseal();
            node.role = Role::Corrupted;
        }
        world.await_service_and_health().unwrap();
        assert_eq!(count(&world, is_recovery), 4);

        isolate(&mut world, &[C]);
        world.begin_change(&new_rule(&world)).unwrap();
        await_era(&mut world, 1);
        await_entry_of(&mut world, B);
        world.dismiss(D);
        world.crash_in_disk(C, changes, Crash::Process, ms(20));
        world.network.heal();
        write(&mut world);
        assert_eq!(count(&world, is_recovery), 4, "after {changes} changes");
    }
}

#[test]
fn an_audit_raises_no_alarm_at_an_opening_state_that_has_just_been_fetched() {
    let mut world = stage(4, |_| {});
    world.change(&new_rule(&world)).unwrap();
    let follower = world.add_follower(Role::Correct);
    // The voters write no later snapshot, and the follower's audit runs late.
    world.nodes.iter_mut().for_each(|it| it.hold_jobs = true);
    isolate(&mut world, &[follower]);
    world.run_for(ms(2000)).unwrap();
    world.network.heal();
    world.run_for(ms(1000)).unwrap();
    let names = world.nodes[follower].disk.list().unwrap();
    assert!(names.iter().any(|name| name.contains("-snap-")));
    assert_eq!(status(&world, follower).checkpoint, None);
    finish(world);
}

#[test]
fn an_opening_state_whose_download_was_torn_is_fetched_again_with_no_alarm() {
    for seed in 0..48 {
        let mut world = stage(4, |scenario| scenario.seed = seed);
        world.change(&new_rule(&world)).unwrap();
        let follower = world.add_follower(Role::Correct);
        let has_chunks = |world: &Stage| {
            let files = world.nodes[follower].disk.files();
            files.keys().any(|name| name.contains("-snap-"))
        };
        world.demand("it fetches", PATIENCE, has_chunks).unwrap();
        world.crash_in_disk(follower, seed % 8, Crash::Power, ms(20));
        finish(world);
    }
}
