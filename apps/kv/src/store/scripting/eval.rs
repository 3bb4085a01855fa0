//! Finds, keeps and runs scripts.

use std::{cell::RefCell, rc::Rc};

use bytes::Bytes;

use super::{
    api::{self, Dispatch, Session},
    convert, shebang,
};
use crate::{
    lua::{Failure, Limit, Sandbox},
    store::{
        args::{Args, Keyword, integer},
        call::Call,
        collections::OVERHEAD,
        keyspace,
        reply::{self, Answer, Refusal, Reply},
        scripts::{Origin, Scripts, Sha},
        table::{Op, check_arity},
    },
};

/// Making a machine and freeing it, beyond what filling it is charged.
const START: usize = 4096;
const NO_SCRIPT: Refusal = Refusal::fixed("NOSCRIPT No matching script. Please use EVAL.");

fn exhausted(limit: Limit) -> Refusal {
    Refusal::fixed(match limit {
        Limit::Steps => "ERR script would hold up the cluster for too long, and changed nothing",
        Limit::Memory => {
            "ERR script exceeds maximum allowed memory (67108864 bytes), and changed nothing"
        }
    })
}

fn explain(failure: Failure) -> Refusal {
    match failure {
        Failure::Exhausted(limit) => exhausted(limit),
        Failure::Syntax(why) => {
            Refusal::new(format!("ERR Error compiling script (new function): {why}"))
        }
        Failure::Raised(..) => Refusal::fixed("ERR unknown error"),
    }
}

fn keep(call: &mut Call, sha: Sha, text: &[u8], origin: Origin) -> bool {
    let scripts = &mut call.store.scripts;
    let was_known = scripts.get(sha).is_some();
    let (before, kept) = (scripts.len(), scripts.add(sha, text, origin));
    if !was_known && scripts.len() <= before {
        call.budget.note(before * 32);
    }
    kept
}

/// Runs `work` in a sandbox that has what is left of the budget, and charges what it spent.
fn sandboxed<T>(
    call: &mut Call,
    session: &Rc<RefCell<Session>>,
    work: impl FnOnce(&mut Call, &mut Sandbox) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    call.budget.work(START)?;
    let (steps, seed) = (call.budget.steps, session.borrow_mut().store.dice.roll());
    let mut sandbox = Sandbox::new(steps, seed, session.clone());
    let result = work(call, &mut sandbox);
    call.budget.steps = call.budget.steps.min(sandbox.steps_left());
    result
}

/// `dispatch` runs the commands that the script calls.
pub(in crate::store) fn eval(
    call: &mut Call,
    op: Op,
    mut args: Args,
    dispatch: Dispatch,
) -> Answer {
    let (named, by_sha) = (args.word(), matches!(op, Op::EvalSha | Op::EvalShaRo));
    if by_sha && named.len() != 40 {
        return Err(NO_SCRIPT);
    }
    let keys = usize::try_from(integer(args.word())?);
    let keys = keys.or(Err(Refusal::fixed("ERR Number of keys can't be negative")))?;
    let keys = args.split_off(keys).ok_or(reply::TOO_FEW_KEYS)?;
    let (sha, text) = if by_sha {
        let sha = Sha::parse(named).ok_or(NO_SCRIPT)?;
        (sha, call.store.scripts.get(sha).ok_or(NO_SCRIPT)?.clone())
    } else {
        call.budget.work(named.len())?;
        (Sha::of(named), Bytes::copy_from_slice(named))
    };
    let (declared, code) = shebang::split(&text)?;

    let read_only = matches!(op, Op::EvalRo | Op::EvalShaRo);
    let mut session = Session::new(call, dispatch);
    session.may_write = !read_only && declared.is_none_or(|declared| declared.writes);
    session.may_grow = declared.is_some();
    let session = Rc::new(RefCell::new(session));
    let reply = sandboxed(call, &session, |call, sandbox| {
        let script = sandbox.with(|vm| vm.load(code)).map_err(explain)?;
        let forbidden = match declared {
            Some(declared) if read_only && declared.writes => Some(Refusal::fixed(
                "ERR Can not execute a script with write flag using *_ro command.",
            )),
            Some(declared) if !declared.runs_when_full && call.store.is_full() => Some(reply::FULL),
            _ => None,
        };
        if let Some(refusal) = forbidden {
            return Ok(Reply::Error(refusal));
        }
        let lists = [("KEYS", keys.collect()), ("ARGV", args.collect())];
        let ended = sandbox.with(|vm| api::open(vm).and_then(|()| vm.run(script, &lists)));
        let dialect = session.borrow().dialect;
        let reply = match ended {
            Ok(result) => {
                sandbox.with(|vm| convert::to_reply(vm, result, dialect, &mut call.budget))
            }
            Err(Failure::Raised(error, line)) => sandbox.with(|vm| {
                let (text, sha) = (convert::error_text(vm, error)?, sha.hex());
                let text = format!("{text} script: {sha}, on {line}.");
                Ok(call
                    .budget
                    .room(text.len())
                    .map(|()| Reply::Error(Refusal::new(text))))
            }),
            Err(failure) => Err(failure),
        };
        reply.map_err(explain)?
    })?;

    let mut session = session.borrow_mut();
    std::mem::swap(call.store, &mut session.store);
    let freed = session.store.memory().saturating_sub(call.store.memory());
    keyspace::free(freed / OVERHEAD, std::mem::take(&mut session.store));
    call.events.append(std::mem::take(&mut session.events));
    call.backlog = true;
    keep(call, sha, &text, Origin::Eval);
    Ok(reply)
}

