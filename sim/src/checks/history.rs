//! The one sequence of commands that every correct replica must apply.

use std::collections::{BTreeMap, BTreeSet};

use smr_engine::{
    Digest, StateMachine, Timestamp,
    client::{Error, Outcome},
    execute::MAX_TIME_LAG,
};

use super::reads::Reads;
use crate::{
    calls::{CallRecord, Ending},
    failure::{Checked, Promise, require},
    witness::{CallId, Sighting, Witness, extend_chain},
};

/// Each place is set by the first correct replica that reaches it.
#[derive(Debug, Default)]
pub struct History {
    applied: Vec<Sighting>,
    places: BTreeMap<CallId, usize>,
    /// Commands whose client was told that they did not apply, and never will.
    denied: BTreeSet<CallId>,
    /// The number of commands up to the last that was acknowledged.
    acknowledged: usize,
    reads: Reads,
    /// The application's state after so many commands.
    states: BTreeMap<u64, Digest>,
    /// No correct replica's wall clock has been further.
    pub(super) latest_clock: Timestamp,
    /// Nor has any honest replica's been further behind the world's, in milliseconds.
    pub(super) slowest_clock: i64,
}

impl History {
    /// The number of commands that have applied.
    pub fn len(&self) -> u64 {
        self.applied.len() as u64
    }

    /// Whether none has.
    pub fn is_empty(&self) -> bool {
        self.applied.is_empty()
    }

    /// How a command applied, if it has.
    pub fn of(&self, call: CallId) -> Option<&Sighting> {
        self.places.get(&call).map(|place| &self.applied[*place])
    }

    pub(super) fn sightings(&self) -> &[Sighting] {
        &self.applied
    }

    /// How many commands came before a call, and whether it is in the log itself.
    pub(crate) fn place(&self, call: CallId) -> Option<(u64, bool)> {
        let logged = self.places.get(&call).map(|place| (*place as u64, true));
        logged.or(self.reads.place(call).map(|place| (place, false)))
    }

    pub(super) fn began(&mut self, call: CallId) {
        self.reads.began(call, self.acknowledged as u64);
    }

    pub(super) fn applied(&mut self, node: usize, seen: Sighting, calls: &[CallRecord]) -> Checked {
        if seen.is_query {
            self.reads.saw(seen);
            return Ok(());
        }
        let (index, CallId(id)) = (seen.index, seen.id);
        let Some(first) = self.applied.get(index as usize) else {
            return self.extend(node, seen, calls);
        };
        require!(
            (first.id, &first.command, first.context) == (seen.id, &seen.command, seen.context),
            OneLog,
            "at place {index}, node {node} applies command {id} with {:?}, after command {} with {:?}",
            seen.context,
            first.id.0,
            first.context
        );
        require!(
            first.output == seen.output,
            Determinism,
            "command {id} gives {:?} at node {node}, after it gave {:?}",
            seen.output,
            first.output
        );
        Ok(())
    }

    fn extend(&mut self, node: usize, seen: Sighting, calls: &[CallRecord]) -> Checked {
        let (index, CallId(id)) = (seen.index, seen.id);
        require!(
            index == self.len(),
            OneLog,
            "node {node} holds a state of {index} commands, which no correct replica computed"
        );
        let call = calls.get(id as usize);
        let call = call
            .filter(|call| (call.client, &call.command) == (seen.context.client, &seen.command));
        let Some(call) = call else {
            let message = format!("node {node} applies a command {id} that no client signed");
            return Err((Promise::NoIntrusion, message));
        };
        require!(
            !self.places.contains_key(&seen.id),
            ExactlyOnce,
            "node {node} applies command {id} a second time"
        );
        require!(
            !call.follows || self.places.contains_key(&CallId(id - 1)),
            Answers,
            "node {node} applies command {id} before the one that it must follow"
        );
        require!(
            !self.denied.contains(&seen.id),
            Answers,
            "node {node} applies command {id}, whose client was told that it never would"
        );
        require!(
            seen.context.time <= self.latest_clock,
            AgreedClock,
            "command {id} applies at {}, ahead of every correct clock",
            seen.context.time
        );
        // Clocks are read in whole milliseconds, at the client and at the replicas.
        let sent = call.sent.0.saturating_add_signed(self.slowest_clock);
        let lag = sent.saturating_sub(seen.context.time.0);
        require!(
            u128::from(lag) <= MAX_TIME_LAG.as_millis() + 2,
            AgreedClock,
            "command {id} applies {lag} ms behind the moment at which it was sent"
        );
        self.places.insert(seen.id, self.applied.len());
        self.applied.push(seen);
        Ok(())
    }

    pub(super) fn told(&mut self, call: CallId, ending: &Ending, is_revoked: bool) -> Checked {
        let (place, CallId(id)) = (self.places.get(&call).copied(), call);
        match ending {
            Ending::Applied(output) => {
                if place.is_none()
                    && let Some(read_at) = self.reads.told(call, output)?
                {
                    self.acknowledged = self.acknowledged.max(read_at as usize);
                    return Ok(());
                }
                let truth = place.map(|place| &self.applied[place].output);
                require!(
                    truth == Some(output),
                    Answers,
                    "the client of command {id} is told {output:?}, and the truth is {truth:?}"
                );
                self.acknowledged = self.acknowledged.max(place.map_or(0, |place| place + 1));
            }
            Ending::Failed(error) if error.outcome() == Outcome::NotApplied => {
                let has_cause = match error {
                    Error::Refused(_) => is_revoked,
                    error => matches!(error, Error::Skipped | Error::OtherVersion { .. }),
                };
                require!(
                    place.is_none() && has_cause,
                    Answers,
                    "the client of the valid command {id} is told: {error}"
                );
                self.denied.insert(call);
            }
            Ending::Failed(_) => {}
        }
        Ok(())
    }

    /// Checks a replica that has caught up.
    pub(super) fn holds<S: StateMachine>(&mut self, node: usize, state: &Witness<S>) -> Checked {
        let count = state.count;
        require!(
            count >= self.acknowledged as u64,
            Answers,
            "node {node} holds {count} commands, and {} were acknowledged",
            self.acknowledged
        );
        let past = self.applied.iter().take(count as usize);
        require!(
            state.chain
                == past.fold(Digest::default(), |chain, sighting| extend_chain(
                    chain,
                    sighting.id
                )),
            OneLog,
            "the state of node {node} has another past than the log"
        );
        let mut bytes = Vec::new();
        let written = state.app.snapshot(&mut bytes);
        let digest = Digest::of("state", &[&bytes]);
        require!(
            written.is_ok() && *self.states.entry(count).or_insert(digest) == digest,
            Determinism,
            "after the same {count} commands, node {node} has another state than its peers"
        );
        Ok(())
    }
}
