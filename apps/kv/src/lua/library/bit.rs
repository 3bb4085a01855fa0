//! `bit`: operations on 32 bits, whose results are signed.

use crate::lua::vm::{Lua, Native, Vm, natives};

pub(super) const FUNCTIONS: &[Native] = natives![
    "arshift" => |vm| shift(vm, |bits, by| (bits.cast_signed() >> by).cast_unsigned()),
    "band" => |vm| fold(vm, |a, b| a & b),
    "bnot" => |vm| give(vm, !bits(vm, 1)?),
    "bor" => |vm| fold(vm, |a, b| a | b),
    "bswap" => |vm| give(vm, bits(vm, 1)?.swap_bytes()),
    "bxor" => |vm| fold(vm, |a, b| a ^ b),
    "lshift" => |vm| shift(vm, |bits, by| bits << by),
    "rol" => |vm| shift(vm, u32::rotate_left),
    "ror" => |vm| shift(vm, u32::rotate_right),
    "rshift" => |vm| shift(vm, |bits, by| bits >> by),
    "tobit" => |vm| give(vm, bits(vm, 1)?),
    "tohex" => tohex,
];

/// Adding 2^52 + 2^51 rounds a number, and leaves it in the double's lowest bits.
fn bits(vm: &Vm, n: usize) -> Lua<u32> {
    let shifted = vm.number(n)? + (3u64 << 51) as f64;
    Ok(if shifted.is_nan() {
        0
    } else {
        shifted.to_bits() as u32
    })
}

fn give(vm: &mut Vm, bits: u32) -> Lua<u32> {
    vm.give_number(bits.cast_signed().into())
}

fn shift(vm: &mut Vm, shift: fn(u32, u32) -> u32) -> Lua<u32> {
    give(vm, shift(bits(vm, 1)?, bits(vm, 2)? % 32))
}

fn fold(vm: &mut Vm, join: fn(u32, u32) -> u32) -> Lua<u32> {
    let mut result = bits(vm, 1)?;
    for n in (2..=vm.argc()).rev() {
        result = join(result, bits(vm, n)?);
    }
    give(vm, result)
}

fn tohex(vm: &mut Vm) -> Lua<u32> {
    let digits = format!("{:08x}", bits(vm, 1)?);
    let wanted = if vm.argc() < 2 {
        8
    } else {
        bits(vm, 2)?.cast_signed()
    };
    let digits = &digits[8 - wanted.unsigned_abs().min(8) as usize..];
    match wanted {
        ..0 => vm.give_string(digits.to_ascii_uppercase()),
        _ => vm.give_string(digits),
    }
}
