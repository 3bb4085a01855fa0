//! The machine as native functions see it. Each method charges for what it does.

use std::{
    any::Any,
    cell::{Cell, RefCell},
    collections::HashMap,
    rc::Rc,
};

use rilua::{
    LuaError, RustFn, Val,
    error::chunkid,
    runtime_error,
    vm::{
        closure::{Closure, RustClosure},
        gc::arena::GcRef,
        metatable::{TMS, gettmbyobj},
        proto::ProtoRef,
        state::LuaState,
        string::LuaString,
        table::Table as RawTable,
    },
};

use super::{
    hashing::{self, Hashing, SMALL_TABLE},
    meter::Meter,
};
use crate::decimal;

pub(crate) type Lua<T> = Result<T, LuaError>;
pub(crate) type Table = GcRef<RawTable>;
pub(crate) type Text = GcRef<LuaString>;
pub(crate) type Native = (&'static str, RustFn);

/// The most values that a native function returns.
const MAX_RESULTS: usize = 8000;
const VALUE_BYTES: usize = 16;

/// A list of [`Native`]s. Each function pushes its results, and returns their number.
macro_rules! natives {
    ($($name:literal => $run:expr),* $(,)?) => {
        &[$(($name, |state| $crate::lua::Vm::enter(state, $run))),*]
    };
}
pub(crate) use natives;

/// What goes with one machine. It lies at the bottom of the stack, where no script reaches.
pub(super) struct Shared {
    pub meter: Meter,
    pub hashing: RefCell<Hashing>,
    /// Where `next` last stood in each large table.
    pub cursors: RefCell<HashMap<u32, u32>>,
    /// Tables with a lower number cannot be changed.
    pub frozen: Cell<u32>,
    /// The instructions of all that was compiled. The engine may read them all to word an error.
    pub code: Cell<usize>,
    /// A register, and the result that the last instruction should have left there.
    pub correction: Cell<Option<(usize, Val)>>,
    pub random: Cell<u64>,
    pub host: Rc<dyn Any>,
}

pub(crate) struct Vm<'a> {
    pub(super) state: &'a mut LuaState,
    pub(super) shared: Rc<Shared>,
}

/// A cast to C's `long`, as x86 makes it.
pub(crate) fn to_long(number: f64) -> i64 {
    match number.abs() < -(i64::MIN as f64) {
        true => number as i64,
        false => i64::MIN,
    }
}

pub(super) fn fail<T>(message: impl Into<String>) -> Lua<T> {
    Err(runtime_error(message))
}

