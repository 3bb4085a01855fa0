//! Cuts blocks and retains the latest.
//!
//! The blocks are replicated state, so they are snapshotted, fetched, audited and
//! healed as any other state is.

use std::{collections::BTreeMap, marker::PhantomData, mem};

use bytes::Bytes;
use imbl::Vector;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smr_engine::request::Packed;

use super::{
    Header, Height, Place,
    header::{Format, tree_of},
};
use crate::{Context, Digest, PublicKey, StateMachine};

/// The most bytes in one transaction.
pub const MAX_TRANSACTION_BYTES: usize = 1 << 20;
/// The most that a block weighs. A heavier round makes several.
pub(super) const MAX_BLOCK_WEIGHT: u64 = 4 << 20;
/// What a transaction weighs besides its bytes: about its entry in the index.
const TRANSACTION_WEIGHT: u64 = 64;
/// What a block weighs besides its transactions.
const BLOCK_WEIGHT: u64 = 256;
/// The most keys that have blocks kept.
pub(super) const MAX_HOLDS: usize = 1024;
const MAX_REASON_BYTES: usize = 256;

/// The hook that keeps invalid transactions out of blocks. `()` accepts all.
pub trait Validator: 'static {
    /// Says why `transaction` is invalid, if it is. It runs at the client that submits,
    /// and again at every replica, so its result must depend on the bytes alone.
    fn check(transaction: &[u8]) -> Result<(), String>;

    /// Whether [`check`](Self::check) passes every one of `transactions`, where that is quicker to
    /// tell of many together. After `false`, each is checked alone. Replicas group transactions as
    /// they like, so `true` must never cover one that `check` refuses.
    fn all_pass(_transactions: &[&[u8]]) -> bool {
        false
    }

    /// What [`check`](Self::check) was under smr's first release, whose logs replay by this.
    #[doc(hidden)]
    fn check_in_version_0(transaction: &[u8]) -> Result<(), String> {
        Self::check(transaction)
    }

    /// About how many nanoseconds [`check`](Self::check) takes. It counts against the
    /// [budget of a round](Context::charge), and must never change in a running cluster.
    fn cost(_transaction: &[u8]) -> u64 {
        0
    }
}

impl Validator for () {
    fn check(_: &[u8]) -> Result<(), String> {
        Ok(())
    }
}

/// A [`Validator`]'s verdict on one transaction.
pub(super) type Check = fn(&[u8]) -> Result<(), String>;

/// The check for a transaction that `V` may have `passed` among others.
pub(super) fn check_unless<V: Validator>(passed: bool) -> Check {
    if passed { <()>::check } else { V::check }
}

pub(super) fn admit(transaction: &[u8], check: Check) -> Result<(), String> {
    let size = transaction.len();
    if size > MAX_TRANSACTION_BYTES {
        return Err(format!(
            "the transaction takes {size} bytes, and the limit is {MAX_TRANSACTION_BYTES}"
        ));
    }
    check(transaction).map_err(|why| why[..why.floor_char_boundary(MAX_REASON_BYTES)].into())
}

/// Which blocks a chain has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Extent {
    /// The oldest block that is retained, or 1 if there is none yet.
    pub oldest: Height,
    /// The newest block, or 0 if there is none yet.
    pub tip: Height,
    /// Its hash, or the origin if there is none yet.
    pub hash: Digest,
}

/// The commands of version 0.
#[derive(Serialize, Deserialize)]
pub(super) enum Command {
    Submit(Bytes),
    Keep(Option<Height>),
    Extent,
}

/// The outputs of version 0.
#[derive(Serialize, Deserialize)]
pub(super) enum Output {
    Placed(Place),
    Rejected(String),
    Extent(Extent),
}

/// A block as replicas hold and send it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Stored {
    pub header: Header,
    pub body: Packed,
}

fn weight(body_bytes: usize, count: u32) -> u64 {
    BLOCK_WEIGHT + body_bytes as u64 + u64::from(count) * TRANSACTION_WEIGHT
}

impl Stored {
    pub fn weight(&self) -> u64 {
        weight(self.body.0.len(), self.header.count)
    }
}

/// The latest blocks, oldest first. A clone shares them.
#[derive(Clone, Default)]
pub(super) struct Retained {
    pub blocks: Vector<Stored>,
    /// Not stored, so that it cannot stay wrong.
    weight: u64,
}

impl Retained {
    /// The blocks from `height` on; none if that one is not here.
    pub fn from(&self, height: Height) -> impl Iterator<Item = &Stored> {
        let oldest = self.blocks.front().map(|block| block.header.height);
        let offset = oldest.and_then(|oldest| height.0.checked_sub(oldest.0));
        let offset = offset.and_then(|offset| usize::try_from(offset).ok());
        let offsets = offset.unwrap_or(usize::MAX)..self.blocks.len();
        offsets.filter_map(|offset| self.blocks.get(offset))
    }
}

impl Serialize for Retained {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.blocks.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Retained {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let blocks = Vec::<Stored>::deserialize(deserializer)?;
        Ok(Retained {
            weight: blocks.iter().map(Stored::weight).sum(),
            blocks: blocks.into(),
        })
    }
}

