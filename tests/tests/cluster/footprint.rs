//! What a replica takes of its machine does not grow with time or with use.

#![cfg(target_os = "linux")]

use std::{fs, thread, time::Duration};

use smr_tests::{Cluster, Reply, eventually};

fn disk_bytes(cluster: &Cluster, index: usize) -> u64 {
    let files = fs::read_dir(cluster.data(index)).unwrap();
    // A file may go between the listing and the look.
    files
        .filter_map(|file| Some(file.ok()?.metadata().ok()?.len()))
        .sum()
}

fn proc_file(cluster: &Cluster, index: usize, name: &str) -> String {
    fs::read_to_string(format!("/proc/{}/{name}", cluster.process(index).pid())).unwrap()
}

fn memory_bytes(cluster: &Cluster, index: usize) -> u64 {
    let status = proc_file(cluster, index, "status");
    let line = status
        .lines()
        .find(|line| line.starts_with("VmRSS:"))
        .unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<u64>()
        .unwrap()
        << 10
}

/// Hundredths of a second on a core, in the process and in the kernel for it.
fn cpu_ticks(cluster: &Cluster, index: usize) -> u64 {
    let stat = proc_file(cluster, index, "stat");
    let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
    fields
        .skip(11)
        .take(2)
        .map(|ticks| ticks.parse::<u64>().unwrap())
        .sum()
}

#[test]
fn an_idle_cluster_uses_next_to_no_cpu_and_no_more_disk() {
    let mut cluster = Cluster::init(4);
    cluster.share("rules.audit_interval = \"1s\"");
    cluster.run_all();
    cluster.wait_healthy();
    assert_eq!(
        cluster.redis(0).call(&["SET", "k", "v"]).unwrap(),
        Reply::ok()
    );
    let settled = eventually("a checkpoint of the whole log", || {
        let status = cluster.wait_converged();
        let certified = |index| {
            cluster
                .status(index)
                .is_some_and(|s| s["checkpoint"]["slot"] == status["applied_slot"])
        };
        (0..4).all(certified).then_some(status)
    });
    let sample =
        || [0, 1, 2, 3].map(|index| (cpu_ticks(&cluster, index), disk_bytes(&cluster, index)));
    let before = sample();
    // Idleness is the input here: this spans several audits.
    thread::sleep(Duration::from_secs(5));
    for ((cpu, disk), (cpu_before, disk_before)) in sample().into_iter().zip(before) {
        assert!(cpu - cpu_before <= 15, "{} of 500 ticks", cpu - cpu_before);
        assert!(disk <= disk_before, "{disk_before} bytes grew to {disk}");
    }
    assert_eq!(
        cluster.wait_converged()["applied_slot"],
        settled["applied_slot"]
    );
    for index in 0..4 {
        let log = cluster.log(index);
        assert!(!log.contains("ERROR"), "{log}");
    }
}

/// The highest disk and memory use of any replica during half a million writes.
fn peaks_under_load(cluster: &Cluster) -> [u64; 2] {
    let writer = |index| {
        let (mut redis, mut peaks) = (cluster.redis(index), [0; 2]);
        for turn in 0..125 {
            let value = format!("{turn:064}");
            (0..1000).for_each(|key| redis.send(&["SET", &format!("key:{key}"), &value]));
            (0..1000).for_each(|_| assert_eq!(redis.receive().unwrap(), Reply::ok()));
            peaks[0] = peaks[0].max(disk_bytes(cluster, index));
            peaks[1] = peaks[1].max(memory_bytes(cluster, index));
        }
        peaks
    };
    let peaks = thread::scope(|scope| {
        let writers = [0, 1, 2, 3].map(|index| scope.spawn(move || writer(index)));
        writers.map(|writer| writer.join().unwrap())
    });
    [0, 1].map(|kind| peaks.iter().map(|peaks| peaks[kind]).max().unwrap())
}

#[test]
fn memory_and_disk_are_flat_over_a_million_writes_to_a_thousand_keys() {
    let mut cluster = Cluster::init(4);
    cluster.share("rules.checkpoint_bytes = \"2MiB\"");
    cluster.run_all();
    cluster.wait_healthy();
    let (first, second) = (peaks_under_load(&cluster), peaks_under_load(&cluster));
    // Each half writes 35 MiB of keys and values, so keeping half of that would show.
    for (what, (first, second)) in ["disk", "memory"].iter().zip(first.into_iter().zip(second)) {
        assert!(
            second < first + (16 << 20),
            "{what} grew from {first} to {second} bytes"
        );
    }
    assert_eq!(
        cluster.redis(0).call(&["DBSIZE"]).unwrap(),
        Reply::Integer(1000)
    );
    cluster.wait_converged();
}
