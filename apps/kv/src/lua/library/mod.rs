//! The functions that Redis gives to scripts, each of which charges for its work before it does it.
//! None reaches a file, a clock, an address or bytecode.

mod base;
mod bit;
mod format;
mod json;
mod math;
mod msgpack;
mod patterns;
mod strings;
mod structs;
mod tables;

pub(super) use base::describe;
use rilua::{
    Val,
    vm::{metatable::type_tag, table::Table as RawTable},
};

use super::vm::{Lua, Native, Table, Vm, fail, natives};

fn fill(vm: &mut Vm, table: Table, functions: &[Native]) -> Lua<()> {
    for (name, run) in functions {
        let function = vm.function(*run, Vec::new());
        vm.set_field(table, name, function)?;
    }
    Ok(())
}

pub(super) fn add(vm: &mut Vm, name: &str, functions: &[Native]) -> Lua<Table> {
    let table = (vm.state.gc).alloc_table(RawTable::with_sizes(0, functions.len()));
    fill(vm, table, functions)?;
    vm.set_field(vm.state.global, name, Val::Table(table))?;
    Ok(table)
}

pub(super) fn open(vm: &mut Vm) -> Lua<()> {
    let globals = vm.state.global;
    fill(vm, globals, base::FUNCTIONS)?;
    add(vm, "table", tables::FUNCTIONS)?;
    add(vm, "bit", bit::FUNCTIONS)?;
    add(vm, "struct", structs::FUNCTIONS)?;
    add(vm, "cmsgpack", msgpack::FUNCTIONS)?;
    let json = add(vm, "cjson", json::FUNCTIONS)?;
    let math = add(vm, "math", math::FUNCTIONS)?;
    let strings = add(vm, "string", strings::FUNCTIONS)?;
    let (version, methods, guard) = (vm.string("Lua 5.1")?, vm.new_table(0)?, vm.new_table(0)?);
    for (table, name, value) in [
        (globals, "_G", Val::Table(globals)),
        (globals, "_VERSION", version),
        (json, "null", json::NULL),
        (math, "pi", Val::Num(std::f64::consts::PI)),
        (math, "huge", Val::Num(f64::INFINITY)),
        (methods, "__index", Val::Table(strings)),
    ] {
        vm.set_field(table, name, value)?;
    }
    vm.state.gc.type_metatables[type_tag(version)] = Some(methods);
    fill(vm, guard, natives!["__index" => unknown_global])?;
    vm.raw_mut(globals)?.set_metatable(Some(guard));
    Ok(())
}

fn unknown_global(vm: &mut Vm) -> Lua<u32> {
    let Some(name) = vm.stringify(vm.arg(2))? else {
        return fail("Second argument to luaProtectedTableError must be a string or number");
    };
    let name = String::from_utf8_lossy(vm.bytes(name));
    fail(format!(
        "Script attempted to access nonexistent global variable '{name}'"
    ))
}
