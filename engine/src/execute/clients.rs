//! The client table, which makes each bundle apply at most once.
//!
//! It keeps each session's latest bundle, and forgets the sessions that were idle
//! longest. A forgotten session's bundles were all born before `floor`, so a replay
//! of one is told from a new session's first bundle, and refused.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    id::{Digest, Round},
    request::{Bundle, Packed, Sequence, Session, outputs_digest},
};

/// The most bytes of outputs that are kept for retries. The oldest go first.
const MAX_KEPT_BYTES: u64 = 32 << 20;

/// What each session last did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientTable {
    sessions: BTreeMap<Session, Latest>,
    floor: Round,
    kept_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Latest {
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
        let forgotten = bundle.born < self.floor && !self.sessions.contains_key(&bundle.session);
        self.recall(&bundle.session, bundle.sequence)
            .or(forgotten.then_some(Past::TooOld))
    }

    /// Notes that the bundle applied in `round`, and keeps at most `limit` sessions.
    pub(super) fn record(&mut self, bundle: &Bundle, round: Round, outputs: Outputs, limit: usize) {
        let latest = Latest {
            sequence: bundle.sequence,
            round,
            outputs: Some(outputs),
        };
        self.kept_bytes = self.kept_bytes.saturating_add(latest.bytes());
        let replaced = self.sessions.insert(bundle.session, latest);
        self.kept_bytes = self
            .kept_bytes
            .saturating_sub(replaced.map_or(0, |old| old.bytes()));
        while self.sessions.len() > limit {
            let idlest = self.sessions.iter().min_by_key(|(_, latest)| latest.round);
            let Some((session, latest)) = idlest.map(|(session, latest)| (*session, latest)) else {
                break;
            };
            self.floor = self.floor.max(latest.round.min(round).plus(1));
            self.kept_bytes = self.kept_bytes.saturating_sub(latest.bytes());
            self.sessions.remove(&session);
        }
        if self.kept_bytes > MAX_KEPT_BYTES {
            self.forget_outputs();
        }
    }

    fn forget_outputs(&mut self) {
        let mut newest_first: Vec<&mut Latest> = self.sessions.values_mut().collect();
        newest_first.sort_by_key(|latest| std::cmp::Reverse(latest.round));
        self.kept_bytes = 0;
        for latest in newest_first {
            if self.kept_bytes + latest.bytes() > MAX_KEPT_BYTES * 3 / 4 {
                latest.outputs = None;
            }
            self.kept_bytes += latest.bytes();
        }
    }

    /// The position after the last round in which a bundle applied, if any has.
    pub(crate) fn busy_until(&self) -> Option<Round> {
        let rounds = self.sessions.values().map(|latest| latest.round.plus(1));
        rounds.max()
    }

    /// A floor ahead of the log would shut every new session out.
    pub(crate) fn is_ahead_of(&self, round: Round) -> bool {
        self.floor > round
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
        self.kept_bytes = self.sessions.values().map(Latest::bytes).sum();
        for latest in self.sessions.values_mut() {
            latest.round = latest.round.min(round);
        }
    }
}
