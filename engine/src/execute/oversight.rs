//! Knows which command is being applied, and which an operator has ordered skipped.

use std::{
    ops::RangeInclusive,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU32, Ordering},
    },
};

use crate::{
    id::Digest,
    request::{Bundle, CommandName},
};

/// The state machine is running, and not for any one command.
const NO_COMMAND: u32 = u32::MAX;

/// Where the engine is in the state machine's code, for another thread to see.
#[derive(Debug, Default)]
pub(crate) struct Cursor {
    bundle: Mutex<Option<(CommandName, Bundle)>>,
    index: AtomicU32,
}

impl Cursor {
    fn set(&self, bundle: Option<(CommandName, Bundle)>) {
        let mut held = self.bundle.lock().unwrap_or_else(PoisonError::into_inner);
        self.index.store(NO_COMMAND, Ordering::Relaxed);
        *held = bundle;
    }

    /// The command that is being applied, and its bundle.
    pub fn get(&self) -> Option<(CommandName, Bundle)> {
        let held = self.bundle.lock().unwrap_or_else(PoisonError::into_inner);
        let (name, bundle) = held.clone()?;
        let index = self.index.load(Ordering::Relaxed);
        let index = Some(index).filter(|index| *index != NO_COMMAND);
        index.map(|_| (CommandName { index, ..name }, bundle))
    }
}

/// Who watches a round apply.
#[derive(Clone, Copy, Default)]
pub(crate) struct Oversight<'a> {
    /// The tickets of the commands to skip.
    pub skips: &'a [Digest],
    pub cursor: Option<&'a Cursor>,
    /// Hears of each command before any of the application's code sees it, and of each bundle's end.
    pub before_command: Option<&'a dyn Fn(CommandName)>,
}

impl<'a> Oversight<'a> {
    pub fn skipping(skips: &'a [Digest]) -> Oversight<'a> {
        Oversight {
            skips,
            ..Oversight::default()
        }
    }

    /// `name` has no index.
    pub(super) fn watch(&self, name: CommandName, bundle: &Bundle) -> BundleWatch<'a> {
        if let Some(cursor) = self.cursor {
            cursor.set(Some((name, bundle.clone())));
        }
        BundleWatch {
            oversight: *self,
            name,
            skipped: name.indexes_among(self.skips),
        }
    }
}

/// [`Oversight`] of one bundle.
#[derive(Default)]
pub(crate) struct BundleWatch<'a> {
    oversight: Oversight<'a>,
    name: CommandName,
    skipped: Vec<RangeInclusive<u32>>,
}

impl BundleWatch<'_> {
    /// Whether each command must be decoded and prepared by itself.
    pub(super) fn is_close(&self) -> bool {
        self.oversight.before_command.is_some() || self.has_skips()
    }

    pub(super) fn has_skips(&self) -> bool {
        !self.skipped.is_empty()
    }

    pub(super) fn skips(&self, index: u32) -> bool {
        self.skipped.iter().any(|range| range.contains(&index))
    }

    /// The commands from `index` on are about to be decoded.
    pub(super) fn prepare(&self, index: u32) {
        if let Some(tell) = self.oversight.before_command {
            tell(CommandName {
                index: Some(index),
                ..self.name
            });
        }
        self.apply(if self.is_close() { index } else { NO_COMMAND });
    }

    #[inline]
    pub(super) fn apply(&self, index: u32) {
        if let Some(cursor) = self.oversight.cursor {
            cursor.index.store(index, Ordering::Relaxed);
        }
    }
}

impl Drop for BundleWatch<'_> {
    fn drop(&mut self) {
        if let Some(tell) = self.oversight.before_command {
            tell(self.name);
        }
        if let Some(cursor) = self.oversight.cursor {
            cursor.set(None);
        }
    }
}
