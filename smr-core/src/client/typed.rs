//! Commands and outputs as the state machine's own types.

use std::{fmt, iter, marker::PhantomData, time::Duration};

use serde::{Serialize, de::DeserializeOwned};
use smr_engine::{
    client::Completion,
    request::{MAX_BUNDLE_BYTES, MAX_OUTPUT_BYTES, Manner, Packed, Wish, tag},
    version::Dialect,
};

use super::{Remote, Subscription, dispatcher::Road};
use crate::{ClientKey, ClusterConfig, Error, Position, PublicKey, StateMachine, codec};

const MAX_COMMAND_BYTES: usize = MAX_BUNDLE_BYTES - size_of::<u32>();

/// Submits commands to a cluster that runs `S`.
///
/// A command applies at most once, however often it is retried and through whichever
/// replica, and an output is returned only when `t + 1` replicas vouch for it.
///
/// Clones share their connections, and commands that wait at the same time share one
/// signature. So clone one client for many tasks, rather than connect many.
pub struct Client<S> {
    remote: Remote,
    dialect: Dialect,
    machine: PhantomData<fn() -> S>,
}

impl<S: StateMachine> Client<S> {
    /// The most bytes in one encoded command: just under 4 MiB.
    pub const MAX_COMMAND_BYTES: usize = MAX_COMMAND_BYTES;

    /// Connects to the cluster, and waits up to 10 seconds for `2t + 1` replicas to
    /// admit `key`. The error says what is wrong with each of the others.
    pub async fn connect(cluster: &ClusterConfig, key: &ClientKey) -> Result<Client<S>, Error> {
        let client = Client::new(cluster, key)?;
        client.remote.connected().await?;
        Ok(client)
    }

    /// Starts connecting, on the current Tokio runtime, and does not wait.
    pub fn new(cluster: &ClusterConfig, key: &ClientKey) -> Result<Client<S>, Error> {
        Remote::new(cluster, key).map(Client::on)
    }

    /// The client that shares `remote`'s key and connections.
    pub(crate) fn on(remote: Remote) -> Client<S> {
        Client {
            remote,
            dialect: Dialect::of::<S>(),
            machine: PhantomData,
        }
    }

    /// This handle with another time limit. A command that has waited so long for the
    /// cluster gets [`Error::Timeout`]. The default is 10 seconds.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Client<S> {
        Client::on(self.remote.with_timeout(timeout))
    }

    /// The key that signs its commands.
    pub fn key(&self) -> PublicKey {
        self.remote.key()
    }

    /// Asks single replicas, over this client's connections.
    pub fn remote(&self) -> &Remote {
        &self.remote
    }

    /// Has the cluster apply `command`, and returns its output. If the future is
    /// dropped, the command may still apply. A [query](StateMachine::is_query) skips the log.
    pub async fn submit(&self, command: S::Command) -> Result<S::Output, Error> {
        let completion = self.send_one(command, Wish::Output).await?;
        unpack(&completion, self.dialect)
            .next()
            .unwrap_or(Err(Error::Skipped))
    }

    /// Like [`submit`](Self::submit), and also gives the place among the notifications right
    /// after the command. A subscription from there misses nothing, and repeats nothing.
    pub async fn submit_at(&self, command: S::Command) -> Result<(S::Output, Position), Error> {
        let completion = self.send_one(command, Wish::Both).await?;
        let (position, tagged) = split_position(&completion)?;
        Ok((output(tagged, self.dialect)?, position))
    }

    /// The place after all notifications of the commands that have been answered so far.
    pub async fn position(&self) -> Result<Position, Error> {
        let (mut packed, manner) = (Vec::new(), self.manner(Wish::Position));
        Packed::push(&mut packed, &[]);
        let completion = self
            .remote
            .submit((Road::Query, manner), Packed(packed.into()), 1)
            .await;
        split_position(&completion).map(|(position, _)| position)
    }

    /// The notifications after `from` whose topics start with `prefix`.
    pub fn subscribe(&self, prefix: impl AsRef<[u8]>, from: Position) -> Subscription {
        Subscription::new(self.remote.clone(), prefix.as_ref().to_vec().into(), from)
    }

    fn manner(&self, wish: Wish) -> Manner {
        Manner {
            dialect: self.dialect,
            wish,
        }
    }

    async fn send_one(&self, command: S::Command, wish: Wish) -> Result<Completion, Error> {
        let mut packed = Vec::new();
        pack(&mut packed, &command)?;
        let road = if S::is_query(&command) {
            Road::Query
        } else {
            Road::Log
        };
        drop(command);
        Ok(self
            .remote
            .submit((road, self.manner(wish)), Packed(packed.into()), 1)
            .await)
    }

    /// Has the cluster apply `commands` in order, and returns one result for each.
    ///
    /// It is no transaction: other clients' commands may come between them. If one
    /// cannot be sent or its outcome is unknown, those not yet sent get [`Error::Skipped`].
    /// They skip the log only if all are [queries](StateMachine::is_query).
    pub async fn submit_all(
        &self,
        commands: impl IntoIterator<Item = S::Command>,
    ) -> Vec<Result<S::Output, Error>> {
        let (mut packed, mut count, mut unsent) = (Vec::new(), 0, Vec::new());
        let mut road = Road::Query;
        for command in commands {
            if !S::is_query(&command) {
                road = Road::Log;
            }
            if !unsent.is_empty() {
                unsent.push(Error::Skipped);
            } else if let Err(error) = pack(&mut packed, &command) {
                unsent.push(error);
            } else {
                count += 1;
            }
        }
        let completion = self
            .remote
            .submit(
                (road, self.manner(Wish::Output)),
                Packed(packed.into()),
                count,
            )
            .await;
        let mut results = Vec::with_capacity(count + unsent.len());
        results.extend(unpack(&completion, self.dialect).take(count));
        results.extend(unsent.into_iter().map(Err));
        results
    }
}

