//! A value comes back as it was, or is refused: over serde's data model and its attributes.
#![allow(clippy::unwrap_used)]

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, VecDeque},
    fmt::Debug,
    marker::PhantomData,
    net::IpAddr,
    ops::Bound,
    time::Duration,
};

use bytes::Bytes;
use proptest::{collection, option, prelude::*, result, test_runner::RngSeed};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer, de::DeserializeOwned, ser::SerializeSeq,
};
use smr_engine::codec::{self, Error, MAX_DEPTH, MAX_STATE_DEPTH, Survey};

trait Value: Serialize + DeserializeOwned + Debug + PartialEq {}
impl<T: Serialize + DeserializeOwned + Debug + PartialEq> Value for T {}

fn canonical(value: &impl Serialize) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    codec::write_canonical(value, &mut bytes).map(|()| bytes)
}

fn as_command<T: Serialize + DeserializeOwned>(value: &T) -> Result<T, Error> {
    let mut bytes = Vec::new();
    codec::encode_checked(value, &mut bytes)?;
    Ok(codec::decode(&bytes).unwrap())
}

fn as_output<T: Value>(value: &T) -> Result<T, Error> {
    codec::decode_checked(&canonical(value)?)
}

fn as_state<T: Value>(value: &T) -> Result<T, Error> {
    let mut bytes = Vec::new();
    codec::write_state(value, &mut bytes)?;
    codec::read_state(&mut &bytes[..])
}

fn trips<T: Value>(value: &T) -> [Result<T, Error>; 3] {
    [as_command(value), as_output(value), as_state(value)]
}

#[track_caller]
fn assert_refused<T: Debug>(outcome: Result<T, Error>, cause: &str) {
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains(cause), "{error}");
}

/// Declares types with the derives that every case needs.
macro_rules! values {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        $item
    )*};
}

values! {
    struct Unit;
    struct Newtype(i64);
    struct Pair(u8, char);

    enum Model {
        Unit,
        Numbers((u8, u16, u32, u64, u128), (i8, i16, i32, i64, i128)),
        Floats(Bits),
        Text(bool, char, String, Bytes),
        Structs((), Unit, PhantomData<u8>, Newtype, Pair, [u16; 3]),
        Standard(Duration, IpAddr, Bound<u8>),
        Sets(BTreeSet<i16>, HashSet<i16>, VecDeque<u8>),
        Attributes(Attributes),
        Maybe(Option<Option<Box<Model>>>),
        Either(Result<Box<Model>, u8>),
        List(Vec<Model>),
        Maps { ordered: BTreeMap<i16, Model>, hashed: HashMap<u32, Model> },
    }

    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    struct Attributes {
        #[serde(alias = "former", alias = "z")]
        with_alias: u16,
        #[serde(skip)]
        cache: u8,
        #[serde(default, rename(serialize = "out", deserialize = "in"))]
        renamed: u16,
        #[serde(with = "decimal")]
        text: u16,
        transparent: Transparent,
        converted: Converted,
        kind: Kind,
    }

    #[serde(transparent)]
    struct Transparent { inner: u16 }

    #[serde(from = "u16", into = "u16")]
    struct Converted(u8, u8);

    #[serde(rename_all = "snake_case")]
    enum Kind {
        #[serde(alias = "a", alias = "z")]
        First = 10,
        #[serde(rename = "two")]
        Second = 3,
        #[serde(other)]
        Other = 0,
    }
}

/// Floats that are equal only if their bits are, or both are NaN.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Bits(f32, f64);

impl PartialEq for Bits {
    fn eq(&self, other: &Bits) -> bool {
        let bits = |Bits(short, long): &Bits| {
            (
                (!short.is_nan()).then(|| short.to_bits()),
                (!long.is_nan()).then(|| long.to_bits()),
            )
        };
        bits(self) == bits(other)
    }
}

impl From<u16> for Converted {
    fn from(number: u16) -> Converted {
        Converted((number >> 8) as u8, number as u8)
    }
}

impl From<Converted> for u16 {
    fn from(Converted(high, low): Converted) -> u16 {
        u16::from_be_bytes([high, low])
    }
}

mod decimal {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(number: &u16, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(number)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u16, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(D::Error::custom)
    }
}

