//! `math`. The functions are those of the `libm` crate, which give the same bits on any platform.

use std::f64::consts::PI;

use rilua::Val;

use crate::lua::vm::{Lua, Native, Vm, fail, natives};

pub(super) const FUNCTIONS: &[Native] = natives![
    "abs" => |vm| vm.give_number(vm.number(1)?.abs()),
    "acos" => |vm| unary(vm, libm::acos),
    "asin" => |vm| unary(vm, libm::asin),
    "atan" => |vm| unary(vm, libm::atan),
    "atan2" => |vm| binary(vm, libm::atan2),
    "ceil" => |vm| vm.give_number(vm.number(1)?.ceil()),
    "cos" => |vm| unary(vm, libm::cos),
    "cosh" => |vm| unary(vm, libm::cosh),
    "deg" => |vm| vm.give_number(vm.number(1)? / (PI / 180.0)),
    "exp" => |vm| unary(vm, libm::exp),
    "floor" => |vm| vm.give_number(vm.number(1)?.floor()),
    "fmod" => |vm| binary(vm, libm::fmod),
    "frexp" => frexp,
    "ldexp" => |vm| vm.give_number(libm::ldexp(vm.number(1)?, vm.int(2)? as i32)),
    "log" => |vm| unary(vm, libm::log),
    "log10" => |vm| unary(vm, libm::log10),
    "max" => |vm| extreme(vm, f64::gt),
    "min" => |vm| extreme(vm, f64::lt),
    "mod" => |vm| binary(vm, libm::fmod),
    "modf" => modf,
    "pow" => |vm| binary(vm, libm::pow),
    "rad" => |vm| vm.give_number(vm.number(1)? * (PI / 180.0)),
    "random" => random,
    "randomseed" => randomseed,
    "sin" => |vm| unary(vm, libm::sin),
    "sinh" => |vm| unary(vm, libm::sinh),
    "sqrt" => |vm| vm.give_number(vm.number(1)?.sqrt()),
    "tan" => |vm| unary(vm, libm::tan),
    "tanh" => |vm| unary(vm, libm::tanh),
];

fn unary(vm: &mut Vm, function: fn(f64) -> f64) -> Lua<u32> {
    vm.spend(64)?;
    vm.give_number(function(vm.number(1)?))
}

fn binary(vm: &mut Vm, function: fn(f64, f64) -> f64) -> Lua<u32> {
    vm.spend(128)?;
    vm.give_number(function(vm.number(1)?, vm.number(2)?))
}

fn frexp(vm: &mut Vm) -> Lua<u32> {
    let (fraction, exponent) = libm::frexp(vm.number(1)?);
    vm.give([fraction, exponent.into()].map(Val::Num))
}

fn modf(vm: &mut Vm) -> Lua<u32> {
    let (fraction, whole) = libm::modf(vm.number(1)?);
    vm.give([whole, fraction].map(Val::Num))
}

fn extreme(vm: &mut Vm, beats: fn(&f64, &f64) -> bool) -> Lua<u32> {
    let mut best = vm.number(1)?;
    for n in 2..=vm.argc() {
        let number = vm.number(n)?;
        if beats(&number, &best) {
            best = number;
        }
    }
    vm.give_number(best)
}

/// POSIX's `lrand48`, so that a seed gives the numbers that it gives in Redis.
fn random(vm: &mut Vm) -> Lua<u32> {
    const MOST: u64 = i32::MAX as u64;
    let state = vm
        .shared
        .random
        .get()
        .wrapping_mul(0x5_deec_e66d)
        .wrapping_add(11)
        % (1 << 48);
    vm.shared.random.set(state);
    let fraction = ((state >> 17) % MOST) as f64 / MOST as f64;
    let (low, high) = match vm.argc() {
        0 => return vm.give_number(fraction),
        1 => (1, vm.int(1)?),
        2 => (vm.int(1)?, vm.int(2)?),
        _ => return fail("wrong number of arguments"),
    };
    if low > high {
        return vm.bad(vm.argc(), "interval is empty");
    }
    vm.give_number((fraction * (high - low + 1) as f64).floor() + low as f64)
}

fn randomseed(vm: &mut Vm) -> Lua<u32> {
    (vm.shared.random).set(u64::from(vm.int(1)? as u32) << 16 | 0x330e);
    Ok(0)
}
