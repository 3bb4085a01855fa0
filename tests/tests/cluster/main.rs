//! Tests of real `smr` processes. They share one binary, because linking is slow.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod accidents;
mod bench;
mod crashes;
mod embedding;
mod footprint;
mod healing;
mod history;
mod hosts;
mod intruders;
mod ledger;
mod members;
mod notifications;
mod operator;
mod ordering;
mod proxy;
mod redis_messages;
mod redis_port;
mod redis_waits;
mod upgrades;
