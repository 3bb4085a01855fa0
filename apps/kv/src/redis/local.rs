//! Commands that the front end answers: those about the connection and the server.

use std::sync::{Arc, Mutex, atomic::Ordering};

use super::{
    channels::{Kind, Subscriber},
    clients::{Profile, Socket, lock},
    config,
    encode::Protocol,
    info, pubsub,
    server::{Server, VERSION},
};
use crate::store::{
    Command, Db, Refusal, Reply,
    args::{Args, Keyword},
    integer,
    reply::{self, Answer, quote},
    table::{self, Effect},
};

const MAX_NAME_BYTES: usize = 1 << 10;
/// The most arguments of a local command other than `WATCH` and those that subscribe.
const MAX_ARGUMENTS: usize = 256;

/// What a connection has said about itself.
pub(super) struct Caller {
    pub server: Arc<Server>,
    pub protocol: Protocol,
    /// Whether it has given the password, or needs none.
    pub trusted: bool,
    pub db: Db,
    pub subscriber: Subscriber,
    id: u64,
    /// What other connections can see of it.
    pub profile: Arc<Mutex<Profile>>,
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.server.clients.remove(self.id);
    }
}

enum Run {
    Here(fn(&mut Caller, Args) -> Answer),
    /// The first says what to ask the cluster, if anything; the second gets its reply.
    Asking(
        fn(Args) -> Option<Command>,
        fn(&Server, Args, Option<Reply>) -> Answer,
    ),
}

pub(super) struct Local {
    /// `command`, or `command|subcommand`.
    pub name: &'static str,
    /// Its words, as in [`table::Spec`].
    pub arity: i8,
    run: Run,
}

const fn here(name: &'static str, arity: i8, run: fn(&mut Caller, Args) -> Answer) -> Local {
    let run = Run::Here(run);
    Local { name, arity, run }
}

const fn asking(name: &'static str, arity: i8, run: Run) -> Local {
    Local { name, arity, run }
}

fn ok(_: &mut Caller, _: Args) -> Answer {
    Ok(Reply::Ok)
}

/// The session does the work of the commands on transactions and subscriptions, and of `QUIT`.
pub(super) static TABLE: &[Local] = &[
    here("multi", 1, ok),
    here("exec", 1, ok),
    here("discard", 1, ok),
    here("watch", -2, ok),
    here("unwatch", 1, ok),
    here("quit", -1, ok),
    here("ping", -1, ping),
    here("echo", 2, |_, mut args| Ok(Reply::bulk(args.word()))),
    here("select", 2, select),
    here("auth", -2, auth),
    here("hello", -1, hello),
    here("reset", 1, reset),
    here("client", -2, ok),
    here("client|id", 2, |caller, _| Ok(Reply::count(caller.id))),
    here("client|getname", 2, getname),
    here("client|setname", 3, setname),
    here("client|setinfo", 4, setinfo),
    here("client|info", 2, |caller, _| {
        Ok(Reply::Text(lock(&caller.profile).line()))
    }),
    here("client|list", -2, list),
    here("client|no-evict", 3, switch),
    here("client|no-touch", 3, switch),
    here("client|help", 2, |_, _| Ok(help("client|"))),
    here("command", -1, |_, args| Ok(commands(args))),
    here("command|info", -2, |_, args| Ok(commands(args))),
    here("command|count", 2, |_, _| Ok(Reply::count(names().count()))),
    here("command|list", 2, |_, _| {
        Ok(Reply::Array(names().map(Reply::bulk).collect()))
    }),
    here("command|docs", -2, |_, _| Ok(Reply::Map(Vec::new()))),
    here("command|help", 2, |_, _| Ok(help("command|"))),
    here("config", -2, ok),
    asking("config|get", -3, Run::Asking(config::ask_get, config::get)),
    asking("config|set", -4, Run::Asking(config::ask_set, config::set)),
    here("config|help", 2, |_, _| Ok(help("config|"))),
    here("subscribe", -2, ok),
    here("psubscribe", -2, ok),
    here("unsubscribe", -1, ok),
    here("punsubscribe", -1, ok),
    here("pubsub", -2, ok),
    here("pubsub|channels", -2, |caller, args| {
        pubsub::channels(&caller.server, args)
    }),
    here("pubsub|numsub", -2, |caller, args| {
        pubsub::numsub(&caller.server, args)
    }),
    here("pubsub|numpat", 2, |caller, _| {
        Ok(Reply::count(caller.server.channels.count(Kind::Pattern)))
    }),
    here("pubsub|help", 2, |_, _| Ok(help("pubsub|"))),
    asking("info", -1, Run::Asking(info::ask, info::info)),
];

