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
mod index;
mod merkle;
mod orderer;
mod service;
mod stream;
#[cfg(test)]
mod tests;

pub use self::{
    block::{Block, Header, Height, Place, Proof, transaction_hash},
    certificate::{Certificate, Verifier},
    chain::{Chain, Command, Extent, MAX_TRANSACTION_BYTES, Validator},
    error::{Error, Fork, Invalid},
    orderer::Orderer,
    service::serve,
    stream::Blocks,
};
