use std::{fs, path::PathBuf, sync::Arc};

use smr_mvc::{ReplicaId, Row};
use tempfile::TempDir;

use super::{
    disk::FIRST_START,
    fault::Fault,
    folder::Folder,
    handle::Store,
    label::{FORMAT, Label, OpenError},
    log::Log,
    names::{self, snapshot_name},
    record::{self, Record, Standing},
    scan::Index,
    snapshot::SnapshotWriter,
};
use crate::{
    batch::{EncodedBatch, Entry, Value},
    id::{Digest, Epoch, Round},
    keys::Keypair,
    settings::Rules,
};

const STANDING: Standing = Standing {
    promise: Epoch(0),
    votes_from: Some(Round(0)),
    forgot: false,
};

struct Rig {
    dir: TempDir,
    store: Store,
    log: Log,
    index: Index,
}

impl Rig {
    fn new() -> Rig {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(FIRST_START), "").unwrap();
        let disk = Arc::new(Folder::open(dir.path()).unwrap());
        let store = Store::new(
            disk,
            Digest([1; 32]),
            ReplicaId::new(0),
            &Keypair::from_secret([2; 32]),
        );
        let (log, index) = Log::open(
            &store,
            store.scan().unwrap(),
            vec![Record::Standing(STANDING)],
            Round(0),
        )
        .unwrap();
        Rig {
            dir,
            store,
            log,
            index,
        }
    }

    /// Commits a batch, an entry and votes for each of `rounds`.
    fn commit(&mut self, rounds: std::ops::Range<u64>) {
        for round in rounds {
            let batch = EncodedBatch(vec![round as u8; 9].into());
            let value = Value::Batch(batch.digest());
            let records = [
                Record::Entry(
                    Epoch(0),
                    Round(round),
                    Entry(vec![Some(value)]),
                    Digest([7; 32]),
                ),
                Record::Votes(
                    Epoch(0),
                    Round(round + 1),
                    vec![Row::proposing(Value::Skip)],
                ),
            ];
            self.log
                .commit(
                    &self.store,
                    &mut self.index,
                    vec![(batch.digest(), batch)],
                    &records,
                )
                .unwrap();
        }
    }

    fn last_segment(&self) -> (PathBuf, usize) {
        let last = self.log.segments.last().unwrap();
        (
            self.dir.path().join(names::segment_name(last.number)),
            last.len as usize,
        )
    }

    fn reopen(&mut self) {
        (self.log, self.index) = Log::open(
            &self.store,
            self.store.scan().unwrap(),
            vec![Record::Standing(STANDING)],
            Round(99),
        )
        .unwrap();
    }

    fn files(&self, prefix: &str) -> usize {
        self.store
            .disk
            .list()
            .unwrap()
            .iter()
            .filter(|name| name.starts_with(prefix))
            .count()
    }
}

#[test]
fn any_flipped_byte_is_damage_and_costs_one_record_at_most() {
    let mut rig = Rig::new();
    rig.commit(0..3);
    let (path, committed) = rig.last_segment();
    rig.log.mark(&rig.store).unwrap();
    let whole = fs::read(&path).unwrap();
    assert_eq!(rig.store.scan().unwrap().places().len(), 9);
    let hint = record::Header::REACHED as usize..record::Header::END as usize;
    for offset in (0..committed).filter(|offset| !hint.contains(offset)) {
        let mut bytes = whole.clone();
        bytes[offset] ^= 0x10;
        fs::write(&path, bytes).unwrap();
        let contents = rig.store.scan().unwrap();
        assert!(!contents.damage.is_empty(), "byte {offset} went unnoticed");
        assert!(
            contents.places().len() >= 8,
            "byte {offset} cost more than its record"
        );
        assert_eq!(rig.store.refusal().unwrap(), None, "byte {offset}");
    }
}

#[test]
fn a_torn_commit_is_no_damage_and_leaves_only_a_prefix() {
    let mut rig = Rig::new();
    rig.commit(0..2);
    let (path, synced) = rig.last_segment();
    rig.commit(2..3);
    let (end, whole) = (rig.last_segment().1, fs::read(&path).unwrap());
    for hole in (synced..end).filter(|offset| whole[*offset] != 0) {
        let mut bytes = whole.clone();
        bytes[hole] = 0;
        fs::write(&path, bytes).unwrap();
        let contents = rig.store.scan().unwrap();
        assert_eq!(contents.damage, [""; 0], "byte {hole}");
        assert!(contents.index.entries.len() >= 2, "byte {hole}");
        // The votes come last, so they never outlive what they rest on.
        assert_eq!(contents.votes.len(), 2, "byte {hole}");
    }
}

