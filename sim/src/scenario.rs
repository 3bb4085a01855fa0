//! Everything about a run that is fixed before it starts.

use std::{fmt, sync::Arc, time::Duration};

use smr_engine::{Rules, StateMachine, Tuning};

use crate::{
    dice::{Dice, ms},
    threats::{Attack, Fault},
};

/// A state machine, and a source of commands for it.
pub struct App<S: StateMachine> {
    /// Makes the state before the first command.
    pub genesis: Arc<dyn Fn() -> S + Send + Sync>,
    /// Draws a command.
    pub command: Arc<Draw<S::Command>>,
}

type Draw<T> = dyn Fn(&mut Dice) -> T + Send + Sync;

impl<S: StateMachine> Clone for App<S> {
    fn clone(&self) -> Self {
        App {
            genesis: self.genesis.clone(),
            command: self.command.clone(),
        }
    }
}

/// A cluster, its surroundings and its enemies.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// Draws all that happens later.
    pub seed: u64,
    /// The number of replicas.
    pub n: usize,
    /// What they share.
    pub rules: Rules,
    /// How each is tuned.
    pub tuning: Tuning,
    /// Ed25519 and threshold BLS, in place of keyed hashes.
    pub real_crypto: bool,
    /// The least delay of a message.
    pub latency: Duration,
    /// The most that a calm network adds.
    pub jitter: Duration,
    /// Frames arrive at multiples of this, several to a step, which makes a run cheaper.
    pub grain: Duration,
    /// The longest that a commit takes. Inputs queue up meanwhile.
    pub sync_time: Duration,
    /// The longest that a job takes.
    pub job_time: Duration,
    /// Times in a hundred that a replica is told of a link coming up or breaking.
    pub link_hints: u64,
    /// The number of clients.
    pub clients: usize,
    /// Bytes that are added to each command.
    pub padding: usize,
    /// The replicas that an adversary runs; at most `t`.
    pub byzantine: Vec<usize>,
    /// What it does with them.
    pub attacks: Vec<Attack>,
    /// How many needless batches it makes. Each may cost the run a round.
    pub stamina: u64,
    /// The kinds of trouble while the run is hostile.
    pub faults: Vec<Fault>,
    /// How long that lasts.
    pub hostile: Duration,
    /// How often trouble strikes in that time.
    pub strikes: u64,
    /// How often a client submits in that time.
    pub bursts: u64,
    /// An operator accepts each loss that a replica waits for, while the cluster is to heal.
    pub operator: bool,
    /// Machines run hosts, and the charter has administrators, so the cluster can change.
    pub has_eras: bool,
    /// Removed voters are switched off as soon as `n - t` new ones have entered their era.
    pub dismisses: bool,
}

impl Scenario {
    /// `n` correct replicas with default settings, on a steady network of 1 ms.
    pub fn quiet(seed: u64, n: usize) -> Scenario {
        Scenario {
            seed,
            n,
            rules: Rules::default(),
            tuning: Tuning::default(),
            real_crypto: false,
            latency: ms(1),
            jitter: Duration::ZERO,
            grain: Duration::ZERO,
            sync_time: Duration::ZERO,
            job_time: ms(1),
            link_hints: 100,
            clients: 2,
            padding: 0,
            byzantine: Vec::new(),
            attacks: Vec::new(),
            stamina: 24,
            faults: Vec::new(),
            hostile: Duration::ZERO,
            strikes: 0,
            bursts: 0,
            operator: false,
            has_eras: false,
            dismisses: false,
        }
    }

