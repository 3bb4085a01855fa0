//! Answers "now or later?", and nothing else.
//!
//! Every timer on the ordering path lives here. Any answer is safe, so a change to this
//! part can cost speed, and cannot make replicas disagree.

mod early;
mod resend;
mod retry;
mod round;
mod summons;
#[cfg(test)]
mod tests;
mod timing;
mod trail;

pub(crate) use self::{
    early::EarlyPasses,
    resend::Resend,
    retry::Retry,
    round::{Missing, RoundTimers},
    summons::{Caller, Summons},
    timing::Timing,
    trail::Trail,
};
