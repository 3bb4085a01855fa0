//! The small part of the replicated state: the position, the lanes and the clock.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId};

use super::{
    erased::AnyMachine,
    regime::{Regime, Ruleset},
    tenure::Tenure,
};
use crate::{
    batch::BatchLabel,
    codec,
    id::{Digest, Round, Slot, Timestamp},
    settings::Rules,
    version::Version,
};

/// What one miss adds to a lane's score. One success takes 1 off.
pub(crate) const MISS: u8 = 8;
const MAX_SCORE: u8 = 8 * MISS;
/// The most rounds that a lane is left out at a stretch.
const MAX_BAN: u8 = 64;
/// The pause between audits for each byte of state, and what it is under smr's first rules.
const AUDIT_NANOS_PER_BYTE: u64 = 100;
const FIRST_AUDIT_NANOS_PER_BYTE: u64 = 250;

/// A running hash of the log and of everything that applying it gave. Replicas
/// compare it to notice that their states have parted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Trace(pub u64);

/// Where the log stands.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Head {
    /// The number of rounds applied.
    pub round: Round,
    /// The hash chain of their entries.
    pub chain: Digest,
    /// The hash of their results.
    pub trace: Trace,
    /// One for each replica.
    pub lanes: Vec<Lane>,
    /// Slots since the last checkpoint.
    pub slots: u64,
    /// Bytes of commands since then.
    pub bytes: u64,
    /// The agreed time of the last checkpoint.
    pub checkpointed: Timestamp,
    /// The rules in force, and the replicas' builds.
    pub regime: Regime,
    /// How many notifications the log has emitted.
    pub emitted: u64,
    /// How the era numbers its slots, and whether it has closed.
    pub tenure: Tenure,
}

/// A head as the first release encodes it.
type FirstHead<Lanes> = (Round, Digest, Trace, Lanes, u64, u64, Timestamp);

/// What the log says about one replica's lane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Lane {
    /// The number of its next batch.
    pub next: u64,
    /// Its owner's latest time.
    pub stamp: Timestamp,
    /// How badly it has lately missed its slots.
    pub score: u8,
    /// For how many more rounds its slot is `Skip` without a vote.
    pub ban: u8,
}

impl Head {
    /// No round at or past this one is voted on, so that no counter overflows. Only
    /// corruption gets here, and the recovery that follows starts again from 0.
    pub const LAST_ROUND: Round = Round(1 << 56);

    pub(crate) fn first(lanes: usize) -> Head {
        Head {
            round: Round(0),
            chain: Digest::default(),
            trace: Trace(0),
            lanes: vec![Lane::default(); lanes],
            slots: 0,
            bytes: 0,
            checkpointed: Timestamp(0),
            regime: Regime::unfounded(),
            emitted: 0,
            tenure: Tenure::default(),
        }
    }

    /// Whether the first release's encoding holds all of it.
    pub(super) fn has_first_form(&self) -> bool {
        self.regime.is_unannounced() && self.tenure == Tenure::default()
    }

    /// The slot that `lane` has in the present round.
    pub(super) fn slot(&self, lane: ReplicaId, quorum: Quorum) -> Slot {
        self.tenure.offset.slot(self.round, lane, quorum)
    }

    pub(super) fn first_form(&self) -> FirstHead<&[Lane]> {
        (
            self.round,
            self.chain,
            self.trace,
            &self.lanes,
            self.slots,
            self.bytes,
            self.checkpointed,
        )
    }

    pub(super) fn from_first_form(head: FirstHead<Vec<Lane>>) -> Head {
        let (round, chain, trace, lanes, slots, bytes, checkpointed) = head;
        Head {
            round,
            chain,
            trace,
            lanes,
            slots,
            bytes,
            checkpointed,
            regime: Regime::unannounced(),
            emitted: 0,
            tenure: Tenure::default(),
        }
    }

    /// The rules in force, if `app` is the state that goes with it.
    pub(crate) fn version(&self, app: &AnyMachine) -> Version {
        Version {
            app: app.version(),
            framework: self.regime.rules.version(),
        }
    }

