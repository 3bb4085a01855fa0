//! The client as a pure function of its inputs and its clock.
//!
//! It assumes that at most `t` replicas lie, and that links lose, repeat and reorder.
//! It guarantees that each command applies at most once, that the commands of one
//! submission apply in order, and that a correct replica vouches for every output.

mod clocks;
mod distance;
mod error;
mod flight;
mod io;
mod linger;
mod positions;
mod reads;
mod route;
mod submission;
mod subscription;
mod tally;
#[cfg(test)]
mod tests;

use std::{collections::VecDeque, mem, time::Duration};

use smr_mvc::ReplicaId;

use self::{
    clocks::Clocks,
    flight::{Ask, Flight},
    linger::Linger,
    positions::{PROBE_GAP, Positions},
    reads::Reads,
    route::Route,
    submission::{BundleSize, Submission},
    tally::{Finding, Tally},
};
use crate::{
    id::{Round, Signature},
    request::{Answer, Bundle, Manner, Packed, Refusal, Sequence, Session, Terms, Verdict},
};

pub use self::{
    error::{Error, Outcome},
    io::{ClientOutput, ClientSetup, Completion, ToClient, ToReplica},
    subscription::{Merger, Notification},
};

/// The most bundles in flight.
const CHANNELS: u32 = 4;

/// One client; `T` names a submission. Feed it, then `poll`, and `poll` again no later
/// than `deadline`. Every submission ends within its timeout of its last progress, so
/// whoever bounds the submissions under way bounds the core.
pub struct ClientCore<T> {
    setup: ClientSetup,
    queue: VecDeque<Submission<T>>,
    /// The commands in the queue, and since when some have been.
    queued: usize,
    queued_since: Duration,
    flights: Vec<Flight<T>>,
    idle_channels: Vec<u32>,
    last_channel: u32,
    sequence: Sequence,
    positions: Positions,
    clocks: Clocks,
    size: BundleSize,
    reads: Reads<T>,
    route: Route,
    linger: Linger,
    /// No submission times out before this.
    expiry: Duration,
    /// When to look at the queue again.
    launch_at: Duration,
    out: Vec<ClientOutput<T>>,
}

impl<T> ClientCore<T> {
    /// A client that takes every link to be up until it is told otherwise.
    pub fn new(setup: ClientSetup) -> ClientCore<T> {
        let quorum = setup.members.quorum;
        ClientCore {
            queue: VecDeque::new(),
            queued: 0,
            queued_since: Duration::ZERO,
            flights: Vec::new(),
            idle_channels: (0..CHANNELS).rev().collect(),
            last_channel: CHANNELS - 1,
            sequence: Sequence(0),
            positions: Positions::new(quorum),
            clocks: Clocks::new(quorum),
            size: BundleSize::default(),
            reads: Reads::new(quorum),
            route: Route::new(quorum.replicas().collect(), setup.home, setup.instance),
            linger: Linger::default(),
            expiry: Duration::MAX,
            launch_at: Duration::MAX,
            out: Vec::new(),
            setup,
        }
    }

    /// Queues commands that are to apply in order. Each must fit a bundle.
    pub fn submit(
        &mut self,
        now: Duration,
        token: T,
        commands: (Manner, Packed),
        timeout: Duration,
    ) {
        self.enqueue(now, Submission::new(now, token, commands, timeout));
    }

    /// Like [`submit`](Self::submit), for commands that change nothing. They skip the log if
    /// enough replicas answer alike.
    pub fn query(
        &mut self,
        now: Duration,
        token: T,
        commands: (Manner, Packed),
        timeout: Duration,
    ) {
        match Submission::new(now, token, commands, timeout) {
            empty if empty.left == 0 => self.enqueue(now, empty),
            submission => self.reads.submit(submission),
        }
    }

    fn poll_reads(&mut self, now: Duration) {
        self.reads.fire_timers(now, &mut self.route);
        let ready = || {
            let session = Session {
                client: self.setup.signer.public(),
                instance: self.setup.instance,
                channel: 0,
            };
            let terms = Terms {
                sent: self.clocks.at(now),
                ..Terms::default()
            };
            self.positions.born(now).map(|_| (session, terms))
        };
        self.reads
            .launch(now, ready, &mut self.route, &mut self.out);
        for submission in mem::take(&mut self.reads.declined) {
            self.enqueue(now, submission);
        }
    }

    fn enqueue(&mut self, now: Duration, submission: Submission<T>) {
        if submission.left == 0 {
            submission.advance(now, 0, &mut Default::default(), &mut self.out);
            return;
        }
        if self.queue.is_empty() {
            self.queued_since = now;
        }
        self.expiry = self.expiry.min(submission.deadline);
        self.queued += submission.left;
        self.queue.push_back(submission);
    }

