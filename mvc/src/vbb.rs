//! Validated Byzantine broadcast (VBB): every replica broadcasts a value, and one that too few
//! replicas share is delivered as `NoValue`. This is the paper's Algorithm 3, with departures E1
//! to E5 and E7 of `docs/protocol.md`.
//!
//! With at most t faulty replicas, once all correct ones have broadcast:
//!
//! - **Justification.** A delivered value was broadcast by a correct replica.
//! - **Obligation.** If all correct replicas broadcast one value, it is delivered from each.
//! - **Uniformity.** What one correct replica delivers from a sender, all do.
//! - **Completion.** All correct replicas deliver from every correct one.

use serde::{Deserialize, Serialize};

use crate::brb::{self, BrbRow};
use crate::table::{Rows, Table, Votes, ensure, row_methods};
use crate::{Outcome, Progress, Quorum, Reason, ReplicaId};

/// A replica's votes in a [`Vbb`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct VbbRow<V> {
    /// The reliable broadcast of each replica's value.
    pub init: BrbRow<V>,
    /// The reliable broadcast of whether each replica saw its own value n-2t times.
    pub valid: BrbRow<bool>,
}

impl<V> Default for VbbRow<V> {
    fn default() -> VbbRow<V> {
        VbbRow::from(BrbRow::default())
    }
}

impl<V> From<BrbRow<V>> for VbbRow<V> {
    /// The row that has these votes on INITs, and none on VALIDs.
    fn from(init: BrbRow<V>) -> VbbRow<V> {
        let valid = BrbRow::default();
        VbbRow { init, valid }
    }
}

impl<V: Eq> Votes for VbbRow<V> {
    fn merge(&mut self, VbbRow { init, valid }: VbbRow<V>) -> bool {
        self.init.merge(init) | self.valid.merge(valid)
    }

    fn fits(&self, quorum: Quorum) -> bool {
        self.init.fits(quorum) && self.valid.fits(quorum)
    }

    fn check(&self, me: ReplicaId) -> Result<(), Reason> {
        let in_order = self.init.sent.is_some() || self.valid.sent.is_none();
        ensure(in_order, Reason::ValidWithoutInit)?;
        self.init.check(me)?;
        self.valid.check(me)
    }
}

/// What the two reliable broadcasts have delivered from each sender.
pub(crate) struct Deliveries<'a, V> {
    quorum: Quorum,
    /// The paper's `rec`.
    inits: Vec<Option<&'a V>>,
    valids: Vec<Option<&'a bool>>,
}

impl<'a, V: Eq> Deliveries<'a, V> {
    pub fn new(quorum: Quorum, rows: impl Rows<'a, VbbRow<V>>) -> Deliveries<'a, V> {
        Deliveries {
            quorum,
            inits: brb::delivered(quorum, rows.clone().map(|row| &row.init)),
            valids: brb::delivered(quorum, rows.map(|row| &row.valid)),
        }
    }

    fn inits(&self) -> impl Rows<'a, V> {
        self.inits.iter().copied().flatten()
    }

    fn is_supported(&self, value: &V) -> bool {
        self.inits().filter(|init| *init == value).count() >= self.quorum.support()
    }

    fn is_opposed(&self, value: &V) -> bool {
        self.inits().filter(|init| *init != value).count() >= self.quorum.weak()
    }

    /// What VBB delivers from `sender`, where `Some(None)` is the paper's error symbol.
    fn verdict(&self, sender: usize) -> Option<Option<&'a V>> {
        let (value, valid) = ((*self.inits.get(sender)?)?, (*self.valids.get(sender)?)?);
        match valid {
            true if self.is_supported(value) => Some(Some(value)),
            false if self.is_opposed(value) => Some(None),
            _ => None,
        }
    }

    /// All that VBB has delivered.
    pub fn verdicts(&self) -> Vec<Option<&'a V>> {
        let senders = 0..self.quorum.n();
        senders.filter_map(|sender| self.verdict(sender)).collect()
    }

    /// What holds of a settled object.
    pub fn check_complete(&self, own: &VbbRow<V>) -> Result<(), Reason> {
        let quorum = self.quorum;
        ensure(own.init.sent.is_some(), Reason::NoProposal)?;
        ensure(brb::complete(quorum, &self.inits), Reason::Undelivered)?;
        ensure(brb::complete(quorum, &self.valids), Reason::Undelivered)?;
        ensure(self.verdicts().len() >= quorum.live(), Reason::Unjustified)
    }
}

