//! The public record of one attempt, and the checks on it that the relay and each voter both make.

use bytes::Bytes;
use smr_mvc::{
    Quorum, ReplicaId,
    sharing::{Commitments, OneTimeKey, OneTimeSecret, Piece},
};

use super::{
    blame::{Blame, Lie},
    message::{CeremonyId, Deal, Greeting, Share, Signed, Statement, Summons, digest, draft_of},
    wrap::padded,
};
use crate::{
    charter::{Charter, Objection},
    codec,
    crypto::Signer,
    id::Digest,
};

const POINT_BYTES: usize = 48;

/// The draft and the attempt.
pub(super) struct Agenda {
    pub id: CeremonyId,
    pub draft: Charter,
    pub quorum: Quorum,
}

/// All greetings, checked.
pub(super) struct Roster {
    pub digest: Digest,
    pub keys: Vec<OneTimeKey>,
    promises: Vec<Digest>,
}

impl Agenda {
    pub fn new(summons: &Summons) -> Result<Agenda, Objection> {
        if summons.draft != draft_of(&summons.draft) {
            return Err(Objection::Coin);
        }
        Ok(Agenda {
            quorum: summons.draft.check()?,
            id: summons.id(),
            draft: summons.draft.clone(),
        })
    }

    /// What `voter` said, if it signed that.
    pub fn open<'a, T: Statement>(
        &self,
        voter: ReplicaId,
        signed: &'a Signed<T>,
        checker: &dyn Signer,
    ) -> Result<&'a T, Lie> {
        let key = self.draft.voters.get(voter.index()).map(|it| it.key);
        let statement = digest(&signed.body, self.id, voter);
        let is_signed = key.is_some_and(|key| checker.verify(&key, &statement, &signed.signature));
        is_signed.then_some(&signed.body).ok_or(Lie::Malformed)
    }

    /// Runs `check` on one message from each voter, and names all whose message fails it.
    pub fn each<'a, M, T>(
        &self,
        messages: &'a [M],
        check: impl Fn(ReplicaId, &'a M) -> Result<T, Lie>,
    ) -> Result<Vec<T>, Vec<Blame>> {
        let (mut good, mut blames) = (Vec::new(), Vec::new());
        for voter in self.quorum.replicas() {
            let message = messages.get(voter.index()).ok_or(Lie::Malformed);
            match message.and_then(|message| check(voter, message)) {
                Ok(checked) => good.push(checked),
                Err(lie) => blames.push(Blame { voter, lie }),
            }
        }
        blames.is_empty().then_some(good).ok_or(blames)
    }

    pub fn promise(&self, dealer: ReplicaId, commitments: &[u8]) -> Digest {
        let parts = [&self.id.0.0, &[dealer.get()][..], commitments];
        Digest::of("smr ceremony promise 1", &parts)
    }

    pub fn roster(
        &self,
        greetings: &[Signed<Greeting>],
        checker: &dyn Signer,
    ) -> Result<Roster, Vec<Blame>> {
        let checked = self.each(greetings, |voter, signed| {
            let greeting = self.open(voter, signed, checker)?;
            let key = OneTimeKey::from_bytes(&greeting.key).ok_or(Lie::Malformed)?;
            Ok((key, greeting.promise))
        })?;
        let (keys, promises) = checked.into_iter().unzip();
        let encoded = codec::encode(greetings).unwrap_or_default();
        Ok(Roster {
            digest: Digest::of("smr ceremony greetings 1", &[&encoded]),
            keys,
            promises,
        })
    }

    /// Checks all of a deal that takes no secret.
    pub fn commitments(
        &self,
        roster: &Roster,
        (dealer, signed): (ReplicaId, &Signed<Deal>),
        checker: &dyn Signer,
    ) -> Result<Commitments, Lie> {
        let deal = self.open(dealer, signed, checker)?;
        let promise = self.promise(dealer, &deal.commitments);
        let is_promised = roster.promises.get(dealer.index()) == Some(&promise);
        if deal.commitments.len() != self.quorum.weak() * POINT_BYTES {
            return Err(Lie::Degree);
        } else if !is_promised || deal.greetings != roster.digest {
            return Err(Lie::TwoFaced);
        } else if deal.pieces.len() != self.quorum.n() {
            return Err(Lie::Malformed);
        }
        Commitments::from_bytes(self.quorum, &deal.commitments).ok_or(Lie::Malformed)
    }

    /// The pad of the piece from `dealer` to `voter`. Each has the other's key, and its own secret.
    pub fn pad(&self, (dealer, voter): (ReplicaId, ReplicaId), agreed: &[u8]) -> Digest {
        let parts = [&self.id.0.0, &[dealer.get(), voter.get()][..], agreed];
        Digest::of("smr ceremony pad 1", &parts)
    }

    /// The piece that `deal` gives `voter`, if it is a good one.
    pub fn piece(
        &self,
        roster: &Roster,
        (dealer, deal, commitments): (ReplicaId, &Deal, &Commitments),
        (voter, secret): (ReplicaId, &OneTimeSecret),
    ) -> Option<Piece> {
        let agreed = secret.agree(roster.keys.get(dealer.index())?);
        let pad = self.pad((dealer, voter), &agreed);
        let piece = Piece::from_bytes(&padded(*deal.pieces.get(voter.index())?, &pad))?;
        commitments.vouch_for(voter, &piece).then_some(piece)
    }

    pub fn coin(&self, commitments: &[Commitments]) -> Bytes {
        Commitments::sum(self.quorum, commitments).to_bytes().into()
    }

    /// The finished charter, if every voter has a share of `coin`.
    pub fn charter(
        &self,
        coin: &Bytes,
        shares: &[Signed<Share>],
        checker: &dyn Signer,
    ) -> Result<Charter, Vec<Blame>> {
        let shares = self.each(shares, |voter, signed| {
            let share = self.open(voter, signed, checker)?;
            let is_of_coin = share.coin == *coin;
            is_of_coin.then_some(share.wrapped).ok_or(Lie::TwoFaced)
        })?;
        let mut charter = self.draft.clone();
        charter.coin = coin.clone();
        for (voter, share) in charter.voters.iter_mut().zip(shares) {
            voter.share = Some(share);
        }
        Ok(charter)
    }
}
