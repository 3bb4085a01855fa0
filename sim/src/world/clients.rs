//! Clients: the production client core, and a record of every command.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use smr_engine::{
    Input, PublicKey, ReplicaId, Round, Signature, StateMachine, Timestamp,
    client::{ClientCore, ClientOutput, ClientSetup, Completion, Error, ToClient, ToReplica},
    codec,
    crypto::Signer,
    era::{Amendment, Chain},
    request::{Answer, Manner, Packed, Request, Session, Wish, tag},
};

use super::{Action, Client, Submission, World, queue::Sender};
use crate::{
    calls::{CallRecord, Ending, Proposal},
    clock::START,
    failure::Promise,
    node::{CastId, Role},
    witness::{CallId, canonical},
};

/// Longer than any run.
const PATIENT: Duration = Duration::from_secs(3600);

impl<S: StateMachine> World<S> {
    /// Adds a client and returns its number. It may be tied to one replica's lane.
    pub fn add_client(&mut self, through: Option<usize>) -> usize {
        let signer = self.keys.stranger(&mut self.dice);
        let permit = self.keys.permit(&signer.public());
        self.connect(signer, Some(permit), through)
    }

    /// Starts a client with the current `cluster.toml`.
    fn connect(
        &mut self,
        signer: Arc<dyn Signer>,
        permit: Option<Signature>,
        through: Option<usize>,
    ) -> usize {
        self.checks.fairness.add_client(signer.public());
        let setup = ClientSetup {
            members: self.keys.members.clone(),
            permit,
            signer,
            instance: self.dice.any(),
            home: self.seat_in(self.latest, through),
        };
        self.clients.push(Client {
            core: ClientCore::new(setup.clone()),
            setup,
            chain: self.chain.clone(),
            cast: self.latest,
            through,
            alarm: None,
        });
        self.clients.len() - 1
    }

    fn seat_in(&self, cast: CastId, node: Option<usize>) -> Option<ReplicaId> {
        let mut voters = self.casts[cast.0].voters.iter();
        let index = voters.position(|voter| Some(*voter) == node)?;
        Some(ReplicaId::new(index as u8))
    }

    /// The key that signs a client's commands.
    pub fn client_key(&self, client: usize) -> PublicKey {
        self.clients[client].setup.signer.public()
    }

    /// The eras that a client knows of.
    pub fn client_chain(&self, client: usize) -> &Chain {
        &self.clients[client].chain
    }

    /// Has an administrator submit `amendment`, perhaps through one replica. Gives its place among
    /// the [`proposals`](World::proposals).
    pub fn propose(&mut self, amendment: &Amendment, through: Option<usize>) -> usize {
        let (index, charter) = (self.proposals.len(), &amendment.charter);
        let in_office = &self.keys.members.charter.administrators;
        let mut keys = self.administrators.iter();
        let key = keys.find(|key| in_office.contains(&key.public()));
        let client = self.connect(key.unwrap_or(&self.keys.authority).clone(), None, through);
        self.note(format!(
            "client {client} proposes {:?} for era {}, with {:?}",
            charter.hash(),
            charter.era,
            Vec::from_iter(charter.voters.iter().map(|voter| &voter.name)),
        ));
        self.proposals.push(Proposal {
            amendment: amendment.clone(),
            verdict: None,
        });
        let (mut packed, mut manner) = (Vec::new(), Manner::default());
        Packed::push(&mut packed, &amendment.encode());
        manner.wish = Wish::Amend;
        let (core, command) = (&mut self.clients[client].core, Packed(packed.into()));
        core.submit(
            self.now,
            Submission::Proposal(index),
            (manner, command),
            PATIENT,
        );
        self.poll_client(client);
        index
    }

