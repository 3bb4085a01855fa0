//! The engine's fields, and the questions about it that take more than one part to answer.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    io::Output,
    memory::{Memory, Parts},
};
use crate::{
    crypto::Membership,
    era::{Activation, Chain},
    execute::{AnyMachine, State},
    facts::Facts,
    heal::{Lookout, Spare},
    id::{Epoch, Round},
    order::Notices,
    pace::Timing,
    peers::{Offence, Peer},
    setup::Setup,
    status::{Counters, Event},
    store::{Checkpoint, Store},
    time::Now,
    version::Version,
};

/// One replica. Feed it with `step`, send what that returns, then `commit` for as
/// long as `wants_commit`, and `step` again no later than `deadline`.
pub struct Engine {
    pub(super) setup: Setup,
    pub(super) store: Store,
    pub(super) memory: Memory,
    /// The hash of `memory` when the engine last let go of it.
    pub(super) seal: u64,
    pub(super) app: AnyMachine,
    /// The state at each checkpoint whose snapshot is yet to be written.
    pub(super) frozen: BTreeMap<Round, State>,
    pub(super) spare: Spare,
    /// A job holds a clone, so whether one runs is a fact and not a variable.
    pub(super) job_token: Arc<()>,
    /// Holds something only while a round is being applied.
    pub(super) lookout: Lookout,
    pub(super) counters: Counters,
    /// By replica. Like `counters`, only ever reported.
    pub(super) peer_faults: Vec<u64>,
    /// The activation that it has put together, until its host takes that and verifies it.
    pub(super) assembled: Option<Box<Activation>>,
    /// The eras up to its own, if a host runs it.
    pub(super) ancestry: Option<Chain>,
    // These four do not outlast a call.
    pub(super) now: Now,
    pub(super) out: Vec<Output>,
    /// Something happened that checkpoints, recovery, downloads or jobs should look at.
    pub(super) off_path_due: bool,
    /// The state that is being installed, if a job has read it.
    pub(super) loaded: Option<(Checkpoint, State)>,
}

impl Engine {
    /// The epoch, and the number of rounds applied.
    pub fn position(&self) -> (Epoch, Round) {
        self.memory.execution.position()
    }

    /// The position that a client's probe is told.
    pub fn told_position(&self) -> (Epoch, Round) {
        self.facts().told_position()
    }

    /// Its era.
    pub fn members(&self) -> &Arc<Membership> {
        &self.setup.members
    }

    /// Whether the application's state is as certain as an answer that left now would be.
    pub fn may_vouch(&self) -> bool {
        self.facts().may_answer() && !self.memory.order.answers.is_blocked()
    }

    /// The application's state. It may be stale or corrupted: never answer from it.
    pub fn state(&self) -> &AnyMachine {
        &self.app
    }

    /// The application's state, for injecting a fault.
    pub fn state_mut(&mut self) -> &mut AnyMachine {
        &mut self.app
    }

    /// The engine's own state, for checking its bounds.
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// The engine's own state, for injecting a fault.
    pub fn memory_mut(&mut self) -> &mut Memory {
        // A new field stops this from compiling: put it in `Memory`, where faults reach it.
        let Engine {
            memory,
            // Faults reach these by other ways.
            app: _,
            frozen: _,
            seal: _,
            // A fault reaches it before it is set by, and its digest covers it afterwards.
            spare: _,
            // Code, configuration and keys.
            setup: _,
            store: _,
            ancestry: _,
            job_token: _,
            // Only reported, or gone by the end of a call.
            counters: _,
            lookout: _,
            assembled: _,
            peer_faults: _,
            now: _,
            out: _,
            off_path_due: _,
            loaded: _,
        } = self;
        memory
    }

    /// The states that wait to be written as snapshots, for injecting a fault.
    pub fn frozen_mut(&mut self) -> &mut BTreeMap<Round, State> {
        &mut self.frozen
    }

    /// Accepts the memory as it is. After a fault, this stands for one that hit the seal too.
    pub fn reseal(&mut self) {
        self.seal = self.memory.seal();
    }

