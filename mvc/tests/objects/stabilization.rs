//! From any state at every replica and link, with t liars, each layer completes once it is settled,
//! and meets its specification once it is recycled.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, from_value, to_value};
use smr_mvc::{Binary, Brb, Bv, Mvc, Outcome, Reason, Shortcuts, Vbb};

use crate::support::layer::Layer;
use crate::support::network::{Network, chosen_seeds, sweep};
use crate::support::{CheapCoin, four, id, noise};

/// The arguments of `new`, which a transient fault leaves alone.
const CONFIGURATION: [&str; 4] = ["quorum", "me", "name", "shortcuts"];

/// Replaces each part of `state` with that of `other` at the given `rate`, but for the fields in
/// `spared`.
fn splice(state: &mut Value, other: &Value, rate: f64, spared: &[&str], rng: &mut ChaCha8Rng) {
    match (state, other) {
        (Value::Object(fields), Value::Object(others)) => {
            for (name, field) in fields
                .iter_mut()
                .filter(|(name, _)| !spared.contains(&name.as_str()))
            {
                splice(field, &others[name], rate, spared, rng);
            }
        }
        (state, _) if rng.random_bool(rate) => *state = other.clone(),
        (Value::Array(items), Value::Array(others)) => {
            for (item, other) in items.iter_mut().zip(others) {
                splice(item, other, rate, spared, rng);
            }
        }
        _ => {}
    }
}

/// Corrupts every correct replica: wholly or in a few fields, with noise or with a state that is
/// legal in another run.
fn corrupt<L: Layer>(network: &mut Network<L>, seed: u64, spared: &[&str]) {
    // The low bits of a seed choose n.
    let mut other_run = Network::<L>::new(seed ^ 1 << 40);
    other_run.storm();
    let rng = &mut network.rng;
    let (rate, use_noise) = (*[1.0, 1.0, 0.2, 0.02].choose(rng).unwrap(), rng.random());
    for node in &mut network.nodes[..network.correct] {
        let other = match use_noise {
            true => noise::draw(rng, network.quorum),
            false => other_run.nodes.choose(rng).unwrap().object.clone(),
        };
        let mut state = to_value(&node.object).unwrap();
        splice(&mut state, &to_value(other).unwrap(), rate, spared, rng);
        node.object = from_value(state).unwrap();
    }
}

/// Returns the alarms that were raised.
fn stabilizes<L: Layer>(seeds: u64) -> HashSet<Reason> {
    let mut alarms = HashSet::new();
    sweep(seeds, |seed| {
        let mut network = Network::<L>::new(seed);
        let quorum = network.quorum;
        network.storm();
        network.legal = false;
        corrupt(&mut network, seed, &CONFIGURATION);
        for (_, _, row) in &mut network.flight {
            *row = noise::draw(&mut network.rng, quorum);
        }
        network.storm();
        network.calm();
        for mut object in network.objects().cloned() {
            object.settle();
            assert!(
                !object.is_pending(quorum),
                "pending though settled: {object:?}"
            );
            for answer in object.answers(quorum) {
                if let Outcome::Corrupt(reason) = answer {
                    alarms.insert(reason);
                }
            }
        }
        network.recycle();
        network.run();
    });
    alarms
}

/// Sweeps with noise that also hits the configuration, and the queries that come before a refresh.
fn never_panics<L: Layer>() {
    sweep(300, |seed| {
        let (rng, coin) = (
            &mut ChaCha8Rng::seed_from_u64(seed),
            CheapCoin::always(true),
        );
        let mut object: L = noise::draw(rng, four());
        for _ in 0..8 {
            match rng.random_range(0..5) {
                0 => object.give(1),
                1 => object.restore(noise::draw(rng, four())),
                2 => object.refresh(),
                _ => _ = object.receive(noise::draw(rng, four()), noise::draw(rng, four())),
            }
            object.step(&coin);
            let mut settled = object.clone();
            settled.settle();
            assert!(!settled.is_pending(four()));
        }
    });
}

/// A fault that spares the own rows is gone after one refresh, with no recycling.
fn copies_heal<L: Layer>() {
    sweep(48, |seed| {
        let mut network = Network::<L>::new(seed);
        network.storm();
        let spared = [&CONFIGURATION[..], &["own", "settled", "news"]].concat();
        corrupt(&mut network, seed, &spared);
        network.calm();
        network.verify();
    });
}

/// Collects the values that each field takes.
fn collect(state: &Value, values: &mut BTreeMap<String, BTreeSet<String>>) {
    for (name, field) in state.as_object().into_iter().flatten() {
        values
            .entry(name.clone())
            .or_default()
            .insert(field.to_string());
        collect(field, values);
    }
    for item in state.as_array().into_iter().flatten() {
        collect(item, values);
    }
}

/// `Debug` names every field, even one that serde skips and the noise would miss.
fn noise_reaches_every_field<L: Layer>() {
    let rng = &mut ChaCha8Rng::seed_from_u64(0);
    let (mut names, mut values) = (BTreeSet::new(), BTreeMap::new());
    for _ in 0..60 {
        let object: L = noise::draw(rng, four());
        let shown = format!("{object:?}");
        let fields = shown.split(' ').filter_map(|word| word.strip_suffix(':'));
        names.extend(fields.map(str::to_owned));
        collect(&to_value(object).unwrap(), &mut values);
    }
    assert!(names.contains("own"), "Debug names no fields");
    for name in names {
        let varies = values.get(&name).is_some_and(|values| values.len() > 1);
        assert!(varies, "the noise does not reach the field `{name}`");
    }
}

fn check<L: Layer>(seeds: u64, expected: &[Reason]) {
    noise_reaches_every_field::<L>();
    never_panics::<L>();
    copies_heal::<L>();
    let alarms = stabilizes::<L>(seeds);
    for reason in expected.iter().filter(|_| chosen_seeds().is_none()) {
        assert!(
            alarms.contains(reason),
            "no seed raises {reason:?}: {alarms:?}"
        );
    }
}

#[test]
fn brb() {
    check::<Brb<u8>>(
        120,
        &[Reason::Shape, Reason::FalseEcho, Reason::Undelivered],
    );
}

#[test]
fn bv() {
    check::<Bv>(200, &[]);
}

#[test]
fn binary() {
    check::<Binary>(
        200,
        &[Reason::RoundOrder, Reason::Contradicted, Reason::RoundStuck],
    );
}

#[test]
fn vbb() {
    check::<Vbb<u8>>(
        120,
        &[Reason::FalseEcho, Reason::Undelivered, Reason::Unjustified],
    );
}

#[test]
fn mvc() {
    check::<Mvc<u8>>(
        200,
        &[Reason::Shape, Reason::FalseEcho, Reason::Contradicted],
    );
}

#[test]
fn settling_names_a_missing_input() {
    fn answer<L: Layer>() -> Outcome<u8> {
        let mut object = L::create(four(), id(0), Shortcuts::On);
        object.settle();
        object.answers(four())[0]
    }
    assert_eq!(answer::<Brb<u8>>(), Outcome::Corrupt(Reason::Undelivered));
    assert_eq!(answer::<Bv>(), Outcome::Corrupt(Reason::NoBinValue));
    for answer in [answer::<Binary>(), answer::<Vbb<u8>>(), answer::<Mvc<u8>>()] {
        assert_eq!(answer, Outcome::Corrupt(Reason::NoProposal));
    }
}
