//! Downloads a snapshot, and goes on from it if it is certified.

use smr_mvc::ReplicaId;

use super::{memory::Parts, state::Engine};
use crate::{
    execute::State,
    heal::{Recovery, StallWatch, Succession, Work, standing_after},
    id::Digest,
    peers::Offence,
    status::Event,
    store::{Certificate, Checkpoint, Fault},
    sync::{Download, Piece, Search, is_step_forward, peers_certificate},
    wire::PieceName,
};

impl Engine {
    /// Starts, changes or ends the download of a certified state.
    pub(super) fn choose_download(&mut self) -> Result<(), Fault> {
        let now = self.now;
        let (facts, timing, Parts { sync, heal, .. }) = self.split();
        let stuck = heal.stall.is_stalled();
        let recovering = heal.recoverer.current().is_some();
        let Some(search) = Search::review(
            &mut sync.downloader,
            facts,
            (now, timing),
            stuck,
            recovering,
        ) else {
            return Ok(());
        };
        let best = |engine: &Engine, begun: &[Digest]| {
            let retry = &engine.memory.pace.retry;
            search.best(engine.facts(), retry, engine.timing(), begun)
        };
        let (mut next, mut begun) = (best(self, &[]), Vec::new());
        // After a restart, it goes on with the snapshot that is partly on its disk.
        if next.is_some() && self.memory.sync.downloader.is_fresh() {
            begun = self.store.snapshots()?;
            next = best(self, &begun);
        }
        while let Some(target) = next {
            let mut offences = Vec::new();
            let certificate =
                peers_certificate(&self.setup, &mut self.memory.peers, &target, &mut offences);
            self.blame(offences);
            if certificate.is_some() {
                return match self.succession(&target)? {
                    Some(_) => self.start_download(target.digest, certificate),
                    None => Ok(()),
                };
            }
            next = best(self, &begun);
        }
        Ok(())
    }

    pub(super) fn start_download(
        &mut self,
        snapshot: Digest,
        certificate: Option<Certificate>,
    ) -> Result<(), Fault> {
        self.memory
            .sync
            .downloader
            .start(&self.store, snapshot, certificate, self.now)?;
        self.advance_download()
    }

    pub(super) fn receive_piece(
        &mut self,
        from: ReplicaId,
        name: PieceName,
        bytes: &[u8],
    ) -> Result<(), Fault> {
        match self
            .memory
            .sync
            .downloader
            .receive(&self.store, (from, name), bytes, self.now)?
        {
            Piece::Unwanted => Ok(()),
            Piece::Slice => {
                let (facts, timing, Parts { pace, .. }) = self.split();
                if let Some(peer) = facts.peers.get(from) {
                    pace.retry.note_slice(peer, timing);
                }
                Ok(())
            }
            Piece::Forged => {
                self.memory.pace.retry.pass_over(from, self.now);
                self.blame([Offence {
                    peer: from,
                    what: "a piece of a snapshot that does not verify",
                }]);
                Ok(())
            }
            Piece::Manifest => {
                self.note_delivery(from);
                self.advance_download()
            }
            Piece::Chunk => {
                self.memory.heal.stall = StallWatch::new(self.now);
                self.note_delivery(from);
                // Loading excuses a stall, so it must follow progress that a liar cannot repeat.
                if let Some(finished) = self.finish_download()?.filter(Download::is_loading) {
                    self.memory.sync.downloader.begin_loading(finished);
                }
                Ok(())
            }
        }
    }

    /// `from` gave something that this replica lacked, and it verifies.
    pub(super) fn note_delivery(&mut self, from: ReplicaId) {
        let (facts, timing, Parts { pace, .. }) = self.split();
        pace.retry.note_delivery(from, facts.peers, timing);
    }

    /// Installs the download at once, if it turns out that all of it was on disk.
    fn advance_download(&mut self) -> Result<(), Fault> {
        let certificate = self
            .finish_download()?
            .and_then(|finished| finished.certificate);
        certificate.map_or(Ok(()), |certificate| self.install(&certificate))
    }

