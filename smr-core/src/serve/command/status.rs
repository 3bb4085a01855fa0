//! `status`: asks every replica, and believes an accusation only from `t + 1` of them.

use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;
use smr_mvc::ReplicaId;

use super::{
    Access, say,
    text::{names, plain},
};
use crate::{
    ClusterConfig, Failure, Health, PeerState, PeerStatus, Remote, clocks::Offset, http::word, link,
};

/// How long a replica has to answer before it counts as down.
const PATIENCE: Duration = Duration::from_secs(3);

/// Show one line for each replica; exit 0 if the cluster can commit
///
/// It asks over the replicas' TLS ports, so it works wherever a client does.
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
    /// Exit 0 only if every replica is well and no loss is unacknowledged, as before taking one down
    #[arg(long)]
    all: bool,
}

impl Status {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let (cluster, key) = self.access.load()?;
        let remote = Remote::new(&cluster, &key)?;
        link::wait_for_names(&cluster).await;
        let survey = Survey::take(&cluster, &remote).await;
        if self.json {
            say(serde_json::to_string_pretty(&survey)?)?;
        } else {
            let width = cluster.replicas.iter().map(|m| m.address.len()).max();
            for row in &survey.replicas {
                say(row.line(width.unwrap_or(0)))?;
            }
        }
        survey.verdict(self.all)
    }
}

/// What the replicas say of themselves and of each other.
#[derive(Serialize)]
pub struct Survey {
    can_commit: bool,
    healthy: usize,
    needed: usize,
    /// Over all replicas, each of which lists a loss of the whole cluster.
    unacknowledged_losses: usize,
    replicas: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    replica: ReplicaId,
    address: String,
    /// `down`, `unreachable`, `cut_off`, `duplicated`, `lying`, or a word of [`Health`].
    state: String,
    note: Option<String>,
    /// How far its clock is ahead, by the word of `t + 1` others.
    clock_offset_ms: Option<i64>,
    status: Option<crate::Status>,
}

type Reply = Result<crate::Status, String>;

impl Survey {
    /// Asks all replicas at once.
    pub async fn take(cluster: &ClusterConfig, remote: &Remote) -> Survey {
        let remote = remote.clone().with_timeout(PATIENCE);
        let ask = async |replica| remote.status(replica).await.map_err(|why| why.to_string());
        Survey::judge(
            cluster,
            &join_all(cluster.quorum().replicas().map(ask)).await,
        )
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

    /// Whether every replica is well.
    pub fn all_ok(&self) -> bool {
        self.healthy == self.replicas.len()
    }

    /// Whether some replica will not get well without an operator, and what it says.
    pub fn needs_operator(&self) -> Option<String> {
        let stuck = |row: &&Row| ["waiting", "halted"].contains(&&*row.state);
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
    fn line(&self, width: usize) -> String {
        let mut line = format!(
            "replica {}  {:width$}  {:11}",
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
            line += &format!("  {}", status.version);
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
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::config::dealer::{Deal, Place};

    /// Four healthy replies, as `change` leaves them; `null` is a replica that gave none.
    fn survey(change: impl Fn(&mut [Value; 4])) -> Survey {
        let places = [0, 1, 2, 3].map(|i| Place::on_host("127.0.0.1", i, 7400).unwrap());
        let cluster = Deal::from_seed("kv", &places, [0; 32]).unwrap().cluster;
        let peers = [0, 1, 2, 3]
            .map(|i| json!({"replica": i, "state": "up", "applied_slot": 8, "faults": 0}));
        let mut replies = [0, 1, 2, 3].map(|i| {
            json!({
                "replica": i, "health": "ok", "epoch": 0, "applied_slot": 8, "log_digest": "11".repeat(32),
                "log_start": 0, "window_used": 0, "window_size": 8, "peers": peers,
                "repairs": 0, "recoveries": 0, "states_given_up": 0, "commands": 0,
            })
        });
        change(&mut replies);
        let read = |reply| serde_json::from_value(reply).map_err(|error| error.to_string());
        Survey::judge(&cluster, &replies.map(read))
    }

    fn states(survey: &Survey) -> Vec<&str> {
        survey.replicas.iter().map(|row| &*row.state).collect()
    }

    #[test]
    fn it_takes_more_than_t_accusers_to_name_a_replica() {
        for (seen, named) in [
            ("lying", "lying"),
            ("behind", "behind"),
            ("down", "cut_off"),
        ] {
            let one = survey(|all| all[0]["peers"][3]["state"] = seen.into());
            assert_eq!(states(&one), ["ok"; 4]);
            let two = survey(|all| (0..2).for_each(|i| all[i]["peers"][3]["state"] = seen.into()));
            assert_eq!(states(&two), ["ok", "ok", "ok", named]);
            assert!(two.can_commit);
        }
    }

    #[test]
    fn a_replica_with_another_log_is_named_and_the_others_are_not() {
        let survey = survey(|all| all[1]["log_digest"] = "22".repeat(32).into());
        assert_eq!(states(&survey), ["ok", "lying", "ok", "ok"]);
    }

    #[test]
    fn it_takes_more_than_t_to_name_a_duplicate_or_a_clock() {
        for (witnesses, state, named) in [(1, "ok", false), (2, "duplicated", true)] {
            let survey = survey(|all| {
                for reply in &mut all[..witnesses] {
                    reply["peers"][3]["duplicated"] = true.into();
                    reply["peers"][2]["clock_offset_ms"] = (-7_200_000).into();
                    // To say it twice does not make it two.
                    let peers = reply["peers"].as_array_mut().unwrap();
                    peers.extend(peers.clone());
                }
            });
            assert_eq!(states(&survey), ["ok", "ok", "ok", state]);
            assert_eq!(
                survey.replicas[2].line(0).ends_with("clock 2h behind"),
                named
            );
        }
    }

    #[test]
    fn a_loss_fails_only_the_check_of_all() {
        let loss = json!({"ticket": "33".repeat(32), "at": 1, "what": "slots\n4 to 7", "aside": 1});
        let survey = survey(|all| all[2]["losses"] = json!([loss]));
        assert!(survey.verdict(false).is_ok());
        let error = survey.verdict(true).unwrap_err().to_string();
        assert!(error.contains("unacknowledged at replica 2"), "{error}");
        assert!((survey.replicas[2].line(0)).ends_with("losses 1 (slots 4 to 7)"));
    }

    #[test]
    fn two_unwell_replicas_of_four_cannot_commit() {
        let survey = survey(|all| {
            all[0] = Value::Null;
            all[1]["health"] = "disk_failed".into();
            all[1]["detail"] = "full\nreplica 0 ok\u{1b}[2J".into();
        });
        assert_eq!(states(&survey), ["unreachable", "disk_failed", "ok", "ok"]);
        assert!(survey.verdict(false).is_err());
        assert!(
            survey.replicas[1]
                .line(0)
                .ends_with("(full replica 0 ok [2J)")
        );
    }
}
