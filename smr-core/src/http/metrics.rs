//! Prometheus metrics. Labels come from fixed sets, but for hosts' names, which hold nothing that
//! would need escaping.

use std::{
    fmt,
    time::{Duration, Instant},
};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, text},
    metrics::{
        MetricType,
        counter::Counter,
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use serde::Serialize;
use smr_engine::{Applied, charter::is_name};

use crate::{Health, Monitor, Path, PeerState, Role, SlotResult, Status, stderr::STDERR};

const PATHS: [Path; 4] = [Path::Unanimous, Path::Quorum, Path::Contested, Path::Log];
const RESULTS: [SlotResult; 4] = [
    SlotResult::Batch,
    SlotResult::Pass,
    SlotResult::Skip,
    SlotResult::NoValue,
];
const PEER_STATES: [PeerState; 4] = [
    PeerState::Up,
    PeerState::Down,
    PeerState::Behind,
    PeerState::Lying,
];
const HEALTHS: [Health; 12] = [
    Health::Ok,
    Health::NoQuorum,
    Health::Behind,
    Health::Repairing,
    Health::Stalled,
    Health::Recovering,
    Health::DiskFailed,
    Health::Halted,
    Health::Waiting,
    Health::HandingOver,
    Health::Retired,
    Health::Forked,
];
const ROLES: [Role; 3] = [Role::Voter, Role::Follower, Role::Retired];

pub(super) struct Metrics {
    registry: Registry,
    slots: Vec<((SlotResult, Path), Counter)>,
    commit: Histogram,
    sync: Histogram,
}

impl Metrics {
    pub fn new(monitor: Monitor) -> Metrics {
        let mut registry = Registry::default();
        // From 0.1 ms to 13 s.
        let [commit, sync] = [(); 2].map(|()| Histogram::new(exponential_buckets(1e-4, 2.0, 18)));
        let help = "Time from taking a bundle of commands to applying it";
        registry.register("smr_commit_latency_seconds", help, commit.clone());
        registry.register(
            "smr_sync_seconds",
            "Time to write and sync the log",
            sync.clone(),
        );

        let family = Family::<[(&str, String); 2], Counter>::default();
        let slots = (RESULTS
            .into_iter()
            .flat_map(|result| PATHS.map(|path| (result, path))))
        .map(|(result, path)| {
            let labels = [("path", word(path)), ("result", word(result))];
            ((result, path), family.get_or_create(&labels).clone())
        })
        .collect();
        registry.register(
            "smr_slots",
            "Slots, by the path that decided them and their result",
            family,
        );
        registry.register_collector(Box::new(Current(monitor, Instant::now())));
        Metrics {
            registry,
            slots,
            commit,
            sync,
        }
    }

    pub fn applied(&self, applied: &Applied) {
        for slot in &applied.slots {
            if let Some((_, count)) = self.slots.iter().find(|(kind, _)| kind == slot) {
                count.inc();
            }
        }
    }

    pub fn committed(&self, latency: Duration) {
        self.commit.observe(latency.as_secs_f64());
    }

    pub fn synced(&self, time: Duration) {
        self.sync.observe(time.as_secs_f64());
    }

    pub fn text(&self) -> Result<String, fmt::Error> {
        let mut out = String::new();
        text::encode(&mut out, &self.registry)?;
        Ok(out)
    }
}

/// Reads the status at each scrape, and knows when the replica started.
struct Current(Monitor, Instant);

impl fmt::Debug for Current {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Current")
    }
}

impl Collector for Current {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let status = self.0.status();
        numbers(&status, &mut out)?;
        states(&status, &mut out)?;
        hosts(&status, &mut out)?;
        members(&status, &mut out)?;
        let help = "Time since the replica started, which is when its totals began.";
        out.encode_descriptor("smr_uptime_seconds", help, None, MetricType::Gauge)?
            .encode_gauge(&self.1.elapsed().as_secs_f64())
    }
}

#[rustfmt::skip]
fn numbers(status: &Status, out: &mut DescriptorEncoder) -> fmt::Result {
    let totals = status.counters;
    for (name, help, value) in [
        ("smr_commands", "Commands applied.", totals.commands),
        ("smr_repairs", "Times that the replica mended its own state.", totals.repairs),
        ("smr_recoveries", "Times that it entered a new epoch.", totals.recoveries),
        ("smr_states_given_up", "Times that it gave up state and moved the files aside.", totals.states_given_up),
        ("smr_log_lines_dropped", "Log lines that standard error did not take.", STDERR.dropped()),
    ] {
        out.encode_descriptor(name, help, None, MetricType::Counter)?
            .encode_counter::<NoLabelSet, _, u64>(&value, None)?;
    }
    for (name, help, value) in [
        ("smr_era", "How often the cluster's charter has changed.", status.era.0),
        ("smr_voters", "The voters of that era.", status.voters.len() as u64),
        ("smr_followers", "The followers that the replica serves.", status.followers.len() as u64),
        ("smr_epoch", "The epoch.", status.epoch.0),
        ("smr_applied_slot", "The number of slots applied.", status.applied_slot.0),
        ("smr_checkpoint_slot", "The newest certified checkpoint.", status.checkpoint.map_or(0, |at| at.slot.0)),
        ("smr_version", "The version of the state machine that is in force.", status.version.app.into()),
        ("smr_switch_pending", "1 while the build has newer rules than those in force.", status.build.exceeds(status.version).into()),
        ("smr_window_used_slots", "Consensus objects in use.", status.window_used),
        ("smr_window_size_slots", "The most that can be in use.", status.window_size),
        ("smr_unacknowledged_losses", "Losses of history that no operator has acknowledged.", status.losses.len() as u64),
    ] {
        // As floats: the library refuses an integer past `i64::MAX`, which corruption can make.
        out.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&(value as f64))?;
    }
    Ok(())
}

