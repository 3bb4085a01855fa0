//! Binary consensus, after Mostéfaoui, Moumen and Raynal, with a CONF exchange before each real
//! coin.
//!
//! With at most t faulty replicas, once all correct ones have proposed:
//!
//! - **Validity.** The decided bit was proposed by a correct replica.
//! - **Agreement.** No two correct replicas decide differently.
//! - **Completion.** Every correct replica decides. Each round with a real coin has an even
//!   chance to make the estimates equal, and from then on an even chance to decide.
//!
//! The coins of rounds 1 and 2 are true and false, so equal proposals need no cryptography.

use serde::{Deserialize, Serialize};

use crate::bv::{self, Bits, BvRow};
use crate::table::{Rows, Table, Votes, backed, ensure, fill, merge_each, row_methods};
use crate::{Coin, CoinName, CoinShare, Outcome, Progress, Quorum, Reason, ReplicaId};

/// The round at which binary consensus gives up. The chance of reaching it is below 2⁻⁵⁴.
pub const MAX_ROUNDS: usize = 64;

/// The coins of the first rounds.
const FIXED_COINS: [bool; 2] = [true, false];

/// A replica's votes in one round, in the order in which it casts them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RoundVotes {
    /// The BV-broadcast of its estimate.
    pub estimate: BvRow,
    /// One of the bits that came through that broadcast.
    pub aux: Option<bool>,
    /// The bits in the AUX votes of n-t replicas. Only rounds with a real coin have it.
    pub conf: Option<Bits>,
    /// Its share of the coin, released once n-t replicas have sent CONF.
    pub share: Option<CoinShare>,
}

impl RoundVotes {
    fn merge(&mut self, other: RoundVotes) -> bool {
        self.estimate.merge(other.estimate)
            | fill(&mut self.aux, other.aux)
            | fill(&mut self.conf, other.conf)
            | fill(&mut self.share, other.share)
    }

    /// Whether the votes are the first few of the round at `index`, and all of them if it is `over`.
    fn in_order(&self, index: usize, over: bool) -> bool {
        let cast = [
            self.aux.is_some(),
            self.conf.is_some(),
            self.share.is_some(),
        ];
        let count = cast.iter().filter(|cast| **cast).count();
        let all = if index < FIXED_COINS.len() { 1 } else { 3 };
        self.estimate.sent.is_some()
            && cast.is_sorted_by(|earlier, later| earlier >= later)
            && (count == all || (count < all && !over))
    }
}

/// A replica's votes in a [`Binary`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BinaryRow {
    /// The rounds that it has entered, from round 1.
    pub rounds: Vec<RoundVotes>,
    /// Its decision. t+1 equal ones decide the others.
    pub decided: Option<bool>,
}

impl BinaryRow {
    pub(crate) fn proposing(bit: bool) -> BinaryRow {
        let mut row = BinaryRow::default();
        row.round_mut(0).estimate = BvRow::sending(bit);
        row
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.rounds.is_empty() && self.decided.is_none()
    }

    fn round_mut(&mut self, index: usize) -> &mut RoundVotes {
        if self.rounds.len() <= index {
            self.rounds.resize_with(index + 1, RoundVotes::default);
        }
        &mut self.rounds[index]
    }
}

impl Votes for BinaryRow {
    fn merge(&mut self, BinaryRow { rounds, decided }: BinaryRow) -> bool {
        merge_each(&mut self.rounds, rounds, RoundVotes::merge) | fill(&mut self.decided, decided)
    }

    fn fits(&self, _: Quorum) -> bool {
        self.rounds.len() <= MAX_ROUNDS
    }

    fn check(&self, _: ReplicaId) -> Result<(), Reason> {
        let entered = self.rounds.len();
        let mut rounds = self.rounds.iter().enumerate();
        let in_order = rounds.all(|(index, votes)| votes.in_order(index, index + 1 < entered));
        ensure(in_order, Reason::RoundOrder)?;
        let in_time = entered < MAX_ROUNDS || self.decided.is_some();
        ensure(in_time, Reason::OutOfRounds)
    }
}

/// An object's coins, and what it remembers so that wrong shares cost little.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Tosses {
    pub name: CoinName,
    /// The round of the last toss that failed.
    round: u8,
    /// One bit for each replica whose share was in a failed toss of that round.
    tried: u64,
}

