//! Executes blocks: the balances, and what became of the latest transfers.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use smr_core::{
    Digest,
    blocks::{Block, Header, Height, Place},
};

use super::{Account, Genesis, Transfer};

/// How many transfers the journal holds, besides those of its oldest block.
const JOURNAL: usize = 1 << 17;
/// The first block of each period of the agreed time, this many milliseconds long, is a *mark*.
const MARK_MILLIS: u64 = 4000;
/// How many bytes of accounts are hashed at a time.
const HASHED_BYTES: usize = 48 << 10;

/// The state of one account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Balance {
    /// What it has.
    pub funds: u64,
    /// The nonce of its next transfer.
    pub nonce: u64,
}

/// Why a transfer that is in a block moved nothing. It does not use up its nonce.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// It is no transfer, or was signed for another genesis.
    #[error("it is not a transfer of this ledger")]
    OtherLedger,
    /// Its nonce is used, or is yet to come.
    #[error("the account's next nonce is {0}")]
    Nonce(u64),
    /// The payer has too little.
    #[error("the account has only {0}")]
    Funds(u64),
}

#[derive(Clone, Copy, Debug)]
struct Move {
    from: Account,
    to: Account,
    amount: u64,
}

impl Move {
    /// Takes this move back out of one account's balance.
    fn undo(&self, account: &Account, balance: &mut Balance) {
        if self.to == *account {
            balance.funds = balance.funds.wrapping_sub(self.amount);
        }
        if self.from == *account {
            balance.funds = balance.funds.wrapping_add(self.amount);
            balance.nonce = balance.nonce.wrapping_sub(1);
        }
    }
}

/// What one block did.
#[derive(Clone, Debug)]
struct Page {
    height: Height,
    hash: Digest,
    moves: Vec<Result<Move, Refusal>>,
}

/// The accounts, after some number of blocks.
#[derive(Clone, Debug)]
pub struct Book {
    id: Digest,
    accounts: BTreeMap<Account, Balance>,
    /// The latest blocks. Bookkeepers are never quite level, and with these they
    /// can all answer for the same block.
    journal: VecDeque<Page>,
    journal_moves: usize,
    /// The last block, and the last mark. Bookkeepers that are not level compare at a mark.
    latest: Option<(Header, Header)>,
}

impl Book {
    /// The accounts before the first block.
    pub fn new(genesis: &Genesis) -> Book {
        let open = |(account, &funds): (&Account, _)| (*account, Balance { funds, nonce: 0 });
        let start = Page {
            height: Height(0),
            hash: genesis.id(),
            moves: Vec::new(),
        };
        Book {
            id: start.hash,
            accounts: genesis.accounts.iter().map(open).collect(),
            journal: VecDeque::from([start]),
            journal_moves: 0,
            latest: None,
        }
    }

    /// The height and hash of the last block executed; before the first, 0 and the genesis's id.
    pub fn tip(&self) -> (Height, Digest) {
        self.journal
            .back()
            .map(|page| (page.height, page.hash))
            .unwrap_or_default()
    }

    /// The sum of all funds.
    pub fn supply(&self) -> u128 {
        self.accounts
            .values()
            .map(|balance| u128::from(balance.funds))
            .sum()
    }

    /// One account, as it is now.
    pub fn balance(&self, account: &Account) -> Balance {
        self.accounts.get(account).copied().unwrap_or_default()
    }

    /// Executes the next block, which the caller has verified, and says how many transfers moved funds.
    pub fn execute(&mut self, block: &Block) -> Result<usize, String> {
        let ((tip, hash), height) = (self.tip(), block.header.height);
        if (height, block.header.parent) != (tip.next(), hash) {
            return Err(match tip {
                Height(0) => format!("block {height} does not follow this {}", Genesis::FILE),
                _ => format!("block {height} does not follow block {tip}"),
            });
        }
        let moves: Vec<_> = block
            .transactions
            .iter()
            .map(|transaction| self.transfer(transaction))
            .collect();
        let done = moves.iter().flatten().count();
        while self.journal_moves > JOURNAL
            && let Some(page) = self.journal.pop_front()
        {
            self.journal_moves -= page.moves.len();
        }
        self.journal_moves += moves.len();
        let hash = block.header.hash();
        self.journal.push_back(Page {
            height,
            hash,
            moves,
        });
        let period = |header: &Header| header.time.0 / MARK_MILLIS;
        let same = self
            .latest
            .filter(|(last, _)| period(last) == period(&block.header));
        self.latest = Some((block.header, same.map_or(block.header, |(_, mark)| mark)));
        Ok(done)
    }

