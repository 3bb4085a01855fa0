//! `struct`: binary records, with the sizes and byte order of x86-64 at every replica.

use rilua::Val;

use crate::lua::vm::{Lua, Native, Vm, fail, natives, to_long};

pub(super) const FUNCTIONS: &[Native] =
    natives!["pack" => pack, "size" => size, "unpack" => unpack];

const MAX_INTEGER_BYTES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Integer {
        signed: bool,
    },
    Float,
    Padding,
    /// So many bytes. With a size of zero, a whole string.
    Chars,
    /// A string and a zero byte.
    Terminated,
}

struct Format {
    options: std::iter::Peekable<std::vec::IntoIter<u8>>,
    big_endian: bool,
    alignment: usize,
    /// Whether an unknown letter or digit is passed over.
    lenient: bool,
}

impl Format {
    fn new(vm: &mut Vm) -> Lua<Format> {
        let options = vm.text(1).and_then(|text| vm.copy(text))?;
        vm.spend(16 * options.len())?;
        Ok(Format {
            options: options.into_iter().peekable(),
            big_endian: false,
            alignment: 1,
            lenient: false,
        })
    }

    fn count(&mut self, default: usize) -> Lua<usize> {
        let mut count = None;
        while let Some(digit) = self.options.next_if(u8::is_ascii_digit) {
            count = Some(count.unwrap_or(0) * 10 + u64::from(digit - b'0'));
            if count > Some(i32::MAX as u64) {
                return fail("integral size overflow");
            }
        }
        Ok(count.map_or(default, |count| count as usize))
    }

    /// The next field and its size.
    fn next(&mut self, vm: &Vm) -> Lua<Option<(Kind, usize)>> {
        while let Some(option @ 1..) = self.options.next() {
            let signed = option.is_ascii_lowercase();
            return Ok(Some(match option {
                b'b' | b'B' => (Kind::Integer { signed }, 1),
                b'h' | b'H' => (Kind::Integer { signed }, 2),
                b'l' | b'L' | b'T' => (Kind::Integer { signed }, 8),
                b'i' | b'I' => match self.count(4)? {
                    size @ ..=MAX_INTEGER_BYTES => (Kind::Integer { signed }, size),
                    size => {
                        return fail(format!("integral size {size} is larger than limit of 32"));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.count(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.control(vm, option)?;
                    continue;
                }
            }));
        }
        Ok(None)
    }

    fn control(&mut self, vm: &Vm, option: u8) -> Lua<()> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.big_endian = option == b'>',
            b'!' => match self.count(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                alignment => return fail(format!("alignment {alignment} is not a power of 2")),
            },
            _ if self.lenient && option.is_ascii_alphanumeric() => {}
            _ => {
                return vm.bad(
                    1,
                    &format!("invalid format option '{}'", char::from(option)),
                );
            }
        }
        Ok(())
    }

    /// The bytes to pass over at `offset`, before a field.
    fn gap(&self, offset: usize, (kind, size): (Kind, usize)) -> usize {
        let step = size.min(self.alignment);
        match (kind, step) {
            (Kind::Chars, _) | (_, 0) => 0,
            _ => (step - (offset & (step - 1))) & (step - 1),
        }
    }

    /// From little-endian to the format's order, or back.
    fn ordered(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        if self.big_endian {
            bytes.reverse();
        }
        bytes
    }
}

fn number_bytes(kind: Kind, size: usize, number: f64) -> Vec<u8> {
    let bits = match kind {
        // Processors differ in the bits of a computed NaN.
        Kind::Float if number.is_nan() && size == 4 => 0xffc0 << 16,
        Kind::Float if number.is_nan() => 0xfff8 << 48,
        Kind::Float if size == 4 => (number as f32).to_bits().into(),
        Kind::Float => number.to_bits(),
        _ if number >= u64::MAX as f64 => 0,
        _ if number >= 0.0 => number as u64,
        _ => to_long(number).cast_unsigned(),
    };
    let mut bytes = bits.to_le_bytes().to_vec();
    bytes.resize(size, 0);
    bytes
}