impl Tosses {
    pub fn new(name: CoinName) -> Tosses {
        let (round, tried) = (0, 0);
        Tosses { name, round, tried }
    }

    pub fn forget(&mut self) {
        *self = Tosses::new(self.name);
    }

    /// Tosses only if a share comes from a new sender. A correct replica has one share, so a liar
    /// that keeps changing its own causes one toss per round and refresh.
    fn toss(
        &mut self,
        coin: &dyn Coin,
        round: u8,
        shares: &[(ReplicaId, &CoinShare)],
    ) -> Option<bool> {
        let senders = shares
            .iter()
            .fold(0, |set, (from, _)| set | 1 << from.get());
        let tried = if self.round == round { self.tried } else { 0 };
        if senders & !tried == 0 {
            return None;
        }
        let bit = coin.toss(&self.name, round, shares);
        if bit.is_none() {
            (self.round, self.tried) = (round, tried | senders);
        }
        bit
    }
}

/// The bits in n-t `votes` that lie within `bin_values`, and a single bit if any n-t allow it.
fn gather(
    quorum: Quorum,
    bin_values: Bits,
    votes: impl Iterator<Item = Bits> + Clone,
) -> Option<Bits> {
    let within = votes.filter(|bits| *bits != Bits::Empty && bits.union(bin_values) == bin_values);
    let enough = within.clone().count() >= quorum.live();
    enough.then(|| backed(within, quorum.live()).unwrap_or(Bits::Both))
}

/// A replica that has decided enters a round only for the sake of one that has not.
fn wants_next_round<'a>(quorum: Quorum, own: &BinaryRow, rows: impl Rows<'a, BinaryRow>) -> bool {
    let waits = |row: &BinaryRow| row.decided.is_none() && row.rounds.len() > own.rounds.len();
    let all_will_adopt = backed(rows.clone().filter_map(|row| row.decided), quorum.strong());
    own.decided.is_none() || (all_will_adopt.is_none() && rows.clone().any(waits))
}

/// The votes that `own` lacks: relays in any round that it has entered, and its next in the last.
pub(crate) fn due<'a>(
    quorum: Quorum,
    own: &BinaryRow,
    rows: impl Rows<'a, BinaryRow>,
    tosses: &mut Tosses,
    coin: &dyn Coin,
) -> BinaryRow {
    let mut due = BinaryRow::default();
    if own.decided.is_none() {
        due.decided = backed(rows.clone().filter_map(|row| row.decided), quorum.weak());
    }
    for (index, votes) in own.rounds.iter().enumerate().take(MAX_ROUNDS) {
        let estimates = rows
            .clone()
            .filter_map(|row| Some(&row.rounds.get(index)?.estimate));
        let relays = bv::due(quorum, &votes.estimate, estimates);
        if relays != BvRow::default() {
            due.round_mut(index).estimate = relays;
        }
    }
    if due.is_empty() {
        next_vote(quorum, own, rows, tosses, coin).unwrap_or(due)
    } else {
        due
    }
}

