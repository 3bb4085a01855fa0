//! How far a replica has applied the log, and with what results.

use std::mem;

use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId};

use super::{
    apply::{Applier, Effects, Reply, Setting},
    budget::Budget,
    clients::ClientTable,
    erased::{AnyMachine, Ran},
    head::{Head, Trace},
    regime::Ruleset,
    state::State,
};
use crate::{
    batch::{Batch, Entry},
    codec,
    feed::Position,
    id::{Digest, Epoch, Round, Timestamp},
    machine::Context,
    query::Query,
    request::{Packed, Request, Terms, Wish, tag},
    seal::Bulk,
    store::Fault,
};

/// How many earlier traces are kept, to compare with those of peers that trail a little.
const TRACES: usize = 16;

/// The replicated state but for the application's, which is too large to seal.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Execution {
    /// The epoch of the log.
    epoch: Epoch,
    head: Head,
    clients: Bulk<ClientTable>,
    /// The traces before `head`'s, oldest first.
    traces: Vec<Trace>,
}

impl Execution {
    /// Before the first round.
    pub fn first(lanes: usize) -> Execution {
        Execution::resume(Epoch(0), Head::first(lanes), ClientTable::default())
    }

    /// Goes on from a checkpoint of `epoch`.
    pub fn resume(epoch: Epoch, head: Head, clients: ClientTable) -> Execution {
        Execution {
            epoch,
            head,
            clients: Bulk(clients),
            traces: Vec::new(),
        }
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn head(&self) -> &Head {
        &self.head
    }

    /// The number of rounds applied.
    pub fn round(&self) -> Round {
        self.head.round
    }

    pub fn position(&self) -> (Epoch, Round) {
        (self.epoch, self.head.round)
    }

    /// Whether the state says that the era has closed. The next round verifies that.
    pub fn is_closed(&self) -> bool {
        self.head.tenure.closing.is_some()
    }

    pub fn clients(&self) -> &ClientTable {
        &self.clients
    }

    /// Applies the next round, live or in a replay.
    pub fn apply(
        &mut self,
        app: &mut AnyMachine,
        setting: Setting,
        entry: &Entry,
        batches: Vec<(Digest, Batch)>,
    ) -> Result<Effects, Fault> {
        self.traces.push(self.head.trace);
        self.traces
            .drain(..self.traces.len().saturating_sub(TRACES));
        let mut applier = Applier {
            head: &mut self.head,
            clients: &mut self.clients,
            app,
            setting,
        };
        applier.round(entry, batches)
    }

    /// The place after the last notification.
    pub fn emitted(&self) -> Position {
        Position {
            epoch: self.epoch,
            number: self.head.emitted,
        }
    }

    /// When the state machine is to be woken, under rules that do that.
    pub fn wake_at(&self, app: &AnyMachine) -> Option<Timestamp> {
        let regime = &self.head.regime;
        (regime.founded && regime.rules == Ruleset::Fair && !self.is_closed())
            .then(|| app.wake_at())?
    }

    /// Answers what it can of `query`, out of `budget`.
    ///
    /// The agreed time stands still while no round runs. So an output counts only if it is the
    /// same at the moment of sending, and none does once a timer is due.
    pub fn query(
        &self,
        app: &AnyMachine,
        quorum: Quorum,
        query: &Query,
        budget: &mut Budget,
    ) -> Packed {
        let (Terms { sent, manner }, regime) = (query.terms, &self.head.regime);
        let context = Context {
            slot: self.head.slot(ReplicaId::new(0), quorum),
            client: query.session.client,
            time: self.head.time(quorum),
            epoch: self.epoch,
        };
        let later = (sent > context.time).then_some(Context {
            time: sent,
            ..context
        });
        let is_answerable = Budget::default().is_within(*budget)
            && regime.founded
            // The next era may be serving already.
            && !self.is_closed()
            && regime.serves(manner.dialect, app.version())
            && self
                .wake_at(app)
                .is_none_or(|due| due > sent.max(context.time));
        let mut ran = match manner.wish {
            _ if !is_answerable => Ran::default(),
            Wish::Amend => Ran::default(),
            Wish::Position => Ran::without_applying(&query.commands, &[tag::OK]),
            Wish::Output | Wish::Both => codec::with_canon(regime.rules.canon(), || {
                app.query(&query.commands, (&context, later.as_ref()), *budget)
            }),
        };
        if manner.wish != Wish::Output {
            ran.add_positions(self.emitted(), 0);
        }
        *budget = budget.minus(ran.spent);
        Packed(ran.outputs.into())
    }

    /// The trace as it was at `position`, if that is recent.
    pub fn trace_at(&self, position: Round) -> Option<Trace> {
        let back = usize::try_from(self.head.round.0.checked_sub(position.0)?).ok()?;
        let mut newest_first = [&self.head.trace]
            .into_iter()
            .chain(self.traces.iter().rev());
        newest_first.nth(back).copied()
    }

    /// A copy of the whole replicated state.
    pub fn capture(&self, app: &AnyMachine) -> State {
        State {
            head: self.head.clone(),
            clients: self.clients.0.clone(),
            app: app.clone(),
        }
    }

    /// Moves the whole replicated state out, ahead of a reload.
    pub fn take_state(&mut self, app: AnyMachine) -> State {
        State {
            head: self.head.clone(),
            clients: mem::take(&mut self.clients),
            app,
        }
    }

    /// What the client table knows of the bundle, as a reply of `lane`.
    pub fn recall(&self, request: &Request, lane: ReplicaId) -> Option<Reply> {
        let (session, sequence, past) = match request {
            Request::Ask(session, sequence) => {
                (*session, *sequence, self.clients.recall(session, *sequence))
            }
            Request::Submit(bundle) => (bundle.session, bundle.sequence, self.clients.past(bundle)),
        };
        Some(past?.into_reply(session, sequence, lane))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Bench, id, passes};

    #[test]
    fn recent_traces_are_kept_by_position() {
        let (mut bench, mut traces) = (Bench::new(), Vec::new());
        for stamp in 0..20 {
            traces.push(bench.execution.head().trace);
            bench.apply(passes(stamp));
        }
        let trace_at = |position| bench.execution.trace_at(Round(position));
        assert_eq!(
            [trace_at(4), trace_at(19)],
            [Some(traces[4]), Some(traces[19])]
        );
        assert_eq!([trace_at(3), trace_at(21)], [None, None]);
    }

    #[test]
    fn a_bundle_that_applied_is_recalled_with_the_same_verdict() {
        let mut bench = Bench::new();
        let request = Request::Submit(bench.bundle(5));
        assert!(bench.execution.recall(&request, id(0)).is_none());
        let verdict = bench.add(5).replies[0].verdict;
        assert_eq!(
            bench.execution.recall(&request, id(0)).unwrap().verdict,
            verdict
        );
    }
}
