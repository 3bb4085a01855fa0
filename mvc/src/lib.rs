//! Self-stabilizing Byzantine multivalued consensus objects, with no I/O and no clock.
//!
//! Of n replicas, t = (n-1)/3 may lie. Each holds one object for each decision. The layers are
//! [`Brb`], [`Bv`], [`Binary`], [`Vbb`] and [`Mvc`], and all are driven in the same way:
//!
//! 1. Give the object its input, and `receive` the rows of its peers over authenticated links.
//! 2. `step` it. If that reports [`Progress`], send its `row` to every peer.
//! 3. From time to time, `refresh` it and send its row again. Links may lose, repeat and reorder.
//! 4. Query it for an [`Outcome`], and `recycle` it once no peer needs it.
//!
//! Four replicas decide, though one of them proposes something else:
//!
//! ```
//! use smr_mvc::{CoinName, Mvc, Outcome, Progress, Quorum, Shortcuts, ThresholdCoin};
//!
//! let quorum = Quorum::new(4)?;
//! let (public, secrets) = ThresholdCoin::deal(quorum, [7; 32]); // Use a secret, random seed.
//! let mut replicas = Vec::new();
//! for ((me, secret), value) in quorum.replicas().zip(secrets).zip(["a", "a", "b", "a"]) {
//!     let mut mvc = Mvc::new(quorum, me, CoinName::new([1; 32]), Shortcuts::On);
//!     mvc.propose(value);
//!     replicas.push((mvc, ThresholdCoin::new(public.clone(), me, secret)?));
//! }
//! while replicas.iter().any(|(mvc, _)| mvc.outcome() == Outcome::Pending) {
//!     for from in quorum.replicas() {
//!         let (mvc, coin) = &mut replicas[from.index()];
//!         if mvc.step(coin) != Progress::Idle {
//!             let row = mvc.row().clone();
//!             for to in quorum.replicas().filter(|to| *to != from) {
//!                 replicas[to.index()].0.receive(from, row.clone())?;
//!             }
//!         }
//!     }
//! }
//! assert!(replicas.iter().all(|(mvc, _)| mvc.outcome() == Outcome::Decided("a")));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! No method panics, whatever an object's state or a peer's row. After `settle`, no query answers
//! `Pending`, from any state. `docs/protocol.md` maps the objects to the paper behind them.

pub mod binary;
pub mod brb;
pub mod bv;
mod coin;
pub mod mvc;
mod outcome;
mod quorum;
pub mod sharing;
mod table;
pub mod vbb;

pub use binary::{Binary, BinaryRow, MAX_ROUNDS, RoundVotes};
pub use brb::{Brb, BrbRow, Relay};
pub use bv::{Bits, Bv, BvRow};
pub use coin::{Coin, CoinError, CoinName, CoinPublic, CoinSecret, CoinShare, ThresholdCoin};
pub use mvc::{Decision, Mvc, Path, Row, Shortcuts};
pub use outcome::{Malformed, Outcome, Progress, Reason};
pub use quorum::{BadClusterSize, Quorum, ReplicaId};
pub use vbb::{Vbb, VbbRow};
