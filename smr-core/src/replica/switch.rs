//! Carries messages between a replica's links, its engine, its own client and its services.
//!
//! The own client is addressed as the member with this replica's index.

use std::{
    collections::HashMap,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use smr_engine::{
    Engine, Input,
    client::{ToClient, ToReplica},
    crypto::Membership,
    request::{Answer, Request, Sequence, Session, Verdict},
};
use smr_mvc::ReplicaId;
use smr_transport::{Channel, Endpoint, Event, Link, LinkError};

use super::{
    followers::Followers, guests::Guests, journal::Journal, services::Services, watchers::Watchers,
};
use crate::{
    FollowerStatus, PublicKey, ReplicaConfig, Timestamp,
    client::dispatcher::{Caller, Dispatcher},
    codec,
    link::{self, Down, Up},
};

/// The most bundles whose latency is being measured.
const STOPWATCHES: usize = 4096;
/// The most requests from one link in one step. A correct client has far fewer under way,
/// and each may cost a signature check.
const REQUESTS_PER_STEP: u32 = 32;

pub(super) struct Switch {
    /// What waits for the engine's next step.
    pub inputs: Vec<Input>,
    pub journal: Journal,
    /// The wall clock, as of the driver's last look.
    pub wall: Timestamp,
    me: ReplicaId,
    members: Arc<Membership>,
    endpoint: Endpoint,
    guests: Guests,
    followers: Followers,
    dispatcher: Dispatcher,
    services: Services,
    watchers: Watchers,
    /// Whether the engine was last told that each link is up.
    linked: HashMap<ReplicaId, bool>,
    /// How many of `inputs` are requests from each link.
    requests: HashMap<Link, u32>,
    /// When this replica took each session's latest bundle.
    taken: HashMap<Session, (Sequence, Duration)>,
}

/// A replica as its own client.
pub(super) fn caller(config: &ReplicaConfig) -> Caller<'_> {
    Caller {
        cluster: &config.cluster,
        key: config.key(),
        home: Some(config.replica).filter(|me| config.cluster.quorum().contains(*me)),
    }
}

impl Switch {
    pub fn new(
        me: ReplicaId,
        members: Arc<Membership>,
        endpoint: Endpoint,
        mut dispatcher: Dispatcher,
        services: Services,
    ) -> Switch {
        if members.quorum.contains(me) {
            dispatcher.link(Duration::ZERO, me, Ok(()));
        }
        Switch {
            inputs: Vec::new(),
            journal: Journal::default(),
            wall: Timestamp::default(),
            me,
            followers: Followers::new(members.quorum),
            members,
            endpoint,
            guests: Guests::default(),
            dispatcher,
            services,
            watchers: Watchers::default(),
            linked: HashMap::new(),
            requests: HashMap::new(),
            taken: HashMap::new(),
        }
    }

    /// The switch of another era. Only the own client and the journal's memory of events go on:
    /// all else goes by indexes and connections, which are void.
    pub fn into_era(
        mut self,
        now: Duration,
        (endpoint, config): (Endpoint, &ReplicaConfig),
        members: Arc<Membership>,
    ) -> Switch {
        self.endpoint.flush();
        self.dispatcher.enter(now, caller(config));
        self.journal.forget_peers();
        let services = self.services.emptied();
        Switch {
            journal: self.journal,
            wall: self.wall,
            ..Switch::new(config.replica, members, endpoint, self.dispatcher, services)
        }
    }

    pub fn followers(&self, engine: &Engine) -> Vec<FollowerStatus> {
        self.followers.status(engine)
    }

    /// Takes in what the links, the own client and the services have, if anything.
    pub fn gather(&mut self, context: &mut Context<'_>, now: Duration, engine: &Engine) -> bool {
        let mut news = self.dispatcher.gather(context, now);
        if let Poll::Ready(events) = self.endpoint.poll_receive(context) {
            news = true;
            for event in events {
                self.take(now, engine, event);
            }
        }
        news |= self.services.gather(context);
        let own = Link::Member(self.me.index());
        while let Some((to, reply)) = self
            .services
            .next(|to| to == own || self.endpoint.has_room(to))
        {
            news = true;
            self.send_down(now, to, reply);
        }
        news
    }

