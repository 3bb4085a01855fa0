//! The codec against bincode, and against input that is meant to hurt.
#![allow(clippy::unwrap_used)]

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use proptest::{collection, prelude::*, test_runner::RngSeed};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use smr_engine::codec::{MAX_DEPTH, decode, encode, read, write_canonical};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Unit,
    Unsigned(u8, u16, u32, u64, u128),
    Signed(i8, i16, i32, i64, i128),
    Other { flag: bool, letter: char, real: f64 },
    Text(String, Bytes),
    Maybe(Option<Box<Tree>>),
    List(Vec<Tree>),
    Map(BTreeMap<i16, Tree>),
    Next(Box<Tree>),
}

fn tree() -> impl Strategy<Value = Tree> {
    let any_width = || (any::<u128>(), 0..128u32).prop_map(|(bits, shift)| bits >> shift);
    let leaf = prop_oneof![
        Just(Tree::Unit),
        any_width().prop_map(|n| Tree::Unsigned(n as _, n as _, n as _, n as _, n)),
        any_width().prop_map(|n| Tree::Signed(n as _, !n as _, n as _, !n as _, n as _)),
        any::<(bool, char, f64)>().prop_map(|(flag, letter, real)| Tree::Other {
            flag,
            letter,
            real
        }),
        (any::<String>(), collection::vec(any::<u8>(), 0..600))
            .prop_map(|(text, bytes)| Tree::Text(text, bytes.into())),
    ];
    leaf.prop_recursive(4, 32, 4, |inner| {
        prop_oneof![
            proptest::option::of(inner.clone().prop_map(Box::new)).prop_map(Tree::Maybe),
            collection::vec(inner.clone(), 0..4).prop_map(Tree::List),
            collection::btree_map(any::<i16>(), inner, 0..4).prop_map(Tree::Map),
        ]
    })
}

fn canonical(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_canonical(value, &mut bytes).unwrap();
    bytes
}

