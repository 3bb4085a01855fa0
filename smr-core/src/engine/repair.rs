//! Notices that this replica is wrong, and mends it from its own disk if that is enough.
//!
//! Three things give it away: its memory breaks its seal or an invariant; an audit fails;
//! or `t + 1` peers, and so a correct one, got other results from the same log.

use serde::{Deserialize, Serialize};

use super::{Engine, MAX_GENERATIONS, MAX_PENDING, memory::Since, peer::Peer};
use crate::{
    Event, OnDivergence, Round, Slot, StateMachine,
    replicated::{Trace, Value},
    store::{Checkpoint, Fault},
};

/// How much the disk must take before a replica that it failed tries again.
const TRIAL_BYTES: usize = 256 << 10;

/// Why it does nothing but try again from time to time.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Stop {
    pub why: String,
    pub disk: bool,
    since: Since,
}

/// Peers' results differed from its own, and it has replayed its log since.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Doubt {
    /// The last position that was known to agree, and the first that was known to differ.
    agreed: Round,
    differs: Round,
    replayed: Since,
    /// When results were last seen to differ.
    seen: Since,
    /// They still differ, though the peers have had the time to replay too.
    diverged: bool,
}

fn damage(what: &str) -> Fault {
    Fault::Damage(what.into())
}

impl<S: StateMachine> Engine<S> {
    pub(super) fn mend(&mut self, fault: Fault) {
        let Fault::Damage(what) = fault else {
            return self.stop(&fault);
        };
        self.report(Event::Damage(what));
        match self.load() {
            Ok(true) => {}
            Ok(false) => self.repaired("reloaded its state from its disk".into()),
            Err(fault) => self.stop(&fault),
        }
        self.memory.reloaded_at = Some(self.memory.head.round);
    }

    /// After a failed write nothing is known of the disk, so only a reload ends this.
    pub(super) fn stop(&mut self, fault: &Fault) {
        let (why, disk) = (fault.to_string(), !matches!(fault, Fault::Unfit(_)));
        if self.memory.stopped.is_none() {
            self.report(if disk {
                Event::DiskFailed(why.clone())
            } else {
                Event::Halted(why.clone())
            });
        }
        self.memory.stopped = Some(Stop {
            why,
            disk,
            since: self.since(),
        });
    }

    pub(super) fn try_again(&mut self) -> Result<(), Fault> {
        let pause = self.setup.tuning.stall_after;
        let Some(stop) = &self.memory.stopped else {
            return Ok(());
        };
        let disk = stop.disk;
        if self.is_over(
            stop.since,
            if disk {
                pause / 4
            } else {
                pause.saturating_mul(5)
            },
        ) {
            self.store.try_disk(TRIAL_BYTES)?;
            self.load()?;
            if disk {
                self.report(Event::Repaired("the disk works again".into()));
            }
        }
        Ok(())
    }

    pub(super) fn repaired(&mut self, how: String) {
        self.counters.repairs = self.counters.repairs.saturating_add(1);
        self.report(Event::Repaired(how));
    }

    pub(super) fn gave_up(&mut self, what: String) {
        self.counters.states_given_up = self.counters.states_given_up.saturating_add(1);
        self.report(Event::GaveUp(format!(
            "{what}; the old files are kept as aside-* in the data folder"
        )));
    }

    /// What every call checks first: the seal, and the sizes that the duties count on.
    #[inline(never)] // `bench/run` finds it in profiles.
    pub(super) fn check_memory(&self) -> Result<(), Fault> {
        let (memory, quorum) = (&self.memory, self.quorum());
        if memory.seal() != self.seal {
            return Err(damage("the engine's memory changed between two steps"));
        }
        let (round, width) = (memory.head.round, self.width());
        let peers = quorum.replicas().filter(|id| *id != self.setup.me);
        let window = round.minus(width.saturating_add(1))..=round.plus(width);
        let shaped = memory.peers.iter().map(|peer| peer.id).eq(peers)
            && memory.head.lanes.len() == quorum.n()
            && memory.pending.len() <= MAX_PENDING
            && (memory.pending.iter())
                .all(|it| it.signed.is_none_or(|(own, _)| own.round == it.round))
            && memory.certificates.len() <= MAX_GENERATIONS
            && memory
                .agreed
                .entries
                .iter()
                .all(|entry| entry.0.len() == quorum.n())
            && (memory.window.ballots.iter())
                .all(|(round, it)| window.contains(round) && it.objects.len() == quorum.n());
        (shaped || memory.stopped.is_some())
            .then_some(())
            .ok_or_else(|| damage("the engine's memory has a shape that no run gives it"))
    }

