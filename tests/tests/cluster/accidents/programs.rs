//! Programs that cannot read their own state. That is a mistake, and never a reason to start empty.

use std::thread;

use super::rig::{ALL, App, Rig, with_both_apps};

fn under_both_settings(test: impl Fn(Rig) + Sync) {
    let under = |app: App, setting: &str| {
        let rig = Rig::init(app, "1s");
        rig.set(&format!("recovery.on_loss = \"{setting}\""));
        test(rig);
    };
    with_both_apps(|app| {
        thread::scope(|scope| {
            scope.spawn(|| under(app, "ask"));
            under(app, "proceed");
        });
    });
}

#[track_caller]
fn assert_halted(rig: &Rig, cause: &str) {
    for status in rig.wait_health(ALL, "halted") {
        assert!(
            status["detail"].as_str().unwrap().contains(cause),
            "{status}"
        );
    }
    assert_eq!(rig.glimpse(), None);
    assert!(
        ALL.into_iter()
            .all(|index| rig.process(index).ended().is_none())
    );
}

#[test]
fn a_build_that_adds_a_field_halts_and_changes_no_file() {
    under_both_settings(|rig| {
        let mut rig = rig.into_used();
        rig.kill_all();
        let before = Vec::from_iter(ALL.map(|index| rig.files(index)));
        ALL.for_each(|index| rig.run_with(index, "upgraded"));
        assert_halted(&rig, "cannot read");
        rig.kill_all();
        assert!(ALL.map(|index| rig.files(index)).eq(before));

        rig.run_all();
        rig.assert_all_kept();
    });
}

#[test]
fn a_state_that_can_be_written_and_not_read_halts_before_any_log_is_dropped() {
    under_both_settings(|mut rig| {
        ALL.for_each(|index| rig.run_with(index, "loose"));
        rig.write(1);
        assert_halted(&rig, "read back");
        rig.kill_all();
        for index in ALL {
            let files = rig.files(index);
            assert!(!files.keys().any(|name| name.starts_with("cert-")));
        }

        // A build without the mistake replays the log.
        rig.run_all();
        rig.assert_all_kept();
    });
}

#[test]
fn a_backup_whose_state_the_program_cannot_read_is_refused_and_nothing_is_written() {
    with_both_apps(|app| {
        let rig = Rig::used(app);
        rig.smr("backup --dir . --out b.smr");
        let run = |quirks, line: &str| {
            let mut program = rig.program(quirks);
            let output = program
                .current_dir(rig.dir())
                .args(line.split(' '))
                .output();
            let output = output.unwrap();
            (
                output.status.success(),
                String::from_utf8(output.stderr).unwrap(),
            )
        };
        for line in ["verify b.smr", "restore b.smr --dir new"] {
            let (succeeded, said) = run("upgraded", line);
            assert!(
                !succeeded && said.contains("cannot read its state"),
                "{said}"
            );
            assert!(!rig.dir().join("new").exists());
            assert_eq!(run("", line), (true, String::new()));
        }
        // A user's program has the operator's other commands too.
        assert!(run("", "recover --dir .").0);
        assert!(run("", "aside --config replica-0").0);
    });
}
