//! The fixed seeds, each attack and fault by itself, and the simulator's own promises.

use smr_sim::{App, Attack, Fault, Report, Scenario, Sweep, World, wide_area};

fn run(scenario: Scenario) -> Result<Report, smr_sim::Failure> {
    World::new(scenario, App::cells()).run_cells()
}

#[test]
fn the_first_seeds_keep_every_promise_and_reach_the_rare_branches() {
    let summary = Sweep::of(0..400).run(|seed| run(Scenario::draw(seed)));
    if let Some(failure) = summary.failures.first() {
        panic!("{failure}\nreplay: smr sim --seed {} --trace", failure.seed);
    }
    assert_eq!(summary.clean, 400);
    for mark in [
        "slot contested",
        "a read skipped the log",
        "an early pass stood",
        "slot ended in NoValue",
        "slot learned from peers' logs",
        "a round with a real coin",
        "snapshot transferred",
        "crash inside a disk operation",
        "power loss at every replica",
        "back from a failed disk",
        "a liar was named",
        "a replica looked for a deadlock",
    ] {
        assert!(summary.marks.count(mark) > 0, "no run reached: {mark}");
    }
}

#[test]
fn a_history_too_tangled_for_a_free_search_is_checked() {
    assert!(run(Scenario::draw(78_726)).unwrap().commands > 0);
}

#[test]
fn a_seed_replays_exactly() {
    let digest = |seed| run(Scenario::draw(seed)).unwrap().digest;
    let digests: Vec<_> = (0..12).map(digest).collect();
    assert_eq!(digests, (0..12).map(digest).collect::<Vec<_>>());
    assert!(digests.windows(2).all(|pair| pair[0] != pair[1]));
}

#[test]
fn a_sweep_does_not_depend_on_its_threads() {
    let sweep = |threads| {
        Sweep {
            threads,
            ..Sweep::of(0..8)
        }
        .run(|seed| run(Scenario::draw(seed)))
    };
    assert_eq!(sweep(1), sweep(3));
}

fn with_liars(seed: u64, n: usize, attacks: &[Attack]) -> Scenario {
    Scenario {
        n,
        byzantine: (0..(n - 1) / 3).collect(),
        attacks: attacks.to_vec(),
        ..Scenario::draw(seed)
    }
}

#[test]
fn every_attack_fails_with_two_colluding_liars() {
    for (attack, seed) in Attack::ALL.into_iter().zip(0..) {
        let mut scenario = with_liars(seed, 7, &[attack]);
        scenario.faults = vec![Fault::Weather];
        run(scenario).unwrap();
    }
}

#[test]
fn attacks_fail_against_real_signatures_and_coins() {
    use Attack::*;
    for (attack, seed) in [ForgeCommands, FalseSnapshots, SteerCoin]
        .into_iter()
        .zip(0..)
    {
        let mut scenario = with_liars(seed, 4, &[attack]);
        (scenario.real_crypto, scenario.rules.checkpoint_slots) = (true, 8);
        run(scenario).unwrap();
    }
}

#[test]
fn one_liar_too_many_is_noticed() {
    let summary = Sweep::of(0..20).run(|seed| {
        let mut scenario = with_liars(seed, 4, &[Attack::FalseDecided]);
        scenario.byzantine = vec![0, 1];
        run(scenario)
    });
    assert_eq!(summary.failures.len(), 1);
}

#[test]
fn a_single_replica_keeps_its_promises_through_faults() {
    for seed in 0..10 {
        let mut scenario = with_liars(seed, 1, &[]);
        scenario.faults = vec![Fault::Crash, Fault::FailingDisk, Fault::Timers];
        run(scenario).unwrap();
    }
}

/// To the replica, its offer, the others' offers, the proposals, and back.
#[test]
fn a_command_takes_five_message_delays_at_any_size() {
    for n in [4, 10] {
        let costs = wide_area::measure(n).unwrap();
        assert!((4.0..=5.05).contains(&costs.lone.delays), "{costs}");
    }
}
