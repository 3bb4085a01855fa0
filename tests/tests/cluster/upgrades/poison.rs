//! A command that kills or hangs every replica is named, and skipped by order.

use smr_core::Error;
use smr_tests::{
    bank::{Bank, Command},
    eventually,
};
use tokio::task::JoinHandle;

use super::{ALL, Branch, is_halted_with};

type Results = JoinHandle<Vec<Result<u64, Error>>>;

/// Submits `poison` between two deposits, and restarts the `replicas` as a supervisor and an
/// operator would, until they all decline it.
fn poison(branch: &mut Branch, replicas: std::ops::Range<usize>, poison: Command) -> Results {
    assert_eq!(branch.deposit(100), 100);
    let client = branch.connect::<Bank>();
    let commands = [Command::Deposit(20), poison, Command::Deposit(3)];
    let results = branch
        .runtime
        .spawn(async move { client.submit_all(commands).await });
    let (hangs, declines) = (
        is_halted_with("has run for"),
        is_halted_with("`smr skip` shows it"),
    );
    eventually("every replica declines the command", || {
        let mut declining = 0;
        for index in replicas.clone() {
            let status = branch.status(index);
            if status.as_ref().is_some_and(&hangs) {
                assert!(branch.terminate(index).success());
            }
            if branch.process(index).ended().is_some() {
                branch.run_build(index..index + 1, "");
            }
            declining += usize::from(status.as_ref().is_some_and(&declines));
        }
        (declining == replicas.len()).then_some(())
    });
    results
}

fn skip(branch: &Branch) -> String {
    let shown = branch.operate("", "skip --dir .").unwrap();
    let key = branch.connect::<Bank>().key();
    let slot = branch.status(0).unwrap()["stuck"]["slot"].clone();
    let named = format!("command 1 (1 bytes) of client {key} in slot {slot} stops replicas 0");
    assert!(shown.contains(&named), "{shown}");
    let (_, ticket) = shown.trim().rsplit_once(' ').unwrap();
    branch
        .operate("", &format!("skip --dir . --ticket {ticket}"))
        .unwrap()
}

fn expect_only_the_poison_lost(branch: &Branch, results: Results) {
    let results = branch.runtime.block_on(results).unwrap();
    assert_eq!(results, [Ok(120), Err(Error::SkippedByOrder), Ok(123)]);
    assert_eq!(branch.deposit(0), 123);
}

#[test]
fn a_command_that_aborts_overflows_the_stack_or_hangs_is_skipped() {
    std::thread::scope(|scope| {
        for command in [Command::Abort, Command::Overflow, Command::Hang] {
            scope.spawn(move || {
                let mut branch = Branch::start("1h");
                let results = poison(&mut branch, ALL, command);
                skip(&branch);
                expect_only_the_poison_lost(&branch, results);
                branch.kill_all();
                branch.run_build(ALL, "");
                assert_eq!(branch.deposit(0), 123);
                assert_eq!(branch.wait_converged()["epoch"], 0);
            });
        }
    });
}

#[test]
fn a_client_cannot_order_a_skip_and_a_replica_that_missed_the_order_catches_up() {
    let mut branch = Branch::start("1h");
    branch.kill(3);
    let results = poison(&mut branch, 0..3, Command::Abort);
    let ticket = branch.status(0).unwrap()["stuck"]["ticket"]
        .as_str()
        .unwrap()
        .to_owned();
    let as_client = format!("skip --dir . --ticket {ticket} --authority client.key");
    assert!(
        branch
            .operate("", &as_client)
            .unwrap_err()
            .contains("a client's key cannot")
    );

    assert!(skip(&branch).contains("The order did not reach replica 3."));
    expect_only_the_poison_lost(&branch, results);
    branch.wait_for(0..3, "a log without the command", |status| {
        status["log_start"] != 0
    });
    branch.run_build(3..4, "");
    branch.wait_converged();
}

#[test]
fn a_mended_build_applies_the_command_with_no_order() {
    let mut branch = Branch::start("1h");
    let results = poison(&mut branch, ALL, Command::Abort);
    branch.kill_all();
    branch.run_build(ALL, "mended");
    let results = branch.runtime.block_on(results).unwrap();
    assert_eq!(results, [Ok(120), Ok(120), Ok(123)]);
}

#[test]
fn a_death_after_the_commands_blames_none_of_them_and_their_round_is_skipped() {
    let mut branch = Branch::start("1h");
    let results = poison(&mut branch, ALL, Command::AbortLater);
    let shown = branch.operate("", "skip --dir .").unwrap();
    assert!(shown.starts_with("the end of the round"), "{shown}");
    let (_, ticket) = shown.trim().rsplit_once(' ').unwrap();
    let order = format!("skip --dir . --ticket {ticket} --whole-round");

    // Those two might have applied it, and answered.
    branch.freeze(2);
    branch.freeze(3);
    assert!(
        branch
            .operate("", &order)
            .unwrap_err()
            .contains("it takes 3 replicas that name it")
    );
    branch.thaw(2);
    branch.thaw(3);
    branch.operate("", &order).unwrap();
    assert_eq!(
        branch.runtime.block_on(results).unwrap(),
        vec![Err(Error::SkippedByOrder); 3]
    );
    assert_eq!(branch.deposit(0), 100);
}
