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
    let paths = values
        .iter()
        .flat_map(|value| Mutator::paths(value).unwrap());
    let paths: BTreeSet<String> = paths.collect();
    let known: BTreeSet<&str> = paths.iter().flat_map(|path| path.split('.')).collect();
    let text = format!("{values:?}");
    let words: Vec<&str> = text.split(' ').collect();
    let starts = words
        .windows(2)
        .filter(|pair| pair[0].ends_with(['{', ',']));
    let fields = starts.filter_map(|pair| pair[1].strip_suffix(':'));
    let is_name = |word: &&str| {
        word.bytes()
            .all(|byte| byte.is_ascii_lowercase() || byte == b'_')
    };
    // A map whose keys are digests prints them as eight hex digits.
    let is_key = |word: &&str| word.len() == 8 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    (fields.filter(|word| is_name(word) && !is_key(word) && !known.contains(word)))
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
                .map(|path| (path, value)),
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
