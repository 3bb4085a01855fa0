//! The table `redis`, through which a script reaches the store.

use std::cell::RefCell;

use super::convert::{self, Dialect};
use crate::{
    lua::{Lua, Native, Val, Vm, natives},
    store::{
        args::{ArgList, Args, Keyword},
        call::{Budget, Call},
        command::Opened,
        database::Db,
        events::Outbox,
        limits::{MAX_COMMAND_BYTES, MAX_VALUE_BYTES},
        reply::{self, Answer, Refusal, Reply},
        scripts::Sha,
        state::Store,
        table::{self, Effect, Op, Version},
    },
};

pub(super) type Dispatch = fn(&mut Call, Opened) -> Answer;

/// The first change to a key copies the path to it, which the original store shares.
const WRITE: usize = 256;
const FORBIDDEN: Refusal = Refusal::fixed("ERR This Redis command is not allowed from script");
const ARITY: Refusal = Refusal::fixed("ERR Wrong number of args calling Redis command from script");

/// A running script's side of the store.
pub(super) struct Session {
    pub store: Store,
    pub events: Outbox,
    pub may_write: bool,
    /// Whether a full store takes its writes. Once it has written, it must be able to finish.
    pub may_grow: bool,
    pub dialect: Dialect,
    dispatch: Dispatch,
    db: Db,
    now: i64,
}

impl Session {
    pub fn new(call: &Call, dispatch: Dispatch) -> Session {
        Session {
            store: call.store.clone(),
            events: Outbox::default(),
            may_write: false,
            may_grow: false,
            dialect: Dialect::Resp2,
            dispatch,
            db: call.db,
            now: call.now,
        }
    }

    /// The commands that the front end answers outside scripts.
    fn run_local(&mut self, name: &[u8], mut args: Args) -> Answer {
        match (Keyword::new(name).as_str(), args.len()) {
            ("ping", 0) => Ok(Reply::status("PONG")),
            ("ping" | "echo", 1) => Ok(Reply::bulk(args.word())),
            ("ping", _) => Err(Refusal::arity("ping")),
            ("select", 1) => {
                self.db = Db::parse(args.word())?;
                Ok(Reply::Ok)
            }
            ("echo" | "select", _) => Err(ARITY),
            (
                "auth" | "client" | "command" | "config" | "discard" | "exec" | "hello" | "info"
                | "multi" | "quit" | "reset" | "unwatch" | "watch" | "subscribe" | "psubscribe"
                | "unsubscribe" | "punsubscribe" | "pubsub",
                _,
            ) => Err(FORBIDDEN),
            _ => Err(Refusal::fixed(
                "ERR Unknown Redis command called from script",
            )),
        }
    }

    fn run(&mut self, mut args: Args, budget: &mut Budget) -> Answer {
        let name = args.word();
        let Some(spec) = table::find(name) else {
            return self.run_local(name, args);
        };
        spec.check_arity(args.len()).or(Err(ARITY))?;
        if is_forbidden(spec.op) {
            return Err(FORBIDDEN);
        } else if spec.effect != Effect::Reads || spec.op == Op::Publish && !self.may_write {
            if !self.may_write {
                return Err(Refusal::fixed(
                    "ERR Write commands are not allowed from read-only scripts.",
                ));
            } else if spec.grows() && !self.may_grow && self.store.is_full() {
                return Err(reply::FULL);
            }
            self.may_grow = true;
            budget.note(WRITE);
        }
        let (db, mut call) = (self.db, Call::at(&mut self.store, Version::V1, self.now));
        std::mem::swap(&mut call.budget, budget);
        let answer = (self.dispatch)(&mut call, Opened { db, spec, args });
        std::mem::swap(&mut call.budget, budget);
        self.events.append(call.events);
        answer
    }
}

/// Redis 7.0 lets a script try `BLMPOP` and `BZMPOP`, and no older blocking command.
fn is_forbidden(op: Op) -> bool {
    use Op::*;
    matches!(op, Eval | EvalSha | EvalRo | EvalShaRo | Script)
        || matches!(
            op,
            BLPop | BRPop | BLMove | BRPopLPush | BZPopMin | BZPopMax
        )
}

/// The arguments as a command's words.
fn words(vm: &Vm) -> Lua<Result<ArgList, Refusal>> {
    let mut words = ArgList::default();
    if vm.argc() == 0 {
        return Ok(Err(Refusal::fixed(
            "ERR Please specify at least one argument for this redis lib call",
        )));
    }
    for n in 1..=vm.argc() {
        let digits;
        let word = match vm.arg(n) {
            Val::Str(text) => vm.bytes(text),
            Val::Num(number) => {
                digits = vm.print(number, 17)?;
                digits.as_bytes()
            }
            _ => {
                let text = "ERR Lua redis lib command arguments must be strings or integers";
                return Ok(Err(Refusal::fixed(text)));
            }
        };
        if word.len() > MAX_VALUE_BYTES {
            return Ok(Err(reply::VALUE_TOO_LARGE));
        } else if words.size() + word.len() > MAX_COMMAND_BYTES {
            return Ok(Err(reply::COMMAND_TOO_LARGE));
        }
        vm.spend(8 + word.len() / 16)?;
        words.push(word);
    }
    Ok(Ok(words))
}

