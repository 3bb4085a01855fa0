//! Puts read-only submissions to all replicas at once, outside the log.
//!
//! A submission is done when `n - t` replicas give the same outputs for all of it. If they do not,
//! or not soon, it goes through the log. So a timer decides only how long a read takes.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use smr_mvc::{Quorum, ReplicaId};

use super::{
    io::{ClientOutput, ToReplica},
    route::Route,
    submission::{BundleSize, Submission, prefix},
};
use crate::{
    id::Epoch,
    query::{Query, Reading, condense},
    request::{Packed, Sequence, Session, Terms, tag},
};

/// The most queries in flight.
const POLLS: usize = 2;

/// One query, until each of its submissions is done or has gone to the log.
struct Poll<T> {
    number: Sequence,
    sent: Duration,
    give_up_at: Duration,
    /// Each submission with the number of its commands, while it is open.
    parts: Vec<(Option<Submission<T>>, usize)>,
    /// The replica that was asked for large outputs, and those of them that it gave.
    witness: ReplicaId,
    in_full: Bytes,
    /// By replica. Large outputs are digests in all of them.
    replies: Vec<Option<(Epoch, Bytes)>>,
}

pub(super) struct Reads<T> {
    quorum: Quorum,
    queue: VecDeque<Submission<T>>,
    polls: Vec<Poll<T>>,
    number: Sequence,
    /// Those that must go through the log.
    pub declined: Vec<Submission<T>>,
}

/// Takes `count` outputs off the front of `outputs`, if it has that many.
fn take<'a>(outputs: &mut &'a [u8], count: usize) -> Option<&'a [u8]> {
    let (bytes, found) = prefix(outputs, |_, taken| taken <= count);
    outputs.split_off(..bytes).filter(|_| found == count)
}

impl<T> Poll<T> {
    /// Ends the submissions that enough replicas agree on.
    fn settle(&mut self, now: Duration, quorum: Quorum, out: &mut Vec<ClientOutput<T>>) {
        let replies = self.replies.iter().enumerate();
        let mut rests: Vec<(usize, Epoch, &[u8])> = replies
            .filter_map(|(index, reply)| {
                reply
                    .as_ref()
                    .map(|(epoch, outputs)| (index, *epoch, &outputs[..]))
            })
            .collect();
        let (mut full_rest, mut said) = (&self.in_full[..], Vec::new());
        for (part, count) in &mut self.parts {
            said.clear();
            said.extend(
                rests
                    .iter_mut()
                    .map(|(_, epoch, rest)| (*epoch, take(rest, *count))),
            );
            let full = take(&mut full_rest, *count);
            let is_agreed =
                |one| said.iter().filter(|other| *other == one).count() >= quorum.live();
            let Some(agreed) = said
                .iter()
                .position(|one| one.1.is_some() && is_agreed(one))
            else {
                continue;
            };
            let witnessed = (rests.iter().zip(&said))
                .any(|(rest, one)| rest.0 == self.witness.index() && *one == said[agreed]);
            let outputs = match (witnessed, &self.replies[rests[agreed].0]) {
                (true, _) => full.map(|full| self.in_full.slice_ref(full)),
                (false, Some((_, all))) => said[agreed].1.map(|outputs| all.slice_ref(outputs)),
                (false, None) => None,
            };
            let Some(Packed(mut outputs)) = outputs.map(Packed).filter(is_usable) else {
                continue;
            };
            if let Some(part) = part.take() {
                part.advance(now, *count, &mut outputs, out);
            }
        }
    }

    fn is_done(&self) -> bool {
        self.parts.iter().all(|(part, _)| part.is_none())
    }
}

fn is_usable(outputs: &Packed) -> bool {
    let stands_in = |output: &[u8]| matches!(output, [] | [tag::DECLINED | tag::DIGEST, ..]);
    !outputs.items().any(stands_in)
}

impl<T> Reads<T> {
    pub fn new(quorum: Quorum) -> Reads<T> {
        Reads {
            quorum,
            queue: VecDeque::new(),
            polls: Vec::new(),
            number: Sequence(0),
            declined: Vec::new(),
        }
    }

    /// Has the queries in flight asked again, in an era of `quorum`.
    pub fn enter(&mut self, quorum: Quorum) {
        self.quorum = quorum;
        let open = self.polls.drain(..).flat_map(|poll| poll.parts);
        self.queue.extend(open.filter_map(|(part, _)| part));
    }

    pub fn submit(&mut self, submission: Submission<T>) {
        self.queue.push_back(submission);
    }

