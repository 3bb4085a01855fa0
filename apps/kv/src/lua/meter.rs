//! What a script may still spend. A step is a few nanoseconds.

use std::cell::Cell;

use rilua::{LuaError, LuaResult};

/// All that a script allocates, since nothing is freed before its end.
const MAX_MEMORY: usize = 64 << 20;

/// What a script ran out of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Limit {
    Steps,
    Memory,
}

/// Once a limit is passed, all further spending fails, so no `pcall` can go on.
pub(super) struct Meter {
    steps: Cell<usize>,
    passed: Cell<Option<Limit>>,
}

impl Meter {
    pub fn new(steps: usize) -> Meter {
        Meter {
            steps: steps.into(),
            passed: None.into(),
        }
    }

    pub fn left(&self) -> usize {
        self.steps.get()
    }

    pub fn passed(&self) -> Option<Limit> {
        self.passed.get()
    }

    #[inline]
    pub fn spend(&self, steps: usize) -> LuaResult<()> {
        match (self.left().checked_sub(steps), self.passed()) {
            (Some(left), None) => {
                self.steps.set(left);
                Ok(())
            }
            _ => Err(self.stop(Limit::Steps)),
        }
    }

    /// Checks that `bytes` in all are allowed.
    #[inline]
    pub fn hold(&self, bytes: usize) -> LuaResult<()> {
        match bytes {
            ..=MAX_MEMORY => Ok(()),
            _ => Err(self.stop(Limit::Memory)),
        }
    }

    fn stop(&self, limit: Limit) -> LuaError {
        self.passed.set(self.passed().or(Some(limit)));
        LuaError::Memory
    }
}
