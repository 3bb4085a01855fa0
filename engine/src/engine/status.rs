//! Puts the replica's state into words for its operator.

use std::time::Duration;

use super::{memory::Memory, state::Engine};
use crate::{
    heal::{HALTED, Stop, agreed_offset, dissent_of},
    id::{Epoch, Round},
    peers::Peer,
    status::{Health, PeerState, PeerStatus, Role, Status},
};

const HALF_A_SECOND: Duration = Duration::from_millis(500);
const SHOWN_SKIPS: usize = 8;

impl Engine {
    /// The replica's view of itself.
    pub fn status(&self) -> Status {
        let (
            setup,
            Memory {
                journal,
                execution,
                peers,
                order,
                sync,
                heal,
                ..
            },
        ) = (&self.setup, &self.memory);
        let (health, detail) = self.trouble().unzip();
        let peer = |peer: &Peer| PeerStatus {
            replica: peer.id,
            state: self.state_of(peer),
            applied_slot: setup.first_slot(peer.header.applied),
            faults: self.peer_faults.get(peer.id.index()).copied().unwrap_or(0),
            clock_offset_ms: self.hears(peer).then(|| peer.clock_offset()),
            round_trip_us: (peer.link.round_trip.get())
                .filter(|_| self.hears(peer))
                .map(|time| time.as_micros() as u64),
            // Only the links can tell, so their driver fills it in.
            duplicated: false,
            build: execution
                .head()
                .regime
                .announced(peer.id)
                .map(|announced| announced.build),
        };
        let (lanes, most_rounds) = (
            setup.quorum().n() as u64,
            setup.width().saturating_mul(2).saturating_add(1),
        );
        Status {
            replica: setup.me,
            health: health.unwrap_or(Health::Ok),
            detail,
            epoch: execution.epoch(),
            applied_slot: setup.first_slot(execution.round()),
            log_digest: execution.head().chain,
            checkpoint: sync.checkpoints.base().map(|base| setup.describe(base)),
            log_start: setup.first_slot(journal.log_start()),
            window_used: order.window.used() as u64 * lanes,
            window_size: most_rounds.saturating_mul(lanes),
            peers: peers.iter().map(peer).collect(),
            pending_loss: heal.consent.pending().cloned(),
            losses: heal.consent.losses().to_vec(),
            version: self.version(),
            build: setup.app.build(),
            stuck: heal.poison.stuck().cloned(),
            skips: Vec::from_iter(heal.poison.skips().iter().rev().take(SHOWN_SKIPS).copied()),
            era: setup.members.charter.era,
            charter: setup.members.era,
            closed_by: (execution.head().tenure.closing.as_ref()).map(|closing| closing.charter),
            // Only its host and its driver can tell these.
            role: Role::default(),
            voters: Default::default(),
            followers: Vec::new(),
            counters: self.counters,
        }
    }

    pub(super) fn hears(&self, peer: &Peer) -> bool {
        peer.is_heard(&self.setup.tuning, self.now)
    }

    /// How far the cluster is known to have come.
    pub(super) fn front(&self) -> (Epoch, Round) {
        let facts = self.facts();
        (facts.epoch(), facts.frontier().max(facts.round()))
    }

    /// Whether a replica that has `applied` so many rounds keeps up with the `lead`, for one
    /// that is a `round_trip` away.
    fn keeps_up(&self, applied: Round, lead: (Epoch, Round), round_trip: Duration) -> bool {
        let reach = applied.plus(self.setup.slack());
        reach >= lead.1 || reach >= self.memory.pace.trail.expected(lead, round_trip, self.now)
    }

    pub(super) fn state_of(&self, peer: &Peer) -> PeerState {
        let (facts, Memory { sync, heal, .. }) = (self.facts(), &self.memory);
        let in_epoch = peer.header.epoch == facts.epoch();
        let round_trip = peer.link.round_trip.get().unwrap_or_default();
        let dissents = || {
            !heal.divergence.is_in_doubt() && dissent_of(peer, facts, &sync.checkpoints).is_some()
        };
        if !self.hears(peer) {
            PeerState::Down
        } else if peer.is_faulty(&self.setup.tuning, self.now) || (in_epoch && dissents()) {
            PeerState::Lying
        } else if in_epoch
            && (peer.header.voting || !facts.quorum().contains(peer.id))
            && self.keeps_up(peer.header.applied, self.position(), round_trip)
        {
            PeerState::Up
        } else {
            PeerState::Behind
        }
    }

    /// The gravest thing that is wrong.
    fn trouble(&self) -> Option<(Health, String)> {
        let stop = self.memory.heal.stop.as_ref().map(Stop::health);
        stop.or_else(|| self.suspicion())
            .or_else(|| self.cluster_trouble())
            .or_else(|| self.own_trouble())
            .or_else(|| self.hand_over())
    }

    /// The voters that count on its side: itself, unless it is a follower.
    fn own_votes(&self) -> usize {
        usize::from(!self.setup.is_follower())
    }

    fn hand_over(&self) -> Option<(Health, String)> {
        let (closing, era) = (
            self.memory.head().tenure.closing.as_ref()?,
            self.setup.members.charter.era,
        );
        let (slot, next) = (self.setup.first_slot(closing.position), era.next());
        let why = format!(
            "era {era} closed at slot {slot}; commands wait until enough of its voters, and of \
             those of era {next}, have signed the opening state"
        );
        Some((Health::HandingOver, why))
    }

