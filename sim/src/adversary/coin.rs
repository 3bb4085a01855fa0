//! The scheduler that tries to keep binary consensus from ending.
//!
//! With the liars' shares, one honest share gives the coin away. From then on it votes
//! for the other bit, and holds back honest votes for the coin's.

use std::time::Duration;

use smr_engine::{ReplicaId, Round, batch::Value, wire::Frame};
use smr_mvc::Row;

use super::{Adversary, rows};
use crate::{dice::ms, keys::Keys};

impl Adversary {
    /// Tosses each coin that `frame` has a share of. Tells whether one was new.
    pub(super) fn learn_coins(&mut self, frame: &Frame, from: usize, keys: &Keys) -> bool {
        let known = self.coins.len();
        for (round, rows) in &frame.rows {
            for (lane, row) in rows.iter().enumerate() {
                let number = row.binary.rounds.len();
                let Some(share) = row.binary.rounds.last().and_then(|votes| votes.share) else {
                    continue;
                };
                if self.coins.contains_key(&(*round, lane, number)) {
                    continue;
                }
                let name = keys.coin_name(frame.header.epoch, *round, lane);
                let own = |liar: &usize| (*liar, keys.coins[*liar].share(&name, number as u8));
                let shares: Vec<_> = self.liars.iter().map(own).chain([(from, share)]).collect();
                let shares = shares
                    .iter()
                    .map(|(id, share)| (ReplicaId::new(*id as u8), share));
                let bit = keys.coins[from].toss(&name, number as u8, &shares.collect::<Vec<_>>());
                self.coins
                    .extend(bit.map(|bit| ((*round, lane, number), bit)));
            }
        }
        self.coins.len() > known
    }

    /// The coin of a round of binary consensus, counted from 1.
    fn coin(&self, round: Round, lane: usize, number: usize) -> Option<bool> {
        match number {
            1 | 2 => Some(number == 1),
            _ => self.coins.get(&(round, lane, number)).copied(),
        }
    }

    /// Leads camp 0 to the bit that the coin is not, and the others to both bits, and so to the coin.
    pub(super) fn steer(&self, row: &mut Row<Value>, round: Round, lane: usize, to: usize) {
        (row.decided, row.binary.decided) = (None, None);
        for (votes, number) in row.binary.rounds.iter_mut().zip(1..) {
            let own = votes.aux.unwrap_or(false);
            let bit = match self.coin(round, lane, number) {
                Some(coin) if self.camp(to) == 0 => !coin,
                _ => !own,
            };
            *votes = rows::push_towards(bit, number > 2);
        }
    }

    /// How long an honest frame to node `to` is held back.
    pub(super) fn delay(&mut self, frame: &Frame, to: usize) -> Duration {
        let mut most = Duration::ZERO;
        for (round, rows) in &frame.rows {
            for (lane, row) in rows
                .iter()
                .enumerate()
                .filter(|row| row.1.decided.is_none())
            {
                let coin = self.coin(*round, lane, row.binary.rounds.len());
                let aux = row.binary.rounds.last().and_then(|votes| votes.aux);
                if aux.is_some() && aux == coin && self.camp(to) == 0 {
                    return ms(25);
                } else if !row.vbb.init.relays.is_empty() {
                    // Replicas that deliver in different orders enter with different bits.
                    most = ms(self.dice.pick([0, 0, 12]));
                }
            }
        }
        most
    }
}