fn pack(vm: &mut Vm) -> Lua<u32> {
    let (mut format, mut out, mut n) = (Format::new(vm)?, Vec::new(), 1);
    // In Redis the first missing argument reads as nil.
    vm.state.push(Val::Nil);
    while let Some(field @ (kind, size)) = format.next(vm)? {
        out.resize(out.len() + format.gap(out.len(), field), 0);
        n += usize::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => vm.append(&mut out, &[0])?,
            Kind::Integer { .. } | Kind::Float => {
                vm.append(
                    &mut out,
                    &format.ordered(number_bytes(kind, size, vm.number(n)?)),
                )?;
            }
            Kind::Chars | Kind::Terminated => {
                let text = vm.text(n)?;
                let bytes = vm.bytes(text);
                let Some(bytes) = (if size == 0 {
                    Some(bytes)
                } else {
                    bytes.get(..size)
                }) else {
                    return vm.bad(n + 1, "string too short");
                };
                vm.append(&mut out, bytes)?;
                out.extend((kind == Kind::Terminated).then_some(0));
            }
        }
    }
    vm.give_string(out)
}

fn read_number(kind: Kind, bytes: &[u8]) -> f64 {
    let bits = (bytes.iter().take(8).rev()).fold(0, |sum, byte| sum << 8 | u64::from(*byte));
    let spare = 64 - 8 * bytes.len().clamp(1, 8);
    match kind {
        Kind::Float if bytes.len() == 4 => f32::from_bits(bits as u32).into(),
        Kind::Float => f64::from_bits(bits),
        Kind::Integer { signed: true } => ((bits << spare).cast_signed() >> spare) as f64,
        _ => bits as f64,
    }
}

fn unpack(vm: &mut Vm) -> Lua<u32> {
    let (mut format, text, mut values) = (Format::new(vm)?, vm.text(2)?, Vec::<Val>::new());
    let mut at = match vm.optional(3, Vm::integer)?.unwrap_or(1) {
        0 => return vm.bad(3, "offset must be 1 or greater"),
        ..0 => return vm.bad(2, "data string too short"),
        first => first as usize - 1,
    };
    while let Some(field @ (kind, mut size)) = format.next(vm)? {
        at = at.saturating_add(format.gap(at, field));
        let Some(rest) = vm.bytes(text).get(at..).filter(|rest| rest.len() >= size) else {
            return vm.bad(2, "data string too short");
        };
        if field == (Kind::Chars, 0) {
            let Some(len) = vm.to_number(values.pop().unwrap_or(Val::Nil))? else {
                return fail("format 'c0' needs a previous size");
            };
            size = to_long(len) as usize;
        } else if kind == Kind::Terminated {
            size = rest.iter().take_while(|byte| **byte != 0).count();
            vm.spend(size / 2)?;
            if size == rest.len() {
                return fail("unfinished string in data");
            }
        }
        let Some(bytes) = rest.get(..size).map(<[u8]>::to_vec) else {
            return vm.bad(2, "data string too short");
        };
        at += size + usize::from(kind == Kind::Terminated);
        match kind {
            Kind::Padding => {}
            Kind::Chars | Kind::Terminated => values.push(vm.string(bytes)?),
            _ => values.push(Val::Num(read_number(kind, &format.ordered(bytes)))),
        }
    }
    values.push(Val::Num(at as f64 + 1.0));
    vm.give_all(values)
}

fn size(vm: &mut Vm) -> Lua<u32> {
    let (mut format, mut total) = (Format::new(vm)?, 0usize);
    format.lenient = true;
    while let Some(field) = format.next(vm)? {
        match field {
            (Kind::Terminated, _) => return vm.bad(1, "option 's' has no fixed size"),
            (Kind::Chars, 0) => return vm.bad(1, "option 'c0' has no fixed size"),
            (_, size) => total = total.saturating_add(format.gap(total, field) + size),
        }
    }
    vm.give_number(total as f64)
}