    fn conclude(&mut self, index: usize, Completion { outputs, failure }: Completion) {
        let output = outputs.items().next().and_then(|it| codec::decode(it).ok());
        let verdict = match (failure, output) {
            (Some((error, _)), _) => Err(error),
            (None, Some((tag::OK, verdict))) => Ok(verdict),
            (None, _) => Err(Error::BadOutput("it is no verdict".into())),
        };
        if let Ok(Err(smr_engine::charter::Objection::Sibling(_))) = verdict {
            self.marks.hit("siblings met in one round");
        }
        self.note(format!("proposal {index} ends in {verdict:?}"));
        self.proposals[index].verdict = Some(verdict);
    }

    /// Hands a client activations, and has it enter the era that they lead to.
    pub(super) fn teach_client(&mut self, client: usize, activations: &[Bytes]) {
        let Client { chain, setup, .. } = &mut self.clients[client];
        let mut offered = activations.iter();
        offered.all(|activation| chain.learn(activation, &*setup.signer).is_ok());
        let Client { chain, through, .. } = &self.clients[client];
        let cast = self.cast_named(chain);
        let Some(cast) = cast.filter(|cast| *cast != self.clients[client].cast) else {
            return;
        };
        let (home, era) = (self.seat_in(cast, *through), chain.last().charter.era);
        if self.within_budget() && self.chain.up_to(era) != *chain {
            let message = format!("client {client} enters an era {era} that no replica has");
            self.judge(Err((Promise::NoIntrusion, message)));
        }
        self.note(format!("client {client} enters era {era}"));
        let own = &mut self.clients[client];
        (own.setup.members, own.setup.home, own.cast) = (own.chain.last().clone(), home, cast);
        own.core.enter(self.now, own.setup.clone());
        self.poll_client(client);
    }

    pub(super) fn on_voter_up(&mut self, cast: CastId, voter: ReplicaId) {
        for client in 0..self.clients.len() {
            if self.clients[client].cast == cast && self.dice.percent(self.scenario.link_hints) {
                self.clients[client].core.link(self.now, voter, true);
                self.poll_client(client);
            }
        }
    }

    /// Has the node order an empty bundle of the adversary's own client.
    pub fn trickle(&mut self, node: usize) {
        let born = Round(self.position(node));
        let cast = &mut self.casts[self.nodes[node].cast.0];
        let bundle = cast.adversary.own_bundle(node as u32, born, &cast.keys);
        self.feed(node, Input::Request(Request::Submit(bundle)));
    }

    /// Submits a command that the client never gives up on.
    pub fn submit(&mut self, client: usize, command: S::Command) -> CallId {
        self.submit_all(client, vec![command], PATIENT)
    }

    /// Submits a command that the application draws.
    pub fn submit_any(&mut self, client: usize) -> CallId {
        self.submit_some(client, 1, PATIENT)
    }

    /// Submits `count` drawn commands that are to apply in order, and names the last.
    pub fn submit_some(&mut self, client: usize, count: usize, timeout: Duration) -> CallId {
        let commands = (0..count).map(|_| (self.app.command)(&mut self.dice));
        let commands = commands.collect();
        self.submit_all(client, commands, timeout)
    }

    /// Submits commands that are to apply in order, and names the last.
    pub fn submit_all(
        &mut self,
        client: usize,
        commands: Vec<S::Command>,
        timeout: Duration,
    ) -> CallId {
        let (first, mut packed) = (self.calls.len(), Vec::new());
        let padding = Bytes::from(vec![0; self.scenario.padding]);
        let is_query = commands.iter().all(S::is_query);
        self.ticks += 1;
        for command in commands {
            let id = CallId(self.calls.len() as u64);
            if is_query {
                self.checks.began(id);
            }
            let command = canonical(&command).unwrap_or_default();
            let named = codec::encode(&(id, &command, &padding)).unwrap_or_default();
            Packed::push(&mut packed, &named);
            self.calls.push(CallRecord {
                client: self.client_key(client),
                command,
                follows: self.calls.len() > first,
                sent: Timestamp(START.0 + self.now.as_millis() as u64),
                started: self.ticks,
                ended: None,
            });
        }
        let calls = first..self.calls.len();
        self.note(format!("client {client} submits {}", named(&calls)));
        let core = &mut self.clients[client].core;
        let manner = Manner {
            dialect: self.dialect,
            ..Manner::default()
        };
        let send = if is_query {
            ClientCore::query
        } else {
            ClientCore::submit
        };
        send(
            core,
            self.now,
            Submission::Calls(calls),
            (manner, Packed(packed.into())),
            timeout,
        );
        self.poll_client(client);
        CallId(self.calls.len().saturating_sub(1) as u64)
    }

