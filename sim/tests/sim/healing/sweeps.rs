//! The first seeds of each trial, and the proof that their judge can fail.

use smr_sim::{
    Promise, Sweep,
    healing::{Fixed, Trial},
};

use super::*;

fn sweep(trial: Trial, seeds: u64, marks: &[&str]) {
    let summary = Sweep::of(0..seeds).run(|seed| trial.run(seed, Fixed::default()));
    if let Some(failure) = summary.failures.first() {
        panic!(
            "{failure}\nreplay: smr sim --heal {trial} --seed {} --trace",
            failure.seed
        );
    }
    assert_eq!(summary.clean, seeds);
    for mark in marks {
        assert!(summary.marks.count(mark) > 0, "no run reached: {mark}");
    }
}

const RECOVERY: [&str; 3] = [
    "a new epoch",
    "state was given up",
    "a second fault in mid-recovery",
];

#[test]
fn up_to_t_corrupted_replicas_heal_while_the_others_serve() {
    sweep(
        Trial::Tier1,
        48,
        &["damage was found", "snapshot transferred"],
    );
}

#[test]
fn a_cluster_heals_from_any_state() {
    sweep(Trial::Tier2, 48, &RECOVERY);
}

#[test]
fn a_cluster_heals_from_any_state_with_t_replicas_down() {
    sweep(Trial::Tier3Down, 48, &RECOVERY);
}

#[test]
fn a_cluster_heals_from_any_state_with_t_replicas_lying() {
    sweep(Trial::Tier3Lying, 36, &RECOVERY[..2]);
}

#[test]
fn corrupted_memories_lose_nothing() {
    sweep(Trial::Memory, 36, &["damage was found"]);
}

/// In the first, a client believes two such replicas. In the second, one restarts and halts.
#[test]
fn memories_that_change_alike_give_wrong_answers_or_need_an_operator_but_lose_nothing() {
    Trial::Memory.run(488, Fixed::default()).unwrap();
    let report = Trial::Tier2.run(5688, Fixed::default()).unwrap();
    assert!(report.marks.count("an operator accepted a replay") > 0);
}

#[test]
fn corrupted_memories_heal_without_their_seals() {
    sweep(Trial::Resealed, 36, &["damage was found"]);
}

#[test]
fn no_liar_and_no_clock_raises_a_false_alarm() {
    sweep(Trial::FalseAlarm, 36, &["a replica looked for a deadlock"]);
}

/// Its attempts are just long enough for two replicas, and the other two call the next recovery.
#[test]
fn attempts_keep_growing_across_epochs_that_do_not_last() {
    let fixed = Fixed {
        n: Some(4),
        on_loss: Some(smr_engine::OnLoss::Ask),
        eras: false,
    };
    Trial::Accidents.run(1673, fixed).unwrap();
}

#[test]
fn accidents_lose_nothing_that_is_left() {
    let marks = [
        "a new epoch",
        "an operator accepted a loss",
        "state was given up",
    ];
    sweep(Trial::Accidents, 100, &marks);
}

#[test]
fn a_seed_replays_exactly() {
    for (trial, _) in Trial::ALL {
        assert_eq!(
            trial.run(1, Fixed::default()).unwrap(),
            trial.run(1, Fixed::default()).unwrap()
        );
    }
}

#[test]
fn the_judge_notices_a_cluster_that_does_not_heal() {
    let mut world = stage(|scenario| scenario.byzantine = vec![Z]);
    world.crash(Z, Crash::Power);
    derail(&mut world, &[A, B, C]);
    assert_eq!(
        world.await_healing().unwrap_err().promise,
        Promise::Progress
    );
}

#[test]
fn the_judge_notices_lost_writes() {
    let mut world = stage(|scenario| scenario.tuning.on_loss = smr_engine::OnLoss::Proceed);
    (0..4).for_each(|node| replace_disk(&mut world, node, Default::default()));
    world.await_healing().unwrap();
    assert_eq!(world.lost(0), [0, 1, 2]);
    assert_eq!(world.demand_kept(0).unwrap_err().promise, Promise::Answers);
}

/// In this run every disk goes back, and keeps a later snapshot whose certificate is gone.
#[test]
fn a_replica_that_has_lost_records_prunes_no_snapshot() {
    Trial::Tier2.run(9576, Fixed::default()).unwrap();
}
