//! `table`.

use rilua::{Val, stdlib::table::tab_sort, vm::metatable::TMS};

use crate::lua::{
    hook::before_comparing,
    vm::{Lua, Native, Vm, fail, natives},
};

pub(super) const FUNCTIONS: &[Native] = natives![
    "concat" => concat,
    "foreach" => foreach,
    "foreachi" => foreachi,
    "getn" => |vm| vm.give_number(vm.len(vm.table(1)?)? as f64),
    "insert" => insert,
    "maxn" => maxn,
    "remove" => remove,
    "setn" => |vm| vm.table(1).and(fail("'setn' is obsolete")),
    "sort" => sort,
];

fn concat(vm: &mut Vm) -> Lua<u32> {
    let separator = match vm.arg(2) {
        Val::Nil => vm.intern(b"")?,
        _ => vm.text(2)?,
    };
    let (table, first) = (vm.table(1)?, vm.optional(3, Vm::int)?.unwrap_or(1));
    let last = vm.optional(4, Vm::int)?.map_or_else(|| vm.len(table), Ok)?;
    let mut out = Vec::new();
    for index in first..=last {
        let value = vm.at(table, index)?;
        let Some(text) = vm.stringify(value)? else {
            let kind = value.type_name();
            return fail(format!(
                "invalid value ({kind}) at index {index} in table for 'concat'"
            ));
        };
        vm.append(&mut out, vm.bytes(text))?;
        if index < last {
            vm.append(&mut out, vm.bytes(separator))?;
        }
    }
    vm.give_string(out)
}

fn visitor(vm: &Vm) -> Lua<Val> {
    match vm.arg(2) {
        function @ Val::Function(_) => Ok(function),
        _ => vm.expected(2, "function"),
    }
}

fn foreach(vm: &mut Vm) -> Lua<u32> {
    let (table, visit, mut last) = (vm.table(1)?, visitor(vm)?, Val::Nil);
    while let Some((key, value)) = vm.next(table, last)? {
        match vm.call(visit, &[key, value])? {
            Val::Nil => last = key,
            result => return vm.give([result]),
        }
    }
    Ok(0)
}

fn foreachi(vm: &mut Vm) -> Lua<u32> {
    let (table, visit) = (vm.table(1)?, visitor(vm)?);
    for index in 1..=vm.len(table)? {
        let result = vm.call(visit, &[Val::Num(index as f64), vm.at(table, index)?])?;
        if !result.is_nil() {
            return vm.give([result]);
        }
    }
    Ok(0)
}

fn insert(vm: &mut Vm) -> Lua<u32> {
    let table = vm.table(1)?;
    let end = vm.len(table)? + 1;
    let position = match vm.argc() {
        2 => end,
        3 => vm.int(2)?,
        _ => return fail("wrong number of arguments to 'insert'"),
    };
    for index in (position..end).rev() {
        vm.set_at(table, index + 1, vm.at(table, index)?)?;
    }
    vm.set_at(table, position, vm.arg(vm.argc()))?;
    Ok(0)
}

fn remove(vm: &mut Vm) -> Lua<u32> {
    let table = vm.table(1)?;
    let last = vm.len(table)?;
    let position = vm.optional(2, Vm::int)?.unwrap_or(last);
    if !(1..=last).contains(&position) {
        return Ok(0);
    }
    let removed = vm.at(table, position)?;
    for index in position..last {
        vm.set_at(table, index, vm.at(table, index + 1)?)?;
    }
    vm.set_at(table, last, Val::Nil)?;
    vm.give([removed])
}

fn maxn(vm: &mut Vm) -> Lua<u32> {
    let entries = vm.entries(vm.table(1)?)?;
    let numbers = entries.iter().filter_map(|(key, _)| key.as_number());
    vm.give_number(numbers.filter(|number| *number > 0.0).fold(0.0, f64::max))
}

/// The engine sorts, so that ties fall as they do in Redis. It gets a copy that no script can
/// change, and a comparison that is charged for.
fn sort(vm: &mut Vm) -> Lua<u32> {
    fn less(vm: &mut Vm) -> Lua<u32> {
        vm.spend(16 + vm.lookup())?;
        before_comparing(vm, vm.arg(1), vm.arg(2))?;
        let (left, right) = (vm.arg(1), vm.arg(2));
        let kind = left.type_name();
        let is_plain = matches!(left, Val::Num(_) | Val::Str(_));
        if !is_plain && kind == right.type_name() && vm.metamethod(left, TMS::Lt).is_none() {
            return fail(format!("attempt to compare two {kind} values"));
        }
        let less = vm.state.api_lessthan(left, right)?;
        vm.give([Val::Bool(less)])
    }
    let table = vm.table(1)?;
    let order = match vm.arg(2) {
        Val::Nil => vm.function(|state| Vm::enter(state, less), Vec::new()),
        _ => visitor(vm)?,
    };
    let len = vm.len(table)?.max(0);
    let copy = vm.new_table(len as usize)?;
    (1..=len).try_for_each(|index| vm.set_at(copy, index, vm.at(table, index)?))?;
    vm.state.top = vm.state.base;
    vm.give([Val::Table(copy), order])?;
    tab_sort(vm.state)?;
    (1..=len).try_for_each(|index| vm.set_at(table, index, vm.at(copy, index)?))?;
    Ok(0)
}
