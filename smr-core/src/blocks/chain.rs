//! The replicated state behind blocks: the blocks, and what consumers attest of them.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Extent, Height, Place, Validator, Verdict,
    attestation::{Attestation, Backed},
    cutter::{self, Cutter, check_unless},
    passed::Passed,
    register::Register,
};
use crate::{Context, Digest, PublicKey, StateMachine};

/// What an [`Orderer`](super::Orderer) asks of the chain.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Command {
    /// Put this transaction in a block.
    Submit(Bytes),
    /// Keep blocks from this height on for the signer, or none.
    Keep(Option<Height>),
    /// Say which blocks there are.
    Extent,
    /// Record the signer's attestation, and compare it with those of these keys.
    #[doc(hidden)]
    Attest(Box<Attestation>, Vec<PublicKey>),
    /// Say what these keys have attested at this height, or last.
    #[doc(hidden)]
    Attested(Option<Height>, Vec<PublicKey>),
}

/// What the chain answers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Output {
    Placed(Place),
    Rejected(String),
    Extent(Extent),
    Verdict(Verdict),
    Attested(Option<Backed>),
}

/// The state machine that puts transactions which pass `V` into blocks.
///
/// Every replica must start from an equal one.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Chain<V = ()> {
    pub(super) cutter: Cutter<V>,
    pub(super) register: Register,
    #[serde(skip)]
    pub(super) passed: Passed,
}

impl<V> Chain<V> {
    /// An empty chain whose first block has the parent `origin`, such as a genesis file's hash.
    pub fn new(origin: Digest) -> Chain<V> {
        Chain::around(Cutter::new(origin))
    }

    pub(super) fn around(cutter: Cutter<V>) -> Chain<V> {
        Chain {
            cutter,
            register: Register::default(),
            passed: Passed::default(),
        }
    }

    /// Sets how many bytes of the latest blocks every replica holds in memory: `at_least`
    /// whatever consumers say (16 MiB), and `at_most` if one of them asks (256 MiB).
    ///
    /// A block counts its bytes, 68 more for each transaction, and 256. The newest always
    /// stays, and otherwise `at_most` wins.
    #[must_use]
    pub fn retaining(mut self, at_least: u64, at_most: u64) -> Chain<V> {
        (self.cutter.at_least, self.cutter.at_most) = (at_least, at_most);
        self
    }

    /// Keeps no block for the `consumers` that are furthest behind. With one consumer at each
    /// replica, pass `t`: then no dead or lying replica makes the others hold more than they need.
    #[must_use]
    pub fn ignoring_slowest(mut self, consumers: usize) -> Chain<V> {
        self.cutter.ignored = consumers;
        self
    }

    pub(super) fn extent(&self) -> Extent {
        self.cutter.extent()
    }
}

impl<V: Validator> Chain<V> {
    pub(super) fn execute(&mut self, command: Command, context: &Context) -> Output {
        let output = match command {
            Command::Submit(transaction) => {
                let check = check_unless::<V>(self.passed.take(&transaction));
                self.cutter.submit(&transaction, check, context)
            }
            Command::Keep(from) => self.cutter.apply(cutter::Command::Keep(from), context),
            Command::Extent => self.cutter.apply(cutter::Command::Extent, context),
            Command::Attest(attestation, attesters) => {
                let verdict = self.attest(*attestation, &attesters, context);
                return verdict.map_or_else(Output::Rejected, Output::Verdict);
            }
            Command::Attested(height, attesters) => {
                let attested = self.register.attested(height, &attesters, context);
                return attested.map_or_else(Output::Rejected, Output::Attested);
            }
        };
        match output {
            cutter::Output::Placed(place) => Output::Placed(place),
            cutter::Output::Rejected(why) => Output::Rejected(why),
            cutter::Output::Extent(extent) => Output::Extent(extent),
        }
    }

    fn attest(
        &mut self,
        attestation: Attestation,
        attesters: &[PublicKey],
        context: &Context,
    ) -> Result<Verdict, String> {
        let (height, block) = (attestation.statement.height, attestation.statement.block);
        let retained = &self.cutter.retained;
        let tip = retained.blocks.back().map(|tip| tip.header.height);
        if height < Height::FIRST || Some(height) > tip {
            return Err(format!("the chain has no block {height}"));
        }
        let own = retained.from(height).next();
        if own.is_some_and(|own| own.header.hash() != block) {
            return Err(format!("the chain has another block {height}"));
        }
        self.register.attest(attestation, attesters, context)
    }
}

/// An empty chain whose origin is all zeros.
impl<V> Default for Chain<V> {
    fn default() -> Chain<V> {
        Chain::new(Digest::default())
    }
}

impl<V> Clone for Chain<V> {
    fn clone(&self) -> Chain<V> {
        Chain {
            cutter: self.cutter.clone(),
            register: self.register.clone(),
            passed: Passed::default(),
        }
    }
}

impl<V> fmt::Debug for Chain<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Chain").field(&self.extent()).finish()
    }
}
