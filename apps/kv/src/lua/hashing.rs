//! What the engine's hash tables are about to cost.
//!
//! Its hash functions have no secret, so a script can choose keys that all collide, or keep a
//! table at the size at which each new key rebuilds it. One instruction then takes as long as
//! thousands. The engine shows none of this, so its rules for placing keys are followed here.

use std::collections::{HashMap, HashSet};

use rilua::{
    Val,
    vm::{state::Gc, string::lua_hash, table::Table},
};

/// A table with no more slots than this is cheap, whatever its keys.
pub(super) const SMALL_TABLE: usize = 32;

/// The index from 1 that a key stands for, if it is a positive whole number.
pub(super) fn index(key: Val) -> Option<usize> {
    let number = key
        .as_number()
        .filter(|number| (1.0..4e9).contains(number))?;
    (number as usize as f64 == number).then_some(number as usize)
}

/// What tells a key from all others.
fn identity(key: Val) -> (u8, u64) {
    match key {
        Val::Num(number) => (0, (number + 0.0).to_bits()),
        Val::Str(string) => (1, string.index().into()),
        Val::Table(table) => (2, table.index().into()),
        Val::Function(function) => (3, function.index().into()),
        Val::Bool(truth) => (4, truth.into()),
        _ => (5, 0),
    }
}

/// The chain in which the engine puts `key`, among `size`.
fn chain(gc: &Gc, key: Val, size: usize) -> usize {
    let hash = match key {
        Val::Str(string) => {
            return gc.string_arena.get(string).map_or(0, |s| s.hash()) as usize & (size - 1);
        }
        Val::Num(number) => {
            let bits = (number + 1.0).to_bits();
            (bits as u32).wrapping_add((bits >> 32) as u32)
        }
        other => identity(other).1 as u32,
    };
    hash as usize % ((size - 1) | 1)
}

/// The hash part of one table. A key that was set to nil keeps its slot until a rebuild.
struct Slots {
    keys: HashSet<(u8, u64)>,
    /// The length of each chain. There are as many as slots.
    chains: Vec<u32>,
}

impl Slots {
    fn new(size: usize) -> Slots {
        Slots {
            keys: HashSet::new(),
            chains: vec![0; size],
        }
    }

    /// Returns the length of its chain.
    fn add(&mut self, gc: &Gc, key: Val) -> usize {
        self.keys.insert(identity(key));
        let at = chain(gc, key, self.chains.len());
        self.chains[at] += 1;
        self.chains[at] as usize
    }
}

fn nodes(table: &Table) -> impl Iterator<Item = (Val, Val)> + Clone {
    (0..table.hash_node_count()).filter_map(|node| table.hash_node_kv(node))
}

/// The keys that will be in the hash part once `new` has made the engine rebuild the table. The
/// array part becomes the largest power of two that is over half full.
fn after_rebuild(table: &Table, new: Val) -> Vec<Val> {
    let array = (1..).map(|index| Val::Num(f64::from(index)));
    let entries = array
        .zip(table.array_slice().iter().copied())
        .chain(nodes(table));
    let keys = entries.filter(|(_, value)| !value.is_nil());
    let keys = keys.map(|(key, _)| key).chain([new]);
    let mut by_power = [0; 27];
    for index in keys
        .clone()
        .filter_map(index)
        .filter(|index| *index <= 1 << 26)
    {
        by_power[index.next_power_of_two().trailing_zeros() as usize] += 1;
    }
    let (mut below, mut array) = (0, 0);
    for (power, count) in by_power.into_iter().enumerate() {
        below += count;
        if count > 0 && below > (1usize << power) / 2 {
            array = 1 << power;
        }
    }
    (keys.filter(|key| index(*key).is_none_or(|index| index > array))).collect()
}

#[derive(Default)]
pub(super) struct Hashing {
    /// By the table's number. No result depends on the order of this map.
    tables: HashMap<u32, Slots>,
    /// The longest chain that any large table has had.
    pub longest: usize,
    /// How many strings are in each bucket of the table that interns them.
    strings: Vec<u32>,
}

impl Hashing {
    /// The steps for setting `key`, which has no value in table number `id`.
    pub fn insert(&mut self, gc: &Gc, id: u32, table: &Table, key: Val) -> usize {
        let (array, size) = (table.array_len(), table.hash_size() as usize);
        if index(key).is_some_and(|index| index <= array) {
            return 0;
        } else if array + size <= SMALL_TABLE {
            return 32;
        }
        let (mut steps, longest) = (32, &mut self.longest);
        let mut add = |slots: &mut Slots, key| {
            let chain = slots.add(gc, key);
            *longest = chain.max(*longest);
            steps += 64 + chain;
        };
        let slots = self.tables.entry(id).or_insert_with(|| {
            let mut slots = Slots::new(size);
            nodes(table).for_each(|(key, _)| add(&mut slots, key));
            slots
        });
        if slots.keys.contains(&identity(key)) {
            return steps;
        } else if slots.keys.len() < size {
            add(slots, key);
            return steps;
        }
        let keys = after_rebuild(table, key);
        let new_size = keys.len().next_power_of_two() * usize::from(!keys.is_empty());
        *slots = Slots::new(new_size);
        keys.into_iter().for_each(|key| add(slots, key));
        steps + 16 * (array + size)
    }

    /// Drops what it knows of a table that has become small, and so changes unseen.
    pub fn settle(&mut self, id: u32, table: &Table) {
        if table.array_len() + table.hash_size() as usize <= SMALL_TABLE && !self.tables.is_empty()
        {
            self.tables.remove(&id);
        }
    }

    /// The count of the bucket in which the engine will look for `bytes`.
    pub fn bucket(&mut self, gc: &Gc, bytes: &[u8]) -> &mut u32 {
        let buckets = gc.strings.bucket_count();
        if self.strings.len() != buckets {
            self.strings = vec![0; buckets];
            for (_, string, _) in gc.string_arena.iter() {
                self.strings[string.hash() as usize & (buckets - 1)] += 1;
            }
        }
        &mut self.strings[lua_hash(bytes) as usize & (buckets - 1)]
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rilua::vm::state::LuaState;

    use super::*;

    /// If another release of the engine places keys otherwise, this fails.
    #[test]
    fn it_knows_the_slots_of_the_engine() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut gc, mut table) = (LuaState::new().gc, Table::new());
        let mut hashing = Hashing::default();
        for step in 0..20_000 {
            let number = rng.random_range(0..400);
            let key = match rng.random_range(0..8) {
                0 => Val::Str(gc.intern_string(number.to_string().as_bytes())),
                1 => Val::Num(f64::from(number) + 0.5),
                _ => Val::Num(number.into()),
            };
            if table.get(key, &gc.string_arena).is_nil() {
                hashing.settle(0, &table);
                hashing.insert(&gc, 0, &table, key);
            }
            let keep = rng.random_bool([0.9, 0.02][step / 2500 % 2]);
            let value = if keep { Val::Bool(true) } else { Val::Nil };
            table.raw_set(key, value, &gc.string_arena).unwrap();
            let Some(slots) = hashing.tables.get(&0) else {
                continue;
            };
            assert_eq!(slots.chains.len(), table.hash_size() as usize);
            assert_eq!(slots.keys.len(), nodes(&table).count());
            // The first slot of a chain holds one of its keys.
            for (at, _) in slots.chains.iter().enumerate().filter(|(_, len)| **len > 0) {
                let (key, _) = table.hash_node_kv(at as u32).unwrap();
                assert_eq!(chain(&gc, key, slots.chains.len()), at);
            }
        }
        assert!(hashing.longest > 1);
    }
}
