//! Binary-value broadcast (BV), after Mostéfaoui, Moumen and Raynal. It filters out a bit that
//! only faulty replicas vote for.
//!
//! With at most t faulty replicas, once all correct ones have broadcast:
//!
//! - **Validity.** A bit in a correct replica's values was broadcast by a correct replica.
//! - **Uniformity.** It comes to be in the values of every correct replica.
//! - **Completion.** Those values do not stay empty.

use serde::{Deserialize, Serialize};

use crate::table::{Rows, Table, Votes, fill, row_methods};
use crate::{Outcome, Progress, Quorum, Reason, ReplicaId};

/// A set of bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Bits {
    /// Neither bit.
    #[default]
    Empty,
    /// Only false.
    False,
    /// Only true.
    True,
    /// False and true.
    Both,
}

impl Bits {
    /// The set of the bits for which `test` holds.
    pub fn such_that(test: impl Fn(bool) -> bool) -> Bits {
        match (test(false), test(true)) {
            (false, false) => Bits::Empty,
            (true, false) => Bits::False,
            (false, true) => Bits::True,
            (true, true) => Bits::Both,
        }
    }

    /// Whether `bit` is in the set.
    pub fn contains(self, bit: bool) -> bool {
        self == Bits::Both || self == Bits::from(bit)
    }

    /// The bits that are in either set.
    pub fn union(self, other: Bits) -> Bits {
        Bits::such_that(|bit| self.contains(bit) || other.contains(bit))
    }

    /// The set's bit, if it has exactly one.
    pub fn single(self) -> Option<bool> {
        match self {
            Bits::False => Some(false),
            Bits::True => Some(true),
            Bits::Empty | Bits::Both => None,
        }
    }
}

impl From<bool> for Bits {
    fn from(bit: bool) -> Bits {
        if bit { Bits::True } else { Bits::False }
    }
}

/// A replica's votes in a [`Bv`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BvRow {
    /// The bit that this replica broadcasts.
    pub sent: Option<bool>,
    /// The other bits that it votes for, because t+1 replicas do.
    pub relayed: Bits,
}

impl BvRow {
    pub(crate) fn sending(bit: bool) -> BvRow {
        let (sent, relayed) = (Some(bit), Bits::Empty);
        BvRow { sent, relayed }
    }

    fn backs(&self, bit: bool) -> bool {
        self.sent == Some(bit) || self.relayed.contains(bit)
    }
}

impl Votes for BvRow {
    fn merge(&mut self, BvRow { sent, relayed }: BvRow) -> bool {
        let before = self.relayed;
        self.relayed = before.union(relayed);
        fill(&mut self.sent, sent) | (self.relayed != before)
    }

    fn fits(&self, _: Quorum) -> bool {
        true
    }

    fn check(&self, _: ReplicaId) -> Result<(), Reason> {
        Ok(())
    }
}

fn backers<'a>(rows: impl Rows<'a, BvRow>, bit: bool) -> usize {
    rows.filter(|row| row.backs(bit)).count()
}

/// The bits that `own` has yet to relay.
pub(crate) fn due<'a>(quorum: Quorum, own: &BvRow, rows: impl Rows<'a, BvRow>) -> BvRow {
    let relays = |bit| !own.backs(bit) && backers(rows.clone(), bit) >= quorum.weak();
    let (sent, relayed) = (None, Bits::such_that(relays));
    BvRow { sent, relayed }
}

/// The paper's `binValues`.
pub(crate) fn values<'a>(quorum: Quorum, rows: impl Rows<'a, BvRow>) -> Bits {
    Bits::such_that(|bit| backers(rows.clone(), bit) >= quorum.strong())
}

/// One replica's part in a binary-value broadcast.
///
/// ```
/// use smr_mvc::{Bits, Bv, Outcome, Quorum, ReplicaId};
///
/// let quorum = Quorum::new(4)?;
/// let mut replicas: Vec<_> = quorum.replicas().map(|me| Bv::new(quorum, me)).collect();
/// for (from, bit) in [(0, true), (1, true), (2, false), (3, false)] {
///     replicas[from].broadcast(bit);
/// }
/// for from in 1..4 {
///     let row = *replicas[usize::from(from)].row();
///     replicas[0].receive(ReplicaId::new(from), row)?;
/// }
/// replicas[0].step(); // Two vote for false, so replica 0 does too, and that makes three.
/// assert_eq!(replicas[0].values(), Outcome::Decided(Bits::False));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Bv {
    table: Table<BvRow>,
}

impl Bv {
    /// The object of replica `me`, in its first state.
    pub fn new(quorum: Quorum, me: ReplicaId) -> Bv {
        let table = Table::new(quorum, me);
        Bv { table }
    }

    row_methods!(BvRow);

    /// Broadcasts `bit`, unless this replica has broadcast before.
    pub fn broadcast(&mut self, bit: bool) {
        self.table.write(BvRow::sending(bit));
    }

    /// Casts every vote that is due.
    pub fn step(&mut self) -> Progress {
        (self.table).step(|table| due(table.quorum, &table.own, table.rows()))
    }

    /// The bits that 2t+1 replicas vote for, once there is one. The other may still join it.
    pub fn values(&self) -> Outcome<Bits> {
        match (self.check(), values(self.table.quorum, self.table.rows())) {
            (Err(reason), _) => Outcome::Corrupt(reason),
            (_, Bits::Empty) if self.table.settled => Outcome::Corrupt(Reason::NoBinValue),
            (_, Bits::Empty) => Outcome::Pending,
            (_, values) => Outcome::Decided(values),
        }
    }

    /// Checks the invariants that hold at all times.
    pub fn check(&self) -> Result<(), Reason> {
        self.table.check()
    }

    /// Drops all that is remembered only to save work. Call it from time to time.
    pub fn refresh(&mut self) {
        self.table.refresh();
    }

    /// Returns to the first state.
    pub fn recycle(&mut self) {
        self.table.recycle();
    }
}
