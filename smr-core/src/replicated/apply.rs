//! Applies one decided round. It is total: any entry and any batch have a result.

use std::io::{self, Write};

use serde::de::DeserializeOwned;
use smr_mvc::{Quorum, ReplicaId};

use super::{
    Batch, ClientTable, Entry, Head, Value,
    clients::{Outputs, Past},
    contain, size_of,
};
use crate::{
    Context, Digest, Epoch, Rules, StateMachine, codec,
    request::{Bundle, MAX_OUTPUT_BYTES, Packed, Sequence, Session, Verdict, outputs_digest, tag},
};

/// The most that is decoded ahead, for [`StateMachine::prepare`].
const PREPARED_COMMANDS: usize = 32;
const PREPARED_BYTES: usize = 64 << 10;

/// The replicated state, wherever its parts are kept, and the rules that it follows.
pub(crate) struct Applier<'a, S> {
    pub head: &'a mut Head,
    pub clients: &'a mut ClientTable,
    pub app: &'a mut S,
    pub rules: &'a Rules,
    pub quorum: Quorum,
    pub epoch: Epoch,
}

/// What a round did.
#[derive(Default)]
pub(crate) struct Effects {
    pub replies: Vec<Reply>,
    pub commands: u64,
    /// A checkpoint falls after it.
    pub checkpoint: bool,
}

/// What became of one bundle.
pub(crate) struct Reply {
    pub session: Session,
    pub sequence: Sequence,
    pub verdict: Verdict,
    pub outputs: Option<Packed>,
    /// The lane that carried it.
    pub lane: ReplicaId,
}

impl Past {
    pub(crate) fn into_reply(self, session: Session, sequence: Sequence, lane: ReplicaId) -> Reply {
        let (verdict, outputs) = match self {
            Past::Applied(outputs) => (Verdict::Applied(outputs.digest), Some(outputs.packed)),
            Past::TooOld => (Verdict::TooOld, None),
        };
        Reply {
            session,
            sequence,
            verdict,
            outputs,
            lane,
        }
    }
}