    /// Goes on in a later era, as if every link were new and up. Nothing that a replica said
    /// before counts any more, and the same bundles go to the new voters.
    pub fn enter(&mut self, now: Duration, setup: ClientSetup) {
        let (quorum, key) = (setup.members.quorum, self.setup.signer.public());
        if setup.signer.public() != key || setup.members.is_revoked(&key) {
            while !self.flights.is_empty() {
                self.fail(0, Error::Revoked);
            }
        }
        (self.positions, self.clocks) = (Positions::new(quorum), Clocks::new(quorum));
        self.route = Route::new(quorum.replicas().collect(), setup.home, setup.instance);
        self.reads.enter(quorum);
        self.setup = setup;
        self.out
            .retain(|output| matches!(output, ClientOutput::Done(..)));
        for flight in &mut self.flights {
            (flight.tally, flight.ask, flight.carried) = (Tally::new(quorum), Ask::NoNeed, true);
            (flight.target, flight.timeouts, flight.hops) = (self.route.first(now), 0, 0);
            flight.submit(now, &self.route, &mut self.out);
        }
    }

    /// A link came up or broke. Only a hint, for speed.
    pub fn link(&mut self, now: Duration, replica: ReplicaId, up: bool) {
        self.route.set_link(replica, up);
        if up {
            self.positions.forget(replica);
        }
        for flight in &mut self.flights {
            if up && (flight.target == replica || !self.route.is_up(flight.target)) {
                flight.target = replica;
                flight.submit(now, &self.route, &mut self.out);
            } else if up {
                self.out.push(flight.question(replica));
            } else if flight.target == replica {
                flight.hop(now, &mut self.route, &mut self.out);
            }
        }
    }

    /// Takes a message from an authenticated replica.
    pub fn receive(&mut self, now: Duration, from: ReplicaId, message: ToClient) {
        match message {
            ToClient::Position(asked, at, clock) => {
                self.positions.record(from, asked.min(now), at);
                self.clocks.record(from, clock, asked.min(now), now);
                let round_trip = self.positions.note_echo(from, now.saturating_sub(asked));
                self.route.set_round_trip(round_trip);
            }
            ToClient::Reading(reading) => {
                let (position, clock) = ((reading.epoch, reading.position), reading.clock);
                if let Some(asked) =
                    self.reads
                        .receive(now, (from, reading), &self.route, &mut self.out)
                {
                    self.positions.record(from, asked, position);
                    self.clocks.record(from, clock, asked, now);
                }
            }
            ToClient::Answer(answer) => self.answer(now, from, answer),
        }
    }

    /// Fires timers, sends what is ready, and returns all there is to do. Polled once
    /// a second, an idle client keeps its idea of the log fresh; polled less often, its
    /// next command waits a round trip for that.
    pub fn poll(&mut self, now: Duration) -> Vec<ClientOutput<T>> {
        self.poll_reads(now);
        if self.expiry <= now {
            self.expire(now);
        }
        for flight in &mut self.flights {
            flight.fire_timers(now, &mut self.route, &mut self.out);
        }
        self.launch(now);
        for replica in self.route.reachable() {
            if self.positions.take_probe(replica, now) {
                (self.out).push(ClientOutput::Send(replica, ToReplica::Probe(now)));
            }
        }
        mem::take(&mut self.out)
    }

    /// When a timer is next due, if any submission is under way.
    pub fn deadline(&self) -> Option<Duration> {
        let timers = self.flights.iter().map(Flight::deadline);
        let busy = !(self.queue.is_empty() && self.flights.is_empty());
        let log = busy.then(|| timers.fold(self.expiry.min(self.launch_at), Duration::min));
        log.into_iter()
            .chain(self.reads.deadline(&self.route))
            .min()
    }

