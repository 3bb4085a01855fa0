//! Multivalued consensus (MVC): VBB, then a binary consensus on whether one value stands out. This
//! is the paper's Algorithm 4, with departures E6 and E7 of `docs/protocol.md` and two shortcuts.
//!
//! With at most t faulty replicas, once all correct ones have proposed and been hurried:
//!
//! - **Validity.** If all correct replicas propose one value, it is decided.
//! - **No intrusion.** A decided value was proposed by a correct replica.
//! - **Agreement.** All correct replicas reach the same outcome, which may be `NoValue`.
//! - **Completion.** Every correct replica reaches it.

use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

use crate::binary::{self, BinaryRow, Tosses, check_decision};
use crate::brb::{self, BrbRow};
use crate::table::{Table, Votes, backed, fill, row_methods};
use crate::vbb::{self, Deliveries, VbbRow};
use crate::{Coin, CoinName, Outcome, Progress, Quorum, Reason, ReplicaId};

/// Whether an [`Mvc`] may decide early. The outcome is the same either way, so replicas may differ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Shortcuts {
    /// Take [`Path::Unanimous`] and [`Path::Pinned`], and start the broadcasts only on need.
    #[default]
    On,
    /// Always run VBB and binary consensus.
    Off,
}

/// How a replica reached its outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Path {
    /// All n replicas proposed the value: one message delay.
    Unanimous,
    /// n-t reliable broadcasts can deliver nothing but the value: two delays.
    Pinned,
    /// VBB and binary consensus ran to their end.
    Full,
    /// t+1 replicas had decided.
    Adopted,
}

/// What a replica has decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Decision<V> {
    /// This value.
    Value(V),
    /// That the proposals were too far apart.
    NoValue,
}

/// A replica's votes in an [`Mvc`]. A row with only a proposal and a decision allocates nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row<V> {
    /// Its votes in VBB, which start with its proposal.
    pub vbb: VbbRow<V>,
    /// Its votes in binary consensus.
    pub binary: BinaryRow,
    /// Its DECIDED.
    pub decided: Option<Decision<V>>,
}

/// A round has n² rows, which its holder may hash at every step. Nearly all have no more than a
/// proposal and a decision, so one flag stands for the empty rest.
impl<V: Hash> Hash for Row<V> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Row {
            vbb,
            binary,
            decided,
        } = self;
        let VbbRow {
            init: BrbRow { sent, relays },
            valid,
        } = vbb;
        let is_plain = relays.is_empty() && valid.is_empty() && binary.is_empty();
        let flags = [is_plain, sent.is_some(), decided.is_some()].map(u8::from);
        state.write_u8(flags[0] | (flags[1] << 1) | (flags[2] << 2));
        if let Some(sent) = sent {
            sent.hash(state);
        }
        if let Some(decided) = decided {
            decided.hash(state);
        }
        if !is_plain {
            (relays, valid, binary).hash(state);
        }
    }
}

impl<V> Default for Row<V> {
    fn default() -> Row<V> {
        Row::voting(VbbRow::default(), BinaryRow::default())
    }
}

impl<V> Row<V> {
    /// The row that holds a proposal and nothing else.
    pub fn proposing(value: V) -> Row<V> {
        Row::voting(BrbRow::sending(Some(value)).into(), BinaryRow::default())
    }

    /// The row that holds a DECIDED and nothing else.
    pub fn deciding(decision: Decision<V>) -> Row<V> {
        Row {
            decided: Some(decision),
            ..Row::default()
        }
    }

    fn voting(vbb: VbbRow<V>, binary: BinaryRow) -> Row<V> {
        Row {
            vbb,
            binary,
            decided: None,
        }
    }

    /// What the replica proposes.
    pub fn proposal(&self) -> Option<&V> {
        self.vbb.init.sent.as_ref()
    }

    /// Whether nothing is written in the row.
    pub fn is_empty(&self) -> bool {
        !self.has_votes() && self.decided.is_none()
    }

