//! `cjson`, with its default settings.

use rilua::Val;

use crate::{
    decimal,
    lua::vm::{Lua, Native, Table, Vm, fail, natives},
};

pub(super) const FUNCTIONS: &[Native] = natives!["decode" => decode, "encode" => encode];
pub(super) const NULL: Val = Val::LightUserdata(0);

const MAX_DEPTH: usize = 1000;

fn encode(vm: &mut Vm) -> Lua<u32> {
    if vm.argc() != 1 {
        return vm.bad(1, "expected 1 argument");
    }
    let mut out = Vec::new();
    write(vm, vm.arg(1), 0, &mut out)?;
    vm.give_string(out)
}

#[inline(never)]
fn cannot<T>(value: Val, why: &str) -> Lua<T> {
    fail(format!("Cannot serialise {}: {why}", value.type_name()))
}

#[inline(never)]
fn write_scalar(vm: &Vm, value: Val, out: &mut Vec<u8>) -> Lua<()> {
    let bytes = match value {
        Val::Nil | Val::LightUserdata(_) => return vm.append(out, b"null"),
        Val::Bool(truth) => return vm.append(out, truth.to_string().as_bytes()),
        Val::Num(number) if number.is_finite() => {
            return vm.append(out, vm.print(number, 14)?.as_bytes());
        }
        Val::Num(_) => return cannot(value, "must not be NaN or Inf"),
        Val::Str(text) => vm.bytes(text),
        _ => return cannot(value, "type not supported"),
    };
    vm.spend(bytes.len())?;
    vm.reserve(out.len() + 6 * bytes.len())?;
    out.push(b'"');
    for byte in bytes {
        match byte {
            b'"' | b'\\' | b'/' => out.extend([b'\\', *byte]),
            8..=10 | 12 | 13 => out.extend([b'\\', b"btn_fr"[usize::from(byte - 8)]]),
            ..32 | 127 => {
                let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
                out.extend([b'\\', b'u', b'0', b'0', digit(byte >> 4), digit(byte & 15)]);
            }
            _ => out.push(*byte),
        }
    }
    vm.append(out, b"\"")
}

/// The length of a table that counts as an array, which an empty one does not.
#[inline(never)]
fn array_len(table: Table, entries: &[(Val, Val)]) -> Lua<Option<i64>> {
    let index = |key: Val| key.as_number().filter(|n| *n >= 1.0 && n.floor() == *n);
    let longest =
        (entries.iter()).try_fold(0, |most, (key, _)| Some(most.max(index(*key)? as i64)));
    match longest {
        Some(len @ 11..) if len > 2 * entries.len() as i64 => {
            cannot(Val::Table(table), "excessively sparse array")
        }
        len => Ok(len.filter(|len| *len > 0)),
    }
}

fn write(vm: &Vm, value: Val, depth: usize, out: &mut Vec<u8>) -> Lua<()> {
    let Val::Table(table) = value else {
        return write_scalar(vm, value, out);
    };
    if depth == MAX_DEPTH {
        return fail("Cannot serialise, excessive nesting (1001)");
    }
    vm.spend(32)?;
    let entries = vm.entries(table)?;
    if let Some(len) = array_len(table, &entries)? {
        for index in 1..=len {
            out.push(if index == 1 { b'[' } else { b',' });
            write(vm, vm.at(table, index)?, depth + 1, out)?;
        }
        return vm.append(out, b"]");
    }
    out.push(b'{');
    for (index, (key, value)) in entries.into_iter().enumerate() {
        let quote = match key {
            Val::Str(_) => None,
            Val::Num(_) => Some(b'"'),
            _ => return cannot(key, "table key must be a number or string"),
        };
        out.extend((index > 0).then_some(b','));
        out.extend(quote);
        write_scalar(vm, key, out)?;
        out.extend(quote);
        out.push(b':');
        write(vm, value, depth + 1, out)?;
    }
    vm.append(out, b"}")
}

#[derive(Clone, Copy)]
enum Token {
    Value(Val),
    Mark(u8),
    End,
    Wrong(&'static str),
}

impl Token {
    /// As cjson names it in an error.
    fn name(self) -> &'static str {
        match self {
            Token::Value(Val::Str(_)) => "T_STRING",
            Token::Value(Val::Num(_)) => "T_NUMBER",
            Token::Value(Val::Bool(_)) => "T_BOOLEAN",
            Token::Value(_) => "T_NULL",
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::End => "T_END",
            Token::Wrong(why) => why,
        }
    }
}

/// The character of one `\u` escape or of a pair of them, and the bytes that they take.
fn unicode(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        hex::FromHex::from_hex(digits).ok().map(u16::from_be_bytes)
    };
    let letter = char::decode_utf16([unit(0)?].into_iter().chain(unit(6)))
        .next()?
        .ok()?;
    Some((letter, 6 * letter.len_utf16()))
}

struct Reader<'a, 'vm> {
    vm: &'a mut Vm<'vm>,
    text: &'a [u8],
    at: usize,
    /// The last token, and where it starts or went wrong.
    token: Token,
    start: usize,
}

