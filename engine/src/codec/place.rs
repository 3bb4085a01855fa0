//! Where in a state a value stands, and what it is. Snapshots hold these, so they never change.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What is written at a [`Place`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Kind {
    Bool,
    U8,
    U16,
    U32,
    U64,
    U128,
    I8,
    I16,
    I32,
    I64,
    I128,
    F32,
    F64,
    Char,
    String,
    Bytes,
    Option,
    Sequence,
    Map,
    Variant,
}

/// A way down from a collection, an option or a tuple.
#[derive(Clone, Copy)]
pub(super) enum Step {
    Element,
    Key,
    Value,
    Some,
    Member(u32),
}

const STEP_BITS: u32 = 6;
const LAST_STEP: u64 = (1 << STEP_BITS) - 1;
const FIRST_MEMBER: u64 = 5;

/// A field or a variant, and the way down from it. Each name starts afresh, so a recursive type
/// has few places however deep its values are.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    pub name: &'static str,
    pub number: u32,
    /// The last ten steps.
    pub path: u64,
}

impl Place {
    #[inline]
    pub fn named(name: &'static str, number: u32) -> Place {
        Place {
            name,
            number,
            path: 0,
        }
    }

    #[inline]
    pub fn down(self, step: Step) -> Place {
        let code = match step {
            Step::Element => 1,
            Step::Key => 2,
            Step::Value => 3,
            Step::Some => 4,
            Step::Member(index) => (FIRST_MEMBER + u64::from(index)).min(LAST_STEP),
        };
        let path = (self.path << STEP_BITS | code) & ((1 << (10 * STEP_BITS)) - 1);
        Place { path, ..self }
    }
}

/// Spells the steps of a [`Place`].
pub(super) fn write_path(path: u64, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    for level in (0..10).rev() {
        match path >> (level * STEP_BITS) & LAST_STEP {
            0 => Ok(()),
            1 => f.write_str("[element]"),
            2 => f.write_str("[key]"),
            3 => f.write_str("[value]"),
            4 => f.write_str("?"),
            member => write!(f, ".{}", member - FIRST_MEMBER),
        }?;
    }
    Ok(())
}
