//! Carries one attempt at the coin's ceremony to its voters, however they are reached.

use std::ops::ControlFlow;

use futures_util::future::join_all;
use smr_engine::{
    ceremony::{Attempt, Blame, Lie, Relay, Reply, Summons},
    charter::Charter,
    era::Amendment,
};

use super::{
    error::{Error, Finding},
    progress::{Progress, Reporter},
};
use crate::{ClientKey, ReplicaId, config::random};

/// Gives `draft` a coin. `ask` takes an encoded request to one voter.
pub(super) async fn hold<F>(
    draft: &Charter,
    administrator: &ClientKey,
    report: &Reporter,
    ask: impl Fn(ReplicaId, Vec<u8>) -> F,
) -> Result<Amendment, Error>
where
    F: Future<Output = Result<Vec<u8>, String>>,
{
    let quorum = draft.check()?;
    let mut relay = Relay::new(Summons::new(draft, Attempt(random()?), administrator))?;
    loop {
        report(Progress::Ceremony(relay.request().step()));
        let request = relay.request().encode();
        let replies = join_all(quorum.replicas().map(|it| ask(it, request.clone()))).await;
        let (mut decoded, mut absent) = (Vec::new(), Vec::new());
        for (voter, reply) in draft.voters.iter().zip(replies) {
            match reply {
                Ok(reply) => decoded.push(Reply::decode(&reply)),
                Err(why) => absent.push(Finding::new(&voter.name, format!("took no part: {why}"))),
            }
        }
        if !absent.is_empty() {
            return Err(Error::Absent(absent));
        }
        relay = match relay.advance(&decoded, administrator) {
            Ok(ControlFlow::Continue(next)) => next,
            Ok(ControlFlow::Break(amendment)) => return Ok(amendment),
            Err(blames) => {
                let named = blames.iter().map(|blame| name(draft, blame));
                return Err(Error::Cheated(named.collect()));
            }
        };
    }
}

fn name(draft: &Charter, blame: &Blame) -> Finding {
    let name = |id: ReplicaId| draft.voters.get(id.index()).map_or("?", |it| &it.name);
    let what = match blame.lie {
        Lie::BadPiece(victim) => format!("dealt {} a bad piece", name(victim)),
        lie => lie.to_string(),
    };
    Finding::new(name(blame.voter), what)
}
