//! The first seeds of each trial across eras.

use smr_sim::{
    Failure, Report, Sweep, eras,
    healing::{Fixed, Trial},
};

fn sweep(
    flags: &str,
    seeds: u64,
    marks: &[&str],
    run: impl Fn(u64) -> Result<Report, Failure> + Sync,
) {
    let summary = Sweep::of(0..seeds).run(run);
    if let Some(failure) = summary.failures.first() {
        let seed = failure.seed;
        panic!("{failure}\nreplay: smr sim --eras {flags}--seed {seed} --trace");
    }
    assert_eq!(summary.clean, seeds);
    for mark in marks {
        assert!(summary.marks.count(mark) > 0, "no run reached: {mark}");
    }
}

fn heal(trial: Trial, seeds: u64, marks: &[&str]) {
    let fixed = Fixed {
        eras: true,
        ..Fixed::default()
    };
    let marks = [marks, &["a fault during a hand-over"]].concat();
    let flags = format!("--heal {trial} ");
    sweep(&flags, seeds, &marks, |seed| trial.run(seed, fixed));
}

#[test]
fn the_first_seeds_keep_every_promise_through_every_kind_of_change() {
    let marks = [
        "one voter was to be replaced",
        "all voters were to be replaced",
        "1 voter was to become 4",
        "4 voters were to become 7",
        "7 voters were to become 4",
        "keys were to be rotated",
        "a client was to be revoked",
        "a rule was to change",
        "several changes in a row",
        "power loss everywhere in mid-hand-over",
        "crash inside a disk operation",
        "a removed replica went at the first moment",
        "a liar forged an activation",
        "a read skipped the log",
    ];
    sweep("", 80, &marks, eras::run);
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(eras::run(1).unwrap(), eras::run(1).unwrap());
}

#[test]
fn up_to_t_corrupted_replicas_of_each_set_heal_while_the_others_serve() {
    heal(Trial::Tier1, 12, &["damage was found"]);
}

#[test]
fn a_cluster_heals_from_any_state_around_a_hand_over() {
    heal(
        Trial::Tier2,
        16,
        &["a new epoch", "an activation was forged"],
    );
}

#[test]
fn it_does_so_with_t_replicas_of_each_set_down_or_lying() {
    heal(Trial::Tier3Down, 8, &["a new epoch"]);
    heal(Trial::Tier3Lying, 8, &["a new epoch"]);
}

#[test]
fn accidents_around_a_hand_over_lose_nothing_that_is_left() {
    heal(Trial::Accidents, 16, &["a new epoch"]);
}
