//! Where a replica stands: what pacing, ordering, syncing and healing may read, but not change.

use smr_mvc::{Quorum, ReplicaId};

use crate::{
    execute::{Execution, Head},
    id::{Epoch, Round},
    peers::{Peer, Peers},
    settings::OnDivergence,
    setup::Setup,
    store::Journal,
};

/// A read-only look at the replica. It has no clock, so no answer here rests on a timer.
#[derive(Clone, Copy)]
pub(crate) struct Facts<'a> {
    pub setup: &'a Setup,
    pub execution: &'a Execution,
    pub journal: &'a Journal,
    pub peers: &'a Peers,
    /// The round of the newest certified checkpoint.
    pub base: Round,
    /// The position from which its state is known to be its own alone.
    pub diverged_at: Option<Round>,
    /// It does nothing but try its disk again from time to time.
    pub stopped: bool,
    /// It waits for an operator to decide on a loss.
    pub awaits_operator: bool,
    /// It has read its disk, and has yet to hear whether that is an old copy.
    pub in_roll_call: bool,
    /// It applies no further round, as its program or a command is under suspicion.
    pub held: bool,
    /// It has no state of its era, which began with one. Its first state stands for nothing.
    pub unopened: bool,
}

impl<'a> Facts<'a> {
    pub fn quorum(&self) -> Quorum {
        self.setup.quorum()
    }

    pub fn epoch(&self) -> Epoch {
        self.execution.epoch()
    }

    pub fn head(&self) -> &'a Head {
        self.execution.head()
    }

    /// The present round, which is also the number of rounds applied.
    pub fn round(&self) -> Round {
        self.execution.round()
    }

    /// The position that clients are told, from which their bundles count their age.
    pub fn told_position(&self) -> (Epoch, Round) {
        match self.setup.opening.as_ref().filter(|_| self.unopened) {
            Some(opening) => (opening.checkpoint.epoch, opening.checkpoint.round),
            None => (self.epoch(), self.head().told_position()),
        }
    }

    /// The number of rounds on disk.
    pub fn durable(&self) -> Round {
        self.journal.durable(self.round())
    }

    pub fn promise(&self) -> Epoch {
        self.journal.standing().promise
    }

    pub fn is_banned(&self, lane: ReplicaId) -> bool {
        self.head().is_banned(lane, self.quorum())
    }

    pub fn is_diverged(&self) -> bool {
        self.diverged_at.is_some()
    }

    /// Whether it still keeps to the epoch of its log.
    pub fn is_ordering(&self) -> bool {
        self.promise() == self.epoch()
    }

    pub fn has_lost_votes(&self) -> bool {
        self.journal.standing().votes_from.is_none()
    }

    /// Whether it needs a new batch of its own decided, to vote again.
    pub fn is_rejoining(&self) -> bool {
        self.has_lost_votes() && !self.in_roll_call && !self.setup.is_follower()
    }

    /// Whether it leaves the next step to its operator, and so joins no recovery.
    pub fn is_halted(&self) -> bool {
        self.held || (self.is_diverged() && self.setup.tuning.on_divergence == OnDivergence::Halt)
    }

    /// Whether it takes part in ordering at all.
    pub fn is_voting(&self) -> bool {
        self.is_ordering()
            && !self.has_lost_votes()
            && !self.in_roll_call
            && !self.setup.is_follower()
            && !self.unopened
            && self.round() < Head::LAST_ROUND
            && !self.is_diverged()
    }

    pub fn may_answer(&self) -> bool {
        !self.stopped
            && !self.held
            && !self.unopened
            && self.is_ordering()
            && !self.is_diverged()
            && !self.awaits_operator
    }

    /// The peers whose logs are of this replica's epoch.
    pub fn peers_in_epoch(&self) -> impl Iterator<Item = &'a Peer> + Clone + use<'a> {
        self.peers.in_epoch(self.epoch())
    }

    /// Whether so many peers went on from old disks that its epoch may have two histories. It then
    /// takes none in place of its own, and leaves the choice to a recovery.
    pub fn may_be_forked(&self) -> bool {
        let strayed = self.peers_in_epoch().filter(|peer| peer.header.strayed);
        strayed.count() >= self.quorum().weak()
    }

    /// The number of rounds that `t + 1` peers, and so a correct one, have on disk.
    pub fn frontier(&self) -> Round {
        self.peers.frontier(self.epoch(), self.quorum())
    }

    /// Whether a correct peer has the present round on its disk.
    pub fn is_behind(&self) -> bool {
        self.frontier() > self.round()
    }

    /// Whether it trails so far that it should only catch up.
    pub fn is_far_behind(&self) -> bool {
        self.frontier() > self.round().plus(self.setup.slack())
    }

    /// No round before this one is kept. Whoever voted a whole window later had recycled it.
    pub fn lowest_open_round(&self) -> Round {
        let votes_from = self.journal.standing().votes_from.unwrap_or(self.round());
        self.round()
            .minus(self.setup.width())
            .max(self.base)
            .max(votes_from)
    }
}
