//! The task behind a client that has links of its own.

use std::{sync::Arc, task::Poll, time::Duration};

use smr_mvc::ReplicaId;
use smr_transport::{Endpoint, Event, Link, Role, Transport};
use tokio::runtime::Handle;

use super::dispatcher::{Attachment, Dispatcher};
use crate::{
    ClientKey, ClusterConfig, Error,
    alarm::{self, Alarm, Clock},
    codec,
    link::{self, Credentials},
};

/// Starts the task on the current runtime. It ends with the last handle.
pub(super) fn spawn(
    cluster: &ClusterConfig,
    key: &ClientKey,
    transport: &Arc<dyn Transport>,
) -> Result<Attachment, Error> {
    let runtime = Handle::try_current().map_err(|cause| Error::Unreachable(cause.to_string()))?;
    let (instance, permit) = (link::fresh().map_err(Error::Unreachable)?, key.permit());
    let credentials = codec::encode(&Credentials { instance, permit })
        .map_err(|cause| Error::Unreachable(cause.to_string()))?
        .into();
    let endpoint = Endpoint::new(link::config(
        cluster,
        transport,
        Role::Guest { credentials },
    ));
    let (dispatcher, attachment) = Dispatcher::new(cluster, key, instance, None);
    let replicas = cluster.quorum().replicas().collect();
    runtime.spawn(tokio::task::unconstrained(run(
        endpoint, dispatcher, replicas,
    )));
    Ok(attachment)
}

async fn run(mut endpoint: Endpoint, mut dispatcher: Dispatcher, replicas: Vec<ReplicaId>) {
    let clock = Clock::start();
    let mut alarm = Alarm::new(clock);
    while !dispatcher.is_abandoned() {
        alarm::wait(|context| {
            let now = clock.elapsed();
            let called = dispatcher.gather(context, now);
            let Poll::Ready(events) = endpoint.poll_receive(context) else {
                return called || alarm.poll(context, dispatcher.deadline());
            };
            for event in events {
                take(&mut dispatcher, now, &replicas, event);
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

fn take(dispatcher: &mut Dispatcher, now: Duration, replicas: &[ReplicaId], event: Event) {
    match event {
        Event::Up(index) => dispatcher.link(now, replicas[index], Ok(())),
        Event::Down(index, why) => dispatcher.link(now, replicas[index], Err(why)),
        Event::Frame(Link::Member(index), link::DOWN, frame) => {
            if let Ok(message) = codec::decode(&frame) {
                dispatcher.receive(now, replicas[index], message);
            }
        }
        _ => {}
    }
}
