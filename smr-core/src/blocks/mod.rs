//! Order alone: opaque transactions go in, and certified blocks come out.
//!
//! Replicas run a [`Chain`] and [`serve`] it. An [`Orderer`] submits transactions and
//! follows the [`Blocks`]. Each [`Block`] carries a [`Certificate`], so anyone who has
//! `cluster.toml` can check it, or a [`Proof`] of one of its transactions, offline.
//!
//! `docs/ledger.md` is the guide.

mod block;
mod certificate;
pub(crate) mod chain;
mod error;
mod fetch;
mod header;
#[cfg(feature = "index")]
mod index;
mod merkle;
mod orderer;
mod scan;
mod service;
mod stream;
#[cfg(test)]
mod tests;
mod verifier;

pub use self::{
    block::{Block, Proof},
    certificate::Certificate,
    chain::{Chain, Command, Extent, MAX_TRANSACTION_BYTES, Validator},
    error::{Error, Invalid},
    header::{Fork, Header, Height, Place, transaction_hash},
    orderer::Orderer,
    service::serve,
    stream::Blocks,
    verifier::Verifier,
};
