//! Remembers which structs and variants have read back, so that a command seldom has to.

use std::{
    cell::Cell,
    hash::BuildHasher,
    panic::{AssertUnwindSafe, catch_unwind},
};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    encoder,
    error::{Error, MAX_DEPTH},
    round_trip,
    sink::{Shape, Sink},
};

const SLOTS: usize = 1024;

thread_local! {
    /// Clients on many threads share no lock this way.
    static PROVEN: Keys = const {
        Keys {
            slots: [const { Cell::new(0) }; SLOTS],
            len: Cell::new(0),
        }
    };
}

#[inline]
pub(super) fn encode<T: Serialize + DeserializeOwned>(
    value: &T,
    out: &mut Vec<u8>,
) -> Result<(), Error> {
    match write(value, out, false)? {
        true => Ok(()),
        false => prove(value),
    }
}

/// Gives whether all shapes were proven, and if they have `passed`, notes that they are.
#[inline(never)] // Another copy of this code could have other addresses for the same names.
fn write<T: Serialize>(value: &T, out: &mut Vec<u8>, passed: bool) -> Result<bool, Error> {
    encoder::write(
        value,
        Command {
            out,
            passed,
            proven: true,
        },
        MAX_DEPTH,
    )
}

#[cold]
fn prove<T: Serialize + DeserializeOwned>(value: &T) -> Result<(), Error> {
    // A `Deserialize` that panics will do so at the replicas, which answer with an error.
    if let Ok(checked) = catch_unwind(AssertUnwindSafe(|| round_trip::check(value, MAX_DEPTH)))
        && checked?.proven
    {
        write(value, &mut Vec::new(), true)?;
    }
    Ok(())
}

/// Names are static, so their addresses stand for them. One with two addresses is proven twice.
#[inline]
fn key(shape: Shape) -> u64 {
    let place = |name: &str| (name.as_ptr().addr() as u64) ^ (name.len() as u64).rotate_right(16);
    let (number, variant) = shape.variant.unwrap_or((u32::MAX, ""));
    let numbers = (u64::from(number) << 32) ^ shape.fields as u64;
    let parts = (
        place(shape.owner),
        place(shape.name),
        place(variant),
        numbers,
    );
    foldhash::fast::FixedState::default().hash_one(parts).max(1)
}

/// A set with linear probing, in which 0 is a free slot. It starts again when it is half full.
struct Keys {
    slots: [Cell<u64>; SLOTS],
    len: Cell<usize>,
}

impl Keys {
    /// The slot that holds `key`, or else the free one that would.
    #[inline]
    fn slot(&self, key: u64) -> &Cell<u64> {
        let mut at = key as usize % SLOTS;
        while self.slots[at].get() != key && self.slots[at].get() != 0 {
            at = (at + 1) % SLOTS;
        }
        &self.slots[at]
    }

    #[cold]
    fn insert(&self, key: u64) {
        if self.len.get() == SLOTS / 2 {
            self.slots.iter().for_each(|slot| slot.set(0));
            self.len.set(0);
        }
        if self.slot(key).replace(key) == 0 {
            self.len.set(self.len.get() + 1);
        }
    }
}

/// Takes a command's bytes, and learns whether all its shapes are proven.
struct Command<'a> {
    out: &'a mut Vec<u8>,
    passed: bool,
    proven: bool,
}

impl Sink for Command<'_> {
    const CANONICAL: bool = false;
    type Summary = bool;

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.out.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    fn finish(&mut self) -> Result<bool, Error> {
        Ok(self.proven)
    }

    #[inline]
    fn shape(&mut self, shape: Shape) {
        let key = key(shape);
        if PROVEN.with(|keys| keys.slot(key).get() != key) {
            self.proven = false;
            if self.passed {
                PROVEN.with(|keys| keys.insert(key));
            }
        }
    }
}
