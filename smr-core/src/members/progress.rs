//! What a long call says on its way.

use std::{fmt, path::PathBuf, sync::Arc};

use super::error::{Finding, lines};
use crate::Era;

/// One step of a change or a founding. `Display` gives it in words.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Progress {
    /// How the next charter differs from the present one, a line for each thing.
    Planned(Vec<String>),
    /// Something that does not stop the change, and that its operator should know.
    Warning(String),
    /// It waits for these hosts.
    Waiting(Vec<Finding>),
    /// A host waits for its founder at this address.
    Listening(String),
    /// The voters take this step of the coin's ceremony, from 1 to 4.
    Ceremony(usize),
    /// The signed proposal is in this file.
    Signed(PathBuf),
    /// The log has closed the present era, and the voters hand their state over.
    Closed,
    /// This era has begun, and its voters learn of that.
    Activated(Era),
    /// What was asked for had taken effect before, in this era or an earlier one.
    AlreadyInEffect(Era),
}

pub(super) type Reporter = Arc<dyn Fn(Progress) + Send + Sync>;

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Progress::Planned(lines) => write!(f, "The change:\n  {}", lines.join("\n  ")),
            Progress::Warning(what) => write!(f, "Warning: {what}."),
            Progress::Waiting(findings) => write!(f, "Waiting, as:{}", lines(findings)),
            Progress::Listening(address) => write!(f, "Listening on {address} for the founder."),
            Progress::Ceremony(step) => write!(f, "The voters make a new coin: step {step} of 4."),
            Progress::Signed(file) => write!(f, "Signed {}.", file.display()),
            Progress::Closed => f.write_str("The era is closed; the voters hand their state over."),
            Progress::Activated(era) => write!(f, "Era {era} has begun."),
            Progress::AlreadyInEffect(era) => {
                write!(f, "That is in effect already; the cluster is in era {era}.")
            }
        }
    }
}
