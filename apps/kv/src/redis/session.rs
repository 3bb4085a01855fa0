//! One connection's requests, sorted into commands for the cluster and replies of
//! our own, and put back in order. It does no I/O.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use super::{
    blocking::Blocked,
    channels::{Kind, Mailbox},
    clients::{Activity, Buffers, Socket, lock},
    encode::Protocol,
    local::{self, Caller, Local},
    outcome::reply_for,
    parser::{Parsed, Parser},
    pubsub::Change,
    server::Server,
};
use crate::store::{
    Command, Db, MAX_COMMAND_BYTES, MAX_TRANSACTION_COMMANDS, MAX_VALUE_BYTES, Refusal, Reply,
    args::{ArgList, Args},
    check_script_subcommand, reply,
    table::{self, Op, Spec},
};

/// A batch ends when its replies could take this much memory.
const MAX_BATCH_REPLY_BYTES: usize = 256 << 20;
/// What a local command counts for in a transaction, as its reply can be much the larger.
const LOCAL_COMMAND_BYTES: usize = 4 << 10;
/// The same for `CLIENT LIST` and `PUBSUB CHANNELS`, whose replies grow with the port.
const LISTING_BYTES: usize = 256 << 10;
const MAX_WATCHED_KEYS: usize = 10_000;

const NO_AUTH: Refusal = Refusal::fixed("NOAUTH Authentication required.");

/// A request that the connection sees to after its batch, and on its own.
pub(super) enum Wait {
    /// A question that must not wait for a quorum.
    Probe(Command, Deferred),
    Block(Blocked),
    Subscription(Change),
}

/// How one request gets its reply.
enum Step {
    Ready(Reply),
    /// It is the cluster's.
    Forward,
    /// The cluster gives these keys' tokens.
    Watch(ArgList),
    /// It is made here, from the cluster's.
    Finish(Deferred),
    /// The same, but no later request depends on it.
    Publish(Deferred),
    /// The cluster runs a transaction, among whose commands these have their places.
    Exec(Vec<(usize, Deferred)>),
    /// It is the session's [`Wait`].
    Later,
}

pub(super) struct Deferred {
    local: &'static Local,
    args: ArgList,
    /// Whether a command went to the cluster for it.
    asked: bool,
}

impl Deferred {
    fn run(self, caller: &mut Caller, answer: Option<Reply>) -> Reply {
        (self.local.run(caller, self.args.args(), answer)).unwrap_or_else(Reply::Error)
    }
}

/// What came since `MULTI`.
#[derive(Default)]
struct Transaction {
    /// The database of the next command. A `SELECT` counts for the connection only if all runs.
    db: Db,
    commands: Vec<Command>,
    locals: Vec<(usize, Deferred)>,
    len: usize,
    bytes: usize,
    /// A command was refused, so none will run.
    spoiled: bool,
}

#[derive(Default)]
struct Watched {
    tokens: BTreeMap<(Db, Vec<u8>), i64>,
    bytes: usize,
    /// A `WATCH` failed. A client that pipelined past it must not commit unguarded.
    lost: bool,
}

pub(super) struct Session {
    caller: Caller,
    transaction: Option<Transaction>,
    watched: Watched,
    steps: Vec<(Step, Protocol)>,
    commands: Vec<Command>,
    reply_bytes: usize,
    closing: bool,
    wait: Option<Wait>,
    /// The last that was named.
    command: Option<&'static str>,
    buffers: Buffers,
}

impl Session {
    pub fn new(server: Arc<Server>, socket: Socket) -> Session {
        Session {
            caller: Caller::new(server, socket),
            transaction: None,
            watched: Watched::default(),
            steps: Vec::new(),
            commands: Vec::new(),
            reply_bytes: 0,
            closing: false,
            wait: None,
            command: None,
            buffers: Buffers::default(),
        }
    }

    pub fn is_closing(&self) -> bool {
        self.closing
    }

    pub fn is_trusted(&self) -> bool {
        self.caller.trusted
    }

    pub fn server(&self) -> &Server {
        &self.caller.server
    }

    /// Brings what `CLIENT LIST` shows up to date.
    pub fn report(&mut self, buffers: Buffers, blocked: bool) {
        self.buffers = buffers;
        let mut profile = lock(&self.caller.profile);
        profile.active = Instant::now();
        profile.activity = Activity {
            db: self.caller.db,
            protocol: self.caller.protocol,
            command: self.command,
            queued: (self.transaction.as_ref()).map(|open| (open.len, open.bytes)),
            blocked,
            channels: self.caller.subscriber.names(Kind::Channel).len(),
            patterns: self.caller.subscriber.names(Kind::Pattern).len(),
            buffers,
        };
    }

