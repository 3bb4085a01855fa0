//! Everything that a replica remembers, besides the application's state.
//!
//! It is one serde value, so that a test can set any field to anything. Between calls
//! it is sealed by a hash, and a broken seal means a reload from disk before any of
//! it is used. No duty counts on the seal to heal, only to lose nothing meanwhile.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, Hash, Hasher},
    ops::{Deref, DerefMut},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{
    Entries, Now, Setup,
    census::Census,
    checkpoint::{Audit, Pending},
    consent::Consent,
    divergence::Doubt,
    early::Early,
    fetch::Fetch,
    lane::OwnLane,
    peer::Peer,
    recovery::Recovery,
    repair::Stop,
    roll_call::RollCall,
    stall::Stall,
    window::Window,
};
use crate::{
    Digest, Epoch, Round,
    replicated::{BatchLabel, ClientTable, EncodedBatch, Entry, Head, Nonce, Trace},
    request::Answer,
    store::{Certificate, Checkpoint, Index, Log, Past, Record, Stamps, Standing},
};

/// A replica's own state.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Memory {
    /// Differs after each reload, so that an earlier job's result is not taken.
    pub(super) life: Nonce,
    draws: u64,
    pub(super) stopped: Option<Stop>,

    /// The epoch of the log.
    pub epoch: Epoch,
    /// Where the log stands.
    pub head: Head,
    pub(super) clients: Bulk<ClientTable>,
    /// The traces before `head`'s, oldest first.
    pub(super) traces: Vec<Trace>,

    /// Where it may vote.
    pub standing: Standing,
    pub(super) past: Past,
    pub(super) stamps: Stamps,
    pub(super) roll_call: RollCall,
    pub(super) log: Log,
    pub(super) index: Bulk<Index>,
    pub(super) log_start: Round,
    /// The last entries applied, each with the chain after it, until they are on disk.
    pub(super) unsaved: Vec<(Entry, Digest)>,
    /// Answers that wait for those entries to be on disk.
    pub(super) answers: Bulk<Vec<Answer>>,

    pub(super) window: Window,
    pub(super) lane: OwnLane,
    pub(super) early: Early,
    /// Well-formed batches that may be needed soon.
    pub(super) held: BTreeMap<Digest, Held>,
    /// Entries from the present round on, that `t + 1` peers gave.
    pub(super) agreed: Entries,

    /// Oldest first. The last is the base from which a reload replays.
    pub(super) certificates: Vec<Certificate>,
    pub(super) pending: Vec<Pending>,
    pub(super) audit: Audit,
    pub(super) fetch: Option<Fetch>,

    pub(super) peers: Vec<Peer>,
    pub(super) due: Due,
    pub(super) ticked: Since,
    /// When it last lacked nothing, or got something that it lacked.
    pub(super) advanced: Since,
    /// Picks the peer that it asks first.
    pub(super) turn: u8,

    pub(super) doubt: Option<Doubt>,
    /// The position of the last reload for damage. One more there would not help.
    pub(super) reloaded_at: Option<Round>,
    pub(super) census: Census,
    pub(super) stall: Stall,
    pub(super) recovery: Option<Recovery>,
    pub(super) consent: Consent,
    /// When it entered its epoch, if it did so since it started.
    pub(super) entered: Option<Since>,
}

/// A batch in memory.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Held {
    pub label: Option<BatchLabel>,
    pub batch: Bulk<EncodedBatch>,
}

/// What waits to be written or sent.
#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(super) struct Due {
    pub offer: bool,
    pub batch: bool,
    /// The standing, and the past with it.
    pub standing: bool,
    /// An unsaved entry is on too few disks as votes, so answers wait for it.
    pub entry: bool,
    /// A full frame to every peer.
    pub everything: bool,
    /// Files that are no longer needed.
    pub prune: bool,
}

/// Data that is too large to seal at every step. Digests, signatures and audits cover it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Bulk<T>(pub T);

