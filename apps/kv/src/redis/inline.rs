//! Requests as people type them: words, and strings in quotes.

use crate::store::args::ArgList;

/// Adds the words of `line` to `words`. `None` if a quote is not closed, or not followed by a space.
pub(super) fn split(mut line: &[u8], words: &mut ArgList) -> Option<()> {
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(());
        }
        let ends = |byte: &u8| byte.is_ascii_whitespace() || matches!(byte, b'"' | b'\'');
        let (bare, rest) = line.split_at(line.iter().position(ends).unwrap_or(line.len()));
        line = match rest {
            [quote @ (b'"' | b'\''), text @ ..] => {
                let mut word = bare.to_vec();
                let rest = unquote(*quote, text, &mut word)?;
                words.push(&word);
                (rest.first().is_none_or(u8::is_ascii_whitespace)).then_some(rest)?
            }
            _ => {
                words.push(bare);
                rest
            }
        };
    }
}

/// Gives what follows the closing quote.
fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    loop {
        let (byte, rest) = match (quote, text) {
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if digit(high).and(digit(low)).is_some() =>
            {
                (digit(high)? << 4 | digit(low)?, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => (unescape(*escaped), rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => return Some(rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return None,
        };
        word.push(byte);
        text = rest;
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}
