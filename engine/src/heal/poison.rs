//! Notices a command that kills or hangs the process, and declines to apply it once more.
//!
//! A mark on disk says which round is being applied. A process that finds one applies that round
//! with care, and marks each command. One that finds a command's mark names the command, and
//! waits for an operator's order to skip it. It still votes, so that its peers get as far.
//! The process after that tries again, as the build or the machine may have been mended.

use std::sync::{Arc, Mutex, PoisonError};

use serde::{Deserialize, Serialize};

use crate::{
    batch::{Batch, Nonce},
    execute::Cursor,
    id::Digest,
    request::{Bundle, CommandName},
    seal::Bulk,
    status::StuckCommand,
    store::{Mark, Stage, Store},
};

/// How much of a command its operator is shown.
const SHOWN_BYTES: usize = 128;

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Poison {
    /// The mark on disk, if it is about a round that is yet to apply.
    mark: Option<Mark>,
    skips: Bulk<Vec<Digest>>,
    /// Found again at each tick, for as long as it holds.
    stuck: Option<StuckCommand>,
}

/// How to apply a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Care {
    Usual,
    /// Mark each command.
    EachCommand,
    Decline,
}

fn describe(name: CommandName, bundle: &Bundle) -> Option<StuckCommand> {
    let command = match name.index {
        Some(index) => bundle.commands.items().nth(index as usize)?,
        None => &[],
    };
    let shown = &command[..command.len().min(SHOWN_BYTES)];
    Some(StuckCommand {
        slot: name.slot,
        client: bundle.session.client,
        index: name.index,
        size: command.len() as u64,
        start: shown.escape_ascii().to_string(),
        ticket: name.ticket(),
        round_ticket: name.round_ticket(),
    })
}

impl Poison {
    pub fn resume(store: &Store) -> std::io::Result<Poison> {
        Ok(Poison {
            mark: store.mark(),
            skips: Bulk(store.skips()?),
            stuck: None,
        })
    }

    pub fn skips(&self) -> &[Digest] {
        &self.skips
    }

    pub fn stuck(&self) -> Option<&StuckCommand> {
        self.stuck.as_ref()
    }

    pub fn skip(&mut self, ticket: Digest, store: &Store) -> std::io::Result<()> {
        (self.skips, self.stuck) = (Bulk(store.add_skip(ticket)?), None);
        Ok(())
    }

    /// Has the next round looked at afresh, and with `retry` has it applied.
    pub fn reconsider(&mut self, retry: bool) {
        if self.stuck.take().is_some()
            && let Some(mark) = self.mark.as_mut().filter(|_| retry)
        {
            mark.stage = Stage::Round;
        }
    }

    /// Decides on the round that `entering` names, and leaves a mark.
    pub fn enter(&mut self, entering: Mark, batches: &[(Digest, Batch)], store: &Store) -> Care {
        let found = self.mark.filter(|mark| mark.chain == entering.chain);
        let suspect = found.and_then(|mark| match mark.stage {
            Stage::Command(name) => Some(name),
            Stage::Declined(name) if mark.run == entering.run => Some(name),
            Stage::Declined(_) | Stage::Round => None,
        });
        let is_skipped = |ticket| self.skips.contains(&ticket);
        let suspect =
            suspect.filter(|name| !is_skipped(name.ticket()) && !is_skipped(name.round_ticket()));
        self.stuck = suspect.and_then(|name| {
            let mut bundles = batches.iter().flat_map(|(_, batch)| &batch.bundles);
            describe(
                name,
                bundles.find(|bundle| bundle.signature == name.signature)?,
            )
        });
        if let Some(name) = suspect.filter(|_| self.stuck.is_some()) {
            let stage = Stage::Declined(name);
            self.mark = Some(Mark { stage, ..entering });
            if self.mark != found {
                store.write_mark(self.mark.as_ref());
            }
            return Care::Decline;
        }
        // Otherwise it stays: rounds that were applied and not saved come again before its own.
        self.mark.take_if(|_| found.is_some());
        store.write_mark(Some(&entering));
        found.map_or(Care::Usual, |_| Care::EachCommand)
    }
}

/// Lets another thread see which command the engine is applying.
#[derive(Clone)]
pub struct Lookout {
    pub(crate) cursor: Arc<Cursor>,
    /// The round that is being applied, and whether its mark now names a command.
    round: Arc<Mutex<Option<(Mark, bool)>>>,
    store: Store,
}

impl Lookout {
    pub(crate) fn new(store: Store) -> Lookout {
        Lookout {
            cursor: Arc::default(),
            round: Arc::default(),
            store,
        }
    }

    pub(crate) fn enter(&self, run: Nonce, chain: Digest) -> Mark {
        let stage = Stage::Round;
        let mark = Mark { run, chain, stage };
        *self.round.lock().unwrap_or_else(PoisonError::into_inner) = Some((mark, false));
        mark
    }

    /// Marks a command of the present round.
    pub(crate) fn mark(&self, name: CommandName) {
        let mut round = self.round.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((mark, names_command)) = &mut *round {
            let stage = Stage::Command(name);
            self.store.write_mark(Some(&Mark { stage, ..*mark }));
            *names_command = true;
        }
    }

    /// The round is over. Its own mark may stay, as that costs the next process only some care.
    pub(crate) fn leave(&self) {
        let mut round = self.round.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, true)) = round.take() {
            self.store.write_mark(None);
        }
    }

    /// The command that is being applied.
    pub fn command(&self) -> Option<StuckCommand> {
        let (name, bundle) = self.cursor.get()?;
        describe(name, &bundle)
    }

    /// Has the next process decline `command`, unless this one gets past it first.
    pub fn report_hang(&self, command: &StuckCommand) {
        let applying = self.cursor.get().map(|(name, _)| name);
        if let Some(name) = applying.filter(|name| name.ticket() == command.ticket) {
            self.mark(name);
        }
    }
}
