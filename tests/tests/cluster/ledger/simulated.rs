//! The ledger's chain under the simulator's faults and adversaries.

use smr_core::{
    Digest,
    blocks::{Chain, Command, Height},
};
use smr_ledger::{Signed, Transfer};
use smr_sim::Dice;

use super::key;

fn command(dice: &mut Dice) -> Command {
    let payer = key(dice.pick([0, 1, 2]));
    let transfer = Transfer {
        ledger: Digest::default(),
        from: payer.account(),
        to: payer.account(),
        amount: dice.between(0, 9),
        nonce: dice.between(0, 3),
        memo: vec![1; dice.index(600)].into(),
    };
    match dice.index(10) {
        0 => Command::Extent,
        1 => Command::Keep(dice.pick([None, Some(Height(0)), Some(Height(u64::MAX))])),
        2 => Command::Keep(Some(Height(dice.between(1, 30)))),
        3 => Command::Submit(transfer.sign(&key(9))),
        _ => Command::Submit(transfer.sign(&payer)),
    }
}

/// Every output names a block's place or hash, and checkpoints cover the blocks, so the
/// simulator's checks of one history are checks of one chain.
#[test]
fn replicas_cut_and_drop_the_same_blocks_whatever_attacks_them() {
    let genesis = || Chain::<Signed>::default().retaining(2000, 8000);
    smr_sim::check(genesis, command).unwrap();
}
