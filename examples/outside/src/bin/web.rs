//! A web service with a replica inside. Run `web init`, and then for each replica
//! `web serve smr-cluster/replica-0/config.toml 127.0.0.1:8000`.

use std::process::ExitCode;

use axum::{Json, Router, extract::State, http::StatusCode, routing::post};
use serde::{Deserialize, Serialize};
use smr_core::{App, Client, Context, Failure, Replica, ReplicaConfig, StateMachine};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Tickets(u64);

impl StateMachine for Tickets {
    type Command = ();
    type Output = u64;
    fn apply(&mut self, (): (), _: &Context) -> u64 {
        self.0 = self.0.wrapping_add(1);
        self.0
    }
}

async fn draw(State(tickets): State<Client<Tickets>>) -> Result<Json<u64>, StatusCode> {
    let ticket = tickets.submit(()).await;
    ticket.map(Json).or(Err(StatusCode::SERVICE_UNAVAILABLE))
}

#[tokio::main]
async fn serve(config: &str, address: &str) -> Result<(), Failure> {
    let replica = Replica::start(ReplicaConfig::load(config)?, Tickets::default).await?;
    replica.offer_backups();
    let site = Router::new()
        .route("/tickets", post(draw))
        .nest("/smr", replica.routes())
        .with_state(replica.client());
    let listener = tokio::net::TcpListener::bind(address).await?;
    tokio::select! {
        ended = axum::serve(listener, site) => Ok(ended?),
        why = replica.stopped() => Err(why.into()),
    }
}

fn main() -> Result<ExitCode, Failure> {
    match &Vec::from_iter(std::env::args())[..] {
        [_, verb, config, address] if verb == "serve" => serve(config, address)?,
        // init, status, backup, restore and the rest.
        _ => return Ok(App::new("tickets", Tickets::default).main()),
    }
    Ok(ExitCode::SUCCESS)
}