    /// The scenario of `seed`. Most are small and short: many such runs find more than a few long ones.
    pub fn draw(seed: u64) -> Scenario {
        let dice = &mut Dice::new(seed, "scenario");
        let n = match dice.index(1000) {
            0..900 => 4,
            900..965 => 5,
            965..995 => 7,
            _ => 10,
        };
        let mut scenario = Scenario::quiet(seed, n);
        scenario.draw_settings(dice);
        scenario.real_crypto = n == 4 && dice.index(300) == 0;
        scenario.latency = dice.span(ms(1) / 5, ms(5));
        scenario.jitter = ms(dice.pick([0, 1, 5, 20]));
        if n > 4 || dice.percent(90) {
            scenario.grain = scenario.latency.max(scenario.jitter / 2);
        }
        scenario.sync_time = ms(dice.pick([0, 0, 1, 3, 20]));
        scenario.job_time = ms(dice.pick([0, 2, 20, 300]));
        scenario.link_hints = dice.pick([0, 50, 100]);
        scenario.clients = dice.pick([1, 2, 3]);
        if dice.percent(70) {
            let mut order: Vec<usize> = (0..n).collect();
            dice.shuffle(&mut order);
            scenario.byzantine = order[..(n - 1) / 3].to_vec();
            let count = dice.pick([1, 1, 2, 3]);
            scenario.attacks = some_of(Attack::ALL, count, dice);
        }
        let count = dice.pick([0, 1, 2, 2, 3, 3, 4, 8]);
        scenario.faults = some_of(Fault::ALL, count, dice);
        if scenario.attacks.contains(&Attack::FalseSnapshots) {
            // Its lies matter only to a replica that needs a snapshot.
            scenario.rules.checkpoint_slots = n as u64;
            if !scenario.faults.contains(&Fault::Crash) {
                scenario.faults.push(Fault::Crash);
            }
        }
        let size = if n == 4 && dice.percent(2) { 6 } else { 1 };
        scenario.hostile = dice.span(ms(60), ms(500)) * size;
        scenario.strikes = dice.between(2, 10) * u64::from(size);
        scenario.bursts = dice.between(2, if n == 4 { 10 } else { 4 }) * u64::from(size);
        scenario
    }

    /// Makes it fit for changes of its charter.
    pub(crate) fn with_eras(&mut self, dice: &mut Dice) {
        (self.has_eras, self.dismisses) = (true, dice.percent(70));
        self.clients = self.clients.max(2);
        // The log refuses a charter with less.
        self.rules.checkpoint_bytes = self.rules.checkpoint_bytes.max(1 << 10);
        self.rules.pulse = self.rules.pulse.max(ms(100));
        self.attacks.retain(|attack| *attack != Attack::Twins);
    }

    fn draw_settings(&mut self, dice: &mut Dice) {
        let (rules, tuning) = (&mut self.rules, &mut self.tuning);
        rules.checkpoint_slots = dice.pick([1, 2, 4, 8, 1000]) * self.n as u64;
        (rules.checkpoint_bytes, rules.chunk_bytes) =
            dice.pick([(300, 256), (1 << 20, 1 << 16), (1 << 20, 1 << 16)]);
        rules.audit_interval = ms(dice.pick([300, 4000, 4000]));
        rules.sessions = dice.pick([2, 4096, 4096, 4096]);
        tuning.window = dice.pick([1, 1, 2, 4]);
        tuning.shortcuts = dice.percent(80);
        tuning.grace = ms(dice.pick([0, 3, 15, 15, 40, 40]));
        tuning.resend = ms(dice.pick([40, 100]));
        tuning.heartbeat = ms(dice.pick([200, 500]));
        tuning.stall_after = ms(dice.pick([20, 200, 200, 2000]));
        // A silent liar draws it out, and a run is hostile for only a moment.
        tuning.roll_call = ms(dice.pick([0, 10, 10, 100]));
    }
}

fn some_of<T: Copy, const N: usize>(mut all: [T; N], count: usize, dice: &mut Dice) -> Vec<T> {
    dice.shuffle(&mut all);
    all.into_iter().take(count).collect()
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "seed {}: n = {}, window {}, a checkpoint every {} slots, shortcuts {}, {}",
            self.seed,
            self.n,
            self.tuning.window,
            self.rules.checkpoint_slots,
            if self.tuning.shortcuts { "on" } else { "off" },
            if self.real_crypto {
                "Ed25519 and BLS"
            } else {
                "keyed hashes"
            },
        )?;
        writeln!(f, "faults: {:?}", self.faults)?;
        write!(f, "Byzantine: {:?} {:?}", self.byzantine, self.attacks)
    }
}
