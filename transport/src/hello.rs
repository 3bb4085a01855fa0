//! The first exchange on a stream: the caller's hello, and the verdict on it.
//!
//! Each is a two-byte length and a body. Every wire version starts a hello with its
//! number and writes a refusal as here, so that releases can tell each other apart.

use std::{
    hash::{BuildHasher, RandomState},
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::{BufMut, Bytes};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{History, LinkError, Stream, error::printable};

/// Changes whenever two releases would misread each other's frames.
const WIRE_VERSION: u32 = 2;
const MAX_BODY: usize = 2048;
/// How long a handshake and the hellos may take.
pub(crate) const GREETING_TIMEOUT: Duration = Duration::from_secs(5);

const WELCOME: u8 = 0;
const REFUSED: u8 = 1;
const FULL: u8 = 2;
const DUPLICATE: u8 = 3;
const ERA: u8 = 4;

const MEMBER: u8 = 0;
const GUEST: u8 = 1;
const VISITOR: u8 = 2;

/// Tells a member's call from every other that it makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Serial {
    /// Drawn when the process starts.
    pub process: u64,
    /// Rises with each call.
    pub number: u64,
}

/// What a caller says that it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim<'a> {
    Member(Serial),
    /// With its credentials.
    Guest(&'a [u8]),
    /// It wants no link, or is in another era: this one.
    Visitor(u64),
}

/// What a caller who gets in is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Welcome {
    Plain,
    /// Another process uses the caller's key too.
    Duplicate,
    /// It gets no link. The replica is in this era, and the two exchange what they know of eras.
    Era(u64),
}

/// What both ends of a link must agree on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    id: [u8; 32],
    app: String,
    fingerprint: [u8; 32],
    era: u64,
}

impl Cluster {
    /// The cluster `id`, which runs `app` under a configuration with this `fingerprint`.
    pub fn new(id: [u8; 32], app: &str, fingerprint: [u8; 32]) -> Cluster {
        let app = printable(app.as_bytes());
        Cluster {
            id,
            app,
            fingerprint,
            era: 0,
        }
    }

    /// The same cluster after `era` changes of its configuration. The fingerprint is the last one's.
    #[must_use]
    pub fn in_era(self, era: u64) -> Cluster {
        Cluster { era, ..self }
    }

    pub(crate) fn era(&self) -> u64 {
        self.era
    }

    fn difference(&self, caller: &Cluster) -> Option<String> {
        if self.id != caller.id {
            Some("the two belong to different clusters; check `id` in cluster.toml".into())
        } else if self.app != caller.app {
            let (ours, theirs) = (&self.app, &caller.app);
            Some(format!(
                "the caller runs the app {theirs:?}, and the replica runs {ours:?}"
            ))
        } else if (self.era, caller.era) == (0, 0) && self.fingerprint != caller.fingerprint {
            Some("the two have different copies of cluster.toml; give them the same".into())
        } else {
            None
        }
    }
}

/// Writes the hellos of one endpoint.
pub(crate) struct Greeter {
    pub cluster: Cluster,
    pub history: Arc<dyn History>,
    /// A guest has them, and a member has none.
    credentials: Option<Bytes>,
    process: u64,
    calls: AtomicU64,
}

impl Greeter {
    pub fn new(cluster: Cluster, history: Arc<dyn History>, credentials: Option<Bytes>) -> Greeter {
        Greeter {
            cluster,
            history,
            credentials,
            process: RandomState::new().hash_one(std::process::id()),
            calls: AtomicU64::new(0),
        }
    }

    pub fn hello(&self) -> Bytes {
        let member = Claim::Member(Serial {
            process: self.process,
            number: self.calls.fetch_add(1, Ordering::Relaxed),
        });
        write(
            &self.cluster,
            self.credentials.as_deref().map_or(member, Claim::Guest),
        )
    }
}

pub(crate) fn of_visitor(cluster: &Cluster) -> Bytes {
    write(cluster, Claim::Visitor(cluster.era))
}

fn write(cluster: &Cluster, claim: Claim) -> Bytes {
    let mut body = WIRE_VERSION.to_le_bytes().to_vec();
    body.put_slice(&cluster.id);
    body.put_slice(&cluster.fingerprint);
    body.put_u64_le(cluster.era);
    body.put_u8(match claim {
        Claim::Member(_) => MEMBER,
        Claim::Guest(_) => GUEST,
        Claim::Visitor(_) => VISITOR,
    });
    body.put_u16_le(cluster.app.len() as u16);
    body.put_slice(cluster.app.as_bytes());
    match claim {
        Claim::Member(serial) => {
            body.put_u64_le(serial.process);
            body.put_u64_le(serial.number);
        }
        Claim::Guest(credentials) => body.put_slice(credentials),
        Claim::Visitor(_) => {}
    }
    body.into()
}

