//! Byzantine reliable broadcast (BRB), after Bracha, with one broadcast for each replica.
//!
//! With at most t faulty replicas, and rows that are re-sent until they arrive:
//!
//! - **Validity.** What is delivered from a correct sender is what it broadcast.
//! - **Integrity.** A replica never delivers two values from one sender.
//! - **No duplicity.** No two correct replicas deliver different values from one sender.
//! - **Completion.** All correct replicas deliver from a correct sender, and from any sender that
//!   one of them delivered from.
//!
//! A delivery is derived from the rows and not stored. A stale or retracted row can hide it for a
//! while; it then comes back with the same value.

use serde::{Deserialize, Serialize};

use crate::table::{Rows, Table, Votes, backed, ensure, fill, merge_each, row_methods};
use crate::{Outcome, Progress, Quorum, Reason, ReplicaId};

/// A replica's votes on one sender's broadcast.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Relay<V> {
    /// The first value seen in the sender's row.
    pub echo: Option<V>,
    /// The value that more than (n+t)/2 replicas echo, or that t+1 are ready for.
    pub ready: Option<V>,
}

impl<V> Default for Relay<V> {
    fn default() -> Relay<V> {
        let (echo, ready) = (None, None);
        Relay { echo, ready }
    }
}

/// A replica's votes in a [`Brb`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BrbRow<V> {
    /// What this replica broadcasts.
    pub sent: Option<V>,
    /// Its votes on each sender's broadcast, in order; empty before the first.
    pub relays: Vec<Relay<V>>,
}

impl<V> Default for BrbRow<V> {
    fn default() -> BrbRow<V> {
        BrbRow::sending(None)
    }
}

impl<V> BrbRow<V> {
    pub(crate) fn sending(sent: Option<V>) -> BrbRow<V> {
        let relays = Vec::new();
        BrbRow { sent, relays }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.sent.is_none() && self.relays.is_empty()
    }

    /// Drops the readies.
    pub(crate) fn keep_echoes(&mut self) {
        self.relays.iter_mut().for_each(|relay| relay.ready = None);
        if self.relays.iter().all(|relay| relay.echo.is_none()) {
            self.relays.clear();
        }
    }

    fn echo(&self, sender: usize) -> Option<&V> {
        self.relays.get(sender)?.echo.as_ref()
    }

    fn ready(&self, sender: usize) -> Option<&V> {
        self.relays.get(sender)?.ready.as_ref()
    }
}

impl<V: Eq> Votes for BrbRow<V> {
    fn merge(&mut self, BrbRow { sent, relays }: BrbRow<V>) -> bool {
        let merge = |own: &mut Relay<V>, Relay { echo, ready }| {
            fill(&mut own.echo, echo) | fill(&mut own.ready, ready)
        };
        fill(&mut self.sent, sent) | merge_each(&mut self.relays, relays, merge)
    }

    fn fits(&self, quorum: Quorum) -> bool {
        self.relays.is_empty() || self.relays.len() == quorum.n()
    }

    fn check(&self, me: ReplicaId) -> Result<(), Reason> {
        let echo = self.echo(me.index());
        let truthful = echo.is_none() || echo == self.sent.as_ref();
        ensure(truthful, Reason::FalseEcho)
    }
}

/// The echoes and readies that `own` lacks.
pub(crate) fn due<'a, V: Clone + Eq + 'a>(
    quorum: Quorum,
    own: &BrbRow<V>,
    rows: impl Rows<'a, BrbRow<V>>,
) -> BrbRow<V> {
    let mut due = BrbRow::default();
    for (sender, row) in rows.clone().enumerate() {
        let echo = row.sent.as_ref().filter(|_| own.echo(sender).is_none());
        let ready = match own.ready(sender) {
            None => pinned(quorum, sender, rows.clone()),
            Some(_) => None,
        };
        if echo.is_some() || ready.is_some() {
            let (echo, ready) = (echo.cloned(), ready.cloned());
            due.relays.resize_with(quorum.n(), Relay::default);
            due.relays[sender] = Relay { echo, ready };
        }
    }
    due
}

/// The only value that a correct replica can ever deliver from `sender`, once that is known.
pub(crate) fn pinned<'a, V: Eq + 'a>(
    quorum: Quorum,
    sender: usize,
    rows: impl Rows<'a, BrbRow<V>>,
) -> Option<&'a V> {
    let echoes = rows.clone().filter_map(|row| row.echo(sender));
    let readies = rows.filter_map(|row| row.ready(sender));
    backed(echoes, quorum.majority()).or_else(|| backed(readies, quorum.weak()))
}

/// What is delivered from each sender.
pub(crate) fn delivered<'a, V: Eq + 'a>(
    quorum: Quorum,
    rows: impl Rows<'a, BrbRow<V>>,
) -> Vec<Option<&'a V>> {
    let from = |sender| {
        let readies = rows.clone().filter_map(|row| row.ready(sender));
        backed(readies, quorum.strong())
    };
    (0..quorum.n()).map(from).collect()
}

/// The broadcasts of all correct replicas end, so a settled object has delivered n-t.
pub(crate) fn complete<T>(quorum: Quorum, delivered: &[Option<T>]) -> bool {
    delivered.iter().flatten().count() >= quorum.live()
}

/// One replica's part in the reliable broadcasts of all n replicas.
///
/// ```
/// use smr_mvc::{Brb, Outcome, Quorum, ReplicaId};
///
/// let quorum = Quorum::new(4)?;
/// let mut replicas: Vec<_> = quorum.replicas().map(|me| Brb::new(quorum, me)).collect();
/// replicas[0].broadcast("hello");
/// for from in quorum.replicas().cycle().take(12) {
///     replicas[from.index()].step();
///     let row = replicas[from.index()].row().clone();
///     for to in quorum.replicas().filter(|to| *to != from) {
///         replicas[to.index()].receive(from, row.clone())?;
///     }
/// }
/// assert_eq!(replicas[3].deliver(ReplicaId::new(0)), Outcome::Decided("hello"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Brb<V> {
    table: Table<BrbRow<V>>,
}

impl<V: Clone + Eq> Brb<V> {
    /// The object of replica `me`, in its first state.
    pub fn new(quorum: Quorum, me: ReplicaId) -> Brb<V> {
        let table = Table::new(quorum, me);
        Brb { table }
    }

    row_methods!(BrbRow<V>);

    /// Broadcasts `value`, unless this replica has broadcast before.
    pub fn broadcast(&mut self, value: V) {
        self.table.write(BrbRow::sending(Some(value)));
    }

    /// Casts every vote that is due.
    pub fn step(&mut self) -> Progress {
        (self.table).step(|table| due(table.quorum, &table.own, table.rows()))
    }

    /// What `sender` broadcast. `NoValue` comes only after [`Brb::settle`], for a faulty sender
    /// whose broadcast did not end.
    pub fn deliver(&self, sender: ReplicaId) -> Outcome<V> {
        if let Err(reason) = self.check() {
            return Outcome::Corrupt(reason);
        }
        let delivered = delivered(self.table.quorum, self.table.rows());
        match delivered.get(sender.index()).copied().flatten() {
            Some(value) => Outcome::Decided(value.clone()),
            None if !self.table.settled => Outcome::Pending,
            None if complete(self.table.quorum, &delivered) => Outcome::NoValue,
            None => Outcome::Corrupt(Reason::Undelivered),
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
