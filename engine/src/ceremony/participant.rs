//! A voter's side of one attempt. It lives in memory only: a restart makes the attempt fail.

use std::{collections::BTreeSet, io, sync::Arc};

use bytes::Bytes;
use smr_mvc::{
    ReplicaId,
    sharing::{OneTimeSecret, Piece, Polynomial},
};

use super::{
    blame::{Blame, Refusal},
    message::{
        CeremonyId, Complaint, Deal, Greeting, Reply, Request, Share, Signed, Statement, Summons,
    },
    transcript::{Agenda, Roster},
    wrap::{padded, wrap_share},
};
use crate::{
    charter::Charter,
    crypto::Signer,
    era::Amendment,
    id::{Digest, PublicKey},
};

/// One voter in one attempt.
pub struct Participant {
    agenda: Agenda,
    me: ReplicaId,
    key: Arc<dyn Signer>,
    greeting: Signed<Greeting>,
    stage: Stage,
    /// A hash of the last request that it answered, and the reply, in case that was lost.
    last: Option<(Digest, Reply)>,
}

/// Each stage holds only the secrets that are still needed.
enum Stage {
    Greeted(Polynomial, OneTimeSecret),
    Dealt(Roster, OneTimeSecret),
    Summed(Signed<Share>),
    /// It has accepted, or complained.
    Over,
}

impl Participant {
    /// Answers the call of one of these `administrators`, as the voter that has `key`.
    ///
    /// `seed` must be secret, and fresh even if the summons is not. So a replayed summons leads
    /// to a new coin, and never to a charter that was accepted before.
    pub fn new(
        summons: &Summons,
        administrators: &BTreeSet<PublicKey>,
        key: Arc<dyn Signer>,
        seed: [u8; 32],
    ) -> Result<Participant, Refusal> {
        let caller = &summons.administrator;
        if !administrators.contains(caller)
            || !key.verify(caller, &summons.id().0, &summons.signature)
        {
            return Err(Refusal::Unsummoned);
        }
        let agenda = Agenda::new(summons)?;
        let me = (agenda.draft.seat_of(&key.public())).ok_or(Refusal::Unseated)?;
        let (polynomial, secret) = (
            Polynomial::new(agenda.quorum, seed),
            OneTimeSecret::new(seed),
        );
        let greeting = Greeting {
            key: Bytes::copy_from_slice(&secret.public().to_bytes()),
            promise: agenda.promise(me, &polynomial.commitments().to_bytes()),
        };
        Ok(Participant {
            greeting: greeting.signed(agenda.id, me, &*key),
            stage: Stage::Greeted(polynomial, secret),
            last: None,
            agenda,
            me,
            key,
        })
    }

    /// The ceremony that it takes part in.
    pub fn ceremony(&self) -> CeremonyId {
        self.agenda.id
    }

    /// Takes a step. A request that comes twice in a row gets the same reply, and does nothing.
    ///
    /// `prepare` gets the finished charter before it is accepted. Once that has succeeded, it is
    /// never called again.
    pub fn answer(
        &mut self,
        request: &Request,
        prepare: impl FnOnce(&Charter) -> io::Result<()>,
    ) -> Result<Reply, Refusal> {
        let asked = Digest::of("smr ceremony request 1", &[&request.encode()]);
        if request.ceremony() != self.agenda.id {
            return Err(Refusal::OutOfTurn);
        } else if let Some((_, reply)) = self.last.as_ref().filter(|last| last.0 == asked) {
            return Ok(reply.clone());
        }
        let (reply, stage) = match (request, &self.stage) {
            (Request::Greet(_), _) => return Ok(Reply::Greeting(self.greeting.clone())),
            (Request::Deal(_, greetings), Stage::Greeted(polynomial, secret)) => {
                self.deal(greetings, polynomial, secret)?
            }
            (Request::Sum(_, deals), Stage::Dealt(roster, secret)) => {
                self.sum(deals, roster, secret)?
            }
            (Request::Accept(_, shares), Stage::Summed(own)) => {
                self.accept(shares, own, prepare)?
            }
            _ => return Err(Refusal::OutOfTurn),
        };
        self.stage = stage;
        self.last = Some((asked, reply.clone()));
        Ok(reply)
    }