/// Encodes in place, as an item of a [`Packed`]. An error leaves `packed` as it was.
fn pack<C: Serialize + DeserializeOwned>(packed: &mut Vec<u8>, command: &C) -> Result<(), Error> {
    let start = packed.len();
    packed.reserve(128);
    packed.extend([0; size_of::<u32>()]);
    let body = packed.len();
    let encoded = codec::encode_checked(command, packed);
    let (size, limit) = (packed.len() - body, MAX_COMMAND_BYTES);
    let error = match encoded {
        Err(cause) => Error::BadCommand(format!("the command does not encode: {cause}")),
        Ok(()) if size > limit => Error::CommandTooLarge { size, limit },
        Ok(()) => {
            packed[start..body].copy_from_slice(&(size as u32).to_le_bytes());
            return Ok(());
        }
    };
    packed.truncate(start);
    Err(error)
}

/// The position and the tagged output of a lone command.
fn split_position(completion: &Completion) -> Result<(Position, &[u8]), Error> {
    let Some(first) = completion.outputs.items().next() else {
        return Err(completion
            .failure
            .clone()
            .map_or(Error::Skipped, |(error, _)| error));
    };
    let parts = first
        .strip_prefix(&[tag::POSITION])
        .and_then(<[u8]>::split_first_chunk);
    let (position, tagged) =
        parts.ok_or_else(|| Error::BadOutput("its output has no position".into()))?;
    Ok((Position::from_bytes(*position), tagged))
}

/// Each command's result, and `Skipped` ever after.
fn unpack<O: Serialize + DeserializeOwned>(
    completion: &Completion,
    dialect: Dialect,
) -> impl Iterator<Item = Result<O, Error>> {
    let failed =
        (completion.failure.iter()).flat_map(|(error, count)| iter::repeat_n(error, *count));
    let failed = failed.chain(iter::repeat(&Error::Skipped));
    (completion
        .outputs
        .items()
        .map(move |tagged| output(tagged, dialect)))
    .chain(failed.map(|error| Err(error.clone())))
}

fn output<O: Serialize + DeserializeOwned>(tagged: &[u8], dialect: Dialect) -> Result<O, Error> {
    let bad = |why: String| Err(Error::BadOutput(why));
    match tagged {
        [tag::OK, output @ ..] => codec::decode_checked(output)
            .or_else(|cause| bad(format!("its output does not decode here: {cause}"))),
        [tag::UNDECODABLE, ..] => Err(Error::BadCommand(
            "the replicas cannot decode the command; is the client built for this app?".into(),
        )),
        &[tag::OTHER_VERSION, a, b, c, d] => Err(Error::OtherVersion {
            client: dialect.newest,
            cluster: u32::from_le_bytes([a, b, c, d]),
        }),
        [tag::SKIPPED, ..] => Err(Error::SkippedByOrder),
        [tag::PANICKED, ..] => Err(Error::Panicked),
        [tag::TOO_LARGE, ..] => bad(format!("its output is over {MAX_OUTPUT_BYTES} bytes")),
        [tag::UNENCODABLE, why @ ..] => bad(format!(
            "its output does not encode: {}",
            String::from_utf8_lossy(why)
        )),
        _ => bad("its output has a form that this release does not know".into()),
    }
}

impl<S> Clone for Client<S> {
    fn clone(&self) -> Self {
        Client {
            remote: self.remote.clone(),
            dialect: self.dialect,
            machine: PhantomData,
        }
    }
}

impl<S> fmt::Debug for Client<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.remote.key()).finish()
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Access {
        Set,
        #[serde(skip)]
        _Local,
        Get,
        Delete,
    }

    #[test]
    fn a_command_that_would_apply_as_another_is_not_sent() {
        let mut packed = Vec::new();
        pack(&mut packed, &Access::Set).unwrap();
        let error = pack(&mut packed, &Access::Get).unwrap_err();
        assert!(matches!(&error, Error::BadCommand(why) if why.contains("`Access::Get`")));
        assert_eq!(packed, [1, 0, 0, 0, 0]);
    }

    #[test]
    fn an_output_that_would_read_as_another_is_an_error() {
        let given = |access| {
            output(
                &codec::encode(&(tag::OK, access)).unwrap(),
                Dialect::default(),
            )
        };
        assert_eq!(given(Access::Set), Ok(Access::Set));
        assert!(matches!(given(Access::Get), Err(Error::BadOutput(why)) if why.contains("`skip`")));
    }
}