#[test]
fn a_log_that_is_cut_short_or_lacks_a_segment_is_damaged() {
    let mut rig = Rig::new();
    rig.commit(0..2);
    let first = rig.last_segment().0;
    rig.reopen();
    rig.commit(2..6);
    let (last, len) = rig.last_segment();
    rig.log.mark(&rig.store).unwrap();
    let whole = fs::read(&last).unwrap();
    for cut in 0..len {
        fs::write(&last, &whole[..cut]).unwrap();
        assert!(!rig.store.scan().unwrap().damage.is_empty(), "cut at {cut}");
    }
    assert!(matches!(rig.log.mark(&rig.store), Err(Fault::Damage(_))));

    fs::write(&last, whole).unwrap();
    assert_eq!(rig.store.scan().unwrap().damage, [""; 0]);
    fs::remove_file(first).unwrap();
    assert!(rig.store.scan().unwrap().damage[0].contains("is missing"));
    fs::remove_file(last).unwrap();
    assert_eq!(
        rig.store.scan().unwrap().damage,
        ["the data folder has no log"]
    );
}

#[test]
fn damaged_logs_are_salvaged_and_only_the_last_few_are_kept_aside() {
    let mut rig = Rig::new();
    rig.commit(0..4);
    for _ in 0..6 {
        let path = rig.last_segment().0;
        let mut bytes = fs::read(&path).unwrap();
        bytes[50] ^= 1;
        fs::write(&path, bytes).unwrap();
        rig.reopen();
        let contents = rig.store.scan().unwrap();
        assert_eq!((contents.places().len(), contents.damage.len()), (12, 0));
        assert_eq!(contents.index, rig.index);
    }
    assert_eq!((rig.files("aside-"), rig.files("log-")), (4, 1));
}

#[test]
fn restarts_do_not_pile_segments_up() {
    let mut rig = Rig::new();
    rig.commit(0..2);
    (0..40).for_each(|_| rig.reopen());
    assert!(rig.files("log-") <= 18);
    assert_eq!(rig.store.scan().unwrap().places().len(), 6);
}

#[test]
fn other_clusters_and_newer_formats_are_refused() {
    let rig = Rig::new();
    let path = rig.last_segment().0;
    let relabel = |format, cluster| {
        let mut bytes = fs::read(&path).unwrap();
        bytes[..Label::LEN].copy_from_slice(&Label { format, cluster }.encode());
        fs::write(&path, bytes).unwrap();
        rig.store.refusal().unwrap()
    };
    assert_eq!(
        relabel(FORMAT + 1, Digest([1; 32])),
        Some(OpenError::NewerFormat(FORMAT + 1))
    );
    assert_eq!(
        relabel(FORMAT, Digest([9; 32])),
        Some(OpenError::OtherCluster(Digest([9; 32])))
    );
    assert_eq!(relabel(FORMAT, Digest([1; 32])), None);
}

#[test]
fn no_snapshot_is_written_that_could_not_be_read() {
    let rig = Rig::new();
    let write = |rules: Rules, bytes: usize| {
        let mut writer = SnapshotWriter::new(Some(&rig.store), &rules).unwrap();
        std::io::Write::write_all(&mut writer, &vec![7; bytes])?;
        std::io::Result::Ok(rig.store.manifest(&writer.finish()?)?.unwrap())
    };
    let tiny = Rules {
        chunk_bytes: 1,
        ..Rules::default()
    };
    assert_eq!(
        write(tiny.clone(), 120 << 10).unwrap().chunks.len(),
        120 << 10
    );
    let refusal = write(tiny, (120 << 10) + 1).unwrap_err();
    assert!(refusal.to_string().contains("too large"));
    let frequent = Rules {
        checkpoint_bytes: 1 << 10,
        ..Rules::default()
    };
    assert_eq!(write(frequent, 1).unwrap().chunk_bytes, 1 << 20);
}

#[test]
fn a_snapshot_is_mended_in_place_chunk_by_chunk() {
    let rig = Rig::new();
    let rules = Rules {
        chunk_bytes: 256,
        ..Rules::default()
    };
    let state: Vec<u8> = (0..1000u32).map(|i| (i % 251) as u8).collect();
    let mut writer = SnapshotWriter::new(Some(&rig.store), &rules).unwrap();
    std::io::Write::write_all(&mut writer, &state).unwrap();
    let digest = writer.finish().unwrap();
    let manifest = rig.store.manifest(&digest).unwrap().unwrap();
    let read = || {
        rig.store
            .read_snapshot(&digest, |input| {
                std::io::Read::bytes(std::io::BufReader::new(input)).collect::<Result<Vec<u8>, _>>()
            })
            .unwrap()
    };

    let path = rig.dir.path().join(snapshot_name(&digest));
    let mut bytes = fs::read(&path).unwrap();
    bytes[Label::LEN + 300] ^= 1;
    fs::write(&path, &bytes).unwrap();
    assert_eq!(
        rig.store.intact_chunks(&digest).unwrap(),
        [true, false, true, true]
    );
    assert_eq!(read(), Err("chunk 1 is damaged".into()));

    fs::write(&path, [bytes, vec![0xff; 99]].concat()).unwrap();
    assert_eq!(rig.store.manifest(&digest).unwrap(), None);
    rig.store
        .save_chunk(&digest, &manifest, 1, &state[256..512])
        .unwrap();
    rig.store.finish_snapshot(&manifest).unwrap();
    assert_eq!(read(), Ok(state));
}
