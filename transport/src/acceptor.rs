//! Callers who have not said who they are yet: few at a time, and not for long.

use std::{collections::HashMap, io, net::SocketAddr, sync::Arc, time::Duration};

use tokio::{
    sync::mpsc,
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};

use crate::{
    Incoming, Key, Listener, Stream, describe,
    error::Warnings,
    hello::{self, Claim, GREETING_TIMEOUT, Greeter},
    visit,
};

/// The pause after a failed `accept`, which would otherwise fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// A caller who has proved a key and sent a hello.
pub(crate) struct Caller {
    pub origin: Option<SocketAddr>,
    pub key: Key,
    pub hello: Vec<u8>,
    pub stream: Box<dyn Stream>,
}

/// Greets up to `limit` callers at a time, and hands on those who get through.
pub(crate) async fn run(
    mut listener: Box<dyn Listener>,
    (limit, ours): (usize, Arc<Greeter>),
    to: mpsc::Sender<Caller>,
) {
    let mut greetings = JoinSet::new();
    let mut waiting = Vec::new();
    let mut warnings = Warnings::default();
    loop {
        let accepted = listener.accept().await;
        while greetings.try_join_next().is_some() {}
        waiting.retain(|(_, greeting): &(_, AbortHandle)| !greeting.is_finished());
        match accepted {
            Ok(incoming) => {
                if waiting.len() >= limit {
                    evict(&mut waiting);
                    let message = "too many connections have not authenticated; closing the oldest";
                    warnings.warn("unauthenticated", None, message.into());
                }
                let origin = incoming.origin;
                let greeting = timeout(GREETING_TIMEOUT, greet(incoming, ours.clone(), to.clone()));
                let greeting = greetings.spawn(async move {
                    if let Err(error) = greeting.await.unwrap_or_else(|late| Err(late.into())) {
                        tracing::debug!(?origin, %error, "closed a connection before its hello");
                    }
                });
                waiting.push((origin, greeting));
                // Greetings under way get their turn before the next caller can displace them.
                tokio::task::yield_now().await;
            }
            Err(error) => {
                let message = format!("cannot accept a connection: {}", describe(&error));
                warnings.warn("accept", None, message);
                evict(&mut waiting);
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// Closes the oldest caller of the host that has the most, so a flood displaces itself.
fn evict(waiting: &mut Vec<(Option<SocketAddr>, AbortHandle)>) {
    let host = |origin: &Option<SocketAddr>| origin.map(|origin| origin.ip());
    let mut counts = HashMap::<_, usize>::new();
    for (origin, _) in waiting.iter() {
        *counts.entry(host(origin)).or_default() += 1;
    }
    let most = counts.values().max();
    if let Some(index) = waiting
        .iter()
        .position(|(origin, _)| counts.get(&host(origin)) == most)
    {
        waiting.remove(index).1.abort();
    }
}

async fn greet(incoming: Incoming, ours: Arc<Greeter>, to: mpsc::Sender<Caller>) -> io::Result<()> {
    let (key, mut stream) = incoming.handshake.await?;
    let hello = hello::receive(&mut stream).await?;
    if let Ok(Claim::Visitor(theirs)) = hello::check(&ours.cluster, &hello) {
        return visit::host(&mut stream, &*ours.history, (ours.cluster.era(), theirs)).await;
    }
    let caller = Caller {
        origin: incoming.origin,
        key,
        hello,
        stream,
    };
    to.send(caller)
        .await
        .map_err(|_| io::ErrorKind::BrokenPipe.into())
}