#[track_caller]
fn assert_refused<T: DeserializeOwned>(bytes: &[u8], cause: &str) {
    for outcome in [decode::<T>(bytes), read::<T>(&mut &bytes[..])] {
        let error = outcome.err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn both_directions_agree_with_bincode(tree in tree()) {
        let bytes = encode(&tree).unwrap();
        prop_assert_eq!(&canonical(&tree), &bytes);
        prop_assert_eq!(&decode::<Tree>(&bytes).unwrap(), &tree);
        let mut stream = &[&bytes[..], b"next"].concat()[..];
        prop_assert_eq!(&read::<Tree>(&mut stream).unwrap(), &tree);
        prop_assert_eq!(stream, b"next");
    }

    #[test]
    fn damage_never_gives_the_same_value(tree in tree(), at: prop::sample::Index, flip in 1..=255u8) {
        let mut bytes = encode(&tree).unwrap();
        let at = at.index(bytes.len());
        prop_assert!(decode::<Tree>(&bytes[..at]).is_err());
        let whole = bytes.clone();
        bytes[at] ^= flip;
        if let Ok(damaged) = decode::<Tree>(&bytes) {
            prop_assert_ne!(encode(&damaged).unwrap(), whole);
        }
    }
}

#[test]
fn a_huge_length_is_refused() {
    let huge = encode(&(u64::MAX >> 2)).unwrap();
    assert_refused::<Bytes>(&huge, "ends inside");
    assert_refused::<String>(&huge, "ends inside");
    assert_refused::<Vec<u64>>(&huge, "ends inside");
    assert_refused::<HashMap<u64, u64>>(&huge, "ends inside");
    assert_refused::<imbl::Vector<u64>>(&huge, "ends inside");
    assert_refused::<imbl::HashMap<u64, u64>>(&huge, "ends inside");
    assert_refused::<Vec<()>>(&huge, "take no bytes");
    assert_refused::<BTreeMap<(), ()>>(&huge, "take no bytes");
    assert_eq!(decode::<Vec<()>>(&[3]).unwrap().len(), 3);
}

#[test]
fn a_message_may_not_swell_but_a_state_may() {
    type Sparse = Vec<Option<[[u64; 32]; 4]>>;
    let bytes = encode(&vec![0u8; 10_000]).unwrap();
    let error = decode::<Sparse>(&bytes).unwrap_err().to_string();
    assert!(error.contains("too much memory"), "{error}");
    assert_eq!(read::<Sparse>(&mut &bytes[..]).unwrap().len(), 10_000);
}

#[test]
fn a_value_has_one_encoding() {
    assert_refused::<u64>(&[251, 250, 0], "padded");
    assert_refused::<u64>(&[252, 255, 255, 0, 0], "padded");
    assert_refused::<i64>(&[253, 1, 0, 0, 0, 0, 0, 0, 0], "padded");
    assert_refused::<u16>(&[252, 0, 0, 1, 0], "too large");
    assert_refused::<bool>(&[2], "neither 0 nor 1");
    assert_refused::<char>(&[0xc0, 0x80], "utf-8");
    let error = decode::<u8>(&[1, 2, 3]).unwrap_err();
    assert_eq!(error.to_string(), "2 trailing bytes");
}

#[test]
fn what_is_too_deep_to_read_is_too_deep_to_write() {
    assert_refused::<Tree>(&[8; 1 << 20], "levels deep");
    for (leaf, levels) in [(Tree::Unit, 0), (Tree::List(Vec::new()), 2)] {
        let deepest = (levels..MAX_DEPTH).fold(leaf, |tree, _| Tree::Next(Box::new(tree)));
        assert_eq!(decode::<Tree>(&canonical(&deepest)).unwrap(), deepest);
        let deeper = Tree::Next(Box::new(deepest));
        assert!(write_canonical(&deeper, &mut Vec::new()).is_err());
        assert_refused::<Tree>(&encode(&deeper).unwrap(), "levels deep");
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
struct Wrapped(HashSet<u32>);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Unordered {
    nested: HashMap<String, Vec<HashMap<u32, HashSet<u32>>>>,
    persistent: imbl::HashMap<u32, Option<Arc<imbl::HashSet<u32>>>>,
    wrapped: Wrapped,
    sets_in_order: Box<[HashSet<u32>]>,
}

fn unordered() -> Unordered {
    let keys = || (0..12).map(|n| n * 100);
    let inner = || keys().map(|key| (key, keys().collect())).collect();
    Unordered {
        nested: (keys().map(|key| (key.to_string(), vec![inner(), inner()]))).collect(),
        persistent: (keys().map(|key| (key, Some(Arc::new(keys().collect()))))).collect(),
        wrapped: Wrapped(keys().collect()),
        sets_in_order: [keys().collect(), HashSet::new()].into(),
    }
}

#[test]
fn equal_maps_and_sets_give_equal_bytes() {
    let (one, other) = (unordered(), unordered());
    assert_ne!(encode(&one).unwrap(), encode(&other).unwrap());
    assert_eq!(canonical(&one), canonical(&other));
    assert_eq!(decode::<Unordered>(&canonical(&one)).unwrap(), other);
}

#[test]
fn the_canonical_form_is_pinned() {
    let entries = [(-1, 7u8), (0, 8), (-2, 9)];
    assert_eq!(canonical(&HashMap::from(entries)), [3, 0, 8, 1, 7, 3, 9]);
    assert_eq!(canonical(&BTreeMap::from(entries)), [3, 3, 9, 1, 7, 0, 8]);
    let ordered: imbl::OrdMap<i32, u8> = entries.into_iter().collect();
    assert_eq!(canonical(&ordered), [3, 3, 9, 1, 7, 0, 8]);
}

#[test]
fn serde_attributes_that_cannot_work_are_named() {
    #[derive(Serialize)]
    struct Skips {
        #[serde(skip_serializing_if = "Option::is_none")]
        note: Option<u8>,
    }
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        Only,
    }
    let error = write_canonical(&Skips { note: None }, &mut Vec::new()).unwrap_err();
    assert!(error.to_string().contains("`note`"), "{error}");
    assert_refused::<Untagged>(&[0], "untagged");
}
