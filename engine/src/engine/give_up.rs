//! The one way in which a replica gives up state, and what it weighs before it does.

use super::{
    Engine,
    consent::{Decider, Stake, ticket},
};
use crate::{
    Digest, Epoch, Event, Loss, Order, Round, Ruling,
    replicated::{Lineage, MAX_ORIGINS},
    store::{Certificate, Checkpoint, Fault, Log, MAX_LOSSES, Standing, snapshot_name},
};

/// What a replica goes on from, in place of all that it has.
pub(super) struct Successor<'a> {
    /// A certified state whose snapshot is on disk; or none, to fetch one later.
    pub state: Option<&'a Certificate>,
    pub standing: Standing,
    pub lineage: Lineage,
}

impl Engine {
    /// Replaces this replica's history by `successor`, unless `stake` awaits an operator.
    /// Says whether it did. Nothing else takes a log, or a state with no newer one, out of use.
    pub(super) fn give_up(
        &mut self,
        successor: Successor,
        stake: Option<Stake>,
    ) -> Result<bool, Fault> {
        // Loss is a decision.
        if stake.as_ref().is_some_and(|it| !self.may_give_up(it)) {
            return Ok(false);
        }
        // It is on record before any file moves, so that no crash can hide it.
        let set = match &stake {
            Some(stake) => self.record_loss(stake)?,
            None => self.store.next_aside()?,
        };
        let kept = successor.state.map(|it| it.checkpoint);
        if let Some(certificate) = successor.state {
            (self.memory.standing, self.memory.due.standing) = (successor.standing, true);
            self.save()?;
            self.store.save_certificate(certificate)?;
        }
        let past = &mut self.memory.past;
        (past.lineage, past.strayed) = (successor.lineage, None);
        // A state from memory that lies ahead in the same epoch may still be the last copy.
        let is_ahead = |it: &Checkpoint| kept.is_some_and(|at| at.epoch == it.epoch && at < *it);
        past.rescued = past.rescued.filter(is_ahead);
        // Files are kept, not removed.
        self.start_over(set, kept.as_ref(), successor.standing)?;
        self.reload_after_change()?;
        if let Some(stake) = stake {
            self.gave_up(stake.loses);
        }
        Ok(true)
    }

    /// Whether `stake` may be given up now. If not, the replica asks its operator.
    pub(super) fn may_give_up(&mut self, stake: &Stake) -> bool {
        if (self.memory.consent).covers(stake, self.setup.tuning.on_loss) {
            return true;
        }
        let (since, fresh) = (self.since(), self.memory.draw(&self.setup, self.now));
        self.memory.consent.ask(stake, since, fresh);
        false
    }

    /// Adds to the file of losses, and gives the number of the set for its files.
    fn record_loss(&mut self, stake: &Stake) -> Result<u32, Fault> {
        let (mut losses, set) = (self.store.losses()?, self.store.next_aside()?);
        losses.truncate(MAX_LOSSES - 1);
        losses.push(Loss {
            ticket: ticket(&stake.plan, self.memory.draw(&self.setup, self.now)),
            at: self.now.wall,
            what: stake.loses.clone(),
            aside: Some(set),
        });
        self.store.save_losses(&losses)?;
        Ok(set)
    }

    /// Moves every file into `set` but those of `keep`, and starts an empty log.
    pub(super) fn start_over(
        &mut self,
        set: u32,
        keep: Option<&Checkpoint>,
        standing: Standing,
    ) -> Result<(), Fault> {
        self.memory.standing = standing;
        let mut names = Log::replace(&self.store, self.memory.preamble())?;
        names.extend(self.store.certificate_files()?);
        names.extend(self.store.snapshots()?.iter().map(snapshot_name));
        let states = keep.into_iter().chain(&self.memory.past.rescued);
        let mut kept: Vec<String> = states.map(|it| snapshot_name(&it.digest)).collect();
        kept.extend(keep.map(Checkpoint::file_name));
        names.retain(|name| !kept.contains(name));
        Ok(self.store.set_aside_as(set, &names)?)
    }

    pub(super) fn obey(&mut self, order: &Order) -> Result<(), Fault> {
        if !order.binds(self.setup.me, &self.setup.members, &*self.setup.signer) {
            return Ok(());
        }
        self.news = true;
        match order.ruling {
            Ruling::Accept => self.memory.consent.accept(&order.ticket),
            Ruling::Acknowledge => {
                let mut losses = self.store.losses()?;
                if let Some(found) = losses.iter().position(|it| it.ticket == order.ticket) {
                    losses.remove(found);
                    self.store.save_losses(&losses)?;
                }
                self.memory.consent.set_losses(losses);
            }
        }
        Ok(())
    }

    pub(super) fn gave_up(&mut self, what: String) {
        self.counters.states_given_up = self.counters.states_given_up.saturating_add(1);
        self.report(Event::GaveUp(format!(
            "{what}; the old files are kept as aside-* in the data folder"
        )));
    }

