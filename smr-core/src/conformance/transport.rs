//! The rules of a [`Transport`].

use std::{future::pending, io, pin::pin, sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, split},
    time::{sleep, timeout},
    try_join,
};

use super::flaw::{Flaw, pattern, require};
use crate::{
    ClientKey, Failure,
    transport::{Key, Listener, Secured, Stream, Transport},
};

/// How long one rule's check may take before the transport counts as hanging.
const PATIENCE: Duration = Duration::from_secs(60);
/// A write that waits this long is taken to wait for its reader.
const BLOCKED: Duration = Duration::from_millis(200);
const POLL: Duration = Duration::from_millis(1);
/// More than any socket's buffers hold.
const MAX_UNREAD_BYTES: usize = 128 << 20;

type Checked = Result<(), Failure>;
type Pair = (Box<dyn Stream>, Box<dyn Stream>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rule {
    Keys,
    Bytes,
    Close,
    Pressure,
    Cancel,
    Handshakes,
    Address,
}

impl Rule {
    const ALL: [Rule; 7] = {
        use Rule::*;
        [Keys, Bytes, Close, Pressure, Cancel, Handshakes, Address]
    };

    pub fn text(self) -> &'static str {
        match self {
            Rule::Keys => "each end of a stream learns the key of the other",
            Rule::Bytes => "flushed bytes arrive whole and in order, both ways at once",
            Rule::Close => "dropping one end of a stream ends the other",
            Rule::Pressure => "a stream that is not read makes its writer wait, and no other",
            Rule::Cancel => "dropping the future of `accept` loses no caller",
            Rule::Handshakes => "an unfinished handshake holds up no other caller",
            Rule::Address => "a dropped listener takes no calls, and frees its address for any key",
        }
    }
}

/// Checks a [`Transport`], by calls among three parties in this process.
///
/// `make` gives a party's transport, which speaks as the key. `address` is a free one, at which
/// they can both listen and dial.
///
/// It cannot attack a protocol that it does not know. That nobody can speak as another's key, or
/// change or read a stream on its way, remains for you to show.
pub async fn check_transport<T: Transport + 'static>(
    make: impl Fn(&ClientKey) -> io::Result<T>,
    address: &str,
) -> Result<(), Flaw> {
    let rig = Rig::new(&|key| Ok(Arc::new(make(key)?)), address)?;
    rig.check(|_| PATIENCE).await
}

struct Party {
    key: Key,
    transport: Arc<dyn Transport>,
}

pub(super) struct Rig {
    parties: [Party; 3],
    address: String,
}

type Make<'a> = dyn Fn(&ClientKey) -> io::Result<Arc<dyn Transport>> + 'a;

impl Rig {
    pub fn new(make: &Make<'_>, address: &str) -> Result<Rig, Flaw> {
        let party = || -> Result<Party, Failure> {
            let key = ClientKey::generate()?;
            Ok(Party {
                transport: make(&key)?,
                key: Key(key.public().0),
            })
        };
        let party = || party().map_err(Flaw::of("any key can have a transport"));
        Ok(Rig {
            parties: [party()?, party()?, party()?],
            address: address.into(),
        })
    }

    pub async fn check(&self, patience: impl Fn(Rule) -> Duration) -> Result<(), Flaw> {
        let mut listener = None;
        for rule in Rule::ALL {
            let limit = patience(rule);
            let checked = timeout(limit, self.check_rule(rule, &mut listener)).await;
            let hung = |_| Err(format!("it was still waiting after {limit:?}").into());
            checked
                .unwrap_or_else(hung)
                .map_err(Flaw::of(rule.text()))?;
        }
        Ok(())
    }

