//! Takes a client's bundle to a decided round: lane, offers, window, decision, answer.
//!
//! This part reads no clock. Where it could wait, it asks [`pace`](crate::pace). Its votes
//! can be had for a frame only with the receipt of the sync that wrote them.

mod answers;
mod decision;
mod lane;
mod offers;
mod queue;
mod readers;
#[cfg(test)]
mod tests;
mod votes;
mod window;

pub use self::decision::Applied;
pub(crate) use self::{
    answers::{Answers, refuse},
    decision::Decided,
    lane::{Notices, OfferInputs, Offered, OwnLane},
    offers::{Offers, Proposal, check_offered, misjudged},
    readers::Readers,
    votes::RoundVotes,
    window::{Saved, Window},
};
