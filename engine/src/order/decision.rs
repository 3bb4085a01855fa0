//! The outcome of a whole round, and how this replica came to know it.

use smr_mvc::{Decision, Mvc, Quorum, ReplicaId};

use super::window::Window;
use crate::{
    batch::{Entry, Value},
    facts::Facts,
    id::{Digest, Epoch, Round},
    status::{Path, SlotResult},
};

/// A round that was applied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Applied {
    /// Its epoch.
    pub epoch: Epoch,
    /// Its number.
    pub round: Round,
    /// The log's hash chain after it.
    pub chain: Digest,
    /// Each lane's slot.
    pub slots: Vec<(SlotResult, Path)>,
    /// The commands that applied.
    pub commands: u64,
}

/// A decided round.
#[derive(Debug)]
pub(crate) struct Decided {
    pub entry: Entry,
    paths: Vec<Path>,
}

impl Decided {
    /// An entry that `t + 1` peers have in their logs.
    pub fn from_log(entry: Entry) -> Decided {
        Decided {
            paths: vec![Path::Log; entry.0.len()],
            entry,
        }
    }

    /// The present round, once every object has decided.
    pub fn from_votes(facts: Facts, window: &Window) -> Option<Decided> {
        // A decision may count this replica's own votes, which a crash could still take back.
        let votes = window
            .get(facts.round())
            .filter(|votes| !votes.has_unsaved_vote())?;
        let (mut values, mut paths) = (Vec::new(), Vec::new());
        for (lane, object) in facts.quorum().replicas().zip(votes.objects()) {
            let (value, path) = match object.row().decided {
                _ if facts.is_banned(lane) => (Some(Value::Skip), Path::Unanimous),
                Some(Decision::Value(value)) => {
                    (Some(value), path_of(object, &value, facts.quorum()))
                }
                Some(Decision::NoValue) => (None, Path::Contested),
                None => return None,
            };
            values.push(value);
            paths.push(path);
        }
        Some(Decided {
            entry: Entry(values),
            paths,
        })
    }

    /// Whether other disks hold enough to decide it again, so that answers need not wait for this one.
    pub fn is_backed(&self) -> bool {
        !self.paths.contains(&Path::Contested)
    }

    /// Whether the owner of `lane` got its batch or its pass.
    pub fn serves(&self, lane: ReplicaId) -> bool {
        matches!(
            self.entry.0.get(lane.index()),
            Some(Some(Value::Batch(_) | Value::Pass(_)))
        )
    }

    pub fn slots(&self) -> Vec<(SlotResult, Path)> {
        self.entry
            .0
            .iter()
            .map(result_of)
            .zip(self.paths.iter().copied())
            .collect()
    }
}

fn path_of(object: &Mvc<Value>, value: &Value, quorum: Quorum) -> Path {
    let backers = quorum
        .replicas()
        .filter(|id| object.proposal_of(*id) == Some(value));
    match backers.count() {
        all if all == quorum.n() => Path::Unanimous,
        most if most >= quorum.live() => Path::Quorum,
        _ => Path::Contested,
    }
}

fn result_of(value: &Option<Value>) -> SlotResult {
    match value {
        Some(Value::Batch(_)) => SlotResult::Batch,
        Some(Value::Pass(_)) => SlotResult::Pass,
        Some(Value::Skip) => SlotResult::Skip,
        None => SlotResult::NoValue,
    }
}
