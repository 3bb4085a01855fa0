//! A change is stopped at each of its steps, and made again.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use smr_core::{
    ClientKey,
    members::{Administrator, Change},
};
use smr_tests::{Reply, Signal};
use tokio::sync::Notify;

use super::rig::Rig;

#[test]
fn a_command_that_is_killed_is_run_again() {
    let mut rig = Rig::start(1);
    let mut present = "replica-0".to_owned();
    for (era, words) in (1..).zip(["Waiting", "step 2 of 4", "Signed", "has begun"]) {
        let name = format!("host-{era}");
        let flags = format!("--add {name}/card.toml --remove {present}");
        rig.join(&name);
        if words != "Waiting" {
            rig.run(&name);
        }
        let run = rig.spawn(&format!("members change --dir . {flags} --patience 90s"));
        run.wait_for_log(words);
        if words == "Waiting" {
            rig.refuses(
                "--set sessions=7",
                "another change is being made from this folder",
            );
        }
        run.signal(Signal::KILL);
        run.wait();
        if words == "Waiting" {
            rig.run(&name);
        } else if words == "has begun" {
            // Only the newcomer is left to tell of the change.
            rig.wait_for(&name, "era", era);
            rig.kill(&present);
        }

        rig.change(&flags);
        assert_eq!(
            (rig.cluster().era().0, rig.voters()),
            (era, vec![name.clone()])
        );
        let count = rig.redis(&name).call(&["INCR", "eras"]);
        assert_eq!(count.unwrap(), Reply::Integer(era as i64));
        rig.kill(&present);
        present = name;
    }
}

/// A new coin is the one change that a second call could repeat.
#[tokio::test]
async fn a_call_that_is_dropped_at_any_step_makes_one_era() {
    let rig = Rig::start(4);
    let key = ClientKey::load(rig.dir().join("authority.key")).unwrap();
    let (mut cluster, change) = (rig.cluster(), Change::new().with_new_coin());
    for last in 0.. {
        let (steps, stop) = (AtomicUsize::new(0), Arc::new(Notify::new()));
        let stopper = stop.clone();
        let administrator = Administrator::new(&cluster, key.clone(), rig.home("changes"));
        let administrator = administrator.unwrap().on_progress(move |_| {
            if steps.fetch_add(1, Ordering::SeqCst) == last {
                stopper.notify_one();
            }
        });
        let ended = tokio::select! {
            biased;
            () = stop.notified() => None,
            ended = administrator.change(&change) => Some(ended),
        };
        let is_whole = ended.is_some();
        cluster = match ended {
            Some(ended) => ended.unwrap(),
            None => administrator.change(&change).await.unwrap(),
        };
        assert_eq!(cluster.era().0, last as u64 + 1);
        if is_whole {
            // The plan, four steps, the signature and the activation.
            return assert!(last >= 7);
        }
    }
}