    /// Takes requests off `input` for one batch. Returns whether it stopped for want of input.
    pub fn feed(&mut self, parser: &mut Parser, input: &mut &[u8]) -> bool {
        while !self.closing && self.reply_bytes < MAX_BATCH_REPLY_BYTES {
            let step = match parser.next(input, self.caller.trusted) {
                None => return true,
                Some(Parsed::Request(request)) if is_http(request) => {
                    self.closing = true;
                    break;
                }
                Some(Parsed::Request(request)) => self.plan(request),
                Some(Parsed::TooLarge { refusal, watch }) => {
                    self.watched.lost |= watch;
                    Err(refusal)
                }
                Some(Parsed::Broken(refusal)) => {
                    self.closing = true;
                    Err(refusal)
                }
            };
            let step = step.unwrap_or_else(|refusal| {
                self.spoil();
                Step::Ready(Reply::Error(refusal))
            });
            // Later requests may depend on what these bring back.
            let barrier = !matches!(step, Step::Ready(_) | Step::Forward | Step::Publish(_));
            self.steps.push((step, self.caller.protocol));
            if barrier {
                break;
            }
        }
        false
    }

    pub fn take_commands(&mut self) -> Vec<Command> {
        std::mem::take(&mut self.commands)
    }

    /// Writes the batch's replies, given a result for each of its commands.
    pub fn finish(&mut self, results: Vec<Result<Reply, smr_core::Error>>, out: &mut Vec<u8>) {
        let mut results = results.into_iter();
        let mut next = || reply_for(results.next().unwrap_or(Err(smr_core::Error::Stopped)));
        let commands = &self.caller.server.totals.commands;
        commands.fetch_add(self.steps.len() as u64, Ordering::Relaxed);
        for (step, protocol) in self.steps.drain(..) {
            let reply = match step {
                Step::Ready(reply) => reply,
                Step::Forward => next(),
                Step::Watch(keys) => self.watched.add(self.caller.db, keys.args(), next()),
                Step::Later => continue,
                Step::Finish(deferred) | Step::Publish(deferred) => {
                    deferred.run(&mut self.caller, Some(next()))
                }
                Step::Exec(locals) => merge(next(), locals, &mut self.caller),
            };
            protocol.write(&reply, out);
        }
        self.steps.shrink_to(1024);
        self.reply_bytes = 0;
    }

    /// What the batch ended with, if anything. Its reply comes next.
    pub fn take_wait(&mut self) -> Option<Wait> {
        self.wait.take()
    }

    pub fn answer(&mut self, deferred: Deferred, answer: Option<Reply>) -> Reply {
        deferred.run(&mut self.caller, answer)
    }

    pub fn write(&self, reply: &Reply, out: &mut Vec<u8>) {
        self.caller.protocol.write(reply, out);
    }

    /// Where its messages come, if it has subscribed to any.
    pub fn mailbox(&self) -> Option<&Mailbox> {
        let subscriber = &self.caller.subscriber;
        (subscriber.count() > 0).then(|| &*subscriber.mailbox)
    }

    pub fn write_messages(&self, out: &mut Vec<u8>) {
        for message in self.caller.subscriber.mailbox.take() {
            self.caller.protocol.push(&message, out);
        }
    }

    /// Earlier messages come before the confirmations, and later ones after.
    pub fn change_subscriptions(&mut self, change: Change, out: &mut Vec<u8>) {
        let adds = change.adds;
        if adds {
            self.write_messages(out);
        }
        let confirmations = change.apply(&mut self.caller.subscriber);
        if !adds {
            self.write_messages(out);
        }
        for confirmation in confirmations {
            match confirmation {
                Reply::Array(items) => self.caller.protocol.push(&items, out),
                error => self.write(&error, out),
            }
        }
    }

    fn check_listener(&self, name: &str) -> Result<(), Refusal> {
        if !self.caller.only_listens()
            || name.ends_with("subscribe")
            || matches!(name, "ping" | "quit" | "reset")
        {
            return Ok(());
        }
        Err(Refusal::new(format!(
            "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context"
        )))
    }

