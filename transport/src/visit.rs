//! A call that makes no link: the two ends only bring each other up to date on the eras.

use std::sync::Arc;

use tokio::{io::AsyncReadExt, time::timeout};

use crate::{
    Cluster, History, Key, LinkError, Stream, Transport,
    hello::{self, GREETING_TIMEOUT, Welcome},
    history,
};

/// Who answered a [`visit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Visited {
    /// The key that it holds.
    pub key: Key,
    /// The era that it was in.
    pub era: u64,
}

/// Calls whichever replica of `cluster` is at `address`. The end that knows more eras tells the other.
pub async fn visit(
    transport: &dyn Transport,
    address: &str,
    cluster: &Cluster,
    history: Arc<dyn History>,
) -> Result<Visited, LinkError> {
    let call = async {
        let (key, mut stream) = transport.dial(address).await?;
        let era = compare_eras(&mut stream, cluster, &*history).await?;
        Ok(Visited { key, era })
    };
    let late = |_| Err(LinkError::Unreachable("it did not answer in time".into()));
    timeout(2 * GREETING_TIMEOUT, call)
        .await
        .unwrap_or_else(late)
}

/// Makes a visit of a fresh stream, and gives the other end's era.
pub(crate) async fn compare_eras(
    stream: &mut dyn Stream,
    cluster: &Cluster,
    history: &dyn History,
) -> Result<u64, LinkError> {
    hello::send(stream, &hello::of_visitor(cluster)).await?;
    match hello::read_verdict(&hello::receive(stream).await?)? {
        Welcome::Era(theirs) => exchange(stream, history, (cluster.era(), theirs))
            .await
            .map(|()| theirs),
        Welcome::Plain | Welcome::Duplicate => Err(LinkError::Refused("it named no era".into())),
    }
}

/// The caller's side of the exchange.
pub(crate) async fn exchange(
    stream: &mut dyn Stream,
    history: &dyn History,
    eras: (u64, u64),
) -> Result<(), LinkError> {
    history::hear(stream, history, eras).await?;
    history::tell(stream, history, eras).await?;
    // The other end closes once it has read all. To close first could reset what it has not.
    stream.read_u8().await.ok();
    Ok(())
}

/// The side of the end that was called.
pub(crate) async fn host(
    stream: &mut dyn Stream,
    history: &dyn History,
    eras: (u64, u64),
) -> std::io::Result<()> {
    hello::send(stream, &hello::write_verdict(Ok(Welcome::Era(eras.0)))).await?;
    history::tell(stream, history, eras).await?;
    history::hear(stream, history, eras).await
}
