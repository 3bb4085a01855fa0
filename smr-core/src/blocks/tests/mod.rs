//! Chains that are driven by hand, and certificates signed with a deal's own keys.

mod attestations;
mod cluster;
mod cutting;
mod eras;
mod evidence;
mod versions;

use std::{net::SocketAddr, sync::Arc};

use smr_engine::crypto::Signer;

use super::{
    certificate::{Claim, Seal},
    chain::{Command, Output},
    merkle::Tree,
    *,
};
use crate::{
    Context, Epoch, PublicKey, Slot, StateMachine, Timestamp,
    config::dealer::{self, Deal},
};

/// Rejects what starts with `bad`, and gives the rest of it as the reason.
pub(super) struct Picky;

impl Validator for Picky {
    fn check(transaction: &[u8]) -> Result<(), String> {
        let reason = transaction.strip_prefix(b"bad");
        reason.map_or(Ok(()), |why| Err(String::from_utf8_lossy(why).into()))
    }
}

fn context(client: u16, epoch: u64) -> Context {
    let mut key = PublicKey::default();
    key.0[..2].copy_from_slice(&client.to_le_bytes());
    let mut context = Context::new(Slot(0), key, Timestamp(77));
    context.epoch = Epoch(epoch);
    context
}

/// Applies one round of transactions.
pub(super) fn round<T: AsRef<[u8]>>(
    chain: &mut Chain<Picky>,
    epoch: u64,
    transactions: &[T],
) -> Vec<Output> {
    let context = context(0, epoch);
    let submit = |transaction: &T| {
        chain.apply(
            Command::Submit(transaction.as_ref().to_vec().into()),
            &context,
        )
    };
    let outputs = transactions.iter().map(submit).collect();
    chain.end_round(&context);
    outputs
}

fn deal(replicas: u16) -> Deal {
    let place = |port| dealer::Place::at(SocketAddr::from(([127, 0, 0, 1], port)));
    Deal::new("blocks", &(1..=replicas).map(place).collect::<Vec<_>>()).unwrap()
}

/// All of the chain's blocks, signed in `epoch` by the replicas `signers`.
fn certify(chain: &Chain<Picky>, deal: &Deal, epoch: u64, signers: &[usize]) -> Vec<Block> {
    let stored: Vec<_> = chain.cutter.retained.blocks.iter().cloned().collect();
    let claim = Claim {
        cluster: deal.cluster.id,
        epoch: Epoch(epoch),
        first: chain.extent().oldest,
        last: chain.extent().tip,
        root: Tree::new(stored.iter().map(|block| block.header.hash()).collect()).root(),
    };
    let configs = signers.iter().map(|index| &deal.replicas[*index]);
    let shares = configs
        .map(|config| (config.replica, config.key().sign(&claim.digest())))
        .collect();
    fetch::open(&Arc::new(Seal { claim, shares }), &None, &stored).unwrap()
}
