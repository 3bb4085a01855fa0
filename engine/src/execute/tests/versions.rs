//! When a log moves to newer rules, and what a snapshot must have in common with its reader.

use std::collections::BTreeMap;

use serde::{Serializer, de::DeserializeOwned};

use super::*;
use crate::{
    machine::Previous,
    store::Fault,
    version::{Announcement, Dialect, Stance, Version},
};

/// Takes other commands than [`Notes`].
#[derive(Clone, Default, Serialize, Deserialize)]
struct Count(usize);

impl StateMachine for Count {
    type Command = ();
    type Output = usize;
    const VERSION: u32 = 1;

    fn previous() -> Option<Previous<Count>> {
        Some(Previous::new(
            |_| Notes::default(),
            |notes: Notes| Count(notes.0.len()),
        ))
    }

    fn apply(&mut self, (): (), _: &Context) -> usize {
        self.0
    }
}

/// A log of four lanes, as one build applies it.
struct Log {
    build: Application,
    state: State,
}

impl Log {
    /// Founded at version 0.
    fn new(build: Application) -> Log {
        let state = State::first(4, build.genesis());
        let mut log = Log { build, state };
        log.say(&[(0, 0, Stance::Has)]).unwrap();
        log
    }

    /// Applies a round in which each lane that is named announces a version.
    fn say(&mut self, words: &[(u8, u32, Stance)]) -> Result<u32, Fault> {
        let (mut entry, mut batches) = (Entry(vec![PASS; 4]), Vec::new());
        for &(lane, app, stance) in words {
            let build = Version {
                app,
                framework: Version::FRAMEWORK,
            };
            let batch = Batch {
                label: self.state.head.next_label(ReplicaId::new(lane)),
                announcement: Some(Announcement {
                    build,
                    oldest_client: app,
                    stance,
                }),
                stamp: Timestamp(10),
                audit: false,
                nonce: None,
                bundles: Vec::new(),
            };
            let digest = batch.encode().digest();
            entry.0[usize::from(lane)] = Some(Value::Batch(digest));
            batches.push((digest, batch));
        }
        let rules = Rules::default();
        self.state
            .apply(setting(&self.build, &rules), &entry, batches)?;
        Ok(self.state.app.version())
    }

    fn all_say(&mut self, lanes: std::ops::Range<u8>, stance: Stance) -> Result<u32, Fault> {
        self.say(&Vec::from_iter(lanes.map(|lane| (lane, 1, stance))))
    }
}

#[test]
fn the_switch_follows_the_last_confirmation_and_a_replica_that_went_back_voids_the_rest() {
    let mut log = Log::new(Application::new(Count::default));
    assert_eq!(log.all_say(0..4, Stance::Has).unwrap(), 0);
    assert_eq!(log.all_say(0..3, Stance::Confirms).unwrap(), 0);
    assert_eq!(log.say(&[(3, 0, Stance::Has)]).unwrap(), 0);
    assert_eq!(log.all_say(3..4, Stance::Confirms).unwrap(), 0);
    assert_eq!(log.all_say(0..3, Stance::Confirms).unwrap(), 1);
    assert!(!log.state.head.regime.serves(Dialect::of::<Notes>(), 1));
    assert!(log.state.head.regime.serves(Dialect::of::<Count>(), 1));
}

#[test]
fn it_takes_all_but_t_lanes_to_insist_and_a_liar_cannot_choose_the_version() {
    let mut log = Log::new(Application::new(Count::default));
    assert_eq!(log.say(&[(0, 9, Stance::Insists)]).unwrap(), 0);
    assert_eq!(log.all_say(1..2, Stance::Insists).unwrap(), 0);
    assert_eq!(log.all_say(2..3, Stance::Insists).unwrap(), 1);
}

