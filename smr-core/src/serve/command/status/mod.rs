//! `status`: asks every replica, and believes an accusation only from `t + 1` of them.

mod followers;

use std::time::Duration;

use serde::Serialize;
use smr_mvc::ReplicaId;

use self::followers::Follower;
use super::{
    Access, say,
    text::{names, plain},
};
use crate::{
    ClusterConfig, Era, Failure, Health, PeerState, PeerStatus, Remote, ReplicaConfig, Role,
    clocks::Offset, http::word, link, muster,
};

/// How long a replica has to answer before it counts as down.
const PATIENCE: Duration = Duration::from_secs(3);

/// Show one line for each replica; exit 0 if the cluster can commit
///
/// It asks over the replicas' TLS ports, so it works wherever a client does. It shows the voters of
/// the last era that it can learn of, and then their followers.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr status --dir prod
  smr status --dir prod --json | jq '.replicas[].state'")]
pub struct Status {
    #[command(flatten)]
    access: Access,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Exit 0 only if every voter is well and no loss is unacknowledged, as before taking one down
    #[arg(long)]
    all: bool,
}

impl Status {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let (cluster, key) = self.access.load()?;
        // A replica's own activations may lead further than the file beside them.
        let own = ReplicaConfig::load(self.access.dir.join("config.toml")).ok();
        let cluster = own.as_ref().map_or(cluster, |own| own.cluster.clone());
        let remote = Remote::new(&cluster, &key)?;
        link::wait_for_names(&cluster).await;
        let mut survey = Survey::take(&remote).await;
        let is_retired = own.is_some_and(|own| {
            let is_listed = remote
                .cluster()
                .replicas
                .iter()
                .any(|it| it.key == key.public());
            own.key().public() == key.public() && own.role() != Role::Follower && !is_listed
        });
        if is_retired {
            let refusing = survey.replicas.iter_mut().filter(|it| it.status.is_none());
            refusing.for_each(|row| row.state = "unknown".into());
        }
        if self.json {
            say(serde_json::to_string_pretty(&survey)?)?;
        } else {
            survey.lines().iter().try_for_each(say)?;
        }
        survey
            .verdict(self.all)
            .map_err(|failure| match is_retired {
                true => format!(
                    "this host is no member of era {}, so its key no longer gets in; give --key a \
                 client's key to ask the voters above",
                    survey.era
                )
                .into(),
                false => failure,
            })
    }
}

/// What the replicas say of themselves and of each other.
#[derive(Serialize)]
pub struct Survey {
    era: Era,
    can_commit: bool,
    healthy: usize,
    needed: usize,
    /// Over all replicas, each of which lists a loss of the whole cluster.
    unacknowledged_losses: usize,
    replicas: Vec<Row>,
    followers: Vec<Follower>,
}

#[derive(Serialize)]
struct Row {
    replica: ReplicaId,
    name: String,
    address: String,
    /// `down`, `unknown`, `unreachable`, `cut_off`, `duplicated`, `lying`, or a word of [`Health`].
    state: String,
    note: Option<String>,
    /// How far its clock is ahead, by the word of `t + 1` others.
    clock_offset_ms: Option<i64>,
    status: Option<crate::Status>,
}

type Reply = Result<crate::Status, String>;

impl Survey {
    /// Asks all replicas at once.
    pub async fn take(remote: &Remote) -> Survey {
        let (cluster, replies) = muster::statuses(&remote.clone().with_timeout(PATIENCE)).await;
        Survey::judge(&cluster, &replies)
    }

