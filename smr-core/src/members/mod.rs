//! Changing who is in a cluster while it serves, and founding one with no trusted dealer.
//!
//! A cluster lives through [eras](crate::Era). Each has a *charter*: its voters, rules,
//! administrators and admitted clients. A majority of one charter's administrators signs the next.
//!
//! | To | Use |
//! |---|---|
//! | Make a host's key, follow a cluster, or destroy a removed key | [`Home`], on that host |
//! | Let a host follow | [`Permit::issue`] |
//! | Say what is to change | [`Change`] |
//! | Check that, sign it, and put it into effect | [`Administrator`] |
//! | Gather the signatures of several administrators | [`Proposal`] |
//! | Found a cluster | A [`Draft`], its [`Founder`], and a [`Cofounder`] on each host |
//! | Bring replicas up to date on the eras | [`sync`] |
//!
//! Any call may be dropped at any point, and made again.
//!
//! ```no_run
//! use smr_core::{
//!     ClientKey, ClusterConfig,
//!     members::{Administrator, Change, Home, Permit},
//! };
//!
//! # async fn replace() -> Result<(), Box<dyn std::error::Error>> {
//! let cluster = ClusterConfig::load("prod/cluster.toml")?;
//! let key = ClientKey::load("prod/authority.key")?;
//!
//! // The new host makes its key, gets a permit, and starts as a follower.
//! let home = Home::new("/var/lib/smr");
//! let card = home.keygen("oslo", "oslo.example:7400")?;
//! home.join(&cluster, &Permit::issue(&cluster, &card, &key)?)?;
//!
//! let administrator = Administrator::new(&cluster, key, "prod/changes")?;
//! let change = Change::new().with_voter(card).without_voter("replica-0");
//! administrator.change(&change).await?.update_file("prod/cluster.toml")?;
//! # Ok(()) }
//! ```

mod administrator;
mod ceremony;
mod change;
mod difference;
mod error;
mod founding;
mod home;
mod journal;
mod passage;
mod progress;
mod proposal;
mod readiness;
mod spread;

pub(crate) use self::difference::differences;
pub use self::{
    administrator::Administrator,
    change::Change,
    error::{Error, Finding},
    founding::{Cofounder, Draft, Founder},
    home::{Home, Retirement},
    progress::Progress,
    proposal::Proposal,
    spread::{Synced, sync},
};
#[doc(no_inline)]
pub use crate::config::{Card, Permit};
