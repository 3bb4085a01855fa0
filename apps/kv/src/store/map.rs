//! A map of byte strings that is cloned in constant time and walked in one fixed order.
//!
//! It is a trie on a key's [`Place`], with sorted leaves. A write copies only those
//! nodes of its path that a clone still shares, and a value of unchanged length is
//! overwritten where it lies. A place comes from BLAKE3, so chosen keys can deepen a
//! path to 13 levels and no further, and each key that is added to an overfull leaf
//! costs its author some 2^52 hashes. The trie's shape depends on its history, and
//! nothing that leaves this module does.

use std::{cmp::Ordering, hint::black_box, ops::ControlFlow};

use serde::{Deserialize, Serialize};
// With no weak count, telling that a node is unshared takes a load and no locked instruction.
use triomphe::{Arc, UniqueArc};

/// A place is also a `SCAN` cursor, which some clients keep in a double.
const PLACE_BITS: u32 = 52;
const LEVEL_BITS: u32 = 4;
const LEVELS: u32 = PLACE_BITS / LEVEL_BITS;
const FANOUT: usize = 1 << LEVEL_BITS;
const LEAF_ITEMS: usize = 48;

/// Where a key stands in the order of iteration.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Place(pub u64);

impl Place {
    /// Any number, brought into the range of places.
    pub fn from_bits(bits: u64) -> Place {
        Place(bits & ((1 << PLACE_BITS) - 1))
    }

    fn child(self, level: u32) -> usize {
        (self.0 >> PLACE_BITS.saturating_sub(LEVEL_BITS * (level + 1))) as usize % FANOUT
    }
}

/// A key, hashed once for all that a command does with it.
#[derive(Clone, Copy)]
pub(super) struct Key<'a> {
    pub place: Place,
    pub bytes: &'a [u8],
}

impl Key<'_> {
    pub fn new(bytes: &[u8]) -> Key<'_> {
        let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(bytes).as_bytes();
        let place = Place::from_bits(u64::from_le_bytes([a, b, c, d, e, f, g, h]));
        Key { place, bytes }
    }
}

#[derive(Clone)]
pub(super) struct Item<X> {
    place: Place,
    /// The key's length in four bytes, the key, the value: one allocation.
    bytes: Arc<[u8]>,
    pub extra: X,
}

fn join(key: &[u8], value: &[u8]) -> Arc<[u8]> {
    let mut joined: UniqueArc<[u8]> = std::iter::repeat_n(0, 4 + key.len() + value.len()).collect();
    let (head, tail) = joined.split_at_mut(4 + key.len());
    head[..4].copy_from_slice(&(key.len() as u32).to_le_bytes());
    head[4..].copy_from_slice(key);
    tail.copy_from_slice(value);
    joined.shareable()
}

impl<X> Item<X> {
    fn split(&self) -> (&[u8], &[u8]) {
        (self.bytes.split_first_chunk())
            .and_then(|(len, rest)| rest.split_at_checked(u32::from_le_bytes(*len) as usize))
            .unwrap_or_default()
    }

    pub fn key(&self) -> Key<'_> {
        Key {
            place: self.place,
            bytes: self.split().0,
        }
    }

    pub fn place(&self) -> Place {
        self.place
    }

    pub fn value(&self) -> &[u8] {
        self.split().1
    }

    /// Brings its bytes into the cache: all of them, if they are few.
    fn touch(&self) {
        let bytes = &self.bytes;
        black_box((
            Arc::strong_count(bytes),
            bytes.get(48).copied(),
            bytes.last().copied(),
        ));
    }

    fn compare(&self, key: Key) -> Ordering {
        (self.place.cmp(&key.place)).then_with(|| self.split().0.cmp(key.bytes))
    }

    fn overwrite(&mut self, key: &[u8], value: &[u8]) {
        let start = 4 + key.len();
        match Arc::get_mut(&mut self.bytes).and_then(|bytes| bytes.get_mut(start..)) {
            Some(old) if old.len() == value.len() => old.copy_from_slice(value),
            _ => self.bytes = join(key, value),
        }
    }
}

