//! Recoveries among a liar, over slow links, and with wrong clocks.

use std::time::Duration;

use smr_tests::{Relay, replace};

use super::rig::{ALL, Rig, with_both_apps};

#[test]
fn one_report_with_an_entry_that_three_lack_does_not_outrank_them() {
    with_both_apps(|app| {
        // With no checkpoint, the last write is in the log alone, or only in the votes.
        let mut rig = Rig::init(app, "1h");
        rig.run_all();
        rig.wait_healthy();
        rig.write(3);
        rig.kill_all();
        rig.run_with(3, "liar derailed");
        (0..3).for_each(|index| rig.run_with(index, "derailed"));
        rig.wait_recovered(0..3);
        assert!(rig.log(3).contains("forged a report"));
        assert_eq!(rig.held(), 3);
    });
}

#[test]
fn a_recovery_ends_over_links_of_300_ms() {
    with_both_apps(|app| {
        let rig = Rig::init(app, "1s");
        let routes =
            Vec::from_iter(ALL.map(|it| (rig.ports().spare(it as u16), rig.peer_port(it))));
        for (relayed, direct) in &routes {
            let [direct, relayed] = [direct, relayed].map(|port| format!(":{port}\""));
            let copies = ALL.map(|index| rig.config(index).with_file_name("cluster.toml"));
            for file in copies.chain([rig.dir().join("cluster.toml")]) {
                replace(&file, &direct, &relayed);
            }
        }
        let relay = Relay::start(routes);
        let mut rig = rig.into_used();

        rig.lose_disks(2..4);
        relay.delay(Duration::from_millis(300));
        (2..4).for_each(|index| rig.run(index));
        rig.wait_recovered(ALL);
        relay.delay(Duration::ZERO);
        rig.assert_all_kept();
    });
}

#[test]
fn two_lost_disks_heal_with_clocks_ten_seconds_apart() {
    with_both_apps(|app| {
        let clocks = ["clock=-5000", "clock=3000", "clock=5000", "clock=0"];
        let mut rig = Rig::init(app, "1s");
        ALL.for_each(|index| rig.run_with(index, clocks[index]));
        rig.write(20);
        rig.lose_disks(2..4);
        (2..4).for_each(|index| rig.run_with(index, clocks[index]));
        rig.wait_recovered(ALL);
        rig.assert_all_kept();
    });
}

#[test]
fn a_recovery_that_lasts_names_a_clock_that_is_far_off() {
    with_both_apps(|app| {
        let mut rig = Rig::used(app);
        rig.kill_all();
        // It lasts for as long as replica 3 is down.
        for (index, clock) in [0, 3_600_000, 0].into_iter().enumerate() {
            rig.run_with(index, &format!("clock={clock} derailed"));
        }
        rig.wait_for(0, "a word on the clock", |status| {
            let detail = status["detail"].as_str().unwrap_or_default();
            detail.contains("the clock of replica 1") && detail.contains("ahead")
        });
        rig.run(3);
        rig.assert_all_kept();
    });
}