    fn deal(
        &self,
        greetings: &[Signed<Greeting>],
        polynomial: &Polynomial,
        secret: &OneTimeSecret,
    ) -> Result<(Reply, Stage), Refusal> {
        let agenda = &self.agenda;
        self.expect_own(greetings, &self.greeting)?;
        let roster = agenda.roster(greetings, &*self.key).map_err(shown)?;
        let encrypt = |(voter, key)| {
            let pad = agenda.pad((self.me, voter), &secret.agree(key));
            padded(polynomial.piece(voter).to_bytes(), &pad)
        };
        let voters = agenda.quorum.replicas().zip(&roster.keys);
        let deal = Deal {
            greetings: roster.digest,
            commitments: polynomial.commitments().to_bytes().into(),
            pieces: voters.map(encrypt).collect(),
        };
        let stage = Stage::Dealt(roster, secret.clone());
        Ok((Reply::Deal(self.sign(deal)), stage))
    }

    fn sum(
        &self,
        deals: &[Signed<Deal>],
        roster: &Roster,
        secret: &OneTimeSecret,
    ) -> Result<(Reply, Stage), Refusal> {
        let agenda = &self.agenda;
        if deals.len() != agenda.quorum.n() {
            return Err(Refusal::OutOfTurn);
        }
        let check = |dealer, deal| agenda.commitments(roster, (dealer, deal), &*self.key);
        let commitments = agenda.each(deals, check).map_err(shown)?;
        let mut pieces = Vec::new();
        for ((dealer, deal), its) in agenda.quorum.replicas().zip(deals).zip(&commitments) {
            let Some(piece) = agenda.piece(roster, (dealer, &deal.body, its), (self.me, secret))
            else {
                let complaint = self.sign(Complaint {
                    dealer,
                    deal: deal.clone(),
                    revealed: secret.to_bytes(),
                });
                return Ok((Reply::Complaint(Box::new(complaint)), Stage::Over));
            };
            pieces.push(piece);
        }
        let coin = agenda.coin(&commitments);
        let wrapped = wrap_share(&coin, self.me, &Piece::sum(&pieces), &*self.key);
        let share = self.sign(Share { coin, wrapped });
        Ok((Reply::Share(share.clone()), Stage::Summed(share)))
    }

    fn accept(
        &self,
        shares: &[Signed<Share>],
        own: &Signed<Share>,
        prepare: impl FnOnce(&Charter) -> io::Result<()>,
    ) -> Result<(Reply, Stage), Refusal> {
        self.expect_own(shares, own)?;
        let charter = (self.agenda.charter(&own.body.coin, shares, &*self.key)).map_err(shown)?;
        prepare(&charter).map_err(|cause| Refusal::Unprepared(cause.to_string()))?;
        let acceptance = self.key.sign(&Amendment::acceptance(&charter.digest()));
        Ok((Reply::Acceptance(acceptance), Stage::Over))
    }

    /// Its signature is not enough: it may have signed another before a restart.
    fn expect_own<T: PartialEq>(&self, all: &[T], own: &T) -> Result<(), Refusal> {
        let is_there = all.len() == self.agenda.quorum.n() && all.get(self.me.index()) == Some(own);
        is_there.then_some(()).ok_or(Refusal::OutOfTurn)
    }

    fn sign<T: Statement>(&self, statement: T) -> Signed<T> {
        statement.signed(self.agenda.id, self.me, &*self.key)
    }
}

fn shown(blames: Vec<Blame>) -> Refusal {
    blames.first().map_or(Refusal::OutOfTurn, |&it| it.into())
}