    fn judge(cluster: &ClusterConfig, replies: &[Reply]) -> Survey {
        let quorum = cluster.quorum();
        let rows = quorum.replicas().zip(&cluster.replicas).zip(replies);
        let replicas: Vec<Row> = rows
            .map(|((replica, member), reply)| {
                let (state, note) = diagnose(replica, reply, replies, quorum.t());
                let offsets = views(replica, replies).filter_map(|(_, view)| view.clock_offset_ms);
                Row {
                    clock_offset_ms: Offset::confirmed(offsets, quorum.t()).map(|offset| offset.0),
                    replica,
                    name: member.name.clone(),
                    address: member.address.clone(),
                    state,
                    note,
                    status: reply.clone().ok(),
                }
            })
            .collect();
        let healthy = replicas.iter().filter(|row| row.state == "ok").count();
        let needed = quorum.live();
        Survey {
            era: cluster.era(),
            followers: followers::confirmed(replies.iter().flatten(), quorum.t()),
            can_commit: healthy >= needed,
            healthy,
            needed,
            unacknowledged_losses: replies
                .iter()
                .flatten()
                .map(|status| status.losses.len())
                .sum(),
            replicas,
        }
    }

    fn lines(&self) -> Vec<String> {
        let voters = self.replicas.iter().map(|it| (&it.address, &it.name));
        let hosts = voters.chain(self.followers.iter().map(|it| (&it.address, &it.name)));
        let widths = hosts.fold((0, 0), |(addresses, names), (address, name)| {
            (address.len().max(addresses), name.len().max(names))
        });
        let voters = self.replicas.iter().map(|row| row.line(widths));
        let followers = self.followers.iter().map(|it| it.line(widths));
        voters.chain(followers).collect()
    }

    /// Whether every replica is well.
    pub fn all_ok(&self) -> bool {
        self.healthy == self.replicas.len()
    }

    /// Whether some replica will not get well without an operator, and what it says.
    pub fn needs_operator(&self) -> Option<String> {
        let stuck = |row: &&Row| ["waiting", "halted", "forked"].contains(&&*row.state);
        let row = self.replicas.iter().find(stuck)?;
        let note = plain(row.note.as_deref().unwrap_or_default());
        Some(format!("replica {} is {}: {note}", row.replica, row.state))
    }

    /// Names the replicas that list an unacknowledged loss, if any does.
    pub fn losses(&self) -> Option<String> {
        let lost = |row: &&Row| {
            row.status
                .as_ref()
                .is_some_and(|status| !status.losses.is_empty())
        };
        let replicas = Vec::from_iter(self.replicas.iter().filter(lost).map(|row| row.replica));
        let who = names(&replicas);
        (!replicas.is_empty()).then(|| format!("a loss is unacknowledged at {who}"))
    }

    /// Fails, naming the replicas that are not well, unless enough of them, or `all`, are.
    fn verdict(&self, all: bool) -> Result<(), Failure> {
        let problem = match self.can_commit {
            true if !all => return Ok(()),
            true if self.all_ok() => {
                let advise = |losses| Err(format!("{losses}; `recover` says what was lost").into());
                return self.losses().map_or(Ok(()), advise);
            }
            true => "not every replica is well".into(),
            false if self.replicas.iter().all(|row| row.status.is_none()) => {
                let first = self.replicas.first().and_then(|row| row.note.as_deref());
                return Err(
                    format!("no replica answers: {}", plain(first.unwrap_or_default())).into(),
                );
            }
            false => format!(
                "the cluster cannot commit: it needs {} healthy replicas",
                self.needed
            ),
        };
        let unwell: Vec<String> = (self.replicas.iter().filter(|row| row.state != "ok"))
            .map(|row| format!("replica {}: {}", row.replica, row.state))
            .collect();
        let advice = match self.replicas.iter().any(|row| row.state == "waiting") {
            true => "; `recover` says what going on would lose",
            false => "",
        };
        Err(format!("{problem} ({}){advice}", unwell.join(", ")).into())
    }
}

/// What each other replica that answered says of `replica`: one word each, however many it gave.
fn views(replica: ReplicaId, all: &[Reply]) -> impl Iterator<Item = (usize, &PeerStatus)> {
    let others = all
        .iter()
        .enumerate()
        .filter(move |(i, _)| *i != replica.index());
    others.filter_map(move |(i, reply)| {
        let peers = &reply.as_ref().ok()?.peers;
        Some((i, peers.iter().find(|peer| peer.replica == replica)?))
    })
}

