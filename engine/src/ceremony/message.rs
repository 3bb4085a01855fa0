//! What the relay and the voters say to each other.

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use smr_mvc::ReplicaId;

use crate::{
    charter::{Charter, WrappedShare},
    codec,
    crypto::Signer,
    id::{Digest, PublicKey, Signature},
};

/// Leads an encoded request or reply.
const FORMAT: u8 = 1;

/// Room for the largest draft, and for the deals of the largest cluster.
const MAX_BYTES: usize = 512 << 10;

/// Tells the attempts at one draft apart. The relay draws it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attempt(pub [u8; 32]);

/// A hash of one draft and one attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CeremonyId(pub(super) Digest);

/// `charter` as it is before a ceremony: without a coin and without shares.
pub fn draft_of(charter: &Charter) -> Charter {
    let mut draft = charter.clone();
    draft.coin = Bytes::new();
    draft.voters.iter_mut().for_each(|voter| voter.share = None);
    draft
}

/// An administrator's call to one attempt. It approves no charter.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summons {
    /// The charter that is to get a coin.
    pub draft: Charter,
    /// Which attempt.
    pub attempt: Attempt,
    /// Who calls.
    pub administrator: PublicKey,
    /// That key's signature on both.
    pub signature: Signature,
}

impl Summons {
    /// Calls the voters of `charter`, whose present coin is left out.
    pub fn new(charter: &Charter, attempt: Attempt, administrator: &dyn Signer) -> Summons {
        let mut summons = Summons {
            draft: draft_of(charter),
            attempt,
            administrator: administrator.public(),
            signature: Signature::default(),
        };
        summons.signature = administrator.sign(&summons.id().0);
        summons
    }

    /// What every later message is bound to.
    pub fn id(&self) -> CeremonyId {
        let parts: [&[u8]; 2] = [&self.draft.digest().0, &self.attempt.0];
        CeremonyId(Digest::of("smr ceremony 1", &parts))
    }
}

/// What a voter signs in one step.
pub trait Statement: Serialize + Sized {
    /// Keeps the steps' signatures apart.
    const PURPOSE: &str;

    /// Signs it as `voter`.
    fn signed(self, ceremony: CeremonyId, voter: ReplicaId, key: &dyn Signer) -> Signed<Self> {
        Signed {
            signature: key.sign(&digest(&self, ceremony, voter)),
            body: self,
        }
    }
}

pub(super) fn digest<T: Statement>(body: &T, ceremony: CeremonyId, voter: ReplicaId) -> Digest {
    let body = codec::encode(body).unwrap_or_default();
    Digest::of(T::PURPOSE, &[&ceremony.0.0, &[voter.get()], &body])
}

/// A [`Statement`], with its voter's signature.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed<T> {
    /// What the voter says.
    pub body: T,
    /// It binds the ceremony and the voter's index too.
    pub signature: Signature,
}

/// Step 1.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Greeting {
    /// The one-time key under which its pieces travel.
    pub key: Bytes,
    /// A hash of the commitments that it will deal.
    pub promise: Digest,
}

/// Step 2.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deal {
    /// A hash of the greetings that it was shown.
    pub greetings: Digest,
    /// To its polynomial.
    pub commitments: Bytes,
    /// By index, each encrypted for its voter.
    pub pieces: Vec<[u8; 32]>,
}

/// Step 3, if all pieces were good.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    /// The sum of the commitments that it was shown.
    pub coin: Bytes,
    /// The sum of its pieces.
    pub wrapped: WrappedShare,
}

/// Step 3, if one was not. Whoever has the greetings can tell from it who lied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Complaint {
    /// The accused.
    pub dealer: ReplicaId,
    /// What that voter signed.
    pub deal: Signed<Deal>,
    /// The secret half of the accuser's one-time key.
    pub revealed: [u8; 32],
}

impl Statement for Greeting {
    const PURPOSE: &str = "smr ceremony greeting 1";
}

impl Statement for Deal {
    const PURPOSE: &str = "smr ceremony deal 1";
}

impl Statement for Share {
    const PURPOSE: &str = "smr ceremony share 1";
}

impl Statement for Complaint {
    const PURPOSE: &str = "smr ceremony complaint 1";
}

/// From the relay to each voter. Lists go by index.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Step 1.
    Greet(Box<Summons>),
    /// Step 2.
    Deal(CeremonyId, Vec<Signed<Greeting>>),
    /// Step 3.
    Sum(CeremonyId, Vec<Signed<Deal>>),
    /// Step 4.
    Accept(CeremonyId, Vec<Signed<Share>>),
}

/// From a voter to the relay.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    /// To step 1.
    Greeting(Signed<Greeting>),
    /// To step 2.
    Deal(Signed<Deal>),
    /// To step 3.
    Share(Signed<Share>),
    /// To step 3.
    Complaint(Box<Signed<Complaint>>),
    /// To step 4: what goes into the [`Amendment`](crate::era::Amendment).
    Acceptance(Signature),
}

impl Request {
    /// The ceremony that it belongs to.
    pub fn ceremony(&self) -> CeremonyId {
        match self {
            Request::Greet(summons) => summons.id(),
            Request::Deal(id, _) | Request::Sum(id, _) | Request::Accept(id, _) => *id,
        }
    }

    /// Its number, from 1 to 4.
    pub fn step(&self) -> usize {
        match self {
            Request::Greet(_) => 1,
            Request::Deal(..) => 2,
            Request::Sum(..) => 3,
            Request::Accept(..) => 4,
        }
    }

    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        encode(self)
    }

    /// Reads those. Nothing is verified.
    pub fn decode(bytes: &[u8]) -> Option<Request> {
        decode(bytes)
    }
}

impl Reply {
    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        encode(self)
    }

    /// Reads those. Nothing is verified.
    pub fn decode(bytes: &[u8]) -> Option<Reply> {
        decode(bytes)
    }
}

fn encode(message: &impl Serialize) -> Vec<u8> {
    codec::encode(&(FORMAT, message)).unwrap_or_default()
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let rest = bytes.strip_prefix(&[FORMAT])?;
    (rest.len() <= MAX_BYTES).then(|| codec::decode(rest).ok())?
}
