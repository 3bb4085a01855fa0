//! Tests of the five consensus objects, through their public interface.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod coin;
mod departures;
mod hashing;
mod paths;
mod properties;
mod search;
mod stabilization;
mod steering;
mod support;