    /// Lets the own client act, until it has nothing more to say.
    pub fn run_client(&mut self, now: Duration, engine: &Engine) {
        let mut again = true;
        while std::mem::take(&mut again) {
            for (to, message) in self.dispatcher.poll(now) {
                let link = Link::Member(to.index());
                if to == self.me {
                    // A probe is answered at once, and a bundle may wait for just that.
                    again |= matches!(message, Up::Log(ToReplica::Probe(_)));
                    self.take_up(now, engine, link, message);
                } else {
                    link::send(&mut self.endpoint, link, link::UP, &message);
                }
            }
        }
    }

    pub fn take_inputs(&mut self) -> Vec<Input> {
        self.requests.clear();
        std::mem::take(&mut self.inputs)
    }

    pub fn take_woke_callers(&mut self) -> bool {
        self.dispatcher.take_woke_callers()
    }

    pub fn deadline(&self) -> Duration {
        self.dispatcher.deadline().min(self.watchers.deadline())
    }

    /// Gives subscribers what has been emitted for them.
    pub fn notify(&mut self, now: Duration, engine: &Engine) {
        let own = Link::Member(self.me.index());
        let has_room = |to| to == own || self.endpoint.has_room(to);
        for (to, reply) in self.watchers.serve(now, engine.feed(), has_room) {
            self.send_down(now, to, reply);
        }
    }

    pub fn is_duplicated(&self, peer: ReplicaId) -> bool {
        self.endpoint.is_duplicated(peer.index())
    }

    pub fn flush(&mut self) {
        self.endpoint.flush();
    }

    pub fn send_frame(&mut self, to: ReplicaId, frame: Bytes) {
        let follower = self.followers.guest(to).map(Link::Guest);
        let to = follower.unwrap_or(Link::Member(to.index()));
        self.endpoint.send(to, link::ENGINE, frame);
    }

    /// Returns how long ago this replica took the bundle, if it did and the bundle applied.
    pub fn send_answer(&mut self, now: Duration, answer: Answer) -> Option<Duration> {
        let (session, sequence, verdict) = (answer.session, answer.sequence, answer.verdict);
        self.send_to_client(now, &session, ToClient::Answer(answer));
        let (_, since) = self
            .taken
            .get(&session)
            .copied()
            .filter(|t| t.0 == sequence)?;
        self.taken.remove(&session);
        matches!(verdict, Verdict::Applied(_)).then(|| now.saturating_sub(since))
    }

    pub fn send_to_client(&mut self, now: Duration, session: &Session, message: ToClient) {
        let member = || {
            self.members
                .replicas
                .iter()
                .position(|key| *key == session.client)
        };
        let guest = self.guests.route(session).map(Link::Guest);
        if let Some(to) = guest.or_else(|| member().map(Link::Member)) {
            self.send_down(now, to, Down::Log(message));
        }
    }

    fn send_down(&mut self, now: Duration, to: Link, message: Down) {
        if to == Link::Member(self.me.index()) {
            self.dispatcher.receive(now, self.me, message);
        } else {
            link::send(&mut self.endpoint, to, link::DOWN, &message);
        }
    }

    fn take(&mut self, now: Duration, engine: &Engine, event: Event) {
        match event {
            Event::Frame(from, channel, frame) => {
                let taken = self.take_frame(now, engine, (from, channel), frame);
                taken.unwrap_or_else(|| self.endpoint.close(from, "it sent a malformed message"));
            }
            Event::Up(index) => self.link(now, index, Ok(())),
            Event::Down(index, why) => self.link(now, index, Err(why)),
            Event::Joined(guest, key, credentials) => {
                if let Some(pass) = self.guests.join(guest, key, &credentials) {
                    match self.followers.join(guest, PublicKey(key.0), pass) {
                        Some(number) => self.inputs.push(Input::Link(number, true)),
                        None => self
                            .endpoint
                            .close(Link::Guest(guest), "too many followers"),
                    }
                }
            }
            Event::Left(guest) => {
                let follower = self.followers.leave(guest);
                self.inputs
                    .extend(follower.map(|number| Input::Link(number, false)));
                self.guests.leave(guest);
                self.services.forget(Link::Guest(guest));
                self.watchers.forget(Link::Guest(guest));
            }
            _ => {}
        }
    }

