//! Order alone: opaque transactions go in, and certified blocks come out.
//!
//! Replicas run a [`Chain`]. An [`Orderer`] submits transactions and
//! follows the [`Blocks`]. Each [`Block`] carries a [`Certificate`], so anyone who has
//! `cluster.toml` can check it, or a [`Proof`] of one of its transactions, offline. Any
//! `cluster.toml` of the cluster will do, as a certificate carries the changes of membership.
//! Consumers [attest](Orderer::attest) the states that they compute, and so check one another.
//!
//! `docs/ledger.md` is the guide.

mod ancestry;
mod attestation;
mod block;
mod certificate;
mod chain;
mod cutter;
mod encoding;
mod error;
mod fetch;
mod header;
#[cfg(feature = "index")]
mod index;
mod machine;
mod merkle;
mod orderer;
mod passed;
mod register;
mod scan;
mod service;
mod stream;
#[cfg(test)]
mod tests;
mod verifier;

pub use self::{
    attestation::{Attested, Verdict},
    block::{Block, Proof},
    certificate::Certificate,
    chain::{Chain, Command},
    cutter::{Extent, MAX_TRANSACTION_BYTES, Validator},
    error::{Error, Invalid},
    header::{Fork, Header, Height, Place, transaction_hash},
    orderer::Orderer,
    service::serve,
    stream::Blocks,
    verifier::Verifier,
};
