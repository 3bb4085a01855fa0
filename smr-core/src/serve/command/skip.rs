//! `skip`: names a command that kills or hangs the replicas, and orders it skipped.

use std::path::PathBuf;

use super::{
    Access,
    keys::{Keys, repeated},
    say,
    text::{names, plain},
};
use crate::{Digest, Failure};

/// Name a command that kills or hangs the replicas, and order it skipped
///
/// A replica that dies twice at one command, or hangs at it, declines it at its next start. Without
/// a ticket, this changes nothing: it shows that command. With one, every replica that can be
/// reached skips the command, its client gets an error, and all else applies.
///
/// Ordering takes the cluster's authority.key, or else the replicas' own keys, from
/// DIR/replica-i/config.toml or DIR/config.toml.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr skip --dir prod
  smr skip --dir prod --ticket 5e0c81d2a7f34b69c0de12f5a8b7364e9d0c1b2a3f4e5d6c7b8a990101000000")]
pub struct Skip {
    #[command(flatten)]
    access: Access,
    /// Skip the command that has this ticket
    #[arg(long, value_name = "ID")]
    ticket: Option<Digest>,
    /// Skip all commands of its round, as when a client has sent many such
    #[arg(long, requires = "ticket")]
    whole_round: bool,
    /// The authority's key file [default: DIR/authority.key]
    #[arg(long, value_name = "FILE")]
    authority: Option<PathBuf>,
    /// Ask and tell only the follower that has this card, as in that follower's own folder
    #[arg(long, value_name = "CARD")]
    at: Option<PathBuf>,
    /// How long the replicas may take to accept the order
    #[arg(long, value_name = "TIME", default_value = "30s")]
    timeout: humantime::Duration,
}

impl Skip {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let (authority, at) = (self.authority.as_deref(), self.at.as_deref());
        let keys = Keys::find(&self.access, authority, at).await?;
        let operator = keys.operator(self.ticket.is_some()).await?;
        let operator = operator.with_timeout(*self.timeout);
        let now = operator.assess().await;
        let (stuck, again) = (now.stuck(), repeated("skip", &self.access, authority, at));
        if now.statuses().next().is_none() {
            return Err("no replica answers; start them until they stay up".into());
        }
        let Some(ticket) = self.ticket else {
            for (command, replicas) in &stuck {
                say(format!("{command} stops {}", names(replicas)))?;
                say(match command.index {
                    Some(_) => format!("It starts with: {}", plain(&command.start)),
                    None => "Any of the round's commands may be the cause, so all would go.".into(),
                })?;
                say(format!("To skip it: {again} --ticket {}", command.ticket))?;
            }
            if stuck.is_empty() {
                say("No replica that answers is stuck at a command.")?;
            }
            return Ok(());
        };
        let named = stuck.iter().filter(|(command, _)| command.ticket == ticket);
        let Some((command, _)) = named.max_by_key(|(_, replicas)| replicas.len()) else {
            let why = "no replica is stuck at a command with that ticket, so nothing was ordered";
            return Err(format!("{why}; `{again}` says how it stands").into());
        };
        let (after, ticket) = match self.whole_round {
            true => (operator.skip_round(command).await?, command.round_ticket),
            false => (operator.skip(command).await?, ticket),
        };
        let replies = after.replies();
        let lacking = replies.filter(|(_, reply)| !reply.is_ok_and(|s| s.skips.contains(&ticket)));
        let lacking = Vec::from_iter(lacking.map(|(replica, _)| replica));
        say(match ticket == command.round_ticket {
            true => format!("Skipped the round that has slot {}.", command.slot),
            false => format!("Skipped {command}."),
        })?;
        if !lacking.is_empty() {
            say(format!(
                "The order did not reach {}. Run this again for any replica that stops at the command.",
                names(&lacking)
            ))?;
        }
        Ok(())
    }
}
