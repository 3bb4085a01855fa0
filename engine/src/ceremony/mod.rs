//! How the voters of an era make its coin together, so that nobody holds its key.
//!
//! An administrator's [`Relay`] carries four steps to each voter's [`Participant`]. All of a step's
//! replies go into the next step's request.
//!
//! | Step | A voter gets | It signs |
//! |---|---|---|
//! | 1 | The [`Summons`] | A [`Greeting`]: a one-time key, and a hash of its commitments |
//! | 2 | All greetings | A [`Deal`]: those `t + 1` commitments, and an encrypted piece for each voter |
//! | 3 | All deals | Its [`Share`], wrapped; or a [`Complaint`], which reveals its one-time key |
//! | 4 | All shares | The finished charter, which it has put together itself |
//!
//! It assumes that at most `t` of the voters lie. The relay may lie too. It guarantees:
//!
//! - **All or nothing.** A charter that every voter accepted gives each correct one a good share.
//! - **Secrecy.** Pieces travel under keys that their recipients signed. A voter that reveals its
//!   key never accepts that attempt, and one that has given its share never reveals its key.
//! - **No rogue commitment.** Every dealer is bound to its commitments before it sees another's.
//!   Liars can only make an attempt fail, and so choose among coins whose keys they do not know.
//! - **Blame.** If the relay is correct, a failed attempt names a liar, and no correct voter.
//!
//! Every signature binds the draft, the attempt, the step and the voter's index.

mod blame;
mod message;
mod participant;
mod relay;
#[cfg(test)]
mod tests;
mod transcript;
mod wrap;

pub use self::{
    blame::{Blame, Lie, Refusal},
    message::{
        Attempt, CeremonyId, Complaint, Deal, Greeting, Reply, Request, Share, Signed, Statement,
        Summons, draft_of,
    },
    participant::Participant,
    relay::Relay,
    wrap::{unwrap_coin, wrap_share},
};
