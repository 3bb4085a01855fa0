//! The client table, which makes each bundle apply at most once.
//!
//! It keeps each session's latest bundle. When it is full, the key that holds the most gives up
//! its idlest session, so a key can push no other below its own share. A forgotten session's
//! bundles were all born before its key's floor, so a replay of one is told from a new session's
//! first bundle, and refused.

use std::{cmp::Reverse, collections::BTreeMap};

use serde::{Deserialize, Serialize};

use super::regime::Ruleset;
use crate::{
    id::{Digest, PublicKey, Round},
    request::{Bundle, Packed, Sequence, Session, outputs_digest},
};

/// The most bytes of outputs that are kept for retries, and what is left after some are dropped.
const MAX_KEPT_BYTES: u64 = 32 << 20;
const TRIMMED_BYTES: u64 = MAX_KEPT_BYTES * 3 / 4;

/// What each session last did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientTable {
    sessions: BTreeMap<Session, Latest>,
    /// Holds for every key. It rises only when a key's last session goes.
    floor: Round,
    kept_bytes: u64,
    /// The floors of keys that have sessions here.
    floors: BTreeMap<PublicKey, Round>,
}

/// A table as the first release encodes it.
type FirstTable<Sessions> = (Sessions, Round, u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Latest {
    sequence: Sequence,
    round: Round,
    outputs: Option<Outputs>,
}

/// A bundle's outputs, hashed once however often they are asked for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Outputs {
    pub packed: Packed,
    pub digest: Digest,
}

impl Latest {
    fn bytes(&self) -> u64 {
        self.outputs
            .as_ref()
            .map_or(0, |outputs| outputs.packed.0.len() as u64)
    }
}

/// What the table remembers of a bundle.
pub(crate) enum Past {
    Applied(Outputs),
    TooOld,
}

impl ClientTable {
    pub(super) fn first_form(&self) -> FirstTable<&BTreeMap<Session, Latest>> {
        (&self.sessions, self.floor, self.kept_bytes)
    }

    pub(super) fn from_first_form(table: FirstTable<BTreeMap<Session, Latest>>) -> ClientTable {
        let (sessions, floor, kept_bytes) = table;
        ClientTable {
            sessions,
            floor,
            kept_bytes,
            floors: BTreeMap::new(),
        }
    }

    /// `None` if the session is unknown, or has not come that far.
    pub(crate) fn recall(&self, session: &Session, sequence: Sequence) -> Option<Past> {
        let latest = self
            .sessions
            .get(session)
            .filter(|latest| sequence <= latest.sequence)?;
        let outputs = latest
            .outputs
            .clone()
            .filter(|_| sequence == latest.sequence);
        Some(outputs.map_or(Past::TooOld, Past::Applied))
    }

    /// `None` if the bundle has yet to apply.
    pub(crate) fn past(&self, bundle: &Bundle) -> Option<Past> {
        let own = self.floors.get(&bundle.session.client).copied();
        let floor = self.floor.max(own.unwrap_or_default());
        let forgotten = bundle.born < floor && !self.sessions.contains_key(&bundle.session);
        self.recall(&bundle.session, bundle.sequence)
            .or(forgotten.then_some(Past::TooOld))
    }

    /// Notes that the bundle applied in `round`, and keeps at most `limit` sessions.
    pub(super) fn record(
        &mut self,
        bundle: &Bundle,
        round: Round,
        outputs: Option<Outputs>,
        (limit, rules): (usize, Ruleset),
    ) {
        let latest = Latest {
            sequence: bundle.sequence,
            round,
            outputs,
        };
        self.kept_bytes = self.kept_bytes.saturating_add(latest.bytes());
        let replaced = self.sessions.insert(bundle.session, latest);
        self.kept_bytes = self
            .kept_bytes
            .saturating_sub(replaced.map_or(0, |old| old.bytes()));
        while self.sessions.len() > limit {
            let hoarder = match rules {
                Ruleset::First => None,
                Ruleset::Fair => self.hoarder(&bundle.session.client),
            };
            self.forget_idlest(hoarder, round);
        }
        if self.kept_bytes > MAX_KEPT_BYTES {
            self.forget_outputs(rules);
        }
    }

