//! What each command does. Checks come in Redis's order, so that a command with two
//! faults gets the same error, and all come before the first change.

pub(super) mod expiry;
pub(super) mod hashes;
pub(super) mod keys;
pub(super) mod numbers;
pub(super) mod scan;
pub(super) mod server;
pub(super) mod strings;