    fn has_votes(&self) -> bool {
        self.proposal().is_some() || self.stage() > Stage::Propose
    }

    fn stage(&self) -> Stage {
        if !self.vbb.valid.is_empty() || !self.binary.is_empty() {
            Stage::Validate
        } else if self
            .vbb
            .init
            .relays
            .iter()
            .any(|relay| relay.ready.is_some())
        {
            Stage::Ready
        } else if !self.vbb.init.relays.is_empty() {
            Stage::Echo
        } else {
            Stage::Propose
        }
    }
}

impl<V: Eq> Votes for Row<V> {
    fn merge(&mut self, other: Row<V>) -> bool {
        self.vbb.merge(other.vbb)
            | self.binary.merge(other.binary)
            | fill(&mut self.decided, other.decided)
    }

    fn fits(&self, quorum: Quorum) -> bool {
        self.vbb.fits(quorum) && self.binary.fits(quorum)
    }

    fn check(&self, me: ReplicaId) -> Result<(), Reason> {
        self.vbb.check(me)?;
        match self.binary.check(me) {
            Err(Reason::OutOfRounds) if self.decided.is_some() => Ok(()),
            checked => checked,
        }
    }

    fn progress(&self) -> Progress {
        match self.has_votes() {
            true => Progress::Voted,
            false => Progress::Decided,
        }
    }
}

/// How far a row reaches. Each stage costs messages and syncs, so it starts only on need.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    /// Enough for the first shortcut.
    Propose,
    /// Echoes of INITs: enough for the second.
    Echo,
    /// Readies of INITs.
    Ready,
    /// VALIDs and binary consensus.
    Validate,
}

/// The rules, applied to one state of an object.
struct Rules<'a, V> {
    table: &'a Table<Row<V>>,
    shortcuts: Shortcuts,
    hurried: bool,
}

impl<'a, V: Clone + Eq> Rules<'a, V> {
    /// What the own row lacks. A decision comes alone, because it may make votes needless.
    fn due(&self, path: &mut Option<Path>, tosses: &mut Tosses, coin: &dyn Coin) -> Row<V> {
        let Table { quorum, own, .. } = self.table;
        let mut decide = |(how, decision)| {
            *path = Some(how);
            Row::deciding(decision)
        };
        if let Some(decision) = self.early_decision() {
            return decide(decision);
        }
        match self.needed_stage() {
            Stage::Propose => Row::default(),
            stage @ (Stage::Echo | Stage::Ready) => {
                let inits = self.table.rows().map(|row| &row.vbb.init);
                let mut relays = brb::due(*quorum, &own.vbb.init, inits);
                if stage == Stage::Echo {
                    relays.keep_echoes();
                }
                Row::voting(relays.into(), BinaryRow::default())
            }
            Stage::Validate => {
                let delivered = self.deliveries();
                match self.late_decision(&delivered) {
                    Some(decision) => decide(decision),
                    None => self.votes(&delivered, tosses, coin),
                }
            }
        }
    }

