//! What lets a replica tell that its disk is an old copy.
//!
//! An old copy looks whole, so the evidence must come from outside. Each frame carries a
//! *stamp*: a count of the sender's synced votes, with a tag that only the sender can make.
//! Peers store the latest stamps and echo them. A replica that is shown a stamp of its own
//! which its disk cannot account for has forgotten votes, and no liar can make that up.

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::certificate::Checkpoint;
use crate::{
    batch::Nonce,
    id::{Digest, Round, Timestamp},
    lineage::Lineage,
};

/// How many lives in which it voted a replica remembers. Stamps of earlier ones are void.
const MAX_LIVES: usize = 16;
/// Stamps from here on are ignored, so that no stamp can push a generation to its end.
const LAST_GENERATION: u64 = 1 << 62;
/// No run gets from [`LAST_GENERATION`] to here, so this is corruption.
const ABSURD_GENERATION: u64 = LAST_GENERATION + (1 << 40);

/// How far a replica had voted, in one *life*: from one reading of its disk to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp {
    /// Grows from life to life. It follows the clock, but nothing that is safe rests on that.
    pub generation: u64,
    /// Names the life.
    pub life: Nonce,
    /// The syncs of that life which held votes.
    pub commits: u64,
    /// A keyed hash of the rest.
    pub tag: u64,
}

impl Stamp {
    fn tag_by(&self, secret: &Digest) -> u64 {
        let fields = [self.generation, self.life.0, self.commits].map(u64::to_le_bytes);
        Digest::of("smr stamp 1", &[&secret.0, fields.as_flattened()]).short()
    }

    fn is_of_same_life(&self, other: &Stamp) -> bool {
        (self.generation, self.life) == (other.generation, other.life)
    }
}

/// One of a replica's own lives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Life {
    last: Stamp,
    first_vote: Round,
}

/// The latest stamps: a replica's own, and its peers'. It goes to disk with each commit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamps {
    own: Life,
    /// By replica: the stamps of its two latest lives. A peer that comes back from an old disk
    /// must not overwrite the evidence before it has been shown it.
    peers: Vec<[Stamp; 2]>,
}

impl Stamps {
    /// What this replica's frames carry.
    pub fn own(&self) -> Stamp {
        self.own.last
    }

    /// These stamps after one more sync of votes, in `round`.
    pub(crate) fn after_votes(&self, round: Round, secret: &Digest) -> Stamps {
        let mut next = self.clone();
        let Life { last, first_vote } = &mut next.own;
        if last.commits == 0 {
            *first_vote = round;
        }
        last.commits = last.commits.saturating_add(1);
        last.tag = last.tag_by(secret);
        next
    }

    /// Keeps a stamp of `peer`, in a cluster of `n`.
    pub(crate) fn note(&mut self, peer: ReplicaId, stamp: Stamp, n: usize) {
        self.peers.resize(n, Default::default());
        let Some(kept) = self.peers.get_mut(peer.index()) else {
            return;
        };
        match kept.iter_mut().find(|known| known.is_of_same_life(&stamp)) {
            Some(known) if known.commits <= stamp.commits => *known = stamp,
            None if stamp.commits > 0 => *kept = [kept[1], stamp],
            _ => {}
        }
    }

    /// What to echo to `peer`.
    pub fn of(&self, peer: ReplicaId) -> [Stamp; 2] {
        self.peers.get(peer.index()).copied().unwrap_or_default()
    }

    /// Takes the peers' stamps from `memory`, which knows later ones than a disk that failed.
    pub(crate) fn restore_peers(&mut self, memory: &Stamps) {
        if !memory.peers.is_empty() {
            self.peers.clone_from(&memory.peers);
        }
    }
}

/// What a replica knows of how it came to where it is. It opens each segment of the log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Past {
    /// Stamps of earlier generations are void.
    floor: u64,
    /// The earlier lives in which it voted, oldest first.
    lives: Vec<Life>,
    /// It voted from this round on with an old copy of its disk, so its history may be a fork.
    pub strayed: Option<Round>,
    /// It has lost the end of its log, and has not voted since.
    pub cut_short: bool,
    /// The lineage of its epoch.
    pub lineage: Lineage,
    /// The state that it wrote from memory when its files were gone, until its log is past it.
    pub rescued: Option<Checkpoint>,
}

impl Past {
    /// That of a replica which knows that it has lost its log, and so all that it had stamped.
    pub(crate) fn forgotten(now: Timestamp) -> Past {
        Past {
            floor: now.0,
            ..Past::default()
        }
    }

