//! This replica's own lane: takes clients' bundles, and offers them as batches.

use std::{collections::VecDeque, mem};

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::{offers::Offers, window::Window};
use crate::{
    batch::{Batch, EncodedBatch, MAX_BATCH_BUNDLES, MAX_BATCH_BYTES, Nonce, Value},
    execute::Reply,
    facts::Facts,
    id::{Digest, Timestamp},
    pace::{EarlyPasses, Retry, Timing},
    request::{Bundle, Refusal},
    seal::Bulk,
    store::{Fault, Journal, Store},
    wire::{Frame, Offer},
};

const MAX_QUEUED_BUNDLES: usize = 4 * MAX_BATCH_BUNDLES;
const MAX_QUEUED_BYTES: usize = 2 * MAX_BATCH_BYTES;
/// More than a bundle's encoding adds to its commands.
const BUNDLE_OVERHEAD: usize = 256;

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct OwnLane {
    queue: Bulk<VecDeque<Bundle>>,
    /// The batch that it offers in every round until it applies.
    head: Option<Digest>,
    /// What it has offered in the present round.
    offer: Option<Value>,
    /// Goes in its batches while its votes are lost.
    rejoin: Nonce,
    /// Peers have yet to get the offer, and the head's bytes.
    offer_unsent: bool,
    head_unsent: bool,
}

/// What the lane goes by when it makes an offer.
#[derive(Clone, Copy)]
pub(crate) struct OfferInputs<'a> {
    pub facts: Facts<'a>,
    pub window: &'a Window,
    pub retry: &'a Retry,
    pub timing: Timing<'a>,
    /// The time to put in a batch or a pass.
    pub stamp: Timestamp,
    /// The next batch should ask for a checkpoint.
    pub audit: bool,
}

/// What an offer leaves for the engine to do.
#[derive(Default)]
pub(crate) struct Offered {
    /// A new batch to hold. It carries the request for an audit, if there was one.
    pub batch: Option<(Digest, EncodedBatch)>,
    /// For queued bundles that another lane carried first.
    pub replies: Vec<Reply>,
}

fn weight(bundle: &Bundle) -> usize {
    bundle.commands.0.len() + BUNDLE_OVERHEAD
}

/// Whether it needs a batch decided, even an empty one.
fn needs_batch(facts: Facts, audit: bool) -> bool {
    audit || facts.is_rejoining()
}

impl OwnLane {
    pub fn new(rejoin: Nonce) -> OwnLane {
        OwnLane {
            rejoin,
            ..OwnLane::default()
        }
    }

    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    /// What it has offered in the present round.
    pub fn offer(&self) -> Option<Value> {
        self.offer
    }

    /// The batches that it must keep in memory.
    pub fn batches(&self) -> impl Iterator<Item = Digest> {
        self.offer
            .and_then(|offer| offer.batch())
            .into_iter()
            .chain(self.head)
    }

    /// Whether this replica needs a round for something of its own.
    pub fn has_work(&self, facts: Facts, audit: bool) -> bool {
        self.head.is_some() || !self.queue.is_empty() || needs_batch(facts, audit)
    }

    pub fn enqueue(&mut self, facts: Facts, bundle: Bundle) -> Result<(), Refusal> {
        let name = |bundle: &Bundle| (bundle.session, bundle.sequence);
        if self
            .queue
            .iter()
            .any(|queued| name(queued) == name(&bundle))
        {
            return Ok(());
        }
        let full = self.queue.len() >= MAX_QUEUED_BUNDLES
            || self.queue.iter().map(weight).sum::<usize>() >= MAX_QUEUED_BYTES;
        if full || !facts.may_answer() || facts.is_far_behind() || facts.is_banned(facts.setup.me) {
            return Err(Refusal::Busy);
        }
        bundle.check(&facts.setup.members, &*facts.setup.signer)?;
        self.queue.push_back(bundle);
        Ok(())
    }

    /// Offers the lane's head in the present round, or passes if others have work.
    pub fn make_offer(&mut self, early: &mut EarlyPasses, inputs: OfferInputs) -> Offered {
        let OfferInputs {
            facts,
            window,
            retry,
            timing,
            ..
        } = inputs;
        early.notice_prompt(facts, self.offer.is_some(), timing);
        if self.offer.is_some() || facts.is_far_behind() || self.keep_to_early_pass(early, inputs) {
            return Offered::default();
        }
        let (held, next) = (
            facts.journal.held(),
            Some(facts.head().next_label(facts.setup.me)),
        );
        self.head
            .take_if(|head| held.get(head).is_none_or(|held| held.label != next));
        let offered = match self.head {
            Some(_) => Offered::default(),
            None => self.make_batch(inputs),
        };
        if self.head.is_some() {
            early.claim_prompt(timing);
        }
        // A round that peers have on disk is quicker to learn from their logs. But all but one
        // of them may be liars who never give it, and then this replica's votes are needed.
        let needed = || !facts.is_behind() || retry.has_waited(facts.setup.tuning.resend, timing);
        let pass = || (window.is_wanted(facts) && needed()).then_some(Value::Pass(inputs.stamp));
        self.offer = self.head.map(Value::Batch).or_else(pass);
        self.offer_unsent |= self.offer.is_some();
        offered
    }

