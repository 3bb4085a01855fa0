//! The ledger's one kind of transaction.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_core::{Digest, Signature, blocks::Validator, codec};

use super::{
    Account, AccountKey,
    signature::{Claim, all_hold},
};

const VERSION: u8 = 1;
const MAX_MEMO_BYTES: usize = 1024;

/// An order to move funds. As a transaction it is a version byte, these fields, and a signature.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transfer {
    /// The [`Genesis::id`](super::Genesis::id) of the one ledger in which it counts.
    pub ledger: Digest,
    /// Who pays, and signs.
    pub from: Account,
    /// Who is paid.
    pub to: Account,
    /// How much: at least 1.
    pub amount: u64,
    /// How many transfers `from` has made before, so that this one counts once.
    pub nonce: u64,
    /// Up to 1024 bytes that the ledger does not read.
    pub memo: Bytes,
}

pub(super) fn digest(signed: &[u8]) -> Digest {
    Digest::of("smr ledger transfer", &[signed])
}

impl Transfer {
    /// The transaction, signed by `key`.
    pub fn sign(&self, key: &AccountKey) -> Bytes {
        let mut bytes = codec::encode(&(VERSION, self)).unwrap_or_default();
        bytes.extend(key.sign(&digest(&bytes)).0);
        bytes.into()
    }

    /// The transfer in a transaction. It does not check the signature: [`Signed`] does.
    pub fn read(transaction: &[u8]) -> Result<Transfer, String> {
        split(transaction).map(|(transfer, ..)| transfer)
    }
}

fn split(transaction: &[u8]) -> Result<(Transfer, &[u8], Signature), String> {
    let Some((signed @ [VERSION, fields @ ..], signature)) = transaction.split_last_chunk() else {
        return Err(format!("this is not a transfer of version {VERSION}"));
    };
    let transfer =
        codec::decode(fields).map_err(|cause| format!("this is not a transfer: {cause}"))?;
    Ok((transfer, signed, Signature(*signature)))
}

/// What is left to check of a well-formed transfer.
fn claim(transaction: &[u8]) -> Result<Claim, String> {
    let (transfer, signed, signature) = split(transaction)?;
    if transfer.amount == 0 {
        Err("the amount is 0".into())
    } else if transfer.memo.len() > MAX_MEMO_BYTES {
        Err(format!("the memo is over {MAX_MEMO_BYTES} bytes"))
    } else {
        Ok(Claim {
            payer: transfer.from,
            digest: digest(signed),
            signature,
        })
    }
}

fn check_by(rule: fn(&Claim) -> bool, transaction: &[u8]) -> Result<(), String> {
    match rule(&claim(transaction)?) {
        true => Ok(()),
        false => Err("the payer did not sign it".into()),
    }
}

/// The hook that lets only well-formed, signed transfers into blocks. Whether the funds
/// are there is for the [`Book`](super::Book) to say, once the order is known.
pub struct Signed;

impl Validator for Signed {
    /// That of checking one signature.
    fn cost(_: &[u8]) -> u64 {
        50_000
    }

    fn check(transaction: &[u8]) -> Result<(), String> {
        check_by(Claim::holds, transaction)
    }

    fn all_pass(transactions: &[&[u8]]) -> bool {
        let claims: Result<Vec<_>, _> = transactions.iter().copied().map(claim).collect();
        claims.is_ok_and(|claims| all_hold(&claims))
    }

    fn check_in_version_0(transaction: &[u8]) -> Result<(), String> {
        check_by(Claim::holds_strictly, transaction)
    }
}
