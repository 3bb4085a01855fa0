//! What clients and replicas say to each other.

use std::ops::RangeInclusive;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    crypto::{Membership, Signer},
    id::{Digest, Epoch, PublicKey, Round, Signature, Slot, Timestamp},
    version::Dialect,
};

/// The most bytes of packed commands in one bundle.
pub const MAX_BUNDLE_BYTES: usize = 4 << 20;
/// The most commands in one bundle.
pub const MAX_BUNDLE_COMMANDS: usize = 16_384;
/// The most bytes in one command's output. A bundle also stops once its outputs pass it.
pub const MAX_OUTPUT_BYTES: usize = 8 << 20;
/// More than a bundle's encoding adds to its commands.
pub(crate) const BUNDLE_OVERHEAD: usize = 256;

/// A sequence of bundles, of which one is in flight at a time.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Session {
    /// The key that signs them.
    pub client: PublicKey,
    /// Drawn at random by each running client; answers are routed by key and instance.
    pub instance: u64,
    /// Tells one instance's sessions apart.
    pub channel: u32,
}

/// A bundle's number within its session. Later bundles have higher ones, gaps allowed.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Sequence(pub u64);

/// Byte strings laid end to end, each behind a four-byte length.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Packed(#[serde(deserialize_with = "crate::codec::shared")] pub Bytes);

impl Packed {
    /// Adds `item` to a buffer that will become a `Packed`.
    pub fn push(buffer: &mut Vec<u8>, item: &[u8]) {
        buffer.extend_from_slice(&(item.len() as u32).to_le_bytes());
        buffer.extend_from_slice(item);
    }

    /// Whether these commands are more than a bundle or a query may hold.
    pub(crate) fn is_too_large(&self) -> bool {
        self.0.len() > MAX_BUNDLE_BYTES || self.items().nth(MAX_BUNDLE_COMMANDS).is_some()
    }

    /// The items, up to the first that is cut short.
    pub fn items(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (len, tail) = rest.split_first_chunk()?;
            let (item, tail) = tail.split_at_checked(u32::from_le_bytes(*len) as usize)?;
            rest = tail;
            Some(item)
        })
    }
}

/// The first byte of each packed output.
pub mod tag {
    /// The encoded output follows.
    pub const OK: u8 = 0;
    /// The command did not decode, and changed nothing.
    pub const UNDECODABLE: u8 = 1;
    /// `apply` panicked.
    pub const PANICKED: u8 = 2;
    /// The command applied, but its output is over the limit.
    pub const TOO_LARGE: u8 = 3;
    /// The command applied, but its output has no canonical encoding; the reason follows as text.
    pub const UNENCODABLE: u8 = 4;
    /// The command did not apply, as its client has another version. The one in force follows,
    /// in four bytes.
    pub const OTHER_VERSION: u8 = 5;
    /// The command did not apply, by an operator's order.
    pub const SKIPPED: u8 = 6;
    /// A position follows in 16 bytes, and then the output that it comes after.
    pub const POSITION: u8 = 7;
    /// A query's command must go through the log.
    pub const DECLINED: u8 = 8;
    /// A query's output is long, and its digest follows.
    pub const DIGEST: u8 = 9;
}

/// When a bundle's commands may apply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Terms {
    /// When they were sent. They wait while the agreed time is far behind that.
    pub sent: Timestamp,
    /// How they are meant.
    pub manner: Manner,
}

/// How commands are meant. Only those of one manner share a bundle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Manner {
    /// The versions of the state machine that they are written for.
    pub dialect: Dialect,
    /// What their client wants back.
    pub wish: Wish,
}

impl Manner {
    /// Whether `client` may sign such commands. An administrator needs no permit to amend.
    pub(crate) fn admits(
        self,
        members: &Membership,
        signer: &dyn Signer,
        client: &PublicKey,
        permit: Option<&Signature>,
    ) -> bool {
        (self.wish == Wish::Amend && members.charter.administrators.contains(client))
            || members.admits(signer, client, permit)
    }
}

/// What a client wants for each command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Wish {
    /// Its output.
    #[default]
    Output,
    /// That, and the position among the notifications that follows it.
    Both,
    /// Only that position. The command is not looked at.
    Position,
    /// That the command, an encoded amendment, close the era. The output says why it does not.
    Amend,
}

/// Commands under one signature, applied in order and at most once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Bundle {
    /// Whose it is.
    pub session: Session,
    /// Its number.
    pub sequence: Sequence,
    /// A position that the log had reached when it was signed. The client table
    /// forgets sessions, and this tells a new session from a forgotten one's replay.
    pub born: Round,
    /// The encoded commands.
    pub commands: Packed,
    /// The authority's signature on the client's key, if the key is not listed.
    pub permit: Option<Signature>,
    /// The client's signature on [`Bundle::digest`].
    pub signature: Signature,
    /// The first release's bundles have none.
    pub terms: Option<Terms>,
}

