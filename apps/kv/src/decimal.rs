//! Doubles as text, in the forms that C reads and prints. Scores and scripts both use them.
//!
//! Nothing here asks the platform's C library, so every replica gets the same digits.

/// C's `isspace`.
pub(crate) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// The number at the start of `text`, as `strtod` reads it, and the bytes that it takes.
pub(crate) fn prefix(text: &[u8]) -> Option<(f64, usize)> {
    let mut rest = &text[text.iter().take_while(|byte| is_space(**byte)).count()..];
    let negative = rest.starts_with(b"-");
    if let [b'+' | b'-', unsigned @ ..] = rest {
        rest = unsigned;
    }
    let words = [
        ("infinity", f64::INFINITY),
        ("inf", f64::INFINITY),
        ("nan", f64::NAN),
    ];
    let word = words.into_iter().find_map(|(word, value)| {
        let fits = rest
            .get(..word.len())?
            .eq_ignore_ascii_case(word.as_bytes());
        fits.then_some((value, word.len()))
    });
    let (value, len) = word.or_else(|| hexadecimal(rest)).or_else(|| {
        let digits = significand(rest, u8::is_ascii_digit)?;
        let len = digits + exponent(&rest[digits..], b'e').1;
        Some((str::from_utf8(&rest[..len]).ok()?.parse().ok()?, len))
    })?;
    let value = if negative { -value } else { value };
    Some((value, text.len() - rest.len() + len))
}

/// The length of some digits with at most one point among them.
fn significand(text: &[u8], is_digit: fn(&u8) -> bool) -> Option<usize> {
    let digits = |text: &[u8]| text.iter().take_while(|byte| is_digit(byte)).count();
    let whole = digits(text);
    match &text[whole..] {
        [b'.', fraction @ ..] => Some(whole + 1 + digits(fraction)).filter(|len| *len > 1),
        _ => Some(whole).filter(|len| *len > 0),
    }
}

/// The exponent behind `letter` and its length, which is zero if there is none.
fn exponent(text: &[u8], letter: u8) -> (i64, usize) {
    let (sign, start) = match text {
        [first, ..] if first.to_ascii_lowercase() != letter => return (0, 0),
        [_, b'-', ..] => (-1, 2),
        [_, b'+', ..] => (1, 2),
        _ => (1, 1),
    };
    let digits = (text.iter().skip(start)).take_while(|byte| byte.is_ascii_digit());
    let add = |sum: i64, digit: &u8| (sum * 10 + i64::from(digit - b'0')).min(1 << 40);
    match digits.clone().count() {
        0 => (0, 0),
        len => (sign * digits.fold(0, add), start + len),
    }
}

fn hexadecimal(text: &[u8]) -> Option<(f64, usize)> {
    let [b'0', b'x' | b'X', text @ ..] = text else {
        return None;
    };
    let digits = significand(text, u8::is_ascii_hexdigit)?;
    let (mut power, len) = exponent(&text[digits..], b'p');
    let (mut bits, mut in_fraction) = (0u64, false);
    for byte in &text[..digits] {
        let Some(digit) = char::from(*byte).to_digit(16) else {
            in_fraction = true;
            continue;
        };
        if bits >> 60 == 0 {
            bits = bits << 4 | u64::from(digit);
        } else {
            // The last bit tells a tie from just above one.
            bits |= u64::from(digit != 0);
            power += 4;
        }
        power -= 4 * i64::from(in_fraction);
    }
    let value = libm::ldexp(bits as f64, power.clamp(-4000, 4000) as i32);
    Some((value, 2 + digits + len))
}

/// Processors differ in the sign of a computed NaN. This is the one that x86 gives.
fn not_finite(value: f64) -> Option<String> {
    match value {
        f64::INFINITY => Some("inf".into()),
        f64::NEG_INFINITY => Some("-inf".into()),
        _ => value.is_nan().then(|| "-nan".into()),
    }
}

/// `%.{decimals}f`.
pub(crate) fn fixed(value: f64, decimals: usize) -> String {
    not_finite(value).unwrap_or_else(|| format!("{value:.decimals$}"))
}

fn split(value: f64, decimals: usize) -> (String, i32) {
    let text = format!("{value:.decimals$e}");
    let (digits, power) = text.split_once('e').unwrap_or_default();
    (digits.into(), power.parse().unwrap_or(0))
}

/// `%.{decimals}e`.
pub(crate) fn scientific(value: f64, decimals: usize) -> String {
    not_finite(value).unwrap_or_else(|| {
        let (digits, power) = split(value, decimals);
        format!("{digits}e{power:+03}")
    })
}

/// `%#.{digits}g`, which keeps trailing zeros.
pub(crate) fn padded(value: f64, digits: usize) -> String {
    let decimals = digits.saturating_sub(1);
    match split(value, decimals).1 {
        power @ -4.. if power <= decimals as i32 => {
            fixed(value, (decimals as i32 - power) as usize)
        }
        _ => scientific(value, decimals),
    }
}

/// Whether [`general`] prints it as an integer, which takes far less time.
pub(crate) fn is_plain(value: f64) -> bool {
    value.abs() < 1e14 && (value as i64 as f64).to_bits() == value.to_bits()
}

/// `%.{digits}g`.
pub(crate) fn general(value: f64, digits: usize) -> String {
    if digits >= 14 && is_plain(value) {
        return itoa::Buffer::new().format(value as i64).into();
    }
    let text = padded(value, digits);
    let (number, power) = text.split_at(text.find('e').unwrap_or(text.len()));
    match number.contains('.') {
        true => [number.trim_end_matches('0').trim_end_matches('.'), power].concat(),
        false => text,
    }
}

/// The steps, of a few nanoseconds each, that printing `value` can take.
pub(crate) fn printing_steps(value: f64) -> usize {
    match value.abs() {
        _ if is_plain(value) => 16,
        1e-20..1e20 => 256,
        _ => 4096,
    }
}
