//! `string.format`, with the conversions of C's `printf`.

use crate::{
    decimal,
    lua::vm::{Lua, Vm, fail, to_long},
};

/// What stands between `%` and the letter.
struct Style<'a> {
    flags: &'a [u8],
    width: usize,
    precision: Option<usize>,
}

/// Takes up to two digits.
fn digits(text: &mut &[u8]) -> usize {
    let len = text
        .iter()
        .take(2)
        .take_while(|b| b.is_ascii_digit())
        .count();
    let digits = text.split_off(..len).unwrap_or_default();
    (digits.iter()).fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0'))
}

impl<'a> Style<'a> {
    fn take(text: &mut &'a [u8]) -> Lua<Style<'a>> {
        let flags = text
            .iter()
            .take(6)
            .take_while(|b| b"-+ #0".contains(b))
            .count();
        if flags > 5 {
            return fail("invalid format (repeated flags)");
        }
        let (flags, width) = (text.split_off(..flags).unwrap_or_default(), digits(text));
        let precision = text.strip_prefix(b".").map(|rest| {
            *text = rest;
            digits(text)
        });
        if text.first().is_some_and(u8::is_ascii_digit) {
            return fail("invalid format (width or precision too long)");
        }
        Ok(Style {
            flags,
            width,
            precision,
        })
    }

    fn has(&self, flag: u8) -> bool {
        self.flags.contains(&flag)
    }

    fn pad(&self, prefix: &str, body: &[u8], may_zero: bool) -> Vec<u8> {
        let fill = |byte| vec![byte; self.width.saturating_sub(prefix.len() + body.len())];
        match (self.has(b'-'), may_zero && self.has(b'0')) {
            (true, _) => [prefix.as_bytes(), body, &fill(b' ')].concat(),
            (false, true) => [prefix.as_bytes(), &fill(b'0'), body].concat(),
            (false, false) => [&fill(b' '), prefix.as_bytes(), body].concat(),
        }
    }

    fn sign(&self, negative: bool) -> &'static str {
        match (negative, self.has(b'+'), self.has(b' ')) {
            (true, ..) => "-",
            (_, true, _) => "+",
            (.., true) => " ",
            _ => "",
        }
    }

    fn integer(&self, letter: u8, number: f64) -> Vec<u8> {
        let signed = to_long(number);
        let unsigned = match number {
            9e18..1.844_674_407_370_955_2e19 => number as u64,
            1e19.. => 0,
            _ => signed.cast_unsigned(),
        };
        let marked = |prefix| {
            if self.has(b'#') && unsigned != 0 {
                prefix
            } else {
                ""
            }
        };
        let (prefix, digits) = match letter {
            b'o' => ("", format!("{}{unsigned:o}", marked("0"))),
            b'u' => ("", unsigned.to_string()),
            b'x' => (marked("0x"), format!("{unsigned:x}")),
            b'X' => (marked("0X"), format!("{unsigned:X}")),
            _ => (self.sign(signed < 0), signed.unsigned_abs().to_string()),
        };
        let digits = match self.precision {
            Some(0) if digits == "0" && !(letter == b'o' && self.has(b'#')) => String::new(),
            least => format!("{digits:0>0$}", least.unwrap_or(0)),
        };
        self.pad(prefix, digits.as_bytes(), self.precision.is_none())
    }

    fn float(&self, letter: u8, number: f64) -> Vec<u8> {
        let precision = self.precision.unwrap_or(6);
        let mut text = match letter.to_ascii_lowercase() {
            b'f' => decimal::fixed(number, precision),
            b'e' => decimal::scientific(number, precision),
            _ if self.has(b'#') => decimal::padded(number, precision),
            _ => decimal::general(number, precision),
        };
        if self.has(b'#') && number.is_finite() && !text.contains('.') {
            text.insert(text.find('e').unwrap_or(text.len()), '.');
        }
        if letter.is_ascii_uppercase() {
            text.make_ascii_uppercase();
        }
        let digits = text.trim_start_matches('-').as_bytes();
        self.pad(self.sign(text.starts_with('-')), digits, number.is_finite())
    }
}

fn quote(vm: &Vm, bytes: &[u8], out: &mut Vec<u8>) -> Lua<()> {
    vm.append(out, b"\"")?;
    for byte in bytes {
        match byte {
            b'"' | b'\\' | b'\n' => vm.append(out, &[b'\\', *byte])?,
            b'\r' => vm.append(out, b"\\r")?,
            0 => vm.append(out, b"\\000")?,
            _ => vm.append(out, &[*byte])?,
        }
    }
    vm.append(out, b"\"")
}

fn before_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|byte| *byte == 0).next().unwrap_or_default()
}

fn convert(vm: &mut Vm, n: usize, style: &Style, letter: u8, out: &mut Vec<u8>) -> Lua<()> {
    vm.spend(64)?;
    let piece = match letter {
        b'c' => before_zero(&style.pad("", &[vm.int(n)? as u8], false)).to_vec(),
        b'd' | b'i' | b'o' | b'u' | b'x' | b'X' => style.integer(letter, vm.number(n)?),
        b'e' | b'E' | b'f' | b'g' | b'G' => {
            let number = vm.number(n)?;
            let digits = style.precision.unwrap_or(0);
            vm.spend(128 + decimal::printing_steps(number) * (1 + digits / 16) + 16 * digits)?;
            style.float(letter, number)
        }
        b'q' => return vm.text(n).and_then(|text| quote(vm, vm.bytes(text), out)),
        b's' => {
            let text = vm.text(n)?;
            let bytes = vm.bytes(text);
            if style.precision.is_none() && bytes.len() >= 100 {
                return vm.append(out, bytes);
            }
            let shown = &bytes[..bytes.len().min(style.precision.unwrap_or(100))];
            style.pad("", before_zero(shown), false)
        }
        0 => return fail("invalid option '%' to 'format'"),
        _ => {
            return fail(format!(
                "invalid option '%{}' to 'format'",
                char::from(letter)
            ));
        }
    };
    vm.append(out, &piece)
}

pub(super) fn format(vm: &mut Vm) -> Lua<u32> {
    let template = vm.text(1).and_then(|text| vm.copy(text))?;
    let (mut rest, mut out, mut n) = (&template[..], Vec::new(), 1);
    while let Some(byte) = rest.split_off_first() {
        if *byte != b'%' || rest.starts_with(b"%") {
            vm.append(&mut out, &[*byte])?;
            rest = &rest[usize::from(*byte == b'%')..];
            continue;
        }
        n += 1;
        if n > vm.argc() {
            return vm.bad(n, "no value");
        }
        let style = Style::take(&mut rest)?;
        let letter = rest.split_off_first().copied().unwrap_or(0);
        convert(vm, n, &style, letter, &mut out)?;
    }
    vm.give_string(out)
}
