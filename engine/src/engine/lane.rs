//! This replica's own lane: takes clients' bundles, and offers them as batches.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Bulk, Engine, Offer, Output};
use crate::{
    Digest,
    replicated::{Batch, MAX_BATCH_BUNDLES, MAX_BATCH_BYTES, Nonce, Reply, Value},
    request::{Answer, Bundle, Refusal, Request, Verdict},
};

const MAX_QUEUED_BUNDLES: usize = 4 * MAX_BATCH_BUNDLES;
const MAX_QUEUED_BYTES: usize = 2 * MAX_BATCH_BYTES;
/// More than a bundle's encoding adds to its commands.
const BUNDLE_OVERHEAD: usize = 256;
/// Outputs up to this size go with every replica's answer, not just with their lane's.
const SMALL_OUTPUTS: usize = 256;

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(super) struct OwnLane {
    pub queue: Bulk<VecDeque<Bundle>>,
    /// The batch that it offers in every round until it applies.
    pub head: Option<Digest>,
    /// What it has offered in the present round.
    pub offer: Option<Value>,
    /// Goes in its batches while its votes are lost.
    pub rejoin: Nonce,
}

fn weight(bundle: &Bundle) -> usize {
    bundle.commands.0.len() + BUNDLE_OVERHEAD
}

impl Engine {
    pub(super) fn request(&mut self, request: Request) {
        let (session, sequence, past) = match &request {
            Request::Ask(session, sequence) => (
                *session,
                *sequence,
                self.memory.clients.recall(session, *sequence),
            ),
            Request::Submit(bundle) => (
                bundle.session,
                bundle.sequence,
                self.memory.clients.past(bundle),
            ),
        };
        let lane = self.setup.me;
        if let Some(past) = past.filter(|_| self.may_answer()) {
            self.answer(past.into_reply(session, sequence, lane));
        } else if let Request::Submit(bundle) = request
            && let Err(refusal) = self.enqueue(bundle)
        {
            let verdict = Verdict::Refused(refusal);
            let refusal = self.phrase(Reply {
                session,
                sequence,
                verdict,
                outputs: None,
                lane,
            });
            self.out.push(Output::Answer(refusal));
        }
    }

    fn enqueue(&mut self, bundle: Bundle) -> Result<(), Refusal> {
        let (queue, head) = (&self.memory.lane.queue, &self.memory.head);
        let name = |bundle: &Bundle| (bundle.session, bundle.sequence);
        if queue.iter().any(|queued| name(queued) == name(&bundle)) {
            return Ok(());
        }
        let full = queue.len() >= MAX_QUEUED_BUNDLES
            || queue.iter().map(weight).sum::<usize>() >= MAX_QUEUED_BYTES;
        if full
            || !self.may_answer()
            || self.is_far_behind()
            || head.is_banned(self.setup.me, self.quorum())
        {
            return Err(Refusal::Busy);
        }
        bundle.check(&self.setup.members, &*self.setup.signer)?;
        self.memory.lane.queue.push_back(bundle);
        Ok(())
    }

    fn may_answer(&self) -> bool {
        let memory = &self.memory;
        memory.stopped.is_none()
            && memory.is_ordering()
            && !self.is_diverged()
            && memory.consent.pending().is_none()
    }

    /// Whether the application's state is as certain as an answer that left now would be.
    pub fn may_vouch(&self) -> bool {
        self.may_answer() && !self.memory.due.entry
    }

    /// Sends a verdict, once power loss everywhere could no longer undo it.
    pub(super) fn answer(&mut self, reply: Reply) {
        if !self.may_answer() {
            return;
        }
        let answer = self.phrase(reply);
        match self.memory.due.entry {
            true => self.memory.answers.push(answer),
            false => self.out.push(Output::Answer(answer)),
        }
    }

    fn phrase(&self, reply: Reply) -> Answer {
        let (epoch, position) = self.position();
        let own = reply.lane == self.setup.me;
        Answer {
            session: reply.session,
            sequence: reply.sequence,
            epoch,
            position,
            verdict: reply.verdict,
            outputs: reply
                .outputs
                .filter(|outputs| own || outputs.0.len() <= SMALL_OUTPUTS),
        }
    }

