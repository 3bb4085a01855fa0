//! Runs in which replicas are corrupted and must heal, and runs that bait them into trying.

mod accidents;
mod changes;
mod corrupt;
mod judge;
mod operator;
mod oracle;
mod saboteur;
mod tape;
mod times;
mod verdict;

use std::{fmt, str::FromStr, time::Duration};

use smr_engine::{Event, OnLoss};

use self::{changes::Timing, verdict::Debt};
use crate::{Crash, Dice, Failure, Fault, Report, Role, Scenario, World, ms};

pub use self::{
    corrupt::{Corrupter, Mutator, Plain, Reach, certify, endorse, store_activation, store_of},
    judge::Healed,
    oracle::Remains,
    saboteur::{Trick, sabotage},
    tape::Tape,
    times::Times,
};

/// What a run does to a cluster, and so what it demands of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trial {
    /// Corrupted and Byzantine replicas are at most `t`: no wrong answer, no stop.
    Tier1,
    /// Any state at every replica and link.
    Tier2,
    /// The same with `t` replicas down, which return later.
    Tier3Down,
    /// The same with `t` Byzantine replicas.
    Tier3Lying,
    /// Every replica's memory, with its seal left broken: nothing acknowledged is lost.
    Memory,
    /// Every replica's memory and its seal. A loss is counted, as a mark.
    Resealed,
    /// No corruption, and liars and clocks that make it look so: no alarm.
    FalseAlarm,
    /// Any disks wiped, zeroed, rolled back or missing for a while: all that is left is kept.
    Accidents,
}

/// What a sweep fixes, in place of drawing it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fixed {
    /// The number of replicas.
    pub n: Option<usize>,
    /// Their `recovery.on_loss`. With `Ask`, an operator accepts whatever they wait for.
    pub on_loss: Option<OnLoss>,
    /// The charter changes too: before the fault, after it, or at that very moment.
    pub eras: bool,
}

impl Trial {
    /// Every trial, with its name.
    pub const ALL: [(Trial, &str); 8] = [
        (Trial::Tier1, "tier1"),
        (Trial::Tier2, "tier2"),
        (Trial::Tier3Down, "tier3-down"),
        (Trial::Tier3Lying, "tier3-lying"),
        (Trial::Memory, "memory"),
        (Trial::Resealed, "resealed"),
        (Trial::FalseAlarm, "false-alarm"),
        (Trial::Accidents, "accidents"),
    ];

    /// The scenario of `seed`. Most have short timers, which make a run cheap.
    pub fn scenario(self, seed: u64, fixed: Fixed) -> Scenario {
        let (mut scenario, dice) = (Scenario::draw(seed), &mut Dice::new(seed, "trial"));
        (scenario.real_crypto, scenario.hostile) = (false, scenario.hostile.min(ms(800)) / 2);
        (scenario.strikes, scenario.bursts) =
            (scenario.strikes.min(12) / 2, scenario.bursts.min(14) / 2);
        if scenario.n > 4 && dice.percent(60) {
            scenario.n = 4;
        }
        scenario.n = fixed.n.unwrap_or(scenario.n);
        // Rounds that always miss their grace are dear, and the ordering sweep has them.
        (scenario.jitter, scenario.sync_time) =
            (scenario.jitter.min(ms(2)), scenario.sync_time.min(ms(3)));
        scenario.tuning.grace = ms(15);
        scenario.rules.pulse = ms(dice.pick([400, 400, 1000, 2000])).max(scenario.job_time * 2);
        if dice.percent(95) {
            scenario.rules.audit_interval = ms(dice.pick([300, 1000]));
            scenario.tuning.stall_after = ms(dice.pick([100, 200, 500]));
        }
        scenario.tuning.roll_call = ms(200);
        if self == Trial::Accidents {
            accidents::draw(&mut scenario, dice);
        }
        let mut scenario = self.cast(scenario, dice);
        if let Some(on_loss) = fixed.on_loss {
            (scenario.tuning.on_loss, scenario.operator) = (on_loss, true);
        }
        if fixed.eras {
            scenario.with_eras(dice);
        }
        scenario
    }

    /// Default settings, `n` replicas, and messages that all take `delay`.
    pub fn standard(self, seed: u64, n: usize, delay: Duration) -> Scenario {
        let mut scenario = Scenario::quiet(seed, n);
        (scenario.latency, scenario.hostile, scenario.bursts) = (delay, ms(300), 5);
        scenario.attacks = Scenario::draw(seed).attacks;
        self.cast(scenario, &mut Dice::new(seed, "trial"))
    }