/// Where `place` should be in a leaf of `len` items at `level`.
fn guess(len: usize, place: Place, level: u32) -> usize {
    let fraction = place.0.unbounded_shl(64 - PLACE_BITS + LEVEL_BITS * level) >> 32;
    ((fraction * len as u64) >> 32) as usize
}

/// Goes back from `at` until every item before it is before `place`.
fn rewind<X>(items: &[Item<X>], at: usize, place: Place) -> usize {
    let before = items[..at].iter().rposition(|item| item.place < place);
    before.map_or(0, |before| before + 1)
}

/// As a binary search of a leaf at `level`. Places are uniform, so a walk from where the key
/// should be touches a cache line or two, where halving touches five, one after the other.
fn search<X>(items: &[Item<X>], key: Key, level: u32) -> Result<usize, usize> {
    if items.len() > LEAF_ITEMS {
        return items.binary_search_by(|item| item.compare(key));
    }
    let mut at = rewind(items, guess(items.len(), key.place, level), key.place);
    loop {
        match items.get(at).map(|item| item.compare(key)) {
            Some(Ordering::Less) => at += 1,
            Some(Ordering::Equal) => return Ok(at),
            Some(Ordering::Greater) | None => return Err(at),
        }
    }
}

#[derive(Clone, Default)]
enum Node<X> {
    #[default]
    Empty,
    Leaf(Arc<Vec<Item<X>>>),
    Branch(Arc<[Node<X>; FANOUT]>),
}

impl<X: Clone> Node<X> {
    fn leaf(items: Vec<Item<X>>) -> Node<X> {
        match items.len() {
            0 => Node::Empty,
            _ => Node::Leaf(Arc::new(items)),
        }
    }

    fn take_items(&mut self) -> Vec<Item<X>> {
        match std::mem::take(self) {
            Node::Leaf(items) => Arc::unwrap_or_clone(items),
            _ => Vec::new(),
        }
    }

    /// The leaf for `place`, unshared and with room for one more, and its level.
    fn leaf_mut(&mut self, place: Place, level: u32) -> (&mut Vec<Item<X>>, u32) {
        if matches!(self, Node::Leaf(items) if items.len() >= LEAF_ITEMS && level < LEVELS) {
            let mut items = self.take_items().into_iter();
            *self = Node::Branch(Arc::new(std::array::from_fn(|child| {
                let rest = items.as_slice();
                let count = rest.partition_point(|item| item.place.child(level) <= child);
                Node::leaf(items.by_ref().take(count).collect())
            })));
        }
        match self {
            Node::Empty => {
                *self = Node::Leaf(Arc::default());
                self.leaf_mut(place, level)
            }
            Node::Leaf(items) => (Arc::make_mut(items), level),
            Node::Branch(children) => {
                Arc::make_mut(children)[place.child(level)].leaf_mut(place, level + 1)
            }
        }
    }

    fn remove(&mut self, key: Key, level: u32) -> Option<Item<X>> {
        match self {
            Node::Empty => None,
            Node::Leaf(items) => {
                let at = search(items, key, level).ok()?;
                let items = Arc::make_mut(items);
                let item = items.remove(at);
                if items.is_empty() {
                    *self = Node::Empty;
                } else if items.len() * 3 < items.capacity() {
                    items.shrink_to_fit();
                }
                Some(item)
            }
            Node::Branch(children) => {
                let children = Arc::make_mut(children);
                let child = &mut children[key.place.child(level)];
                let item = child.remove(key, level + 1)?;
                if child.load() <= 1 && Node::are_sparse(children) {
                    *self = Node::leaf(children.iter_mut().flat_map(Node::take_items).collect());
                }
                Some(item)
            }
        }
    }

    fn load(&self) -> usize {
        match self {
            Node::Empty => 0,
            Node::Leaf(items) => items.len(),
            Node::Branch(_) => LEAF_ITEMS,
        }
    }

    fn are_sparse(nodes: &[Node<X>]) -> bool {
        nodes.iter().map(Node::load).sum::<usize>() <= LEAF_ITEMS / 2
    }

