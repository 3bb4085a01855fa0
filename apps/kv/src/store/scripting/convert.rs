//! Replies as Lua values, and Lua values as replies.

use crate::{
    decimal,
    lua::{Lua, Table, Val, Vm, to_long},
    store::{
        call::Budget,
        reply::{Answer, Refusal, Reply},
    },
};

/// Of the tables in a script's result. A reply must fit the codec's limit on nesting.
const MAX_DEPTH: usize = 100;
/// Of the text of an error that a script raises.
const MAX_ERROR_BYTES: usize = 64 << 10;

/// The protocol in whose shapes a script sees replies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    Resp2,
    Resp3,
}

fn list(vm: &mut Vm, items: &[Reply], dialect: Dialect) -> Lua<Val> {
    let table = vm.new_table(items.len())?;
    for (item, index) in items.iter().zip(1..) {
        let value = to_value(vm, item, dialect)?;
        vm.set_at(table, index, value)?;
    }
    Ok(Val::Table(table))
}

fn labelled(vm: &mut Vm, label: &str, text: &str) -> Lua<Val> {
    let text = vm.string(text)?;
    vm.record(label, text)
}

pub(super) fn to_value(vm: &mut Vm, reply: &Reply, dialect: Dialect) -> Lua<Val> {
    let modern = dialect == Dialect::Resp3;
    match reply {
        Reply::Ok => labelled(vm, "ok", "OK"),
        Reply::Status(word) => labelled(vm, "ok", word),
        Reply::Error(refusal) => labelled(vm, "err", refusal.as_str()),
        Reply::Nil | Reply::NilArray | Reply::Aborted if modern => Ok(Val::Nil),
        Reply::Nil | Reply::NilArray | Reply::Aborted => Ok(Val::Bool(false)),
        Reply::Boolean(truth) => Ok(Val::Bool(*truth)),
        Reply::Integer(number) => Ok(Val::Num(*number as f64)),
        Reply::Double(text) if modern => vm.record("double", Val::Num(text.parse().unwrap_or(0.0))),
        Reply::Bulk(bytes) | Reply::Verbatim(bytes) => vm.string(bytes),
        Reply::Text(text) | Reply::Double(text) | Reply::BigNumber(text) => vm.string(text),
        Reply::Map(items) | Reply::Set(items) if modern => {
            let (table, is_map) = (vm.new_table(0)?, matches!(reply, Reply::Map(_)));
            for entry in items.chunks(1 + usize::from(is_map)) {
                let key = to_value(vm, &entry[0], dialect)?;
                let value = entry.get(1).map(|value| to_value(vm, value, dialect));
                vm.set(table, key, value.unwrap_or(Ok(Val::Bool(true)))?)?;
            }
            vm.record(if is_map { "map" } else { "set" }, Val::Table(table))
        }
        Reply::Pairs(items) if modern => {
            let pairs: Vec<_> = items
                .chunks(2)
                .map(|pair| Reply::Array(pair.to_vec()))
                .collect();
            list(vm, &pairs, dialect)
        }
        Reply::Array(items) | Reply::Map(items) | Reply::Set(items) | Reply::Pairs(items) => {
            list(vm, items, dialect)
        }
    }
}

pub(super) fn before_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|byte| *byte == 0).next().unwrap_or_default()
}

pub(super) fn trim_line_ends(mut bytes: &[u8]) -> &[u8] {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = bytes {
        bytes = rest;
    }
    bytes
}

/// The message for an error that a script did not catch.
pub(super) fn error_text(vm: &mut Vm, error: Val) -> Lua<String> {
    let (code, message) = match error {
        Val::Table(table) => ("", vm.field(table, "err")?),
        _ => ("ERR ", vm.describe(error)?),
    };
    Ok(match vm.stringify(message)? {
        Some(text) => {
            let bytes = vm.bytes(text);
            let bytes = before_zero(&bytes[..bytes.len().min(MAX_ERROR_BYTES)]);
            format!("{code}{}", String::from_utf8_lossy(bytes))
        }
        None => "ERR unknown error".into(),
    })
}

/// Why a result makes no reply.
enum Trouble {
    Script(rilua::LuaError),
    Refused(Refusal),
}

impl From<rilua::LuaError> for Trouble {
    fn from(error: rilua::LuaError) -> Trouble {
        Trouble::Script(error)
    }
}

impl From<Refusal> for Trouble {
    fn from(refusal: Refusal) -> Trouble {
        Trouble::Refused(refusal)
    }
}

struct Converter<'a, 'vm> {
    vm: &'a mut Vm<'vm>,
    budget: &'a mut Budget,
    dialect: Dialect,
}

