//! Blocks, and proofs that a transaction is in one.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Certificate, Header, header::tree_of};
use crate::Digest;

/// Transactions in their final order, and the evidence that it is final.
///
/// [`codec`](crate::codec) gives it an encoding that starts with a version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Block {
    /// Its place in the chain.
    pub header: Header,
    /// Its transactions.
    pub transactions: Vec<Bytes>,
    /// The replicas' signatures.
    pub certificate: Certificate,
}

impl Block {
    /// A proof of the transaction at `index`, if there is one.
    pub fn prove(&self, index: u32) -> Option<Proof> {
        Some(Proof {
            header: self.header,
            index,
            transaction: Bytes::copy_from_slice(self.transactions.get(index as usize)?),
            certificate: self.certificate.clone(),
            path: tree_of(&self.transactions).path(index as usize),
        })
    }

    /// Whether the header stands for these transactions.
    pub(super) fn is_whole(&self) -> bool {
        self.transactions.len() == self.header.count as usize
            && tree_of(&self.transactions).root() == self.header.root
    }
}

/// One transaction, with the evidence that it is in a certified block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    /// Its block.
    pub header: Header,
    /// Its place there.
    pub index: u32,
    /// The transaction.
    pub transaction: Bytes,
    /// The block's certificate.
    pub certificate: Certificate,
    pub(super) path: Vec<Digest>,
}