    /// Ends the life in `stamps`, and begins the one named `life`.
    pub(crate) fn begin_life(&mut self, stamps: &mut Stamps, life: Nonce, now: Timestamp) {
        if stamps.own.last.commits > 0 {
            self.lives.push(stamps.own);
        }
        let expired = self.lives.len().saturating_sub(MAX_LIVES);
        for life in self.lives.drain(..expired) {
            self.floor = self.floor.max(life.last.generation.saturating_add(1));
        }
        let latest = self.lives.iter().map(|life| life.last.generation).max();
        let next = latest.map_or(0, |latest| latest.saturating_add(1));
        let mut generation = next.max(self.floor).max(now.0);
        if generation >= ABSURD_GENERATION {
            (generation, self.floor) = (now.0, now.0);
            self.lives.clear();
        }
        stamps.own = Life::default();
        (stamps.own.last.generation, stamps.own.last.life) = (generation, life);
    }

    /// Whether `echo` proves that this replica has forgotten votes.
    pub(crate) fn is_refuted_by(&self, echo: &Stamp, stamps: &Stamps, secret: &Digest) -> bool {
        let accounts =
            |life: &Life| life.last.is_of_same_life(echo) && life.last.commits >= echo.commits;
        echo.commits > 0
            && (self.floor..LAST_GENERATION).contains(&echo.generation)
            && !self.lives.iter().chain([&stamps.own]).any(accounts)
            && echo.tag == echo.tag_by(secret)
    }

    /// Draws the consequences of such a proof: notes whether it has voted since the forgotten
    /// life, and voids every stamp so far, so that none can be used against it twice.
    pub(crate) fn admit(&mut self, echo: &Stamp, stamps: &mut Stamps, now: Timestamp) {
        let own = stamps.own;
        let later = |life: &&Life| life.last.commits > 0 && life.last.generation > echo.generation;
        let since = self.lives.iter().chain([&own]).find(later);
        self.strayed = self.strayed.or(since.map(|life| life.first_vote));
        self.cut_short = true;
        self.floor = (echo.generation.max(own.last.generation).max(now.0)).saturating_add(1);
        self.lives.clear();
        stamps.own = Life::default();
        self.begin_life(stamps, own.last.life, now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: Digest = Digest([7; 32]);

    #[derive(Clone, Default)]
    struct Replica(Past, Stamps);

    impl Replica {
        fn start(&mut self, at: u64) {
            self.0.begin_life(&mut self.1, Nonce(at), Timestamp(at));
        }

        fn vote(&mut self, round: u64) -> Stamp {
            self.1 = self.1.after_votes(Round(round), &SECRET);
            self.1.own()
        }

        fn is_refuted_by(&self, echo: &Stamp) -> bool {
            self.0.is_refuted_by(echo, &self.1, &SECRET)
        }
    }

    #[test]
    fn no_stamp_of_its_own_refutes_a_replica_whatever_its_clock_does() {
        let (mut replica, mut stamps) = (Replica::default(), Vec::new());
        for life in 0..3 * MAX_LIVES as u64 {
            replica.start([1000 + life, 500 - life, 9000 + life][life as usize % 3]);
            stamps.extend((0..life % 3).map(|round| replica.vote(round)));
            assert!(!stamps.iter().any(|echo| replica.is_refuted_by(echo)));
        }
    }

    #[test]
    fn a_stamp_past_an_old_copy_refutes_it_once() {
        let mut replica = Replica::default();
        replica.start(100);
        replica.vote(0);
        let mut copy = replica.clone();
        let echo = replica.vote(1);
        copy.start(200);
        let forged = Stamp { commits: 9, ..echo };
        assert!(copy.is_refuted_by(&echo) && !copy.is_refuted_by(&forged));
        copy.0.admit(&echo, &mut copy.1, Timestamp(201));
        assert!(!copy.is_refuted_by(&echo));
        assert_eq!(copy.0.strayed, None);
    }

    #[test]
    fn a_copy_that_voted_before_it_was_shown_the_stamp_knows_from_where() {
        let mut replica = Replica::default();
        let mut copy = replica.clone();
        replica.start(100);
        let echo = replica.vote(0);
        for (at, round) in [(200, 4), (300, 8)] {
            copy.start(at);
            copy.vote(round);
        }
        assert!(copy.is_refuted_by(&echo));
        copy.0.admit(&echo, &mut copy.1, Timestamp(400));
        assert_eq!(copy.0.strayed, Some(Round(4)));
    }

    #[test]
    fn a_peer_s_new_life_does_not_overwrite_the_evidence_of_its_last() {
        let (mut peer, mut kept, id) = (Replica::default(), Stamps::default(), ReplicaId::new(1));
        peer.start(100);
        let (early, late) = (peer.vote(0), peer.vote(1));
        peer.start(200);
        let (silent, next) = (peer.1.own(), peer.vote(2));
        for stamp in [late, silent, next, early] {
            kept.note(id, stamp, 4);
        }
        assert_eq!(kept.of(id), [late, next]);
    }
}
