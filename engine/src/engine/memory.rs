//! Everything that a replica remembers, besides the application's state.
//!
//! It is one serde value, made of the parts' own, so that a test can set any field to anything.
//! Between calls it is sealed by a hash, and a broken seal means a reload from disk before any
//! of it is used. No part counts on the seal to heal, only to lose nothing meanwhile.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    batch::Nonce,
    execute::{Execution, Head},
    facts::Facts,
    feed::Feed,
    heal::{
        AuditTimer, Census, Consent, Divergence, Poison, Recheck, Recoverer, RollCall, StallWatch,
        Stop,
    },
    nonces::Nonces,
    order::{Answers, OwnLane, Readers, Window},
    pace::{EarlyPasses, Resend, Retry, RoundTimers, Summons, Trail},
    peers::Peers,
    seal::{Bulk, fingerprint},
    setup::Setup,
    store::{Journal, Standing},
    sync::{CatchUp, Checkpointer, Downloader, HandOver, Uploads},
    time::Now,
};

/// A replica's own state.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Memory {
    /// Differs after each reload, so that an earlier job's result is not taken.
    pub(super) life: Nonce,
    pub(super) nonces: Nonces,
    pub(super) journal: Journal,
    pub(super) execution: Execution,
    pub(super) feed: Bulk<Feed>,
    pub(super) peers: Peers,
    pub(super) pace: PaceMemory,
    pub(super) order: OrderMemory,
    pub(super) sync: SyncMemory,
    pub(super) heal: HealMemory,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct PaceMemory {
    pub timers: RoundTimers,
    pub early: EarlyPasses,
    pub resend: Resend,
    pub retry: Retry,
    pub trail: Trail,
    /// Among a quorum, as of the last tick.
    pub round_trip: Duration,
    pub summons: Summons,
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(super) struct OrderMemory {
    pub lane: OwnLane,
    pub window: Window,
    pub answers: Answers,
    pub readers: Readers,
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(super) struct SyncMemory {
    pub catch_up: CatchUp,
    pub checkpoints: Checkpointer,
    pub downloader: Downloader,
    pub uploads: Uploads,
    pub hand_over: HandOver,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct HealMemory {
    pub stop: Option<Stop>,
    pub audit: AuditTimer,
    pub roll_call: RollCall,
    pub divergence: Divergence,
    pub census: Census,
    pub stall: StallWatch,
    pub recoverer: Recoverer,
    pub consent: Consent,
    pub recheck: Recheck,
    pub poison: Poison,
}

/// What can be changed while [`Facts`] are read.
pub(super) struct Parts<'a> {
    pub nonces: &'a mut Nonces,
    pub pace: &'a mut PaceMemory,
    pub order: &'a mut OrderMemory,
    pub sync: &'a mut SyncMemory,
    pub heal: &'a mut HealMemory,
}

fn facts<'a>(
    setup: &'a Setup,
    (journal, execution, peers): (&'a Journal, &'a Execution, &'a Peers),
    sync: &SyncMemory,
    heal: &HealMemory,
) -> Facts<'a> {
    Facts {
        setup,
        execution,
        journal,
        peers,
        base: sync.checkpoints.base_round(),
        diverged_at: heal.divergence.diverged_at(),
        stopped: heal.stop.is_some(),
        awaits_operator: heal.consent.pending().is_some(),
        in_roll_call: heal.roll_call.is_open(),
        held: heal.recheck.claim().is_some() || heal.poison.stuck().is_some(),
        unopened: setup.opening.is_some() && sync.checkpoints.base().is_none(),
    }
}

impl Memory {
    /// A replica that has read nothing from its disk, and may not vote.
    pub(super) fn blank(setup: &Setup, now: Now, mut nonces: Nonces) -> Memory {
        let [life, rejoin, census] = [(); 3].map(|()| nonces.draw(setup, now));
        Memory {
            life,
            nonces,
            journal: Journal::default(),
            execution: Execution::first(setup.quorum().n()),
            feed: Bulk::default(),
            peers: Peers::new(setup),
            pace: PaceMemory {
                timers: RoundTimers::default(),
                early: EarlyPasses::default(),
                resend: Resend::new(now),
                retry: Retry::new(now),
                trail: Trail::default(),
                round_trip: Duration::ZERO,
                summons: Summons::default(),
            },
            order: OrderMemory {
                lane: OwnLane::new(rejoin),
                ..OrderMemory::default()
            },
            sync: SyncMemory::default(),
            heal: HealMemory {
                stop: None,
                audit: AuditTimer::new(now),
                roll_call: RollCall::new(now),
                divergence: Divergence::default(),
                census: Census::new(census),
                stall: StallWatch::new(now),
                recoverer: Recoverer::default(),
                consent: Consent::default(),
                recheck: Recheck::default(),
                poison: Poison::default(),
            },
        }
    }

    pub(super) fn facts<'a>(&'a self, setup: &'a Setup) -> Facts<'a> {
        facts(
            setup,
            (&self.journal, &self.execution, &self.peers),
            &self.sync,
            &self.heal,
        )
    }

    pub(super) fn split<'a>(&'a mut self, setup: &'a Setup) -> (Facts<'a>, Parts<'a>) {
        let Memory {
            life: _,
            feed: _,
            nonces,
            journal,
            execution,
            peers,
            pace,
            order,
            sync,
            heal,
        } = self;
        let facts = facts(setup, (journal, execution, peers), sync, heal);
        (
            facts,
            Parts {
                nonces,
                pace,
                order,
                sync,
                heal,
            },
        )
    }

    #[inline(never)] // `bench/run` finds it in profiles.
    pub(super) fn seal(&self) -> u64 {
        fingerprint(self)
    }

    /// Whether it has the sizes that the parts count on.
    pub(super) fn is_well_formed(&self, setup: &Setup) -> bool {
        self.peers.is_well_formed(setup)
            && self.head().lanes.len() == setup.quorum().n()
            && self.sync.checkpoints.is_well_formed()
            && self.sync.catch_up.is_well_formed(setup.quorum())
            && self
                .order
                .window
                .is_well_formed(setup, self.execution.round())
    }

    /// Where the log stands.
    pub fn head(&self) -> &Head {
        self.execution.head()
    }

    /// Where it may vote.
    pub fn standing(&self) -> Standing {
        self.journal.standing()
    }

    /// The same, for injecting a fault.
    pub fn standing_mut(&mut self) -> &mut Standing {
        self.journal.standing_mut()
    }

    /// The size of each queue and table, by name, for checking their bounds.
    pub fn sizes(&self) -> [(&'static str, usize); 8] {
        let Memory {
            journal,
            order,
            sync,
            ..
        } = self;
        [
            ("rounds in the window", order.window.used()),
            ("queued bundles", order.lane.queued()),
            ("held batches", journal.held().len()),
            ("unsaved entries", journal.unsaved().len()),
            ("agreed entries", sync.catch_up.entries().len()),
            ("pending checkpoints", sync.checkpoints.pending().len()),
            ("certificates", sync.checkpoints.certificates().len()),
            ("log segments", journal.segments().len()),
        ]
    }
}
