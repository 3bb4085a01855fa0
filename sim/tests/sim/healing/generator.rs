//! The generator reaches every field, whatever fields there are.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Debug,
};

use serde::{Deserialize, Serialize};
use smr_engine::{Memory, Report, codec, store::Record, wire::Frame};
use smr_sim::{
    Dice,
    healing::{Mutator, Plain},
};

/// The fields that `Debug` prints and serde does not know.
fn hidden<T: Plain + Debug>(values: &[T]) -> BTreeSet<String> {
    let paths = values.iter().flat_map(|it| Mutator::paths(it).unwrap());
    let paths: BTreeSet<String> = paths.collect();
    let known: BTreeSet<&str> = paths.iter().flat_map(|it| it.split('.')).collect();
    let text = format!("{values:?}");
    let words: Vec<&str> = text.split(' ').collect();
    let starts = words.windows(2).filter(|it| it[0].ends_with(['{', ',']));
    let fields = starts.filter_map(|it| it[1].strip_suffix(':'));
    let is_name = |it: &&str| it.bytes().all(|it| it.is_ascii_lowercase() || it == b'_');
    // A map whose keys are digests prints them as eight hex digits.
    let is_key = |it: &&str| it.len() == 8 && it.bytes().all(|it| it.is_ascii_hexdigit());
    (fields.filter(|it| is_name(it) && !is_key(it) && !known.contains(it)))
        .map(String::from)
        .collect()
}

fn reaches_every_field<T: Plain + Debug + Clone>(at_least: usize) {
    let mut mutator = Mutator::new(Dice::new(0, "test"), 2);
    let values: Vec<T> = (0..40).map(|_| mutator.invent().unwrap()).collect();
    assert_eq!(hidden(&values), BTreeSet::new());

    let mut holders = BTreeMap::new();
    for value in &values {
        holders.extend(
            Mutator::paths(value)
                .unwrap()
                .into_iter()
                .map(|it| (it, value)),
        );
    }
    assert!(holders.len() >= at_least, "{}", holders.len());
    for (path, value) in holders {
        let mut changed = value.clone();
        assert!(mutator.mutate_at(&mut changed, &path).is_some(), "{path}");
        assert_ne!(codec::encode(&changed), codec::encode(value), "{path}");
    }
}

#[test]
fn every_field_of_memory_is_reached() {
    reaches_every_field::<Memory>(300);
}

#[test]
fn every_field_of_a_frame_a_record_and_a_report_is_reached() {
    reaches_every_field::<Frame>(80);
    reaches_every_field::<Record>(30);
    reaches_every_field::<Report>(20);
}

#[test]
fn a_field_that_serde_skips_is_noticed() {
    #[derive(Debug, Default, Serialize, Deserialize)]
    struct Planted {
        seen: u64,
        #[serde(skip)]
        unseen: u64,
    }
    let planted = Planted::default();
    assert_eq!(planted.unseen, 0);
    assert_eq!(hidden(&[planted]), ["unseen".to_string()].into());
}
