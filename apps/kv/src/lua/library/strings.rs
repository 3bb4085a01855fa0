//! `string`.

use std::ops::Range;

use rilua::{Val, vm::metatable::TMS};

use super::{
    format::format,
    patterns::{self, Capture, Match},
};
use crate::lua::vm::{Lua, Native, Text, Vm, fail, natives};

pub(super) const FUNCTIONS: &[Native] = natives![
    "byte" => byte,
    "char" => char,
    "find" => find,
    "format" => format,
    "gfind" => gmatch,
    "gmatch" => gmatch,
    "gsub" => gsub,
    "len" => |vm| vm.text(1).and_then(|text| vm.give_number(vm.bytes(text).len() as f64)),
    "lower" => |vm| change(vm, <[u8]>::make_ascii_lowercase),
    "match" => first_match,
    "rep" => rep,
    "reverse" => |vm| change(vm, <[u8]>::reverse),
    "sub" => sub,
    "upper" => |vm| change(vm, <[u8]>::make_ascii_uppercase),
];

fn change(vm: &mut Vm, change: fn(&mut [u8])) -> Lua<u32> {
    let mut bytes = vm.text(1).and_then(|text| vm.copy(text))?;
    vm.spend(bytes.len() / 4)?;
    change(&mut bytes);
    vm.give_string(bytes)
}

/// A position from 1, where a negative one counts from the end.
fn absolute(position: i64, len: usize) -> i64 {
    if position < 0 {
        (position + len as i64 + 1).max(0)
    } else {
        position
    }
}

fn span(first: i64, last: i64, len: usize) -> Range<usize> {
    let end = absolute(last, len).min(len as i64);
    (absolute(first, len).max(1) - 1).min(end) as usize..end as usize
}

fn piece(vm: &mut Vm, text: Text, range: Range<usize>) -> Lua<Val> {
    let piece = vm.bytes(text)[range].to_vec();
    vm.string(piece)
}

fn sub(vm: &mut Vm) -> Lua<u32> {
    let (text, first) = (vm.text(1)?, vm.integer(2)?);
    let last = vm.optional(3, Vm::integer)?.unwrap_or(-1);
    let piece = piece(vm, text, span(first, last, vm.bytes(text).len()))?;
    vm.give([piece])
}

fn byte(vm: &mut Vm) -> Lua<u32> {
    let (text, first) = (vm.text(1)?, vm.optional(2, Vm::integer)?.unwrap_or(1));
    let last = vm.optional(3, Vm::integer)?.unwrap_or(first);
    let bytes = vm.bytes(text);
    let bytes = &bytes[span(first, last, bytes.len())];
    vm.check_results(bytes.len(), "stack overflow (string slice too long)")?;
    vm.give_all(bytes.iter().map(|byte| Val::Num((*byte).into())).collect())
}

fn char(vm: &mut Vm) -> Lua<u32> {
    let byte = |n| u8::try_from(vm.int(n)?).or_else(|_| vm.bad(n, "invalid value"));
    let bytes: Vec<_> = (1..=vm.argc()).map(byte).collect::<Lua<_>>()?;
    vm.give_string(bytes)
}

fn rep(vm: &mut Vm) -> Lua<u32> {
    let (text, times) = (vm.text(1)?, vm.int(2)?.max(0) as usize);
    let len = vm.bytes(text).len().saturating_mul(times);
    vm.reserve(len)?;
    vm.spend(len / 16)?;
    vm.give_string(vm.bytes(text).repeat(times.min(len)))
}

/// Capture `index`, from 0. A pattern with none has the whole match as its first.
fn capture(vm: &mut Vm, text: Text, found: &Match, index: usize) -> Lua<Val> {
    match found.captures.get(index) {
        None if index == 0 => piece(vm, text, found.whole.clone()),
        None => fail("invalid capture index"),
        Some(Capture::Open(_)) => fail("unfinished capture"),
        Some(Capture::Position(at)) => Ok(Val::Num((at + 1) as f64)),
        Some(Capture::Text(range)) => piece(vm, text, range.clone()),
    }
}

fn captures(vm: &mut Vm, text: Text, found: &Match, least: usize) -> Lua<Vec<Val>> {
    (0..found.captures.len().max(least))
        .map(|index| capture(vm, text, found, index))
        .collect()
}

/// The first match from `start` on, or only there if the pattern starts with `^`.
fn search(vm: &Vm, text: Text, pattern: Text, start: usize) -> Lua<Option<Match>> {
    match vm.bytes(pattern) {
        [b'^', pattern @ ..] => patterns::find(vm, vm.bytes(text), pattern, start..start + 1),
        pattern => patterns::find(vm, vm.bytes(text), pattern, start..usize::MAX),
    }
}

/// The text, the pattern and the start that `find` and `match` take.
fn subject(vm: &mut Vm) -> Lua<(Text, Text, usize)> {
    let (text, pattern) = (vm.text(1)?, vm.text(2)?);
    let (first, len) = (
        vm.optional(3, Vm::integer)?.unwrap_or(1),
        vm.bytes(text).len(),
    );
    Ok((
        text,
        pattern,
        (absolute(first, len) - 1).clamp(0, len as i64) as usize,
    ))
}

