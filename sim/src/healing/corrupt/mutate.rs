//! Changes any field of any serde value: a little, to an extreme, to noise, or to what the
//! same field held in another value.

use std::{any::TypeId, collections::BTreeMap};

use serde::{Serialize, de::DeserializeOwned};
use smr_engine::codec;

use super::anatomy::{Anatomy, Kind, Part, read_varint, varint};
use crate::dice::Dice;

/// A value that can be taken apart and put together again.
pub trait Plain: Serialize + DeserializeOwned + 'static {}

impl<T: Serialize + DeserializeOwned + 'static> Plain for T {}

/// Corrupts values, and remembers others to take parts from.
pub struct Mutator {
    /// Draws every choice.
    pub dice: Dice,
    n: usize,
    donors: BTreeMap<TypeId, Vec<Vec<u8>>>,
}

impl Mutator {
    /// One for the values of a cluster of `n`.
    pub fn new(dice: Dice, n: usize) -> Mutator {
        let donors = BTreeMap::new();
        Mutator { dice, n, donors }
    }

    /// Keeps a value as a donor.
    pub fn remember<T: Plain>(&mut self, value: &T) {
        let donors = self.donors.entry(TypeId::of::<T>()).or_default();
        donors.extend(codec::encode(value).ok());
    }

    /// Noise in every field.
    pub fn invent<T: Plain>(&mut self) -> Option<T> {
        codec::decode(&Anatomy::invent::<T>(&mut self.dice, self.n)?.bytes).ok()
    }

    /// The path of every field of `value`, and of all inside them.
    pub fn paths<T: Plain>(value: &T) -> Option<Vec<String>> {
        let anatomy = Anatomy::of::<T>(codec::encode(value).ok()?)?;
        let parts = (0..anatomy.parts.len()).filter(|index| !anatomy.bytes_of(*index).is_empty());
        Some(parts.map(|part| anatomy.path(part)).collect())
    }

    /// Changes one part of `value`, and says which and how.
    pub fn mutate<T: Plain>(&mut self, value: &mut T) -> Option<String> {
        self.change(value, |own, dice| Some(choose(own, dice)))
    }

    /// Changes the field at one of its [`paths`](Mutator::paths).
    pub fn mutate_at<T: Plain>(&mut self, value: &mut T, path: &str) -> Option<String> {
        let name = path.rsplit('.').next()?;
        self.change(value, |own, _| {
            (0..own.parts.len())
                .find(|index| own.parts[*index].name == name && own.path(*index) == path)
        })
    }

    fn change<T: Plain>(
        &mut self,
        value: &mut T,
        choose: impl Fn(&Anatomy, &mut Dice) -> Option<usize>,
    ) -> Option<String> {
        let own = Anatomy::of::<T>(codec::encode(value).ok()?)?;
        for _ in 0..64 {
            let part = choose(&own, &mut self.dice)?;
            let Some((bytes, how)) = self.replacement::<T>(&own, part) else {
                continue;
            };
            let span = &own.parts[part].span;
            let spliced = [&own.bytes[..span.start], &bytes, &own.bytes[span.end..]].concat();
            // A map puts its entries back in order.
            if let Ok(changed) = codec::decode::<T>(&spliced)
                && codec::encode(&changed).is_ok_and(|bytes| bytes != own.bytes)
            {
                *value = changed;
                return Some(format!("{}: {how}", own.path(part)));
            }
        }
        None
    }

