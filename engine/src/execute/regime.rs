//! Which rules are in force, and when the log moves on to newer ones.
//!
//! Every batch announces its owner's build. Once all lanes have announced newer rules, each
//! confirms that in a further batch, so that a replica which has since gone down or back does not
//! count. The switch follows the last confirmation, or the word of `n - t` lanes whose operator
//! insists. Either way a correct replica has the rules, so `t` liars cannot force a switch.

use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId};

use crate::{
    codec::Canon,
    version::{Announcement, Dialect, Stance, Version},
};

/// Replicas keep two checkpoints, and the log from the older. After so many, nobody needs what
/// came before: neither the old rules, nor the order that skipped a command.
const CHECKPOINTS_TO_FORGET: u8 = 2;

/// The versions of smr's own rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Ruleset {
    /// Version 0. A lane's outputs go to whichever bundle comes first, all keys share the client
    /// table, and the agreed time may lag.
    First,
    /// Version 1. Outputs, work and the client table are shared fairly, a bundle waits for the
    /// agreed time to reach it, and the canonical encoding has its second form.
    Fair,
}

impl Ruleset {
    pub(super) fn of(version: u32) -> Result<Ruleset, String> {
        match version {
            0 => Ok(Ruleset::First),
            1 => Ok(Ruleset::Fair),
            _ => Err(format!(
                "it takes version {version} of smr's rules, and this build has version {}",
                Version::FRAMEWORK
            )),
        }
    }

    pub(crate) fn version(self) -> u32 {
        self as u32
    }

    pub(super) fn canon(self) -> Canon {
        match self {
            Ruleset::First => Canon::First,
            Ruleset::Fair => Canon::Second,
        }
    }
}

/// What the log says of versions. The state machine's own is that of the state.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Regime {
    /// smr's rules in force.
    pub rules: Ruleset,
    /// Whether a batch has applied. The first one sets the versions that the log starts with.
    pub founded: bool,
    /// The oldest version of the state machine whose clients are still served.
    pub oldest_client: u32,
    /// Each lane's latest announcement.
    pub builds: Vec<Option<Announcement>>,
    /// How many of the next rounds end in a checkpoint, whatever else decides that.
    pub checkpoints_due: u8,
}

impl Regime {
    pub(super) fn unfounded() -> Regime {
        Regime {
            rules: Ruleset::Fair,
            founded: false,
            ..Regime::unannounced()
        }
    }

    /// That of a log which only the first release has written to.
    pub(super) fn unannounced() -> Regime {
        Regime {
            rules: Ruleset::First,
            founded: true,
            oldest_client: 0,
            builds: Vec::new(),
            checkpoints_due: 0,
        }
    }

    /// That of a log whose `first` batch announces so. All replicas are taken to have that build.
    pub(super) fn founded_by(first: Announcement, quorum: Quorum) -> Result<Regime, String> {
        Ok(Regime {
            rules: Ruleset::of(first.build.framework)?,
            founded: true,
            oldest_client: first.oldest_client,
            builds: vec![Some(first); quorum.n()],
            checkpoints_due: 0,
        })
    }

    /// Whether it has anything to add to the first release's traces and snapshots.
    pub(super) fn is_unannounced(&self) -> bool {
        *self == Regime::unannounced()
    }

    /// What the owner of `lane` last announced.
    pub(crate) fn announced(&self, lane: ReplicaId) -> Option<Announcement> {
        self.builds.get(lane.index()).copied().flatten()
    }

    pub(super) fn announce(&mut self, lane: ReplicaId, new: Announcement, quorum: Quorum) {
        self.builds.resize(quorum.n(), None);
        if self.announced(lane).map(|old| old.build) != Some(new.build) {
            self.withdraw(Stance::Confirms);
        }
        if let Some(own) = self.builds.get_mut(lane.index()) {
            *own = Some(new);
        }
    }

    fn withdraw(&mut self, stance: Stance) {
        for announcement in self.builds.iter_mut().flatten() {
            if announcement.stance == stance {
                announcement.stance = Stance::Has;
            }
        }
    }

    /// The newest rules that `count` lanes of some stances have, if newer than those `in_force`.
    fn shared(
        &self,
        count: usize,
        counts: impl Fn(Stance) -> bool,
        in_force: Version,
    ) -> Option<Version> {
        let reached = |part: fn(&Version) -> u32| {
            let lanes = self.builds.iter().flatten();
            let lanes = lanes.filter(|lane| counts(lane.stance) && lane.build.exceeds(in_force));
            let mut parts: Vec<u32> = lanes.map(|lane| part(&lane.build)).collect();
            parts.sort_unstable_by(|a, b| b.cmp(a));
            Some(part(&in_force).max(*parts.get(count - 1)?))
        };
        let shared = Version {
            app: reached(|version| version.app)?,
            framework: reached(|version| version.framework)?,
        };
        shared.exceeds(in_force).then_some(shared)
    }

    /// Whether all lanes have newer rules, and should now confirm it.
    pub(crate) fn awaits_confirmation(&self, in_force: Version, quorum: Quorum) -> bool {
        self.shared(quorum.n(), |_| true, in_force).is_some()
    }

    /// The rules to switch to now.
    pub(super) fn switch_due(&self, in_force: Version, quorum: Quorum) -> Option<Version> {
        let insisted = self.shared(quorum.live(), |stance| stance == Stance::Insists, in_force);
        insisted.or_else(|| self.shared(quorum.n(), |stance| stance != Stance::Has, in_force))
    }

    /// After a switch, and at the start of an epoch.
    pub(super) fn withdraw_stances(&mut self) {
        self.withdraw(Stance::Confirms);
        self.withdraw(Stance::Insists);
    }

    /// Has the log up to here dropped as soon as it can be.
    pub(super) fn leave_behind(&mut self) {
        self.checkpoints_due = CHECKPOINTS_TO_FORGET;
    }

    pub(super) fn take_checkpoint(&mut self) -> bool {
        let due = self.checkpoints_due.min(CHECKPOINTS_TO_FORGET);
        self.checkpoints_due = due.saturating_sub(1);
        due > 0
    }

    /// Whether version `app` of the state machine serves such a client.
    pub(super) fn serves(&self, client: Dialect, app: u32) -> bool {
        client.oldest <= app && self.oldest_client.min(app) <= client.newest
    }
}
