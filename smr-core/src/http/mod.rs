//! A replica's read-only HTTP port: status, health, metrics and the live page.

mod activity;
mod metrics;

use std::{
    collections::VecDeque,
    convert::Infallible,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use axum::{
    Json, Router,
    extract::State,
    http::{HeaderValue, StatusCode, header},
    middleware::map_response,
    response::{Html, IntoResponse, Response},
    routing::get,
};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use smr_engine::Applied;
use tokio::{net::TcpListener, task::JoinSet, time};

pub(crate) use self::metrics::word;
use self::{activity::Activity, metrics::Metrics};
use crate::{ClusterConfig, Event, Health, Monitor, replica::Observer};

/// The most connections at once. A new one displaces the oldest, so idle ones keep no probe out.
const CONNECTIONS: usize = 32;
/// A connection carries one request, and has this long for it.
const LIFETIME: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 16 << 10;

/// What the port shows, gathered since the replica started.
pub(crate) struct Watch {
    monitor: Monitor,
    cluster: ClusterConfig,
    metrics: Metrics,
    activity: Mutex<Activity>,
}

impl Watch {
    pub fn new(monitor: Monitor, cluster: ClusterConfig) -> Arc<Watch> {
        let watch = Arc::new(Watch {
            metrics: Metrics::new(monitor.clone()),
            activity: Mutex::new(Activity::new()),
            monitor,
            cluster,
        });
        watch.monitor.observe(&watch);
        watch
    }

    fn activity(&self) -> MutexGuard<'_, Activity> {
        self.activity.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Observer for Watch {
    fn applied(&self, applied: &Applied) {
        self.metrics.applied(applied);
        self.activity().applied(applied);
    }

    fn committed(&self, latency: Duration) {
        self.metrics.committed(latency);
        self.activity().committed(latency);
    }

    fn synced(&self, time: Duration) {
        self.metrics.synced(time);
    }

    fn event(&self, event: &Event) {
        self.activity().event(event);
    }
}

/// Serves until it is dropped.
pub(crate) async fn serve(listener: TcpListener, watch: Arc<Watch>) -> Infallible {
    let routes = Router::new()
        .route("/", get(Html(include_str!("page.html"))))
        .route("/status", get(status))
        .route("/health", get(health))
        .route("/metrics", get(metrics))
        .route("/activity", get(activity))
        .layer(map_response(harden))
        .with_state(watch);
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

async fn harden(mut response: Response) -> Response {
    let policy = "default-src 'none'; connect-src 'self'; img-src data:; \
                  script-src 'unsafe-inline'; style-src 'unsafe-inline'";
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn status(State(watch): State<Arc<Watch>>) -> Response {
    Json(watch.monitor.status()).into_response()
}

async fn health(State(watch): State<Arc<Watch>>) -> Response {
    let status = watch.monitor.status();
    // A loss does not make a replica unready: taking it out of service would mend nothing.
    let losses: String = (status.losses.iter())
        .map(|loss| format!("unacknowledged loss: {}\n", loss.what))
        .collect();
    if status.health == Health::Ok {
        return format!("ok\n{losses}").into_response();
    }
    let detail = status.detail.map(|detail| format!(": {detail}"));
    let body = format!(
        "{}{}\n{losses}",
        word(status.health),
        detail.unwrap_or_default()
    );
    (StatusCode::SERVICE_UNAVAILABLE, body).into_response()
}

async fn metrics(State(watch): State<Arc<Watch>>) -> Response {
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    match watch.metrics.text() {
        Ok(text) => ([(header::CONTENT_TYPE, kind)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

/// All that the page draws. Only the page may rely on its shape.
async fn activity(State(watch): State<Arc<Watch>>) -> Response {
    let addresses: Vec<_> = watch.cluster.replicas.iter().map(|m| &m.address).collect();
    let activity = watch.activity().view();
    Json(serde_json::json!({
        "app": watch.cluster.app,
        "addresses": addresses,
        "status": watch.monitor.status(),
        "activity": activity,
    }))
    .into_response()
}
