//! A frame in flight, and what a test can do with it.

use std::time::Duration;

use bytes::Bytes;
use smr_engine::{codec, wire::Frame};

/// A frame on its way between two nodes.
#[derive(Clone, Debug)]
pub struct Envelope {
    /// The sender, whom the link authenticates.
    pub from: usize,
    /// The receiver.
    pub to: usize,
    /// The encoded frame.
    pub bytes: Bytes,
}

impl Envelope {
    /// The frame, if the bytes are one.
    pub fn frame(&self) -> Option<Frame> {
        let decoded = codec::decode::<(u8, Frame)>(&self.bytes);
        decoded.ok().map(|(_version, frame)| frame)
    }

    /// Changes the frame.
    pub fn edit(&mut self, change: impl FnOnce(&mut Frame)) {
        if let Some(mut frame) = self.frame() {
            change(&mut frame);
            self.bytes = frame.encode();
        }
    }
}

/// What a script does with a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Leaves it to the network.
    Deliver,
    /// Leaves it to the network after a while.
    Delay(Duration),
    /// Loses it.
    Drop,
    /// Keeps it until [`take_held`](crate::World::take_held) or
    /// [`release_held`](crate::World::release_held).
    Hold,
}

pub(crate) type Script = Box<dyn FnMut(&mut Envelope) -> Fate>;