impl<S: StateMachine> Applier<'_, S> {
    /// `named` holds the batches that the entry names, less any that do not decode.
    pub fn round(&mut self, entry: &Entry, mut named: Vec<(Digest, Batch)>) -> Effects {
        let round = self.head.round;
        let (mut served, mut batches) = (Vec::new(), Vec::new());
        for (id, value) in self.quorum.replicas().zip(&entry.0) {
            let label = self.head.next_label(id);
            let Some(lane) = self.head.lanes.get_mut(id.index()) else {
                break;
            };
            let is_next = |(digest, batch): &(Digest, Batch)| {
                *value == Some(Value::Batch(*digest)) && batch.label == label
            };
            let next = named
                .iter()
                .position(is_next)
                .map(|found| named.swap_remove(found).1);
            served.push(next.is_some() || matches!(value, Some(Value::Pass(_))));
            if let Some(Value::Pass(stamp)) = value {
                lane.stamp = *stamp;
            } else if let Some(next) = next {
                (lane.stamp, lane.next) = (next.stamp, lane.next.wrapping_add(1));
                batches.push(next);
            }
        }
        self.head.score(&served, self.quorum);

        let time = self.head.time(self.quorum);
        let (mut effects, mut last) = (Effects::default(), None);
        for batch in &batches {
            // Bounds what one slot can make a replica hold. Commands past it do not apply.
            let mut room = MAX_OUTPUT_BYTES;
            for bundle in &batch.bundles {
                let context = Context {
                    slot: round.slot(batch.label.lane, self.quorum),
                    client: bundle.session.client,
                    time,
                    epoch: self.epoch,
                };
                let before = effects.commands;
                let past = self.bundle(bundle, &context, &mut room, &mut effects.commands);
                last = (effects.commands > before).then_some(context).or(last);
                (effects.replies).push(past.into_reply(
                    bundle.session,
                    bundle.sequence,
                    batch.label.lane,
                ));
            }
        }
        if let Some(context) = last {
            contain(|| self.app.end_round(&context));
        }

        self.head.chain = entry.chain(round, &self.head.chain);
        self.head.round = round.plus(1);
        self.head.slots = self.head.slots.saturating_add(self.quorum.n() as u64);
        let audit = batches.iter().any(|batch| batch.audit).then_some(time);
        effects.checkpoint = self
            .head
            .is_checkpoint(self.rules, size_of(self.app), audit);
        if effects.checkpoint {
            (self.head.slots, self.head.bytes, self.head.checkpointed) = (0, 0, time);
            self.clients.refresh(self.head.round);
        }
        let verdicts: Vec<Verdict> = effects.replies.iter().map(|reply| reply.verdict).collect();
        self.head
            .extend_trace(&codec::encode(&verdicts).unwrap_or_default());
        effects
    }

    fn bundle(
        &mut self,
        bundle: &Bundle,
        context: &Context,
        room: &mut usize,
        count: &mut u64,
    ) -> Past {
        // A bundle weighs on the log whether or not it applies.
        let weight = bundle.commands.0.len() as u64 + 256;
        self.head.bytes = self.head.bytes.saturating_add(weight);
        if let Some(past) = self.clients.past(bundle) {
            return past;
        }
        if bundle.born > self.head.round {
            return Past::TooOld;
        }
        let mut outputs = Vec::new();
        let (mut items, mut commands) = (bundle.commands.items().peekable(), Vec::new());
        while outputs.len() < *room && items.peek().is_some() {
            let failed = decode_some(&mut items, &mut commands);
            contain(|| self.app.prepare(&commands));
            for command in commands.drain(..).map(Ok).chain(failed.map(Err)) {
                if outputs.len() < *room {
                    self.command(command, context, &mut outputs);
                    *count += 1;
                }
            }
        }
        *room = room.saturating_sub(outputs.len());
        let packed = Packed(outputs.into());
        let digest = outputs_digest(&bundle.session, bundle.sequence, &packed);
        let outputs = Outputs { packed, digest };
        (self.clients).record(
            bundle,
            self.head.round,
            outputs.clone(),
            self.rules.sessions,
        );
        Past::Applied(outputs)
    }

    /// Applies one command, and packs its tagged output.
    fn command(
        &mut self,
        command: Result<S::Command, u8>,
        context: &Context,
        outputs: &mut Vec<u8>,
    ) {
        let start = outputs.len();
        outputs.extend_from_slice(&[0, 0, 0, 0, tag::OK]);
        let mut out = Limited {
            bytes: outputs,
            room: MAX_OUTPUT_BYTES,
            overflowed: false,
        };
        let result = contain(|| {
            let command = command.map_err(|tag| (tag, String::new()))?;
            let output = self.app.apply(command, context);
            codec::write_canonical(&output, &mut out).map_err(|error| match out.overflowed {
                true => (tag::TOO_LARGE, String::new()),
                false => (tag::UNENCODABLE, error.to_string()),
            })
        });
        if let Err((tag, reason)) = result.unwrap_or(Err((tag::PANICKED, String::new()))) {
            outputs.truncate(start + 4);
            outputs.push(tag);
            outputs.extend_from_slice(reason.as_bytes());
        }
        let len = (outputs.len() - start - 4) as u32;
        outputs[start..start + 4].copy_from_slice(&len.to_le_bytes());
    }
}

/// Decodes the next few commands. If one of them fails, it is the last, and this is its tag.
fn decode_some<'a, C: DeserializeOwned>(
    items: &mut impl Iterator<Item = &'a [u8]>,
    commands: &mut Vec<C>,
) -> Option<u8> {
    let mut bytes = 0;
    for item in items.take(PREPARED_COMMANDS) {
        match contain(|| codec::decode(item)) {
            Some(Ok(command)) => commands.push(command),
            Some(Err(_)) => return Some(tag::UNDECODABLE),
            None => return Some(tag::PANICKED),
        }
        bytes += item.len();
        if bytes >= PREPARED_BYTES {
            break;
        }
    }
    None
}

/// Appends up to `room` bytes.
struct Limited<'a> {
    bytes: &'a mut Vec<u8>,
    room: usize,
    overflowed: bool,
}

impl Write for Limited<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(room) = self.room.checked_sub(bytes.len()) else {
            self.overflowed = true;
            return Err(io::ErrorKind::StorageFull.into());
        };
        self.room = room;
        self.bytes.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
