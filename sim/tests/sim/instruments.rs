//! The simulator's own parts: a disk that loses nothing, or a checker that accepts all, finds nothing.

use std::collections::BTreeSet;

use smr_engine::store::Disk;
use smr_sim::{Access, Call, Dice, SimDisk, linearizable, linearizable_in_order};

fn call(access: Access, started: u64, returned: Option<(u64, u64)>) -> Call {
    Call {
        cell: 3,
        access,
        started,
        returned,
    }
}

#[test]
fn a_stale_read_is_linearizable_only_while_the_write_is_under_way() {
    let write = call(Access::Swap(5), 1, Some((4, 0)));
    let read = |at| call(Access::Read, at, Some((9, 0)));
    assert_eq!(linearizable(&[write, read(2)]), Ok(()));
    assert_eq!(linearizable(&[write, read(5)]), Err(3));
}

#[test]
fn a_call_without_an_answer_applies_once_or_never() {
    let lost = call(Access::Add(5), 1, None);
    let read = |value| linearizable(&[lost, call(Access::Read, 2, Some((3, value)))]);
    assert_eq!([read(0), read(5), read(10)], [Ok(()), Ok(()), Err(3)]);
}

#[test]
fn a_given_order_must_fit_both_the_answers_and_their_times() {
    let write = call(Access::Swap(5), 1, Some((4, 0)));
    let read = |at| call(Access::Read, at, Some((9, 0)));
    assert_eq!(linearizable_in_order(&[read(2), write]), Ok(()));
    assert_eq!(linearizable_in_order(&[write, read(2)]), Err(3));
    assert_eq!(linearizable_in_order(&[read(5), write]), Err(3));
}

#[test]
fn a_given_order_is_checked_however_many_calls_have_no_answer() {
    let read = |value| {
        let mut calls: Vec<_> = (0..60)
            .map(|i| call(Access::Add(1 << i), i, None))
            .collect();
        calls.insert(30, call(Access::Read, 60, Some((61, value))));
        linearizable_in_order(&calls)
    };
    assert_eq!([read((1 << 30) - 1), read(1 << 61)], [Ok(()), Err(3)]);
}

/// What a file can hold after `act` and a power loss.
fn survivors(act: impl Fn(&SimDisk)) -> BTreeSet<Option<Vec<u8>>> {
    let survivor = |seed| {
        let disk = SimDisk::new(Dice::new(seed, "disk"));
        act(&disk);
        disk.lose_power();
        disk.files().remove("file")
    };
    (0..200).map(survivor).collect()
}

#[test]
fn a_power_loss_keeps_what_was_synced_and_tears_the_rest() {
    let synced = |disk: &SimDisk| {
        disk.write_at("file", 0, &[1; 100]).unwrap();
        disk.sync("file").unwrap();
    };
    let durable = |disk: &SimDisk| {
        synced(disk);
        disk.sync_folder().unwrap();
    };
    assert_eq!(survivors(durable), [Some(vec![1; 100])].into());
    assert_eq!(survivors(synced), [None, Some(vec![1; 100])].into());

    let torn = survivors(|disk| {
        durable(disk);
        disk.write_at("file", 100, &[2; 100]).unwrap();
    });
    assert!(torn.iter().flatten().all(|file| file[..100] == [1; 100]));
    assert!(torn.iter().flatten().any(|file| file.len() == 100));
    assert!(
        torn.iter()
            .flatten()
            .any(|file| file.ends_with(&[2]) && file.contains(&0))
    );
}

#[test]
fn a_second_sync_does_not_make_up_for_a_failed_one() {
    let kept = survivors(|disk| {
        disk.write_at("file", 0, &[1; 100]).unwrap();
        disk.sync_folder().unwrap();
        disk.set_failure_percent(100);
        disk.sync("file").unwrap_err();
        disk.heal();
        disk.sync("file").unwrap();
    });
    assert!(kept.contains(&Some(Vec::new())));
}
