//! `cmsgpack`: MessagePack, without its binary and extension types.

use rilua::Val;

use crate::lua::vm::{Lua, Native, Vm, fail, natives, to_long};

pub(super) const FUNCTIONS: &[Native] = natives![
    "pack" => pack,
    "unpack" => |vm| unpack(vm, None, 0),
    "unpack_one" => |vm| unpack(vm, Some(1), vm.optional(2, Vm::int)?.unwrap_or(0)),
    "unpack_limit" => |vm| unpack(vm, Some(vm.int(2)?), vm.optional(3, Vm::int)?.unwrap_or(0)),
];

/// A table within this many others is packed as nil.
const MAX_PACKED_DEPTH: usize = 16;
const MAX_UNPACKED_DEPTH: usize = 1000;

/// `kind`, and then the last `width` bytes of `number`.
fn tagged(kind: u8, number: u64, width: usize) -> Vec<u8> {
    [&[kind], &number.to_be_bytes()[8 - width..]].concat()
}

fn number(number: f64) -> Vec<u8> {
    let whole = to_long(number);
    let (kind, width) = match whole {
        _ if number.is_nan() => return tagged(0xcb, 0xfff8 << 48, 8),
        _ if whole as f64 != number => match f64::from(number as f32) == number {
            true => return tagged(0xca, (number as f32).to_bits().into(), 4),
            false => return tagged(0xcb, number.to_bits(), 8),
        },
        -32..128 => (whole as u8, 0),
        128..0x100 => (0xcc, 1),
        0x100..0x1_0000 => (0xcd, 2),
        0x1_0000..0x1_0000_0000 => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..-32 => (0xd0, 1),
        -0x8000..-0x80 => (0xd1, 2),
        -0x8000_0000..-0x8000 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    tagged(kind, whole.cast_unsigned(), width)
}

/// The start of an array or a map, whose kinds are `short` and from `long` on.
fn header(short: u8, long: u8, len: usize) -> Vec<u8> {
    match len {
        ..16 => vec![short | len as u8],
        16..0x1_0000 => tagged(long, len as u64, 2),
        _ => tagged(long + 1, len as u64, 4),
    }
}

fn write(vm: &Vm, value: Val, depth: usize, out: &mut Vec<u8>) -> Lua<()> {
    vm.spend(24)?;
    let table = match value {
        Val::Bool(truth) => return vm.append(out, &[0xc2 | u8::from(truth)]),
        Val::Num(value) => return vm.append(out, &number(value)),
        Val::Str(text) => {
            out.extend(match vm.bytes(text).len() as u64 {
                len @ ..32 => vec![0xa0 | len as u8],
                len @ ..0x100 => tagged(0xd9, len, 1),
                len @ ..0x1_0000 => tagged(0xda, len, 2),
                len => tagged(0xdb, len, 4),
            });
            return vm.append(out, vm.bytes(text));
        }
        Val::Table(table) if depth < MAX_PACKED_DEPTH => table,
        _ => return vm.append(out, &[0xc0]),
    };
    let entries = vm.entries(table)?;
    let len = entries.len();
    let is_index = |key: Val| {
        key.as_number()
            .is_some_and(|n| n >= 1.0 && n <= len as f64 && n.floor() == n)
    };
    if entries.iter().all(|(key, _)| is_index(*key)) {
        vm.append(out, &header(0x90, 0xdc, len))?;
        (1..=len as i64).try_for_each(|index| write(vm, vm.at(table, index)?, depth + 1, out))
    } else {
        vm.append(out, &header(0x80, 0xde, len))?;
        let mut parts = entries.into_iter().flat_map(<[Val; 2]>::from);
        parts.try_for_each(|part| write(vm, part, depth + 1, out))
    }
}

fn pack(vm: &mut Vm) -> Lua<u32> {
    if vm.argc() == 0 {
        return vm.bad(0, "MessagePack pack needs input.");
    }
    let mut out = Vec::new();
    (1..=vm.argc()).try_for_each(|n| write(vm, vm.arg(n), 0, &mut out))?;
    vm.give_string(out)
}

fn take<'a>(input: &mut &'a [u8], len: u64) -> Lua<&'a [u8]> {
    let taken = usize::try_from(len)
        .ok()
        .and_then(|len| input.split_off(..len));
    taken.map_or_else(|| fail("Missing bytes in input."), Ok)
}

