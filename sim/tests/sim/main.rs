//! Tests that run the engine in the simulator.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod instruments;