fn states(status: &Status, out: &mut DescriptorEncoder) -> fmt::Result {
    let help = "1 for the replica's own state.";
    let mut metric = out.encode_descriptor("smr_health", help, None, MetricType::Gauge)?;
    for health in HEALTHS {
        let labels = [("state", word(health))];
        metric
            .encode_family(&labels)?
            .encode_gauge(&i64::from(status.health == health))?;
    }
    let help = "1 for the state that each peer seems to be in.";
    let mut metric = out.encode_descriptor("smr_peer_state", help, None, MetricType::Gauge)?;
    for (peer, state) in status
        .peers
        .iter()
        .flat_map(|peer| PEER_STATES.map(|state| (peer, state)))
    {
        let labels = [("peer", peer.replica.to_string()), ("state", word(state))];
        metric
            .encode_family(&labels)?
            .encode_gauge(&i64::from(peer.state == state))?;
    }
    let help = "Messages from each peer that no correct replica sends.";
    let mut metric = out.encode_descriptor("smr_peer_faults", help, None, MetricType::Counter)?;
    for peer in &status.peers {
        let labels = [("peer", peer.replica.to_string())];
        metric
            .encode_family(&labels)?
            .encode_counter::<NoLabelSet, _, u64>(&peer.faults, None)?;
    }
    Ok(())
}

fn hosts(status: &Status, out: &mut DescriptorEncoder) -> fmt::Result {
    let name = "smr_peer_clock_offset_seconds";
    let help = "How far the clock of each peer that is heard is ahead of this replica's.";
    let mut metric = out.encode_descriptor(name, help, None, MetricType::Gauge)?;
    for peer in &status.peers {
        if let Some(millis) = peer.clock_offset_ms {
            metric
                .encode_family(&[("peer", peer.replica.to_string())])?
                .encode_gauge(&(millis as f64 / 1e3))?;
        }
    }
    let name = "smr_peer_round_trip_seconds";
    let help = "The time to each peer that is heard, and back.";
    let mut metric = out.encode_descriptor(name, help, None, MetricType::Gauge)?;
    for peer in &status.peers {
        if let Some(micros) = peer.round_trip_us {
            metric
                .encode_family(&[("peer", peer.replica.to_string())])?
                .encode_gauge(&(micros as f64 / 1e6))?;
        }
    }
    let help = "1 for each peer whose key two processes use.";
    let mut metric = out.encode_descriptor("smr_peer_duplicated", help, None, MetricType::Gauge)?;
    for peer in &status.peers {
        metric
            .encode_family(&[("peer", peer.replica.to_string())])?
            .encode_gauge(&i64::from(peer.duplicated))?;
    }
    Ok(())
}

fn members(status: &Status, out: &mut DescriptorEncoder) -> fmt::Result {
    let name = |name: &str| String::from(if is_name(name) { name } else { "?" });
    let help = "1 for the replica's part in its era.";
    let mut metric = out.encode_descriptor("smr_role", help, None, MetricType::Gauge)?;
    for role in ROLES {
        metric
            .encode_family(&[("role", word(role))])?
            .encode_gauge(&i64::from(status.role == role))?;
    }
    let help = "1 for each voter's index and name. A change may give an index to another voter.";
    let mut metric = out.encode_descriptor("smr_voter", help, None, MetricType::Gauge)?;
    for (index, voter) in status.voters.iter().enumerate() {
        metric
            .encode_family(&[("peer", index.to_string()), ("name", name(&voter.name))])?
            .encode_gauge(&1_i64)?;
    }
    let help = "How many slots each follower trails this replica by.";
    let mut metric =
        out.encode_descriptor("smr_follower_lag_slots", help, None, MetricType::Gauge)?;
    for follower in &status.followers {
        // Two may give the same name.
        let labels = [
            ("name", name(&follower.name)),
            ("key", follower.key.to_string()),
        ];
        let lag = (status.applied_slot.0).saturating_sub(follower.applied_slot.0);
        metric.encode_family(&labels)?.encode_gauge(&(lag as f64))?;
    }
    Ok(())
}

/// The word that stands for a plain variant in JSON.
pub(crate) fn word(variant: impl Serialize) -> String {
    match serde_json::to_value(variant) {
        Ok(serde_json::Value::String(word)) => word,
        _ => String::new(),
    }
}
