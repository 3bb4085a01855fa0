//! The relay's side of one attempt. It holds no secret, and passes on only what it has checked.

use std::ops::ControlFlow;

use bytes::Bytes;
use smr_mvc::{ReplicaId, sharing::OneTimeSecret};

use super::{
    blame::{Blame, Lie},
    message::{Complaint, Deal, Reply, Request, Signed, Summons},
    transcript::{Agenda, Roster},
};
use crate::{
    charter::{Charter, Objection},
    crypto::Signer,
    era::Amendment,
};

/// Carries one attempt from step to step.
pub struct Relay {
    agenda: Agenda,
    request: Request,
    stage: Stage,
}

/// The replies that it waits for, with what it holds them against.
enum Stage {
    Greetings,
    Deals(Roster),
    Shares(Roster, Vec<Signed<Deal>>, Bytes),
    Acceptances(Box<Charter>),
}

/// One variant's contents, from each voter.
macro_rules! all {
    ($agenda:expr, $replies:expr, $variant:path) => {
        $agenda.each($replies, |_, reply| match reply {
            Some($variant(body)) => Ok(body.clone()),
            _ => Err(Lie::Malformed),
        })
    };
}

impl Relay {
    /// Starts on the attempt of `summons`.
    pub fn new(summons: Summons) -> Result<Relay, Objection> {
        Ok(Relay {
            agenda: Agenda::new(&summons)?,
            request: Request::Greet(Box::new(summons)),
            stage: Stage::Greetings,
        })
    }

    /// What to send every voter now.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// Takes all voters' replies, by index; `None` stands for one that did not decode. It gives
    /// the next step, or the accepted charter, or at least one liar.
    pub fn advance(
        self,
        replies: &[Option<Reply>],
        checker: &dyn Signer,
    ) -> Result<ControlFlow<Amendment, Relay>, Vec<Blame>> {
        let (agenda, id) = (&self.agenda, self.agenda.id);
        let (request, stage) = match self.stage {
            Stage::Greetings => {
                let greetings = all!(agenda, replies, Reply::Greeting)?;
                let roster = agenda.roster(&greetings, checker)?;
                (Request::Deal(id, greetings), Stage::Deals(roster))
            }
            Stage::Deals(roster) => {
                let deals = all!(agenda, replies, Reply::Deal)?;
                let check = |dealer, deal| agenda.commitments(&roster, (dealer, deal), checker);
                let coin = agenda.coin(&agenda.each(&deals, check)?);
                let request = Request::Sum(id, deals.clone());
                (request, Stage::Shares(roster, deals, coin))
            }
            Stage::Shares(roster, deals, coin) => {
                let verdict = |(accuser, reply): (_, &Option<Reply>)| match reply {
                    Some(Reply::Complaint(it)) => {
                        Some(judge(agenda, (&roster, &deals), (accuser, it), checker))
                    }
                    _ => None,
                };
                let voters = agenda.quorum.replicas().zip(replies);
                let blames = Vec::from_iter(voters.filter_map(verdict));
                if !blames.is_empty() {
                    return Err(blames);
                }
                let shares = all!(agenda, replies, Reply::Share)?;
                let charter = Box::new(agenda.charter(&coin, &shares, checker)?);
                (Request::Accept(id, shares), Stage::Acceptances(charter))
            }
            Stage::Acceptances(charter) => {
                let statement = Amendment::acceptance(&charter.digest());
                let acceptances = all!(agenda, replies, Reply::Acceptance)?;
                agenda.each(&acceptances, |voter, signature| {
                    let key = &charter.voters[voter.index()].key;
                    let is_signed = checker.verify(key, &statement, signature);
                    is_signed.then_some(()).ok_or(Lie::Malformed)
                })?;
                return Ok(ControlFlow::Break(Amendment::new(*charter, acceptances)));
            }
        };
        Ok(ControlFlow::Continue(Relay {
            agenda: self.agenda,
            request,
            stage,
        }))
    }
}

/// Opens the piece as its recipient did. Either the dealer lied, or the accuser does.
fn judge(
    agenda: &Agenda,
    (roster, deals): (&Roster, &[Signed<Deal>]),
    (accuser, complaint): (ReplicaId, &Signed<Complaint>),
    checker: &dyn Signer,
) -> Blame {
    let against_dealer = || {
        let complaint = agenda.open(accuser, complaint, checker).ok()?;
        let (dealer, signed) = (complaint.dealer, &complaint.deal);
        let blame = |lie| Some(Blame { voter: dealer, lie });
        let deal = agenda.open(dealer, signed, checker).ok()?;
        if *deal != deals.get(dealer.index())?.body {
            return blame(Lie::TwoFaced);
        }
        let is_its_own =
            |it: &OneTimeSecret| roster.keys.get(accuser.index()) == Some(&it.public());
        let secret = OneTimeSecret::from_bytes(&complaint.revealed).filter(is_its_own)?;
        let commitments = agenda.commitments(roster, (dealer, signed), checker).ok()?;
        match agenda.piece(roster, (dealer, deal, &commitments), (accuser, &secret)) {
            Some(_) => None,
            None => blame(Lie::BadPiece(accuser)),
        }
    };
    against_dealer().unwrap_or(Blame {
        voter: accuser,
        lie: Lie::FalseAccusation,
    })
}