/// What is left to do for `PUBLISH` once the store has run it. It gets the channel.
pub(super) static PUBLISHED: Local = asking("publish", 2, Run::Asking(|_| None, pubsub::published));

/// Takes the subcommand off `args`, if the command has such.
pub(super) fn find(name: &[u8], args: &mut Args) -> Result<&'static Local, Refusal> {
    let named = |name: &str| TABLE.iter().find(|local| local.name == name);
    let local = named(Keyword::new(name).as_str()).filter(|local| !local.name.contains('|'));
    let local = local.ok_or_else(|| unknown(name, *args))?;
    if !matches!(local.name, "client" | "command" | "config" | "pubsub") || args.len() == 0 {
        return Ok(local);
    }
    let word = args.word();
    named(&format!("{}|{}", local.name, Keyword::new(word).as_str()))
        .ok_or_else(|| Refusal::unknown_subcommand(local.name, word))
}

/// Says so, if the command is of a part of Redis that this store leaves out. The error still
/// starts as Redis's does, for the clients that look for that.
fn unknown(name: &[u8], args: Args) -> Refusal {
    let part = match Keyword::new(name).as_str() {
        "cluster" | "asking" | "readonly" | "readwrite" => {
            return Refusal::fixed("ERR This instance has cluster support disabled");
        }
        "xack" | "xadd" | "xautoclaim" | "xclaim" | "xdel" | "xgroup" | "xinfo" | "xlen"
        | "xpending" | "xrange" | "xread" | "xreadgroup" | "xrevrange" | "xsetid" | "xtrim" => {
            "streams"
        }
        "spublish" | "ssubscribe" | "sunsubscribe" => "cluster mode; use PUBLISH and SUBSCRIBE",
        "function" | "fcall" | "fcall_ro" => "functions; use EVAL",
        module if module == "module" || module.contains('.') => "modules",
        _ => return Refusal::unknown(name, args),
    };
    Refusal::new(format!(
        "ERR unknown command '{}': this store has no {part}",
        quote(name)
    ))
}

impl Local {
    pub fn check_arity(&self, args: usize) -> Result<(), Refusal> {
        if args > MAX_ARGUMENTS && self.name != "watch" && !self.name.ends_with("subscribe") {
            return Err(Refusal::arity(self.name));
        }
        let subcommand = usize::from(self.name.contains('|'));
        table::check_arity(self.name, self.arity, args + subcommand)
    }

    pub fn question(&self, args: Args) -> Option<Command> {
        match self.run {
            Run::Here(_) => None,
            Run::Asking(ask, _) => ask(args),
        }
    }

    pub fn run(&self, caller: &mut Caller, args: Args, answer: Option<Reply>) -> Answer {
        match self.run {
            Run::Here(run) => run(caller, args),
            Run::Asking(_, run) => run(&caller.server, args, answer),
        }
    }
}

impl Caller {
    pub fn new(server: Arc<Server>, socket: Socket) -> Caller {
        let id = server.totals.connections.fetch_add(1, Ordering::Relaxed) + 1;
        Caller {
            trusted: server.password.is_none(),
            subscriber: Subscriber::new(id, server.channels.clone()),
            profile: server.clients.add(id, socket),
            server,
            protocol: Protocol::default(),
            id,
            db: Db::FIRST,
        }
    }

    /// In RESP2 a subscriber could not tell a reply from a message, so it has few commands.
    pub fn only_listens(&self) -> bool {
        self.protocol == Protocol::Resp2 && self.subscriber.count() > 0
    }

    fn log_in(&mut self, user: &[u8], password: &[u8]) -> Answer {
        let right = (self.server.password).is_none_or(|hash| hash == blake3::hash(password));
        if user != b"default" || !right {
            let text = "WRONGPASS invalid username-password pair or user is disabled.";
            return Err(Refusal::fixed(text));
        }
        self.trusted = true;
        Ok(Reply::Ok)
    }
}

