//! A cluster, its clients and everything between them, moved by one queue of events.

mod changes;
mod clients;
mod driver;
mod eras;
mod links;
mod phases;
mod queue;

use std::{collections::BTreeSet, fmt::Write, ops::Range, sync::Arc, time::Duration};

use smr_engine::{
    Application, Epoch, Era, Quorum, ReplicaId, Setup, StateMachine,
    client::{ClientCore, ClientSetup},
    crypto::Signer,
    era::Chain,
    version::Dialect,
};

use self::queue::{Action, Queue, Sender};
pub use self::{changes::Draft, phases::Report};
use crate::{
    adversary::Adversary,
    calls::{CallRecord, Proposal},
    checks::Checks,
    dice::Dice,
    disk::SimDisk,
    envelope::{Envelope, Script},
    failure::{Checked, Failure, Promise},
    keys::{Keys, fresh_coin},
    marks::Marks,
    network::Network,
    node::{CastId, Node, Role},
    scenario::{App, Scenario},
    threats::Attack,
    trace::Trace,
    witness::{self, Witness},
};

/// One run. Drive it with [`World::run`], or step by step from a test.
///
/// Nodes are named by their index, which for the first `n` is the replica's in the first era.
/// The first broken promise stops the world, and every later `run_*` returns it.
pub struct World<S: StateMachine> {
    /// What it was built from.
    pub scenario: Scenario,
    /// The machines.
    pub nodes: Vec<Node>,
    /// The links.
    pub network: Network,
    /// Every secret of the last era.
    pub keys: Keys,
    /// The eras that any host has entered.
    pub chain: Chain,
    /// The keys of all administrators, past and present.
    pub administrators: Vec<Arc<dyn Signer>>,
    /// Every amendment that was submitted.
    pub proposals: Vec<Proposal>,
    /// Draws all that is left to chance.
    pub dice: Dice,
    /// The rare things that it reached.
    pub marks: Marks,
    /// What happened.
    pub trace: Trace,
    /// Every command so far, by its [`CallId`](crate::CallId).
    pub calls: Vec<CallRecord>,
    /// Every event that a node reported, and when.
    pub events: Vec<(Duration, usize, smr_engine::Event)>,
    /// The versions of the state machine that clients write their commands for.
    pub dialect: Dialect,
    /// What the checkers remember.
    pub checks: Checks,
    /// Each command that an honest replica applied, with its place in the history and its slot.
    pub(crate) applied: BTreeSet<(crate::witness::CallId, u64, smr_engine::Slot)>,
    /// How often an operator has accepted a loss at a replica.
    pub(crate) accepted: u64,
    /// The first call that may have a wrong answer, once more than `t` memories have changed alike.
    pub(crate) misled: Option<usize>,
    /// The bytes that honest replicas have sent to their peers.
    pub(crate) bytes_sent: u64,
    /// One for each charter that was signed, and which is that of the last era.
    casts: Vec<Cast>,
    latest: CastId,
    app: App<S>,
    now: Duration,
    queue: Queue,
    clients: Vec<Client>,
    script: Option<Script>,
    held: Vec<(Envelope, Sender)>,
    broken: Option<(Promise, String)>,
    /// The era and epoch, and the furthest position there, that an honest replica has applied.
    latest_round: ((Era, Epoch), u64),
    /// The lanes that have carried a batch in a new round.
    served: BTreeSet<usize>,
    /// Orders the clients' calls and returns more finely than time does.
    ticks: u64,
}

/// Who takes part in the era of one charter, whether or not that ever takes effect.
pub(crate) struct Cast {
    pub keys: Keys,
    /// The node of each voter.
    pub voters: Vec<usize>,
    pub adversary: Adversary,
}

struct Client {
    core: ClientCore<Submission>,
    setup: ClientSetup,
    /// The eras that it knows of, and the cast of the last.
    chain: Chain,
    cast: CastId,
    /// The only replica that gets its bundles, if it has one, for as long as that votes.
    through: Option<usize>,
    alarm: Option<Duration>,
}

enum Submission {
    Calls(Range<usize>),
    /// One of the world's proposals.
    Proposal(usize),
}

