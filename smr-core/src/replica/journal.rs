//! A replica's log lines: none while all is well, and few however bad it gets.

use std::{
    collections::HashMap,
    mem::{Discriminant, discriminant},
    time::Duration,
};

use smr_mvc::ReplicaId;
use smr_transport::LinkError;
use tracing::{debug, error, info, warn};

use crate::{Event, Health, Status};

/// The least time between two lines of one kind.
const GAP: Duration = Duration::from_secs(10);
/// Trouble that passes within this time, as at a start, is not worth a line.
const PATIENCE: Duration = Duration::from_secs(3);

type Kind = (Discriminant<Event>, Option<ReplicaId>);

#[derive(Default)]
pub(super) struct Journal {
    /// When each kind was last logged, and how many have been left out since.
    events: HashMap<Kind, (Duration, u64)>,
    health: Spell,
    shown: Option<Health>,
    links: HashMap<ReplicaId, Spell>,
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
            _ => None,
        };
        let kind = (discriminant(event), peer);
        let left_out = match self.events.get_mut(&kind) {
            Some((last, left_out)) if now < *last + GAP => return *left_out += 1,
            entry => entry.map(|entry| entry.1).filter(|count| *count > 0),
        };
        self.events.insert(kind, (now, 0));
        match event {
            Event::Fetched { .. } => info!(left_out, "{event}"),
            Event::Diverged { .. } | Event::GaveUp(_) | Event::DiskFailed(_) | Event::Halted(_) => {
                error!(left_out, "{event}");
            }
            _ => warn!(left_out, "{event}"),
        }
    }

    pub fn status(&mut self, now: Duration, status: &Status) {
        let health = status.health;
        if health == Health::Ok {
            if self.health.end() {
                info!("healthy again");
            }
            self.shown = None;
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