fn ping(caller: &mut Caller, mut args: Args) -> Answer {
    match args.len() {
        0 | 1 if caller.only_listens() => Ok(Reply::Array(vec![
            Reply::bulk("pong"),
            Reply::bulk(args.word()),
        ])),
        0 => Ok(Reply::status("PONG")),
        1 => Ok(Reply::bulk(args.word())),
        _ => Err(Refusal::arity("ping")),
    }
}

fn select(caller: &mut Caller, mut args: Args) -> Answer {
    caller.db = Db::parse(args.word())?;
    Ok(Reply::Ok)
}

fn auth(caller: &mut Caller, mut args: Args) -> Answer {
    match args.len() {
        1 if caller.server.password.is_none() => Err(Refusal::fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        1 => caller.log_in(b"default", args.word()),
        2 => caller.log_in(args.word(), args.word()),
        _ => Err(reply::SYNTAX),
    }
}

fn hello(caller: &mut Caller, mut args: Args) -> Answer {
    let protocol = match args.next().map(integer) {
        None => caller.protocol,
        Some(Ok(2)) => Protocol::Resp2,
        Some(Ok(3)) => Protocol::Resp3,
        Some(Ok(_)) => return Err(Refusal::fixed("NOPROTO unsupported protocol version")),
        Some(Err(_)) => {
            let text = "ERR Protocol version is not an integer or out of range";
            return Err(Refusal::fixed(text));
        }
    };
    let (mut login, mut name) = (None, None);
    while let Some(option) = args.next() {
        match (Keyword::new(option).as_str(), args.len()) {
            ("auth", 2..) => login = Some((args.word(), args.word())),
            ("setname", 1..) => name = Some(label("Client names", args.word())?),
            _ => {
                let text = format!("ERR Syntax error in HELLO option '{}'", quote(option));
                return Err(Refusal::new(text));
            }
        }
    }
    if let Some((user, password)) = login {
        caller.log_in(user, password)?;
    } else if !caller.trusted {
        return Err(Refusal::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO AUTH <user> <pass> option can be used to authenticate the client and select \
             the RESP protocol version at the same time",
        ));
    }
    caller.protocol = protocol;
    if let Some(name) = name {
        lock(&caller.profile).name = name;
    }
    let facts = [
        ("server", Reply::bulk("redis")),
        ("version", Reply::bulk(VERSION)),
        ("proto", Reply::Integer(protocol as i64)),
        ("id", Reply::count(caller.id)),
        ("mode", Reply::bulk("standalone")),
        ("role", Reply::bulk("master")),
        ("modules", Reply::Array(Vec::new())),
    ];
    let facts = facts.into_iter();
    Ok(Reply::Map(
        (facts.flat_map(|(name, value)| [Reply::bulk(name), value])).collect(),
    ))
}

fn reset(caller: &mut Caller, _: Args) -> Answer {
    caller.trusted = caller.server.password.is_none();
    caller.protocol = Protocol::default();
    caller.db = Db::FIRST;
    caller.subscriber.clear();
    lock(&caller.profile).name.clear();
    Ok(Reply::status("RESET"))
}

/// A name that can stand in a line of `CLIENT INFO`.
fn label(what: &str, text: &[u8]) -> Result<String, Refusal> {
    if !text.iter().all(u8::is_ascii_graphic) {
        Err(Refusal::new(format!(
            "ERR {what} cannot contain spaces, newlines or special characters."
        )))
    } else if text.len() > MAX_NAME_BYTES {
        Err(Refusal::new(format!(
            "ERR {what} cannot be longer than {MAX_NAME_BYTES} bytes."
        )))
    } else {
        Ok(String::from_utf8_lossy(text).into_owned())
    }
}

fn getname(caller: &mut Caller, _: Args) -> Answer {
    Ok(match lock(&caller.profile).name.as_str() {
        "" => Reply::Nil,
        name => Reply::bulk(name),
    })
}

fn setname(caller: &mut Caller, mut args: Args) -> Answer {
    lock(&caller.profile).name = label("Client names", args.word())?;
    Ok(Reply::Ok)
}

