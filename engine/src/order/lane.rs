//! This replica's own lane: takes clients' bundles, and offers them as batches.

use std::mem;

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::{
    offers::{Offers, is_padded, may_follow},
    queue::Queue,
    window::Window,
};
use crate::{
    batch::{Batch, EncodedBatch, MAX_BATCH_BUNDLES, MAX_BATCH_BYTES, Nonce, Value},
    execute::Reply,
    facts::Facts,
    id::{Digest, Timestamp},
    pace::{EarlyPasses, Retry, Summons, Timing},
    request::{BUNDLE_OVERHEAD, Bundle, Refusal},
    seal::Bulk,
    store::{Fault, Journal, Store},
    version::{Announcement, Stance, Version},
    wire::{Frame, Offer},
};

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct OwnLane {
    queue: Bulk<Queue>,
    /// The batch that it offers in every round until it applies.
    head: Option<Digest>,
    /// What it has offered in the present round.
    offer: Option<Value>,
    /// Goes in its batches while its votes are lost.
    rejoin: Nonce,
    /// Peers have yet to get the offer, and the head's bytes.
    offer_unsent: bool,
    head_unsent: bool,
    /// Its operator wants the switch to its build, whether or not all have it.
    insists: bool,
}

/// What a batch says besides commands.
#[derive(Clone, Copy)]
pub(crate) struct Notices {
    /// Asks for a checkpoint.
    pub audit: bool,
    pub announcement: Announcement,
}

/// What the lane goes by when it makes an offer.
#[derive(Clone, Copy)]
pub(crate) struct OfferInputs<'a> {
    pub facts: Facts<'a>,
    pub window: &'a Window,
    pub retry: &'a Retry,
    pub summons: &'a Summons,
    pub timing: Timing<'a>,
    /// The time to put in a batch or a pass.
    pub stamp: Timestamp,
    pub notices: Notices,
    /// The state machine's timer is due.
    pub wake: bool,
}

/// What an offer leaves for the engine to do.
#[derive(Default)]
pub(crate) struct Offered {
    /// A new batch to hold. It carries the request for an audit, if there was one.
    pub batch: Option<(Digest, EncodedBatch)>,
    /// For queued bundles that another lane carried first.
    pub replies: Vec<Reply>,
}

/// Whether it needs a batch decided, even an empty one.
fn needs_batch(facts: Facts, notices: Notices) -> bool {
    let regime = &facts.head().regime;
    let is_news = regime.founded && regime.announced(facts.setup.me) != Some(notices.announcement);
    notices.audit || is_news || regime.checkpoints_due > 0 || facts.is_rejoining()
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
    pub fn has_work(&self, facts: Facts, notices: Notices) -> bool {
        self.head.is_some() || !self.queue.is_empty() || needs_batch(facts, notices)
    }

    /// What it should now say of its build, with those rules `in_force`.
    pub fn announcement(&self, facts: Facts, in_force: Version) -> Announcement {
        let (build, regime) = (facts.setup.app.build(), &facts.head().regime);
        // A log's first batch must announce the build and no more, whatever a fault has left there.
        let stance = match regime.founded && build.exceeds(in_force) {
            true if self.insists => Stance::Insists,
            true if regime.awaits_confirmation(in_force, facts.quorum()) => Stance::Confirms,
            _ => Stance::Has,
        };
        Announcement {
            stance,
            ..facts.setup.app.announcement()
        }
    }

    pub fn insist(&mut self) {
        self.insists = true;
    }

    pub fn enqueue(&mut self, facts: Facts, bundle: Bundle) -> Result<(), Refusal> {
        if self.queue.contains(&bundle) {
            return Ok(());
        }
        let is_served =
            facts.may_answer() && !facts.is_far_behind() && !facts.is_banned(facts.setup.me);
        if !is_served || !self.queue.has_room_for(&bundle.session.client) {
            return Err(Refusal::Busy);
        }
        bundle.check(&facts.setup.members, &*facts.setup.signer)?;
        self.queue.push(bundle);
        Ok(())
    }

    /// Gives the first turns of the next round to bundles that this one had no budget left for.
    pub fn put_back(&mut self, bundles: impl DoubleEndedIterator<Item = Bundle>) {
        self.queue.put_back(bundles);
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
        let wanted = || inputs.wake || window.is_wanted(facts, inputs.summons, timing);
        let pass = || (wanted() && needed()).then_some(Value::Pass(inputs.stamp));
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
        let is_needed = || {
            self.has_work(facts, inputs.notices) || window.is_wanted(facts, inputs.summons, timing)
        };
        if let Some(pass) = early
            .value_of(early.own(), facts.round())
            .filter(|_| is_needed())
        {
            self.offer = Some(pass);
            // A liar may have opened the round for some only, and the rest would be skipped.
            let offers = Offers {
                facts,
                window,
                early,
            };
            self.offer_unsent |= offers.awaits_one(timing);
        } else if self.has_work(facts, inputs.notices)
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
            notices,
            ..
        }: OfferInputs,
    ) -> Offered {
        let (me, mut offered) = (facts.setup.me, Offered::default());
        let (mut bundles, mut room) = (Vec::new(), MAX_BATCH_BYTES - BUNDLE_OVERHEAD);
        self.queue.take_turns();
        while bundles.len() < MAX_BATCH_BUNDLES
            && let Some(bundle) = self
                .queue
                .pop_if(|next| bundles.is_empty() || next.weight() <= room)
        {
            if let Some(past) = facts.execution.clients().past(&bundle) {
                offered
                    .replies
                    .push(past.into_reply(bundle.session, bundle.sequence, me));
            } else {
                room = room.saturating_sub(bundle.weight());
                bundles.push(bundle);
            }
        }
        if !bundles.is_empty() || needs_batch(facts, notices) {
            let (label, nonce) = (
                facts.head().next_label(me),
                facts.is_rejoining().then_some(self.rejoin),
            );
            let batch = Batch {
                label,
                announcement: Some(notices.announcement),
                stamp,
                audit: notices.audit,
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
            let welcome = held.filter(|held| may_follow(facts, held.announcement));
            welcome
                .and_then(|held| held.batch.decode())
                .is_some_and(|batch| !is_padded(facts, &batch) && facts.setup.admits(&batch))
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