impl<S: StateMachine> World<S> {
    /// Starts every replica of `scenario` on a new disk.
    ///
    /// # Panics
    /// If no cluster has `scenario.n` replicas.
    pub fn new(scenario: Scenario, app: App<S>) -> World<S> {
        #[expect(clippy::expect_used, reason = "a mistake in the calling test")]
        let quorum = Quorum::new(scenario.n).expect("a possible number of replicas");
        let mut dice = Dice::new(scenario.seed, "world");
        // An earlier run on this thread may have stopped half-way.
        witness::sightings();
        let (mut keys, mut administrators) = (
            Keys::deal(quorum, scenario.real_crypto, &mut dice),
            Vec::new(),
        );
        if scenario.has_eras {
            administrators.extend([(); 3].map(|()| keys.stranger(&mut dice)));
            let mut charter = keys.members.charter.clone();
            charter.administrators = administrators.iter().map(|key| key.public()).collect();
            (charter.rules, charter.coin) = (scenario.rules.clone(), fresh_coin(quorum, &mut dice));
            keys = keys.of_era(charter, quorum, keys.replicas.clone());
        }
        let cast = Cast {
            keys: keys.clone(),
            voters: (0..scenario.n).collect(),
            adversary: Adversary::new(&scenario),
        };
        let twins = cast.adversary.twins();
        let mut world = World {
            nodes: Vec::new(),
            network: Network::new(scenario.latency, scenario.jitter),
            chain: Chain::new((*keys.members).clone()),
            keys,
            administrators,
            proposals: Vec::new(),
            marks: Marks::default(),
            trace: Trace::default(),
            calls: Vec::new(),
            events: Vec::new(),
            dialect: Dialect::default(),
            checks: Checks::default(),
            applied: BTreeSet::new(),
            accepted: 0,
            misled: None,
            bytes_sent: 0,
            casts: vec![cast],
            latest: CastId::default(),
            app,
            now: Duration::ZERO,
            queue: Queue::default(),
            clients: Vec::new(),
            script: None,
            held: Vec::new(),
            broken: None,
            latest_round: Default::default(),
            served: BTreeSet::new(),
            ticks: 0,
            dice,
            scenario,
        };
        for id in quorum.replicas() {
            world.add_node(id, world.first_role(id));
        }
        if world.scenario.has_eras {
            for node in &mut world.nodes {
                let (key, may_follow) = (node.setup.signer.clone(), world.dice.percent(30));
                node.settle_in(world.chain.clone(), key, may_follow, world.dice.fork());
            }
            world.schedule(Duration::ZERO, Action::Calls { again: true });
        }
        for twin in twins {
            world.add_node(ReplicaId::new(twin as u8), Role::Byzantine);
        }
        for _ in 0..world.scenario.clients {
            world.add_client(None);
        }
        for node in 0..world.nodes.len() {
            world.restart_after(node, Duration::ZERO);
        }
        world
    }

    fn first_role(&self, replica: ReplicaId) -> Role {
        match self.scenario.byzantine.contains(&replica.index()) {
            true => Role::Byzantine,
            false => Role::Correct,
        }
    }

    fn add_node(&mut self, me: ReplicaId, role: Role) {
        let disk = Arc::new(SimDisk::new(self.dice.fork()));
        let genesis = self.app.genesis.clone();
        let setup = Setup {
            me,
            members: self.keys.members.clone(),
            rules: self.scenario.rules.clone(),
            tuning: self.scenario.tuning.clone(),
            signer: self.keys.replicas[me.index()].clone(),
            coin: self.keys.coins[me.index()].clone(),
            disk: disk.clone(),
            app: Application::new(move || Witness::new(genesis())),
            seed: 0,
            opening: None,
            premises: None,
        };
        let mut node = Node::new(setup, disk, role);
        node.cast = self.latest;
        if role == Role::Byzantine && self.scenario.attacks.contains(&Attack::LateClock) {
            node.clock.skew = -3_600_000;
        }
        (node.sync_time, node.job_time) = (self.scenario.sync_time, self.scenario.job_time);
        self.nodes.push(node);
    }

    /// The time since the run began.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// The cluster's size.
    pub fn quorum(&self) -> Quorum {
        self.keys.members.quorum
    }

    /// Whether the checkers hold the node to every promise.
    pub fn is_checked(&self, node: usize) -> bool {
        self.nodes[node].role == Role::Correct
    }

    /// Whether corrupted and Byzantine replicas together are at most `t`, in every era. Only
    /// then are the clients' answers checked.
    pub fn within_budget(&self) -> bool {
        self.served_casts().all(|cast| self.tolerates(cast, &[]))
    }

    /// The voters and followers of the last era that are not the adversary's.
    pub fn honest(&self) -> Vec<usize> {
        let honest = |node: &usize| {
            let (own, charter) = (&self.nodes[*node], &self.keys.members.charter);
            let part = own.site.as_ref().map(|it| it.premises.seat(charter).role);
            own.role != Role::Byzantine && !own.is_gone && part != Some(smr_engine::Role::Retired)
        };
        (0..self.nodes.len()).filter(honest).collect()
    }

