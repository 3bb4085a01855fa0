//! Runs the checks that give corruption away, and acts on what they find.

use smr_mvc::ReplicaId;

use super::{
    memory::{Memory, Parts},
    state::Engine,
};
use crate::{
    heal::{Activity, Comparison, HALTED, Succession, check_position, hash_own_data},
    id::{Epoch, Round},
    order::misjudged,
    status::Event,
    store::{Fault, Stamp, Standing},
};

impl Engine {
    /// What every call checks first: the seal, and the sizes that the parts count on.
    #[inline(never)] // `bench/run` finds it in profiles.
    pub(super) fn check_memory(&self) -> Result<(), Fault> {
        if self.memory.seal() != self.seal {
            Err(Fault::damage(
                "the engine's memory changed between two steps",
            ))
        } else if !self.memory.is_well_formed(&self.setup) && !self.is_stopped() {
            Err(Fault::damage(
                "the engine's memory has a shape that no run gives it",
            ))
        } else {
            Ok(())
        }
    }

    /// What every tick checks. Caches are put right; anything else means a reload.
    #[inline(never)] // `bench/run` finds it in profiles.
    pub(super) fn check_invariants(&mut self) -> Result<(), Fault> {
        check_position(self.facts(), &self.store, &self.memory.sync.checkpoints)?;
        let (epoch, present) = self.position();
        // If a reload has not cured an object, the round stalls and a new epoch does.
        let strict = !self.memory.heal.divergence.has_reloaded_at(present);
        self.memory.order.window.check(&self.setup, epoch, strict)?;
        self.drop_applied_entries();
        for digest in misjudged(self.facts()) {
            self.memory.journal.set_padded(&digest, false);
        }

        let Memory {
            journal,
            execution,
            peers,
            order,
            sync,
            heal,
            ..
        } = &mut self.memory;
        sync.downloader.cancel_if_corrupted();
        journal.refresh_past((epoch, present), peers.lineage(epoch, self.setup.quorum()));
        if journal.past().rescued.is_none() {
            self.spare.clear();
        }
        journal.refresh(present, sync.checkpoints.base_round())?;
        order.lane.refresh(journal);
        if self.setup.is_follower() {
            // It has no votes to lose.
            journal.rejoin(present);
        }
        // The table is replicated state, so only a checkpoint may put it right.
        if execution.clients().is_ahead_of(present) {
            heal.audit.force();
        }
        heal.consent.refresh(&self.store)
    }

    pub(super) fn call_roll(&mut self) {
        let (facts, Parts { heal, .. }) = self.memory.split(&self.setup);
        if heal.roll_call.close_if_over(facts, self.now) {
            self.send_everything();
        }
    }

    /// Holds the stamps that `peer` echoes against what the disk remembers.
    pub(super) fn examine_stamps(&mut self, peer: ReplicaId, echoes: [Stamp; 2]) {
        for echo in echoes {
            if self.admit_if_refuted(&echo) {
                self.sit_out(format!(
                    "its disk is an old copy: replica {peer} holds proof of later votes"
                ));
            }
        }
    }

    pub(super) fn examine_certificates(&mut self, peer: ReplicaId) {
        let (facts, _, Parts { heal, .. }) = self.split();
        match heal.roll_call.is_cited_by(facts, peer) {
            Ok(true) => {
                self.memory.journal.admit_old_copy();
                self.sit_out(format!(
                    "its disk is an old copy: replica {peer} holds a later checkpoint that it signed"
                ));
            }
            cited => self.blame(cited.err()),
        }
    }

    fn sit_out(&mut self, why: String) {
        if let Some(recovery) = self.memory.heal.recoverer.current_mut() {
            recovery.discard_report();
        }
        if !self.facts().has_lost_votes() {
            self.report(Event::Damage(why));
            self.lose_votes();
            self.send_everything();
            self.report_repair("sits out the slots whose votes may be lost".into());
        }
    }

