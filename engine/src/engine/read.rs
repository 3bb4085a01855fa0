//! Answers queries from the state, and lends subscribers the notifications.

use super::{io::Output, memory::Parts, state::Engine};
use crate::{
    execute::Budget,
    feed::Feed,
    query::{Query, Reading, condense},
    request::Packed,
};

impl Engine {
    /// The latest notifications, while they are as certain as an answer that left now would be.
    pub fn feed(&self) -> Option<&Feed> {
        self.may_vouch().then_some(&self.memory.feed)
    }

    pub(super) fn take_query(&mut self, query: Query) {
        let (facts, Parts { order, .. }) = self.memory.split(&self.setup);
        // A replica's key and an administrator's get a link even where they are no client's.
        let (members, key) = (&self.setup.members, &query.session.client);
        let is_administrator = members.charter.administrators.contains(key);
        let has_link_alone =
            members.replicas.contains(key) || (is_administrator && members.authority != Some(*key));
        let is_barred = members.is_revoked(key)
            || (has_link_alone && !members.admits(&*self.setup.signer, key, None));
        let declined = match is_barred {
            true => Some(query),
            false => order.readers.admit(facts, &order.window, query),
        };
        if let Some(query) = declined {
            self.reply(&query, Packed::default());
        }
    }

    /// Answers the queries that are due. What their common budget leaves goes through the log,
    /// where keys take turns.
    pub(super) fn serve_queries(&mut self) {
        if self.memory.order.readers.len() == 0 {
            return;
        }
        let (facts, Parts { order, .. }) = self.memory.split(&self.setup);
        let (due, may_answer) = order.readers.take_due(facts, &order.answers);
        let mut budget = if may_answer {
            Budget::QUERIES
        } else {
            Budget::default()
        };
        for query in due {
            let (execution, quorum) = (&self.memory.execution, self.setup.quorum());
            let outputs = execution.query(&self.app, quorum, &query, &mut budget);
            let outputs = if query.in_full {
                outputs
            } else {
                condense(outputs)
            };
            self.reply(&query, outputs);
        }
    }

    fn reply(&mut self, query: &Query, outputs: Packed) {
        let (epoch, position) = self.told_position();
        self.out.push(Output::Reading(Reading {
            session: query.session,
            number: query.number,
            epoch,
            position,
            clock: self.now.wall,
            outputs,
        }));
    }
}