fn setinfo(caller: &mut Caller, mut args: Args) -> Answer {
    let (option, value) = (args.word(), args.word());
    match Keyword::new(option).as_str() {
        "lib-name" => lock(&caller.profile).library = label("lib-name", value)?,
        "lib-ver" => lock(&caller.profile).library_version = label("lib-ver", value)?,
        _ => {
            let text = format!("ERR Unrecognized option '{}'", quote(option));
            return Err(Refusal::new(text));
        }
    }
    Ok(Reply::Ok)
}

fn list(caller: &mut Caller, mut args: Args) -> Answer {
    let (mut ids, mut kind) = (None, None);
    match (
        args.next().map(Keyword::new).as_ref().map(Keyword::as_str),
        args.len(),
    ) {
        (None, _) => {}
        (Some("id"), 1..) => {
            let given: Result<Vec<_>, _> = args.map(integer).collect();
            ids = Some(given.or(Err(Refusal::fixed("ERR Invalid client ID")))?);
        }
        (Some("type"), 1) => {
            let word = args.word();
            let known = ["normal", "pubsub", "master", "replica", "slave"];
            kind = known
                .into_iter()
                .find(|kind| word.eq_ignore_ascii_case(kind.as_bytes()));
            kind.ok_or_else(|| Refusal::new(format!("ERR Unknown client type '{}'", quote(word))))?;
        }
        _ => return Err(reply::SYNTAX),
    }
    let lines = caller.server.clients.gather(|profile| {
        let named = (ids.as_ref()).is_none_or(|ids| ids.contains(&profile.id.cast_signed()));
        (named && kind.is_none_or(|kind| kind == profile.kind())).then(|| profile.line())
    });
    Ok(Reply::Text(lines.concat()))
}

/// Nothing is evicted here, so either setting holds already.
fn switch(_: &mut Caller, mut args: Args) -> Answer {
    match Keyword::new(args.word()).as_str() {
        "on" | "off" => Ok(Reply::Ok),
        _ => Err(reply::SYNTAX),
    }
}

fn help(prefix: &str) -> Reply {
    let names = TABLE.iter().filter_map(|l| l.name.strip_prefix(prefix));
    let lines = names.map(|name| Reply::Status(name.to_uppercase().into()));
    let title = Reply::status("Subcommands are:");
    Reply::Array([title].into_iter().chain(lines).collect())
}

/// Every command that a client can name.
pub(super) fn names() -> impl Iterator<Item = &'static str> {
    let stored = table::TABLE.iter().filter(|spec| spec.is_public());
    let local = TABLE.iter().map(|local| local.name);
    (stored.map(|spec| spec.name)).chain(local.filter(|name| !name.contains('|')))
}

/// The commands that are named, or all.
fn commands(wanted: Args) -> Reply {
    let describe = |name: &[u8]| specification(name).unwrap_or(Reply::Nil);
    Reply::Array(match wanted.len() {
        0 => names().map(str::as_bytes).map(describe).collect(),
        _ => wanted.map(describe).collect(),
    })
}

fn specification(name: &[u8]) -> Option<Reply> {
    let (name, arity, flags, keys) = match table::find(name) {
        Some(spec) => {
            let flags: &[_] = match spec.effect {
                Effect::Reads => &["readonly"],
                Effect::Writes => &["write"],
                Effect::Grows => &["write", "denyoom"],
            };
            (spec.name, spec.arity, flags, spec.keys)
        }
        None => {
            let mut all = TABLE.iter();
            let local = all.find(|local| name.eq_ignore_ascii_case(local.name.as_bytes()))?;
            let keys = if local.name == "watch" {
                [1, -1, 1]
            } else {
                [0; 3]
            };
            (local.name, local.arity, &[][..], keys)
        }
    };
    let flags = Reply::Array(flags.iter().copied().map(Reply::status).collect());
    let mut entry = vec![Reply::bulk(name), Reply::count(arity), flags];
    entry.extend(keys.map(Reply::count));
    // Access categories, tips, key specifications and subcommands.
    entry.resize(10, Reply::Array(Vec::new()));
    Some(Reply::Array(entry))
}
