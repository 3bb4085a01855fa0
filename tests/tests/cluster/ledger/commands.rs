//! `smr ledger`, as the guide shows it and as people get it wrong.

use smr_tests::{Process, command, smr};

use super::*;

const GUIDE: &str = include_str!("../../../../docs/ledger.md");

#[test]
fn the_guides_session_runs_and_a_changed_export_names_its_block() {
    let cluster = Cluster::empty(4);
    let (dir, port) = (cluster.dir(), cluster.ports().base().to_string());
    let session = GUIDE
        .split("```console\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let mut steps = session
        .split("$ smr ")
        .skip(1)
        .map(|step| step.split_once('\n').unwrap());
    let mut dev = smr();
    let line = steps.next().unwrap().0.trim_end_matches(" &");
    dev.current_dir(dir)
        .args(line.split(' '))
        .args(["--base-port", &port]);
    let dev = Process::spawn(dev);
    dev.wait_for_log("Ctrl-C");

    let mut transfer = String::new();
    for (line, shown) in steps {
        let output = command(dir, line).output().unwrap();
        assert_eq!(
            output.status.success(),
            !shown.starts_with("error"),
            "{output:?}"
        );
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        // The guide writes each hash and key as an ellipsis.
        let hash = said
            .split_whitespace()
            .find(|word| word.len() == 64)
            .unwrap_or("…");
        assert_eq!(said.replace(hash, "…"), shown, "smr {line}");
        if said.starts_with("Moved") {
            transfer = hash.into();
        }
    }
    let found = succeeds(dir, &format!("ledger find {transfer}"));
    assert!(
        found.starts_with("Block 1, certified in epoch 0"),
        "{found}"
    );

    eventually("attested balances", || {
        let said = command(dir, "ledger attested").output().unwrap().stdout;
        said.starts_with(b"After block 2, the balances")
            .then_some(())
    });

    let pay = "ledger transfer --from shop.key --to smr-cluster/treasury.key";
    for (line, cause) in [
        (format!("{pay} --amount 0"), "rejected: the amount is 0"),
        (
            format!("{pay} --amount 1 --nonce 7"),
            "the account's next nonce is 0",
        ),
        (
            format!("ledger find {}", "0".repeat(64)),
            "no retained block",
        ),
        (
            "ledger balance shop".into(),
            "neither a key file nor an account",
        ),
        (
            "ledger balance smr-cluster/client.key".into(),
            "client.key, line",
        ),
        ("ledger key shop.key".into(), "never overwritten"),
        ("ledger export chain.blocks".into(), "never overwritten"),
        (
            "ledger export late.blocks --from 99".into(),
            "there is no block 99",
        ),
        ("ledger verify shop.key".into(), "not an export"),
        (
            "init --dir kv --genesis smr-cluster/genesis.toml".into(),
            "--app ledger",
        ),
    ] {
        fails(dir, &line, cause);
    }
    assert!(!dir.join("late.blocks").exists());
    succeeds(dir, "ledger export late.blocks --from 3");
    assert!(succeeds(dir, "ledger verify chain.blocks late.blocks").ends_with("of one history.\n"));

    let report = succeeds(dir, "ledger bench --duration 200ms --senders 2 --batch 8");
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert_eq!(report["transaction_bytes"], 512);
    assert!(
        report["executed"] == report["completed"] && report["executed"] != 0,
        "{report}"
    );

    let path = dir.join("smr-cluster/genesis.toml");
    fs::write(&path, Genesis::text(key(0).account(), 5)).unwrap();
    fails(
        dir,
        "ledger balance shop.key",
        "it has another genesis.toml",
    );

    drop(dev);
    let mut bytes = fs::read(dir.join("chain.blocks")).unwrap();
    let memo = bytes
        .windows(6)
        .position(|window| window == b"refund")
        .unwrap();
    bytes[memo] = b'R';
    fs::write(dir.join("changed.blocks"), bytes).unwrap();
    fails(
        dir,
        "ledger verify changed.blocks",
        "block 2: its transactions do not match",
    );
}

#[test]
fn the_guide_embeds_the_stream_in_under_forty_lines() {
    let code = GUIDE
        .split("```rust\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    assert!(code.contains("blocks.next()") && code.lines().count() < 40);
}