/// The blocks of a [`Chain`](super::Chain). It is also the whole of that state machine's
/// version 0, which released logs replay under, so what it stores and does must not change.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Cutter<V> {
    format: Format,
    origin: Digest,
    pub at_least: u64,
    pub at_most: u64,
    pub ignored: usize,
    /// The oldest block that each consumer needs.
    holds: BTreeMap<PublicKey, Height>,
    pub(super) retained: Retained,
    /// The transactions of the next block, packed, and their number. None between rounds.
    open: (Vec<u8>, u32),
    #[serde(skip)]
    validator: PhantomData<fn() -> V>,
}

impl<V> Cutter<V> {
    pub fn new(origin: Digest) -> Cutter<V> {
        Cutter {
            format: Format,
            origin,
            at_least: 16 << 20,
            at_most: 256 << 20,
            ignored: 0,
            holds: BTreeMap::new(),
            retained: Retained::default(),
            open: Default::default(),
            validator: PhantomData,
        }
    }

    pub(super) fn extent(&self) -> Extent {
        let blocks = &self.retained.blocks;
        let tip = blocks.back().map(|block| block.header);
        Extent {
            oldest: blocks
                .front()
                .map_or(Height::FIRST, |block| block.header.height),
            tip: tip.map_or(Height(0), |tip| tip.height),
            hash: tip.map_or(self.origin, |tip| tip.hash()),
        }
    }

    fn place(&mut self, transaction: &[u8], context: &Context) -> Place {
        let (body, count) = &self.open;
        let grown = body.len() + size_of::<u32>() + transaction.len();
        if weight(grown, count.saturating_add(1)) > MAX_BLOCK_WEIGHT {
            self.close(context);
        }
        let tip = self.retained.blocks.back();
        let height = tip.map_or(Height::FIRST, |tip| tip.header.height.next());
        let index = self.open.1;
        Packed::push(&mut self.open.0, transaction);
        self.open.1 += 1;
        Place { height, index }
    }

    fn close(&mut self, context: &Context) {
        let (body, count) = mem::take(&mut self.open);
        if count == 0 {
            return;
        }
        let (before, body) = (self.extent(), Packed(body.into_boxed_slice().into()));
        let tip = self.retained.blocks.back().map(|block| block.header);
        let fellow = tip.filter(|tip| tip.epoch == context.epoch);
        let header = Header {
            format: Format,
            height: before.tip.next(),
            parent: before.hash,
            time: context.time,
            epoch: context.epoch,
            epoch_start: fellow.map_or(before.tip.next(), |tip| tip.epoch_start),
            count,
            root: tree_of(body.items()).root(),
        };
        let block = Stored { header, body };
        self.retained.weight = self.retained.weight.saturating_add(block.weight());
        self.retained.blocks.push_back(block);
    }

    /// A key speaks only for itself.
    fn hold(&mut self, client: PublicKey, from: Option<Height>) -> Output {
        let extent = self.extent();
        if let Some(from) = from {
            if self.holds.len() >= MAX_HOLDS && !self.holds.contains_key(&client) {
                return Output::Rejected(format!("{MAX_HOLDS} other keys have blocks kept"));
            }
            // Past the tip, a hold would never lapse.
            let from = from.max(extent.oldest).min(extent.tip.next());
            self.holds.insert(client, from);
        } else {
            self.holds.remove(&client);
        }
        Output::Extent(extent)
    }

    fn prune(&mut self) {
        let mut holds: Vec<Height> = self.holds.values().copied().collect();
        let counted = self.ignored < holds.len();
        let needed = counted.then(|| *holds.select_nth_unstable(self.ignored).1);
        let Retained { blocks, weight } = &mut self.retained;
        while let Some(oldest) = blocks.front().filter(|_| blocks.len() > 1) {
            let (height, rest) = (oldest.header.height, weight.saturating_sub(oldest.weight()));
            let held = needed.is_some_and(|needed| needed <= height);
            if *weight <= self.at_most && (held || rest < self.at_least) {
                break;
            }
            *weight = rest;
            blocks.pop_front();
        }
        // A consumer that the bound has overtaken cannot go on, and may be dead.
        let oldest = self.extent().oldest;
        if needed.is_some_and(|needed| needed < oldest) {
            self.holds.retain(|_, from| *from >= oldest);
            self.prune();
        }
    }
}

impl<V: Validator> Cutter<V> {
    pub(super) fn submit(&mut self, transaction: &[u8], check: Check, context: &Context) -> Output {
        context.charge(V::cost(transaction));
        match admit(transaction, check) {
            Ok(()) => Output::Placed(self.place(transaction, context)),
            Err(why) => Output::Rejected(why),
        }
    }
}

impl<V: Validator> StateMachine for Cutter<V> {
    type Command = Command;
    type Output = Output;

    fn apply(&mut self, command: Command, context: &Context) -> Output {
        match command {
            Command::Submit(bytes) => self.submit(&bytes, V::check_in_version_0, context),
            Command::Keep(from) => self.hold(context.client, from),
            Command::Extent => Output::Extent(self.extent()),
        }
    }

    fn end_round(&mut self, context: &Context) {
        self.close(context);
        self.prune();
    }

    fn size_hint(&self) -> u64 {
        self.retained.weight
    }
}

impl<V> Clone for Cutter<V> {
    fn clone(&self) -> Cutter<V> {
        Cutter {
            holds: self.holds.clone(),
            retained: self.retained.clone(),
            open: self.open.clone(),
            ..*self
        }
    }
}