    /// What the client was told of a command, if anything yet.
    pub fn ending(&self, call: CallId) -> Option<&Ending> {
        let (_, ending) = self.calls.get(call.0 as usize)?.ended.as_ref()?;
        Some(ending)
    }

    /// The output that the client was given, if any.
    pub fn output(&self, call: CallId) -> Option<S::Output> {
        match self.ending(call)? {
            Ending::Applied(output) => codec::decode(output.as_ref()?).ok(),
            Ending::Failed(_) => None,
        }
    }

    fn poll_client(&mut self, client: usize) {
        for output in self.clients[client].core.poll(self.now) {
            match output {
                ClientOutput::Send(to, message) => self.ask(client, to, &message),
                ClientOutput::Done(Submission::Calls(calls), how) => {
                    self.complete(client, calls, how)
                }
                ClientOutput::Done(Submission::Proposal(index), how) => self.conclude(index, how),
            }
        }
        let timed = &mut self.clients[client];
        let Some(due) = timed.core.deadline() else {
            return;
        };
        let due = due.max(self.now + Duration::from_micros(200));
        if timed.alarm.is_none_or(|alarm| due < alarm) {
            timed.alarm = Some(due);
            self.schedule(due - self.now, Action::ClientAlarm(client));
        }
    }

    fn ask(&mut self, client: usize, to: ReplicaId, message: &ToReplica) {
        let submits = matches!(message, ToReplica::Request(Request::Submit(_)));
        let Client { setup, cast, .. } = &self.clients[client];
        let (to, cast) = (setup.home.filter(|_| submits).unwrap_or(to), *cast);
        if setup.members.is_revoked(&setup.signer.public()) {
            return;
        }
        let bytes = codec::encode(message).unwrap_or_default();
        for node in 0..self.nodes.len() {
            // Twins hear different clients, and so make different batches.
            if self.sender(node) == Some((cast, to)) && !self.adversary(node).ignores_client(node) {
                let delays = self.network.delays(&mut self.dice, None, Some(node));
                for delay in delays.into_iter().flatten() {
                    self.schedule(
                        delay,
                        Action::ToReplica((cast, client), node, bytes.clone()),
                    );
                }
            }
        }
    }

    fn complete(&mut self, client: usize, calls: Range<usize>, completion: Completion) {
        let (Completion { outputs, failure }, dialect) = (completion, self.dialect);
        self.note(match &failure {
            None => format!("client {client} has the answer to {}", named(&calls)),
            Some((error, _)) => format!("client {client}, {}: {error}", named(&calls)),
        });
        let applied = outputs.items().map(|item| match item.split_first() {
            Some((&tag::OTHER_VERSION, &[a, b, c, d])) => Ending::Failed(Error::OtherVersion {
                client: dialect.newest,
                cluster: u32::from_le_bytes([a, b, c, d]),
            }),
            Some((&tag::OK, output)) => Ending::Applied(codec::decode(output).unwrap_or(None)),
            _ => Ending::Applied(None),
        });
        let failed = (failure.into_iter())
            .flat_map(|(error, count)| std::iter::repeat_n(error, count))
            .chain(std::iter::repeat(Error::Skipped));
        self.ticks += 1;
        for (call, ending) in calls.zip(applied.chain(failed.map(Ending::Failed))) {
            match ending {
                Ending::Failed(Error::TooOld) => self.marks.hit("a request too old to answer"),
                Ending::Failed(Error::Revoked) => self
                    .marks
                    .hit("a command was under way as its key was revoked"),
                Ending::Failed(Error::Timeout(_)) => self.marks.hit("a client gave up"),
                _ => {}
            }
            if self.within_budget() {
                let is_revoked = self.keys.members.is_revoked(&self.client_key(client));
                let checked = self.checks.told(CallId(call as u64), &ending, is_revoked);
                self.judge(checked);
            }
            if matches!(
                self.checks.history.place(CallId(call as u64)),
                Some((_, false))
            ) {
                self.marks.hit("a read skipped the log");
            }
            self.calls[call].ended = Some((self.ticks, ending));
        }
    }