    /// Why it applies no further round.
    fn suspicion(&self) -> Option<(Health, String)> {
        let heal = &self.memory.heal;
        if let Some(why) = self.undeclared_change() {
            Some((Health::Halted, why))
        } else if let Some(command) = heal.poison.stuck() {
            let why = format!(
                "{command} has killed or hung this replica; `smr skip` shows it, and can order it \
                 skipped; a restart tries it again"
            );
            Some((Health::Halted, why))
        } else {
            let why = "its log no longer gives the results of its last moments; it asks its \
                       peers whether the program has changed";
            heal.recheck
                .claim()
                .map(|_| (Health::Repairing, why.into()))
        }
    }

    /// What this replica cannot end by catching up.
    fn cluster_trouble(&self) -> Option<(Health, String)> {
        let (facts, live) = (self.facts(), self.setup.quorum().live());
        let pending = self.memory.heal.consent.pending();
        let hears_few = self.heard_peers().count() + self.own_votes() < live;
        // One that waits in an era which the others have left hears nobody, and needs nobody.
        let waits_alone = pending.is_some_and(|pending| !pending.whole_cluster);
        if facts.is_halted() {
            Some((Health::Halted, HALTED.into()))
        } else if hears_few && !waits_alone {
            let absent = self.names(|peer| !self.hears(peer));
            let why = format!("needs {live} replicas to commit, and does not hear {absent}");
            Some((Health::NoQuorum, why))
        } else if let Some(pending) = pending {
            let loses = &pending.loses;
            let at = match hears_few || self.setup.is_follower() {
                true => ", giving `--at` this host's name or card",
                false => "",
            };
            let why = format!(
                "going on would lose {loses}; bring back any disk that has more, or see \
                 `smr recover` and accept the loss with `smr recover --accept-loss`{at}"
            );
            Some((Health::Waiting, why))
        } else if !facts.is_ordering() {
            let (absent, clocks) = (self.waiting_for(), self.stray_clocks());
            let why = format!("agreeing on a new epoch{absent}{clocks}");
            Some((Health::Recovering, why))
        } else if self.is_stalled() {
            let (slot, absent) = (self.setup.first_slot(facts.round()), self.waiting_for());
            let why = format!("work has stood still at slot {slot}{absent}");
            Some((Health::Stalled, why))
        } else {
            None
        }
    }

    /// What keeps it from voting in step with enough peers.
    fn own_trouble(&self) -> Option<(Health, String)> {
        let (facts, live) = (self.facts(), self.setup.quorum().live());
        let voters = self
            .heard_peers()
            .filter(|peer| peer.header.voting && peer.header.epoch == facts.epoch());
        if facts.is_diverged() {
            let why = "its results differ from its peers'; it waits for a certified state";
            Some((Health::Repairing, why.into()))
        } else if facts.in_roll_call && !facts.has_lost_votes() {
            let absent = self.names(|peer| peer.vetted.is_none());
            let why =
                format!("has just read its disk, and waits a moment for {absent} before it votes");
            Some((Health::Behind, why))
        } else if facts.unopened {
            let why = "it fetches the state with which its era opened";
            Some((Health::Behind, why.into()))
        } else if self.setup.is_follower() && facts.round() == Round(0) && facts.is_behind() {
            Some((Health::Behind, "it has yet to apply its first round".into()))
        } else if !facts.is_voting() && !self.setup.is_follower() {
            let why = "it lost votes, and votes again once a new batch of its own is decided";
            Some((Health::Repairing, why.into()))
        } else if self.memory.sync.downloader.current().is_some()
            || !self.keeps_up(facts.round(), self.front(), self.memory.pace.round_trip)
        {
            let slot = self.setup.first_slot(facts.frontier());
            Some((Health::Behind, format!("catching up to slot {slot}")))
        } else if voters.count() + self.own_votes() < live {
            let absent = self.names(|peer| self.state_of(peer) != PeerState::Up);
            let why = format!("needs {live} replicas to commit, and has no votes from {absent}");
            Some((Health::NoQuorum, why))
        } else {
            None
        }
    }

    /// Whom a recovery cannot do without, and the setting that would let it.
    fn waiting_for(&self) -> String {
        if self.heard_peers().count() == self.memory.peers.count() {
            return String::new();
        }
        let absent = self.names(|peer| !self.hears(peer));
        match self.setup.tuning.quorum_after {
            None => {
                format!("; a recovery waits for {absent}, as recovery.quorum_after is \"never\"")
            }
            Some(timer) => format!(
                "; a recovery waits for {absent} until recovery.quorum_after ({timer:?}) has passed"
            ),
        }
    }

    /// The clocks that are more than a pulse off. With liars about, they slow a recovery down.
    fn stray_clocks(&self) -> String {
        let agreed = agreed_offset(self.facts(), self.now);
        let offsets = self
            .heard_peers()
            .map(|peer| (peer.id, peer.clock_offset()));
        let named = offsets
            .chain([(self.setup.me, 0)])
            .filter_map(|(id, offset)| {
                let off = Duration::from_millis(offset.abs_diff(agreed));
                let way = if offset > agreed { "ahead" } else { "behind" };
                let words = || {
                    format!(
                        "; the clock of replica {id} is {} s {way}",
                        (off + HALF_A_SECOND).as_secs()
                    )
                };
                (off > self.setup.rules.pulse.max(HALF_A_SECOND)).then(words)
            });
        named.collect()
    }

    fn names(&self, which: impl Fn(&Peer) -> bool) -> String {
        let peers = self.memory.peers.iter().filter(|peer| which(peer));
        peers
            .map(|peer| format!("replica {}", peer.id))
            .collect::<Vec<_>>()
            .join(", ")
    }
}
