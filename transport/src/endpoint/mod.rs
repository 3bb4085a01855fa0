//! All the connections of one replica or client, served by its own task.
//!
//! Frames pass through no other task or thread: `flush` writes to the sockets, and
//! `receive` reads from them. Only handshakes run aside.

mod admit;
mod budget;
mod config;
mod dial;
mod duplicate;
mod ready;

use std::{
    collections::HashMap,
    fmt::Display,
    future::poll_fn,
    io::{self, ErrorKind},
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, Sleep, sleep},
};

pub use self::config::*;
use self::{
    budget::Budget,
    dial::{Answered, Dialer},
    ready::Ready,
};
use crate::{
    Channel, Cluster, Key, LinkError, Stream,
    acceptor::{self, Caller},
    connection::{Connection, READ_TURN},
    error::Warnings,
    hello::{Greeter, Welcome},
};

/// How often connections are checked for life.
const TICK: Duration = Duration::from_secs(1);
/// Guests together get this much of one turn, so that members never wait long for theirs.
const GUESTS_TURN: usize = 2 * READ_TURN;

type Call = (usize, Result<Answered, LinkError>);

/// Keeps a connection to every member, and takes guests if it is a member itself. It
/// makes progress only in [`receive`](Endpoint::receive) or [`poll_receive`](Endpoint::poll_receive).
pub struct Endpoint {
    cluster: Cluster,
    greeter: Arc<Greeter>,
    me: Option<usize>,
    admit: Admit,
    limits: Limits,
    dialers: Vec<Dialer>,
    calls: JoinSet<Call>,
    /// Ends the listeners' tasks when it is dropped.
    _acceptors: JoinSet<()>,
    callers: mpsc::Receiver<Caller>,
    connections: HashMap<Link, Connection>,
    guests: HashMap<Guest, Key>,
    budget: Budget,
    last_guest: u64,
    unflushed: Vec<Link>,
    ready: Ready,
    events: Vec<Event>,
    next_tick: Instant,
    timer: Pin<Box<Sleep>>,
    warnings: Warnings,
}

impl Endpoint {
    /// Starts taking calls. This needs a Tokio runtime.
    pub fn new(config: Config) -> Endpoint {
        let (me, listeners, admit, credentials): (_, _, Admit, _) = match config.role {
            Role::Member {
                index,
                listeners,
                admit,
            } => (Some(index), listeners, admit, config.credentials),
            Role::Guest { credentials } => {
                let nobody = Box::new(|_: &_, _: &_| Err("this is no replica".into()));
                (None, Vec::new(), nobody, Some(credentials))
            }
        };
        let greeter = Arc::new(Greeter::new(
            config.cluster.clone(),
            config.history,
            credentials,
        ));
        let (sender, callers) = mpsc::channel(16);
        let mut acceptors = JoinSet::new();
        for listener in listeners {
            acceptors.spawn(acceptor::run(
                listener,
                (config.limits.strangers, greeter.clone()),
                sender.clone(),
            ));
        }
        let mut dialers: Vec<_> = config.members.into_iter().map(Dialer::new).collect();
        if let Some(own) = me.and_then(|me| dialers.get_mut(me)) {
            own.due = None;
        }
        Endpoint {
            greeter,
            cluster: config.cluster,
            me,
            admit,
            limits: config.limits,
            dialers,
            calls: JoinSet::new(),
            _acceptors: acceptors,
            callers,
            connections: HashMap::new(),
            guests: HashMap::new(),
            budget: Budget::default(),
            last_guest: 0,
            unflushed: Vec::new(),
            ready: Ready::default(),
            events: Vec::new(),
            next_tick: Instant::now() + TICK,
            timer: Box::pin(sleep(Duration::ZERO)),
            warnings: Warnings::default(),
        }
    }

