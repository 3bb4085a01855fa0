//! A ledger of accounts that uses smr for order alone.
//!
//! The replicated state is only a [`Chain`](smr_core::blocks::Chain) of signed [`Transfer`]s.
//! Beside each replica, a bookkeeper follows the blocks, stores them in an archive of its own
//! and executes them in a [`Book`]. A [`Wallet`] submits transfers, and believes what `t + 1`
//! bookkeepers say. The bookkeepers attest their balances, and one that differs rebuilds its own.

mod account;
mod archive;
mod audit;
mod book;
pub mod command;
mod export;
mod genesis;
mod keeper;
mod query;
mod signature;
#[cfg(test)]
mod tests;
mod transfer;
mod wallet;

pub use self::{
    account::{Account, AccountKey},
    book::{Balance, Book, Refusal},
    export::Export,
    genesis::Genesis,
    keeper::app,
    transfer::{Signed, Transfer},
    wallet::Wallet,
};

/// The ledger's `app` in `cluster.toml`.
pub const NAME: &str = "ledger";
