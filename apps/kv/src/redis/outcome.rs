//! What the cluster made of a command, as a reply for a Redis client.

use crate::store::{Refusal, Reply, reply};

const TOO_NEW: &str = "this needs version 1 of the store, which starts once every replica runs a \
                       build that has it; see `smr status`";

/// No command from here is malformed, so a store that says so does not know it yet.
pub(super) fn reply_for(result: Result<Reply, smr_core::Error>) -> Reply {
    let refusal = match result {
        Ok(Reply::Error(refusal)) => refusal,
        Ok(reply) => return reply,
        Err(error) => Refusal::new(format!("ERR {error}")),
    };
    let malformed = reply::MALFORMED;
    Reply::Error(
        match refusal
            .as_str()
            .strip_suffix(&malformed.as_str()["ERR ".len()..])
        {
            Some(start) => Refusal::new(format!("{start}{TOO_NEW}")),
            None => refusal,
        },
    )
}