    fn deliveries(&self) -> Deliveries<'a, V> {
        Deliveries::new(self.table.quorum, self.table.rows().map(|row| &row.vbb))
    }

    /// The values of the INITs that are pinned, one for each such sender.
    fn pinned(&self) -> Vec<&'a V> {
        let (quorum, inits) = (
            self.table.quorum,
            self.table.rows().map(|row| &row.vbb.init),
        );
        let pinned = |sender| brb::pinned(quorum, sender, inits.clone());
        (0..quorum.n()).filter_map(pinned).collect()
    }

    /// The decisions that need no broadcast.
    fn early_decision(&self) -> Option<(Path, Decision<V>)> {
        let (quorum, rows) = (self.table.quorum, self.table.rows());
        if self.table.own.decided.is_some() {
            return None;
        }
        if self.shortcuts == Shortcuts::On
            && let Some(value) = backed(rows.clone().filter_map(Row::proposal), quorum.n())
        {
            return Some((Path::Unanimous, Decision::Value(value.clone())));
        }
        let decision = backed(rows.filter_map(|row| row.decided.as_ref()), quorum.weak())?;
        Some((Path::Adopted, decision.clone()))
    }

    /// The second shortcut, and the end of the full path.
    fn late_decision(&self, delivered: &Deliveries<V>) -> Option<(Path, Decision<V>)> {
        let Table { quorum, own, .. } = self.table;
        if own.decided.is_some() {
            return None;
        }
        if self.shortcuts == Shortcuts::On
            && let Some(value) = backed(self.pinned().into_iter(), quorum.live())
        {
            return Some((Path::Pinned, Decision::Value(value.clone())));
        }
        if !own.binary.decided? {
            return Some((Path::Full, Decision::NoValue));
        }
        let value = backed(delivered.verdicts().into_iter().flatten(), quorum.support())?;
        Some((Path::Full, Decision::Value(value.clone())))
    }

    /// The last stage in which this replica votes now.
    fn needed_stage(&self) -> Stage {
        let (quorum, rows) = (self.table.quorum, self.table.rows());
        if self.table.own.decided.is_some() {
            let waiting = rows.clone().filter(|row| row.decided.is_none());
            let needed = waiting.map(Row::stage).max().unwrap_or(Stage::Propose);
            // Of 2t+1 DECIDEDs, t+1 are correct replicas' and will reach everyone.
            let decisions = rows.filter(|row| row.decided == self.table.own.decided);
            let over = needed == Stage::Propose || decisions.count() >= quorum.strong();
            return if over { Stage::Propose } else { needed };
        }
        let mut proposals = rows.clone().filter_map(Row::proposal);
        let first = proposals.next();
        let furthest = rows.map(Row::stage).max().unwrap_or(Stage::Propose);
        let started = self.hurried
            || furthest > Stage::Propose
            || proposals.any(|proposal| Some(proposal) != first);
        if self.shortcuts == Shortcuts::Off || furthest > Stage::Echo {
            Stage::Validate
        } else if !started {
            Stage::Propose
        } else if self.pinned().len() < quorum.live() {
            // Nothing comes of fewer deliveries, and echoes alone pin every correct replica's INIT.
            Stage::Echo
        } else {
            Stage::Validate
        }
    }

    fn votes(&self, delivered: &Deliveries<V>, tosses: &mut Tosses, coin: &dyn Coin) -> Row<V> {
        let (Table { quorum, own, .. }, rows) = (self.table, self.table.rows());
        let vbb = vbb::due(&own.vbb, rows.clone().map(|row| &row.vbb), delivered);
        let binary_rows = rows.map(|row| &row.binary);
        let mut binary = binary::due(*quorum, &own.binary, binary_rows, tosses, coin);
        if own.binary.rounds.is_empty()
            && let Some(bit) = same_value(*quorum, &delivered.verdicts())
        {
            binary.merge(BinaryRow::proposing(bit));
        }
        Row::voting(vbb, binary)
    }

    /// Why a settled object has no decision: the first layer that did not end.
    fn diagnose(&self) -> Reason {
        let own = &self.table.own;
        match self.deliveries().check_complete(&own.vbb) {
            Err(reason) => reason,
            Ok(()) if own.binary.decided == Some(true) => Reason::TrueWithoutValue,
            Ok(()) => Reason::RoundStuck,
        }
    }
}

/// The paper's `sameValue`, once VBB has delivered n-t `verdicts`.
fn same_value<V: Eq>(quorum: Quorum, verdicts: &[Option<&V>]) -> Option<bool> {
    let mut values = verdicts.iter().flatten();
    let supported = backed(values.clone(), quorum.support());
    let same = supported.is_some_and(|supported| values.all(|value| value == supported));
    (verdicts.len() >= quorum.live()).then_some(same)
}

