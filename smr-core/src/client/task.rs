//! The task behind a client that has links of its own.

use std::{sync::Arc, task::Poll, time::Duration};

use smr_mvc::ReplicaId;
use smr_transport::{Endpoint, Event, Link, Role, Transport};
use tokio::runtime::Handle;

use super::dispatcher::{Attachment, Caller, Dispatcher};
use crate::{
    ClientKey, ClusterConfig, Error,
    alarm::{self, Alarm, Clock},
    codec,
    config::Member,
    eras::{KnownEras, News},
    link::{self, Credentials},
};

/// What a client's links are made from, in each era.
struct Wiring {
    cluster: ClusterConfig,
    key: ClientKey,
    transport: Arc<dyn Transport>,
    /// Whom it calls in place of the voters.
    hosts: Option<Vec<Member>>,
    instance: u64,
    known: Arc<KnownEras>,
}

impl Wiring {
    /// The cluster as the client's handles see it.
    fn called(&self) -> ClusterConfig {
        let hosts = self.hosts.as_ref();
        hosts.map_or_else(|| self.cluster.clone(), |hosts| self.cluster.among(hosts))
    }

    fn connect(&self) -> Endpoint {
        let credentials = Credentials {
            instance: self.instance,
            permit: self.key.permit(),
            follower: None,
        }
        .encode();
        let (role, known) = (Role::Guest { credentials }, self.known.clone());
        let mut config = link::config(&self.called(), &self.transport, role, known);
        config.cluster = link::identity(&self.cluster);
        Endpoint::new(config)
    }

    fn caller<'a>(&'a self, cluster: &'a ClusterConfig) -> Caller<'a> {
        let (key, home) = (&self.key, None);
        Caller { cluster, key, home }
    }

    /// Moves on to the last era that the links have learned of, and says whether that is news.
    fn advance(&mut self) -> bool {
        let chain = self.known.chain();
        let is_later = chain.last().charter.era > self.cluster.era();
        if is_later {
            self.cluster = self.cluster.with_chain(chain);
        }
        is_later
    }
}

/// Starts the task on the current runtime. It ends with the last handle.
pub(super) fn spawn(
    cluster: &ClusterConfig,
    key: &ClientKey,
    transport: Arc<dyn Transport>,
    hosts: Option<Vec<Member>>,
) -> Result<Attachment, Error> {
    let runtime = Handle::try_current().map_err(|cause| Error::Unreachable(cause.to_string()))?;
    let (known, news) = KnownEras::new(cluster.chain());
    let wiring = Wiring {
        cluster: cluster.clone(),
        key: key.clone(),
        transport,
        hosts,
        instance: link::fresh().map_err(Error::Unreachable)?,
        known,
    };
    let (dispatcher, attachment) =
        Dispatcher::new(wiring.caller(&wiring.called()), wiring.instance);
    runtime.spawn(tokio::task::unconstrained(run(wiring, news, dispatcher)));
    Ok(attachment)
}

async fn run(mut wiring: Wiring, mut news: News, mut dispatcher: Dispatcher) {
    let (clock, mut endpoint) = (Clock::start(), wiring.connect());
    let mut alarm = Alarm::new(clock);
    while !dispatcher.is_abandoned() {
        alarm::wait(|context| {
            let now = clock.elapsed();
            let has_news = news.poll(context).is_some();
            if has_news && wiring.advance() {
                endpoint = wiring.connect();
                dispatcher.enter(now, wiring.caller(&wiring.called()));
            }
            let called = dispatcher.gather(context, now) || has_news;
            let Poll::Ready(events) = endpoint.poll_receive(context) else {
                return called || alarm.poll(context, dispatcher.deadline());
            };
            for event in events {
                take(&mut dispatcher, now, event);
            }
            true
        })
        .await;
        for (to, message) in dispatcher.poll(clock.elapsed()) {
            link::send(&mut endpoint, Link::Member(to.index()), link::UP, &message);
        }
        endpoint.flush();
    }
}

fn take(dispatcher: &mut Dispatcher, now: Duration, event: Event) {
    let replica = |index| ReplicaId::new(index as u8);
    match event {
        Event::Up(index) => dispatcher.link(now, replica(index), Ok(())),
        Event::Down(index, why) => dispatcher.link(now, replica(index), Err(why)),
        Event::Frame(Link::Member(index), link::DOWN, frame) => {
            if let Ok(message) = codec::decode(&frame) {
                dispatcher.receive(now, replica(index), message);
            }
        }
        _ => {}
    }
}