    fn walk<'a, B>(
        &'a self,
        from: Place,
        level: u32,
        visit: &mut impl FnMut(&'a Item<X>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        match self {
            Node::Empty => ControlFlow::Continue(()),
            Node::Leaf(items) => (items.iter())
                .skip_while(|item| item.place < from)
                .try_for_each(visit),
            Node::Branch(children) => {
                let first = from.child(level);
                children[first].walk(from, level + 1, visit)?;
                (children[first + 1..].iter())
                    .try_for_each(|child| child.walk(Place(0), level + 1, visit))
            }
        }
    }

    /// A walk of all items. They lie all over memory, so it first touches what it is about to
    /// read, in loops that are short enough for the processor to overlap the cache misses.
    fn try_for_each<'a, E>(
        &'a self,
        visit: &mut impl FnMut(&'a Item<X>) -> Result<(), E>,
    ) -> Result<(), E> {
        match self {
            Node::Empty => Ok(()),
            Node::Leaf(items) => {
                items.iter().for_each(Item::touch);
                items.iter().try_for_each(visit)
            }
            Node::Branch(children) => {
                for child in children.iter() {
                    if let Node::Leaf(items) = child {
                        black_box(items.first().map(Item::place));
                    }
                }
                (children.iter()).try_for_each(|child| child.try_for_each(visit))
            }
        }
    }
}

/// Each key has a value and an `X`. The totals wrap, as corruption may have set them to anything.
#[derive(Clone, Default)]
pub(super) struct Map<X> {
    root: Node<X>,
    len: u64,
    bytes: u64,
}

