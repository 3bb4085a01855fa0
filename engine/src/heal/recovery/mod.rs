//! Agrees on a new epoch, after a confirmed deadlock.
//!
//! No counter can be trusted by then, so attempts are numbered by the clock, as `schedule`
//! describes, and an attempt's number becomes the new epoch. In each, a replica
//!
//! 1. promises, on disk, to vote and answer in no earlier epoch;
//! 2. gives a signed report of its disk to that pulse's coordinator, who passes the reports on;
//! 3. chooses a plan from them, waits for an operator if that gives up history, fetches what
//!    the plan needs, and computes its result;
//! 4. signs one result, once `n - t` replicas hold it. `n - t` signatures certify the epoch.
//!
//! A coordinator can waste its pulse, and no more. Work on a plan outlasts the pulse.

mod call;
mod choice;
mod claims;
mod course;
mod evidence;
mod plan;
mod rebuild;
mod report;
mod roster;
mod schedule;
mod work;

pub use self::report::Report;
pub(crate) use self::{
    call::{Recoverer, agreed_offset, may_displace},
    course::Recovery,
    rebuild::Rebuild,
    roster::Attempt,
    work::Work,
};