    /// What each key holds by some `measure`.
    fn holdings(&self, measure: fn(&Latest) -> u64) -> Vec<(PublicKey, u64)> {
        let mut holdings: Vec<(PublicKey, u64)> = Vec::new();
        for (session, latest) in &self.sessions {
            match holdings.last_mut() {
                Some((key, held)) if *key == session.client => *held += measure(latest),
                _ => holdings.push((session.client, measure(latest))),
            }
        }
        holdings
    }

    /// The key with the most sessions, if it has several. The `newcomer` loses a tie.
    fn hoarder(&self, newcomer: &PublicKey) -> Option<PublicKey> {
        let holdings = self.holdings(|_| 1).into_iter();
        let (key, held) = holdings.max_by_key(|(key, held)| (*held, key == newcomer))?;
        (held > 1).then_some(key)
    }

    /// Forgets the idlest session of `hoarder`, or of all.
    fn forget_idlest(&mut self, hoarder: Option<PublicKey>, round: Round) {
        let sessions = self.sessions.iter();
        let theirs =
            sessions.filter(|(session, _)| hoarder.is_none_or(|key| key == session.client));
        let idlest = theirs.min_by_key(|(_, latest)| latest.round);
        let idlest = idlest.map(|(session, _)| *session);
        let Some((session, latest)) = idlest.and_then(|idlest| self.sessions.remove_entry(&idlest))
        else {
            return;
        };
        self.kept_bytes = self.kept_bytes.saturating_sub(latest.bytes());
        let own = self.floors.remove(&session.client).unwrap_or_default();
        let floor = own.max(latest.round.min(round).plus(1));
        match hoarder {
            Some(key) => _ = self.floors.insert(key, floor),
            None => self.floor = self.floor.max(floor),
        }
    }

    /// The most bytes that each key may keep for all to fit. Keys that hold less lose nothing.
    fn fair_bytes(&self) -> u64 {
        let mut holdings = self.holdings(Latest::bytes);
        holdings.sort_by_key(|(_, held)| *held);
        let mut room = TRIMMED_BYTES;
        for (left, (_, held)) in (1..=holdings.len() as u64).rev().zip(holdings) {
            if held > room / left {
                return room / left;
            }
            room -= held;
        }
        TRIMMED_BYTES
    }

    /// Drops the oldest outputs: of each key that holds more than its share, or of all.
    fn forget_outputs(&mut self, rules: Ruleset) {
        let (most, by_key) = match rules {
            Ruleset::First => (TRIMMED_BYTES, false),
            Ruleset::Fair => (self.fair_bytes(), true),
        };
        let mut newest_first: Vec<_> = self.sessions.iter_mut().collect();
        newest_first.sort_by_key(|(_, latest)| Reverse(latest.round));
        let mut kept = BTreeMap::<Option<PublicKey>, u64>::new();
        for (session, latest) in newest_first {
            let kept = kept.entry(by_key.then_some(session.client)).or_default();
            if *kept + latest.bytes() > most {
                latest.outputs = None;
            }
            *kept += latest.bytes();
        }
        self.kept_bytes = kept.values().sum();
    }

    /// The position after the last round in which a bundle applied, if any has.
    pub(crate) fn busy_until(&self) -> Option<Round> {
        let rounds = self.sessions.values().map(|latest| latest.round.plus(1));
        rounds.max()
    }

    /// A floor ahead of the log would shut every new session out.
    pub(crate) fn is_ahead_of(&self, round: Round) -> bool {
        self.floor > round || self.floors.values().any(|floor| *floor > round)
    }

    /// Makes any table a legal one for the start of an epoch. A client would wait in vain
    /// for outputs that do not have their digest.
    pub(crate) fn start_epoch(&mut self, round: Round) {
        for (session, latest) in &mut self.sessions {
            let sequence = latest.sequence;
            latest
                .outputs
                .take_if(|kept| kept.digest != outputs_digest(session, sequence, &kept.packed));
        }
        self.refresh(round);
    }

    /// Brings what is derived, or ahead of `round`, back into line.
    pub(super) fn refresh(&mut self, round: Round) {
        self.floor = self.floor.min(round);
        for floor in self.floors.values_mut() {
            *floor = round.min(*floor);
        }
        self.kept_bytes = self.sessions.values().map(Latest::bytes).sum();
        for latest in self.sessions.values_mut() {
            latest.round = latest.round.min(round);
        }
    }
}
