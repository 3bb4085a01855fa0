//! What each command does. Checks come in Redis's order, so that a command with two
//! faults gets the same error, and all come before the first change.

/// Commands that differ only in the last argument of the function that runs them.
macro_rules! variants {
    ($($name:ident = $run:ident($argument:expr),)*) => {$(
        pub(in crate::store) fn $name(call: &mut Call, args: Args) -> Answer {
            $run(call, args, $argument)
        }
    )*};
}

pub(super) mod counts;
pub(super) mod expiry;
pub(super) mod hashes;
pub(super) mod keys;
pub(super) mod lists;
pub(super) mod numbers;
pub(super) mod scan;
pub(super) mod server;
pub(super) mod sets;
pub(super) mod sorted;
pub(super) mod strings;