    /// What every tick checks. Caches are put right; anything else means a reload.
    #[inline(never)] // `bench/run` finds it in profiles.
    pub(super) fn check_invariants(&mut self) -> Result<(), Fault> {
        self.check_position()?;
        let (epoch, present) = self.position();
        let replayed = self.memory.reloaded_at == Some(present);
        for (round, ballot) in &mut self.memory.window.ballots {
            if !ballot.is_of(&self.setup, epoch, *round) {
                return Err(damage("a consensus object belongs to another slot"));
            }
            for object in &mut ballot.objects {
                object.refresh();
                // If a reload has not cured it, the round stalls and a new epoch does.
                if let Err(reason) = object.check()
                    && !replayed
                {
                    return Err(Fault::Damage(format!(
                        "a consensus object is corrupt: {reason}"
                    )));
                }
            }
        }
        self.pass_agreed();
        self.check_fetch();
        let memory = &mut self.memory;
        memory.log.clamp(present);
        memory.log_start = memory.log_start.min(memory.base_round());
        // The table is replicated state, so only a checkpoint may put it right.
        memory.audit.forced |= memory.clients.is_ahead_of(present);
        for held in memory.held.values_mut() {
            held.label = held.batch.label();
        }
        let held = &memory.held;
        memory.lane.offer.take_if(|offer| {
            offer
                .batch()
                .is_some_and(|digest| !held.contains_key(&digest))
        });
        Ok(())
    }

    /// Memory must stand where the disk does.
    fn check_position(&self) -> Result<(), Fault> {
        let memory = &self.memory;
        let (base, durable) = (memory.base().copied().unwrap_or_default(), memory.durable());
        let mut chain = match durable == base.round {
            true => Some(base.chain),
            false => self
                .store
                .entry(&memory.index, memory.epoch, durable.minus(1))?
                .map(|(_, chain)| chain),
        };
        for (offset, (entry, after)) in (0..).zip(&memory.unsaved) {
            chain = chain
                .map(|before| entry.chain(durable.plus(offset), &before))
                .filter(|chain| chain == after);
        }
        let is_pending = |round: Round| base.round < round && round <= memory.head.round;
        let stands = chain == Some(memory.head.chain)
            && base.epoch == memory.epoch
            && base.round <= durable
            && memory
                .pending
                .iter()
                .all(|pending| is_pending(pending.round))
            && (!memory.is_ordering() || memory.standing.votes_from <= Some(memory.head.round));
        stands
            .then_some(())
            .ok_or_else(|| damage("the position in memory is not the one on disk"))
    }

    fn trace_at(&self, position: Round) -> Option<Trace> {
        let memory = &self.memory;
        let back = usize::try_from(memory.head.round.0.checked_sub(position.0)?).ok()?;
        [memory.head.trace]
            .iter()
            .chain(memory.traces.iter().rev())
            .nth(back)
            .copied()
    }

    /// The last position at which a fellow's results are known to be this replica's, and a
    /// later one at which they are not.
    pub(super) fn dissent(&self, peer: &Peer) -> Option<(Round, Round)> {
        let (memory, theirs) = (&self.memory, &peer.checkpoints);
        if self
            .trace_at(peer.header.applied)
            .is_some_and(|trace| trace != peer.header.trace)
        {
            return Some((peer.agreed.max(memory.base_round()), peer.header.applied));
        }
        let own = memory
            .pending
            .iter()
            .filter_map(|pending| Some(pending.signed?.0))
            .chain(memory.base().copied());
        let differs = |it: &&Checkpoint| {
            own.clone()
                .any(|own| (own.epoch, own.round) == (it.epoch, it.round) && own != **it)
        };
        let theirs = theirs
            .signed
            .iter()
            .map(|(it, _)| it)
            .chain(theirs.certified.iter().map(|it| &it.checkpoint));
        theirs
            .filter(differs)
            .map(|it| (memory.base_round(), it.round))
            .min()
    }

