//! The task behind a client that has links of its own.

use std::{sync::Arc, task::Poll, time::Duration};

use smr_mvc::ReplicaId;
use smr_transport::{Endpoint, Event, Link, Role, Transport};
use tokio::runtime::Handle;

use super::{Remote, desk::Desk};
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
) -> Result<Remote, Error> {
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
    let (desk, remote) = Desk::new(cluster, key, instance, None);
    let replicas = cluster.quorum().replicas().collect();
    runtime.spawn(tokio::task::unconstrained(run(endpoint, desk, replicas)));
    Ok(remote)
}

async fn run(mut endpoint: Endpoint, mut desk: Desk, replicas: Vec<ReplicaId>) {
    let clock = Clock::start();
    let mut alarm = Alarm::new(clock);
    while !desk.is_abandoned() {
        alarm::wait(|context| {
            let now = clock.elapsed();
            let called = desk.gather(context, now);
            let Poll::Ready(events) = endpoint.poll_receive(context) else {
                return called || alarm.poll(context, desk.deadline());
            };
            for event in events {
                take(&mut desk, now, &replicas, event);
            }
            true
        })
        .await;
        for (to, message) in desk.poll(clock.elapsed()) {
            link::send(&mut endpoint, Link::Member(to.index()), link::UP, &message);
        }
        endpoint.flush();
    }
}

fn take(desk: &mut Desk, now: Duration, replicas: &[ReplicaId], event: Event) {
    match event {
        Event::Up(index) => desk.link(now, replicas[index], Ok(())),
        Event::Down(index, why) => desk.link(now, replicas[index], Err(why)),
        Event::Frame(Link::Member(index), link::DOWN, frame) => {
            if let Ok(message) = codec::decode(&frame) {
                desk.receive(now, replicas[index], message);
            }
        }
        _ => {}
    }
}