/// The claim in a hello that matches `ours`, or why it does not.
pub(crate) fn check<'a>(ours: &Cluster, hello: &'a [u8]) -> Result<Claim<'a>, String> {
    const MALFORMED: &str = "the caller's hello is malformed";
    let (version, rest) = hello.split_first_chunk().ok_or(MALFORMED)?;
    let version = u32::from_le_bytes(*version);
    if version != WIRE_VERSION {
        return Err(format!(
            "the caller speaks wire version {version}, and the replica speaks {WIRE_VERSION}; \
             run the same release on both"
        ));
    }
    let (id, rest) = rest.split_first_chunk().ok_or(MALFORMED)?;
    let (fingerprint, rest) = rest.split_first_chunk().ok_or(MALFORMED)?;
    let (era, rest) = rest.split_first_chunk().ok_or(MALFORMED)?;
    let (&[kind, low, high], rest) = rest.split_first_chunk().ok_or(MALFORMED)?;
    let len = u16::from_le_bytes([low, high]).into();
    let (app, rest) = rest.split_at_checked(len).ok_or(MALFORMED)?;
    let theirs = Cluster::new(*id, &String::from_utf8_lossy(app), *fingerprint)
        .in_era(u64::from_le_bytes(*era));
    if let Some(difference) = ours.difference(&theirs) {
        return Err(difference);
    }
    match (kind, rest.as_chunks()) {
        _ if kind == VISITOR || theirs != *ours => Ok(Claim::Visitor(theirs.era)),
        (GUEST, _) => Ok(Claim::Guest(rest)),
        (MEMBER, (&[process, number], [])) => Ok(Claim::Member(Serial {
            process: u64::from_le_bytes(process),
            number: u64::from_le_bytes(number),
        })),
        _ => Err(MALFORMED.into()),
    }
}

pub(crate) fn write_verdict(verdict: Result<Welcome, &LinkError>) -> Vec<u8> {
    match verdict {
        Ok(Welcome::Plain) => vec![WELCOME],
        Ok(Welcome::Duplicate) => vec![DUPLICATE],
        Ok(Welcome::Era(era)) => [&[ERA][..], &era.to_le_bytes()].concat(),
        Err(LinkError::Full) => vec![FULL],
        Err(why) => [&[REFUSED], why.to_string().as_bytes()].concat(),
    }
}

pub(crate) fn read_verdict(body: &[u8]) -> Result<Welcome, LinkError> {
    match body {
        [WELCOME] => Ok(Welcome::Plain),
        [DUPLICATE] => Ok(Welcome::Duplicate),
        &[ERA, a, b, c, d, e, f, g, h] => {
            Ok(Welcome::Era(u64::from_le_bytes([a, b, c, d, e, f, g, h])))
        }
        [FULL] => Err(LinkError::Full),
        [] => Err(LinkError::Refused("it gave no verdict".into())),
        [_, why @ ..] => Err(LinkError::Refused(printable(why))),
    }
}

pub(crate) async fn send(stream: &mut dyn Stream, body: &[u8]) -> io::Result<()> {
    let body = &body[..body.len().min(MAX_BODY)];
    let len = (body.len() as u16).to_le_bytes();
    stream.write_all(&[&len, body].concat()).await?;
    stream.flush().await
}

pub(crate) async fn receive(stream: &mut dyn Stream) -> io::Result<Vec<u8>> {
    let len = stream.read_u16_le().await?.into();
    if len > MAX_BODY {
        return Err(io::Error::other("the greeting is too long"));
    }
    let mut body = vec![0; len];
    stream.read_exact(&mut body).await?;
    Ok(body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_wire_version_is_named_and_a_cut_hello_is_refused() {
        let cluster = Cluster::new([1; 32], "kv", [2; 32]);
        let claim = Claim::Member(Serial {
            process: 3,
            number: 4,
        });
        let mut hello = write(&cluster, claim).to_vec();
        assert_eq!(check(&cluster, &hello), Ok(claim));
        assert!((0..hello.len()).all(|len| check(&cluster, &hello[..len]).is_err()));
        hello[0] = 9;
        assert!(
            check(&cluster, &hello)
                .unwrap_err()
                .contains("wire version 9")
        );
    }
}