fn diagnose(replica: ReplicaId, own: &Reply, all: &[Reply], t: usize) -> (String, Option<String>) {
    // This comes first, for it is the cause of whatever else the two seem to do.
    let witnesses =
        Vec::from_iter(views(replica, all).filter_map(|(i, view)| view.duplicated.then_some(i)));
    if witnesses.len() > t {
        let note = format!(
            "two processes use the same key, say replicas {witnesses:?}, whose logs name the hosts; stop one"
        );
        return ("duplicated".into(), Some(note));
    }
    let who = |says: &dyn Fn(&crate::Status) -> bool| -> Vec<usize> {
        let others = all
            .iter()
            .enumerate()
            .filter(|(i, _)| *i != replica.index());
        others
            .filter_map(|(i, reply)| reply.as_ref().is_ok_and(says).then_some(i))
            .collect()
    };
    let sees = |other: &crate::Status, state| {
        other
            .peers
            .iter()
            .any(|peer| peer.replica == replica && peer.state == state)
    };
    let accusers = who(&|other| {
        sees(other, PeerState::Lying) || own.as_ref().is_ok_and(|own| contradict(own, other))
    });
    if accusers.len() > t {
        let note = format!(
            "replicas {accusers:?} saw it break the protocol or hold another log; check that machine"
        );
        return ("lying".into(), Some(note));
    }
    let own = match own {
        Ok(own) => own,
        Err(cause) if who(&|other| sees(other, PeerState::Up)).len() > t => {
            return (
                "unreachable".into(),
                Some(format!("its peers still hear it: {cause}")),
            );
        }
        Err(cause) => return ("down".into(), Some(cause.clone())),
    };
    let (trailed, deaf) = (
        who(&|o| sees(o, PeerState::Behind)),
        who(&|o| sees(o, PeerState::Down)),
    );
    if own.health != Health::Ok {
        (word(own.health), own.detail.clone())
    } else if deaf.len() > t {
        (
            "cut_off".into(),
            Some(format!("replicas {deaf:?} do not hear it")),
        )
    } else if trailed.len() > t {
        (
            word(Health::Behind),
            Some(format!("replicas {trailed:?} say so")),
        )
    } else {
        let note = format!("disputed by replicas {accusers:?}, too few to be sure");
        (word(Health::Ok), (!accusers.is_empty()).then_some(note))
    }
}

/// Whether two replicas give different hashes for one place in the log.
fn contradict(a: &crate::Status, b: &crate::Status) -> bool {
    (a.epoch, a.applied_slot) == (b.epoch, b.applied_slot) && a.log_digest != b.log_digest
}

impl Row {
    /// With so much room for the address and the name. Scripts count on the order up to `repairs`.
    fn line(&self, (addresses, names): (usize, usize)) -> String {
        let mut line = format!(
            "replica {}  {:addresses$}  {:11}",
            self.replica, self.address, self.state
        );
        if let Some(status) = &self.status {
            let checkpoint = status
                .checkpoint
                .map_or("none".into(), |at| at.slot.to_string());
            line += &format!(
                "  epoch {}  slot {}  log {:?}  checkpoint {checkpoint}  repairs {}",
                status.epoch, status.applied_slot, status.log_digest, status.counters.repairs
            );
        }
        line += &format!("  {:names$}", self.name);
        if let Some(status) = &self.status {
            line += &format!("  era {}  {}", status.era, status.version);
            if status.build != status.version {
                line += &format!("  build has {}", status.build);
            }
            if let Some(loss) = status.losses.last() {
                let (count, what) = (status.losses.len(), plain(&loss.what));
                line += &format!("  unacknowledged losses {count} ({what})");
            }
        }
        if let Some(offset) = self
            .clock_offset_ms
            .map(Offset)
            .filter(|offset| offset.is_far())
        {
            line += &format!("  clock {offset}");
        }
        if let Some(note) = &self.note {
            line += &format!("  ({})", plain(note));
        }
        line
    }
}

#[cfg(test)]
mod tests;