impl<T> Hash for Bulk<T> {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl<T> Deref for Bulk<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Bulk<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// The start of a timer. One that starts in the future has run out, so no value blocks for long.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Since(pub Duration);

impl Since {
    pub fn left(self, now: Now, period: Duration) -> Duration {
        let passed = now.elapsed.checked_sub(self.0);
        passed.map_or(Duration::ZERO, |passed| period.saturating_sub(passed))
    }
}

/// A fast hash for telling whether a value has changed. It does not resist an adversary.
pub(super) fn fingerprint(value: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

impl Memory {
    /// A replica that has read nothing from its disk, and may not vote.
    pub(super) fn blank(setup: &Setup, now: Now, draws: u64) -> Memory {
        let (quorum, since) = (setup.members.quorum, Since(now.elapsed));
        let mut memory = Memory {
            life: Nonce::default(),
            draws,
            stopped: None,
            epoch: Epoch(0),
            head: Head::first(quorum.n()),
            clients: Bulk::default(),
            traces: Vec::new(),
            standing: Standing::without_votes(Epoch(0)),
            past: Past::default(),
            stamps: Stamps::default(),
            roll_call: RollCall::new(since),
            log: Log::default(),
            index: Bulk::default(),
            log_start: Round(0),
            unsaved: Vec::new(),
            answers: Bulk::default(),
            window: Window::default(),
            lane: OwnLane::default(),
            early: Early::default(),
            held: BTreeMap::new(),
            agreed: Entries::default(),
            certificates: Vec::new(),
            pending: Vec::new(),
            audit: Audit::new(since),
            fetch: None,
            peers: quorum
                .replicas()
                .filter(|id| *id != setup.me)
                .map(Peer::new)
                .collect(),
            due: Due {
                everything: true,
                ..Due::default()
            },
            ticked: since,
            advanced: since,
            turn: 0,
            doubt: None,
            reloaded_at: None,
            census: Census::default(),
            stall: Stall::new(since),
            recovery: None,
            consent: Consent::default(),
            entered: None,
        };
        memory.life = memory.draw(setup, now);
        memory.lane.rejoin = memory.draw(setup, now);
        memory.census.nonce = memory.draw(setup, now);
        memory
    }

    /// As [`Memory::blank`], after this one.
    pub(super) fn next(&self, setup: &Setup, now: Now) -> Memory {
        Memory::blank(setup, now, self.draws)
    }

    /// A number that nobody could foresee. The clock keeps it fresh if the count is corrupted.
    pub(super) fn draw(&mut self, setup: &Setup, now: Now) -> Nonce {
        self.draws = self.draws.wrapping_add(1);
        let (seed, draws) = (setup.seed.to_le_bytes(), self.draws.to_le_bytes());
        Nonce(
            Digest::of(
                "smr nonce 1",
                &[&seed, &draws, &now.elapsed.as_nanos().to_le_bytes()],
            )
            .short(),
        )
    }

    #[inline(never)] // `bench/run` finds it in profiles.
    pub(super) fn seal(&self) -> u64 {
        fingerprint(self)
    }

    /// What each segment of the log restates, so that older ones can go.
    pub(super) fn preamble(&self) -> Vec<Record> {
        vec![
            Record::Past(self.past.clone()),
            Record::Stamps(self.stamps.clone()),
            Record::Standing(self.standing),
        ]
    }

    /// The number of rounds on disk.
    pub(super) fn durable(&self) -> Round {
        self.head.round.minus(self.unsaved.len() as u64)
    }

    /// The newest certified checkpoint whose snapshot it holds; `None` for the first state.
    pub(super) fn base(&self) -> Option<&Checkpoint> {
        self.certificates
            .last()
            .map(|certificate| &certificate.checkpoint)
    }

    pub(super) fn base_round(&self) -> Round {
        self.base().map_or(Round(0), |base| base.round)
    }

    /// Whether it still keeps to the epoch of its log.
    pub(super) fn is_ordering(&self) -> bool {
        self.standing.promise == self.epoch
    }

    pub(super) fn hold(&mut self, digest: Digest, batch: EncodedBatch) {
        self.held.insert(
            digest,
            Held {
                label: batch.label(),
                batch: Bulk(batch),
            },
        );
    }

    /// Whether the batch is in memory or on disk.
    pub(super) fn has_batch(&self, digest: &Digest) -> bool {
        self.held.contains_key(digest) || self.index.batches.contains_key(digest)
    }

    /// The size of each queue and table, by name, for checking their bounds.
    pub fn sizes(&self) -> [(&'static str, usize); 8] {
        [
            ("rounds in the window", self.window.ballots.len()),
            ("queued bundles", self.lane.queue.len()),
            ("held batches", self.held.len()),
            ("unsaved entries", self.unsaved.len()),
            ("agreed entries", self.agreed.entries.len()),
            ("pending checkpoints", self.pending.len()),
            ("certificates", self.certificates.len()),
            ("log segments", self.log.segments.len()),
        ]
    }
}
