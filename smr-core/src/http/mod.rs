//! A replica's read-only HTTP routes: status, health, metrics and the live page.

mod activity;
mod metrics;
mod port;

use std::{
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
use smr_engine::Applied;
use tokio::sync::watch;

use self::{activity::Activity, metrics::Metrics};
pub(crate) use self::{metrics::word, port::serve};
use crate::{Event, Health, Monitor, Replica, ReplicaConfig, StateMachine, replica::Observer};

/// What the routes show.
struct Watch {
    monitor: Monitor,
    present: watch::Receiver<Arc<ReplicaConfig>>,
    metrics: Metrics,
    activity: Mutex<Activity>,
}

impl Watch {
    fn of(monitor: Monitor, present: watch::Receiver<Arc<ReplicaConfig>>) -> Arc<Watch> {
        monitor.observe(Watch {
            metrics: Metrics::new(monitor.clone()),
            activity: Mutex::new(Activity::new()),
            monitor: monitor.clone(),
            present,
        })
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

impl<S: StateMachine> Replica<S> {
    /// The routes of `smr run`, to nest in an axum 0.8 router: `/status`, `/health`, `/metrics`,
    /// and the live page at `/`. They change nothing, and ask for no credentials.
    ///
    /// The histograms and the counts of slots begin with this call. All routers of one replica
    /// share them.
    pub fn routes<T: Clone + Send + Sync + 'static>(&self) -> Router<T> {
        Router::new()
            .route("/", get(Html(include_str!("page.html"))))
            .route("/status", get(status))
            .route("/health", get(health))
            .route("/metrics", get(metrics))
            .route("/activity", get(activity))
            .layer(map_response(harden))
            .with_state(Watch::of(self.monitor(), self.present()))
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
    let config = watch.present.borrow().clone();
    let addresses: Vec<_> = config.cluster.replicas.iter().map(|m| &m.address).collect();
    let activity = watch.activity().view(&config.cluster.membership());
    Json(serde_json::json!({
        "app": config.cluster.app,
        "addresses": addresses,
        "status": watch.monitor.status(),
        "activity": activity,
    }))
    .into_response()
}
