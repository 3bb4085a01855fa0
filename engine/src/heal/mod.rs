//! Notices that a replica or a cluster is wrong, and works out how to put it right.
//!
//! | A sign | Is read by | And leads to |
//! |---|---|---|
//! | Memory and disk differ | `position`, `audit` | A reload, after a `rescue` of what only memory has |
//! | Peers know of later votes | `roll_call` | Sitting out the rounds whose votes are lost |
//! | Peers got other results | `divergence` | A replay, and then a certified state |
//! | It is alone where it stands | `census` | Starting over from its peers' state |
//! | Nobody can move | `stall` | A `recovery` into a new epoch |
//!
//! The last three can cost history. `stake` weighs that, `consent` says whether it may go,
//! and one function, `Engine::give_up`, lets it go.
//!
//! Two things look like corruption, and are left to the operator: a program that has changed
//! (`recheck`), and a command that kills the process (`poison`).

mod audit;
mod census;
mod consent;
mod divergence;
mod earlier_era;
mod poison;
mod position;
mod recheck;
mod recovery;
mod rescue;
mod roll_call;
mod stake;
mod stall;
mod stop;
mod succession;
#[cfg(test)]
mod tests;

pub(crate) use self::{
    audit::{Audit, AuditTimer, Scope, audit_certificates},
    census::Census,
    consent::{Consent, Stake},
    divergence::{Comparison, Divergence, HALTED, dissent_of},
    earlier_era::carry_over,
    poison::{Care, Poison},
    position::check_position,
    recheck::{Recheck, undeclared_change},
    recovery::{Attempt, Rebuild, Recoverer, Recovery, Work, agreed_offset, may_displace},
    rescue::{Recollection, Spare},
    roll_call::RollCall,
    stake::stake_against_era,
    stall::{Activity, StallWatch, hash_own_data},
    stop::Stop,
    succession::{Succession, standing_after},
};
pub use self::{poison::Lookout, recovery::Report};
