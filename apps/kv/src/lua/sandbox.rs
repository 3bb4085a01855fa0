//! One machine, for one run of one script.

use std::{any::Any, rc::Rc};

use rilua::{
    LuaError, Val,
    vm::{
        state::{LuaState, MASK_COUNT},
        value::Userdata,
    },
};

use super::{
    hook, library,
    meter::{Limit, Meter},
    source,
    vm::{Lua, Native, Shared, Table, Vm},
};

/// Why a script gave no result.
pub(crate) enum Failure {
    Exhausted(Limit),
    Syntax(String),
    /// An error that nothing caught, and the source and line that raised it.
    Raised(Val, String),
}

pub(crate) struct Sandbox {
    state: LuaState,
    shared: Rc<Shared>,
}

impl Sandbox {
    /// Native functions find `host` through [`Vm::host`]. `seed` is for `math.random`.
    pub fn new(steps: usize, seed: u64, host: Rc<dyn Any>) -> Sandbox {
        let shared = Rc::new(Shared {
            meter: Meter::new(steps),
            hashing: Default::default(),
            cursors: Default::default(),
            frozen: 0.into(),
            code: 0.into(),
            correction: None.into(),
            random: seed.into(),
            host,
        });
        let mut state = LuaState::new();
        state.gc.gc_state.gc_threshold = usize::MAX;
        // The engine looks these up by itself, and finds the oldest of a bucket first.
        for word in ["count", "n", ""] {
            state.gc.intern_string(word.as_bytes());
        }
        let anchor = state
            .gc
            .alloc_userdata(Userdata::new(Box::new(shared.clone())));
        state.stack_set(0, Val::Userdata(anchor));
        let mut sandbox = Sandbox { state, shared };
        let mut vm = sandbox.vm();
        let hook = vm.function(
            |state| Vm::enter(state, hook::before_instruction),
            Vec::new(),
        );
        let hooks = &mut sandbox.state.hook;
        (hooks.hook_func, hooks.hook_mask) = (hook, MASK_COUNT);
        (hooks.base_hook_count, hooks.hook_count) = (1, 1);
        sandbox
    }

    pub fn steps_left(&self) -> usize {
        self.shared.meter.left()
    }

    fn vm(&mut self) -> Vm<'_> {
        Vm {
            state: &mut self.state,
            shared: self.shared.clone(),
        }
    }

    pub fn with<T>(&mut self, work: impl FnOnce(&mut Vm) -> Lua<T>) -> Result<T, Failure> {
        let mut vm = self.vm();
        let result = work(&mut vm).map_err(|error| {
            if let LuaError::Syntax(error) = error {
                return Ok(Failure::Syntax(error.to_string()));
            }
            let line = (0..=vm.state.ci).find_map(|level| vm.line(level));
            let line = line.map(|(source, line)| format!("{source}:{line}"));
            (vm.caught(&error)).map(|value| Failure::Raised(value, line.unwrap_or_default()))
        });
        match (result, self.shared.meter.passed()) {
            (Ok(result), None) => Ok(result),
            (Err(Ok(failure)), None) => Err(failure),
            (_, limit) => Err(Failure::Exhausted(limit.unwrap_or(Limit::Memory))),
        }
    }
}

impl Vm<'_> {
    /// Compiles a script, and does not run it.
    pub fn load(&mut self, text: &[u8]) -> Lua<Val> {
        source::load(self, text, "@user_script")
    }

    /// Adds a global table of functions.
    pub fn add_library(&mut self, name: &str, functions: &[Native]) -> Lua<Table> {
        library::add(self, name, functions)
    }

    /// Adds the standard libraries and a global list of strings for each of `lists`, and runs
    /// `script`. It can change those lists, and no other table that exists by then.
    pub fn run(&mut self, script: Val, lists: &[(&str, Vec<&[u8]>)]) -> Lua<Val> {
        library::open(self)?;
        let frozen = self.state.gc.tables.len();
        for (name, strings) in lists {
            let list = self.new_table(strings.len())?;
            for (bytes, index) in strings.iter().zip(1..) {
                let string = self.string(bytes)?;
                self.set_at(list, index, string)?;
            }
            self.set_field(self.state.global, name, Val::Table(list))?;
        }
        self.shared.frozen.set(frozen);
        self.call(script, &[])
    }

    /// As `tostring`.
    pub fn describe(&mut self, value: Val) -> Lua<Val> {
        library::describe(self, value)
    }
}
