//! Lua's patterns. Each step of a match is charged, and its depth is limited.

use std::ops::Range;

use crate::{
    decimal,
    lua::vm::{Lua, Vm, fail},
};

const MAX_CAPTURES: usize = 32;
/// Of captures and quantifiers that have matched, and may have to be tried again.
const MAX_DEPTH: usize = 200;

#[derive(Clone)]
pub(super) enum Capture {
    Position(usize),
    Open(usize),
    Text(Range<usize>),
}

pub(super) struct Match {
    pub whole: Range<usize>,
    pub captures: Vec<Capture>,
}

fn in_class(class: u8, byte: u8) -> bool {
    let inside = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => decimal::is_space(byte),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return class == byte,
    };
    inside == class.is_ascii_lowercase()
}

fn in_set(mut set: &[u8], byte: u8) -> bool {
    loop {
        let (inside, rest) = match set {
            [] => return false,
            [b'%', class, rest @ ..] => (in_class(*class, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [literal, rest @ ..] => (*literal == byte, rest),
        };
        if inside {
            return true;
        }
        set = rest;
    }
}

/// Whether `byte` fits an item that stands for one byte.
fn fits(item: &[u8], byte: u8) -> bool {
    match item {
        [b'.'] => true,
        [b'%', class] => in_class(*class, byte),
        [b'[', b'^', set @ .., b']'] => !in_set(set, byte),
        [b'[', set @ .., b']'] => in_set(set, byte),
        _ => item == [byte],
    }
}

/// The first such item of a pattern, and the rest.
fn split_item(pattern: &[u8]) -> Lua<(&[u8], &[u8])> {
    let mut len = match pattern {
        [b'%'] => return fail("malformed pattern (ends with '%')"),
        [b'%', ..] => return Ok(pattern.split_at(2)),
        [b'[', b'^', ..] => 2,
        [b'[', ..] => 1,
        _ => return Ok(pattern.split_at(1)),
    };
    // The first byte of a set is a member, even if it is `]`.
    while let Some(byte) = pattern.get(len) {
        len += 1 + usize::from(*byte == b'%');
        if pattern.get(len) == Some(&b']') {
            return Ok(pattern.split_at(len + 1));
        }
    }
    fail("malformed pattern (missing ']')")
}

struct Matcher<'a> {
    vm: &'a Vm<'a>,
    text: &'a [u8],
    captures: Vec<Capture>,
}

impl Matcher<'_> {
    fn fits_at(&self, item: &[u8], at: usize) -> Lua<bool> {
        self.vm.spend(4 + item.len())?;
        Ok(self.text.get(at).is_some_and(|byte| fits(item, *byte)))
    }

    /// Where a match of `pattern` that starts at `at` ends.
    fn run(&mut self, mut at: usize, mut pattern: &[u8], depth: usize) -> Lua<Option<usize>> {
        if depth > MAX_DEPTH {
            return fail("pattern too complex");
        }
        loop {
            self.vm.spend(8)?;
            let (end, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => {
                    return self.open(Capture::Position(at), at, rest, depth);
                }
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest, depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return fail("unbalanced pattern"),
                [b'%', b'f', rest @ ..] => self.frontier(at, rest)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.again(at, digit - b'0')?, rest),
                _ => match split_item(pattern)? {
                    (item, [b'?', rest @ ..]) => {
                        if self.fits_at(item, at)?
                            && let Some(end) = self.run(at + 1, rest, depth + 1)?
                        {
                            return Ok(Some(end));
                        }
                        (Some(at), rest)
                    }
                    (item, [b'*', rest @ ..]) => return self.longest(at, 0, item, rest, depth),
                    (item, [b'+', rest @ ..]) => return self.longest(at, 1, item, rest, depth),
                    (item, [b'-', rest @ ..]) => return self.shortest(at, item, rest, depth),
                    (item, rest) => (self.fits_at(item, at)?.then_some(at + 1), rest),
                },
            };
            let Some(end) = end else {
                return Ok(None);
            };
            (at, pattern) = (end, rest);
        }
    }

    fn open(
        &mut self,
        capture: Capture,
        at: usize,
        rest: &[u8],
        depth: usize,
    ) -> Lua<Option<usize>> {
        if self.captures.len() == MAX_CAPTURES {
            return fail("too many captures");
        }
        self.captures.push(capture);
        let end = self.run(at, rest, depth + 1)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &[u8], depth: usize) -> Lua<Option<usize>> {
        let innermost =
            (self.captures.iter().enumerate().rev()).find_map(|capture| match capture {
                (index, Capture::Open(start)) => Some((index, *start)),
                _ => None,
            });
        let (index, start) = innermost.map_or_else(|| fail("invalid pattern capture"), Ok)?;
        self.captures[index] = Capture::Text(start..at);
        let end = self.run(at, rest, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn longest(
        &mut self,
        at: usize,
        least: usize,
        item: &[u8],
        rest: &[u8],
        depth: usize,
    ) -> Lua<Option<usize>> {
        let mut last = at;
        while self.fits_at(item, last)? {
            last += 1;
        }
        let mut ends = (at + least..=last)
            .rev()
            .map(|at| self.run(at, rest, depth + 1));
        ends.find_map(Result::transpose).transpose()
    }

    fn shortest(
        &mut self,
        mut at: usize,
        item: &[u8],
        rest: &[u8],
        depth: usize,
    ) -> Lua<Option<usize>> {
        loop {
            let end = self.run(at, rest, depth + 1)?;
            if end.is_some() || !self.fits_at(item, at)? {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn balanced(&self, at: usize, open: u8, close: u8) -> Lua<Option<usize>> {
        if self.text.get(at) != Some(&open) {
            return Ok(None);
        }
        let mut unclosed = 1;
        for (index, byte) in self.text.iter().enumerate().skip(at + 1) {
            self.vm.spend(4)?;
            match *byte {
                byte if byte == close && unclosed == 1 => return Ok(Some(index + 1)),
                byte if byte == close => unclosed -= 1,
                byte => unclosed += usize::from(byte == open),
            }
        }
        Ok(None)
    }

    fn frontier<'p>(&self, at: usize, pattern: &'p [u8]) -> Lua<(Option<usize>, &'p [u8])> {
        if !pattern.starts_with(b"[") {
            return fail("missing '[' after '%f' in pattern");
        }
        let (set, rest) = split_item(pattern)?;
        self.vm.spend(2 * set.len())?;
        let inside = |at: usize| fits(set, self.text.get(at).copied().unwrap_or(0));
        Ok((
            (!inside(at.wrapping_sub(1)) && inside(at)).then_some(at),
            rest,
        ))
    }

    /// The text of an earlier capture, once more.
    fn again(&self, at: usize, number: u8) -> Lua<Option<usize>> {
        match self.captures.get(usize::from(number).wrapping_sub(1)) {
            Some(Capture::Text(range)) => {
                self.vm.spend(range.len() / 16)?;
                let same = self.text[at..].starts_with(&self.text[range.clone()]);
                Ok(same.then_some(at + range.len()))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => fail("invalid capture index"),
        }
    }
}

/// The first match that starts at one of `starts`. As in C, a pattern ends at a zero byte.
pub(super) fn find(
    vm: &Vm,
    text: &[u8],
    pattern: &[u8],
    starts: Range<usize>,
) -> Lua<Option<Match>> {
    vm.spend(16 + pattern.len() / 2)?;
    let pattern = pattern.split(|byte| *byte == 0).next().unwrap_or_default();
    let captures = Vec::new();
    let mut matcher = Matcher { vm, text, captures };
    for start in starts.start..starts.end.min(text.len() + 1) {
        if let Some(end) = matcher.run(start, pattern, 0)? {
            let (whole, captures) = (start..end, matcher.captures);
            return Ok(Some(Match { whole, captures }));
        }
    }
    Ok(None)
}
