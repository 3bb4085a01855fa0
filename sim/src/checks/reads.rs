//! A read that skips the log must fit into it: after all that was told before the read began.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::{
    failure::Promise,
    witness::{CallId, Sighting},
};

#[derive(Debug, Default)]
pub(super) struct Reads {
    /// How many commands had been told of when each call began.
    floors: BTreeMap<CallId, u64>,
    /// The outputs that correct replicas had for it, each after so many commands.
    seen: BTreeMap<CallId, Vec<(u64, Option<Bytes>)>>,
    places: BTreeMap<CallId, u64>,
}

impl Reads {
    pub fn began(&mut self, call: CallId, told: u64) {
        self.floors.insert(call, told);
    }

    pub fn saw(&mut self, seen: Sighting) {
        self.seen
            .entry(seen.id)
            .or_default()
            .push((seen.index, seen.output));
    }

    pub fn place(&self, call: CallId) -> Option<u64> {
        self.places.get(&call).copied()
    }

    /// Gives the earliest place that explains what the client was told, if the call was such a read.
    pub fn told(
        &mut self,
        call: CallId,
        output: &Option<Bytes>,
    ) -> Result<Option<u64>, (Promise, String)> {
        let (Some(seen), Some(floor)) = (self.seen.remove(&call), self.floors.remove(&call)) else {
            return Ok(None);
        };
        let alike = seen.iter().filter(|(_, own)| own == output);
        let places = alike
            .map(|(place, _)| *place)
            .filter(|place| *place >= floor);
        let stale = || {
            let message = format!(
                "read {} gives {output:?}, which no correct replica had after {floor} commands: \
                 they had {seen:?}",
                call.0
            );
            (Promise::Linearizability, message)
        };
        let place = places.min().ok_or_else(stale)?;
        self.places.insert(call, place);
        Ok(Some(place))
    }
}
