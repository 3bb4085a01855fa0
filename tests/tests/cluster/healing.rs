//! Corrupted memories and disks, with default settings.
//!
//! Disks are damaged under production replicas. Those take no fault in memory, so such
//! faults are `smr chaos`'s, which fails unless its cluster keeps its promises.

use std::{collections::BTreeMap, fs, path::Path};

use smr_engine::store::{FORMAT, Label};
use smr_tests::{Cluster, Ports, Process, Reply, eventually, smr};

type Files = BTreeMap<String, Vec<u8>>;

fn read_files(folder: &Path) -> Files {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    entries
        .map(|entry| {
            (
                entry.file_name().into_string().unwrap(),
                fs::read(entry.path()).unwrap(),
            )
        })
        .collect()
}

fn change_files(cluster: &Cluster, index: usize, change: impl FnOnce(&mut Files)) {
    let folder = cluster.data(index);
    let mut files = read_files(&folder);
    for name in files.keys() {
        fs::remove_file(folder.join(name)).unwrap();
    }
    change(&mut files);
    for (name, bytes) in files {
        fs::write(folder.join(name), bytes).unwrap();
    }
}

/// Each file that starts with `prefix`, and the length of its part before the zeros at its end.
fn each(files: &mut Files, prefix: &str, change: impl Fn(&mut Vec<u8>, usize)) {
    for (_, bytes) in files.iter_mut().filter(|file| file.0.starts_with(prefix)) {
        if let Some(last) = bytes.iter().rposition(|byte| *byte != 0) {
            change(bytes, last + 1);
        }
    }
}

/// Adds 1 to a counter `times` times, and returns its last value.
fn count(cluster: &Cluster, index: usize, times: usize) -> i64 {
    let mut redis = cluster.redis(index);
    let replies = (0..times).map(|_| redis.call(&["INCR", "n"]).unwrap());
    match replies.fold(Reply::Nil, |_, reply| reply) {
        Reply::Integer(total) => total,
        other => panic!("{other:?}"),
    }
}

/// A cluster with 20 writes in a certified snapshot, and 20 more after it.
fn used_cluster() -> Cluster {
    let cluster = Cluster::start(4);
    count(&cluster, 0, 20);
    let slot = cluster.number(0, "applied_slot");
    for index in 0..4 {
        let certified = || cluster.status(index)?["checkpoint"]["slot"].as_u64();
        eventually("a checkpoint", || {
            certified().filter(|reached| *reached >= slot)
        });
    }
    assert_eq!(count(&cluster, 0, 20), 40);
    cluster
}

#[test]
fn one_replica_mends_any_damage_to_its_data_from_its_peers() {
    let mut cluster = used_cluster();
    cluster.kill(2);
    cluster.kill(1);
    let (old, others) = (read_files(&cluster.data(1)), read_files(&cluster.data(2)));
    cluster.run(1);
    cluster.run(2);
    type Damage<'a> = &'a dyn Fn(&mut Files);
    let damages: [(Damage, Option<&str>); 6] = [
        (
            &|files| each(files, "", |bytes, len| bytes[len / 2] ^= 1),
            Some("damaged"),
        ),
        (
            &|files| each(files, "", |bytes, len| bytes.truncate(len / 2)),
            Some("cut short"),
        ),
        (
            &|files| each(files, "", |bytes, _| bytes.fill(0)),
            Some("damaged"),
        ),
        (&|files| files.clear(), Some("the data folder has no log")),
        (
            &|files| files.clone_from(&others),
            Some("another replica's"),
        ),
        // Nothing in an old copy shows that it is one.
        (&|files| files.clone_from(&old), None),
    ];
    let mut total = 40;
    for (damage, found) in damages {
        cluster.wait_converged();
        cluster.kill(1);
        change_files(&cluster, 1, damage);
        count(&cluster, 0, 5);
        cluster.run(1);
        if let Some(found) = found {
            for text in [found, "sits out the slots"] {
                cluster.process(1).wait_for_log(text);
            }
        }
        assert_eq!(cluster.wait_converged()["epoch"], 0);
        // Without replica 3, no write passes unless replica 1 votes.
        cluster.freeze(3);
        total += 10;
        assert_eq!(count(&cluster, 1, 5), total);
        cluster.thaw(3);
    }
    assert_eq!(cluster.number(0, "repairs"), 0);
}

#[test]
fn every_record_that_survives_on_some_disk_is_kept() {
    let mut cluster = used_cluster();
    cluster.kill_all();
    for index in 0..4 {
        change_files(&cluster, index, |files| {
            each(files, "log-", |bytes, len| {
                bytes[len * (index + 1) / 6] ^= 1
            });
            // Only replica 3 has a snapshot, and only the others know that it is certified.
            let lost = if index == 3 { "cert-" } else { "snap-" };
            each(files, lost, |bytes, len| bytes[len / 2] ^= 1);
        });
    }
    cluster.run_all();
    assert_ne!(cluster.wait_converged()["epoch"], 0);
    assert_eq!(count(&cluster, 2, 1), 41);
}

