//! A replica's log lines: none while all is well, and few however bad it gets.

use std::{
    collections::HashMap,
    mem::{Discriminant, discriminant},
    time::Duration,
};

use smr_engine::{Order, Ruling};
use smr_mvc::ReplicaId;
use smr_transport::LinkError;
use tracing::{debug, error, info, warn};

use crate::{Digest, Event, Health, Status, clocks::Offset};

/// The least time between two lines of one kind.
const GAP: Duration = Duration::from_secs(10);
/// How many findings of damage may share a gap, as one accident brings several that differ.
const DAMAGES: u8 = 4;
/// Trouble that passes within this time, as at a start, is not worth a line.
const PATIENCE: Duration = Duration::from_secs(3);
/// How often a clock that stays far off is logged again.
const REMINDER: Duration = Duration::from_secs(600);

type Kind = (Discriminant<Event>, Option<ReplicaId>);

#[derive(Default)]
pub(super) struct Journal {
    events: HashMap<Kind, Burst>,
    health: Spell,
    shown: Option<Health>,
    links: HashMap<ReplicaId, Spell>,
    clocks: HashMap<ReplicaId, Spell>,
    /// The plan of the latest wait that was logged, and when.
    wait: Option<(Digest, Duration)>,
    /// The tickets of the losses that were logged.
    losses: Vec<Digest>,
    /// The ticket of the latest order that was logged.
    order: Option<Digest>,
}

/// The events of one kind since a gap began.
struct Burst {
    began: Duration,
    logged: u8,
    left_out: u64,
}

/// A stretch of trouble.
#[derive(Default)]
struct Spell {
    since: Option<Duration>,
    logged: Option<Duration>,
}

impl Spell {
    /// Notes that it goes on, and says whether it has lasted long enough to log.
    fn lasts(&mut self, now: Duration) -> bool {
        *self.since.get_or_insert(now) + PATIENCE <= now
    }

    /// Ends it, and says whether it was logged.
    fn end(&mut self) -> bool {
        std::mem::take(self).logged.is_some()
    }
}

impl Journal {
    pub fn event(&mut self, now: Duration, event: &Event) {
        let peer = match event {
            Event::PeerFault { peer, .. } => Some(*peer),
            Event::Certified(_) => return debug!("{event}"),
            Event::Entered { .. } => return info!("{event}"),
            _ => None,
        };
        let kind = (discriminant(event), peer);
        let most = if matches!(event, Event::Damage(_)) {
            DAMAGES
        } else {
            1
        };
        let burst = self.events.entry(kind).or_insert(Burst {
            began: now,
            logged: 0,
            left_out: 0,
        });
        if now >= burst.began + GAP {
            (burst.began, burst.logged) = (now, 0);
        }
        if burst.logged >= most {
            return burst.left_out += 1;
        }
        burst.logged += 1;
        let left_out = Some(std::mem::take(&mut burst.left_out)).filter(|count| *count > 0);
        match event {
            Event::Fetched { .. } | Event::Upgraded { .. } => info!(left_out, "{event}"),
            Event::Diverged { .. } | Event::GaveUp(_) | Event::DiskFailed(_) | Event::Halted(_) => {
                error!(left_out, "{event}");
            }
            _ => warn!(left_out, "{event}"),
        }
    }

    /// For a new era, whose replicas have other indexes.
    pub fn forget_peers(&mut self) {
        self.links.clear();
        self.clocks.clear();
    }

    pub fn order(&mut self, order: &Order) {
        if self.order.replace(order.ticket) != Some(order.ticket) {
            match order.ruling {
                Ruling::Accept => warn!("an operator accepted the loss"),
                Ruling::Acknowledge => info!("an operator acknowledged a loss"),
                Ruling::Skip => {
                    warn!(ticket = %order.ticket, "an operator ordered a command skipped")
                }
                Ruling::Switch => warn!("an operator ordered the switch to this build's version"),
            }
        }
    }

    fn losses(&mut self, now: Duration, status: &Status) {
        if let Some(pending) = &status.pending_loss
            && (self.wait).is_none_or(|(plan, at)| plan != pending.plan && at + GAP <= now)
        {
            self.wait = Some((pending.plan, now));
            error!(
                plan = %pending.plan,
                "waiting for an operator: going on would lose {}; `recover` says more",
                pending.loses
            );
        }
        let tickets = || status.losses.iter().map(|loss| &loss.ticket);
        if !tickets().eq(&self.losses) {
            for loss in (status.losses.iter()).filter(|loss| !self.losses.contains(&loss.ticket)) {
                error!(
                    aside = loss.aside,
                    "unacknowledged loss: {}; `recover --acknowledge` clears this", loss.what
                );
            }
            self.losses = tickets().copied().collect();
        }
    }

    fn clocks(&mut self, now: Duration, status: &Status) {
        for peer in &status.peers {
            let (id, offset) = (peer.replica, peer.clock_offset_ms.map(Offset));
            let Some(offset) = offset.filter(|offset| offset.is_far()) else {
                let ended = self.clocks.remove(&id).is_some_and(|mut spell| spell.end());
                if ended && offset.is_some() {
                    info!("the clock of replica {id} agrees with this replica's again");
                }
                continue;
            };
            let spell = self.clocks.entry(id).or_default();
            if spell.lasts(now) && spell.logged.is_none_or(|at| at + REMINDER <= now) {
                spell.logged = Some(now);
                let all = status.peers.iter().filter_map(|peer| peer.clock_offset_ms);
                let t = status.peers.len() / 3;
                let suspect = match Offset::confirmed(all, t).is_some_and(Offset::is_far) {
                    true => "other clocks differ too, so check the time on this host first",
                    false => "check the time on that host",
                };
                warn!("the clock of replica {id} is {offset}, as seen from here; {suspect}");
            }
        }
    }

    pub fn status(&mut self, now: Duration, status: &Status) {
        self.losses(now, status);
        self.clocks(now, status);
        let health = status.health;
        if health == Health::Ok {
            if self.health.end() {
                info!("healthy again");
            }
            (self.shown, self.wait) = (None, None);
        } else if self.health.lasts(now)
            && self.shown != Some(health)
            && self.health.logged.is_none_or(|at| at + GAP <= now)
        {
            (self.health.logged, self.shown) = (Some(now), Some(health));
            warn!(
                ?health,
                "{}",
                status.detail.as_deref().unwrap_or("not healthy")
            );
        }
    }

    /// A link that is down is reported anew at each try to make it.
    pub fn link(&mut self, now: Duration, peer: ReplicaId, state: &Result<(), LinkError>) {
        let spell = self.links.entry(peer).or_default();
        match state {
            Ok(()) if spell.end() => info!("the link to replica {peer} is up again"),
            // The transport logs refusals itself.
            Err(LinkError::Unreachable(why)) if spell.lasts(now) && spell.logged.is_none() => {
                spell.logged = Some(now);
                warn!("no link to replica {peer}: {why}; check that it runs and can be reached");
            }
            _ => {}
        }
    }
}
