//! What happens to disks in real operation, at any number of replicas, with nobody lying.
//!
//! Nothing is forged here, so the oracle decides every run: what is left must be kept, with no
//! operator. Only a disk that returns after the cluster went on without it may hold more, and
//! then the loss must be on record.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use smr_engine::{Event, Health, OnLoss};

use super::{changes::Timing, oracle::Remains, tape::Tape};
use crate::{Crash, Dice, Failure, Promise, Role, Scenario, World, ms};

type Files = BTreeMap<String, Vec<u8>>;

/// What befalls one machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Accident {
    Restart,
    Wiped,
    /// All its files keep their names and sizes.
    Zeroed,
    LogZeroed,
    RolledBack,
    DeletedWhileRunning,
    RolledBackWhileRunning,
    /// It starts with an empty folder, and gets its own back later.
    Unmounted,
    /// It is off until later.
    Away,
}

const ACCIDENTS: [Accident; 12] = [
    Accident::Restart,
    Accident::Wiped,
    Accident::Wiped,
    Accident::Zeroed,
    Accident::LogZeroed,
    Accident::RolledBack,
    Accident::RolledBack,
    Accident::RolledBack,
    Accident::DeletedWhileRunning,
    Accident::RolledBackWhileRunning,
    Accident::Unmounted,
    Accident::Away,
];

/// Gives `scenario` its links, and the timers that suit them.
pub(super) fn draw(scenario: &mut Scenario, dice: &mut Dice) {
    scenario.latency = ms(dice.pick([1, 1, 2, 2, 2, 5, 5, 20, 20, 100]));
    scenario.latency *= if dice.percent(10) { 3 } else { 1 };
    (scenario.grain, scenario.operator) = (scenario.latency, true);
    let tuning = &mut scenario.tuning;
    tuning.resend = ms(100).max(scenario.latency);
    tuning.heartbeat = tuning.heartbeat.max(tuning.resend);
    tuning.stall_after = tuning.stall_after.max(scenario.latency * 2);
    tuning.grace = tuning.grace.max(scenario.latency * 2);
    tuning.roll_call = ms(100) + scenario.latency * 6;
    tuning.on_loss = dice.pick([OnLoss::Ask, OnLoss::Proceed]);
}

/// One accident at some replicas, until they have healed from it.
struct Episode<'a> {
    world: &'a mut World<Tape>,
    dice: &'a mut Dice,
    /// Earlier copies of each disk.
    images: &'a [Vec<Files>],
    /// Clients go on sending.
    busy: bool,
    /// What must be kept, and what must be kept or be on record as lost.
    owed: Remains,
    accounted: Remains,
    /// The replicas whose disks returned after the cluster had gone on.
    latecomers: BTreeSet<usize>,
    /// Two histories may both have been acknowledged, so that one of them has to go.
    forked: bool,
    /// What an earlier episode lost. An old disk may bring it back as a history that ends before
    /// every log begins, and then no replica can tell that from an earlier part of its own.
    gone: Vec<usize>,
}

/// Plays a few episodes, and tells when the last accident struck.
pub(super) fn play(world: &mut World<Tape>, dice: &mut Dice) -> Result<Duration, Failure> {
    let mut images = vec![Vec::new(); world.scenario.n];
    let skew = dice.pick([0, 0, 1000, 10_000]);
    for node in &mut world.nodes {
        node.role = Role::Corrupted;
        node.clock.skew = dice.between(0, skew) as i64;
    }
    let mut struck = Duration::ZERO;
    for _ in 0..dice.pick([1, 1, 2, 2, 3]) {
        for _ in 0..dice.pick([1, 2, 3]) {
            world.submit_some(0, 1, world.patience() / 20);
            world.run_for(dice.span(Duration::ZERO, world.scenario.latency * 6))?;
            for (node, copies) in world.nodes.iter().zip(&mut images) {
                copies.push(node.disk.files());
            }
            for _ in 0..dice.pick([1, 1, 3]) {
                world.await_service_and_health()?;
            }
            let idle = dice.pick([0, 0, 0, 2]) * world.scenario.rules.audit_interval;
            world.run_for(idle.min(ms(1000)))?;
        }
        let timing = Timing::draw(world, dice).filter(|timing| *timing != Timing::Before);
        let change = timing.map(|_| world.start_some_change(dice)).transpose()?;
        images.resize(world.nodes.len(), vec![Files::new()]);
        for node in &mut world.nodes {
            node.role = Role::Corrupted;
        }
        if let Some(change) = change.clone().filter(|_| timing == Some(Timing::After)) {
            world.complete_change(change)?;
            world.await_service_and_health()?;
        }
        let episode = Episode {
            busy: dice.percent(60),
            gone: world.lost(0),
            world: &mut *world,
            dice: &mut *dice,
            images: &images,
            owed: Remains::default(),
            accounted: Remains::default(),
            latecomers: BTreeSet::new(),
            forked: false,
        };
        struck = episode.play()?;
        change.map_or(Ok(()), |change| world.complete_change(change))?;
    }
    Ok(struck)
}

