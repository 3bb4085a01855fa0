//! Runs before each instruction, and charges for what that is about to do.
//!
//! It also keeps the platform's C library out of results. For `..`, `%` and `^` it computes the
//! result itself, and puts that in place of the engine's before the next instruction.

use rilua::{
    Val,
    vm::{
        debug_info::getobjname,
        instructions::{Instruction, OpCode, index_k, is_k},
        metatable::TMS,
    },
};

use super::vm::{Lua, READ_ONLY, Table, Vm, fail};

/// An instruction and this hook, beyond what any native function is charged.
const INSTRUCTION: usize = 4;

pub(super) fn before_instruction(vm: &mut Vm) -> Lua<u32> {
    if let Some((register, value)) = vm.shared.correction.take() {
        vm.state.stack_set(register, value);
    }
    vm.spend(INSTRUCTION + vm.lookup())?;
    vm.reserve(0)?;
    let Some((proto, pc)) = vm.frame(1) else {
        return Ok(0);
    };
    let (state, op) = (&*vm.state, Instruction::from_raw(proto.code[pc]));
    let frame = &state.call_stack[state.ci - 1];
    let base = frame.base;
    let register = |index: u32| state.stack_get(base + index as usize);
    let operand = |field: u32| match is_k(field) {
        true => proto.constants[index_k(field) as usize],
        false => register(field),
    };
    // The registers, the variable arguments below them, and any open list of results above.
    let values = state.call_stack[state.ci].func - frame.func;
    let open_upvalues = state.open_upvalues.len();
    let mut result = None;
    match op.opcode() {
        OpCode::GetTable | OpCode::OpSelf => {
            vm.follow(register(op.b()), operand(op.c()), TMS::Index)?;
        }
        OpCode::SetTable => store(vm, register(op.a()), operand(op.b()))?,
        OpCode::SetGlobal => return fail(READ_ONLY),
        OpCode::Add | OpCode::Sub | OpCode::Mul | OpCode::Div => {
            vm.to_number(operand(op.b()))?;
            vm.to_number(operand(op.c()))?;
        }
        code @ (OpCode::Mod | OpCode::Pow) => {
            if let (Some(x), Some(y)) = (
                vm.to_number(operand(op.b()))?,
                vm.to_number(operand(op.c()))?,
            ) {
                vm.spend(if code == OpCode::Pow { 48 } else { 8 })?;
                result = Some(Val::Num(match code {
                    OpCode::Pow => libm::pow(x, y),
                    _ => x - (x / y).floor() * y,
                }));
            }
        }
        OpCode::Unm => drop(vm.to_number(register(op.b()))?),
        OpCode::ForPrep => {
            (0..3).try_for_each(|at| vm.to_number(register(op.a() + at)).map(drop))?
        }
        OpCode::Lt | OpCode::Le => before_comparing(vm, operand(op.b()), operand(op.c()))?,
        OpCode::Len => {
            if let Val::Table(table) = register(op.b()) {
                vm.before_len(table)?;
            }
        }
        OpCode::Concat => result = Some(concatenate(vm, base, op)?),
        OpCode::LoadNil => vm.spend(op.b().saturating_sub(op.a()) as usize / 2)?,
        // The operands are sizes, as a power of two over three bits.
        OpCode::NewTable => vm.spend(32 + (16 << (op.b().max(op.c()) >> 3).min(24)))?,
        OpCode::Closure => {
            let captured = usize::from(proto.protos[op.bx() as usize].num_upvalues);
            vm.spend(32 + captured * (16 + open_upvalues))?;
        }
        OpCode::VarArg | OpCode::SetList => vm.spend(4 * values)?,
        // A new frame may have 250 registers to clear.
        OpCode::Call | OpCode::TForLoop => vm.spend(32 + values)?,
        OpCode::TailCall | OpCode::Return | OpCode::Close => {
            vm.spend(16 + values + open_upvalues * values.min(open_upvalues) / 16)?;
        }
        _ => {}
    }
    (vm.shared.correction).set(result.map(|result| (base + op.a() as usize, result)));
    Ok(0)
}

fn store(vm: &Vm, object: Val, key: Val) -> Lua<()> {
    let target: Option<(Table, bool)> = vm.follow(object, key, TMS::NewIndex)?;
    match target {
        Some((table, _)) if vm.is_frozen(table) => fail(READ_ONLY),
        Some((table, false)) => vm.make_room(table, key),
        _ => Ok(()),
    }
}

/// The engine copies both strings, piece by piece between their zero bytes.
pub(super) fn before_comparing(vm: &Vm, left: Val, right: Val) -> Lua<()> {
    if let (Val::Str(left), Val::Str(right)) = (left, right) {
        let (left, right) = (vm.bytes(left), vm.bytes(right));
        vm.spend(24 + (left.len() + right.len()) / 2)?;
        vm.spend(24 * left.iter().filter(|byte| **byte == 0).count())?;
    }
    Ok(())
}

/// Joins the registers from the right, and leaves the engine empty strings to join.
fn concatenate(vm: &mut Vm, base: usize, op: Instruction) -> Lua<Val> {
    let registers = base + op.b() as usize..=base + op.c() as usize;
    let mut values: Vec<_> = (registers.clone().map(|at| vm.state.stack_get(at))).collect();
    let is_text = |value: &Val| matches!(value, Val::Str(_) | Val::Num(_));
    while let [.., left, right] = values[..] {
        let run = values
            .iter()
            .rev()
            .take_while(|value| is_text(value))
            .count();
        let first = values.len() - run.max(2);
        let joined = if run >= 2 {
            let mut out = Vec::new();
            for value in &values[first..] {
                match *value {
                    Val::Str(text) => vm.append(&mut out, vm.bytes(text))?,
                    other => {
                        let digits = vm.print(other.as_number().unwrap_or_default(), 14)?;
                        vm.append(&mut out, digits.as_bytes())?;
                    }
                }
            }
            vm.string(out)?
        } else if let Some(method) = vm
            .metamethod(left, TMS::Concat)
            .or(vm.metamethod(right, TMS::Concat))
        {
            vm.spend(32 + 2 * vm.lookup())?;
            // The engine calls no hook while one runs, and the method must be charged too.
            vm.state.hook.allow_hook = true;
            vm.call(method, &[left, right])?
        } else {
            let culprit = first + usize::from(is_text(&left));
            return cannot_concatenate(vm, op.b() + culprit as u32, values[culprit]);
        };
        values.truncate(first);
        values.push(joined);
    }
    let empty = vm.string("")?;
    registers.for_each(|at| vm.state.stack_set(at, empty));
    Ok(values.pop().unwrap_or(empty))
}

fn cannot_concatenate(vm: &mut Vm, register: u32, value: Val) -> Lua<Val> {
    let strings = &vm.state.gc.string_arena;
    let name = (vm.frame(1)).and_then(|(proto, pc)| getobjname(proto, pc, register, strings));
    let (at, kind) = (vm.position(1), value.type_name());
    let message = vm.string(match name {
        Some((what, name)) => {
            format!("{at}attempt to concatenate {what} '{name}' (a {kind} value)")
        }
        None => format!("{at}attempt to concatenate a {kind} value"),
    })?;
    vm.throw(message)
}