    async fn check_rule(&self, rule: Rule, slot: &mut Option<Box<dyn Listener>>) -> Checked {
        let [host, first, second] = &self.parties;
        let listener = match slot {
            Some(listener) => &mut **listener,
            None => &mut **slot.insert(host.transport.listen(&self.address).await?),
        };
        match rule {
            Rule::Keys => {
                for caller in [first, second, first] {
                    self.connect(caller, host, listener).await?;
                }
                Ok(())
            }
            Rule::Bytes => exchange(self.connect(first, host, listener).await?, 9 << 20).await,
            Rule::Close => {
                closes(self.connect(first, host, listener).await?).await?;
                let (near, far) = self.connect(first, host, listener).await?;
                closes((far, near)).await
            }
            Rule::Pressure => {
                let (mut near, mut far) = self.connect(first, host, listener).await?;
                try_join!(fill(&mut near), fill(&mut far))?;
                exchange(self.connect(first, host, listener).await?, 1 << 16).await
            }
            Rule::Cancel => {
                let impatient = async {
                    loop {
                        match listener.accept().now_or_never() {
                            Some(incoming) => return incoming?.secure().await,
                            None => sleep(POLL).await,
                        }
                    }
                };
                let ((_, near), (_, far)) = try_join!(self.dial(first), impatient)?;
                exchange((near, far), 1).await
            }
            Rule::Handshakes => {
                let mut call = pin!(async {
                    let _stream = self.dial(first).await?;
                    pending::<io::Result<()>>().await
                });
                let _unfinished = tokio::select! {
                    Err(cause) = &mut call => return Err(cause.into()),
                    incoming = listener.accept() => incoming?,
                };
                exchange(self.connect(second, host, listener).await?, 1).await
            }
            Rule::Address => {
                *slot = None;
                self.changes_hands().await
            }
        }
    }

    /// The listener may let go in the background, so this waits for that.
    async fn changes_hands(&self) -> Checked {
        let [_, caller, heir] = &self.parties;
        while self.dial(caller).await.is_ok() {
            sleep(POLL).await;
        }
        let mut listener = loop {
            match heir.transport.listen(&self.address).await {
                Ok(listener) => break listener,
                Err(_) => sleep(POLL).await,
            }
        };
        exchange(self.connect(caller, heir, &mut *listener).await?, 1).await
    }

    /// As an endpoint does it: each address that the name stands for gets a try.
    async fn dial(&self, caller: &Party) -> io::Result<Secured> {
        let mut result = Err(io::Error::other("`resolve` gave no address"));
        for address in caller.transport.resolve(&self.address).await? {
            result = caller.transport.dial(&address).await;
            if result.is_ok() {
                break;
            }
        }
        result
    }

    async fn connect(
        &self,
        caller: &Party,
        host: &Party,
        listener: &mut dyn Listener,
    ) -> Result<Pair, Failure> {
        let accept = async { listener.accept().await?.secure().await };
        let ((answered, near), (called, far)) = try_join!(self.dial(caller), accept)?;
        for (end, seen, real) in [
            ("caller", answered, host.key),
            ("listener", called, caller.key),
        ] {
            require(
                seen == real,
                format!("the {end} was told of the key {seen}, not {real}"),
            )?;
        }
        Ok((near, far))
    }
}

/// Sends `len` bytes each way, and closes nothing before all have arrived.
async fn exchange((near, far): Pair, len: usize) -> Checked {
    let side = async |stream: Box<dyn Stream>, own: u8, other: u8| -> Result<_, Failure> {
        let ((mut reader, mut writer), mut read) = (split(stream), vec![0; len]);
        let send = async {
            writer.write_all(&pattern(own, len)).await?;
            writer.flush().await
        };
        try_join!(send, reader.read_exact(&mut read))?;
        require(read == pattern(other, len), "other bytes arrived")?;
        Ok((reader, writer))
    };
    try_join!(side(near, 1, 2), side(far, 2, 1)).map(drop)
}

async fn closes((dropped, mut left): Pair) -> Checked {
    drop(dropped);
    let read = left.read(&mut [0]).await;
    require(!matches!(read, Ok(1..)), "it gave a byte that nobody wrote")
}

/// Writes until the stream takes no more.
async fn fill(stream: &mut Box<dyn Stream>) -> Checked {
    let piece = pattern(3, 1 << 16);
    for _ in 0..MAX_UNREAD_BYTES / piece.len() {
        let write = async {
            stream.write_all(&piece).await?;
            stream.flush().await
        };
        match timeout(BLOCKED, write).await {
            Ok(written) => written?,
            Err(_) => return Ok(()),
        }
    }
    Err(format!("it took {} MiB that nobody read", MAX_UNREAD_BYTES >> 20).into())
}