    /// Queues a frame for the next [`flush`](Endpoint::flush). Returns `false`, and drops
    /// it, if the link is down or its queue is full. An empty frame is not delivered.
    pub fn send(&mut self, to: Link, channel: Channel, frame: Bytes) -> bool {
        let taken = self.connections.get_mut(&to).is_some_and(|connection| {
            if connection.is_flushed() {
                self.unflushed.push(to);
            }
            connection.push(channel, frame)
        });
        self.account(to);
        taken
    }

    /// Hands each link's frames to its stream, in one write where they fit. It never
    /// waits: what a stream does not take now leaves during `receive`.
    pub fn flush(&mut self) {
        for link in mem::take(&mut self.unflushed) {
            if let Some(Err(error)) = self.connections.get_mut(&link).map(Connection::flush) {
                self.broken(link, &error);
            }
            self.account(link);
        }
    }

    /// Whether two processes have lately been using the key of the member `index`.
    pub fn is_duplicated(&self, index: usize) -> bool {
        (self.dialers.get(index))
            .is_some_and(|dialer| dialer.incoming.show_duplicate(Instant::now()))
    }

    /// Whether [`send`](Endpoint::send) would take a frame for `to`.
    pub fn has_room(&self, to: Link) -> bool {
        self.connections.get(&to).is_some_and(Connection::has_room)
    }

    /// Flushes, waits until something has happened, and returns all that has. Dropping
    /// the future loses nothing.
    pub async fn receive(&mut self) -> Vec<Event> {
        self.flush();
        // The runtime looks at sockets only when its task pauses; without this, one
        // link that is always ready would hide the others.
        tokio::task::yield_now().await;
        poll_fn(|context| self.poll_receive(context)).await
    }

    /// Closes a connection. A member is called again.
    pub fn close(&mut self, link: Link, why: impl Display) {
        if self.connections.remove(&link).is_none() {
            return;
        }
        tracing::debug!(?link, %why, "closed a connection");
        match link {
            Link::Guest(guest) => {
                if let Some(key) = self.guests.remove(&guest) {
                    self.budget.set(guest, key, 0);
                }
                self.events.push(Event::Left(guest));
            }
            Link::Member(index) => {
                self.dialers[index].disconnected();
                self.down(index, LinkError::Unreachable(why.to_string()));
            }
        }
    }

    /// All that has happened, if anything has. The caller must flush, and must let the
    /// runtime have a turn between calls.
    pub fn poll_receive(&mut self, context: &mut Context<'_>) -> Poll<Vec<Event>> {
        while let Poll::Ready(Some(caller)) = self.callers.poll_recv(context) {
            self.answer(caller);
        }
        while let Poll::Ready(Some(Ok(call))) = self.calls.poll_join_next(context) {
            self.called(call);
        }
        self.read(context);
        if self.timer.as_mut().poll(context).is_ready() {
            self.fire_timers();
            context.waker().wake_by_ref();
        }
        if self.events.is_empty() {
            Poll::Pending
        } else {
            Poll::Ready(mem::take(&mut self.events))
        }
    }

    fn read(&mut self, context: &Context<'_>) {
        let mut from_guests = 0;
        // Those who are put off are marked first, and so are first next time.
        let mut more = Vec::new();
        for link in self.ready.take(context.waker()) {
            let Some(connection) = self.connections.get_mut(&link) else {
                continue;
            };
            let guest = matches!(link, Link::Guest(_));
            if guest && from_guests >= GUESTS_TURN {
                connection.wake();
                continue;
            }
            let deliver = |channel, frame| self.events.push(Event::Frame(link, channel, frame));
            let read = connection.read(deliver);
            match read.and_then(|cost| connection.flush().map(|()| cost)) {
                Ok(cost) => {
                    from_guests += if guest { cost } else { 0 };
                    more.extend((cost >= READ_TURN).then_some(link));
                }
                Err(error) => self.broken(link, &error),
            }
            self.account(link);
        }
        let more = more.iter().filter_map(|link| self.connections.get(link));
        more.for_each(Connection::wake);
    }