    pub(super) fn on_client_alarm(&mut self, client: usize) {
        if self.clients[client].alarm == Some(self.now) {
            self.clients[client].alarm = None;
            self.poll_client(client);
        }
    }

    pub(super) fn on_request(
        &mut self,
        (cast, client): (CastId, usize),
        node: usize,
        bytes: &[u8],
    ) {
        if self.nodes[node].ignores_clients || self.nodes[node].cast != cast {
            return;
        }
        let Some(engine) = &self.nodes[node].engine else {
            return;
        };
        match codec::decode(bytes) {
            Ok(ToReplica::Request(request)) => {
                if self.nodes[node].role == Role::Byzantine {
                    self.adversary(node).hear_request(&request);
                }
                self.feed(node, Input::Request(request));
            }
            Ok(ToReplica::Query(query)) => self.feed(node, Input::Query(query)),
            Ok(ToReplica::Probe(stamp)) => {
                let (clock, position) = (self.nodes[node].clock, engine.told_position());
                if self.nodes[node].role != Role::Byzantine {
                    self.checks.saw_skew(clock.skew);
                }
                let wall = clock.read(self.now).wall;
                self.reply(node, client, ToClient::Position(stamp, position, wall));
            }
            Err(error) => self.judge(Err((Promise::Answers, format!("a request: {error}")))),
        }
    }

    pub(crate) fn on_answer(&mut self, node: usize, answer: Answer) {
        if self.is_checked(node) {
            let checked = self.checks.answered(node, &answer);
            self.judge(checked);
        }
        let session = answer.session;
        self.tell_client(node, &session, ToClient::Answer(answer));
    }

    pub(crate) fn tell_client(&mut self, node: usize, session: &Session, message: ToClient) {
        let name = (session.client, session.instance);
        let is_named = |it: &Client| (it.setup.signer.public(), it.setup.instance) == name;
        let client = self.clients.iter().position(is_named);
        if let Some(client) = client {
            self.reply(node, client, message);
        }
    }

    fn reply(&mut self, node: usize, client: usize, message: ToClient) {
        let message = match self.nodes[node].role {
            Role::Byzantine => self.adversary(node).reply(message),
            _ => Some(message),
        };
        let Some(Ok(bytes)) = message.as_ref().map(codec::encode) else {
            return;
        };
        let delays = self.network.delays(&mut self.dice, Some(node), None);
        for delay in delays.into_iter().flatten() {
            let from = (self.nodes[node].cast, self.nodes[node].id());
            self.schedule(delay, Action::ToClient(from, client, bytes.clone()));
        }
    }

    pub(super) fn on_reply(&mut self, (cast, from): Sender, client: usize, bytes: &[u8]) {
        if self.clients[client].cast != cast {
            return;
        }
        match codec::decode(bytes) {
            Ok(message) => self.clients[client].core.receive(self.now, from, message),
            Err(error) => self.judge(Err((Promise::Answers, format!("an answer: {error}")))),
        }
        self.poll_client(client);
    }
}

fn named(calls: &Range<usize>) -> String {
    match calls.len() {
        1 => format!("command {}", calls.start),
        _ => format!(
            "commands {} to {}",
            calls.start,
            calls.end.saturating_sub(1)
        ),
    }
}