    /// Whether this replica needs a round for something of its own.
    pub(super) fn has_own_work(&self) -> bool {
        self.memory.lane.head.is_some() || !self.memory.lane.queue.is_empty() || self.needs_batch()
    }

    /// Whether it needs a batch decided, even an empty one.
    fn needs_batch(&self) -> bool {
        self.memory.audit.wanted || self.is_rejoining()
    }

    fn is_rejoining(&self) -> bool {
        self.memory.standing.votes_from.is_none() && !self.memory.roll_call.is_open()
    }

    /// Offers the lane's head in the present round, or passes if others have work.
    pub(super) fn offer(&mut self) {
        self.notice_prompt();
        if self.memory.lane.offer.is_some() || self.is_far_behind() {
            return;
        }
        let early = self.memory.early.pass;
        if let Some(pass) = self.standing_pass(early) {
            self.memory.lane.offer = Some(pass);
            // A liar may have opened the round for some only, and the rest would be skipped.
            self.memory.due.offer |= self.awaits_an_offer();
            return;
        }
        if self.has_own_work() && self.is_bound_to_pass() {
            (self.memory.lane.offer, self.memory.due.offer) = (early.map(|it| it.value), true);
            return self.claim_prompt();
        }
        let next = Some(self.memory.head.next_label(self.setup.me));
        let held = &self.memory.held;
        self.memory
            .lane
            .head
            .take_if(|head| held.get(head).is_none_or(|held| held.label != next));
        if self.memory.lane.head.is_none() {
            self.make_batch();
        }
        if self.memory.lane.head.is_some() {
            self.claim_prompt();
        }
        // A round that peers have on disk is quicker to learn from their logs. But all but one
        // of them may be liars who never give it, and then this replica's votes are needed.
        let needed = || !self.is_passed() || self.has_waited(self.setup.tuning.resend);
        let pass = || (self.peers_have_work() && needed()).then_some(Value::Pass(self.now.wall));
        self.memory.lane.offer = self.memory.lane.head.map(Value::Batch).or_else(pass);
        self.memory.due.offer |= self.memory.lane.offer.is_some();
    }

    fn make_batch(&mut self) {
        let (mut bundles, mut room) = (Vec::new(), MAX_BATCH_BYTES - BUNDLE_OVERHEAD);
        while bundles.len() < MAX_BATCH_BUNDLES
            && let Some(bundle) = self
                .memory
                .lane
                .queue
                .pop_front_if(|next| bundles.is_empty() || weight(next) <= room)
        {
            if let Some(past) = self.memory.clients.past(&bundle) {
                self.answer(past.into_reply(bundle.session, bundle.sequence, self.setup.me));
            } else {
                room = room.saturating_sub(weight(&bundle));
                bundles.push(bundle);
            }
        }
        if bundles.is_empty() && !self.needs_batch() {
            return;
        }
        let nonce = self.is_rejoining().then_some(self.memory.lane.rejoin);
        let memory = &mut self.memory;
        let batch = Batch {
            label: memory.head.next_label(self.setup.me),
            stamp: self.now.wall,
            audit: std::mem::take(&mut memory.audit.wanted),
            nonce,
            bundles,
        }
        .encode();
        let digest = batch.digest();
        memory.hold(digest, batch);
        (memory.lane.head, memory.due.batch) = (Some(digest), true);
    }

    /// The offer for the present round, as peers are told it.
    pub(super) fn own_offer(&self) -> Option<Offer> {
        let round = self.memory.head.round;
        self.memory.lane.offer.map(|value| Offer { round, value })
    }

    /// After the head missed its slot: drops it if no correct peer would take it.
    /// Its clients send their bundles again.
    pub(super) fn check_head(&mut self) {
        let (held, setup) = (&self.memory.held, &self.setup);
        let is_sound = |digest: &Digest| {
            let encoded = held
                .get(digest)
                .map(|held| &held.batch)
                .filter(|batch| batch.digest() == *digest);
            let batch = encoded.and_then(|encoded| encoded.decode());
            batch.is_some_and(|batch| batch.is_signed(&setup.members, &*setup.signer))
        };
        self.memory.lane.head.take_if(|head| !is_sound(head));
    }
}