/// One replica's part in deciding one value. The [crate's page](crate) has an example.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Mvc<V> {
    table: Table<Row<V>>,
    tosses: Tosses,
    shortcuts: Shortcuts,
    hurried: bool,
    path: Option<Path>,
}

impl<V: Clone + Eq> Mvc<V> {
    /// The object of replica `me`, in its first state. All replicas give it the same `name`.
    pub fn new(quorum: Quorum, me: ReplicaId, name: CoinName, shortcuts: Shortcuts) -> Mvc<V> {
        Mvc {
            table: Table::new(quorum, me),
            tosses: Tosses::new(name),
            shortcuts,
            hurried: false,
            path: None,
        }
    }

    /// Whether the object still has the arguments of [`Mvc::new`], which it cannot check itself.
    pub fn is(&self, quorum: Quorum, me: ReplicaId, name: &CoinName, shortcuts: Shortcuts) -> bool {
        (self.table.quorum, self.table.me) == (quorum, me)
            && (&self.tosses.name, self.shortcuts) == (name, shortcuts)
    }

    row_methods!(Row<V>);

    /// Proposes `value`, unless this replica has proposed before.
    pub fn propose(&mut self, value: V) {
        self.table.write(Row::proposing(value));
    }

    /// Stops waiting for all n replicas to propose, and starts the broadcasts that need only n-t.
    /// It is safe at any time, and must come at some time if the object stays pending. It must
    /// also come before [`Mvc::settle`].
    pub fn hurry(&mut self) {
        if !self.hurried {
            self.hurried = true;
            self.table.wake();
        }
    }

    /// Casts every vote that is due. Peers may need them after this replica has decided. On an
    /// object that has not changed since the last step, this only tests a flag.
    pub fn step(&mut self, coin: &dyn Coin) -> Progress {
        self.table.step(|table| {
            let rules = Rules {
                table,
                shortcuts: self.shortcuts,
                hurried: self.hurried,
            };
            rules.due(&mut self.path, &mut self.tosses, coin)
        })
    }

    /// What the last step decided.
    pub fn outcome(&self) -> Outcome<V> {
        let rules = Rules {
            table: &self.table,
            shortcuts: self.shortcuts,
            hurried: self.hurried,
        };
        match (self.check(), &self.table.own.decided) {
            (Err(reason), _) => Outcome::Corrupt(reason),
            (_, Some(Decision::Value(value))) => Outcome::Decided(value.clone()),
            (_, Some(Decision::NoValue)) => Outcome::NoValue,
            (_, None) if self.table.settled => Outcome::Corrupt(rules.diagnose()),
            (_, None) => Outcome::Pending,
        }
    }

    /// How the outcome was reached. `None` while there is none, and for one that was restored.
    pub fn path(&self) -> Option<Path> {
        self.table.own.decided.as_ref().and(self.path)
    }

    /// What `replica` proposes, by its own word.
    pub fn proposal_of(&self, replica: ReplicaId) -> Option<&V> {
        self.table.rows().nth(replica.index())?.proposal()
    }

    /// Checks the invariants that hold at all times.
    pub fn check(&self) -> Result<(), Reason> {
        self.table.check()?;
        let decisions = self.table.rows().filter_map(|row| row.decided.as_ref());
        check_decision(
            self.table.quorum,
            self.table.own.decided.as_ref(),
            decisions,
        )
    }

    /// Drops all that is remembered only to save work. Call it from time to time.
    pub fn refresh(&mut self) {
        self.table.refresh();
        self.tosses.forget();
    }

    /// Returns to the first state. The coins stay the same, and those that were tossed are known:
    /// for another decision, use [`Mvc::recycle_as`].
    pub fn recycle(&mut self) {
        self.recycle_as(self.tosses.name);
    }

    /// Returns to the first state, with the coins of `name`.
    pub fn recycle_as(&mut self, name: CoinName) {
        *self = Mvc::new(self.table.quorum, self.table.me, name, self.shortcuts);
    }
}