    /// The `(t + 1)`-th highest stamp, which `t` liars cannot push ahead.
    pub(crate) fn time(&self, quorum: Quorum) -> Timestamp {
        let mut stamps: Vec<Timestamp> = self.lanes.iter().map(|lane| lane.stamp).collect();
        stamps.sort_unstable_by(|a, b| b.cmp(a));
        stamps.get(quorum.t()).copied().unwrap_or_default()
    }

    /// Whether the lane sits this round out. At most `t` do.
    pub(crate) fn is_banned(&self, lane: ReplicaId, quorum: Quorum) -> bool {
        let banned = quorum
            .replicas()
            .zip(&self.lanes)
            .filter(|(_, lane)| lane.ban > 0);
        banned.take(quorum.t()).any(|(id, _)| id == lane)
    }

    /// The label that the lane's next batch must have.
    pub(crate) fn next_label(&self, lane: ReplicaId) -> BatchLabel {
        let number = self.lanes.get(lane.index()).map_or(0, |lane| lane.next);
        BatchLabel { lane, number }
    }

    /// Scores the lanes after a round. A first miss costs nothing, and each further
    /// one doubles the ban, so a dead or equivocating owner slows few rounds.
    pub(super) fn score(&mut self, served: &[bool], quorum: Quorum) {
        let mut banned = self.lanes.iter().filter(|lane| lane.ban > 0).count();
        for (lane, served) in self.lanes.iter_mut().zip(served) {
            if lane.ban > 0 {
                lane.ban = lane.ban.min(MAX_BAN) - 1;
            } else if *served {
                lane.score = lane.score.min(MAX_SCORE).saturating_sub(1);
            } else {
                lane.score = lane.score.saturating_add(MISS).min(MAX_SCORE);
                if banned < quorum.t() {
                    let rounds = (1u16 << (lane.score / MISS)).saturating_sub(2);
                    lane.ban = rounds.min(MAX_BAN.into()) as u8;
                    banned += usize::from(lane.ban > 0);
                }
            }
        }
    }

    /// How long a state of `size` bytes goes between audits.
    pub(crate) fn audit_gap(&self, rules: &Rules, size: u64) -> Duration {
        let by_size = Duration::from_nanos(size.saturating_mul(match self.regime.rules {
            Ruleset::First => FIRST_AUDIT_NANOS_PER_BYTE,
            Ruleset::Fair => AUDIT_NANOS_PER_BYTE,
        }));
        by_size.clamp(
            rules.audit_interval,
            rules.audit_interval.max(Duration::from_secs(3600)),
        )
    }

    /// Whether a checkpoint falls after the round just applied.
    pub(super) fn is_checkpoint(&self, rules: &Rules, size: u64, audit: Option<Timestamp>) -> bool {
        let allowed =
            |time: Timestamp| time.distance(self.checkpointed) >= self.audit_gap(rules, size) / 2;
        self.slots >= rules.checkpoint_slots.min(Rules::MAX_CHECKPOINT_SLOTS)
            || self.bytes >= rules.log_allowance(size)
            || audit.is_some_and(allowed)
    }

    /// Takes the head itself, and a round's `results`, into the trace.
    pub(super) fn extend_trace(&mut self, results: &[u8]) {
        let head = match self.has_first_form() || !self.regime.founded {
            true => codec::encode(&self.first_form()),
            false => codec::encode(self),
        };
        let head = head.unwrap_or_default();
        self.trace = Trace(Digest::of("smr trace 1", &[&head, results]).short());
    }

    /// Makes any head a legal one for the start of an epoch.
    pub(crate) fn start_epoch(&mut self, lanes: usize) {
        if self.round.0 >= Head::LAST_ROUND.0 / 2 {
            (self.round, self.tenure) = (Round(0), Tenure::default());
        }
        self.lanes.resize(lanes, Lane::default());
        for lane in &mut self.lanes {
            (lane.score, lane.ban) = (0, 0);
        }
        (self.slots, self.bytes, self.emitted) = (0, 0, 0);
        self.regime.builds.truncate(lanes);
        self.regime.withdraw_stances();
    }
}
