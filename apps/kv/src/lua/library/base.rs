//! The global functions.

use rilua::{LuaError, Val, vm::metatable::type_tag};

use crate::{
    decimal,
    lua::{
        source,
        vm::{Lua, Native, Table, Vm, fail, natives},
    },
};

pub(super) const FUNCTIONS: &[Native] = natives![
    "assert" => assert,
    "collectgarbage" => collectgarbage,
    "error" => error,
    "gcinfo" => |vm| vm.give_number((vm.memory() / 1024) as f64),
    "getmetatable" => getmetatable,
    "ipairs" => ipairs,
    "load" => load,
    "loadstring" => loadstring,
    "next" => next,
    "pairs" => pairs,
    "pcall" => pcall,
    "rawequal" => |vm| vm.give([Val::Bool(vm.any(1)? == vm.any(2)?)]),
    "rawget" => |vm| vm.give([vm.get(vm.table(1)?, vm.any(2)?)?]),
    "rawset" => rawset,
    "select" => select,
    "setmetatable" => setmetatable,
    "tonumber" => tonumber,
    "tostring" => |vm| describe(vm, vm.any(1)?).and_then(|text| vm.give([text])),
    "type" => |vm| vm.give_string(vm.any(1)?.type_name()),
    "unpack" => unpack,
    "xpcall" => xpcall,
];

/// Throws `text` behind the position of the function that is `level` calls up.
fn raise(vm: &mut Vm, level: usize, text: &[u8]) -> Lua<u32> {
    let message = vm.string([vm.position(level).as_bytes(), text].concat())?;
    vm.throw(message)
}

fn assert(vm: &mut Vm) -> Lua<u32> {
    if vm.any(1)?.is_truthy() {
        return Ok(vm.argc() as u32);
    } else if vm.arg(2).is_nil() {
        return fail("assertion failed!");
    }
    let message = vm.text(2)?;
    raise(vm, 1, &vm.copy(message)?)
}

fn error(vm: &mut Vm) -> Lua<u32> {
    let level = vm.optional(2, Vm::int)?.unwrap_or(1);
    match vm.stringify(vm.arg(1))? {
        Some(text) if level > 0 => raise(vm, level as usize, &vm.copy(text)?),
        _ => vm.throw(vm.arg(1)),
    }
}

/// Calls the first argument with the others, and leaves its results in their place.
/// Gives the error, if there was one that a script may catch.
fn protect(vm: &mut Vm) -> Lua<Option<Val>> {
    let state = &mut *vm.state;
    let (start, frame, depth) = (state.base, state.ci, (state.n_ccalls, state.call_depth));
    let Err(error) = state.call_function(start, -1) else {
        return Ok(None);
    };
    vm.spend(vm.state.open_upvalues.len().pow(2) / 16)?;
    let state = &mut *vm.state;
    state.close_upvalues(start);
    (state.ci, state.base, state.top) = (frame, start, start);
    (state.n_ccalls, state.call_depth) = depth;
    state.ci_overflow = false;
    vm.caught(&error).map(Some)
}

fn succeeded(vm: &mut Vm) -> Lua<u32> {
    vm.spend(vm.argc())?;
    vm.state.push(Val::Bool(true));
    vm.state.stack[vm.state.base..vm.state.top].rotate_right(1);
    Ok(vm.argc() as u32)
}

/// In Redis it gives the text of a command's error, and not the table.
fn pcall(vm: &mut Vm) -> Lua<u32> {
    vm.any(1)?;
    let Some(mut error) = protect(vm)? else {
        return succeeded(vm);
    };
    if let Val::Table(table) = error
        && let text @ (Val::Str(_) | Val::Num(_)) = vm.field(table, "err")?
    {
        error = text;
    }
    vm.give([Val::Bool(false), error])
}

fn xpcall(vm: &mut Vm) -> Lua<u32> {
    let handler = vm.any(2)?;
    vm.state.top = vm.state.base + 1;
    let Some(error) = protect(vm)? else {
        return succeeded(vm);
    };
    vm.give([handler, error])?;
    let handled = match protect(vm)? {
        None => vm.arg(1),
        Some(_) => vm.string("error in error handling")?,
    };
    vm.give([Val::Bool(false), handled])
}

