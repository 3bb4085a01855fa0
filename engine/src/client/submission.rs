//! Commands that must apply in order, and their way into and out of bundles.

use std::time::Duration;

use bytes::Bytes;

use super::{
    error::Error,
    io::{ClientOutput, Completion},
};
use crate::request::{MAX_BUNDLE_COMMANDS, Manner, Packed};

/// A bundle takes no further command past this size, so that large ones overlap.
const BUNDLE_TARGET: usize = 1 << 20;
const LEAST_TARGET: usize = 16 << 10;

/// How large a bundle should be. Commands that a round has no budget for are logged all the same,
/// so while bundles are cut short, they hold little more than what applies.
#[derive(Clone, Copy)]
pub(super) struct BundleSize(usize);

impl Default for BundleSize {
    fn default() -> BundleSize {
        BundleSize(BUNDLE_TARGET)
    }
}

impl BundleSize {
    pub fn answered(&mut self, commands: &[u8], outputs: &[u8]) {
        let (_, answered) = prefix(outputs, |_, _| true);
        let (applied, _) = prefix(commands, |_, count| count <= answered);
        let served = if applied < commands.len() {
            applied
        } else {
            self.0
        };
        self.0 = (2 * served).clamp(LEAST_TARGET, BUNDLE_TARGET);
    }
}

/// It is either queued or in one bundle, never in two: that keeps its order.
pub(super) struct Submission<T> {
    token: T,
    pub manner: Manner,
    /// The commands that have no output yet, and their number.
    commands: Bytes,
    pub left: usize,
    outputs: Vec<Bytes>,
    timeout: Duration,
    pub deadline: Duration,
}

/// The bytes and the number of the first items of `packed`, while `fits` those two.
pub(super) fn prefix(packed: &[u8], fits: impl Fn(usize, usize) -> bool) -> (usize, usize) {
    let (mut bytes, mut count) = (0, 0);
    while let Some(len) = packed[bytes..].first_chunk() {
        let end = (bytes + 4).saturating_add(u32::from_le_bytes(*len) as usize);
        if end > packed.len() || !fits(end, count + 1) {
            break;
        }
        (bytes, count) = (end, count + 1);
    }
    (bytes, count)
}

impl<T> Submission<T> {
    pub fn new(
        now: Duration,
        token: T,
        (manner, commands): (Manner, Packed),
        timeout: Duration,
    ) -> Submission<T> {
        let timeout = timeout.min(Duration::from_secs(u32::MAX.into()));
        Submission {
            token,
            manner,
            left: commands.items().count(),
            commands: commands.0,
            outputs: Vec::new(),
            timeout,
            deadline: now + timeout,
        }
    }

    /// When it was submitted, or last made progress.
    pub fn began(&self) -> Duration {
        self.deadline.saturating_sub(self.timeout)
    }

    /// Copies what fits into a bundle that holds `held` commands, and returns how many.
    pub fn pack(&self, bundle: &mut Vec<u8>, held: usize, size: BundleSize) -> usize {
        let (bytes, count) = prefix(&self.commands, |bytes, count| {
            held + count == 1
                || (held + count <= MAX_BUNDLE_COMMANDS && bundle.len() + bytes <= size.0)
        });
        bundle.extend_from_slice(&self.commands[..bytes]);
        count
    }

    /// Takes up to `sent` outputs off the front of `outputs`. Returns itself if commands remain.
    pub fn advance(
        mut self,
        now: Duration,
        sent: usize,
        outputs: &mut Bytes,
        out: &mut Vec<ClientOutput<T>>,
    ) -> Option<Submission<T>> {
        let (bytes, applied) = prefix(outputs, |_, count| count <= sent);
        let piece = outputs.split_to(bytes);
        if applied == self.left {
            out.push(self.complete(piece, None));
            return None;
        }
        if applied > 0 {
            let (bytes, _) = prefix(&self.commands, |_, count| count <= applied);
            self.commands = self.commands.slice(bytes..);
            self.left -= applied;
            self.outputs.push(piece);
            self.deadline = now.saturating_add(self.timeout);
        }
        Some(self)
    }

    pub fn fail(self, error: Error, commands: usize) -> ClientOutput<T> {
        self.complete(Bytes::new(), Some((error, commands)))
    }

    pub fn time_out(self, commands: usize) -> ClientOutput<T> {
        let error = Error::Timeout(self.timeout);
        self.fail(error, commands)
    }

    fn complete(mut self, last: Bytes, failure: Option<(Error, usize)>) -> ClientOutput<T> {
        let outputs = Packed(if self.outputs.is_empty() {
            last
        } else {
            self.outputs.push(last);
            self.outputs.concat().into()
        });
        ClientOutput::Done(self.token, Completion { outputs, failure })
    }
}