fn leaf(kind: u8, n: u128, letter: char, text: String) -> Model {
    let some = || (0..n % 7).map(|i| n >> (i * 5));
    // Infinities and NaNs, for half of the floats.
    let exponent = (n & 1).wrapping_neg();
    match kind {
        0 => Model::Unit,
        1 => Model::Numbers(
            (n as _, n as _, n as _, n as _, n),
            (n as _, !n as _, n as _, !n as _, n as _),
        ),
        2 => Model::Floats(Bits(
            f32::from_bits(((n >> 1) | (exponent & 0x7f80_0000)) as u32),
            f64::from_bits(((n >> 1) | (exponent & (0x7ff << 52))) as u64),
        )),
        3 => Model::Text(n & 1 == 1, letter, text.clone(), text.into()),
        4 => Model::Structs(
            (),
            Unit,
            PhantomData,
            Newtype(n as _),
            Pair(n as _, letter),
            [n as _; 3],
        ),
        5 => Model::Standard(
            Duration::from_nanos(n as _),
            [IpAddr::V4((n as u32).into()), IpAddr::V6(n.into())][n as usize % 2],
            [Bound::Unbounded, Bound::Included(1), Bound::Excluded(2)][n as usize % 3],
        ),
        6 => Model::Sets(
            some().map(|n| n as i16).collect(),
            some().map(|n| n as i16).collect(),
            some().map(|n| n as u8).collect(),
        ),
        _ => Model::Attributes(Attributes {
            with_alias: n as _,
            cache: 0,
            renamed: !n as _,
            text: (n >> 3) as _,
            transparent: Transparent {
                inner: (n >> 5) as _,
            },
            converted: Converted(n as _, 1),
            kind: [Kind::First, Kind::Second, Kind::Other][n as usize % 3].clone(),
        }),
    }
}

fn model() -> impl Strategy<Value = Model> {
    let leaf = (0..8u8, any::<u128>(), 0..128u32, any::<(char, String)>())
        .prop_map(|(kind, bits, shift, (letter, text))| leaf(kind, bits >> shift, letter, text));
    leaf.prop_recursive(3, 24, 4, |inner| {
        let boxed = inner.clone().prop_map(Box::new);
        let ordered = collection::btree_map(any::<i16>(), inner.clone(), 0..3);
        let hashed = collection::hash_map(any::<u32>(), inner.clone(), 0..4);
        prop_oneof![
            option::of(option::of(boxed.clone())).prop_map(Model::Maybe),
            result::maybe_ok(boxed, any::<u8>()).prop_map(Model::Either),
            collection::vec(inner, 0..4).prop_map(Model::List),
            (ordered, hashed).prop_map(|(ordered, hashed)| Model::Maps { ordered, hashed }),
        ]
    })
}

