//! `smr bench` counts what the cluster did.

use serde_json::Value;
use smr_tests::{Cluster, Ports, Reply, smr};

/// Whether it succeeded, its report, and its standard error.
fn bench(target: [&str; 2], flags: &str) -> (bool, Value, String) {
    let mut command = smr();
    command.args(["bench", "--json", "--warm-up", "0s", "--timeout", "2m"]);
    let output = command.args(target).args(flags.split(' ')).output();
    let output = output.unwrap();
    (
        output.status.success(),
        serde_json::from_slice(&output.stdout).unwrap_or_default(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn both_ways_in_write_read_and_report_errors() {
    let cluster = Cluster::start(4);
    let address = format!("127.0.0.1:{}", cluster.redis_port(1));
    let native = ["--dir", cluster.dir().to_str().unwrap()];
    let mut redis = cluster.redis(0);
    for (target, keys, size) in [(native, 300, 5), (["--redis", &address], 700, 20_000)] {
        let data = format!("--keys {keys} --value-size {size}");
        let (ok, report, log) = bench(target, &format!("{data} --preload --duration 0s"));
        assert!(ok, "{log}");
        assert_eq!(report["completed"], keys);
        assert_eq!(redis.call(&["DBSIZE"]).unwrap(), Reply::Integer(keys));
        let length = redis.call(&["STRLEN", "key:000000000299"]).unwrap();
        assert_eq!(length, Reply::Integer(size));

        let reads = format!("{data} --workload reads --in-flight 8 --duration 500ms");
        let report = smr_tests::eventually("a read within the run", || {
            let (ok, report, log) = bench(target, &reads);
            assert_eq!(report["errors"], 0, "{log}");
            ok.then_some(report)
        });
        assert_eq!(report["misses"], 0);
        assert!(report["latency_ms"]["p50"].as_f64().unwrap() > 0.0);
    }

    let key = "key:000000000000";
    redis.call(&["DEL", key]).unwrap();
    redis.call(&["HSET", key, "field", "value"]).unwrap();
    for target in [native, ["--redis", &address]] {
        let (ok, report, log) = bench(target, "--workload reads --keys 1 --duration 500ms");
        assert!(!ok && log.contains("WRONGTYPE"), "{log}");
        assert_eq!(report["completed"], 0);
        assert!(report["errors"].as_u64().unwrap() > 0);
    }
}

#[test]
fn a_load_that_cannot_run_is_refused_with_the_cause() {
    let ports = Ports::reserve();
    let closed = format!("127.0.0.1:{}", ports.spare(0));
    for (flags, cause) in [
        ("--keys 1", "cannot connect to 127.0.0.1"),
        ("--in-flight 10 --connections 3", "do not divide"),
        ("--depth 4096 --value-size 65536", "1 GiB"),
        ("--duration 0s", "--preload"),
    ] {
        let (ok, _, log) = bench(["--redis", &closed], flags);
        assert!(!ok && log.contains(cause), "{flags}: {log}");
    }
}