    /// An error from here spoils an open transaction.
    fn plan(&mut self, mut args: Args) -> Result<Step, Refusal> {
        let name = args.word();
        if let Some(spec) = table::find(name) {
            return self.plan_command(spec, args);
        }
        let local = local::find(name, &mut args)?;
        self.command = Some(local.name);
        if let Err(refusal) = local.check_arity(args.len()) {
            if local.name != "exec" {
                return Err(refusal);
            }
            self.end_transaction();
            return Err(refusal.discarded());
        }
        if !self.caller.trusted && !matches!(local.name, "auth" | "hello" | "quit" | "reset") {
            return Err(NO_AUTH);
        }
        self.check_listener(local.name)?;
        if let Some(change) = Change::new(local.name, args) {
            if self.transaction.is_some() {
                return Err(Refusal::fixed(
                    "ERR Command not allowed inside a transaction",
                ));
            }
            self.wait = Some(Wait::Subscription(change));
            return Ok(Step::Later);
        }
        self.reply_bytes += match local.name {
            "pubsub|channels" => crate::store::MAX_REPLY_BYTES,
            _ => MAX_VALUE_BYTES,
        };
        if local.name.starts_with("client|") {
            self.report(self.buffers, false);
        }
        let refuse = |text| Step::Ready(Reply::Error(Refusal::fixed(text)));
        match (local.name, self.transaction.is_some()) {
            ("multi", true) => return Ok(refuse("ERR MULTI calls can not be nested")),
            ("watch", true) => return Ok(refuse("ERR WATCH inside MULTI is not allowed")),
            ("exec", false) => return Ok(refuse("ERR EXEC without MULTI")),
            ("discard", false) => return Ok(refuse("ERR DISCARD without MULTI")),
            ("watch", false) => return self.plan_watch(args),
            ("exec", true) => return self.plan_exec(),
            ("multi", false) => {
                self.transaction = Some(Transaction {
                    db: self.caller.db,
                    ..Transaction::default()
                });
            }
            ("discard", true) | ("unwatch", false) | ("reset", _) => self.end_transaction(),
            ("quit", _) => self.closing = true,
            _ => return self.plan_local(local, args),
        }
        Ok(Step::Ready(local.run(&mut self.caller, args, None)?))
    }

    fn plan_command(&mut self, spec: &Spec, args: Args) -> Result<Step, Refusal> {
        self.command = Some(spec.name);
        spec.check_arity(args.len())?;
        if spec.op == Op::Script {
            check_script_subcommand(args.clone().word(), args.len() - 1)?;
        }
        if !self.caller.trusted {
            return Err(NO_AUTH);
        }
        self.check_listener(spec.name)?;
        let published = (spec.op == Op::Publish).then(|| Deferred {
            local: &local::PUBLISHED,
            args: (args.clone().split_off(1).map(Args::to_list)).unwrap_or_default(),
            asked: true,
        });
        if let Some(transaction) = &mut self.transaction {
            let command = Command::of(transaction.db, spec.op, args);
            return transaction.queue(Some(command), published, self.watched.bytes);
        } else if let Some(blocked) = Blocked::new(self.caller.db, spec.op, args) {
            self.wait = Some(Wait::Block(blocked));
            return Ok(Step::Later);
        }
        let is_get = |word: &[u8]| word.eq_ignore_ascii_case(b"get");
        self.reply_bytes += match spec.op {
            Op::Set if args.len() > 2 && args.skip(2).any(is_get) => MAX_VALUE_BYTES,
            _ => spec.reply_bytes,
        };
        self.commands
            .push(Command::of(self.caller.db, spec.op, args));
        Ok(published.map_or(Step::Forward, Step::Publish))
    }

    fn plan_local(&mut self, local: &'static Local, args: Args) -> Result<Step, Refusal> {
        let question = local.question(args);
        if question.is_none() && self.transaction.is_none() {
            let reply = local.run(&mut self.caller, args, None)?;
            if let Reply::Text(text) = &reply {
                self.reply_bytes += text.len();
            }
            return Ok(Step::Ready(reply));
        }
        let deferred = Deferred {
            local,
            args: args.to_list(),
            asked: question.is_some(),
        };
        match (&mut self.transaction, question) {
            (Some(transaction), question) => {
                match local.name {
                    "select" => {
                        transaction.db = Db::parse(args.clone().word()).unwrap_or(transaction.db)
                    }
                    "client|list" | "pubsub|channels" => transaction.bytes += LISTING_BYTES,
                    _ => {}
                }
                transaction.queue(question, Some(deferred), self.watched.bytes)
            }
            (None, Some(question)) if local.name == "info" => {
                self.wait = Some(Wait::Probe(question, deferred));
                Ok(Step::Later)
            }
            (None, question) => {
                self.commands.extend(question);
                Ok(Step::Finish(deferred))
            }
        }
    }

