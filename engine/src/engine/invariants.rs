//! What a legal memory is, checked in part at every call and in full at every tick.

use super::{Engine, MAX_GENERATIONS, MAX_PENDING};
use crate::{Round, replicated::MAX_ORIGINS, store::Fault};

fn damage(what: &str) -> Fault {
    Fault::Damage(what.into())
}

impl Engine {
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
        self.check_past();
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

    /// Learns the lineage of its epoch from its peers, and lets go of what its log has passed.
    fn check_past(&mut self) {
        let (epoch, durable) = (self.memory.epoch, self.memory.durable());
        let told = self.lineage_by_peers(epoch).filter(|it| !it.0.is_empty());
        let told = told.filter(|it| **it != self.memory.past.lineage).cloned();
        let (past, due) = (&mut self.memory.past, &mut self.memory.due);
        if let Some(lineage) = told.filter(|_| past.rescued.is_none_or(|it| it.epoch == epoch)) {
            (past.lineage, due.standing) = (lineage, true);
        }
        past.lineage.0.truncate(MAX_ORIGINS);
        due.standing |= (past.rescued)
            .take_if(|it| it.epoch == epoch && it.round <= durable)
            .is_some();
        due.standing |= (past.strayed)
            .take_if(|_| self.memory.standing.is_intact())
            .is_some();
        if past.rescued.is_none() {
            self.spare = None;
        }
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
}