    fn finish_download(&mut self) -> Result<Option<Download>, Fault> {
        self.memory.pace.retry.advance(self.now);
        let finished = self.memory.sync.downloader.finish(&self.store)?;
        self.off_path_due |= finished.is_some();
        Ok(finished)
    }

    /// Goes on from a downloaded snapshot, with the `state` that a job has read from it.
    pub(super) fn finish_loading(
        &mut self,
        checkpoint: Checkpoint,
        state: Option<State>,
    ) -> Result<(), Fault> {
        let Some(certificate) = self.memory.sync.downloader.end_loading(&checkpoint) else {
            return Ok(());
        };
        self.loaded = state.map(|state| (checkpoint, state));
        let installed = self.install(&certificate);
        self.loaded = None;
        installed
    }

    /// Goes on from a certified snapshot that is on disk.
    pub(super) fn install(&mut self, certificate: &Certificate) -> Result<(), Fault> {
        let (target, (epoch, round)) = (certificate.checkpoint, self.position());
        if !is_step_forward(self.facts(), &target) {
            return Ok(());
        }
        let is_whole = self.loaded.is_some() || self.store.is_whole(&target.digest)?;
        if !self.setup.verifies(certificate) || !is_whole {
            return Err(Fault::damage("the state to install does not verify"));
        }
        // A replica whose snapshot was damaged comes back to an epoch that it has votes in.
        let new_epoch = target.epoch != epoch && !self.store.scan()?.mentions(target.epoch);
        let diverged = self.facts().is_diverged();
        let Some(succession) = self.succession(&target)? else {
            return Ok(());
        };
        let recoverer = &self.memory.heal.recoverer;
        let effort = recoverer.current().map(Recovery::effort);
        let work = recoverer.work_towards(self.facts(), &target);
        let standing = standing_after(self.facts(), target.epoch, new_epoch, work.is_some());
        let replaces_state =
            succession.stake.is_none() && (diverged || work.is_some_and(Work::is_borrowed));
        if new_epoch || diverged || succession.stake.is_some() {
            self.give_up(succession, Some(certificate), standing)?;
        } else {
            self.memory.journal.set_standing(standing);
            self.save()?;
            self.store
                .save_certificate_of(certificate, &succession.lineage)?;
            self.reload_after_change()?;
        }
        if self.memory.sync.checkpoints.base() != Some(&target) {
            return Err(Fault::Unfit(
                "a certified snapshot is not the state that its certificate names".into(),
            ));
        }
        self.memory.sync.checkpoints.request_prune();
        if replaces_state {
            let own = self.setup.first_slot(round);
            self.report_given_up(format!(
                "its own state at slot {own}, which differed from its peers'"
            ));
        }
        if new_epoch && !self.setup.is_opening_epoch(target.epoch) {
            self.memory.heal.recoverer.note_entered(self.now, effort);
            self.counters.recoveries = self.counters.recoveries.saturating_add(1);
            self.report(Event::Recovered(target.epoch));
        } else {
            self.report(Event::Fetched {
                slot: self.setup.first_slot(target.round),
            });
        }
        if diverged && !new_epoch {
            self.report_repair("took the state that the other replicas certified".into());
        }
        Ok(())
    }

    /// What going on from `target` comes to. `None` while that is unknown, or awaits an operator.
    fn succession(&mut self, target: &Checkpoint) -> Result<Option<Succession>, Fault> {
        let facts = self.facts();
        let succession = match self.memory.heal.recoverer.work_towards(facts, target) {
            Some(work) => Some(work.succession(target.epoch)),
            None => Succession::to_checkpoint(facts, &self.store, target, self.is_stalled())?,
        };
        Ok(succession.filter(|succession| self.may_give_up(succession.stake.as_ref())))
    }
}