values! {
    enum Skips { Set(u8), #[serde(skip)] _Local, Get(u8), Delete(u8), Clear }
    enum Unread { #[serde(skip_deserializing)] Local, Get, Delete }
    enum Aliased { #[serde(alias = "a")] Set, #[serde(skip)] _Local, Get, Delete }
    enum FallsThrough { #[serde(skip)] _Local, Get, #[serde(other)] Other }

    enum SkipsLast { Get, Delete, #[serde(skip)] _Local }

    enum Mixed { Skips(Skips), Unread(Unread), Aliased(Aliased), Falls(FallsThrough), Last(SkipsLast, u8) }
}

fn mixed() -> impl Strategy<Value = Mixed> {
    (0..24, 0..4u8).prop_map(|(kind, n)| match kind {
        0 => Mixed::Skips(Skips::Get(n)),
        1 => Mixed::Skips(Skips::Delete(n)),
        2 => Mixed::Skips(Skips::Clear),
        3 => Mixed::Unread(Unread::Local),
        4 => Mixed::Unread(Unread::Get),
        5 => Mixed::Aliased(Aliased::Get),
        6 => Mixed::Falls(FallsThrough::Get),
        7..12 => Mixed::Skips(Skips::Set(n)),
        12..16 => Mixed::Aliased(Aliased::Set),
        _ => Mixed::Last(SkipsLast::Delete, n),
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_data_model_comes_back_as_it_was(value in model()) {
        for copy in trips(&value) {
            let copy = copy.unwrap();
            prop_assert_eq!(&copy, &value);
            prop_assert_eq!(canonical(&copy), canonical(&value));
        }
        codec::check(&value).unwrap();
        let (mut command, mut state) = (Vec::new(), Vec::new());
        codec::encode_checked(&value, &mut command).unwrap();
        codec::write_state(&value, &mut state).unwrap();
        prop_assert_eq!(Ok(command), codec::encode(&value));
        prop_assert_eq!(Ok(state), canonical(&value));
    }

    #[test]
    fn just_the_values_that_would_change_are_refused(value in collection::vec(mixed(), 0..5)) {
        let unchecked = codec::decode::<Vec<Mixed>>(&codec::encode(&value).unwrap());
        let expected = unchecked.ok().filter(|copy| *copy == value);
        for copy in trips(&value) {
            prop_assert_eq!(&copy.ok(), &expected);
        }
    }
}

#[test]
fn a_variant_after_a_skipped_one_is_named() {
    for _ in 0..2 {
        assert_refused(as_command(&Skips::Get(1)), "`Skips::Get`");
        assert_refused(as_command(&Skips::Clear), "`Skips::Clear`");
    }
    for copy in trips(&Skips::Get(1)) {
        assert_refused(copy, "put such variants last");
    }
}

#[test]
fn fields_that_go_one_way_are_refused() {
    values! {
        struct Unwritten(#[serde(skip_serializing)] u8, u8);
        struct Ignored(#[serde(skip_deserializing)] u8, u8);
        struct Optional(#[serde(skip_serializing_if = "Option::is_none")] Option<u8>, u8);
        struct Named { #[serde(skip_serializing_if = "Vec::is_empty")] tags: Vec<u8> }
        struct Swapped { #[serde(skip_serializing)] to: u8, #[serde(skip_deserializing)] fee: u8 }
    }
    assert_refused(as_command(&Unwritten(1, 2)), "`skip_serializing`");
    assert_refused(as_command(&Ignored(1, 2)), "`skip_deserializing`");
    // One value that passes does not vouch for these.
    as_command(&Optional(Some(1), 2)).unwrap();
    assert_refused(as_command(&Optional(None, 0)), "`skip_serializing_if`");
    as_command(&Named { tags: vec![1] }).unwrap();
    assert_refused(as_command(&Named { tags: vec![] }), "`tags`");
    as_command(&Swapped { to: 0, fee: 0 }).unwrap();
    assert_refused(as_command(&Swapped { to: 0, fee: 5 }), "`fee`");
}

#[test]
fn attributes_that_need_names_are_refused() {
    values! {
        #[serde(untagged)]
        enum Untagged { Number(u8) }
        #[serde(tag = "kind")]
        enum Internal { Number { value: u8 } }
        #[serde(tag = "kind", content = "value")]
        enum Adjacent { Number(u8) }
        struct Flat { #[serde(flatten)] inner: BTreeMap<String, u8> }
    }
    assert_refused(codec::check(&Untagged::Number(1)), "`untagged`");
    assert_refused(codec::check(&Internal::Number { value: 1 }), "`tag`");
    assert_refused(codec::check(&Adjacent::Number(1)), "`tag`");
    assert_refused(codec::check(&Flat { inner: [].into() }), "`flatten`");
}

#[test]
fn a_serialize_that_does_not_match_is_refused() {
    fn signed<S: Serializer>(number: &u64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_i64(*number as i64)
    }
    fn miscounted<S: Serializer>(items: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        let mut sequence = serializer.serialize_seq(Some(1))?;
        items
            .iter()
            .try_for_each(|item| sequence.serialize_element(item))?;
        sequence.end()
    }
    values! {
        struct Doubles(#[serde(serialize_with = "signed")] u64);
        struct Miscounts(#[serde(serialize_with = "miscounted")] Vec<u8>);
    }
    assert_refused(codec::check(&Doubles(600)), "changes each time");
    assert_refused(as_command(&Miscounts(vec![1, 2])), "another number");
}

#[test]
fn changes_that_the_type_asks_for_are_kept() {
    fn trimmed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
        Ok(String::deserialize(deserializer)?.trim().into())
    }
    values! {
        struct Name { #[serde(deserialize_with = "trimmed")] text: String }
        enum Stored { Old(u8), New(u64) }
        #[serde(from = "Stored", into = "Stored")]
        struct Upgraded(u64);
    }
    impl From<Stored> for Upgraded {
        fn from(stored: Stored) -> Upgraded {
            match stored {
                Stored::Old(number) => Upgraded(number.into()),
                Stored::New(number) => Upgraded(number),
            }
        }
    }
    impl From<Upgraded> for Stored {
        fn from(Upgraded(number): Upgraded) -> Stored {
            Stored::New(number)
        }
    }
    assert_eq!(as_command(&Name { text: " a ".into() }).unwrap().text, "a");
    let old = canonical(&Stored::Old(7)).unwrap();
    assert_eq!(codec::read_state(&mut &old[..]), Ok(Upgraded(7)));
    assert_eq!(codec::decode_checked(&[9]), Ok(Kind::Other));
    codec::check(&BinaryHeap::from([1, 5, 2, 4, 3])).unwrap();
}

#[test]
fn an_ordinary_command_is_read_back_once() {
    thread_local!(static READS: Cell<u32> = const { Cell::new(0) });
    fn counted<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
        READS.set(READS.get() + 1);
        u64::deserialize(deserializer)
    }
    values! {
        enum Command { Add { #[serde(deserialize_with = "counted")] amount: u64 } }
    }
    for amount in 0..100 {
        codec::encode_checked(&Command::Add { amount }, &mut Vec::new()).unwrap();
    }
    assert_eq!(READS.get(), 1);
}

#[test]
fn a_state_has_room_for_the_deepest_command() {
    values! {
        enum Tree { Leaf, Node(Box<Tree>) }
    }
    let tree = |depth| (0..depth).fold(Tree::Leaf, |tree, _| Tree::Node(Box::new(tree)));
    as_command(&tree(MAX_DEPTH)).unwrap();
    // Replicas have hashed this text as an output.
    let refusal = "the value nests over 256 levels deep";
    assert_refused(as_command(&tree(MAX_DEPTH + 1)), refusal);
    assert_eq!(
        canonical(&tree(MAX_DEPTH + 1)).unwrap_err().to_string(),
        refusal
    );

    assert_eq!(as_state(&tree(MAX_STATE_DEPTH)), Ok(tree(MAX_STATE_DEPTH)));
    let deeper = codec::write_state(&tree(MAX_STATE_DEPTH + 1), &mut Vec::new());
    assert_refused(deeper, "over 1024 levels");
    assert_refused(
        codec::read_state::<Tree>(&mut &[1; 1 << 16][..]),
        "over 1024 levels",
    );
}

fn as_map<S: Serializer>(entries: &[(u16, ())], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(entries.iter().copied())
}

values! {
    struct Queue(#[serde(serialize_with = "as_map")] Vec<(u16, ())>);
}

#[test]
fn all_nans_are_stored_alike_and_a_map_from_a_list_keeps_its_order() {
    let mut bytes = Vec::new();
    let state = (f32::from_bits(0xffc0_0001), Queue(vec![(2, ()), (1, ())]));
    codec::write_state(&state, &mut bytes).unwrap();
    assert_eq!(bytes, [0, 0, 0xc0, 0x7f, 2, 2, 1]);
    assert_eq!(
        canonical(&-f64::NAN),
        canonical(&f64::from_bits(0x7ff0_0000_0000_0001))
    );
    assert_eq!(as_command(&state.1), Ok(state.1));
}

#[test]
fn a_map_that_is_collected_through_adapters_is_sorted_only_if_its_source_has_no_order() {
    struct Adapted<T>(T);
    impl<T> Serialize for Adapted<T>
    where
        for<'a> &'a T: IntoIterator<Item = &'a u8>,
    {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map(self.0.into_iter().copied().map(|key| (key, ())))
        }
    }
    let keys = || (1..=40).rev();
    let (given, sorted) = (Vec::from_iter(keys()), Vec::from_iter(1..=40));
    assert_eq!(
        canonical(&Adapted::<Vec<u8>>(keys().collect())).unwrap()[1..],
        given
    );
    let deque = Adapted::<std::collections::VecDeque<u8>>(keys().collect());
    assert_eq!(canonical(&deque).unwrap()[1..], given);
    let hashed = Adapted::<std::collections::HashSet<u8>>(keys().collect());
    assert_eq!(canonical(&hashed).unwrap()[1..], sorted);
}

#[test]
fn a_survey_tells_a_map_that_loses_its_order_from_one_that_has_none() {
    fn walked<S: Serializer>(map: &BTreeMap<u16, ()>, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(map.iter())
    }
    fn looped<S: Serializer>(entries: &[(u16, ())], serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeMap;
        let mut map = serializer.serialize_map(Some(entries.len()))?;
        (entries.iter()).try_for_each(|(key, value)| map.serialize_entry(key, value))?;
        map.end()
    }
    fn is_reordered<T: Value>(value: T) -> bool {
        let (mut originals, mut copies) = (Survey::default(), Survey::default());
        originals.add(&value);
        copies.add(&as_state(&value).unwrap());
        originals.reordered_in(&copies).is_some()
    }
    values! {
        struct Walked(#[serde(serialize_with = "walked")] BTreeMap<u16, ()>);
        struct Looped(#[serde(serialize_with = "looped")] Vec<(u16, ())>);
    }
    let entries = || (0..40).rev().map(|key| (key * 100, ()));
    assert!(is_reordered(Looped(entries().collect())));
    assert!(!is_reordered(Queue(entries().collect())));
    assert!(!is_reordered(Walked(entries().collect())));
    assert!(!is_reordered(entries().collect::<HashMap<_, _>>()));
    assert!(!is_reordered(entries().collect::<Vec<_>>()));
}