    fn plan_watch(&mut self, keys: Args) -> Result<Step, Refusal> {
        if self.watched.tokens.len() + keys.len() > MAX_WATCHED_KEYS
            || self.watched.bytes + keys.size() > 2 * MAX_VALUE_BYTES
        {
            self.watched.lost = true;
            let text = "ERR watched keys exceed maximum allowed size (10000 keys, 2097152 bytes)";
            return Err(Refusal::fixed(text));
        }
        self.commands
            .push(Command::of(self.caller.db, Op::Watch, keys));
        Ok(Step::Watch(keys.to_list()))
    }

    fn plan_exec(&mut self) -> Result<Step, Refusal> {
        let transaction = self.transaction.take().unwrap_or_default();
        let watched = std::mem::take(&mut self.watched);
        if transaction.spoiled {
            let text = "EXECABORT Transaction discarded because of previous errors.";
            return Err(Refusal::fixed(text));
        } else if watched.lost {
            return Ok(Step::Ready(Reply::Aborted));
        }
        let mut guards = ArgList::default();
        for ((db, key), token) in &watched.tokens {
            let db = Some(db.number()).filter(|_| *db != Db::FIRST);
            guards.push(key);
            guards.push(&[&token.to_le_bytes(), db.as_slice()].concat());
        }
        (self.commands).push(Command::guarded(&guards, transaction.commands));
        self.reply_bytes += crate::store::MAX_REPLY_BYTES;
        Ok(match transaction.locals.is_empty() {
            true => Step::Forward,
            false => Step::Exec(transaction.locals),
        })
    }

    fn end_transaction(&mut self) {
        (self.transaction, self.watched) = Default::default();
    }

    fn spoil(&mut self) {
        if let Some(transaction) = &mut self.transaction {
            transaction.spoiled = true;
        }
    }
}

/// A web page can make a browser post to a loopback port, with commands in the body.
fn is_http(mut request: Args) -> bool {
    let name = request.word();
    name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:")
}

impl Transaction {
    fn queue(
        &mut self,
        command: Option<Command>,
        local: Option<Deferred>,
        watched_bytes: usize,
    ) -> Result<Step, Refusal> {
        if !self.spoiled {
            self.bytes += command.as_ref().map_or(0, |c| c.bytes().len() + 5);
            self.bytes += local
                .as_ref()
                .map_or(0, |deferred| match deferred.local.name {
                    "publish" => deferred.args.size(),
                    _ => deferred.args.size() + LOCAL_COMMAND_BYTES,
                });
            if self.len == MAX_TRANSACTION_COMMANDS
                || self.bytes + watched_bytes > MAX_COMMAND_BYTES
            {
                return Err(reply::TRANSACTION_TOO_LARGE);
            }
            self.commands.extend(command);
            self.locals.extend(local.map(|local| (self.len, local)));
            self.len += 1;
        }
        Ok(Step::Ready(Reply::status("QUEUED")))
    }
}

impl Watched {
    fn add(&mut self, db: Db, keys: Args, answer: Reply) -> Reply {
        let Reply::Array(tokens) = answer else {
            self.lost = true;
            return answer;
        };
        for (key, token) in keys.zip(tokens) {
            if let Reply::Integer(token) = token
                && let Entry::Vacant(place) = self.tokens.entry((db, key.to_vec()))
            {
                self.bytes += key.len() + 15;
                place.insert(token);
            }
        }
        Reply::Ok
    }
}

/// Runs a transaction's local commands, if it ran, and puts their replies among the cluster's.
fn merge(answer: Reply, locals: Vec<(usize, Deferred)>, caller: &mut Caller) -> Reply {
    let Reply::Array(answers) = answer else {
        return answer;
    };
    let (mut answers, mut replies) = (answers.into_iter(), Vec::new());
    for (place, deferred) in locals {
        replies.extend(answers.by_ref().take(place - replies.len()));
        let answer = deferred.asked.then(|| answers.next()).flatten();
        replies.push(deferred.run(caller, answer));
    }
    replies.extend(answers);
    Reply::Array(replies)
}
