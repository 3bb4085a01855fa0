//! A command's way, down the page: request, offer, proposal, votes, execution, answer.

use super::{
    io::Output,
    memory::{Memory, Parts},
    state::Engine,
};
use crate::{
    batch::Entry,
    execute::{Effects, Reply},
    id::Round,
    order::{Applied, Decided, OfferInputs, Offered, Offers, Proposal, refuse},
    request::Request,
    status::Event,
    store::Fault,
    wire::MAX_ENTRIES,
};

impl Engine {
    /// Answers from the client table, or else queues the bundle in this replica's lane.
    pub(super) fn request(&mut self, request: Request) {
        if self.setup.is_follower() {
            return;
        }
        let (facts, _, Parts { order, .. }) = self.split();
        let known = facts.execution.recall(&request, facts.setup.me);
        let answer = match (known.filter(|_| facts.may_answer()), request) {
            (Some(reply), _) => order.answers.submit(facts, reply),
            (None, Request::Submit(bundle)) => {
                let name = (bundle.session, bundle.sequence);
                let refusal = order.lane.enqueue(facts, bundle).err();
                refusal.map(|refusal| refuse(facts, name, refusal))
            }
            (None, Request::Ask(..)) => None,
        };
        self.out.extend(answer.map(Output::Answer));
    }

    /// Votes and applies for as long as either leads to more.
    pub(super) fn order(&mut self) -> Result<(), Fault> {
        while self.facts().is_ordering() {
            if !self.setup.is_follower() {
                self.offer();
                self.propose();
            }
            let Some(decided) = self.vote() else { break };
            let journal = &self.memory.journal;
            let is_ready = journal.has_batches(&decided.entry)
                && journal.unsaved().len() < MAX_ENTRIES
                && !self.facts().held;
            if !is_ready {
                break;
            }
            self.finish_round(decided)?;
        }
        Ok(())
    }

    fn offer(&mut self) {
        let (stamp, notices, wake) = (self.now.wall, self.notices(), self.is_wake_due());
        let (facts, timing, Parts { pace, order, .. }) = self.split();
        order.window.recycle(facts);
        let inputs = OfferInputs {
            facts,
            window: &order.window,
            retry: &pace.retry,
            summons: &pace.summons,
            timing,
            stamp,
            notices,
            wake,
        };
        let had_offered = order.lane.offer().is_some();
        let Offered { batch, replies } = order.lane.make_offer(&mut pace.early, inputs);
        if !had_offered && order.lane.offer().is_some() {
            pace.summons.join(order.window.callers(facts), wake);
        }
        self.answer(replies);
        if let Some((digest, batch)) = batch {
            self.memory.journal.hold(digest, batch);
            self.memory.heal.audit.note_batch();
        }
    }

    fn propose(&mut self) {
        let Some(own) = self.memory.order.lane.offer().filter(|_| self.may_vote()) else {
            return;
        };
        let notices = self.notices();
        let (facts, timing, Parts { pace, order, .. }) = self.split();
        let offers = Offers {
            facts,
            window: &order.window,
            early: &pace.early,
        };
        let Some(Proposal { values, skipped }) = offers.proposal(own, &mut pace.timers, timing)
        else {
            return;
        };
        let busy = own.batch().is_some() || order.lane.has_work(facts, notices);
        pace.early.pass_if_idle(facts.round(), busy, timing);
        order.window.propose(facts, values);
        for peer in skipped {
            self.memory.peers.mark_late(peer);
        }
    }

    /// Casts the votes that are due, and gives the present round once it is decided.
    fn vote(&mut self) -> Option<Decided> {
        let (
            facts,
            timing,
            Parts {
                pace, order, sync, ..
            },
        ) = self.split();
        order.window.vote(facts, &mut pace.timers, timing);
        match sync.catch_up.entry(facts.round()) {
            Some(entry) => Some(Decided::from_log(entry.clone())),
            None => Decided::from_votes(facts, &order.window),
        }
    }

    fn finish_round(&mut self, decided: Decided) -> Result<(), Fault> {
        let ((epoch, round), me) = (self.position(), self.setup.me);
        let batches = self
            .memory
            .journal
            .batches_of(&self.store, &decided.entry)?;
        let lane = &self.memory.order.lane;
        let rejoined = batches
            .iter()
            .any(|(_, batch)| lane.is_rejoined_by(batch, me));
        let missed = !decided.serves(me) && !self.facts().is_banned(me);
        let Some(effects) = self.execute_anew(&decided.entry, batches)? else {
            return Ok(());
        };
        let Effects {
            replies,
            left,
            commands,
            fruitful,
            closed,
            ..
        } = effects;

        let (facts, timing, Parts { pace, order, .. }) = self.split();
        if missed {
            order.lane.check_head(facts);
            pace.early.start_over();
        }
        pace.summons.close_round(fruitful, facts.quorum(), timing);
        let own = left.into_iter().filter(|(lane, _)| *lane == me);
        order.lane.put_back(own.map(|(_, bundle)| bundle));
        self.close_round(round, &decided.entry);
        if rejoined {
            self.rejoin(round.plus(1));
        }
        if !decided.is_backed() {
            self.memory.order.answers.block();
        }
        if closed {
            if !self.facts().in_roll_call {
                self.memory.sync.hand_over.witness();
            }
            self.send_everything();
        }
        if !self.setup.is_follower() {
            self.answer(replies);
        }

        let (chain, slots) = (self.memory.head().chain, decided.slots());
        self.counters.commands = self.counters.commands.saturating_add(commands);
        self.out.push(Output::Applied(Applied {
            epoch,
            round,
            chain,
            slots,
            commands,
        }));
        self.memory.journal.append(decided.entry, chain);
        Ok(())
    }

    fn answer(&mut self, replies: Vec<Reply>) {
        let (facts, Parts { order, .. }) = self.memory.split(&self.setup);
        let ready = replies
            .into_iter()
            .filter_map(|reply| order.answers.submit(facts, reply));
        self.out.extend(ready.map(Output::Answer));
    }

    /// Tells each part that `round` is over.
    fn close_round(&mut self, round: Round, entry: &Entry) {
        let (facts, timing, Parts { pace, order, .. }) = self.split();
        let all_proposed = order.window.close_round(facts, round, entry);
        let proposed = pace.timers.close_round(all_proposed, timing);
        pace.early.close_round(proposed);
        order.lane.close_round();
        self.memory.peers.close_round();
        self.memory.pace.retry.advance(self.now);
        self.drop_applied_entries();
    }

    pub(super) fn drop_applied_entries(&mut self) {
        let present = self.memory.execution.round();
        self.memory.sync.catch_up.drop_applied(present);
        self.memory.peers.drop_stale_entries(present);
    }

    /// Stops voting until a batch that it makes from now on is decided.
    pub(super) fn lose_votes(&mut self) {
        let Memory {
            nonces,
            journal,
            order,
            ..
        } = &mut self.memory;
        journal.lose_votes();
        order
            .lane
            .set_rejoin_nonce(nonces.draw(&self.setup, self.now));
        order.window.forget_votes();
    }

    fn rejoin(&mut self, from: Round) {
        if self.memory.journal.rejoin(from) {
            self.send_everything();
            let slot = self.setup.first_slot(from);
            self.report(Event::Repaired(format!(
                "voting again from slot {slot}, past all lost votes"
            )));
        }
    }
}