#[test]
fn disks_beyond_repair_serve_again_from_the_best_state_left_and_say_so() {
    let mut cluster = used_cluster();
    cluster.kill_all();
    let ruin = vec![0xa5; 3000];
    for index in 0..4 {
        change_files(&cluster, index, |files| {
            each(files, "log-", |log, _| log.clone_from(&ruin))
        });
    }
    cluster.run_all();
    assert_ne!(cluster.wait_converged()["epoch"], 0);
    for index in 0..4 {
        cluster
            .process(index)
            .wait_for_log("every replica has lost the end of its log");
        let files = read_files(&cluster.data(index));
        assert!((files.iter()).any(|(name, bytes)| name.starts_with("aside-") && *bytes == ruin));
    }
    // The snapshot has the first 20 writes, and more if an audit fell after them.
    assert!((21..=41).contains(&count(&cluster, 0, 1)));
}

#[test]
fn a_folder_of_another_cluster_or_a_newer_format_is_refused_and_left_alone() {
    let mut other = Cluster::start(1);
    count(&other, 0, 1);
    other.kill(0);
    let foreign = read_files(&other.data(0));
    let mut cluster = Cluster::init(4);
    let label = Label {
        format: FORMAT + 1,
        cluster: cluster.cluster_config().id,
    };
    let mut newer = foreign.clone();
    each(&mut newer, "", |bytes, _| {
        if Label::decode(bytes).is_some() {
            bytes[..Label::LEN].copy_from_slice(&label.encode());
        }
    });
    for (files, why) in [
        (foreign, "another cluster"),
        (newer, "newer than this release"),
    ] {
        change_files(&cluster, 0, |stored| stored.clone_from(&files));
        cluster.run(0);
        assert!(!cluster.process(0).wait().success());
        assert!(cluster.log(0).contains(why), "{}", cluster.log(0));
        assert!(read_files(&cluster.data(0)) == files);
    }
}

/// Runs one act of `smr chaos`, whose timeline must have `lines` in this order.
fn chaos(act: &str, lines: &[&str]) {
    let (ports, mut command) = (Ports::reserve(), smr());
    command.args([
        "chaos",
        "--only",
        act,
        "--base-port",
        &ports.base().to_string(),
    ]);
    let process = Process::spawn(command);
    assert!(process.wait().success());
    let timeline = process.log();
    lines.iter().fold(&timeline[..], |rest, line| {
        let found = rest.split_once(line);
        found.unwrap_or_else(|| panic!("no {line:?}")).1
    });
}

const NONE_LOST: &str = "writes lost: 0 of";

#[test]
fn a_value_that_changes_in_one_memory_is_mended_and_never_served() {
    let found = "replica 0: found damage";
    chaos(
        "memory",
        &[found, "every replica holds 42", "is told 42", NONE_LOST],
    );
}

#[test]
fn values_that_change_in_all_memories_return_to_the_acknowledged_one() {
    let found = "replica 3: found damage";
    chaos(
        "memories",
        &[found, "every replica holds 42", "is told 42", NONE_LOST],
    );
}

#[test]
fn an_apply_that_is_not_deterministic_raises_an_alarm_and_ends_in_one_state() {
    chaos(
        "divergence",
        &[
            "differ from the peers' from slot",
            "recovered into",
            NONE_LOST,
        ],
    );
}

#[test]
fn an_apply_that_is_not_deterministic_halts_a_cluster_that_asks_for_that() {
    chaos(
        "halt",
        &[
            "differ from the peers' from slot",
            "halted: ",
            "waits for an operator",
        ],
    );
}

#[test]
fn three_corrupted_replicas_recover_without_the_fourth_which_then_joins_them() {
    let joined = "replica 3: recovered into";
    chaos(
        "one-down",
        &["recovered into", "replica 3 returns", joined, NONE_LOST],
    );
}

#[test]
fn chaos_counts_the_writes_that_damaged_disks_keep_and_ruined_ones_lose() {
    chaos(
        "disk,disks,ruin",
        &[
            NONE_LOST,
            NONE_LOST,
            "overwritten",
            "gave up state",
            "writes lost",
        ],
    );
}

#[test]
fn the_replica_that_takes_faults_refuses_a_real_cluster() {
    let (cluster, mut command) = (Cluster::init(4), smr());
    command
        .args(["chaos-replica", "--config"])
        .arg(cluster.config(0));
    let process = Process::spawn(command);
    assert!(!process.wait().success());
    assert!(process.log().contains("only the scratch clusters"));
}
