//! The port on which `run` serves a replica's routes.

use std::{collections::VecDeque, convert::Infallible, time::Duration};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{net::TcpListener, task::JoinSet, time};

/// The most connections at once. A new one displaces the oldest, so idle ones keep no probe out.
const CONNECTIONS: usize = 32;
/// A connection carries one request, and has this long for it.
const LIFETIME: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 16 << 10;

/// Serves until it is dropped.
pub(crate) async fn serve(listener: TcpListener, routes: Router) -> Infallible {
    let mut tasks = JoinSet::new();
    let mut open = VecDeque::<tokio::task::AbortHandle>::new();
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(
                    "the HTTP port cannot accept: {}",
                    smr_transport::describe(&error)
                );
                time::sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        while tasks.try_join_next().is_some() {}
        open.retain(|task| !task.is_finished());
        if open.len() >= CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(
                TokioIo::new(stream),
                TowerToHyperService::new(routes.clone()),
            );
        open.push_back(tasks.spawn(time::timeout(LIFETIME, connection)));
        // Lets the new connection be served before a flood can displace it.
        tokio::task::yield_now().await;
    }
}