impl Reader<'_, '_> {
    fn string(&mut self) -> Lua<Token> {
        let mut out = Vec::new();
        self.at += 1;
        let why = loop {
            self.at += match self.text[self.at..] {
                [] | [0, ..] => break "unexpected end of string",
                [b'"', ..] => {
                    self.at += 1;
                    return self.vm.string(out).map(Token::Value);
                }
                [b'\\', b'u', ..] => match unicode(&self.text[self.at..]) {
                    Some((letter, len)) => {
                        out.extend(letter.encode_utf8(&mut [0; 4]).bytes());
                        len
                    }
                    None => break "invalid unicode escape code",
                },
                [b'\\', code, ..]
                    if let Some(at) = b"\"\\/btnfr".iter().position(|c| *c == code) =>
                {
                    out.push(b"\"\\/\x08\t\n\x0c\r"[at]);
                    2
                }
                [b'\\', ..] => break "invalid escape code",
                [byte, ..] => {
                    out.push(byte);
                    1
                }
            };
        };
        self.start = self.at;
        Ok(Token::Wrong(why))
    }

    #[inline(never)]
    fn advance(&mut self) -> Lua<Token> {
        self.vm.spend(16)?;
        let spaces = self.text[self.at..]
            .iter()
            .take_while(|b| b" \t\n\r".contains(b));
        self.start = self.at + spaces.count();
        self.at = self.start;
        let rest = &self.text[self.at..];
        let (token, len) = match rest {
            [] | [0, ..] => (Token::End, 0),
            [b'"', ..] => (self.string()?, 0),
            [mark, ..] if b"{}[]:,".contains(mark) => (Token::Mark(*mark), 1),
            _ if rest.starts_with(b"true") => (Token::Value(Val::Bool(true)), 4),
            _ if rest.starts_with(b"false") => (Token::Value(Val::Bool(false)), 5),
            _ if rest.starts_with(b"null") => (Token::Value(NULL), 4),
            [
                first @ (b'+' | b'-' | b'0'..=b'9' | b'i' | b'I' | b'n' | b'N'),
                ..,
            ] => match decimal::prefix(rest) {
                Some((number, len)) => (Token::Value(Val::Num(number)), len),
                None if first.is_ascii_alphabetic() => (Token::Wrong("invalid token"), 0),
                None => (Token::Wrong("invalid number"), 0),
            },
            _ => (Token::Wrong("invalid token"), 0),
        };
        (self.token, self.at) = (token, self.at + len);
        Ok(token)
    }

    #[inline(never)]
    fn expected<T>(&self, what: &str) -> Lua<T> {
        let (found, at) = (self.token.name(), self.start + 1);
        fail(format!(
            "Expected {what} but found {found} at character {at}"
        ))
    }

    #[inline(never)]
    fn too_deep(&self) -> Lua<Val> {
        let at = self.at;
        fail(format!(
            "Found too many nested data structures (1001) at character {at}"
        ))
    }

    /// Reads a key and its colon, and goes on to the value.
    #[inline(never)]
    fn key(&mut self) -> Lua<Val> {
        let Token::Value(key @ Val::Str(_)) = self.token else {
            return self.expected("object key string");
        };
        let Token::Mark(b':') = self.advance()? else {
            return self.expected("colon");
        };
        self.advance().map(|_| key)
    }

    /// The value that starts with the last token.
    fn value(&mut self, depth: usize) -> Lua<Val> {
        let (close, wanted) = match self.token {
            Token::Value(value) => return Ok(value),
            Token::Mark(b'[' | b'{') if depth == MAX_DEPTH => return self.too_deep(),
            Token::Mark(b'[') => (b']', "comma or array end"),
            Token::Mark(b'{') => (b'}', "comma or object end"),
            _ => return self.expected("value"),
        };
        let (table, mut index) = (self.vm.new_table(0)?, 0.0);
        if matches!(self.advance()?, Token::Mark(mark) if mark == close) {
            return Ok(Val::Table(table));
        }
        loop {
            index += 1.0;
            let key = if close == b'}' {
                self.key()?
            } else {
                Val::Num(index)
            };
            let value = self.value(depth + 1)?;
            self.vm.set(table, key, value)?;
            match self.advance()? {
                Token::Mark(b',') => self.advance()?,
                Token::Mark(mark) if mark == close => return Ok(Val::Table(table)),
                _ => return self.expected(wanted),
            };
        }
    }
}

fn decode(vm: &mut Vm) -> Lua<u32> {
    if vm.argc() != 1 {
        return vm.bad(1, "expected 1 argument");
    }
    let text = vm.text(1).and_then(|text| vm.copy(text))?;
    vm.spend(2 * text.len())?;
    if text.get(..2).is_some_and(|start| start.contains(&0)) {
        return fail("JSON parser does not support UTF-16 or UTF-32");
    }
    let mut reader = Reader {
        vm,
        text: &text,
        at: 0,
        token: Token::End,
        start: 0,
    };
    reader.advance()?;
    let value = reader.value(0)?;
    match reader.advance()? {
        Token::End => vm.give([value]),
        _ => reader.expected("the end"),
    }
}