fn command(vm: &mut Vm, raises: bool) -> Lua<u32> {
    let (host, steps) = (vm.host::<RefCell<Session>>()?, vm.steps_left());
    let (mut session, mut budget) = (host.borrow_mut(), Budget::new(steps));
    let answer = words(vm)?.and_then(|words| session.run(words.args(), &mut budget));
    match answer {
        Err(ref refusal) if *refusal == reply::TOO_MUCH_WORK => vm.spend(usize::MAX)?,
        _ => vm.spend(128 + steps - budget.spare())?,
    }
    let failed = answer.is_err();
    let value = convert::to_value(vm, &answer.unwrap_or_else(Reply::Error), session.dialect)?;
    if failed && raises {
        vm.throw(value)
    } else {
        vm.give([value])
    }
}

fn error_table(vm: &mut Vm, text: &[u8]) -> Lua<Val> {
    let text = vm.string(text)?;
    vm.record("err", text)
}

fn raise(vm: &mut Vm, why: &str) -> Lua<u32> {
    let error = error_table(vm, format!("ERR {why}").as_bytes())?;
    vm.throw(error)
}

/// `error_reply` and `status_reply`.
fn special_reply(vm: &mut Vm, is_error: bool) -> Lua<u32> {
    let table = match vm.arg(1) {
        text @ Val::Str(_) if vm.argc() == 1 && !is_error => vm.record("ok", text)?,
        Val::Str(text) if vm.argc() == 1 => {
            let text = vm.copy(text)?;
            vm.spend(text.len())?;
            let text = convert::before_zero(text.strip_prefix(b"-").unwrap_or(&text));
            let (code, why) = match text.iter().position(|byte| *byte == b' ') {
                Some(space) => (&text[..space], &text[space + 1..]),
                None => (&b"ERR"[..], text),
            };
            error_table(vm, &[code, b" ", convert::trim_line_ends(why)].concat())?
        }
        _ => error_table(vm, b"ERR wrong number or type of arguments")?,
    };
    vm.give([table])
}

fn sha1hex(vm: &mut Vm) -> Lua<u32> {
    if vm.argc() != 1 {
        return raise(vm, "wrong number of arguments");
    }
    let text = vm.stringify(vm.arg(1))?;
    let bytes = text.map_or(&[][..], |text| vm.bytes(text));
    vm.spend(128 + bytes.len())?;
    vm.give_string(Sha::of(bytes).hex())
}

/// It checks its arguments and writes nothing: every replica would, and again at each replay.
fn log(vm: &mut Vm) -> Lua<u32> {
    match vm.to_number(vm.arg(1))? {
        _ if vm.argc() < 2 => raise(vm, "redis.log() requires two arguments or more."),
        None => raise(vm, "First argument must be a number (log level)."),
        Some(level) if level > -1.0 && level < 4.0 => Ok(0),
        Some(_) => raise(vm, "Invalid debug level."),
    }
}

fn setresp(vm: &mut Vm) -> Lua<u32> {
    let dialect = match vm.to_number(vm.arg(1))? {
        _ if vm.argc() != 1 => return raise(vm, "redis.setresp() requires one argument."),
        Some(2.0..3.0) => Dialect::Resp2,
        Some(3.0..4.0) => Dialect::Resp3,
        _ => return raise(vm, "RESP version must be 2 or 3."),
    };
    vm.host::<RefCell<Session>>()?.borrow_mut().dialect = dialect;
    Ok(0)
}

/// Every replica runs the script, so every write is replicated whatever this says.
fn set_repl(vm: &mut Vm) -> Lua<u32> {
    match vm.to_number(vm.arg(1))?.unwrap_or(0.0) {
        _ if vm.argc() != 1 => raise(vm, "redis.set_repl() requires two arguments."),
        0.0..4.0 => Ok(0),
        _ => raise(
            vm,
            "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ),
    }
}

/// The one user may do everything.
fn acl_check_cmd(vm: &mut Vm) -> Lua<u32> {
    match words(vm)? {
        Ok(_) => vm.give([Val::Bool(true)]),
        Err(refusal) => raise(vm, refusal.as_str().trim_start_matches("ERR ")),
    }
}

const FUNCTIONS: &[Native] = natives![
    "acl_check_cmd" => acl_check_cmd,
    "breakpoint" => |vm| vm.give([Val::Bool(false)]),
    "call" => |vm| command(vm, true),
    "debug" => |_| Ok(0),
    "error_reply" => |vm| special_reply(vm, true),
    "log" => log,
    "pcall" => |vm| command(vm, false),
    "replicate_commands" => |vm| vm.give([Val::Bool(true)]),
    "set_repl" => set_repl,
    "setresp" => setresp,
    "sha1hex" => sha1hex,
    "status_reply" => |vm| special_reply(vm, false),
];

pub(super) fn open(vm: &mut Vm) -> Lua<()> {
    let redis = vm.add_library("redis", FUNCTIONS)?;
    for (name, number) in [
        ("LOG_DEBUG", 0),
        ("LOG_VERBOSE", 1),
        ("LOG_NOTICE", 2),
        ("LOG_WARNING", 3),
        ("REPL_NONE", 0),
        ("REPL_AOF", 1),
        ("REPL_SLAVE", 2),
        ("REPL_REPLICA", 2),
        ("REPL_ALL", 3),
        ("REDIS_VERSION_NUM", 0x07_00_0f),
    ] {
        vm.set_field(redis, name, Val::Num(number.into()))?;
    }
    let version = vm.string("7.0.15")?;
    vm.set_field(redis, "REDIS_VERSION", version)
}
