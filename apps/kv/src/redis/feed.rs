//! Follows the store's events for one port. Each is believed on the word of t+1 replicas.

use std::{
    collections::HashMap,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use smr_core::{Client, codec};
use tokio::{
    sync::{oneshot, watch},
    time::{sleep, timeout},
};

use super::{channels::Channels, clients::lock, outcome::reply_for, waiters::Waiters};
use crate::store::{Command, Event, Refusal, Reply, Store, Topic, table::Op};

const PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    /// No client has needed the topic, and the port is spared its events.
    #[default]
    Unwanted,
    Wanted,
    Followed,
}

#[derive(Default)]
pub(super) struct Feed {
    /// By [`Topic`].
    stages: [watch::Sender<Stage>; 2],
    fences: Mutex<HashMap<Bytes, oneshot::Sender<()>>>,
    fences_made: AtomicU64,
}

/// Takes a fence off the list, however its wait ends.
struct Pending<'a>(&'a Feed, Bytes);

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        lock(&self.0.fences).remove(&self.1);
    }
}

impl Feed {
    pub fn want(&self, topic: Topic) {
        self.stages[topic as usize].send_if_modified(|stage| {
            let is_new = *stage == Stage::Unwanted;
            *stage = if is_new { Stage::Wanted } else { *stage };
            is_new
        });
    }

    /// Returns once all messages that were published before the call are delivered. From then
    /// on the port misses none unnoticed. `port` is a name that no other port has.
    pub async fn catch_up(&self, client: &Client<Store>, port: &str) -> Result<(), Refusal> {
        self.want(Topic::Messages);
        let number = self.fences_made.fetch_add(1, Ordering::Relaxed);
        let fence = Pending(self, format!("{port} {number}").into());
        let (tell, passed) = oneshot::channel();
        lock(&self.fences).insert(fence.1.clone(), tell);
        let wait = async {
            let mut stage = self.stages[Topic::Messages as usize].subscribe();
            stage
                .wait_for(|stage| *stage == Stage::Followed)
                .await
                .ok()?;
            match reply_for(
                client
                    .submit(Command::from_words(Op::Fence, &[&fence.1]))
                    .await,
            ) {
                Reply::Error(refusal) => Some(Err(refusal)),
                _ => passed.await.ok().map(Ok),
            }
        };
        let silent = Refusal::fixed("ERR not applied: too few replicas pass messages on");
        (timeout(PATIENCE, wait).await.ok().flatten()).unwrap_or(Err(silent))
    }

    /// It never ends.
    pub async fn follow(
        &self,
        topic: Topic,
        client: &Client<Store>,
        channels: &Channels,
        waiters: &Waiters,
    ) {
        let stage = &self.stages[topic as usize];
        stage
            .subscribe()
            .wait_for(|stage| *stage == Stage::Wanted)
            .await
            .ok();
        loop {
            let Ok(now) = client.position().await else {
                sleep(RETRY).await;
                continue;
            };
            let mut events = client.subscribe(topic.name(), now);
            stage.send_replace(Stage::Followed);
            waiters.wake_all();
            while let Ok(event) = events.next().await {
                match codec::decode(&event.payload) {
                    Ok(Event::Message { channel, payload }) => channels.deliver(&channel, &payload),
                    Ok(Event::Fence(name)) => {
                        if let Some(tell) = lock(&self.fences).remove(&name) {
                            tell.send(()).ok();
                        }
                    }
                    Ok(Event::Arrived(key)) => waiters.wake(key),
                    Ok(Event::Lost(Topic::Arrivals)) => waiters.wake_all(),
                    Ok(Event::Lost(Topic::Messages)) => give_up(channels),
                    // It is from a later version.
                    Err(_) => {}
                }
            }
            stage.send_replace(Stage::Wanted);
            if topic == Topic::Messages {
                lock(&self.fences).clear();
                give_up(channels);
            }
        }
    }
}

fn give_up(channels: &Channels) {
    tracing::warn!("this port has missed published messages, and disconnects its subscribers");
    channels.disconnect_all();
}
