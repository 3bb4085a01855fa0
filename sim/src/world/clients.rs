//! Clients: the production client core, and a record of every command.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use smr_engine::{
    Input, ReplicaId, Round, StateMachine, Timestamp,
    client::{ClientCore, ClientOutput, ClientSetup, Completion, Error, ToClient, ToReplica},
    codec,
    request::{Answer, Manner, Packed, Request, Session, tag},
};

use super::{Action, Client, World};
use crate::{
    calls::{CallRecord, Ending},
    clock::START,
    failure::Promise,
    node::Role,
    witness::{CallId, canonical},
};

/// Longer than any run.
const PATIENT: Duration = Duration::from_secs(3600);

impl<S: StateMachine> World<S> {
    /// Adds a client and returns its number. It may be tied to one replica's lane.
    pub fn add_client(&mut self, through: Option<usize>) -> usize {
        let signer = self.keys.stranger(&mut self.dice);
        let (key, instance) = (signer.public(), self.dice.any());
        let core = ClientCore::new(ClientSetup {
            members: self.keys.members.clone(),
            permit: Some(self.keys.permit(&key)),
            signer,
            instance,
            home: through.map(|node| self.nodes[node].id()),
        });
        self.checks.fairness.add_client(key);
        self.clients.push(Client {
            core,
            key,
            instance,
            through,
            alarm: None,
        });
        self.clients.len() - 1
    }

    /// Has the node order an empty bundle of the adversary's own client.
    pub fn trickle(&mut self, node: usize) {
        let born = Round(self.position(node));
        let bundle = self.adversary.own_bundle(node as u32, born, &self.keys);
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
                client: self.clients[client].key,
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
            calls,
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
                ClientOutput::Done(calls, completion) => self.complete(client, calls, completion),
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
        let through = self.clients[client].through.filter(|_| submits);
        let to = through.map_or(to, |node| self.nodes[node].id());
        let bytes = codec::encode(message).unwrap_or_default();
        for node in 0..self.nodes.len() {
            // Twins hear different clients, and so make different batches.
            if self.nodes[node].id() == to && !self.adversary.ignores_client(node) {
                let delays = self.network.delays(&mut self.dice, None, Some(node));
                for delay in delays.into_iter().flatten() {
                    self.schedule(delay, Action::ToReplica(client, node, bytes.clone()));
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
                Ending::Failed(Error::Timeout(_)) => self.marks.hit("a client gave up"),
                _ => {}
            }
            if self.within_budget() {
                let checked = self.checks.told(CallId(call as u64), &ending);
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

    pub(super) fn on_request(&mut self, client: usize, node: usize, bytes: &[u8]) {
        if self.nodes[node].ignores_clients {
            return;
        }
        let Some(engine) = &self.nodes[node].engine else {
            return;
        };
        match codec::decode(bytes) {
            Ok(ToReplica::Request(request)) => {
                if self.nodes[node].role == Role::Byzantine {
                    self.adversary.hear_request(&request);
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
        let client = (self.clients.iter()).position(|client| (client.key, client.instance) == name);
        if let Some(client) = client {
            self.reply(node, client, message);
        }
    }

    fn reply(&mut self, node: usize, client: usize, message: ToClient) {
        let message = match self.nodes[node].role {
            Role::Byzantine => self.adversary.reply(message),
            _ => Some(message),
        };
        let Some(Ok(bytes)) = message.as_ref().map(codec::encode) else {
            return;
        };
        let delays = self.network.delays(&mut self.dice, Some(node), None);
        for delay in delays.into_iter().flatten() {
            let from = self.nodes[node].id();
            self.schedule(delay, Action::ToClient(from, client, bytes.clone()));
        }
    }

    pub(super) fn on_reply(&mut self, from: ReplicaId, client: usize, bytes: &[u8]) {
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
