//! The checks pass smr's own disk and transports, and catch a planted bug for each rule.

pub(crate) mod disk;
mod transport;
