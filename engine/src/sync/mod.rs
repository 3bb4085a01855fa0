//! Keeps replicas in step without a vote: checkpoints, certificates, catch-up and downloads.
//!
//! Nothing that one peer says is believed. An entry takes `t + 1` peers, a checkpoint `n - t`
//! signatures, and a batch or a chunk must have the digest that one of those names.

mod catch_up;
mod certify;
mod checkpoints;
mod download;
mod hand_over;
mod serve;
mod snapshot;
mod target;
#[cfg(test)]
mod tests;
mod upload;
mod wants;

pub(crate) use self::{
    catch_up::{CatchUp, has_room_for},
    certify::{certificate_for, peers_certificate},
    checkpoints::{Checkpointer, Retention},
    download::{Download, Downloader, Piece},
    hand_over::{HandOver, Opening},
    serve::{Donor, Served},
    snapshot::{
        check_canonical, check_readable, digest_state, not_canonical, not_whole, restore_base,
        write_checkpoint, write_snapshot,
    },
    target::{Search, is_step_forward},
    upload::Uploads,
    wants::{Lacks, needs_entries},
};
