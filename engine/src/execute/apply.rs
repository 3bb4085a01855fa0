//! Applies one decided round. It is total: any entry and any batch have a result.

use smr_mvc::{Quorum, ReplicaId};

use super::{
    application::AnyMachine,
    clients::{ClientTable, Outputs, Past},
    head::Head,
};
use crate::{
    batch::{Batch, Entry, Value},
    codec,
    id::{Digest, Epoch},
    machine::Context,
    request::{Bundle, MAX_OUTPUT_BYTES, Packed, Sequence, Session, Verdict, outputs_digest},
    settings::Rules,
};

/// The replicated state, wherever its parts are kept, and the rules that it follows.
pub(crate) struct Applier<'a> {
    pub head: &'a mut Head,
    pub clients: &'a mut ClientTable,
    pub app: &'a mut AnyMachine,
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

impl Applier<'_> {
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
            self.app.end_round(&context);
        }

        self.head.chain = entry.chain(round, &self.head.chain);
        self.head.round = round.plus(1);
        self.head.slots = self.head.slots.saturating_add(self.quorum.n() as u64);
        let audit = batches.iter().any(|batch| batch.audit).then_some(time);
        effects.checkpoint = self
            .head
            .is_checkpoint(self.rules, self.app.size_hint(), audit);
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
        let (outputs, applied) = self.app.apply(&bundle.commands, context, *room);
        *count += applied;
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
}