impl Bundle {
    /// What the client signs.
    pub fn digest(&self, cluster: &Digest) -> Digest {
        let name = name(&self.session, self.sequence);
        let (born, commands) = (self.born.0.to_le_bytes(), &self.commands.0[..]);
        let Some(Terms {
            sent,
            manner: Manner { dialect, wish },
        }) = self.terms
        else {
            return Digest::of("smr bundle 1", &[&cluster.0, &name, &born, commands]);
        };
        let terms = [
            sent.0,
            dialect.oldest.into(),
            dialect.newest.into(),
            wish as u64,
        ]
        .map(u64::to_le_bytes);
        let terms = terms.as_flattened();
        Digest::of("smr bundle 2", &[&cluster.0, &name, &born, terms, commands])
    }

    /// Its bytes, and more than its encoding adds to them.
    pub(crate) fn weight(&self) -> usize {
        self.commands.0.len() + BUNDLE_OVERHEAD
    }

    /// Checks the limits, the client's admission and the signature.
    pub fn check(&self, members: &Membership, signer: &dyn Signer) -> Result<(), Refusal> {
        let client = &self.session.client;
        let manner = self.terms.unwrap_or_default().manner;
        if self.commands.is_too_large() {
            Err(Refusal::TooLarge)
        } else if !manner.admits(members, signer, client, self.permit.as_ref()) {
            Err(Refusal::NotAdmitted)
        } else if !signer.verify(client, &self.digest(&members.cluster), &self.signature) {
            Err(Refusal::BadSignature)
        } else {
            Ok(())
        }
    }
}

fn name(session: &Session, sequence: Sequence) -> Vec<u8> {
    [
        &session.client.0[..],
        &session.instance.to_le_bytes(),
        &session.channel.to_le_bytes(),
        &sequence.0.to_le_bytes(),
    ]
    .concat()
}

/// Names one command of the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct CommandName {
    /// The log's chain before its round.
    pub chain: Digest,
    pub slot: Slot,
    /// Its bundle's. A client could give two bundles one name, but not one signature.
    pub signature: Signature,
    /// Its place in its bundle. `None` stands for the work that follows the bundle.
    pub index: Option<u32>,
}

impl CommandName {
    const INDEX_AT: usize = 28;

    /// What skips every command of its round.
    pub fn round_ticket(&self) -> Digest {
        Digest::of("smr round 1", &[&self.chain.0])
    }

    /// What skips it: a hash of where its bundle stands, and its index.
    pub fn ticket(&self) -> Digest {
        let Some(index) = self.index else {
            return self.round_ticket();
        };
        let parts = [
            &self.chain.0[..],
            &self.slot.0.to_le_bytes(),
            &self.signature.0,
        ];
        let mut ticket = Digest::of("smr command 1", &parts);
        ticket.0[Self::INDEX_AT..].copy_from_slice(&index.to_le_bytes());
        ticket
    }

    /// Which commands of its bundle have one of `tickets`.
    pub fn indexes_among(&self, tickets: &[Digest]) -> Vec<RangeInclusive<u32>> {
        if tickets.is_empty() {
            return Vec::new();
        }
        let (first, round) = (
            CommandName {
                index: Some(0),
                ..*self
            }
            .ticket(),
            self.round_ticket(),
        );
        let indexes = |ticket: &Digest| {
            if *ticket == round {
                return Some(0..=u32::MAX);
            }
            let index = ticket.0.strip_prefix(&first.0[..Self::INDEX_AT])?;
            let index = u32::from_le_bytes(index.try_into().ok()?);
            Some(index..=index)
        };
        tickets.iter().filter_map(indexes).collect()
    }
}

/// The digest that [`Verdict::Applied`] carries.
pub fn outputs_digest(session: &Session, sequence: Sequence, outputs: &Packed) -> Digest {
    Digest::of("smr outputs 1", &[&name(session, sequence), &outputs.0])
}

/// From a client to one replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Order this bundle; if it has applied, answer as for `Ask`.
    Submit(Bundle),
    /// Answer from the client table, with the outputs. A bundle that the table
    /// does not know gets no answer.
    Ask(Session, Sequence),
}

/// From one replica to a client. Every replica answers every bundle that it applies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    /// Whose bundle.
    pub session: Session,
    /// Which one.
    pub sequence: Sequence,
    /// The replica's epoch.
    pub epoch: Epoch,
    /// The replica's position.
    pub position: Round,
    /// Its wall clock.
    pub clock: Timestamp,
    /// What became of the bundle. It is true once `t + 1` replicas say it in one epoch.
    pub verdict: Verdict,
    /// The outputs: from the lane that carried the bundle, when they are small, and
    /// when asked for. Fewer outputs than commands mean that the rest did not apply,
    /// and go in a new bundle.
    pub outputs: Option<Packed>,
}

/// What became of a bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Verdict {
    /// It applied, with outputs of this digest.
    Applied(Digest),
    /// It may have applied, but is too old to answer: its outputs or its session
    /// are forgotten, the session has moved on, or `born` is ahead of the log.
    TooOld,
    /// This replica will not order it. Another may.
    Refused(Refusal),
}

/// Why a replica will not order a bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Refusal {
    /// Its queue is full, or its lane is not being served.
    Busy,
    /// The bundle is over a limit.
    TooLarge,
    /// The key is neither listed nor permitted.
    NotAdmitted,
    /// The signature does not verify.
    BadSignature,
    /// The agreed time was too far behind the moment at which it was sent. It may come again.
    Early,
}
