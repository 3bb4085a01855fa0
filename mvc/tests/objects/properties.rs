//! Each layer's specification, for n = 1, 4, 5, 7 and 10, under loss, duplication, reordering,
//! restarts and t liars.

use std::collections::HashSet;

use smr_mvc::{Binary, Brb, Bv, Mvc, Outcome, Path, Shortcuts, Vbb};

use crate::support::network::{Network, chosen_seeds, sweep};

#[test]
fn brb() {
    sweep(600, |seed| Network::<Brb<u8>>::new(seed).run());
}

#[test]
fn bv() {
    sweep(1000, |seed| Network::<Bv>::new(seed).run());
}

#[test]
fn vbb() {
    sweep(400, |seed| Network::<Vbb<u8>>::new(seed).run());
}

/// The last round that a correct replica entered.
fn last_round(network: &Network<Binary>) -> usize {
    let rounds = network.objects().map(|binary| binary.row().rounds.len());
    rounds.max().unwrap()
}

#[test]
fn binary() {
    let mut longest = 0;
    sweep(1500, |seed| {
        let mut network = Network::<Binary>::new(seed);
        network.run();
        longest = longest.max(last_round(&network));
    });
    assert!(longest >= 6 || chosen_seeds().is_some(), "few real coins");
}

#[test]
fn binary_with_the_threshold_coin() {
    let mut tossed = 0;
    sweep(48, |seed| {
        let mut network = Network::<Binary>::new(seed);
        network.use_threshold_coin();
        network.run();
        tossed += usize::from(last_round(&network) > 3);
    });
    assert!(tossed >= 2 || chosen_seeds().is_some(), "few real coins");
}

#[test]
fn mvc() {
    let mut reached = HashSet::new();
    sweep(1200, |seed| {
        let mut network = Network::<Mvc<u8>>::new(seed);
        network.run();
        for mvc in network.objects() {
            let has_value = mvc.outcome() != Outcome::NoValue;
            reached.extend(mvc.path().map(|path| (network.shortcuts, path, has_value)));
        }
    });
    let mut possible = HashSet::from([
        (Shortcuts::On, Path::Unanimous, true),
        (Shortcuts::On, Path::Pinned, true),
    ]);
    for shortcuts in [Shortcuts::On, Shortcuts::Off] {
        for path in [Path::Full, Path::Adopted] {
            possible.extend([(shortcuts, path, true), (shortcuts, path, false)]);
        }
    }
    assert!(reached.is_subset(&possible), "{reached:?}");
    assert!(
        reached == possible || chosen_seeds().is_some(),
        "{reached:?}"
    );
}
