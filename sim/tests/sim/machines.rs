//! The one-call check, on sound state machines and on each usual mistake.

use std::{
    collections::{HashMap, HashSet},
    time::{SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize, Serializer, ser::SerializeMap};
use smr_engine::{Context, StateMachine};
use smr_sim::{Flaw, check_seeds};

/// One type for every case, since each type compiles the engine anew.
#[derive(Clone, Serialize, Deserialize)]
enum Machine {
    Sound(HashMap<u64, u64>, HashSet<u64>),
    Panics(u64),
    Caches(u64, #[serde(skip)] HashMap<u64, u64>),
    Iterates(HashMap<u64, ()>),
    ReadsTheClock(u64),
    Forgets {
        #[serde(skip)]
        sum: u64,
    },
    Omits {
        #[serde(skip_serializing_if = "Option::is_none")]
        last: Option<u64>,
    },
    Queues(#[serde(serialize_with = "as_map")] Vec<(u64, ())>),
    Collects(#[serde(serialize_with = "collected")] Vec<(u64, ())>),
    ForgetsLate(u64, #[serde(skip)] u64),
    Divides(f64),
    AnswersOtherwise,
    Shifts(Phase),
}

fn as_map<S: Serializer>(entries: &[(u64, ())], serializer: S) -> Result<S::Ok, S::Error> {
    let mut map = serializer.serialize_map(Some(entries.len()))?;
    (entries.iter()).try_for_each(|(key, value)| map.serialize_entry(key, value))?;
    map.end()
}

fn collected<S: Serializer>(entries: &[(u64, ())], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(entries.iter().copied())
}

#[derive(Clone, Serialize, Deserialize)]
enum Phase {
    #[serde(skip)]
    _Loading,
    Open,
    Closed,
}

impl StateMachine for Machine {
    type Command = u64;
    type Output = u64;

    fn apply(&mut self, key: u64, context: &Context) -> u64 {
        match self {
            Machine::Sound(times, keys) => {
                keys.insert(key);
                times.insert(key, context.time.0).unwrap_or(0)
            }
            Machine::Panics(sum) | Machine::Forgets { sum } => {
                *sum += key;
                let sum = *sum;
                if matches!(self, Machine::Panics(_)) && key.is_multiple_of(5) {
                    std::panic::resume_unwind(Box::new("a multiple of five"));
                }
                sum
            }
            Machine::Caches(sum, squares) => {
                *sum += *squares.entry(key).or_insert(key * key);
                *sum
            }
            Machine::Iterates(keys) => {
                keys.insert(key, ());
                *keys.keys().next().unwrap()
            }
            Machine::ReadsTheClock(touched) => {
                *touched = SystemTime::now()
                    .duration_since(UNIX_EPOCH)
                    .unwrap()
                    .as_secs();
                key
            }
            Machine::Omits { last } => last.replace(key).unwrap_or(0),
            // What it leaves out shows only thirty commands after a restore.
            Machine::ForgetsLate(count, run) => {
                (*count, *run) = (*count + 1, *run + 1);
                u64::from(*count == 299 && (30..299).contains(run))
            }
            Machine::Queues(queue) | Machine::Collects(queue) => {
                if !queue.contains(&(key, ())) {
                    queue.push((key, ()));
                }
                key
            }
            Machine::Divides(_) | Machine::Shifts(_) | Machine::AnswersOtherwise => key,
        }
    }

    fn is_query(key: &u64) -> bool {
        *key == 7
    }

    fn query(&self, _: &u64, _: &Context) -> Option<u64> {
        matches!(self, Machine::AnswersOtherwise).then_some(8)
    }
}

fn check(genesis: fn() -> Machine) -> Result<(), Flaw> {
    check_seeds(0..4, genesis, |dice| dice.between(0, 40))
}

#[test]
fn hash_maps_and_the_agreed_clock_are_fine() {
    check(|| Machine::Sound(HashMap::new(), HashSet::new())).unwrap();
}

#[test]
fn a_command_that_panics_does_not_stop_the_cluster() {
    check(|| Machine::Panics(0)).unwrap();
}

#[test]
fn a_skipped_cache_that_changes_no_result_is_fine() {
    check(|| Machine::Caches(0, HashMap::new())).unwrap();
}

#[test]
fn iterating_over_a_hash_map_is_named() {
    let flaw = check(|| Machine::Iterates(HashMap::new())).unwrap_err();
    assert!(matches!(flaw, Flaw::DependsOnInstance(_)), "{flaw}");
    assert!(flaw.to_string().contains("order of a `HashMap`"));
}

#[test]
fn reading_the_wall_clock_in_whole_seconds_is_named() {
    let flaw = check(|| Machine::ReadsTheClock(0)).unwrap_err();
    assert!(matches!(flaw, Flaw::ReadsOutside(_)), "{flaw}");
    assert!(flaw.to_string().contains("wall clock"));
}

#[test]
fn a_skipped_field_is_named() {
    let flaw = check(|| Machine::Forgets { sum: 0 }).unwrap_err();
    assert!(matches!(flaw, Flaw::LostInSnapshot(_)), "{flaw}");
    assert!(flaw.to_string().contains("#[serde(skip)]"));
}

#[test]
fn a_snapshot_that_could_not_be_read_back_is_named() {
    let flaw = check(|| Machine::Omits { last: None }).unwrap_err();
    assert!(flaw.to_string().contains("skip_serializing_if"), "{flaw}");
}

#[test]
fn a_map_that_loses_its_order_is_named_though_no_output_shows_it() {
    let flaw = check(|| Machine::Queues(Vec::new())).unwrap_err();
    assert!(flaw.to_string().contains("comes back sorted"), "{flaw}");
}

#[test]
fn a_map_that_is_collected_from_a_list_keeps_its_order() {
    check(|| Machine::Collects(Vec::new())).unwrap();
}

#[test]
fn a_loss_that_shows_long_after_the_restore_is_named() {
    let flaw = check(|| Machine::ForgetsLate(0, 0)).unwrap_err();
    assert!(matches!(flaw, Flaw::LostInSnapshot(_)), "{flaw}");
}

#[test]
fn any_nan_is_fine() {
    check(|| Machine::Divides(-f64::NAN)).unwrap();
}

#[test]
fn a_variant_after_a_skipped_one_is_named() {
    let flaw = check(|| Machine::Shifts(Phase::Open)).unwrap_err();
    assert!(flaw.to_string().contains("`Phase::"), "{flaw}");
}

#[test]
fn a_query_that_differs_from_its_command_is_named() {
    let flaw = check(|| Machine::AnswersOtherwise).unwrap_err();
    assert!(matches!(flaw, Flaw::QueryDiffers(_)), "{flaw}");
}
