//! A holder that seals its objects with a hash must see every change to a row.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
};

use smr_mvc::{Decision, Row};

#[test]
fn every_part_of_a_row_counts_in_its_hash() {
    let changes: [fn(&mut Row<u8>); 10] = [
        |_| {},
        |row| row.vbb.init.sent = Some(1),
        |row| row.vbb.init.sent = Some(2),
        |row| row.vbb.init.relays.push(Default::default()),
        |row| row.vbb.valid.sent = Some(false),
        |row| row.vbb.valid.relays.push(Default::default()),
        |row| row.binary.rounds.push(Default::default()),
        |row| row.binary.decided = Some(false),
        |row| row.decided = Some(Decision::Value(1)),
        |row| row.decided = Some(Decision::NoValue),
    ];
    let (hasher, mut seen) = (RandomState::new(), HashSet::new());
    for change in changes {
        let mut row = Row::default();
        change(&mut row);
        assert!(seen.insert(hasher.hash_one(&row)), "{row:?}");
    }
}