    pub(super) fn compare_results(&mut self) -> Result<(), Fault> {
        for index in 0..self.memory.peers.len() {
            let header = self.memory.peers[index].header;
            if header.epoch == self.memory.epoch
                && self.trace_at(header.applied) == Some(header.trace)
            {
                self.memory.peers[index].agreed = header.applied;
            }
        }
        if !self.memory.is_ordering() {
            return Ok(());
        }
        let dissent: Vec<_> = self
            .fellows()
            .filter_map(|peer| self.dissent(peer))
            .collect();
        let (now, patience) = (self.since(), self.setup.tuning.stall_after);
        if dissent.len() < self.quorum().weak() {
            // A reload empties the caches, so peers need the time to say it all again.
            let patience = patience.max(self.setup.tuning.heartbeat.saturating_mul(3));
            let settled = self.memory.doubt.is_some_and(|doubt| {
                self.is_over(doubt.seen, patience) || self.is_dispelled(doubt)
            });
            self.memory.doubt.take_if(|_| settled);
            return Ok(());
        }
        let (agreed, differs) = dissent.into_iter().max().unwrap_or_default();
        let Some(mut doubt) = self.memory.doubt else {
            let slot = self.first_slot(differs);
            self.mend(Fault::Damage(format!(
                "its results up to slot {slot} differ from those of its peers"
            )));
            self.memory.doubt = Some(Doubt {
                agreed,
                differs,
                replayed: now,
                seen: now,
                diverged: false,
            });
            return Ok(());
        };
        (doubt.seen, doubt.differs) = (now, doubt.differs.min(differs));
        if !doubt.diverged && self.is_over(doubt.replayed, patience) {
            doubt.diverged = true;
            self.news = true;
            self.report(Event::Diverged {
                slot: self.first_command_slot(doubt.agreed)?,
            });
            if self.setup.tuning.on_divergence == OnDivergence::Halt {
                self.report(Event::Halted(HALTED.into()));
            }
        }
        self.memory.doubt = Some(doubt);
        Ok(())
    }

    /// Whether the replay is known to have helped, so that the next difference is a new fault and
    /// gets a replay of its own. Traces do not cover the state, so no checkpoint may be in question.
    fn is_dispelled(&self, doubt: Doubt) -> bool {
        let memory = &self.memory;
        let agreeing = self.fellows().filter(|peer| peer.agreed >= doubt.differs);
        doubt.differs > doubt.agreed
            && agreeing.count() + 1 >= self.quorum().live()
            && (memory.pending.is_empty() || memory.base_round() >= doubt.differs)
    }

    /// The first slot from `round` on that had a batch, and so could make results differ.
    fn first_command_slot(&self, round: Round) -> Result<Slot, Fault> {
        for round in (0..64).map(|offset| round.plus(offset)) {
            let Some((entry, _)) =
                self.store
                    .entry(&self.memory.index, self.memory.epoch, round)?
            else {
                break;
            };
            let mut lanes = self.quorum().replicas().zip(entry.0);
            if let Some((lane, _)) = lanes.find(|(_, value)| matches!(value, Some(Value::Batch(_))))
            {
                return Ok(round.slot(lane, self.quorum()));
            }
        }
        Ok(self.first_slot(round))
    }

    /// The position from which its state is known to be its own alone.
    pub(super) fn diverged_at(&self) -> Option<Round> {
        self.memory
            .doubt
            .filter(|doubt| doubt.diverged)
            .map(|doubt| doubt.differs)
    }

    pub(super) fn is_diverged(&self) -> bool {
        self.diverged_at().is_some()
    }

    /// Whether it leaves the choice between differing states to its operator.
    pub(super) fn is_halted(&self) -> bool {
        self.is_diverged() && self.setup.tuning.on_divergence == OnDivergence::Halt
    }
}

pub(super) const HALTED: &str = "replicas compute different states from one log, and recovery.on_divergence is \"halt\"; \
     make `apply` deterministic and restart them";
