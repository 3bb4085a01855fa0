//! The requests that a load is made of.

use clap::ValueEnum;
use serde::Serialize;

pub const MAX_VALUE_BYTES: u64 = smr_kv::MAX_VALUE_BYTES as u64;

#[derive(Clone, Copy, ValueEnum, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Workload {
    /// SET
    Writes,
    /// GET
    Reads,
}