    /// Notes what a guest's connection holds now, and closes connections while that is too much.
    fn account(&mut self, link: Link) {
        let Link::Guest(guest) = link else { return };
        if let Some((connection, key)) = self.connections.get(&link).zip(self.guests.get(&guest)) {
            self.budget.set(guest, *key, connection.held());
        }
        while let Some((guest, key)) = self.budget.excess(&self.limits) {
            let why = format!(
                "closed a connection of the client {key}: that key's connections hold too much \
                 memory, in frames that are half sent or not read"
            );
            self.close(Link::Guest(guest), &why);
            self.warnings.warn("memory", None, why);
        }
    }

    fn fire_timers(&mut self) {
        let now = Instant::now();
        if self.next_tick <= now {
            self.next_tick = now + TICK;
            let dead: Vec<_> = (self.connections.iter_mut())
                .filter_map(|(link, connection)| Some((*link, connection.tick().err()?)))
                .collect();
            for (link, error) in dead {
                self.broken(link, &error);
            }
            for guest in Vec::from_iter(self.guests.keys().copied()) {
                self.account(Link::Guest(guest));
            }
        }
        for (index, dialer) in self.dialers.iter_mut().enumerate() {
            if !dialer.is_connected() && dialer.due.take_if(|due| *due <= now).is_some() {
                let call = dial::call(dialer.member.clone(), self.greeter.clone());
                self.calls.spawn(async move { (index, call.await) });
            }
        }
        self.set_timer();
    }

    fn set_timer(&mut self) {
        let waiting = self.dialers.iter().filter(|dialer| !dialer.is_connected());
        let next = waiting
            .filter_map(|dialer| dialer.due)
            .fold(self.next_tick, Instant::min);
        self.timer.as_mut().reset(next);
    }

    fn called(&mut self, (index, result): Call) {
        let dialer = &mut self.dialers[index];
        dialer.back_off();
        match result {
            Ok((stream, welcome)) => {
                if welcome == Welcome::Duplicate && self.me.is_some() {
                    let message = format!(
                        "replica {index} says that two processes use the same key, this \
                         replica's; if this host was cloned, stop one of the two"
                    );
                    self.warnings.warn("duplicated", Some(index), message);
                }
                self.adopt(index, stream, self.me < Some(index));
            }
            Err(_) if dialer.is_connected() => {}
            Err(error) => {
                if !matches!(error, LinkError::Unreachable(_)) {
                    let address = &dialer.member.address;
                    let message = format!("no link to replica {index} at {address}: {error}");
                    self.warnings.warn("refused", Some(index), message);
                }
                self.down(index, error);
            }
        }
    }

    fn down(&mut self, index: usize, why: LinkError) {
        self.events.push(Event::Down(index, why));
        self.set_timer();
    }

    fn adopt(&mut self, index: usize, stream: Box<dyn Stream>, lower_called: bool) {
        if self.dialers[index].yields_to(lower_called) {
            self.dialers[index].connected(lower_called);
            self.open(Link::Member(index), stream);
            self.events.push(Event::Up(index));
        }
    }

    fn open(&mut self, link: Link, stream: Box<dyn Stream>) {
        let (frame, queue) = match link {
            Link::Member(_) => (self.limits.member_frame, self.limits.member_queue),
            Link::Guest(_) => (self.limits.guest_frame, self.limits.guest_queue),
        };
        let connection = Connection::new(stream, self.ready.waker(link), frame, queue);
        self.connections.insert(link, connection);
    }

    fn broken(&mut self, link: Link, error: &io::Error) {
        if error.kind() == ErrorKind::InvalidData {
            let (member, who) = match link {
                Link::Member(index) => (Some(index), format!("replica {index}")),
                Link::Guest(_) => (None, "a client".into()),
            };
            let message = format!("closed the connection of {who}: {error}");
            self.warnings.warn("junk", member, message);
        }
        match error.kind() {
            ErrorKind::UnexpectedEof => self.close(link, "it closed the connection"),
            _ => self.close(link, error),
        }
    }
}