    /// Sends what is queued, if the client is `ready`: it knows the time.
    pub fn launch(
        &mut self,
        now: Duration,
        ready: impl FnOnce() -> Option<(Session, Terms)>,
        route: &mut Route,
        out: &mut Vec<ClientOutput<T>>,
    ) {
        if self.queue.is_empty() || self.polls.len() >= POLLS {
            return;
        }
        let enough = route.reachable().count() >= self.quorum.live();
        let Some((session, terms)) = ready().filter(|_| enough) else {
            return self.wait_or_decline(now, route);
        };
        while self.polls.len() < POLLS
            && let Some(first) = self.queue.front()
        {
            let (manner, mut give_up_at) = (first.manner, now + route.patience(0));
            let (mut bytes, mut parts, mut commands) = (Vec::new(), Vec::new(), 0);
            while let Some(next) = self.queue.pop_front_if(|next| next.manner == manner) {
                let start = bytes.len();
                if next.pack(&mut bytes, commands, BundleSize::default()) < next.left {
                    bytes.truncate(start);
                    match parts.is_empty() {
                        true => self.declined.push(next),
                        false => self.queue.push_front(next),
                    }
                    break;
                }
                (commands, give_up_at) = (commands + next.left, give_up_at.min(next.deadline));
                let count = next.left;
                parts.push((Some(next), count));
            }
            if parts.is_empty() {
                continue;
            }
            self.number.0 += 1;
            let (number, witness, commands) = (self.number, route.first(now), Packed(bytes.into()));
            out.extend(route.reachable().map(|to| {
                let query = Query {
                    session,
                    number,
                    terms: Terms { manner, ..terms },
                    commands: commands.clone(),
                    in_full: to == witness,
                };
                ClientOutput::Send(to, ToReplica::Query(query))
            }));
            self.polls.push(Poll {
                number,
                sent: now,
                give_up_at,
                parts,
                witness,
                in_full: Bytes::new(),
                replies: vec![None; self.quorum.n()],
            });
        }
    }

    /// A new client's links come up within moments. The log's side minds longer waits.
    fn wait_or_decline(&mut self, now: Duration, route: &Route) {
        let is_late = |first: &mut Submission<T>| first.began() + route.patience(0) <= now;
        self.declined
            .extend(std::iter::from_fn(|| self.queue.pop_front_if(is_late)));
    }

    /// Gives the moment at which the query was sent, if it is still open.
    pub fn receive(
        &mut self,
        now: Duration,
        (from, reading): (ReplicaId, Reading),
        route: &Route,
        out: &mut Vec<ClientOutput<T>>,
    ) -> Option<Duration> {
        let index = self
            .polls
            .iter()
            .position(|poll| poll.number == reading.number)?;
        let poll = &mut self.polls[index];
        let reply = poll
            .replies
            .get_mut(from.index())
            .filter(|reply| reply.is_none())?;
        *reply = Some(match from == poll.witness {
            true => {
                poll.in_full = reading.outputs.0.clone();
                (reading.epoch, condense(reading.outputs).0)
            }
            false => (reading.epoch, reading.outputs.0),
        });
        let (sent, heard) = (poll.sent, poll.replies.iter().flatten().count());
        if heard >= self.quorum.live() {
            poll.settle(now, self.quorum, out);
            // The rest may still make a quorum, but the log is not much slower than they are.
            let is_last = route
                .reachable()
                .all(|id| poll.replies[id.index()].is_some());
            let wait = if is_last {
                Duration::ZERO
            } else {
                route.latency()
            };
            poll.give_up_at = poll.give_up_at.min(now + wait);
        }
        if poll.is_done() {
            self.polls.swap_remove(index);
        }
        Some(sent)
    }

    /// Gives up on the queries that are due.
    pub fn fire_timers(&mut self, now: Duration, route: &mut Route) {
        for poll in self.polls.extract_if(.., |poll| poll.give_up_at <= now) {
            if poll.replies[poll.witness.index()].is_none() {
                route.move_on(poll.witness, now);
            }
            self.declined
                .extend(poll.parts.into_iter().filter_map(|(part, _)| part));
        }
    }

    pub fn deadline(&self, route: &Route) -> Option<Duration> {
        let waiting = self.queue.front().filter(|_| self.polls.len() < POLLS);
        let waiting = waiting.map(|first| first.began() + route.patience(0));
        self.polls
            .iter()
            .map(|poll| poll.give_up_at)
            .chain(waiting)
            .min()
    }
}