impl<X: Clone + Default + Send + Sync + 'static> Map<X> {
    pub fn len(&self) -> u64 {
        self.len
    }

    /// The bytes of all keys and values, and four for each pair.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn get(&self, key: Key) -> Option<&Item<X>> {
        let (mut node, mut level) = (&self.root, 0);
        loop {
            match node {
                Node::Empty => return None,
                Node::Leaf(items) => {
                    let at = search(items, key, level).ok()?;
                    return items.get(at);
                }
                Node::Branch(children) => node = &children[key.place.child(level)],
            }
            level += 1;
        }
    }

    /// Reads the memory that a look at each of `places` will need. One look is a chain of cache
    /// misses; going a step at a time for all of them lets the processor overlap those.
    pub fn warm(&self, places: impl Iterator<Item = Place>) {
        let mut paths: Vec<_> = places.map(|place| (place, &self.root, 0)).collect();
        let mut deeper = true;
        while std::mem::take(&mut deeper) {
            for (place, node, level) in &mut paths {
                if let Node::Branch(children) = node {
                    (*node, deeper) = (&children[place.child(*level)], true);
                    *level += 1;
                }
            }
        }
        let leaves = paths.iter().filter_map(|(place, node, level)| match node {
            Node::Leaf(items) => Some((*place, &items[..], guess(items.len(), *place, *level))),
            _ => None,
        });
        let leaves: Vec<_> = leaves.collect();
        for (_, items, at) in &leaves {
            for near in [at.saturating_sub(2), *at, at + 2] {
                black_box(items.get(near).map(Item::place));
            }
        }
        let found = leaves.iter().filter_map(|(place, items, at)| {
            let first = rewind(items, *at, *place);
            items[first..].iter().find(|item| item.place >= *place)
        });
        found.collect::<Vec<_>>().into_iter().for_each(Item::touch);
    }

    /// The key's `X`, which starts as the default. With no `value`, an old key
    /// keeps its own and a new one is empty.
    pub fn put(&mut self, key: Key, value: Option<&[u8]>) -> &mut X {
        let (items, level) = self.root.leaf_mut(key.place, 0);
        let at = match search(items, key, level) {
            Ok(at) => {
                self.bytes = self.bytes.wrapping_sub(items[at].bytes.len() as u64);
                if let Some(value) = value {
                    items[at].overwrite(key.bytes, value);
                }
                at
            }
            Err(at) => {
                if items.len() == items.capacity() {
                    items.reserve_exact(1 + items.len() / 4);
                }
                let item = Item {
                    place: key.place,
                    bytes: join(key.bytes, value.unwrap_or_default()),
                    extra: X::default(),
                };
                items.insert(at, item);
                self.len = self.len.wrapping_add(1);
                at
            }
        };
        self.bytes = self.bytes.wrapping_add(items[at].bytes.len() as u64);
        &mut items[at].extra
    }

    pub fn remove(&mut self, key: Key) -> Option<Item<X>> {
        self.get(key)?;
        let item = self.root.remove(key, 0)?;
        self.len = self.len.wrapping_sub(1);
        self.bytes = self.bytes.wrapping_sub(item.bytes.len() as u64);
        Some(item)
    }

    /// Visits the items at `from` and after, in order, until `visit` breaks.
    pub fn walk<'a, B>(
        &'a self,
        from: Place,
        mut visit: impl FnMut(&'a Item<X>) -> ControlFlow<B>,
    ) -> Option<B> {
        self.root.walk(from, 0, &mut visit).break_value()
    }

    pub fn try_for_each<'a, E>(
        &'a self,
        mut visit: impl FnMut(&'a Item<X>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.root.try_for_each(&mut visit)
    }

    /// An item at random: one of the 16 that follow a place, which evens out the gaps between places.
    pub fn sample(&self, random: u64) -> Option<&Item<X>> {
        let mut passed = (random >> 60).checked_rem(self.len)?;
        let mut visit = |item| match passed.checked_sub(1) {
            Some(fewer) => {
                passed = fewer;
                ControlFlow::Continue(())
            }
            None => ControlFlow::Break(item),
        };
        (self.walk(Place::from_bits(random), &mut visit)).or_else(|| self.walk(Place(0), visit))
    }

    /// The first item at `place` that is `wanted`.
    pub fn find(&self, place: Place, wanted: impl Fn(&X) -> bool) -> Option<&Item<X>> {
        self.walk(place, |item| match item.place == place {
            true if wanted(&item.extra) => ControlFlow::Break(Some(item)),
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(None),
        })?
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{Rng, SeedableRng};

    use super::*;

    type Model = BTreeMap<(Place, Vec<u8>), Vec<u8>>;

    fn assert_same(map: &Map<()>, model: &Model, from: Place) {
        let mut seen = Vec::new();
        map.walk(from, |item| {
            let key = (item.place, item.key().bytes.to_vec());
            seen.push((key, item.value().to_vec()));
            ControlFlow::<()>::Continue(())
        });
        let rest = model.range((from, Vec::new())..);
        assert!(seen.iter().map(|(key, value)| (key, value)).eq(rest));
        let mut all = model.values();
        let in_order = |item: &Item<()>| match all.next().is_some_and(|next| next == item.value()) {
            true => Ok(()),
            false => Err(item.place),
        };
        assert_eq!((map.try_for_each(in_order), all.next()), (Ok(()), None));
        assert_eq!(map.len(), model.len() as u64);
        let sizes = model
            .iter()
            .map(|(key, value)| 4 + key.1.len() + value.len());
        assert_eq!(map.bytes(), sizes.sum::<usize>() as u64);
    }

    /// The masks stand for clients that can make places share a prefix, or collide outright.
    #[test]
    fn it_is_a_sorted_map_whose_clones_stand_still() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for mask in [u64::MAX, 0xfff, 0xf << 48 | 1, 0] {
            let (mut map, mut model) = (Map::<()>::default(), Model::new());
            let mut frozen = (map.clone(), model.clone());
            for step in 0..20_000 {
                let bytes = rng.random_range(0..2000u16).to_le_bytes();
                let place = Place(Key::new(&bytes).place.0 & mask);
                let (key, name) = (
                    Key {
                        place,
                        bytes: &bytes,
                    },
                    (place, bytes.to_vec()),
                );
                assert_eq!(
                    map.get(key).map(Item::value),
                    model.get(&name).map(|v| &v[..])
                );
                if rng.random_bool([0.9, 0.05][step / 5000 % 2]) {
                    let value = vec![rng.random(); rng.random_range(0..3)];
                    map.put(key, Some(&value));
                    model.insert(name, value);
                } else {
                    assert_eq!(map.remove(key).is_some(), model.remove(&name).is_some());
                }
                if step % 500 == 0 {
                    assert_same(&map, &model, place);
                    assert_same(&frozen.0, &frozen.1, Place(0));
                    frozen = (map.clone(), model.clone());
                }
            }
            for (place, bytes) in model.keys() {
                let place = *place;
                assert!(map.remove(Key { place, bytes }).is_some());
            }
            assert!(matches!(map.root, Node::Empty));
        }
    }
}