    pub(super) fn facts(&self) -> Facts<'_> {
        self.memory.facts(&self.setup)
    }

    pub(super) fn timing(&self) -> Timing<'_> {
        Timing::new(self.now, &self.setup.tuning, self.is_stalled())
            .over(self.memory.pace.round_trip)
            .among(self.setup.quorum())
    }

    /// What the parts read, beside the parts themselves.
    pub(super) fn split(&mut self) -> (Facts<'_>, Timing<'_>, Parts<'_>) {
        let timing = Timing::new(self.now, &self.setup.tuning, self.is_stalled())
            .over(self.memory.pace.round_trip)
            .among(self.setup.quorum());
        let (facts, parts) = self.memory.split(&self.setup);
        (facts, timing, parts)
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.memory.heal.stop.is_some()
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.memory.heal.stall.is_stalled()
    }

    pub(super) fn may_vote(&self) -> bool {
        let uncertified = self.memory.sync.checkpoints.pending().len();
        // With its votes, peers that have no record of their own would go on with a changed program.
        self.memory.heal.recheck.claim().is_none()
            && self.memory.order.window.may_vote(self.facts(), uncertified)
    }

    /// Whether it has promised an epoch that it knows no way into.
    pub(super) fn awaits_epoch(&self) -> bool {
        let facts = self.facts();
        !facts.is_ordering() && !self.memory.sync.downloader.is_leaving(facts.epoch())
    }

    /// Whether it needs a new epoch, whatever its peers ask for.
    pub(super) fn needs_epoch(&self) -> bool {
        self.awaits_epoch() || self.memory.heal.stall.is_confirmed()
    }

    /// Whether anything should be happening.
    pub(super) fn has_work(&self) -> bool {
        let (
            facts,
            Memory {
                pace, order, sync, ..
            },
        ) = (self.facts(), &self.memory);
        let elsewhere = |peer: &&Peer| (peer.header.epoch, peer.header.applied) != self.position();
        let has_own = || {
            order.lane.offer().is_some()
                || order.lane.has_work(facts, self.notices())
                || order.window.is_wanted(facts, &pace.summons, self.timing())
                || !facts.is_voting()
        };
        (!self.setup.is_follower() && has_own())
            || sync.downloader.current().is_some()
            || self.heard_peers().filter(elsewhere).count() >= facts.quorum().weak()
    }

    /// The rules in force.
    pub fn version(&self) -> Version {
        self.memory.head().version(&self.app)
    }

    /// What this replica's next batch has to say, besides commands.
    pub(super) fn notices(&self) -> Notices {
        let Memory {
            pace, order, heal, ..
        } = &self.memory;
        let is_wanted = || {
            order
                .window
                .is_wanted(self.facts(), &pace.summons, self.timing())
        };
        let running = || order.lane.queued() > 0 || is_wanted();
        Notices {
            audit: heal
                .audit
                .wants_checkpoint(running, &self.setup.rules, self.now),
            announcement: self
                .memory
                .order
                .lane
                .announcement(self.facts(), self.version()),
        }
    }

    pub(super) fn heard_peers(&self) -> impl Iterator<Item = &Peer> + Clone {
        self.memory.peers.heard(&self.setup.tuning, self.now)
    }

    /// Has a full frame go to every peer, after the next sync.
    pub(super) fn send_everything(&mut self) {
        self.memory.pace.resend.request();
    }

    pub(super) fn report(&mut self, event: Event) {
        self.out.push(Output::Event(event));
    }

    pub(super) fn report_repair(&mut self, how: String) {
        self.counters.repairs = self.counters.repairs.saturating_add(1);
        self.report(Event::Repaired(how));
    }

    /// Counts each peer's fault, and reports it unless one of that peer was reported lately.
    pub(super) fn blame(&mut self, offences: impl IntoIterator<Item = Offence>) {
        for Offence { peer, what } in offences {
            if let Some(count) = self.peer_faults.get_mut(peer.index()) {
                *count = count.saturating_add(1);
            }
            if self.memory.peers.blame(peer, &self.setup.tuning, self.now) {
                self.report(Event::PeerFault {
                    peer,
                    what: what.into(),
                });
            }
        }
    }
}