    fn cast(self, mut scenario: Scenario, dice: &mut Dice) -> Scenario {
        let (mut order, t): (Vec<usize>, _) = ((0..scenario.n).collect(), (scenario.n - 1) / 3);
        dice.shuffle(&mut order);
        order.truncate(match self {
            Trial::Tier1 => dice.index(t),
            Trial::Tier3Down | Trial::Tier3Lying | Trial::FalseAlarm => t,
            Trial::Tier2 | Trial::Memory | Trial::Resealed | Trial::Accidents => 0,
        });
        if order.is_empty() || self == Trial::Tier3Down || dice.percent(50) {
            scenario.attacks.clear();
        }
        scenario.byzantine = order;
        if matches!(self, Trial::Tier3Down | Trial::Tier3Lying) {
            scenario.tuning.quorum_after = Some(scenario.tuning.stall_after.max(ms(500)) * 2);
        }
        if matches!(self, Trial::Tier2 | Trial::Tier3Down | Trial::Tier3Lying) {
            scenario.tuning.on_loss = OnLoss::Proceed;
        }
        scenario.operator = matches!(self, Trial::Accidents | Trial::Resealed);
        if self == Trial::FalseAlarm {
            scenario.tuning.stall_after = ms(dice.pick([1, 20, 200]));
            scenario.rules.pulse = ms(dice.pick([50, 400]));
            scenario
                .faults
                .extend([Fault::ClockJump, Fault::Timers, Fault::Starvation]);
            (scenario.hostile, scenario.strikes) = (scenario.hostile * 4, scenario.strikes * 2 + 2);
        }
        scenario
    }

    /// Plays the scenario of `seed`.
    pub fn run(self, seed: u64, fixed: Fixed) -> Result<Report, Failure> {
        let mut world = World::new(self.scenario(seed, fixed), Tape::app());
        self.play(&mut world).map(|(report, _)| report)
    }

    /// Plays a new world. Also tells how long after the last fault it had healed.
    pub fn play(self, world: &mut World<Tape>) -> Result<(Report, Duration), Failure> {
        let dice = &mut Dice::new(world.scenario.seed, "healing");
        if self == Trial::FalseAlarm {
            self.let_liars_loose(world, dice);
            let change = (world.scenario.has_eras).then(|| world.start_some_change(dice));
            let change = change.transpose()?;
            world.hostile()?;
            world.calm();
            change.map_or(Ok(()), |change| world.complete_change(change))?;
            self.let_liars_loose(world, dice);
            world.await_healing()?;
            return Ok((world.finish()?, Duration::ZERO));
        }
        if self == Trial::Accidents {
            let struck = accidents::play(world, dice)?;
            let healed = world.await_healing()?;
            return Ok((report(world), healed.at - struck));
        }
        let timing = Timing::draw(world, dice);
        let (struck, debt) = self.corrupt(world, timing, dice)?;
        let mut healed = world.await_healing()?;
        debt.collect(world)?;
        let time = healed.at - struck;
        if timing.is_some() {
            self.change_after_healing(world, healed, dice)?;
        }
        if self == Trial::Tier3Down && dice.percent(50) {
            for node in world.scenario.byzantine.clone() {
                world.nodes[node].role = Role::Corrupted;
                world.restart(node);
            }
            healed.first_call = world.await_healing()?.first_call;
        }
        if self != Trial::Tier1 && dice.percent(30) {
            world.survive_blackout(healed.first_call)?;
        }
        if matches!(self, Trial::Tier1 | Trial::Memory) {
            let misled = world.misled.map_or(0..0, |first| first..healed.first_call);
            world.demand_kept_but_for_answers(0, misled)?;
        }
        Ok((report(world), time))
    }

    /// Demands that a cluster which has healed can change its charter, unless it has done so.
    fn change_after_healing(
        self,
        world: &mut World<Tape>,
        healed: Healed,
        dice: &mut Dice,
    ) -> Result<(), Failure> {
        let amendment = match world.proposals.last() {
            Some(last) if world.has_taken_effect(&last.amendment) => return Ok(()),
            Some(last) => last.amendment.clone(),
            None => world.start_some_change(dice)?,
        };
        self.keep_absentees_down(world);
        world.complete_change(amendment)?;
        self.let_liars_loose(world, dice);
        world.await_healing()?;
        world.demand_kept(healed.first_call)
    }