impl Converter<'_, '_> {
    /// A field that is a string, as one line of text.
    fn line(&mut self, table: Table, name: &str) -> Result<Option<String>, Trouble> {
        let Val::Str(text) = self.vm.field(table, name)? else {
            return Ok(None);
        };
        self.vm.spend(self.vm.bytes(text).len())?;
        let bytes = before_zero(self.vm.bytes(text));
        let text = String::from_utf8_lossy(if name == "err" {
            trim_line_ends(bytes)
        } else {
            bytes
        });
        self.budget.room(text.len())?;
        Ok(Some(text.replace(['\r', '\n'], " ")))
    }

    /// The reply for a table that stands for something other than a collection.
    #[inline(never)]
    fn scalar(&mut self, table: Table) -> Result<Option<Reply>, Trouble> {
        if let Some(text) = self.line(table, "err")? {
            return Ok(Some(Reply::Error(Refusal::new(text))));
        } else if let Some(text) = self.line(table, "ok")? {
            return Ok(Some(if text == "OK" {
                Reply::Ok
            } else {
                Reply::Status(text.into())
            }));
        } else if let Val::Num(number) = self.vm.field(table, "double")? {
            self.vm.spend(decimal::printing_steps(number))?;
            self.budget.room(24)?;
            return Ok(Some(Reply::Double(decimal::general(number, 17))));
        } else if let Some(digits) = self.line(table, "big_number")? {
            return Ok(Some(Reply::BigNumber(digits)));
        }
        if let Val::Table(parts) = self.vm.field(table, "verbatim_string")?
            && let Val::Str(format) = self.vm.field(parts, "format")?
            && let Val::Str(text) = self.vm.field(parts, "string")?
        {
            let (format, text) = (self.vm.bytes(format), self.vm.bytes(text));
            self.budget.room(text.len())?;
            let format = format
                .iter()
                .take_while(|byte| **byte != 0)
                .chain(b"   ")
                .take(3);
            return Ok(Some(Reply::Verbatim(
                format.chain(b":").chain(text).copied().collect(),
            )));
        }
        Ok(None)
    }

    fn all(
        &mut self,
        values: impl Iterator<Item = Val>,
        depth: usize,
    ) -> Result<Vec<Reply>, Trouble> {
        values.map(|value| self.reply(value, depth + 1)).collect()
    }

    fn reply(&mut self, value: Val, depth: usize) -> Result<Reply, Trouble> {
        self.vm.spend(16)?;
        if let Val::Str(text) = value {
            return Ok(self.budget.bulk(self.vm.bytes(text))?);
        }
        self.budget.room(4)?;
        let table = match value {
            Val::Bool(truth) if self.dialect == Dialect::Resp3 => return Ok(Reply::Boolean(truth)),
            Val::Bool(true) => return Ok(Reply::Integer(1)),
            Val::Num(number) => return Ok(Reply::Integer(to_long(number))),
            Val::Table(_) if depth == MAX_DEPTH => {
                let text = "ERR reply exceeds maximum allowed depth (100 tables)";
                return Err(Refusal::fixed(text).into());
            }
            Val::Table(table) => table,
            _ => return Ok(Reply::Nil),
        };
        if let Some(reply) = self.scalar(table)? {
            return Ok(reply);
        } else if let Val::Table(map) = self.vm.field(table, "map")? {
            let entries = self.vm.entries(map)?.into_iter();
            return self
                .all(entries.flat_map(<[Val; 2]>::from), depth)
                .map(Reply::Map);
        } else if let Val::Table(set) = self.vm.field(table, "set")? {
            let entries = self.vm.entries(set)?.into_iter();
            return self.all(entries.map(|(key, _)| key), depth).map(Reply::Set);
        }
        let mut items = Vec::new();
        loop {
            match self.vm.at(table, items.len() as i64 + 1)? {
                Val::Nil => return Ok(Reply::Array(items)),
                item => items.push(self.reply(item, depth + 1)?),
            }
        }
    }
}

/// It is a refusal if the reply would pass a limit.
pub(super) fn to_reply(
    vm: &mut Vm,
    value: Val,
    dialect: Dialect,
    budget: &mut Budget,
) -> Lua<Answer> {
    match (Converter {
        vm,
        budget,
        dialect,
    })
    .reply(value, 0)
    {
        Ok(reply) => Ok(Ok(reply)),
        Err(Trouble::Refused(refusal)) => Ok(Err(refusal)),
        Err(Trouble::Script(error)) => Err(error),
    }
}