    /// Those of them that vote.
    pub fn honest_voters(&self) -> Vec<usize> {
        let (mut honest, voters) = (self.honest(), self.voters());
        honest.retain(|node| voters.contains(node));
        honest
    }

    /// Whether the adversary has a machine.
    fn has_liars(&self) -> bool {
        self.nodes.iter().any(|node| node.role == Role::Byzantine)
    }

    /// The number of rounds that the node has applied; 0 while it is down.
    pub fn position(&self, node: usize) -> u64 {
        let engine = self.nodes[node].engine.as_ref();
        engine.map_or(0, |engine| engine.position().1.0)
    }

    /// Adds a line to the trace.
    pub fn note(&mut self, text: impl Into<String>) {
        self.trace.note(self.now, text.into());
    }

    /// Records a checker's verdict.
    pub fn judge(&mut self, checked: Checked) {
        if self.broken.is_none() {
            self.broken = checked.err();
        }
    }

    /// Lets `time` pass.
    pub fn run_for(&mut self, time: Duration) -> Result<(), Failure> {
        self.run_until(time, |_| false).map(drop)
    }

    /// Runs until `done`, for at most `limit`. Tells whether it came to that.
    pub fn run_until(
        &mut self,
        limit: Duration,
        mut done: impl FnMut(&World<S>) -> bool,
    ) -> Result<bool, Failure> {
        // Far more than re-sending needs, whatever the timers do.
        let most_events = (1000 + limit.as_millis() / 2) * (self.nodes.len() as u128).pow(2);
        let end = self.now + limit;
        let mut events = 0;
        while events < most_events {
            self.verdict()?;
            if done(self) {
                return Ok(true);
            }
            let Some((at, action)) = self.queue.pop_due(end) else {
                self.now = end;
                return Ok(false);
            };
            self.now = at;
            let round = self.latest_round;
            self.act(action);
            // A liar may ask for one round after another, as any busy replica does.
            let asked = self.latest_round != round && self.has_liars();
            events = if asked { 0 } else { events + 1 };
        }
        let message = "the replicas keep each other busy without end".into();
        self.judge(Err((Promise::Bounds, message)));
        self.verdict().map(|()| false)
    }

    /// Runs until `done`. If that takes over `limit`, progress is broken: `what` did not happen.
    pub fn demand(
        &mut self,
        what: &str,
        limit: Duration,
        done: impl FnMut(&World<S>) -> bool,
    ) -> Result<(), Failure> {
        if !self.run_until(limit, done)? {
            let message = format!("waited {limit:?} in vain until {what}");
            self.judge(Err((Promise::Progress, message)));
        }
        self.verdict()
    }

    /// The first broken promise, if there is one.
    pub fn verdict(&self) -> Result<(), Failure> {
        (self.broken.clone()).map_or(Ok(()), |broken| Err(self.failure(broken)))
    }

    fn failure(&self, (promise, message): (Promise, String)) -> Failure {
        let mut trace = format!("{}\n{}", self.scenario, self.trace.render());
        for (i, node) in self.nodes.iter().enumerate() {
            let _ = writeln!(trace, "node {i} ({:?}): {}", node.role, node.summary());
        }
        Failure {
            promise,
            message,
            seed: self.scenario.seed,
            trace,
        }
    }

    fn schedule(&mut self, delay: Duration, action: Action) {
        self.queue.push(self.now + delay, action);
    }

    /// Schedules a task that the node's next crash cancels.
    fn schedule_for(&mut self, node: usize, delay: Duration, task: queue::Task) {
        self.schedule(delay, Action::Task(node, self.nodes[node].life, task));
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Task(node, life, task) if self.nodes[node].life == life => {
                self.perform(node, task);
            }
            Action::Task(..) => {}
            Action::Frame(envelope, sender) => self.arrive(envelope, sender),
            Action::ToReplica(client, node, bytes) => self.on_request(client, node, &bytes),
            Action::ToClient(from, client, bytes) => self.on_reply(from, client, &bytes),
            Action::ClientAlarm(client) => self.on_client_alarm(client),
            Action::VoterUp(cast, voter) => self.on_voter_up(cast, voter),
            Action::Calls { again } => self.make_calls(again),
            Action::Activations(to, activations) => self.on_activations(to, &activations),
        }
    }
}