/// Nothing is ever collected.
fn collectgarbage(vm: &mut Vm) -> Lua<u32> {
    if vm.arg(1).is_nil() {
        return vm.give_number(0.0);
    }
    let option = vm.text(1)?;
    match vm.bytes(option) {
        b"count" => vm.give_number(vm.memory() as f64 / 1024.0),
        b"step" => vm.give([Val::Bool(true)]),
        b"collect" | b"stop" | b"restart" => vm.give_number(0.0),
        b"setpause" | b"setstepmul" => vm.give_number(200.0),
        other => vm.bad(
            1,
            &format!("invalid option '{}'", String::from_utf8_lossy(other)),
        ),
    }
}

fn metatable(vm: &Vm, value: Val) -> Lua<Option<Table>> {
    Ok(match value {
        Val::Table(table) => vm.raw(table)?.metatable(),
        _ => vm.state.gc.type_metatables[type_tag(value)],
    })
}

fn metafield(vm: &mut Vm, value: Val, name: &str) -> Lua<Val> {
    metatable(vm, value)?.map_or(Ok(Val::Nil), |table| vm.field(table, name))
}

fn getmetatable(vm: &mut Vm) -> Lua<u32> {
    match metafield(vm, vm.any(1)?, "__metatable")? {
        Val::Nil => vm.give([metatable(vm, vm.arg(1))?.map_or(Val::Nil, Val::Table)]),
        shown => vm.give([shown]),
    }
}

fn setmetatable(vm: &mut Vm) -> Lua<u32> {
    let table = vm.table(1)?;
    let new = match vm.arg(2) {
        Val::Table(new) => Some(new),
        Val::Nil if vm.argc() > 1 => None,
        _ => return vm.bad(2, "nil or table expected"),
    };
    if !metafield(vm, vm.arg(1), "__metatable")?.is_nil() {
        return fail("cannot change a protected metatable");
    }
    vm.check_writable(table)?;
    vm.raw_mut(table)?.set_metatable(new);
    vm.give([vm.arg(1)])
}

fn rawset(vm: &mut Vm) -> Lua<u32> {
    vm.set(vm.table(1)?, vm.any(2)?, vm.any(3)?)?;
    vm.give([vm.arg(1)])
}

fn next(vm: &mut Vm) -> Lua<u32> {
    match vm.next(vm.table(1)?, vm.arg(2))? {
        Some((key, value)) => vm.give([key, value]),
        None => vm.give([Val::Nil]),
    }
}

fn pairs(vm: &mut Vm) -> Lua<u32> {
    let (table, next) = (vm.table(1)?, vm.field(vm.state.global, "next")?);
    vm.give([next, Val::Table(table), Val::Nil])
}

fn ipairs(vm: &mut Vm) -> Lua<u32> {
    fn step(vm: &mut Vm) -> Lua<u32> {
        let index = vm.int(2)? + 1;
        match vm.at(vm.table(1)?, index)? {
            Val::Nil => Ok(0),
            value => vm.give([Val::Num(index as f64), value]),
        }
    }
    let table = vm.table(1)?;
    let step = vm.function(|state| Vm::enter(state, step), Vec::new());
    vm.give([step, Val::Table(table), Val::Num(0.0)])
}

fn select(vm: &mut Vm) -> Lua<u32> {
    let count = vm.argc() as i64;
    if matches!(vm.arg(1), Val::Str(text) if vm.bytes(text).starts_with(b"#")) {
        return vm.give_number((count - 1) as f64);
    }
    let index = vm.int(1)?;
    match if index < 0 {
        count + index
    } else {
        index.min(count)
    } {
        first @ 1.. => Ok((count - first) as u32),
        _ => vm.bad(1, "index out of range"),
    }
}