fn unsigned(input: &mut &[u8], width: u64) -> Lua<u64> {
    Ok((take(input, width)?.iter()).fold(0, |sum, byte| sum << 8 | u64::from(*byte)))
}

enum Item {
    Whole(Val),
    Array(u64),
    Map(u64),
}

#[inline(never)]
fn item(vm: &mut Vm, input: &mut &[u8]) -> Lua<Item> {
    vm.spend(16)?;
    let kind = unsigned(input, 1)?;
    let number = match kind {
        0x80..=0x8f => return Ok(Item::Map(kind & 15)),
        0x90..=0x9f => return Ok(Item::Array(kind & 15)),
        0xdc | 0xdd => return unsigned(input, 2 << (kind - 0xdc)).map(Item::Array),
        0xde | 0xdf => return unsigned(input, 2 << (kind - 0xde)).map(Item::Map),
        0xa0..=0xbf => return vm.string(take(input, kind & 31)?).map(Item::Whole),
        0xd9..=0xdb => {
            let len = unsigned(input, 1 << (kind - 0xd9))?;
            return vm.string(take(input, len)?).map(Item::Whole);
        }
        0xc0 => return Ok(Item::Whole(Val::Nil)),
        0xc2 | 0xc3 => return Ok(Item::Whole(Val::Bool(kind == 0xc3))),
        ..0x80 | 0xe0.. => (kind as i8).into(),
        0xca => f32::from_bits(unsigned(input, 4)? as u32).into(),
        0xcb => f64::from_bits(unsigned(input, 8)?),
        0xcc..=0xcf => unsigned(input, 1 << (kind - 0xcc))?.cast_signed() as f64,
        0xd0..=0xd3 => {
            let width = 1 << (kind - 0xd0);
            let spare = 64 - 8 * width;
            ((unsigned(input, width)? << spare).cast_signed() >> spare) as f64
        }
        _ => return fail("Bad data format in input."),
    };
    Ok(Item::Whole(Val::Num(number)))
}

fn read(vm: &mut Vm, input: &mut &[u8], depth: usize) -> Lua<Val> {
    let (len, keyed) = match item(vm, input)? {
        Item::Whole(value) => return Ok(value),
        _ if depth == MAX_UNPACKED_DEPTH => return fail("Input is nested too deeply."),
        Item::Array(len) => (len, false),
        Item::Map(len) => (len, true),
    };
    let table = vm.new_table(0)?;
    for index in 1..=len {
        let key = if keyed {
            read(vm, input, depth + 1)?
        } else {
            Val::Num(index as f64)
        };
        let value = read(vm, input, depth + 1)?;
        vm.set(table, key, value)?;
    }
    Ok(Val::Table(table))
}

/// With a limit, the first result is the offset at which to go on, or -1 at the end.
fn unpack(vm: &mut Vm, limit: Option<i64>, offset: i64) -> Lua<u32> {
    let text = vm.text(1).and_then(|text| vm.copy(text))?;
    let (len, limit) = (text.len(), limit.filter(|limit| *limit != 0 || offset != 0));
    if offset < 0 || limit.is_some_and(|limit| limit < 0) {
        return fail(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        ));
    }
    let Some(mut input) = text.get(offset as usize..) else {
        return fail(format!(
            "Start offset {offset} greater than input length {len}."
        ));
    };
    let mut values = Vec::new();
    while !input.is_empty() && limit.is_none_or(|limit| (values.len() as i64) < limit) {
        values.push(read(vm, &mut input, 0)?);
    }
    if limit.is_some() {
        let next = if input.is_empty() {
            -1.0
        } else {
            (len - input.len()) as f64
        };
        values.insert(0, Val::Num(next));
    }
    vm.give_all(values)
}