    /// Runs the hostile time with its faults, turns calm, and tells when the last fault struck
    /// and what it left.
    fn corrupt(
        self,
        world: &mut World<Tape>,
        timing: Option<Timing>,
        dice: &mut Dice,
    ) -> Result<(Duration, Debt), Failure> {
        let reach = match self {
            Trial::Memory => Reach::Memory,
            Trial::Resealed => Reach::Seal,
            Trial::Tier1 => Reach::Files,
            _ => Reach::Signatures,
        };
        let mut corrupter = Corrupter::new(dice.fork(), world.scenario.n, reach);
        // Most faults forge something, and then the oracle cannot always tell. These runs it can.
        corrupter.forges = reach != Reach::Signatures || dice.percent(75);
        if reach == Reach::Signatures && corrupter.forges && dice.percent(30) {
            corrupter.forged_signatures = true;
            // The same keys, and another history: legal states that are impossible together.
            let mut other = World::new(world.scenario.clone(), Tape::app());
            other.dice = dice.fork();
            for _ in 0..dice.pick([1, 2, 4]) {
                other.hostile()?;
                corrupter.observe(&other);
            }
        }
        for _ in 0..2 {
            world.hostile()?;
            corrupter.observe(world);
        }
        let earlier_changes = match timing {
            Some(Timing::After) => dice.pick([1, 1, 1, 2]),
            Some(Timing::During) => dice.pick([0, 0, 0, 1]),
            _ => 0,
        };
        for _ in 0..earlier_changes {
            let amendment = world.start_some_change(dice)?;
            corrupter.observe(world);
            world.calm();
            world.complete_change(amendment)?;
            if dice.percent(70) {
                world.hostile()?;
                corrupter.observe(world);
            }
        }
        let mut victims = self.victims(world, dice);
        if dice.percent(50) || timing == Some(Timing::During) {
            self.calm(world, dice);
            world.run_for(dice.span(Duration::ZERO, ms(300)))?;
        }
        if timing == Some(Timing::During) {
            world.start_some_change(dice)?;
            self.keep_absentees_down(world);
            victims = self.victims(world, dice);
        }
        let mut struck;
        let mut strikes = dice.pick([1, 1, 1, 2, 2, 3]);
        loop {
            world.submit_any(0);
            let delay = world.scenario.latency + world.scenario.jitter + world.scenario.sync_time;
            let delays = if timing == Some(Timing::During) { 1 } else { 8 };
            world.run_for(dice.span(Duration::ZERO, delay * delays))?;
            world.nodes.iter().for_each(|node| node.disk.heal());
            let before = world.tapes();
            corrupter.strike(world, &victims);
            if self != Trial::Tier1 {
                world.misled = world.misled.or(world.first_misled(&before));
            }
            (struck, strikes) = (world.now(), strikes - 1);
            let debt =
                (strikes == 0).then(|| Debt::after(&corrupter, world, self != Trial::Tier3Down));
            if self == Trial::Tier1 && strikes == 0 {
                world.hostile()?;
            }
            self.calm(world, dice);
            world.restore_lost_activations();
            if let Some(debt) = debt {
                return Ok((struck, debt));
            }
            let (seen, limit) = (world.events.len(), world.patience() / dice.pick([20, 200]));
            world.submit_any(0);
            let recovers = |world: &World<Tape>| {
                (world.events[seen..].iter()).any(|event| event.2 == Event::RecoveryStarted)
            };
            if world.run_until(limit, recovers)? {
                world.marks.hit("a second fault in mid-recovery");
            }
            corrupter.observe(world);
        }
    }

    /// All honest machines; or in tier 1, as many as every era can spare.
    fn victims(self, world: &World<Tape>, dice: &mut Dice) -> Vec<usize> {
        let mut honest = world.honest();
        if self != Trial::Tier1 {
            return honest;
        }
        dice.shuffle(&mut honest);
        let mut victims = Vec::new();
        for node in honest {
            victims.push(node);
            if !world.can_spare(&victims) {
                victims.pop();
            }
        }
        victims
    }

    /// Ends the ordinary faults. With liars about, a recovery is quick only if clocks agree.
    fn calm(self, world: &mut World<Tape>, dice: &mut Dice) {
        world.calm();
        self.let_liars_loose(world, dice);
        let most = match self {
            Trial::Tier3Lying => world.scenario.rules.pulse.as_millis() as u64 / 2,
            _ => dice.pick([50, 5000]),
        };
        for node in world.nodes.iter_mut().filter(|_| self != Trial::Tier1) {
            node.clock.skew = dice.between(0, 2 * most) as i64 - most as i64;
        }
        self.keep_absentees_down(world);
    }

    fn keep_absentees_down(self, world: &mut World<Tape>) {
        for node in world.scenario.byzantine.clone() {
            if self == Trial::Tier3Down {
                world.crash(node, Crash::Power);
            }
        }
    }

    fn let_liars_loose(self, world: &mut World<Tape>, dice: &mut Dice) {
        if self != Trial::Tier3Down && !world.scenario.byzantine.is_empty() {
            sabotage(world, Trick::some(dice));
        }
    }
}

fn report(world: &mut World<Tape>) -> Report {
    for (_, _, event) in &world.events {
        world.marks.hit(match event {
            Event::Damage(_) => "damage was found",
            Event::Diverged { .. } => "results differed after a replay",
            Event::Fetched { .. } => "snapshot transferred",
            Event::Recovered(_) => "a new epoch",
            Event::GaveUp(_) => "state was given up",
            _ => continue,
        });
    }
    if !world.lost(0).is_empty() {
        world.marks.hit("an acknowledged command was lost");
    }
    Report {
        digest: world.trace.digest(),
        commands: world.common_tape().map_or(0, |tape| tape.0.len() as u64),
        slots: world.slots(),
        marks: world.marks.clone(),
    }
}

impl FromStr for Trial {
    type Err = String;

    fn from_str(text: &str) -> Result<Trial, String> {
        let found = Trial::ALL.into_iter().find(|(_, name)| *name == text);
        let names = Trial::ALL.map(|(_, name)| name).join(", ");
        found
            .map(|(trial, _)| trial)
            .ok_or(format!("expected one of {names}"))
    }
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let found = Trial::ALL.into_iter().find(|(trial, _)| trial == self);
        f.write_str(found.map_or("", |(_, name)| name))
    }
}