    fn transfer(&mut self, transaction: &[u8]) -> Result<Move, Refusal> {
        let transfer = Transfer::read(transaction)
            .ok()
            .filter(|transfer| transfer.ledger == self.id);
        let Transfer {
            from,
            to,
            amount,
            nonce,
            ..
        } = transfer.ok_or(Refusal::OtherLedger)?;
        let payer = self.balance(&from);
        if nonce != payer.nonce {
            return Err(Refusal::Nonce(payer.nonce));
        }
        let funds = payer
            .funds
            .checked_sub(amount)
            .ok_or(Refusal::Funds(payer.funds))?;
        self.accounts.insert(
            from,
            Balance {
                funds,
                nonce: nonce.wrapping_add(1),
            },
        );
        // The supply fits, so only a corrupted balance wraps, and that is for an audit to find.
        let payee = self.accounts.entry(to).or_default();
        payee.funds = payee.funds.wrapping_add(amount);
        Ok(Move { from, to, amount })
    }

    fn page(&self, height: Height) -> Option<&Page> {
        let offset = height.0.checked_sub(self.journal.front()?.height.0)?;
        self.journal.get(usize::try_from(offset).ok()?)
    }

    /// Whether this block is among the latest that it executed.
    pub(super) fn has(&self, (height, hash): (Height, Digest)) -> bool {
        self.page(height).is_some_and(|page| page.hash == hash)
    }

    /// One account as it was after a block that the book [`has`](Self::has).
    pub(super) fn balance_at(&self, account: &Account, height: Height) -> Balance {
        let mut balance = self.balance(account);
        for done in self.moves_after(height) {
            done.undo(account, &mut balance);
        }
        balance
    }

    fn moves_after(&self, height: Height) -> impl Iterator<Item = &Move> {
        let later = self
            .journal
            .iter()
            .rev()
            .take_while(move |page| page.height > height);
        later.flat_map(|page| page.moves.iter().rev().flatten())
    }

    /// The last block, and the last mark.
    pub(super) fn latest(&self) -> Option<(Header, Header)> {
        self.latest
    }

    /// The hash of all balances, which bookkeepers attest.
    pub fn digest(&self) -> Digest {
        self.digest_at(self.tip().0)
    }

    /// The same after a block that the book [`has`](Self::has). It reads every balance anew, so
    /// that one which changed by itself shows.
    pub(super) fn digest_at(&self, height: Height) -> Digest {
        let mut earlier = BTreeMap::new();
        for done in self.moves_after(height) {
            for account in [done.from]
                .into_iter()
                .chain((done.to != done.from).then_some(done.to))
            {
                done.undo(
                    &account,
                    earlier
                        .entry(account)
                        .or_insert_with(|| self.balance(&account)),
                );
            }
        }
        let fold =
            |before: Digest, bytes: &[u8]| Digest::of("smr ledger book 1", &[&before.0, bytes]);
        let (mut digest, mut bytes) = (self.id, Vec::new());
        for (account, now) in &self.accounts {
            let balance = earlier.get(account).unwrap_or(now);
            // An account that was opened later is as good as none.
            if *balance != Balance::default() {
                bytes.extend(account.0.0);
                bytes.extend(
                    [balance.funds, balance.nonce]
                        .map(u64::to_le_bytes)
                        .as_flattened(),
                );
            }
            if bytes.len() >= HASHED_BYTES {
                digest = fold(digest, &bytes);
                bytes.clear();
            }
        }
        fold(digest, &bytes)
    }

    /// Changes a balance, as a fault in memory would.
    #[cfg(test)]
    pub(super) fn corrupt(&mut self, account: Account, funds: u64) {
        self.accounts.entry(account).or_default().funds = funds;
    }

    /// What became of a recent transfer.
    pub(super) fn outcome(&self, place: Place) -> Option<Result<(), Refusal>> {
        Some(
            self.page(place.height)?
                .moves
                .get(place.index as usize)?
                .map(drop),
        )
    }
}
