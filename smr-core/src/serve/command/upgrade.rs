//! `upgrade`: says how far a change of builds has come, and can finish it without some replicas.

use std::path::PathBuf;

use super::{
    Access,
    keys::{Keys, repeated},
    say,
    text::names,
};
use crate::{Failure, Version, operator::Assessment};

/// Show each replica's build and the version in force, and switch without some replicas
///
/// A cluster switches to a newer version by itself, once every replica runs a build that has it.
/// Without a flag, this changes nothing: it says which replicas the switch waits for.
///
/// Ordering takes the cluster's authority.key, or else the replicas' own keys, from
/// DIR/replica-i/config.toml or DIR/config.toml.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr upgrade --dir prod
  smr upgrade --dir prod --without-the-rest")]
pub struct Upgrade {
    #[command(flatten)]
    access: Access,
    /// Switch now. Replicas that are down or have an older build halt until they have the new one
    #[arg(long)]
    without_the_rest: bool,
    /// The authority's key file [default: DIR/authority.key]
    #[arg(long, value_name = "FILE")]
    authority: Option<PathBuf>,
    /// How long the switch may take
    #[arg(long, value_name = "TIME", default_value = "2m")]
    timeout: humantime::Duration,
}

impl Upgrade {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let keys = Keys::find(&self.access, self.authority.as_deref(), None).await?;
        let operator = keys.of_voters().operator(self.without_the_rest).await?;
        let operator = operator.with_timeout(*self.timeout);
        let mut now = operator.assess().await;
        if now.statuses().next().is_none() {
            return Err("no replica answers".into());
        }
        if self.without_the_rest
            && let Some(version) = newest_pending(&now)
        {
            now = operator
                .switch(now.next_version(now.quorum()).unwrap_or(version))
                .await?;
        }
        for (replica, reply) in now.replies() {
            say(match reply {
                Ok(status) => format!(
                    "replica {replica}: its build has {}, and {} is in force",
                    status.build, status.version
                ),
                Err(_) => format!("replica {replica}: does not answer"),
            })?;
        }
        Ok(say(self.advice(&now))?)
    }

    fn advice(&self, now: &Assessment) -> String {
        let quorum = now.quorum();
        let Some(version) = now.next_version(quorum).or(newest_pending(now)) else {
            return "No switch is pending.".into();
        };
        let replies = now.replies();
        let rest = replies.filter(|(_, reply)| !reply.is_ok_and(|s| !version.exceeds(s.build)));
        let rest = Vec::from_iter(rest.map(|(replica, _)| replica));
        let again = repeated("upgrade", &self.access, self.authority.as_deref(), None);
        match rest.len() {
            0 => format!("All replicas have {version}, and are about to switch to it."),
            few if few <= quorum.t() => format!(
                "The switch to {version} waits for {}. Start that build there, or go on with: \
                 {again} --without-the-rest",
                names(&rest)
            ),
            _ => format!(
                "The switch to {version} waits for {}. Start that build there.",
                names(&rest)
            ),
        }
    }
}

/// The newest build that has more than is in force at its replica.
fn newest_pending(now: &Assessment) -> Option<Version> {
    let pending = now.statuses().filter(|(_, s)| s.build.exceeds(s.version));
    let builds = pending.map(|(_, status)| status.build);
    builds.max_by_key(|build| (build.app, build.framework))
}
