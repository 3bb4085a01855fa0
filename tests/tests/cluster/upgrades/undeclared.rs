//! A change that its author did not declare never gives a wrong balance.

use smr_tests::{
    bank::{Bank, Command},
    eventually,
};

use super::{ALL, Branch, is_halted_with};
use crate::accidents::read_files;

const OTHER_RESULTS: &str = "no longer gives the results that clients were told";

/// Starts a changed build, which must halt and leave the files be, and then the first again.
fn expect_refusal(mut branch: Branch, words: &str, cause: &str, balance: u64) {
    branch.kill_all();
    let files = |branch: &Branch| Vec::from_iter(ALL.map(|index| read_files(&branch.data(index))));
    let before = files(&branch);
    branch.run_build(ALL, words);
    branch.wait_for(ALL, "a halt", is_halted_with(cause));
    branch.kill_all();
    assert!(files(&branch) == before);
    branch.run_build(ALL, "");
    assert_eq!(branch.deposit(0), balance);
}

/// Replicas confirm the results of a round to each other while they vote on the next.
fn settle(branch: &Branch) {
    for _ in 0..3 {
        branch.wait_converged();
        branch.deposit(0);
    }
}

#[test]
fn a_new_fee_is_refused() {
    let branch = Branch::start("1h");
    assert_eq!([100, 50].map(|amount| branch.deposit(amount)), [100, 150]);
    settle(&branch);
    expect_refusal(branch, "fee", OTHER_RESULTS, 150);
}

#[test]
fn an_old_build_that_is_put_back_is_refused() {
    let branch = Branch::start("1h");
    branch.deposit(1201);
    assert_eq!(branch.submit_as::<Bank>(Command::Bonus), Ok(1701));
    settle(&branch);
    expect_refusal(branch, "without-bonus", OTHER_RESULTS, 1701);
}

#[test]
fn a_field_that_becomes_signed_is_refused() {
    let branch = Branch::start("1s");
    branch.deposit(1200);
    branch.wait_for(ALL, "a checkpoint", |status| {
        !status["checkpoint"].is_null()
    });
    let cause = "`balances[value]: u64` (number 1 in its type) was written where this program reads `balances[value]: i64`";
    expect_refusal(branch, "signed", cause, 1200);
}

#[test]
fn a_new_fee_is_refused_though_the_only_deposit_came_just_before_the_kill() {
    let mut branch = Branch::start("1h");
    branch.deposit(150);
    branch.kill_all();
    branch.run_build(ALL, "fee");
    let is_halted = is_halted_with(OTHER_RESULTS);
    eventually("more than t halt", || {
        let halted = ALL
            .filter_map(|index| branch.status(index))
            .filter(&is_halted);
        (halted.count() >= 2).then_some(())
    });
    branch.kill_all();
    branch.run_build(ALL, "");
    assert_eq!(branch.deposit(0), 150);
}