impl Episode<'_> {
    fn play(mut self) -> Result<Duration, Failure> {
        let (mut victims, era) = (self.world.honest(), self.world.era());
        let (n, dice) = (victims.len(), &mut *self.dice);
        dice.shuffle(&mut victims);
        let some = 1 + dice.index(n);
        victims.truncate(dice.pick([some, some, n - 1, n - 1, n]));
        let (common, alike) = (dice.pick(ACCIDENTS), dice.pick([0, 60, 100]));
        let (moment, rolling) = (dice.any() as usize, dice.percent(30));
        let (seen, asked) = (self.world.events.len(), self.world.accepted);
        let mut returns = Vec::new();
        self.pass(Duration::ZERO)?;
        for (turn, node) in victims.iter().copied().enumerate() {
            let (accident, moment) = match self.dice.percent(alike) {
                true => (common, moment),
                false => (self.dice.pick(ACCIDENTS), self.dice.any() as usize),
            };
            if rolling && turn > 0 {
                self.start_all_but(&returns);
                self.pause()?;
            }
            returns.extend(self.strike(node, accident, moment));
        }
        self.start_all_but(&returns);
        let is_simple = returns.is_empty() && !rolling;
        let mut voters = self.world.voters().into_iter();
        let spared = voters.find(|node| !victims.contains(node) && self.has_everything(*node));
        self.dice.shuffle(&mut returns);
        for (node, files) in returns {
            self.pause()?;
            self.bring_back(node, files, seen);
        }
        let struck = self.world.now();
        self.world.await_service_and_health()?;
        self.judge(&Remains::survey(self.world, &[], &self.world.voters()))?;
        let is_simple = is_simple && era == self.world.era();
        if let Some(node) = spared.filter(|_| is_simple && self.world.accepted > asked) {
            let message = format!("it asked, though replica {node} was spared and had everything");
            self.world.judge(Err((Promise::Kept, message)));
        }
        self.world.acknowledge_losses();
        self.world.verdict().map(|()| struck)
    }

    fn has_everything(&self, node: usize) -> bool {
        let own = Remains::survey(self.world, &[], &[node]).calls(self.world);
        own == self.owed.calls(self.world)
    }

    /// Gives what is to return later: the node, with its files if it runs without them.
    fn strike(
        &mut self,
        node: usize,
        accident: Accident,
        moment: usize,
    ) -> Option<(usize, Option<Files>)> {
        let world = &mut *self.world;
        world.note(format!("ACCIDENT at node {node}: {accident:?}"));
        let runs_on = matches!(
            accident,
            Accident::DeletedWhileRunning | Accident::RolledBackWhileRunning
        );
        if !runs_on {
            world.crash(node, self.dice.pick([Crash::Process, Crash::Power]));
        }
        let (disk, images) = (&world.nodes[node].disk, &self.images[node]);
        let zeroed = |prefix: &str| {
            let mut files = disk.files();
            let hit = files
                .iter_mut()
                .filter(|(name, _)| name.starts_with(prefix));
            hit.for_each(|(_, bytes)| bytes.fill(0));
            files
        };
        let own = (accident == Accident::Unmounted).then(|| disk.files());
        disk.set_files(match accident {
            Accident::Restart => return None,
            Accident::Away => return Some((node, None)),
            Accident::Wiped | Accident::DeletedWhileRunning | Accident::Unmounted => Files::new(),
            Accident::Zeroed => zeroed(""),
            Accident::LogZeroed => zeroed("log-"),
            Accident::RolledBack | Accident::RolledBackWhileRunning => {
                images[moment % images.len()].clone()
            }
        });
        own.map(|files| (node, Some(files)))
    }

    fn start_all_but(&mut self, returns: &[(usize, Option<Files>)]) {
        self.take_stock();
        for node in 0..self.world.nodes.len() {
            if !returns.contains(&(node, None)) {
                self.world.restart(node);
            }
        }
    }

    fn bring_back(&mut self, node: usize, files: Option<Files>, seen: usize) {
        let world = &mut *self.world;
        world.note(format!("node {node} has its disk back"));
        // Old copies may have served meanwhile, or may in the moment before they hear better.
        self.forked |= files.is_none() && self.busy;
        if let Some(files) = files {
            let recovers = |event: &Event| *event == Event::RecoveryStarted;
            let began = world.events[seen..].iter().any(|event| recovers(&event.2));
            let mut engines = world.nodes.iter().flat_map(|host| &host.engine);
            if began && !engines.all(|engine| engine.status().health == Health::Waiting) {
                self.latecomers.insert(node);
            }
            world.crash(node, Crash::Process);
            world.nodes[node].disk.set_files(files);
        }
        self.take_stock();
        self.world.restart(node);
    }

    /// Notes what is left now.
    fn take_stock(&mut self) {
        let all = self.world.voters();
        let mut present = all.clone();
        present.retain(|node| !self.latecomers.contains(node));
        self.accounted = Remains::survey(self.world, &all, &all);
        self.owed = match self.latecomers.is_empty() {
            true => self.accounted.clone(),
            false => Remains::survey(self.world, &present, &present),
        };
    }

    fn pass(&mut self, time: Duration) -> Result<(), Failure> {
        if self.busy {
            let world = &mut *self.world;
            world.submit_some(0, 1, world.patience() / 20);
            world.run_for(self.dice.span(Duration::ZERO, world.scenario.latency * 6))?;
        }
        self.world.run_for(time)
    }

    /// Lets the cluster do what it will for a while, and sees that it has destroyed nothing.
    fn pause(&mut self) -> Result<(), Failure> {
        let scenario = &self.world.scenario;
        let long = (scenario.tuning.stall_after + scenario.rules.pulse) * 2;
        let most = self.dice.pick([scenario.latency * 4, long, long * 2]);
        let time = self.dice.span(Duration::ZERO, most);
        self.pass(time)?;
        let all = self.world.voters();
        self.judge(&Remains::survey(self.world, &all, &all))
    }

    fn judge(&mut self, now: &Remains) -> Result<(), Failure> {
        let world = &mut *self.world;
        let kept = now.calls(world);
        let lost =
            |of: &Remains| -> Vec<usize> { of.calls(world).difference(&kept).copied().collect() };
        let (owed, mut accounted) = (lost(&self.owed), lost(&self.accounted));
        accounted.retain(|call| !self.gone.contains(call));
        self.forked |= self.accounted.is_forked(world);
        let late = !self.latecomers.is_empty() && self.busy;
        if !(owed.is_empty() || self.forked || late) {
            let message = format!("the acknowledged commands {owed:?} were left, and are lost");
            world.judge(Err((Promise::Kept, message)));
        } else if !accounted.is_empty() {
            world.marks.hit(match owed.is_empty() {
                true => "a disk returned with more than the cluster had kept",
                false => "of two acknowledged histories, one was given up",
            });
            if !world.has_loss_on_record() {
                let message =
                    format!("the acknowledged commands {accounted:?} are lost in silence");
                world.judge(Err((Promise::Kept, message)));
            }
        }
        world.verdict()
    }
}