    fn replacement<T: Plain>(&mut self, own: &Anatomy, part: usize) -> Option<(Vec<u8>, String)> {
        let (dice, old, kind) = (&mut self.dice, own.bytes_of(part), own.parts[part].kind);
        let alike = |part: &Part| part.kind == kind;
        let (bytes, how) = match kind {
            Kind::Flag => (vec![old[0] ^ 1], "flipped"),
            Kind::Byte | Kind::Number(_) if dice.percent(85) => {
                let other = number(kind, own.bytes_of(own.any(dice, alike)?))?;
                let (old, most) = (number(kind, old)?, highest(kind));
                let new = nearby(old, other, dice).min(most);
                let bytes = match kind {
                    Kind::Byte => vec![new as u8],
                    _ => varint(new),
                };
                return Some((bytes, format!("{old} becomes {new}")));
            }
            Kind::Bytes if dice.percent(50) => {
                let (mut bytes, start) = (old.to_vec(), read_varint(old)?.1);
                *bytes.get_mut(start + dice.index(old.len() - start))? ^= 1 << dice.index(8);
                (bytes, "a bit flips")
            }
            Kind::Bytes if dice.percent(50) => {
                let other = own.any(dice, |part| alike(part) && part.span.len() == old.len())?;
                (own.bytes_of(other).to_vec(), "another field's value")
            }
            Kind::Optional if old[0] == 1 && dice.percent(50) => (vec![0], "gone"),
            Kind::List(stride) if old[0] > 0 && dice.percent(65) => {
                rearrange(own, part, stride, dice)
            }
            _ => return self.donation::<T>(own.parts[part].field),
        };
        Some((bytes, how.into()))
    }

    fn donation<T: Plain>(&mut self, field: u64) -> Option<(Vec<u8>, String)> {
        let donors = self.donors.get(&TypeId::of::<T>());
        let real = donors.and_then(|donors| self.dice.choose(donors));
        let (donor, how) = match real.filter(|_| self.dice.percent(70)) {
            Some(bytes) => (Anatomy::of::<T>(bytes.clone())?, "from elsewhere"),
            None => (Anatomy::invent::<T>(&mut self.dice, self.n)?, "noise"),
        };
        let part = donor.any(&mut self.dice, |part| part.field == field)?;
        Some((donor.bytes_of(part).to_vec(), how.into()))
    }
}

impl Anatomy {
    fn any(&self, dice: &mut Dice, which: impl Fn(&Part) -> bool) -> Option<usize> {
        let parts = (0..self.parts.len()).filter(|index| which(&self.parts[*index]));
        dice.choose(&parts.collect::<Vec<_>>()).copied()
    }
}

/// Going down from the top favours the few large fields; any field alike, the many small.
fn choose(own: &Anatomy, dice: &mut Dice) -> usize {
    if dice.percent(35) {
        let mut fields: Vec<u64> = own.parts.iter().map(|part| part.field).collect();
        fields.sort_unstable();
        fields.dedup();
        let field = fields[dice.index(fields.len())];
        return own.any(dice, |part| part.field == field).unwrap_or(0);
    }
    let mut part = 0;
    while let Some(child) = dice.choose(&own.children(part))
        && (part == 0 || dice.percent(80))
    {
        part = *child;
    }
    part
}

fn number(kind: Kind, bytes: &[u8]) -> Option<u64> {
    match kind {
        Kind::Byte => bytes.first().map(|byte| u64::from(*byte)),
        _ => read_varint(bytes).map(|(value, _)| value),
    }
}

fn highest(kind: Kind) -> u64 {
    match kind {
        Kind::Number(most) => most,
        _ => u8::MAX.into(),
    }
}

/// Off by one, off by a bit, an `other` number of the same value, or at an end of the range.
pub fn nearby(old: u64, other: u64, dice: &mut Dice) -> u64 {
    let (few, bit, any) = (dice.between(2, 40), 1 << dice.index(64), dice.any());
    dice.pick([
        old.wrapping_add(1),
        old.wrapping_add(1),
        old.wrapping_sub(1),
        old.wrapping_sub(1),
        old.wrapping_add(few),
        old.saturating_sub(few),
        old ^ bit,
        other,
        any,
        0,
        u64::MAX,
        u64::MAX - few,
    ])
}

fn rearrange(
    own: &Anatomy,
    part: usize,
    stride: usize,
    dice: &mut Dice,
) -> (Vec<u8>, &'static str) {
    let children = own.children(part);
    let mut elements: Vec<&[usize]> = children.chunks(stride).collect();
    let at = dice.index(elements.len());
    let how = dice.pick(["cut short", "loses one", "repeats one", "shuffled"]);
    match how {
        "cut short" => elements.truncate(at),
        "loses one" => drop(elements.remove(at)),
        "repeats one" => elements.push(elements[at]),
        _ => dice.shuffle(&mut elements),
    }
    let mut bytes = varint(elements.len() as u64);
    for child in elements.concat() {
        bytes.extend(own.bytes_of(child));
    }
    (bytes, how)
}