    fn link(&mut self, now: Duration, index: usize, state: Result<(), LinkError>) {
        let (peer, up) = (ReplicaId::new(index as u8), state.is_ok());
        if self.linked.insert(peer, up) != Some(false) || up {
            self.inputs.push(Input::Link(peer, up));
        }
        self.services.forget(Link::Member(index));
        self.watchers.forget(Link::Member(index));
        self.journal.link(now, peer, &state);
        self.dispatcher.link(now, peer, state);
    }

    fn take_frame(
        &mut self,
        now: Duration,
        engine: &Engine,
        origin: (Link, Channel),
        frame: Bytes,
    ) -> Option<()> {
        let peer = |index| ReplicaId::new(index as u8);
        match origin {
            (Link::Member(index), link::ENGINE) => {
                self.inputs.push(Input::Frame(peer(index), frame))
            }
            (Link::Guest(guest), link::ENGINE) => {
                self.inputs
                    .push(Input::Frame(self.followers.number(guest)?, frame));
            }
            (Link::Member(index), link::DOWN) => {
                self.dispatcher
                    .receive(now, peer(index), codec::decode(&frame).ok()?);
            }
            (from, link::UP) => self.take_up(now, engine, from, codec::decode(&frame).ok()?),
            _ => return None,
        }
        Some(())
    }

    fn take_up(&mut self, now: Duration, engine: &Engine, from: Link, message: Up) {
        let key = match from {
            Link::Member(index) => self.members.replicas.get(index).copied(),
            Link::Guest(guest) => self.guests.key(guest),
        };
        let Some(key) = key else { return };
        match message {
            Up::Log(ToReplica::Request(request)) => {
                if self.has_turn(from) {
                    self.take_request(now, key, request);
                }
            }
            Up::Log(ToReplica::Query(query)) => {
                // Nothing else shows whose it is, and what a key may read is the state's business.
                if query.session.client == key && self.has_turn(from) {
                    self.inputs.push(Input::Query(query));
                }
            }
            Up::Log(ToReplica::Probe(stamp)) => {
                let position = ToClient::Position(stamp, engine.told_position(), self.wall);
                self.send_down(now, from, Down::Log(position));
            }
            Up::Query(id, name, request) => {
                let started = match &*name {
                    link::WATCH_SERVICE => self.watchers.start(now, (from, key), id, &request),
                    _ => self.services.start((from, key), id, &name, request),
                };
                if let Err(why) = started {
                    self.send_down(now, from, Down::Reply(id, Err(why)));
                }
            }
        }
    }

    fn has_turn(&mut self, from: Link) -> bool {
        let count = self.requests.entry(from).or_default();
        *count = count.saturating_add(1);
        *count <= REQUESTS_PER_STEP
    }

    fn take_request(&mut self, now: Duration, sender: PublicKey, request: Request) {
        let session = match &request {
            Request::Submit(bundle) => bundle.session,
            Request::Ask(session, _) => *session,
        };
        // Refusals go to the session's client. Were others heard in its name, they could
        // have `t + 1` replicas tell it that a bundle which applies never will.
        if session.client != sender {
            return;
        }
        if let Request::Submit(bundle) = &request {
            if self.taken.len() >= STOPWATCHES {
                self.taken.clear();
            }
            let fresh = (bundle.sequence, now);
            let taken = self.taken.entry(session).or_insert(fresh);
            *taken = if taken.0 == bundle.sequence {
                *taken
            } else {
                fresh
            };
        }
        self.inputs.push(Input::Request(request));
    }
}