fn find_plain(vm: &Vm, text: &[u8], wanted: &[u8], start: usize) -> Lua<Option<Match>> {
    for at in start..(text.len() + 1).saturating_sub(wanted.len()) {
        let begins = wanted.first().is_none_or(|first| text[at] == *first);
        vm.spend(1 + usize::from(begins) * (2 + wanted.len() / 32))?;
        if begins && text[at..].starts_with(wanted) {
            let (whole, captures) = (at..at + wanted.len(), Vec::new());
            return Ok(Some(Match { whole, captures }));
        }
    }
    Ok(None)
}

fn find(vm: &mut Vm) -> Lua<u32> {
    let (text, pattern, start) = subject(vm)?;
    let wanted = vm.bytes(pattern);
    vm.spend(wanted.len())?;
    let mut read = wanted.iter().take_while(|byte| **byte != 0);
    let found = match vm.arg(4).is_truthy() || !read.any(|byte| b"^$*+?.([%-".contains(byte)) {
        true => find_plain(vm, vm.bytes(text), wanted, start)?,
        false => search(vm, text, pattern, start)?,
    };
    let Some(found) = found else {
        return vm.give([Val::Nil]);
    };
    let ends = [found.whole.start + 1, found.whole.end].map(|at| Val::Num(at as f64));
    let captures = captures(vm, text, &found, 0)?;
    vm.give_all([&ends[..], &captures].concat())
}

fn first_match(vm: &mut Vm) -> Lua<u32> {
    let (text, pattern, start) = subject(vm)?;
    match search(vm, text, pattern, start)? {
        Some(found) => captures(vm, text, &found, 1).and_then(|captures| vm.give_all(captures)),
        None => vm.give([Val::Nil]),
    }
}

/// Where the search goes on after a match, which must be further on even if that was empty.
fn resume(found: &Match) -> usize {
    found.whole.end + usize::from(found.whole.is_empty())
}

fn gmatch(vm: &mut Vm) -> Lua<u32> {
    fn step(vm: &mut Vm) -> Lua<u32> {
        let [Val::Str(text), Val::Str(pattern), Val::Num(start)] = *vm.upvalues() else {
            return Ok(0);
        };
        let starts = start as usize..usize::MAX;
        let Some(found) = patterns::find(vm, vm.bytes(text), vm.bytes(pattern), starts)? else {
            return Ok(0);
        };
        vm.upvalues()[2] = Val::Num(resume(&found) as f64);
        captures(vm, text, &found, 1).and_then(|captures| vm.give_all(captures))
    }
    let upvalues = vec![Val::Str(vm.text(1)?), Val::Str(vm.text(2)?), Val::Num(0.0)];
    let step = vm.function(|state| Vm::enter(state, step), upvalues);
    vm.give([step])
}

/// Writes a template of `gsub`, with captures in place of `%1` and the like.
fn expand(vm: &mut Vm, template: Text, text: Text, found: &Match, out: &mut Vec<u8>) -> Lua<()> {
    let mut bytes = vm.copy(template)?.into_iter();
    while let Some(byte) = bytes.next() {
        match (byte == b'%').then(|| bytes.next().unwrap_or(0)) {
            Some(b'0') => vm.append(out, &vm.bytes(text)[found.whole.clone()])?,
            Some(digit @ b'1'..=b'9') => {
                let capture = capture(vm, text, found, (digit - b'1').into())?;
                if let Some(capture) = vm.stringify(capture)? {
                    vm.append(out, vm.bytes(capture))?;
                }
            }
            escaped => vm.append(out, &[escaped.unwrap_or(byte)])?,
        }
    }
    Ok(())
}

fn replace(vm: &mut Vm, with: Val, text: Text, found: &Match, out: &mut Vec<u8>) -> Lua<()> {
    let value = match with {
        Val::Str(template) => return expand(vm, template, text, found, out),
        Val::Table(_) => {
            let key = capture(vm, text, found, 0)?;
            vm.follow(with, key, TMS::Index)?;
            vm.state.gettable(with, key)?
        }
        _ => captures(vm, text, found, 1).and_then(|captures| vm.call(with, &captures))?,
    };
    match vm.stringify(value)? {
        Some(new) => vm.append(out, vm.bytes(new)),
        None if !value.is_truthy() => vm.append(out, &vm.bytes(text)[found.whole.clone()]),
        None => fail(format!(
            "invalid replacement value (a {})",
            value.type_name()
        )),
    }
}

fn gsub(vm: &mut Vm) -> Lua<u32> {
    let (text, pattern) = (vm.text(1)?, vm.text(2)?);
    let mut most = vm.optional(4, Vm::int)?.unwrap_or(i64::MAX);
    let with = match vm.arg(3) {
        with @ (Val::Table(_) | Val::Function(_)) => with,
        Val::Str(_) | Val::Num(_) => Val::Str(vm.text(3)?),
        _ => return vm.bad(3, "string/function/table expected"),
    };
    if vm.bytes(pattern).starts_with(b"^") {
        most = most.min(1);
    }
    let (mut out, mut copied, mut start, mut count) = (Vec::new(), 0, 0, 0);
    while count < most
        && let Some(found) = search(vm, text, pattern, start)?
    {
        vm.append(&mut out, &vm.bytes(text)[copied..found.whole.start])?;
        replace(vm, with, text, &found, &mut out)?;
        (copied, start, count) = (found.whole.end, resume(&found), count + 1);
    }
    vm.append(&mut out, &vm.bytes(text)[copied..])?;
    let result = vm.string(out)?;
    vm.give([result, Val::Num(count as f64)])
}