    fn answer(&mut self, now: Duration, from: ReplicaId, answer: Answer) {
        let (session, sequence) = (answer.session, answer.sequence);
        let Some(index) = (self.flights.iter())
            .position(|f| (f.bundle.session, f.bundle.sequence) == (session, sequence))
        else {
            return;
        };
        let flight = &mut self.flights[index];
        (self.positions).record(from, flight.sent, (answer.epoch, answer.position));
        self.clocks.record(from, answer.clock, flight.sent, now);
        let served = matches!(
            answer.verdict,
            Verdict::Applied(_) | Verdict::Refused(Refusal::Early)
        );
        if answer.verdict != Verdict::Refused(Refusal::Busy) {
            flight.tally.record(from, answer);
        }
        match (flight.tally).finding(self.setup.members.quorum, &session, sequence) {
            Finding::Nothing if !served && from == flight.target => {
                flight.hop(now, &mut self.route, &mut self.out);
            }
            Finding::Nothing => {}
            // The target sends outputs unasked, so it gets a moment to.
            Finding::OutputsMissing => match flight.ask {
                Ask::Asked => {}
                _ if flight.tally.has_voted(flight.target) => flight.ask = Ask::At(now),
                Ask::NoNeed => flight.ask = Ask::At(now + self.route.latency()),
                Ask::At(_) => {}
            },
            Finding::Applied(outputs) => self.succeed(now, index, outputs),
            Finding::TooOld => self.fail(index, Error::TooOld),
            Finding::Refused(Refusal::Early) => self.send_again(now, index),
            Finding::Refused(_) if flight.carried => self.fail(index, Error::Revoked),
            Finding::Refused(why) => self.fail(index, refusal(why)),
        }
    }

    /// The agreed time was behind. It has moved since, and the answers have shown the clocks anew.
    fn send_again(&mut self, now: Duration, index: usize) {
        let flight = &mut self.flights[index];
        let sent = self.clocks.at(flight.sent);
        if let Some(terms) = flight
            .bundle
            .terms
            .as_mut()
            .filter(|terms| sent < terms.sent)
        {
            terms.sent = sent;
            sign(&self.setup, &mut flight.bundle);
        }
        flight.tally.forget_refusals();
        flight.submit(now, &self.route, &mut self.out);
    }

    fn succeed(&mut self, now: Duration, index: usize, Packed(mut outputs): Packed) {
        let flight = self.flights.swap_remove(index);
        self.idle_channels.push(flight.bundle.session.channel);
        let others = self.queued
            + self
                .flights
                .iter()
                .map(|other| other.commands)
                .sum::<usize>();
        let answered = (
            flight.commands,
            flight.bundle.commands.0.len() + outputs.len(),
        );
        self.linger
            .answered(now, self.route.latency(), answered, others);
        if outputs.is_empty() {
            // Its slot had no room for it, and a lying replica could keep it so.
            self.route.move_on(flight.target, now);
        } else {
            let latency = now.saturating_sub(flight.sent);
            self.route.observe(flight.target, latency);
        }
        self.size.answered(&flight.bundle.commands.0, &outputs);
        let (mut unfinished, mut has_had_turn) = (Vec::new(), Vec::new());
        for (part, sent) in flight.parts {
            match part {
                Some(part) if outputs.is_empty() => unfinished.push(part),
                Some(part) => {
                    has_had_turn.extend(part.advance(now, sent, &mut outputs, &mut self.out));
                }
                None => {
                    let (bytes, _) = submission::prefix(&outputs, |_, count| count <= sent);
                    outputs = outputs.slice(bytes..);
                }
            }
        }
        for submission in unfinished.iter().chain(&has_had_turn) {
            self.linger.stop_waiting();
            self.queued += submission.left;
        }
        // One that has used up a round's budget goes last, so that it holds up no other caller.
        self.queue.extend(has_had_turn);
        for submission in unfinished.into_iter().rev() {
            self.queue.push_front(submission);
        }
    }

    /// The session is given up with the bundle: the replicas may have forgotten it.
    fn fail(&mut self, index: usize, error: Error) {
        let flight = self.flights.swap_remove(index);
        self.last_channel = self.last_channel.wrapping_add(1);
        self.idle_channels.push(self.last_channel);
        let failed =
            |(part, sent): (Option<Submission<T>>, _)| Some(part?.fail(error.clone(), sent));
        self.out.extend(flight.parts.into_iter().filter_map(failed));
    }

    fn expire(&mut self, now: Duration) {
        let mut next = Duration::MAX;
        for submission in mem::take(&mut self.queue) {
            if submission.deadline <= now {
                let left = submission.left;
                self.queued -= left;
                self.out.push(submission.time_out(left));
            } else {
                next = next.min(submission.deadline);
                self.queue.push_back(submission);
            }
        }
        for (part, sent) in self.flights.iter_mut().flat_map(|f| &mut f.parts) {
            let late = part.take_if(|part| part.deadline <= now);
            self.out.extend(late.map(|late| late.time_out(*sent)));
            next = part.as_ref().map_or(next, |part| next.min(part.deadline));
        }
        // The session goes on: its next bundle, once applied, shuts this one out.
        let abandoned = |flight: &mut Flight<T>| flight.parts.iter().all(|part| part.0.is_none());
        for flight in self.flights.extract_if(.., abandoned) {
            self.idle_channels.push(flight.bundle.session.channel);
        }
        self.expiry = next;
    }

