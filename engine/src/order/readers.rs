//! Holds each query until this replica has applied every round that it had voted in.
//!
//! A decided round has the proposals of `n - 2t` correct replicas, and any `n - t` replicas
//! include one of those. So of `n - t` equal answers, one is from a state that has every command
//! which was acknowledged, or read, before the query was sent.

use serde::{Deserialize, Serialize};

use super::{answers::Answers, window::Window};
use crate::{facts::Facts, id::Round, query::Query, seal::Bulk};

const MAX_WAITING: usize = 512;
const MAX_WAITING_BYTES: usize = 8 << 20;

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Readers {
    /// Each with the position that it waits for.
    waiting: Bulk<Vec<(Round, Query)>>,
}

/// A replica that may have lost votes cannot tell what it must wait for.
fn is_reliable(facts: Facts) -> bool {
    facts.may_answer() && facts.is_voting()
}

impl Readers {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    /// Gives the query back if it is declined.
    pub fn admit(&mut self, facts: Facts, window: &Window, query: Query) -> Option<Query> {
        let bytes: usize = self
            .waiting
            .iter()
            .map(|(_, held)| held.commands.0.len())
            .sum();
        let is_full = self.len() >= MAX_WAITING || bytes >= MAX_WAITING_BYTES;
        if !is_reliable(facts) || is_full || query.commands.is_too_large() {
            return Some(query);
        }
        let present = window.get(facts.round());
        let has_voted = present.is_some_and(|votes| votes.has_proposed(facts.setup.me));
        self.waiting
            .push((facts.round().plus(has_voted.into()), query));
        None
    }

    /// The queries whose wait is over, and whether they may be answered. What it reads must also
    /// outlast a loss of power, as an answer does.
    pub fn take_due(&mut self, facts: Facts, answers: &Answers) -> (Vec<Query>, bool) {
        let (is_reliable, present) = (is_reliable(facts), facts.round());
        if is_reliable && answers.is_blocked() {
            return (Vec::new(), true);
        }
        // None waits for a later round than the present one, unless memory was corrupted.
        let is_due =
            |(position, _): &mut (Round, Query)| !is_reliable || *position != present.plus(1);
        let due = self.waiting.extract_if(.., is_due);
        (due.map(|(_, query)| query).collect(), is_reliable)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        request::{MAX_BUNDLE_BYTES, MAX_BUNDLE_COMMANDS, Packed, Sequence, Terms},
        testing::Bench,
    };

    #[test]
    fn a_query_has_the_limits_of_a_bundle() {
        let bench = Bench::new();
        for (count, size, admitted) in [
            (MAX_BUNDLE_COMMANDS, 0, true),
            (MAX_BUNDLE_COMMANDS + 1, 0, false),
            (1, MAX_BUNDLE_BYTES, false),
        ] {
            let mut commands = Vec::new();
            (0..count).for_each(|_| Packed::push(&mut commands, &vec![0; size]));
            let query = Query {
                session: bench.bundle(1).session,
                number: Sequence(1),
                terms: Terms::default(),
                commands: Packed(commands.into()),
                in_full: true,
            };
            let declined = Readers::default().admit(bench.facts(), &Window::default(), query);
            assert_eq!(declined.is_none(), admitted, "{count} of {size}");
        }
    }
}