    pub(super) fn compare_results(&mut self) -> Result<(), Fault> {
        self.memory.peers.note_agreement(&self.memory.execution);
        let (facts, Parts { sync, heal, .. }) = self.memory.split(&self.setup);
        match heal
            .divergence
            .compare(facts, &sync.checkpoints, &self.store, self.now)?
        {
            Comparison::Nothing => {}
            Comparison::Replay(dissent) => {
                let slot = self.setup.first_slot(dissent.differs);
                self.mend(Fault::Damage(format!(
                    "its results up to slot {slot} differ from those of its peers"
                )));
                self.memory.heal.divergence.note_replay(dissent, self.now);
            }
            Comparison::Diverged(slot) => {
                self.off_path_due = true;
                self.report(Event::Diverged { slot });
                if self.facts().is_halted() {
                    self.report(Event::Halted(HALTED.into()));
                }
            }
        }
        Ok(())
    }

    pub(super) fn take_census(&mut self) -> Result<(), Fault> {
        let (waiting, stalled) = (self.awaits_epoch(), self.is_stalled());
        let findings = self
            .memory
            .heal
            .census
            .count(self.facts(), self.now, waiting, stalled);
        if let Some(reached) = findings.cluster_short_at
            && self.give_up_position(reached)?
        {
            return Ok(());
        }
        if findings.promise_unkept {
            self.drop_promise();
        }
        let Memory {
            nonces,
            peers,
            heal,
            ..
        } = &mut self.memory;
        heal.census
            .go_on(findings, peers, || nonces.draw(&self.setup, self.now));
        Ok(())
    }

    /// Starts over, as the cluster has `reached` a place short of this replica's. Says whether it did.
    fn give_up_position(&mut self, reached: (Epoch, Round)) -> Result<bool, Fault> {
        let base = self.memory.sync.checkpoints.base();
        let succession = Succession::to_nothing(self.facts(), &self.store, base, reached)?;
        if !self.may_give_up(succession.stake.as_ref()) {
            return Ok(false);
        }
        let (own, round) = self.position();
        let slot = self.setup.first_slot(round);
        self.report(Event::Damage(format!(
            "its position, slot {slot} of epoch {own}, which the cluster never reached"
        )));
        self.give_up(succession, None, Standing::without_votes(Epoch(0)))?;
        self.report_repair("starts over from its peers' state".into());
        Ok(true)
    }

    fn drop_promise(&mut self) {
        let Memory {
            journal,
            execution,
            heal,
            ..
        } = &mut self.memory;
        let promise = journal.standing().promise;
        journal.set_standing(Standing::without_votes(execution.epoch()));
        heal.recoverer.abandon();
        heal.consent.withdraw();
        self.lose_votes();
        self.report_repair(format!(
            "stopped waiting for epoch {promise}, which the cluster is not entering"
        ));
    }

    pub(super) fn watch_for_stall(&mut self) {
        let (has_work, now) = (self.has_work(), self.now);
        let (
            facts,
            timing,
            Parts {
                nonces,
                order,
                sync,
                heal,
                ..
            },
        ) = self.split();
        let is_writing = facts.is_ordering() && sync.checkpoints.unwritten().is_some();
        let is_excused = is_writing
            || sync.downloader.loading().is_some()
            || facts.in_roll_call
            || facts.is_halted()
            || heal.recoverer.attempt().is_some();
        let activity = Activity {
            data: hash_own_data(
                facts,
                &order.window,
                &order.lane,
                &sync.catch_up,
                &sync.checkpoints,
            ),
            wanted: sync.downloader.wanted(),
            should_move: has_work && !is_excused,
            patience: timing.stall_after(),
            receiving: (sync.downloader.current())
                .is_some_and(|download| download.is_receiving(timing.stall_after(), now)),
        };
        let changed = heal
            .stall
            .watch(activity, facts, now, || nonces.draw(facts.setup, now));
        self.off_path_due |= changed;
    }
}