    /// A further bundle leaves only if those under way are overdue, or if the load is heavy
    /// and it is as large as one of them.
    fn launch(&mut self, now: Duration) {
        self.launch_at = Duration::MAX;
        if !self.queue.is_empty() && self.setup.members.is_revoked(&self.setup.signer.public()) {
            return self.refuse_queued();
        }
        while !self.queue.is_empty() {
            let Some(&channel) = self.idle_channels.last() else {
                return;
            };
            let smallest = self.flights.iter().map(|flight| flight.commands).min();
            let overdue = self.queued_since + self.route.latency() * 2;
            let wait = match smallest {
                Some(smallest) if self.linger.is_heavy() && self.queued >= smallest => None,
                Some(_) => (now < overdue).then_some(overdue),
                None => self.linger.wait(now, self.queued),
            };
            if let Some(until) = wait {
                self.launch_at = until;
                return;
            }
            let Some(born) = self.positions.born(now) else {
                self.launch_at = now + PROBE_GAP;
                return;
            };
            // Replicas would refuse it, but a liar could keep it for an era that admits this key.
            let is_barred = |first: &mut Submission<T>| !is_admitted(&self.setup, first.manner);
            if let Some(barred) = self.queue.pop_front_if(is_barred) {
                let left = barred.left;
                self.queued -= left;
                self.out
                    .push(barred.fail(refusal(Refusal::NotAdmitted), left));
                continue;
            }
            self.idle_channels.pop();
            let mut flight = self.pack(now, channel, born);
            flight.submit(now, &self.route, &mut self.out);
            self.flights.push(flight);
            self.queued_since = now;
        }
    }

    /// No replica would even give a revoked key a link.
    fn refuse_queued(&mut self) {
        let error = Error::Refused("this key is revoked".into());
        self.queued = 0;
        for submission in self.queue.drain(..) {
            let left = submission.left;
            self.out.push(submission.fail(error.clone(), left));
        }
    }

    fn pack(&mut self, now: Duration, channel: u32, born: Round) -> Flight<T> {
        let (mut bytes, mut parts, mut commands) = (Vec::new(), Vec::new(), 0);
        let manner = self
            .queue
            .front()
            .map(|first| first.manner)
            .unwrap_or_default();
        while let Some(submission) = self.queue.front().filter(|next| next.manner == manner) {
            let taken = submission.pack(&mut bytes, commands, self.size);
            if taken == 0 {
                break;
            }
            commands += taken;
            self.queued -= submission.left;
            parts.push((self.queue.pop_front(), taken));
        }
        // A corrupted client table could well hold the next number, and answer for this bundle.
        let clock = u64::try_from(now.as_nanos()).unwrap_or_default();
        self.sequence = Sequence(clock.max(self.sequence.0.saturating_add(1)));
        let mut bundle = Bundle {
            session: Session {
                client: self.setup.signer.public(),
                instance: self.setup.instance,
                channel,
            },
            sequence: self.sequence,
            born,
            commands: Packed(bytes.into()),
            permit: self.setup.permit,
            signature: Signature::default(),
            terms: Some(Terms {
                sent: self.clocks.at(now),
                manner,
            }),
        };
        sign(&self.setup, &mut bundle);
        Flight {
            bundle,
            parts,
            commands,
            tally: Tally::new(self.setup.members.quorum),
            sent: now,
            target: self.route.first(now),
            retry_at: now,
            timeouts: 0,
            hops: 0,
            ask: Ask::NoNeed,
            carried: false,
        }
    }
}

fn is_admitted(setup: &ClientSetup, manner: Manner) -> bool {
    let (signer, permit) = (&*setup.signer, setup.permit.as_ref());
    manner.admits(&setup.members, signer, &signer.public(), permit)
}

fn sign(setup: &ClientSetup, bundle: &mut Bundle) {
    bundle.signature = setup.signer.sign(&bundle.digest(&setup.members.cluster));
}

fn refusal(why: Refusal) -> Error {
    let reason = match why {
        Refusal::Busy | Refusal::Early => "the replicas are busy",
        Refusal::TooLarge => "the request is over the replicas' size limit",
        Refusal::NotAdmitted => "this key is not listed in cluster.toml, and has no valid permit",
        Refusal::BadSignature => "the replicas could not verify this client's signature",
    };
    Error::Refused(reason.into())
}