impl Vm<'_> {
    #[inline]
    pub fn enter(state: &mut LuaState, run: impl FnOnce(&mut Vm) -> Lua<u32>) -> Lua<u32> {
        let shared = match state.stack_get(0) {
            Val::Userdata(data) => state
                .gc
                .userdata
                .get(data)
                .and_then(|data| data.downcast_ref()),
            _ => None,
        };
        let shared: Rc<Shared> = shared.cloned().ok_or(LuaError::ErrorHandler)?;
        shared.meter.spend(16 + (state.top - state.base) / 2)?;
        run(&mut Vm { state, shared })
    }

    /// What the sandbox was given.
    pub fn host<T: 'static>(&self) -> Lua<Rc<T>> {
        (self.shared.host.clone().downcast()).or(Err(LuaError::ErrorHandler))
    }

    #[inline]
    pub fn spend(&self, steps: usize) -> Lua<()> {
        self.shared.meter.spend(steps)
    }

    pub fn steps_left(&self) -> usize {
        self.shared.meter.left()
    }

    pub(super) fn memory(&self) -> usize {
        self.state.gc.total_alloc() + self.state.stack.len() * VALUE_BYTES
    }

    /// Checks that there is room for `bytes` more.
    #[inline]
    pub fn reserve(&self, bytes: usize) -> Lua<()> {
        self.shared.meter.hold(self.memory().saturating_add(bytes))
    }

    /// Adds to a string that is being built.
    pub fn append(&self, out: &mut Vec<u8>, piece: &[u8]) -> Lua<()> {
        self.spend(2 + piece.len() / 16)?;
        self.reserve(out.len() + piece.len())?;
        out.extend_from_slice(piece);
        Ok(())
    }

    pub fn bytes(&self, text: Text) -> &[u8] {
        (self.state.gc.string_arena.get(text)).map_or(&[], LuaString::data)
    }

    pub fn copy(&self, text: Text) -> Lua<Vec<u8>> {
        self.spend(8 + self.bytes(text).len() / 16)?;
        Ok(self.bytes(text).to_vec())
    }

    pub(super) fn intern(&mut self, bytes: &[u8]) -> Lua<Text> {
        self.reserve(bytes.len())?;
        let mut hashing = self.shared.hashing.borrow_mut();
        let rivals = hashing.bucket(&self.state.gc, bytes);
        self.spend(32 + bytes.len() / 8 + *rivals as usize * (2 + bytes.len() / 64))?;
        let before = self.state.gc.strings.count();
        let text = self.state.gc.intern_string(bytes);
        *rivals += u32::from(self.state.gc.strings.count() > before);
        Ok(text)
    }

    pub fn string(&mut self, bytes: impl AsRef<[u8]>) -> Lua<Val> {
        self.intern(bytes.as_ref()).map(Val::Str)
    }

    /// `%.{digits}g`.
    pub fn print(&self, number: f64, digits: usize) -> Lua<String> {
        self.spend(decimal::printing_steps(number))?;
        Ok(decimal::general(number, digits))
    }

    /// A string, or a number as one.
    pub fn stringify(&mut self, value: Val) -> Lua<Option<Text>> {
        Ok(match value {
            Val::Str(text) => Some(text),
            Val::Num(number) => Some(self.intern(self.print(number, 14)?.as_bytes())?),
            _ => None,
        })
    }

    /// A number, or a string that is one.
    pub fn to_number(&self, value: Val) -> Lua<Option<f64>> {
        let Val::Str(text) = value else {
            return Ok(value.as_number());
        };
        let bytes = self.bytes(text);
        self.spend(16 + 4 * bytes.len())?;
        let is_all = |(_, len): &(f64, usize)| {
            let mut rest = bytes[*len..].iter().take_while(|byte| **byte != 0);
            rest.all(|byte| decimal::is_space(*byte))
        };
        Ok(decimal::prefix(bytes)
            .filter(is_all)
            .map(|(number, _)| number))
    }

    pub fn argc(&self) -> usize {
        self.state.top - self.state.base
    }

    /// Arguments count from 1, and a missing one is nil.
    pub fn arg(&self, n: usize) -> Val {
        match n <= self.argc() {
            true => self.state.stack_get(self.state.base + n - 1),
            false => Val::Nil,
        }
    }

    pub(super) fn bad<T>(&self, n: usize, why: &str) -> Lua<T> {
        Err(self.state.arg_error(n, why))
    }

    pub(super) fn expected<T>(&self, n: usize, kind: &str) -> Lua<T> {
        Err(self.state.type_error(n, kind))
    }

    pub(super) fn any(&self, n: usize) -> Lua<Val> {
        match n <= self.argc() {
            true => Ok(self.arg(n)),
            false => self.bad(n, "value expected"),
        }
    }

    pub(super) fn number(&self, n: usize) -> Lua<f64> {
        (self.to_number(self.arg(n))?).map_or_else(|| self.expected(n, "number"), Ok)
    }

    pub(super) fn integer(&self, n: usize) -> Lua<i64> {
        self.number(n).map(to_long)
    }

    /// An argument that the C library of Lua takes as an `int`.
    pub(super) fn int(&self, n: usize) -> Lua<i64> {
        Ok((self.integer(n)? as i32).into())
    }

    pub(super) fn optional<T>(&self, n: usize, read: fn(&Self, usize) -> Lua<T>) -> Lua<Option<T>> {
        (!self.arg(n).is_nil()).then(|| read(self, n)).transpose()
    }

    pub(super) fn text(&mut self, n: usize) -> Lua<Text> {
        (self.stringify(self.arg(n))?).map_or_else(|| self.expected(n, "string"), Ok)
    }

    pub(super) fn table(&self, n: usize) -> Lua<Table> {
        match self.arg(n) {
            Val::Table(table) => Ok(table),
            _ => self.expected(n, "table"),
        }
    }

    /// The results of a native function.
    pub fn give<const N: usize>(&mut self, values: [Val; N]) -> Lua<u32> {
        values.into_iter().for_each(|value| self.state.push(value));
        Ok(N as u32)
    }

    pub(super) fn give_all(&mut self, values: Vec<Val>) -> Lua<u32> {
        self.check_results(values.len(), "stack overflow")?;
        values.iter().for_each(|value| self.state.push(*value));
        Ok(values.len() as u32)
    }

    pub(super) fn check_results(&self, count: usize, otherwise: &str) -> Lua<()> {
        match count.saturating_add(self.argc()) {
            ..=MAX_RESULTS => self.spend(count),
            _ => fail(otherwise),
        }
    }

    pub fn give_string(&mut self, bytes: impl AsRef<[u8]>) -> Lua<u32> {
        let string = self.string(bytes)?;
        self.give([string])
    }

    pub(super) fn give_number(&mut self, number: f64) -> Lua<u32> {
        self.give([Val::Num(number)])
    }

    /// A table whose first `len` indices can be set at no cost.
    pub fn new_table(&mut self, len: usize) -> Lua<Table> {
        self.reserve(len.saturating_mul(VALUE_BYTES))?;
        self.spend(32 + len)?;
        Ok(self.state.gc.alloc_table(RawTable::with_sizes(len, 0)))
    }

    pub(super) fn raw(&self, table: Table) -> Lua<&RawTable> {
        self.state
            .gc
            .tables
            .get(table)
            .ok_or(LuaError::ErrorHandler)
    }

    pub(super) fn raw_mut(&mut self, table: Table) -> Lua<&mut RawTable> {
        (self.state.gc.tables.get_mut(table)).ok_or(LuaError::ErrorHandler)
    }

    /// The most steps that one look into a table can take.
    #[inline]
    pub(super) fn lookup(&self) -> usize {
        8 + self.shared.hashing.borrow().longest
    }

    /// This and the methods after it pass by metatables.
    pub fn get(&self, table: Table, key: Val) -> Lua<Val> {
        self.spend(self.lookup())?;
        Ok(self.raw(table)?.get(key, &self.state.gc.string_arena))
    }

    pub fn at(&self, table: Table, index: i64) -> Lua<Val> {
        self.get(table, Val::Num(index as f64))
    }

    pub fn field(&mut self, table: Table, name: &str) -> Lua<Val> {
        let key = self.string(name)?;
        self.get(table, key)
    }

    pub(super) fn is_frozen(&self, table: Table) -> bool {
        table.index() < self.shared.frozen.get()
    }

    /// Raises an error that names no line, as Redis does from a native function.
    pub(super) fn check_writable(&mut self, table: Table) -> Lua<()> {
        match self.is_frozen(table) {
            true => self
                .string(READ_ONLY)
                .and_then(|message| self.throw(message)),
            false => Ok(()),
        }
    }

    /// Charges for a key that has no value, and is about to be set.
    pub(super) fn make_room(&self, table: Table, key: Val) -> Lua<()> {
        if key.is_nil() || key.as_number().is_some_and(f64::is_nan) {
            return Ok(());
        }
        let (mut hashing, raw) = (self.shared.hashing.borrow_mut(), self.raw(table)?);
        hashing.settle(table.index(), raw);
        self.spend(hashing.insert(&self.state.gc, table.index(), raw, key))
    }

    pub fn set(&mut self, table: Table, key: Val, value: Val) -> Lua<()> {
        self.check_writable(table)?;
        if self.get(table, key)?.is_nil() {
            self.make_room(table, key)?;
        }
        let gc = &mut self.state.gc;
        let raw = gc.tables.get_mut(table).ok_or(LuaError::ErrorHandler)?;
        let before = raw.estimated_memory();
        raw.raw_set(key, value, &gc.string_arena)?;
        gc.gc_state.total_bytes += raw.estimated_memory().saturating_sub(before);
        self.reserve(0)
    }

    pub fn set_at(&mut self, table: Table, index: i64, value: Val) -> Lua<()> {
        self.set(table, Val::Num(index as f64), value)
    }

    pub fn set_field(&mut self, table: Table, name: &str, value: Val) -> Lua<()> {
        let key = self.string(name)?;
        self.set(table, key, value)
    }

    /// A table with one field.
    pub fn record(&mut self, name: &str, value: Val) -> Lua<Val> {
        let table = self.new_table(0)?;
        self.set_field(table, name, value)?;
        Ok(Val::Table(table))
    }

    /// Charges for `#table`. Past the array part the engine doubles its way up, and counts from
    /// 1 if that overflows.
    pub(super) fn before_len(&self, table: Table) -> Lua<()> {
        let raw = self.raw(table)?;
        let past = raw.array_len() as i64 + 1;
        if raw.hash_size() == 0 || self.at(table, past)?.is_nil() {
            return Ok(());
        }
        let lookups = match self.at(table, past << 24)? {
            Val::Nil => 48,
            _ => 128 + raw.array_len() + raw.hash_size() as usize,
        };
        self.spend(lookups * self.lookup())
    }

    pub(super) fn len(&self, table: Table) -> Lua<i64> {
        self.before_len(table)?;
        Ok((self.raw(table)?.len(&self.state.gc.string_arena) as i32).into())
    }

    /// The entry after `key`, in the engine's order.
    pub fn next(&self, table: Table, key: Val) -> Lua<Option<(Val, Val)>> {
        let raw = self.raw(table)?;
        let (array, size) = (raw.array_slice(), raw.hash_node_count());
        let mut cursors = (size as usize > SMALL_TABLE).then(|| self.shared.cursors.borrow_mut());
        let holds_key = |node: &u32| raw.hash_node_kv(*node).is_some_and(|(at, _)| at == key);
        let (first_index, first_node) = match hashing::index(key) {
            _ if key.is_nil() => (0, 0),
            Some(index) if index <= array.len() => (index, 0),
            _ => {
                let last =
                    (cursors.as_ref()).and_then(|cursors| cursors.get(&table.index()).copied());
                let node = last.filter(holds_key).or_else(|| {
                    self.spend(size as usize).ok()?;
                    (0..size).find(holds_key)
                });
                let node = node.map_or_else(|| fail("invalid key to 'next'"), Ok)?;
                (array.len(), node + 1)
            }
        };
        self.spend(16)?;
        for (index, value) in array.iter().enumerate().skip(first_index) {
            self.spend(2)?;
            if !value.is_nil() {
                return Ok(Some((Val::Num((index + 1) as f64), *value)));
            }
        }
        for node in first_node..size {
            self.spend(2)?;
            if let Some(entry) = raw.hash_node_kv(node).filter(|(_, value)| !value.is_nil()) {
                if let Some(cursors) = &mut cursors {
                    cursors.insert(table.index(), node);
                }
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    pub fn entries(&self, table: Table) -> Lua<Vec<(Val, Val)>> {
        let (mut entries, mut key) = (Vec::new(), Val::Nil);
        while let Some(entry) = self.next(table, key)? {
            entries.push(entry);
            key = entry.0;
        }
        Ok(entries)
    }

    pub(super) fn metamethod(&self, value: Val, event: TMS) -> Option<Val> {
        let gc = &self.state.gc;
        let (strings, by_type) = (&gc.string_arena, &gc.type_metatables);
        gettmbyobj(
            value,
            event,
            &gc.tables,
            strings,
            by_type,
            &gc.tm_names,
            &gc.userdata,
        )
    }

    /// Follows `__index` or `__newindex` as the engine will, and charges for each step. Gives the
    /// table at which that ends, and whether it has `key`; or nothing if a function comes first.
    pub(super) fn follow(
        &self,
        mut object: Val,
        key: Val,
        event: TMS,
    ) -> Lua<Option<(Table, bool)>> {
        for _ in 0..rilua::vm::metatable::MAXTAGLOOP {
            self.spend(self.lookup())?;
            let Val::Table(table) = object else {
                match self.metamethod(object, event) {
                    Some(next) => object = next,
                    None => break,
                }
                continue;
            };
            let found = !self.get(table, key)?.is_nil();
            let stays = found || event == TMS::NewIndex && self.is_frozen(table);
            match (!stays).then(|| self.metamethod(object, event)).flatten() {
                Some(next) => object = next,
                None => return Ok(Some((table, found))),
            }
        }
        Ok(None)
    }

    pub(super) fn function(&mut self, run: RustFn, upvalues: Vec<Val>) -> Val {
        let mut closure = RustClosure::new(run, "");
        closure.upvalues = upvalues;
        Val::Function(self.state.gc.alloc_closure(Closure::Rust(closure)))
    }

    /// Those of the running native function.
    pub(super) fn upvalues(&mut self) -> &mut [Val] {
        let running = self
            .state
            .stack_get(self.state.call_stack[self.state.ci].func);
        match running {
            Val::Function(function) => match self.state.gc.closures.get_mut(function) {
                Some(Closure::Rust(closure)) => &mut closure.upvalues,
                _ => &mut [],
            },
            _ => &mut [],
        }
    }

    /// Gives its first result.
    pub(super) fn call(&mut self, function: Val, args: &[Val]) -> Lua<Val> {
        let start = self.state.top;
        self.state.push(function);
        args.iter().for_each(|arg| self.state.push(*arg));
        self.state.call_function(start, 1)?;
        self.state.top = start;
        Ok(self.state.stack_get(start))
    }

    pub fn throw<T>(&mut self, error: Val) -> Lua<T> {
        self.state.error_object = Some(error);
        fail("")
    }

    /// The value that an error carries. There is none once the budget is spent.
    pub(super) fn caught(&mut self, error: &LuaError) -> Lua<Val> {
        self.spend(256 + 2 * self.shared.code.get())?;
        match self.state.error_object.take() {
            Some(value) => Ok(value),
            None => self.string(error.to_string()),
        }
    }

    /// The code of the function that is `level` calls up, if that is written in Lua, and the
    /// index of its current instruction.
    #[inline]
    pub(super) fn frame(&self, level: usize) -> Option<(&ProtoRef, usize)> {
        let call = self
            .state
            .call_stack
            .get(self.state.ci.checked_sub(level)?)?;
        let Val::Function(function) = self.state.stack_get(call.func) else {
            return None;
        };
        match self.state.gc.closures.get(function)? {
            Closure::Lua(closure) => Some((&closure.proto, call.saved_pc.saturating_sub(1))),
            Closure::Rust(_) => None,
        }
    }

    /// The source's name and the line, for the same function.
    pub(super) fn line(&self, level: usize) -> Option<(&str, u32)> {
        let (proto, pc) = self.frame(level)?;
        Some((&proto.source, *proto.line_info.get(pc)?))
    }

    /// The same as the start of a message.
    pub(super) fn position(&self, level: usize) -> String {
        let show = |(source, line)| format!("{}:{line}: ", chunkid(source));
        self.line(level).map(show).unwrap_or_default()
    }
}

pub(super) const READ_ONLY: &str = "Attempt to modify a readonly table";
