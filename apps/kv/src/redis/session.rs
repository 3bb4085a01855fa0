//! One connection's requests, sorted into commands for the cluster and replies of
//! our own, and put back in order. It does no I/O.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use super::{
    encode::Protocol,
    local::{self, Caller, Local},
    parser::{Parsed, Parser},
    server::Server,
};
use crate::store::{
    Command, MAX_COMMAND_BYTES, MAX_TRANSACTION_COMMANDS, MAX_VALUE_BYTES, Refusal, Reply,
    args::{ArgList, Args},
    reply,
    table::{self, Op, Spec},
};

/// A batch ends when its replies could take this much memory.
const MAX_BATCH_REPLY_BYTES: usize = 256 << 20;
/// What a local command counts for in a transaction, as its reply can be much the larger.
const LOCAL_COMMAND_BYTES: usize = 4 << 10;
const MAX_WATCHED_KEYS: usize = 10_000;

const NO_AUTH: Refusal = Refusal::fixed("NOAUTH Authentication required.");

/// How one request gets its reply.
enum Step {
    Ready(Reply),
    /// It is the cluster's.
    Forward,
    /// The cluster gives these keys' tokens.
    Watch(ArgList),
    /// It is made here, from the cluster's.
    Finish(Deferred),
    /// The cluster runs a transaction, among whose commands these have their places.
    Exec(Vec<(usize, Deferred)>),
}

struct Deferred {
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
    commands: Vec<Command>,
    locals: Vec<(usize, Deferred)>,
    len: usize,
    bytes: usize,
    /// A command was refused, so none will run.
    spoiled: bool,
}

#[derive(Default)]
struct Watched {
    tokens: BTreeMap<Vec<u8>, i64>,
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
}

impl Session {
    pub fn new(server: Arc<Server>, id: u64, peer: SocketAddr) -> Session {
        Session {
            caller: Caller::new(server, id, peer),
            transaction: None,
            watched: Watched::default(),
            steps: Vec::new(),
            commands: Vec::new(),
            reply_bytes: 0,
            closing: false,
        }
    }

    pub fn is_closing(&self) -> bool {
        self.closing
    }

    pub fn is_trusted(&self) -> bool {
        self.caller.trusted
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
            let barrier = !matches!(step, Step::Ready(_) | Step::Forward);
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
        let mut next = || {
            let result = results.next().unwrap_or(Err(smr_core::Error::Stopped));
            result.unwrap_or_else(|error| Reply::Error(Refusal::new(format!("ERR {error}"))))
        };
        for (step, protocol) in self.steps.drain(..) {
            let reply = match step {
                Step::Ready(reply) => reply,
                Step::Forward => next(),
                Step::Watch(keys) => self.watched.add(keys.args(), next()),
                Step::Finish(deferred) => deferred.run(&mut self.caller, Some(next())),
                Step::Exec(locals) => merge(next(), locals, &mut self.caller),
            };
            protocol.write(&reply, out);
        }
        self.steps.shrink_to(1024);
        self.reply_bytes = 0;
    }

    /// An error from here spoils an open transaction.
    fn plan(&mut self, mut args: Args) -> Result<Step, Refusal> {
        let name = args.word();
        if let Some(spec) = table::find(name) {
            return self.plan_command(spec, args);
        }
        let local = local::find(name, &mut args)?;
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
        self.reply_bytes += MAX_VALUE_BYTES;
        let refuse = |text| Step::Ready(Reply::Error(Refusal::fixed(text)));
        match (local.name, self.transaction.is_some()) {
            ("multi", true) => return Ok(refuse("ERR MULTI calls can not be nested")),
            ("watch", true) => return Ok(refuse("ERR WATCH inside MULTI is not allowed")),
            ("exec", false) => return Ok(refuse("ERR EXEC without MULTI")),
            ("discard", false) => return Ok(refuse("ERR DISCARD without MULTI")),
            ("watch", false) => return self.plan_watch(args),
            ("exec", true) => return self.plan_exec(),
            ("multi", false) => self.transaction = Some(Transaction::default()),
            ("discard", true) | ("unwatch", false) | ("reset", _) => self.end_transaction(),
            ("quit", _) => self.closing = true,
            _ => return self.plan_local(local, args),
        }
        Ok(Step::Ready(local.run(&mut self.caller, args, None)?))
    }

    fn plan_command(&mut self, spec: &Spec, args: Args) -> Result<Step, Refusal> {
        spec.check_arity(args.len())?;
        if !self.caller.trusted {
            return Err(NO_AUTH);
        }
        let command = Command::of(spec.op, args);
        if let Some(transaction) = &mut self.transaction {
            return transaction.queue(Some(command), None, self.watched.bytes);
        }
        let is_get = |word: &[u8]| word.eq_ignore_ascii_case(b"get");
        self.reply_bytes += match spec.op {
            Op::Set if args.len() > 2 && args.skip(2).any(is_get) => MAX_VALUE_BYTES,
            _ => spec.reply_bytes,
        };
        self.commands.push(command);
        Ok(Step::Forward)
    }

    fn plan_local(&mut self, local: &'static Local, args: Args) -> Result<Step, Refusal> {
        let question = local.question(args);
        if question.is_none() && self.transaction.is_none() {
            return Ok(Step::Ready(local.run(&mut self.caller, args, None)?));
        }
        let deferred = Deferred {
            local,
            args: args.to_list(),
            asked: question.is_some(),
        };
        match &mut self.transaction {
            Some(transaction) => transaction.queue(question, Some(deferred), self.watched.bytes),
            None => {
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
        self.commands.push(Command::of(Op::Watch, keys));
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
        for (key, token) in &watched.tokens {
            guards.push(key);
            guards.push(&token.to_le_bytes());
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
            self.bytes += (local.as_ref()).map_or(0, |l| l.args.size() + LOCAL_COMMAND_BYTES);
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
    fn add(&mut self, keys: Args, answer: Reply) -> Reply {
        let Reply::Array(tokens) = answer else {
            self.lost = true;
            return answer;
        };
        for (key, token) in keys.zip(tokens) {
            if let Reply::Integer(token) = token
                && !self.tokens.contains_key(key)
            {
                self.bytes += key.len() + 14;
                self.tokens.insert(key.to_vec(), token);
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
