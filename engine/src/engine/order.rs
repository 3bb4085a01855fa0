//! A command's way, down the page: request, offer, proposal, votes, execution, answer.

use super::{
    io::Output,
    memory::{Memory, Parts},
    state::Engine,
};
use crate::{
    batch::{Batch, Entry},
    execute::{Effects, Reply},
    heal::AuditTimer,
    id::{Digest, Round},
    order::{Applied, Decided, OfferInputs, Offered, Offers, Proposal, refuse},
    request::Request,
    status::Event,
    store::Fault,
    wire::MAX_ENTRIES,
};

impl Engine {
    /// Answers from the client table, or else queues the bundle in this replica's lane.
    pub(super) fn request(&mut self, request: Request) {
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
            self.offer();
            self.propose();
            let Some(decided) = self.vote() else { break };
            let journal = &self.memory.journal;
            if !journal.has_batches(&decided.entry) || journal.unsaved().len() >= MAX_ENTRIES {
                break;
            }
            self.finish_round(decided)?;
        }
        Ok(())
    }

    fn offer(&mut self) {
        let stamp = self.now.wall;
        let (
            facts,
            timing,
            Parts {
                pace, order, heal, ..
            },
        ) = self.split();
        order.window.recycle(facts);
        let inputs = OfferInputs {
            facts,
            window: &order.window,
            retry: &pace.retry,
            timing,
            stamp,
            audit: heal.audit.wants_checkpoint(),
        };
        let Offered { batch, replies } = order.lane.make_offer(&mut pace.early, inputs);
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
        let (
            facts,
            timing,
            Parts {
                pace, order, heal, ..
            },
        ) = self.split();
        let offers = Offers {
            facts,
            window: &order.window,
            early: &pace.early,
        };
        let Some(Proposal { values, skipped }) = offers.proposal(own, &mut pace.timers, timing)
        else {
            return;
        };
        let busy =
            own.batch().is_some() || order.lane.has_work(facts, heal.audit.wants_checkpoint());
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
        let (facts, _, Parts { pace, order, .. }) = self.split();
        let rejoined = batches
            .iter()
            .any(|(_, batch)| order.lane.is_rejoined_by(batch, me));
        if !decided.serves(me) && !facts.is_banned(me) {
            order.lane.check_head(facts);
            pace.early.start_over();
        }

        let Effects {
            replies, commands, ..
        } = self.execute(&decided.entry, batches);
        self.close_round(round, &decided.entry);
        if rejoined {
            self.rejoin(round.plus(1));
        }
        if !decided.is_backed() {
            self.memory.order.answers.block();
        }
        self.answer(replies);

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

    /// Applies the next round, live or in a replay, and keeps the state if a checkpoint falls after it.
    pub(super) fn execute(&mut self, entry: &Entry, batches: Vec<(Digest, Batch)>) -> Effects {
        let Memory {
            execution,
            sync,
            heal,
            ..
        } = &mut self.memory;
        let (rules, quorum) = (&self.setup.rules, self.setup.quorum());
        let effects = execution.apply(&mut self.app, rules, quorum, entry, batches);
        if effects.checkpoint {
            self.frozen
                .insert(execution.round(), execution.capture(&self.app));
            sync.checkpoints.begin(execution.round());
            self.frozen
                .retain(|round, _| sync.checkpoints.is_pending(*round));
            heal.audit = AuditTimer::new(self.now);
            self.off_path_due = true;
        }
        effects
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