fn load(call: &mut Call, text: &[u8]) -> Answer {
    let (sha, (_, code)) = (Sha::of(text), shebang::split(text)?);
    let session = Rc::new(RefCell::new(Session::new(call, |_, _| {
        Err(reply::MALFORMED)
    })));
    sandboxed(call, &session, |_, sandbox| {
        sandbox.with(|vm| vm.load(code)).map_err(explain)
    })?;
    match keep(call, sha, text, Origin::Load) {
        true => Ok(Reply::bulk(sha.hex())),
        false => Err(Refusal::fixed(
            "ERR loaded scripts exceed maximum allowed size (4096 scripts, 16777216 bytes); use SCRIPT FLUSH",
        )),
    }
}

pub(in crate::store) fn script(call: &mut Call, mut args: Args) -> Answer {
    let word = args.word();
    match check_subcommand(word, args.len())?.as_str() {
        "load" => load(call, args.word()),
        "exists" => {
            call.budget.elements(args.len())?;
            let known = |digits| Sha::parse(digits).and_then(|sha| call.store.scripts.get(sha));
            Ok(Reply::Array(
                args.map(|digits| Reply::count(known(digits).is_some()))
                    .collect(),
            ))
        }
        "flush" => {
            let mode = Keyword::new(args.next().unwrap_or(b"sync"));
            if args.len() > 0 || !matches!(mode.as_str(), "sync" | "async") {
                return Err(Refusal::fixed(
                    "ERR SCRIPT FLUSH only support SYNC|ASYNC option",
                ));
            }
            call.store.scripts = Scripts::default();
            Ok(Reply::Ok)
        }
        "kill" => Err(Refusal::fixed("NOTBUSY No scripts in execution right now.")),
        "debug" => Err(Refusal::fixed("ERR this store has no debugger for scripts")),
        _ => {
            let lines = [
                "Subcommands are:",
                "EXISTS",
                "FLUSH",
                "KILL",
                "LOAD",
                "HELP",
            ];
            Ok(Reply::Array(lines.map(Reply::status).into()))
        }
    }
}

/// Checks that `SCRIPT` has such a subcommand, which takes so many arguments.
pub(crate) fn check_subcommand(word: &[u8], args: usize) -> Result<Keyword, Refusal> {
    let name = Keyword::new(word);
    let arity = match name.as_str() {
        "load" | "debug" => 2,
        "exists" => -2,
        "flush" => -1,
        "kill" | "help" => 1,
        _ => return Err(Refusal::unknown_subcommand("script", word)),
    };
    check_arity(&format!("script|{}", name.as_str()), arity, args).map(|()| name)
}
