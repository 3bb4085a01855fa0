//! What the founder and a host say to each other: one request and one reply on each stream.
//!
//! Each is a four-byte little-endian length, the format, a kind, and a body. A request's body
//! starts with the draft's id. A reply's kind is 0, or 1 if its body is the text of a refusal.

use std::{io, time::Duration};

use serde::{Deserialize, Serialize};
use smr_engine::{
    ceremony::draft_of,
    crypto::{Membership, Signer},
    era::Amendment,
    store::Certificate,
};
use smr_transport::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::draft::Draft;

const FORMAT: u8 = 1;
const MAX_BYTES: u32 = 1 << 20;

/// Asks whether the host is there. From a backup, it replies with its signed opening checkpoint.
pub(super) const HELLO: u8 = 0;
/// A step of the ceremony.
pub(super) const STEP: u8 = 1;
/// The [`Deed`].
pub(super) const DEED: u8 = 2;

pub(super) const DONE: u8 = 0;
pub(super) const REFUSED: u8 = 1;

/// How long one step may take.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);

/// The founded cluster.
#[derive(Serialize, Deserialize)]
pub(super) struct Deed {
    /// The charter, with every host's acceptance.
    pub amendment: Amendment,
    /// The first certificate, if it opens from a backup.
    pub opening: Option<Certificate>,
}

impl Deed {
    /// The first era, if that is what `draft` says and all hosts have accepted.
    pub fn verify(&self, draft: &Draft, checker: &dyn Signer) -> Option<Membership> {
        let charter = &self.amendment.charter;
        let members = Membership::new(charter.clone(), charter.check().ok()?);
        let is_opened = match &self.opening {
            Some(certificate) => draft.has_backup() && certificate.verify(&members, checker),
            None => !draft.has_backup(),
        };
        let is_drafted = draft_of(charter) == draft.charter();
        (is_drafted && is_opened && self.amendment.is_accepted(checker)).then_some(members)
    }
}

pub(super) async fn send(stream: &mut dyn Stream, kind: u8, body: &[u8]) -> io::Result<()> {
    let len = u32::try_from(body.len() + 2).map_err(io::Error::other)?;
    let message = [&len.to_le_bytes()[..], &[FORMAT, kind], body].concat();
    stream.write_all(&message).await?;
    stream.flush().await
}

pub(super) async fn receive(stream: &mut dyn Stream) -> io::Result<(u8, Vec<u8>)> {
    let (len, mut message) = (stream.read_u32_le().await?, Vec::new());
    if len <= MAX_BYTES {
        stream.take(len.into()).read_to_end(&mut message).await?;
    }
    match &message[..] {
        [FORMAT, kind, body @ ..] if message.len() == len as usize => Ok((*kind, body.to_vec())),
        _ => Err(io::Error::other(
            "it does not speak this release's `join --draft`",
        )),
    }
}