    /// Makes its early pass the offer, if peers have taken it or still may.
    fn keep_to_early_pass(&mut self, early: &mut EarlyPasses, inputs: OfferInputs) -> bool {
        let OfferInputs {
            facts,
            window,
            timing,
            ..
        } = inputs;
        if let Some(pass) = early.value_of(early.own(), facts.round()) {
            self.offer = Some(pass);
            // A liar may have opened the round for some only, and the rest would be skipped.
            let offers = Offers {
                facts,
                window,
                early,
            };
            self.offer_unsent |= offers.awaits_one(timing);
        } else if self.has_work(facts, inputs.audit)
            && let Some(pass) = early.binding(facts.round(), timing)
        {
            (self.offer, self.offer_unsent) = (Some(pass), true);
            early.claim_prompt(timing);
        }
        self.offer.is_some()
    }

    fn make_batch(
        &mut self,
        OfferInputs {
            facts,
            stamp,
            audit,
            ..
        }: OfferInputs,
    ) -> Offered {
        let (me, mut offered) = (facts.setup.me, Offered::default());
        let (mut bundles, mut room) = (Vec::new(), MAX_BATCH_BYTES - BUNDLE_OVERHEAD);
        while bundles.len() < MAX_BATCH_BUNDLES
            && let Some(bundle) = self
                .queue
                .pop_front_if(|next| bundles.is_empty() || weight(next) <= room)
        {
            if let Some(past) = facts.execution.clients().past(&bundle) {
                offered
                    .replies
                    .push(past.into_reply(bundle.session, bundle.sequence, me));
            } else {
                room = room.saturating_sub(weight(&bundle));
                bundles.push(bundle);
            }
        }
        if !bundles.is_empty() || needs_batch(facts, audit) {
            let (label, nonce) = (
                facts.head().next_label(me),
                facts.is_rejoining().then_some(self.rejoin),
            );
            let batch = Batch {
                label,
                stamp,
                audit,
                nonce,
                bundles,
            }
            .encode();
            let digest = batch.digest();
            (self.head, self.head_unsent) = (Some(digest), true);
            offered.batch = Some((digest, batch));
        }
        offered
    }

    /// Puts the offer in `frame` if it is new or the frame is `full`, and a new batch with it.
    pub fn announce(&mut self, facts: Facts, full: bool, frame: &mut Frame) {
        if mem::take(&mut self.offer_unsent) || full {
            frame.offer = self.offer.map(|value| Offer {
                round: facts.round(),
                value,
            });
        }
        if frame.offer.is_some() && mem::take(&mut self.head_unsent) {
            let head = self.head.and_then(|head| facts.journal.held().get(&head));
            frame.batches.extend(head.map(|held| held.batch.0.clone()));
        }
    }

    /// After the head missed its slot: drops it if no correct peer would take it.
    /// Its clients send their bundles again.
    pub fn check_head(&mut self, facts: Facts) {
        let is_sound = |digest: &Digest| {
            let held = facts
                .journal
                .held()
                .get(digest)
                .filter(|held| held.batch.digest() == *digest);
            held.and_then(|held| held.batch.decode())
                .is_some_and(|batch| facts.setup.admits(&batch))
        };
        self.head.take_if(|head| !is_sound(head));
    }

    pub fn close_round(&mut self) {
        self.offer = None;
    }

    /// Its batches carry `nonce` for as long as its votes are lost.
    pub fn set_rejoin_nonce(&mut self, nonce: Nonce) {
        self.rejoin = nonce;
    }

    /// Whether it made `batch` after losing its votes. It never voted in a round before applying
    /// the one before, so none of the lost votes is in a round after the one that decides this.
    pub fn is_rejoined_by(&self, batch: &Batch, me: ReplicaId) -> bool {
        batch.label.lane == me && batch.nonce == Some(self.rejoin)
    }

    /// After a load, offers again what it had proposed in its own lane.
    pub fn restore(
        &mut self,
        proposed: Option<Value>,
        journal: &mut Journal,
        store: &Store,
    ) -> Result<(), Fault> {
        self.offer = proposed;
        if let Some(Value::Batch(digest)) = proposed
            && let Some(batch) = journal.batch(store, &digest)?
        {
            journal.hold(digest, batch);
            self.head = Some(digest);
        }
        Ok(())
    }

    /// Takes back the offer of a batch that it does not hold.
    pub fn refresh(&mut self, journal: &Journal) {
        self.offer.take_if(|offer| {
            offer
                .batch()
                .is_some_and(|digest| !journal.held().contains_key(&digest))
        });
    }
}
