//! The manual's upgrade, under load, and with a replica that is gone.

use std::sync::mpsc;

use smr_core::Error;
use smr_tests::{
    Cluster,
    bank::{Bank, Command, ReportingBank},
    eventually,
};

use super::{ALL, Branch, build, is_halted_with};

fn restart_as(branch: &mut Branch, index: usize, words: &str) {
    assert!(branch.terminate(index).success());
    branch.run_build(index..index + 1, words);
    eventually("all are well", || {
        branch.operate("", "status --dir . --all").ok()
    });
}

#[test]
fn a_rolling_upgrade_fails_no_request_of_an_old_client() {
    let mut branch = Branch::start("4s");
    let (client, (acknowledge, acknowledged)) = (branch.connect::<Bank>(), mpsc::channel());
    let load = branch.runtime.spawn(async move {
        for balance in 1.. {
            assert_eq!(client.submit(Command::Deposit(1)).await, Ok(balance));
            if acknowledge.send(()).is_err() {
                break;
            }
        }
    });
    let goes_on = || {
        acknowledged.try_iter().count();
        assert_eq!(acknowledged.iter().take(5).count(), 5);
    };
    for (index, words) in [(0, "v1"), (1, "v1"), (2, "v1"), (1, ""), (3, "v1")] {
        restart_as(&mut branch, index, words);
        goes_on();
        assert_eq!(branch.status(index).unwrap()["version"]["app"], 0);
    }
    let said = branch.operate("", "upgrade --dir .").unwrap();
    assert!(
        said.contains("The switch to version 1 (smr rules 1) waits for replica 1."),
        "{said}"
    );
    let said = branch.operate("", "status --dir .").unwrap();
    assert_eq!(said.matches("build has version 1").count(), 3, "{said}");

    restart_as(&mut branch, 1, "v1");
    branch.wait_for(ALL, "the switch", |status| status["version"]["app"] == 1);
    goes_on();
    drop(acknowledged);
    branch.runtime.block_on(load).unwrap();
    assert_eq!(branch.wait_converged()["epoch"], 0);
}

#[test]
fn an_operator_switches_without_a_dead_replica_and_old_clients_and_backups_are_told_or_kept() {
    let mut branch = Branch::start("1s");
    branch.deposit(1200);
    branch.operate("", "backup --dir . --out old.smr").unwrap();
    let too_new = branch.submit_as::<ReportingBank>(Command::Bonus);
    assert_eq!(
        too_new,
        Err(Error::OtherVersion {
            client: 2,
            cluster: 0
        })
    );

    branch.kill_all();
    branch.run_build(0..2, "v2");
    branch.run_build(2..3, "");
    branch.wait_healthy();
    let refusal = branch
        .operate("", "upgrade --dir . --without-the-rest")
        .unwrap_err();
    assert!(
        refusal.contains("takes 3 replicas that have that build"),
        "{refusal}"
    );
    branch.kill(2);
    branch.run_build(2..3, "v2");
    branch.wait_healthy();
    assert_eq!(branch.deposit(0), 1200);
    branch
        .operate("", "upgrade --dir . --without-the-rest")
        .unwrap();

    let too_old = branch
        .submit_as::<Bank>(Command::Bonus)
        .unwrap_err()
        .to_string();
    let both = "built for version 0 of the state machine, and the cluster runs version 2";
    assert!(too_old.contains(both), "{too_old}");
    assert_eq!(
        branch.submit_as::<ReportingBank>(Command::Bonus),
        Ok((1700, 1))
    );
    branch.run_build(3..4, "");
    branch.wait_for(3..4, "a halt", is_halted_with("this build has version 0"));
    branch.kill(3);
    branch.run_build(3..4, "v2");
    assert_eq!(branch.wait_converged()["version"]["app"], 2);

    let mut new = Cluster::empty(ALL.len());
    let (dir, port) = (new.dir().display(), new.ports().base());
    let restore = format!("restore old.smr --dir {dir} --base-port {port}");
    branch.operate("v2", &restore).unwrap();
    ALL.for_each(|index| new.run_as(index, build("v2")));
    branch.cluster = new;
    branch.wait_for(ALL, "the switch", |status| status["version"]["app"] == 2);
    assert_eq!(
        branch.submit_as::<ReportingBank>(Command::Deposit(1)),
        Ok((1201, 1))
    );
}
