use std::{collections::BTreeMap, fs, io::Write, sync::Arc};

use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId, Row};
use tempfile::TempDir;

use super::{SalvageError, Salvager, history::Base, view::Source};
use crate::{
    batch::{Batch, BatchLabel, Entry, Value},
    codec,
    crypto::{Membership, Signer},
    execute::Application,
    id::{Digest, Epoch, Round, Signature, Timestamp},
    keys::Keypair,
    machine::{Context, StateMachine},
    request::{Bundle, Packed, Sequence, Session},
    settings::Rules,
    store::{Folder, Log, Record, SnapshotWriter, Standing, Store, aside_name, snapshot_name},
};

#[derive(Clone, Default, Serialize, Deserialize)]
struct List(Vec<u64>);

impl StateMachine for List {
    type Command = u64;
    type Output = ();

    fn apply(&mut self, number: u64, _: &Context) {
        self.0.push(number);
    }
}

/// The folder of the only replica of a cluster.
struct Rig {
    dir: TempDir,
    store: Store,
    salvager: Salvager,
}

/// The records of a history in which round `r` appends `first + r`: a batch, votes and an entry.
fn history(first: u64, rounds: u64) -> Vec<[Record; 3]> {
    let mut chain = Digest::default();
    let records = |number| {
        let (round, mut commands) = (Round(number), Vec::new());
        Packed::push(&mut commands, &codec::encode(&(first + number)).unwrap());
        let bundle = Bundle {
            terms: None,
            session: Session::default(),
            sequence: Sequence(number + 1),
            born: round,
            commands: Packed(commands.into()),
            permit: None,
            signature: Signature::default(),
        };
        let lane = ReplicaId::new(0);
        let batch = Batch {
            announcement: None,
            label: BatchLabel { lane, number },
            stamp: Timestamp(1),
            audit: false,
            nonce: None,
            bundles: vec![bundle],
        };
        let value = Value::Batch(batch.encode().digest());
        let entry = Entry(vec![Some(value)]);
        chain = entry.chain(round, &chain);
        [
            Record::Batch(batch.encode()),
            Record::Votes(Epoch(0), round, vec![Row::proposing(value)]),
            Record::Entry(Epoch(0), round, entry, chain),
        ]
    };
    (0..rounds).map(records).collect()
}

impl Rig {
    fn new() -> Rig {
        let (dir, key) = (tempfile::tempdir().unwrap(), Keypair::from_secret([2; 32]));
        let (disk, me) = (
            Arc::new(Folder::open(dir.path()).unwrap()),
            ReplicaId::new(0),
        );
        let charter = crate::charter::Charter::first(Digest([1; 32]), [key.public()]);
        let members = Membership::new(charter, Quorum::new(1).unwrap());
        let store = Store::new(disk.clone(), members.cluster, me, &key);
        let salvager = Salvager {
            disk,
            me,
            members: Arc::new(members),
            signer: Arc::new(key),
            rules: Rules::default(),
            app: Application::new(List::default),
        };
        Rig {
            dir,
            store,
            salvager,
        }
    }

    /// Adds a segment, whose header disowns those before it.
    fn log(&self, records: &[Record]) {
        Log::replace(&self.store, records.to_vec()).unwrap();
    }

    /// Adds a snapshot of the first `rounds` of a history, and gives its name.
    fn snapshot(&self, first: u64, rounds: u64) -> String {
        let other = Rig::new();
        other.log(history(first, rounds).as_flattened());
        let salvaged = other.salvager.rebuild(Source::Live).unwrap();
        snapshot_name(&self.salvager.write(salvaged, &self.store).unwrap().digest)
    }

    fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let names = self.salvager.disk.list().unwrap().into_iter();
        let read = |name: String| (name.clone(), fs::read(self.dir.path().join(name)).unwrap());
        names.map(read).collect()
    }

    fn set_aside(&self, set: u32) {
        for name in self
            .files()
            .keys()
            .filter(|name| !name.starts_with("aside-"))
        {
            (self.salvager.disk.rename(name, &aside_name(set, name))).unwrap();
        }
    }

    fn list(&self, source: Source) -> Vec<u64> {
        let before = self.files();
        let salvaged = self.salvager.rebuild(source).unwrap();
        assert!(self.files() == before);
        assert_eq!(salvaged.reach, self.salvager.reach(source).unwrap());
        salvaged.state.downcast::<List>().unwrap().app.0
    }
}

#[test]
fn a_set_gives_its_snapshot_its_log_and_a_last_round_of_votes() {
    let (rig, rounds) = (Rig::new(), history(10, 5));
    rig.snapshot(10, 1);
    rig.snapshot(10, 2);
    rig.log(rounds[2..4].as_flattened());
    rig.log(&rounds[4][..2]);
    rig.set_aside(1);
    rig.log(history(70, 1).as_flattened());

    assert_eq!(rig.list(Source::Set(1)), [10, 11, 12, 13, 14]);
    let reach = rig.salvager.reach(Source::Set(1)).unwrap();
    let expected = (Base::Uncertified(Round(2)), 2, 1);
    assert_eq!((reach.base, reach.logged, reach.voted), expected);
    assert_eq!(rig.list(Source::Live), [70]);
    assert_eq!(rig.salvager.sets().unwrap()[&1].files, 4);
}

#[test]
fn a_log_borrows_only_a_snapshot_of_its_own_history() {
    let rig = Rig::new();
    rig.log(history(10, 4)[2..].as_flattened());
    rig.set_aside(1);
    rig.snapshot(70, 2);
    rig.snapshot(70, 9);
    let reach = |set| rig.salvager.reach(Source::Set(set));
    assert!(matches!(reach(1), Err(SalvageError::Nothing)));
    assert!(matches!(reach(2), Err(SalvageError::Missing)));
    rig.snapshot(10, 2);
    assert_eq!(rig.list(Source::Set(1)), [10, 11, 12, 13]);
}

#[test]
fn a_snapshot_beyond_the_log_counts_only_if_the_replica_has_lost_records() {
    let rig = Rig::new();
    rig.log(history(10, 2).as_flattened());
    rig.snapshot(70, 3);
    for (votes_from, list) in [(Some(Round(0)), vec![10, 11]), (None, vec![70, 71, 72])] {
        let lost = Standing::without_votes(Epoch(0));
        rig.log(&[Record::Standing(Standing { votes_from, ..lost })]);
        assert_eq!(rig.list(Source::Live), list);
    }
}

#[test]
fn a_damaged_snapshot_is_passed_over_and_rounds_past_a_gap_are_counted() {
    let (rig, rounds) = (Rig::new(), history(10, 6));
    let path = rig.dir.path().join(rig.snapshot(10, 5));
    rig.log(&[&rounds[..2], &rounds[3..]].concat().concat());
    assert_eq!(rig.list(Source::Live), [10, 11, 12, 13, 14, 15]);
    let mut bytes = fs::read(&path).unwrap();
    bytes[60] ^= 1;
    fs::write(&path, bytes).unwrap();
    assert_eq!(rig.list(Source::Live), [10, 11]);
    assert_eq!(rig.salvager.reach(Source::Live).unwrap().stranded, 3);
}

#[test]
fn a_snapshot_that_the_program_cannot_read_is_an_error_and_no_shorter_history() {
    let rig = Rig::new();
    rig.log(history(10, 1).as_flattened());
    let mut state = rig.salvager.rebuild(Source::Live).unwrap().state;
    state.head.round = Round(9);
    let mut writer = SnapshotWriter::new(Some(&rig.store), &Rules::default()).unwrap();
    let without_the_app = codec::encode(&(&state.head, &state.clients)).unwrap();
    writer.write_all(&without_the_app).unwrap();
    writer.finish().unwrap();
    let error = rig
        .salvager
        .rebuild(Source::Live)
        .err()
        .unwrap()
        .to_string();
    assert!(error.contains("this program cannot read snap-"), "{error}");
}