/// The votes that `own` lacks.
pub(crate) fn due<'a, V: Clone + Eq + 'a>(
    own: &VbbRow<V>,
    rows: impl Rows<'a, VbbRow<V>>,
    delivered: &Deliveries<V>,
) -> VbbRow<V> {
    let quorum = delivered.quorum;
    let init = brb::due(quorum, &own.init, rows.clone().map(|row| &row.init));
    let mut valid = brb::due(quorum, &own.valid, rows.map(|row| &row.valid));
    if own.valid.sent.is_none() && delivered.inits().count() >= quorum.live() {
        let value = own.init.sent.as_ref();
        valid.sent = value.map(|value| delivered.is_supported(value));
    }
    VbbRow { init, valid }
}

/// One replica's part in a validated broadcast by all n replicas.
///
/// ```
/// use smr_mvc::{Outcome, Quorum, ReplicaId, Vbb};
///
/// let quorum = Quorum::new(4)?;
/// let mut replicas: Vec<_> = quorum.replicas().map(|me| Vbb::new(quorum, me)).collect();
/// for (replica, value) in replicas.iter_mut().zip(["a", "a", "a", "b"]) {
///     replica.broadcast(value);
/// }
/// for from in quorum.replicas().cycle().take(24) {
///     replicas[from.index()].step();
///     let row = replicas[from.index()].row().clone();
///     for to in quorum.replicas().filter(|to| *to != from) {
///         replicas[to.index()].receive(from, row.clone())?;
///     }
/// }
/// assert_eq!(replicas[0].deliver(ReplicaId::new(1)), Outcome::Decided("a"));
/// assert_eq!(replicas[0].deliver(ReplicaId::new(3)), Outcome::NoValue);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Vbb<V> {
    table: Table<VbbRow<V>>,
}

impl<V: Clone + Eq> Vbb<V> {
    /// The object of replica `me`, in its first state.
    pub fn new(quorum: Quorum, me: ReplicaId) -> Vbb<V> {
        let table = Table::new(quorum, me);
        Vbb { table }
    }

    row_methods!(VbbRow<V>);

    /// Broadcasts `value`, unless this replica has broadcast before.
    pub fn broadcast(&mut self, value: V) {
        self.table.write(BrbRow::sending(Some(value)).into());
    }

    /// Casts every vote that is due.
    pub fn step(&mut self) -> Progress {
        self.table.step(|table| {
            let delivered = Deliveries::new(table.quorum, table.rows());
            due(&table.own, table.rows(), &delivered)
        })
    }

    /// The value of `sender`, or `NoValue` if it saw too few that share it. After [`Vbb::settle`],
    /// a faulty sender from which nothing was delivered gives `NoValue` too.
    pub fn deliver(&self, sender: ReplicaId) -> Outcome<V> {
        if let Err(reason) = self.check() {
            return Outcome::Corrupt(reason);
        }
        let delivered = Deliveries::new(self.table.quorum, self.table.rows());
        match delivered.verdict(sender.index()) {
            Some(Some(value)) => Outcome::Decided(value.clone()),
            Some(None) => Outcome::NoValue,
            None if !self.table.settled => Outcome::Pending,
            None => match delivered.check_complete(&self.table.own) {
                Ok(()) => Outcome::NoValue,
                Err(reason) => Outcome::Corrupt(reason),
            },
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
