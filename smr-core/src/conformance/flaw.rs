//! What a check reports.

use crate::Failure;

/// The first rule that an implementation broke.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it breaks the rule that {rule}: {seen}")]
#[non_exhaustive]
pub struct Flaw {
    /// What must hold.
    pub rule: &'static str,
    /// What happened instead.
    pub seen: String,
}

impl Flaw {
    pub(super) fn of(rule: &'static str) -> impl Fn(Failure) -> Flaw {
        move |seen| Flaw {
            rule,
            seen: seen.to_string(),
        }
    }
}

pub(super) fn require(holds: bool, otherwise: impl Into<Failure>) -> Result<(), Failure> {
    holds.then_some(()).ok_or_else(|| otherwise.into())
}

/// Bytes in which a block that is lost, repeated or moved shows.
pub(super) fn pattern(seed: u8, len: usize) -> Vec<u8> {
    let words = (0..).map(|index: u32| (index ^ u32::from(seed) << 24).wrapping_mul(0x9e37_79b1));
    words.flat_map(u32::to_le_bytes).take(len).collect()
}