#[test]
fn a_build_without_the_rules_names_both_versions() {
    let mut log = Log::new(Application::new(Notes::default));
    let error = log.all_say(0..3, Stance::Insists).unwrap_err().to_string();
    let both = "it takes version 1 of the state machine, and this build has version 0";
    assert!(error.contains(both), "{error}");
}

/// A state whose only field is a `T`.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Holder<T> {
    balances: T,
}

impl<T: Clone + Serialize + DeserializeOwned + Send + 'static> StateMachine for Holder<T> {
    type Command = ();
    type Output = ();

    fn apply(&mut self, (): (), _: &Context) {}
}

fn read_as<T, U>(balances: T) -> std::io::Result<()>
where
    Holder<T>: StateMachine,
    Holder<U>: StateMachine + Default,
{
    let mut bytes = Vec::new();
    State::first(4, Holder { balances })
        .erase()
        .write(&mut bytes)?;
    State::read(&Application::new(Holder::<U>::default), &mut &bytes[..]).map(drop)
}

#[test]
fn a_snapshot_is_refused_by_a_program_with_other_types_in_its_fields() {
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Swapped {
        owed: u64,
        held: u64,
    }
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Account {
        held: u64,
        owed: u64,
    }
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Renamed {
        held: Cents,
        owed: u64,
    }
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Cents(u64);
    #[derive(Clone, Serialize, Deserialize)]
    enum Door {
        Open,
        Shut,
    }
    #[derive(Clone, Serialize, Deserialize)]
    enum Turned {
        Shut,
        Open,
    }

    let error = read_as::<_, BTreeMap<u8, i64>>(BTreeMap::from([(1_u8, 1200_u64)])).unwrap_err();
    assert!(
        error.to_string().starts_with(
            "`balances[value]: u64` (number 1 in its type) was written where this program reads \
             `balances[value]: i64`"
        ),
        "{error}"
    );
    assert!(read_as::<_, Swapped>(Account::default()).is_err());
    assert!(read_as::<_, Vec<Turned>>(vec![Door::Open]).is_err());
    assert!(read_as::<_, (u32, Option<u8>)>((1_u32, Some(2_i8))).is_err());
    read_as::<_, Renamed>(Account::default()).unwrap();
    read_as::<_, Vec<Door>>(vec![Door::Open, Door::Shut]).unwrap();
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Queue(#[serde(serialize_with = "as_map")] Vec<(u8, ())>);

fn as_map<S: Serializer>(entries: &[(u8, ())], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(entries.iter().copied())
}

fn under_the_first_rules<T>(balances: T) -> State
where
    Holder<T>: StateMachine,
{
    let mut state = State::first(4, Holder { balances }).erase();
    state.head.regime = Regime::unannounced();
    state
}

fn snapshot(state: &State) -> Vec<u8> {
    let mut bytes = Vec::new();
    state.write(&mut bytes).unwrap();
    bytes
}

/// A restored state must hash to the digest that it was certified with.
#[test]
fn nans_and_maps_keep_their_first_bytes_under_the_first_rules() {
    let state = under_the_first_rules((f32::from_bits(0xffc0_0001), Queue(vec![(2, ()), (1, ())])));
    assert!(snapshot(&state).ends_with(&[1, 0, 0xc0, 0xff, 2, 1, 2]));
}

/// One replica ran on, and the other was restored from a snapshot, which sorted its map.
#[test]
fn orders_that_the_first_rules_hid_do_not_part_replicas_at_the_switch() {
    let [ran_on, restored] = [[2, 1], [1, 2]].map(|keys| {
        let state = under_the_first_rules(Queue(keys.map(|key| (key, ())).into()));
        let mut log = Log {
            build: Application::new(Holder::<Queue>::default),
            state,
        };
        log.say(&[0, 1, 2].map(|lane| (lane, 0, Stance::Insists)))
            .unwrap();
        assert_eq!(log.state.head.regime.rules, Ruleset::Fair);
        snapshot(&log.state)
    });
    assert_eq!(ran_on, restored);
}