/// The next vote in the last round that `own` has entered, or what ends that round.
fn next_vote<'a>(
    quorum: Quorum,
    own: &BinaryRow,
    rows: impl Rows<'a, BinaryRow>,
    tosses: &mut Tosses,
    coin: &dyn Coin,
) -> Option<BinaryRow> {
    let (mine, earlier) = own.rounds.split_last()?;
    let index = Some(earlier.len()).filter(|index| index + 1 < MAX_ROUNDS)?;
    let number = index as u8 + 1;
    let round = rows.clone().filter_map(|row| row.rounds.get(index));
    let bin_values = bv::values(quorum, round.clone().map(|votes| &votes.estimate));
    let mut due = BinaryRow::default();

    if mine.aux.is_none() {
        let preferred = mine.estimate.sent.filter(|bit| bin_values.contains(*bit));
        due.round_mut(index).aux = Some(preferred.or(bin_values.single())?);
        return Some(due);
    }
    let auxes = round.clone().filter_map(|votes| votes.aux.map(Bits::from));
    let fixed_coin = FIXED_COINS.get(index).copied();
    if fixed_coin.is_none() && mine.conf.is_none() {
        due.round_mut(index).conf = Some(gather(quorum, bin_values, auxes)?);
        return Some(due);
    }
    // This is derived again after the coin is known, and that gives a scheduler nothing: any n-t
    // CONFs include a correct one that was cast before the first share.
    let values = match fixed_coin {
        Some(_) => gather(quorum, bin_values, auxes)?,
        None => gather(quorum, bin_values, round.filter_map(|votes| votes.conf))?,
    };
    if fixed_coin.is_none() && mine.share.is_none() {
        due.round_mut(index).share = Some(coin.share(&tosses.name, number));
        return Some(due);
    }
    if !wants_next_round(quorum, own, rows.clone()) {
        return None;
    }
    let bit = fixed_coin.or_else(|| {
        let share =
            |(from, row): (_, &'a BinaryRow)| Some((from, row.rounds.get(index)?.share.as_ref()?));
        let shares: Vec<_> = quorum.replicas().zip(rows).filter_map(share).collect();
        tosses.toss(coin, number, &shares)
    })?;
    if own.decided.is_none() && values.single() == Some(bit) {
        due.decided = Some(bit);
    } else {
        due.round_mut(index + 1).estimate = BvRow::sending(values.single().unwrap_or(bit));
    }
    Some(due)
}

/// Fails if t+1 replicas, and so a correct one, decided otherwise than `own`.
pub(crate) fn check_decision<T: PartialEq>(
    quorum: Quorum,
    own: Option<T>,
    decisions: impl Iterator<Item = T>,
) -> Result<(), Reason> {
    let against = own.map_or(0, |own| decisions.filter(|other| *other != own).count());
    ensure(against < quorum.weak(), Reason::Contradicted)
}

/// One replica's part in a binary consensus.
///
/// ```
/// use smr_mvc::{Binary, CoinName, Outcome, Quorum, ReplicaId, ThresholdCoin};
///
/// let (quorum, me) = (Quorum::new(1)?, ReplicaId::new(0));
/// let (public, mut secrets) = ThresholdCoin::deal(quorum, [7; 32]);
/// let coin = ThresholdCoin::new(public, me, secrets.remove(0))?;
/// let mut binary = Binary::new(quorum, me, CoinName::new([1; 32]));
/// binary.propose(false);
/// binary.step(&coin);
/// assert_eq!(binary.outcome(), Outcome::Decided(false));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Binary {
    table: Table<BinaryRow>,
    tosses: Tosses,
}

impl Binary {
    /// The object of replica `me`, in its first state. All replicas give it the same `name`.
    pub fn new(quorum: Quorum, me: ReplicaId, name: CoinName) -> Binary {
        let (table, tosses) = (Table::new(quorum, me), Tosses::new(name));
        Binary { table, tosses }
    }

    row_methods!(BinaryRow);

    /// Proposes `bit`, unless this replica has proposed before.
    pub fn propose(&mut self, bit: bool) {
        self.table.write(BinaryRow::proposing(bit));
    }

    /// Casts every vote that is due. Peers may need them after this replica has decided.
    pub fn step(&mut self, coin: &dyn Coin) -> Progress {
        let tosses = &mut self.tosses;
        (self.table).step(|table| due(table.quorum, &table.own, table.rows(), tosses, coin))
    }

    /// The decided bit. This is never `NoValue`.
    pub fn outcome(&self) -> Outcome<bool> {
        match (self.check(), self.table.own.decided) {
            (Err(reason), _) => Outcome::Corrupt(reason),
            (_, Some(bit)) => Outcome::Decided(bit),
            _ if !self.table.settled => Outcome::Pending,
            _ if self.table.own.rounds.is_empty() => Outcome::Corrupt(Reason::NoProposal),
            _ => Outcome::Corrupt(Reason::RoundStuck),
        }
    }

    /// Checks the invariants that hold at all times.
    pub fn check(&self) -> Result<(), Reason> {
        self.table.check()?;
        let decisions = self.table.rows().filter_map(|row| row.decided);
        check_decision(self.table.quorum, self.table.own.decided, decisions)
    }

    /// Drops all that is remembered only to save work. Call it from time to time.
    pub fn refresh(&mut self) {
        self.table.refresh();
        self.tosses.forget();
    }

    /// Returns to the first state. The coins stay the same, and those that were tossed are known:
    /// for another decision, use [`Binary::recycle_as`].
    pub fn recycle(&mut self) {
        self.recycle_as(self.tosses.name);
    }

    /// Returns to the first state, with the coins of `name`.
    pub fn recycle_as(&mut self, name: CoinName) {
        *self = Binary::new(self.table.quorum, self.table.me, name);
    }
}
