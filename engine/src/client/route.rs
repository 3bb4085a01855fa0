//! Which replica to send through, and how long to wait for it. Only speed depends on this.

use std::time::Duration;

use smr_mvc::ReplicaId;

const LEAST_PATIENCE: Duration = Duration::from_millis(40);
const MOST_PATIENCE: Duration = Duration::from_secs(1);
/// A bundle takes up to seven message delays, and may wait out a round of five before that.
const ROUND_TRIPS: u32 = 6;
/// How long a client stays away from a home that failed it. Mostly the whole cluster was
/// slow for a moment, so the first stay is short; it doubles until the home serves again.
const SHORTEST_EXILE: Duration = Duration::from_millis(125);
const LONGEST_EXILE: Duration = Duration::from_secs(2);

pub(super) struct Route {
    links: Vec<(ReplicaId, bool)>,
    home: Option<ReplicaId>,
    preferred: ReplicaId,
    /// When to go home, and how long the next exile lasts.
    exiled_until: Duration,
    exile: Duration,
    /// The smoothed time from sending a bundle to its outputs.
    latency: Duration,
    /// To the replicas and back. It is known before any bundle has been served.
    round_trip: Duration,
}

impl Route {
    pub fn new(replicas: Vec<ReplicaId>, home: Option<ReplicaId>, instance: u64) -> Route {
        let spread = replicas[(instance % replicas.len() as u64) as usize];
        Route {
            links: replicas.into_iter().map(|id| (id, true)).collect(),
            home,
            preferred: home.unwrap_or(spread),
            exiled_until: Duration::ZERO,
            exile: SHORTEST_EXILE,
            latency: Duration::from_millis(20),
            round_trip: Duration::ZERO,
        }
    }

    pub fn set_round_trip(&mut self, round_trip: Duration) {
        self.round_trip = round_trip;
    }

    pub fn set_link(&mut self, replica: ReplicaId, up: bool) {
        if let Some(link) = self.links.get_mut(replica.index()) {
            link.1 = up;
        }
    }

    pub fn is_up(&self, replica: ReplicaId) -> bool {
        self.links.get(replica.index()).is_some_and(|link| link.1)
    }

    pub fn reachable(&self) -> impl Iterator<Item = ReplicaId> {
        self.links.iter().filter(|link| link.1).map(|link| link.0)
    }

    /// Where a new bundle goes.
    pub fn first(&mut self, now: Duration) -> ReplicaId {
        if let Some(home) = self.home.filter(|_| self.exiled_until <= now) {
            self.preferred = home;
        }
        if self.is_up(self.preferred) {
            self.preferred
        } else {
            self.after(self.preferred)
        }
    }

    /// Where a bundle goes that `failed` did not serve. New ones follow it.
    pub fn move_on(&mut self, failed: ReplicaId, now: Duration) -> ReplicaId {
        let next = self.after(failed);
        if self.preferred == failed && self.home == Some(failed) {
            self.exiled_until = now + self.exile;
            self.exile = (self.exile * 2).min(LONGEST_EXILE);
        }
        if self.preferred == failed || !self.is_up(self.preferred) {
            self.preferred = next;
        }
        next
    }

    fn after(&self, replica: ReplicaId) -> ReplicaId {
        let ring = self.links.iter().cycle().skip(replica.index() + 1);
        let next = ring.take(self.links.len()).find(|link| link.1);
        next.map_or(replica, |link| link.0)
    }

    /// One outage must not make the client slow to notice the next, so samples are capped.
    pub fn observe(&mut self, target: ReplicaId, latency: Duration) {
        if self.home == Some(target) && latency < self.patience(0) {
            self.exile = SHORTEST_EXILE;
        }
        self.latency = (self.latency * 7 + latency.min(self.patience(0))) / 8;
        // A busy client sends no probes, so this is what corrects one that was held up.
        self.round_trip = self.round_trip.min(latency);
    }

    pub fn latency(&self) -> Duration {
        self.latency
    }

    /// How long to wait for a bundle that has timed out `timeouts` times.
    pub fn patience(&self, timeouts: u32) -> Duration {
        let travel = self.round_trip * ROUND_TRIPS;
        let first = (self.latency * 4).max(LEAST_PATIENCE).max(travel);
        (first * (1 << timeouts.min(5))).min(MOST_PATIENCE + travel)
    }
}