fn unpack(vm: &mut Vm) -> Lua<u32> {
    let (table, first) = (vm.table(1)?, vm.optional(2, Vm::int)?.unwrap_or(1));
    let last = vm.optional(3, Vm::int)?.map_or_else(|| vm.len(table), Ok)?;
    vm.check_results(
        (last - first + 1).max(0) as usize,
        "too many results to unpack",
    )?;
    let values = (first..=last).map(|index| vm.at(table, index));
    vm.give_all(values.collect::<Lua<_>>()?)
}

fn tonumber(vm: &mut Vm) -> Lua<u32> {
    let base = vm.optional(2, Vm::int)?.unwrap_or(10);
    if base == 10 {
        return vm.give([vm.to_number(vm.any(1)?)?.map_or(Val::Nil, Val::Num)]);
    }
    let text = vm.text(1)?;
    if !(2..=36).contains(&base) {
        return vm.bad(2, "base out of range");
    }
    vm.spend(2 * vm.bytes(text).len())?;
    let number = unsigned(vm.bytes(text), base as u32);
    vm.give([number.map_or(Val::Nil, |number| Val::Num(number as f64))])
}

/// As `strtoul` reads it.
fn unsigned(text: &[u8], base: u32) -> Option<u64> {
    let text = str::from_utf8(text.split(|byte| *byte == 0).next()?).ok()?;
    let text = text.trim_matches(|letter: char| u8::try_from(letter).is_ok_and(decimal::is_space));
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    let bare = ["0x", "0X"]
        .iter()
        .find_map(|prefix| digits.strip_prefix(prefix));
    let digits = bare.filter(|_| base == 16).unwrap_or(digits);
    if digits.is_empty() || !digits.chars().all(|digit| digit.is_digit(base)) {
        return None;
    }
    Some(match u64::from_str_radix(digits, base) {
        Ok(number) if text.starts_with('-') => number.wrapping_neg(),
        number => number.unwrap_or(u64::MAX),
    })
}

/// A table or a function shows its number, where Redis shows an address.
pub(in crate::lua) fn describe(vm: &mut Vm, value: Val) -> Lua<Val> {
    match (metafield(vm, value, "__tostring")?, value) {
        (Val::Nil, Val::Str(_) | Val::Num(_)) => Ok(vm.stringify(value)?.map_or(value, Val::Str)),
        (Val::Nil, Val::LightUserdata(_)) => vm.string("userdata: (nil)"),
        (Val::Nil, _) => vm.string(value.to_string()),
        (method, _) => vm.call(method, &[value]),
    }
}

fn compile(vm: &mut Vm, text: &[u8], default_name: &[u8]) -> Lua<u32> {
    let name = match vm.arg(2) {
        Val::Nil => default_name.to_vec(),
        _ => vm.text(2).and_then(|name| vm.copy(name))?,
    };
    // Each function keeps a copy of the name, and no message shows more of it.
    let name = name[..name.len().min(128)].split(|byte| *byte == 0).next();
    let name = String::from_utf8_lossy(name.unwrap_or_default());
    match source::load(vm, text, &name) {
        Ok(function) => vm.give([function]),
        Err(LuaError::Syntax(error)) => {
            let message = vm.string(error.to_lua_bytes())?;
            vm.give([Val::Nil, message])
        }
        Err(error) => Err(error),
    }
}

fn loadstring(vm: &mut Vm) -> Lua<u32> {
    let text = vm.text(1).and_then(|text| vm.copy(text))?;
    compile(vm, &text, &text)
}

fn load(vm: &mut Vm) -> Lua<u32> {
    let (reader @ Val::Function(_), mut text) = (vm.arg(1), Vec::new()) else {
        return vm.expected(1, "function");
    };
    loop {
        let piece = vm.call(reader, &[])?;
        match vm.stringify(piece)? {
            Some(piece) if !vm.bytes(piece).is_empty() => vm.append(&mut text, vm.bytes(piece))?,
            None if !piece.is_nil() => return fail("reader function must return a string"),
            _ => return compile(vm, &text, b"=(load)"),
        }
    }
}