    /// The lineage that `t + 1` peers, and so a correct one, give for `epoch`.
    pub(super) fn lineage_by_peers(&self, epoch: Epoch) -> Option<&Lineage> {
        let peers = self.memory.peers.iter();
        let given = peers.filter(|it| it.header.epoch == epoch && it.header.promise == epoch);
        let given = given.map(|peer| &peer.checkpoints.lineage);
        let is_agreed = |it: &&Lineage| {
            (epoch == Epoch(0) || it.origin_of(epoch).is_some())
                && given.clone().filter(|other| other == it).count() >= self.quorum().weak()
        };
        given.clone().find(is_agreed)
    }

    /// The log's hash chain at `position`, if this replica still knows it.
    pub(super) fn chain_at(&self, position: Round) -> Result<Option<Digest>, Fault> {
        let memory = &self.memory;
        if position >= memory.head.round {
            return Ok((position == memory.head.round).then_some(memory.head.chain));
        }
        let Some(last) = position.0.checked_sub(1).map(Round) else {
            return Ok(None);
        };
        let entry = self.store.entry(&memory.index, memory.epoch, last)?;
        Ok(entry.map(|(_, chain)| chain))
    }

    /// The commands of its own that a cluster in `epoch` lacks, having come as far as `reached`.
    pub(super) fn stake_against(
        &self,
        epoch: Epoch,
        reached: Round,
        decider: Decider,
    ) -> Result<Option<Stake>, Fault> {
        let memory = &self.memory;
        let theirs = self.lineage_by_peers(epoch).cloned().unwrap_or_default();
        let logged = memory.clients.busy_until().map(|end| (memory.epoch, end));
        let rescued = memory.past.rescued.map(|it| (it.epoch, it.round));
        let forked = match theirs.exit_from(memory.epoch) {
            Some(exit) => self
                .chain_at(exit.round)?
                .is_some_and(|it| it != exit.chain),
            None => false,
        };
        let lacking = |(own, end): (Epoch, Round)| {
            let kept = kept_until((own, end), &memory.past.lineage, (epoch, reached), &theirs);
            let kept = if forked { Round(0) } else { kept };
            (kept < end).then_some((own, kept, end))
        };
        let Some((own, kept, end)) = rescued.into_iter().chain(logged).find_map(lacking) else {
            return Ok(None);
        };
        let name = [own.0, end.0, epoch.0].map(u64::to_le_bytes);
        let (from, to) = (self.first_slot(kept), self.first_slot(end));
        Ok(Some(Stake {
            plan: Digest::of("smr own stake 1", &[name.as_flattened()]),
            decider,
            holdings: vec![(self.setup.me, format!("epoch {own}, up to slot {to}"))],
            keeps: format!(
                "the history of epoch {epoch}, in which the other replicas have gone on"
            ),
            loses: format!(
                "the commands in slots {from} to {to} of epoch {own}, which replica {} holds \
                 and the cluster lacks",
                self.setup.me
            ),
        }))
    }
}

/// How much of one history, up to `end` of its epoch, is also part of another.
fn kept_until(
    (mut epoch, end): (Epoch, Round),
    lineage: &Lineage,
    (their_epoch, reached): (Epoch, Round),
    theirs: &Lineage,
) -> Round {
    let mut shared = end;
    for _ in 0..=MAX_ORIGINS {
        if epoch == their_epoch {
            return shared.min(reached);
        }
        if let Some(exit) = theirs.exit_from(epoch) {
            return shared.min(exit.round);
        }
        let Some(origin) = lineage.origin_of(epoch) else {
            break;
        };
        (epoch, shared) = (origin.epoch, shared.min(origin.round));
    }
    Round(0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replicated::Point;

    fn child(epoch: u64, of: u64, round: u64) -> Lineage {
        let from = Point {
            epoch: Epoch(of),
            round: Round(round),
            ..Point::default()
        };
        Lineage::default().then(Epoch(epoch), from)
    }

    #[test]
    fn a_higher_epoch_keeps_only_what_its_lineage_passes_through() {
        let kept = |own, lineage: &Lineage, theirs: &Lineage| {
            kept_until(
                (Epoch(own), Round(20)),
                lineage,
                (Epoch(9), Round(99)),
                theirs,
            )
            .0
        };
        let none = Lineage::default();
        assert_eq!(kept(0, &none, &child(9, 0, 25)), 20);
        assert_eq!(kept(0, &none, &child(9, 0, 12)), 12);
        assert_eq!(kept(0, &none, &none), 0);
        // Siblings share what both took from their parent.
        assert_eq!(kept(5, &child(5, 0, 8), &child(9, 0, 12)), 8);
        assert_eq!(kept(5, &child(5, 0, 20), &child(9, 0, 20)), 20);
    }
}
