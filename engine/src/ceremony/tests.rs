//! Whole attempts, with a correct relay or a lying one, and voters that cheat in each way.

use std::{cell::Cell, io, ops::ControlFlow, sync::Arc};

use smr_mvc::{
    Coin, CoinName, Quorum, ReplicaId,
    sharing::{OneTimeSecret, Piece, Polynomial},
};

use super::{transcript::Agenda, *};
use crate::{
    charter::{Charter, Objection},
    crypto::Signer,
    era::Amendment,
    id::Digest,
    keys::Keypair,
};

const LIAR: ReplicaId = ReplicaId::new(2);
const VICTIM: ReplicaId = ReplicaId::new(1);

fn key(voter: ReplicaId) -> Arc<dyn Signer> {
    Arc::new(Keypair::from_secret([voter.get(); 32]))
}

fn administrator() -> Keypair {
    Keypair::from_secret([200; 32])
}

fn seed(voter: ReplicaId) -> [u8; 32] {
    [100 + voter.get(); 32]
}

fn blamed(voter: ReplicaId, lie: Lie) -> Vec<Blame> {
    vec![Blame { voter, lie }]
}

/// An attempt's voters, all correct until a test rewrites what one of them says.
struct Room {
    quorum: Quorum,
    parent: Charter,
    summons: Summons,
    voters: Vec<Participant>,
    prepared: Cell<usize>,
}

impl Room {
    fn new(n: usize) -> Room {
        let quorum = Quorum::new(n).unwrap();
        let keys = quorum.replicas().map(|voter| key(voter).public());
        let mut parent = Charter::first(Digest([9; 32]), keys);
        parent.administrators.insert(administrator().public());
        let mut room = Room {
            summons: Summons::new(&parent.next(), Attempt([1; 32]), &administrator()),
            voters: Vec::new(),
            prepared: Cell::new(0),
            quorum,
            parent,
        };
        room.voters = Vec::from_iter(quorum.replicas().map(|it| room.seat(it, seed(it))));
        room
    }

    fn seat(&self, voter: ReplicaId, seed: [u8; 32]) -> Participant {
        Participant::new(&self.summons, &self.parent.administrators, key(voter), seed).unwrap()
    }

    fn ask(&mut self, voter: ReplicaId, request: &Request) -> Result<Reply, Refusal> {
        let request = Request::decode(&request.encode()).unwrap();
        let reply = self.voters[voter.index()].answer(&request, |_| {
            self.prepared.set(self.prepared.get() + 1);
            Ok(())
        })?;
        Ok(Reply::decode(&reply.encode()).unwrap())
    }

    fn ask_all(&mut self, request: &Request) -> Vec<Option<Reply>> {
        let voters = self.quorum.replicas();
        voters.map(|it| self.ask(it, request).ok()).collect()
    }

    /// A correct relay that is about to ask for `step`.
    fn up_to(&mut self, step: usize) -> Relay {
        let mut relay = Relay::new(self.summons.clone()).unwrap();
        while relay.request().step() < step {
            let replies = self.ask_all(relay.request());
            let next = relay.advance(&replies, &administrator()).unwrap();
            relay = next.continue_value().unwrap();
        }
        relay
    }

    /// A whole attempt with a correct relay, in which `cheat` rewrites the liar's replies.
    fn run(&mut self, cheat: impl Fn(&Request, &mut Reply)) -> Result<Amendment, Vec<Blame>> {
        let mut relay = self.up_to(1);
        loop {
            let mut replies = self.ask_all(relay.request());
            if let Some(Some(reply)) = replies.get_mut(LIAR.index()) {
                cheat(relay.request(), reply);
            }
            match relay.advance(&replies, &administrator())? {
                ControlFlow::Continue(next) => relay = next,
                ControlFlow::Break(amendment) => return Ok(amendment),
            }
        }
    }
}

fn edit<T: Statement + Clone>(signed: &mut Signed<T>, id: CeremonyId, how: impl FnOnce(&mut T)) {
    how(&mut signed.body);
    *signed = signed.body.clone().signed(id, LIAR, &*key(LIAR));
}

fn with_deal(how: impl Fn(&mut Deal)) -> impl Fn(&Request, &mut Reply) {
    move |request, reply| {
        if let Reply::Deal(deal) = reply {
            edit(deal, request.ceremony(), &how);
        }
    }
}

fn spoil(deal: &mut Deal) {
    deal.pieces[VICTIM.index()][31] ^= 1;
}

#[test]
fn any_t_plus_1_shares_toss_the_same_coin_and_t_toss_none() {
    for n in [1, 2, 4, 7] {
        let mut room = Room::new(n);
        let amendment = room.run(|_, _| {}).unwrap();
        let checked = amendment.verify_unsigned(&room.parent, &administrator());
        assert_eq!((checked, room.prepared.get()), (Ok(()), n));
        let (quorum, name) = (room.quorum, CoinName::new([5; 32]));
        let coin = |voter| unwrap_coin(&amendment.charter, voter, &*key(voter)).unwrap();
        let coins = Vec::from_iter(quorum.replicas().map(coin));
        let shares = Vec::from_iter(coins.iter().map(|coin| coin.share(&name, 0)));
        let shares = Vec::from_iter(quorum.replicas().zip(&shares));
        let first = coins[0].toss(&name, 0, &shares).unwrap();
        for (some, coin) in shares.windows(quorum.weak()).zip(&coins) {
            assert_eq!(coin.toss(&name, 0, some), Some(first));
            assert_eq!(coin.toss(&name, 0, &some[1..]), None);
        }
    }
}

#[test]
fn nothing_that_the_relay_sees_holds_a_piece_or_a_share() {
    let mut room = Room::new(4);
    let relay = room.up_to(3);
    let Request::Sum(_, deals) = relay.request().clone() else {
        unreachable!()
    };
    let charter = Room::new(4).run(|_, _| {}).unwrap().charter;
    let voters = || room.quorum.replicas();
    let piece = |dealer, voter| Polynomial::new(room.quorum, seed(dealer)).piece(voter);
    let mut pads = std::collections::BTreeSet::new();
    for voter in voters() {
        for dealer in voters() {
            let sent = deals[dealer.index()].body.pieces[voter.index()];
            let pad = wrap::padded(sent, &Digest(piece(dealer, voter).to_bytes()));
            assert!(pad != [0; 32] && pads.insert(pad), "a pad is used twice");
        }
        let share = Piece::sum(&Vec::from_iter(voters().map(|dealer| piece(dealer, voter))));
        let wrapped = charter.voters[voter.index()].share.unwrap();
        assert_eq!(
            wrapped,
            wrap_share(&charter.coin, voter, &share, &*key(voter))
        );
        assert!(unwrap_coin(&charter, voter, &administrator()).is_none());
    }
}

#[test]
fn a_spoiled_wrapped_share_gives_no_coin() {
    let mut charter = Room::new(4).run(|_, _| {}).unwrap().charter;
    charter.voters[VICTIM.index()].share.as_mut().unwrap().0[31] ^= 1;
    assert!(unwrap_coin(&charter, VICTIM, &*key(VICTIM)).is_none());
    assert!(unwrap_coin(&charter, LIAR, &*key(LIAR)).is_some());
}

#[test]
fn a_dealer_that_raises_its_degree_is_named() {
    let mut room = Room::new(4);
    let higher = Polynomial::new(Quorum::new(7).unwrap(), seed(LIAR)).commitments();
    let promise = (Agenda::new(&room.summons).unwrap()).promise(LIAR, &higher.to_bytes());
    let mut relay = room.up_to(1);
    let mut replies = room.ask_all(relay.request());
    let Some(Reply::Greeting(greeting)) = &mut replies[LIAR.index()] else {
        unreachable!()
    };
    edit(greeting, room.summons.id(), |it| it.promise = promise);
    let next = relay.advance(&replies, &administrator()).unwrap();
    relay = next.continue_value().unwrap();
    let mut replies = room.ask_all(relay.request());
    let mut deal = replies[0].clone().unwrap();
    with_deal(|it| it.commitments = higher.to_bytes().into())(relay.request(), &mut deal);
    replies[LIAR.index()] = Some(deal);

    // A relay that lets it pass gets no share.
    let deals = replies.iter().map(|reply| match reply {
        Some(Reply::Deal(deal)) => deal.clone(),
        _ => unreachable!(),
    });
    let refusal = room.ask(VICTIM, &Request::Sum(room.summons.id(), deals.collect()));
    let blames = relay.advance(&replies, &administrator()).err().unwrap();
    assert_eq!(blames, blamed(LIAR, Lie::Degree));
    assert_eq!(refusal, Err(blames[0].into()));
}

#[test]
fn a_dealer_that_cheats_one_voter_is_named_and_nobody_accepts() {
    let mut room = Room::new(4);
    let failure = room.run(with_deal(spoil));
    assert_eq!(failure, Err(blamed(LIAR, Lie::BadPiece(VICTIM))));
    assert_eq!(room.prepared.get(), 0);
}

#[test]
fn a_dealer_cannot_choose_its_commitments_after_seeing_the_others() {
    let rogue = Polynomial::new(Quorum::new(4).unwrap(), [77; 32]).commitments();
    let failure = Room::new(4).run(with_deal(|it| it.commitments = rogue.to_bytes().into()));
    assert_eq!(failure, Err(blamed(LIAR, Lie::TwoFaced)));
}

#[test]
fn a_dealer_that_signs_two_deals_is_named() {
    let mut room = Room::new(4);
    let relay = room.up_to(3);
    let Request::Sum(id, mut deals) = relay.request().clone() else {
        unreachable!()
    };
    edit(&mut deals[LIAR.index()], id, spoil);
    let complaint = room.ask(VICTIM, &Request::Sum(id, deals)).ok();
    let mut replies = room.ask_all(relay.request());
    // Having revealed its key, it gives no share, even for the good deals.
    assert_eq!(replies[VICTIM.index()], None);
    replies[VICTIM.index()] = complaint;
    let blames = relay.advance(&replies, &administrator()).err();
    assert_eq!(blames, Some(blamed(LIAR, Lie::TwoFaced)));
}

#[test]
fn voters_that_were_shown_different_greetings_give_no_share() {
    let mut room = Room::new(4);
    let relay = room.up_to(2);
    let Request::Deal(id, mut greetings) = relay.request().clone() else {
        unreachable!()
    };
    let other = OneTimeSecret::new([77; 32]).public().to_bytes().to_vec();
    edit(&mut greetings[LIAR.index()], id, |it| it.key = other.into());
    let deceived = room.ask(VICTIM, &Request::Deal(id, greetings)).ok();
    let mut replies = room.ask_all(relay.request());
    assert_eq!(replies[VICTIM.index()], None, "it dealt twice");
    replies[VICTIM.index()] = deceived;
    let deals = replies.into_iter().map(|reply| match reply {
        Some(Reply::Deal(deal)) => deal,
        _ => unreachable!(),
    });
    let request = Request::Sum(id, deals.collect());
    assert_eq!(room.ask_all(&request), [const { None }; 4]);
}

#[test]
fn a_false_accuser_is_named() {
    let own = OneTimeSecret::new(seed(LIAR)).to_bytes();
    let another = OneTimeSecret::new([77; 32]).to_bytes();
    for (revealed, forges) in [(own, false), (another, false), (own, true)] {
        let failure = Room::new(4).run(|request, reply| {
            if let Request::Sum(id, deals) = request {
                let mut deal = deals[VICTIM.index()].clone();
                deal.body.pieces[LIAR.index()][31] ^= u8::from(forges);
                let complaint = Complaint {
                    dealer: VICTIM,
                    deal,
                    revealed,
                };
                *reply = Reply::Complaint(Box::new(complaint.signed(*id, LIAR, &*key(LIAR))));
            }
        });
        assert_eq!(failure, Err(blamed(LIAR, Lie::FalseAccusation)));
    }
}

#[test]
fn a_voter_that_has_given_its_share_never_reveals_its_key() {
    let mut room = Room::new(4);
    let request = room.up_to(3).request().clone();
    assert!(matches!(room.ask(VICTIM, &request), Ok(Reply::Share(_))));
    let Request::Sum(id, mut deals) = request else {
        unreachable!()
    };
    edit(&mut deals[LIAR.index()], id, spoil);
    let reply = room.ask(VICTIM, &Request::Sum(id, deals));
    assert_eq!(reply, Err(Refusal::OutOfTurn));
}

#[test]
fn a_relay_cannot_put_a_key_of_its_own_or_of_an_earlier_attempt_in_a_voters_place() {
    let mut earlier = Room::new(4);
    earlier.summons = Summons::new(&earlier.summons.draft, Attempt([2; 32]), &administrator());
    let request = Request::Greet(Box::new(earlier.summons.clone()));
    let Ok(Reply::Greeting(old)) = earlier.seat(LIAR, [77; 32]).answer(&request, |_| Ok(())) else {
        unreachable!()
    };
    let mut room = Room::new(4);
    let Request::Deal(id, mut greetings) = room.up_to(2).request().clone() else {
        unreachable!()
    };
    for planted in [old.body.clone().signed(id, LIAR, &administrator()), old] {
        greetings[LIAR.index()] = planted;
        let reply = room.ask(VICTIM, &Request::Deal(id, greetings.clone()));
        assert_eq!(reply, Err(blamed(LIAR, Lie::Malformed)[0].into()));
    }
}

#[test]
fn a_share_of_another_coin_and_a_bad_acceptance_are_named() {
    let failure = Room::new(4).run(|request, reply| {
        if let Reply::Share(share) = reply {
            edit(share, request.ceremony(), |it| it.coin = vec![1; 96].into());
        }
    });
    assert_eq!(failure, Err(blamed(LIAR, Lie::TwoFaced)));
    let failure = Room::new(4).run(|_, reply| {
        if let Reply::Acceptance(signature) = reply {
            signature.0[0] ^= 1;
        }
    });
    assert_eq!(failure, Err(blamed(LIAR, Lie::Malformed)));
}

#[test]
fn only_an_administrators_summons_to_a_sound_draft_is_answered() {
    let room = Room::new(4);
    let refusal = |summons: &Summons, voter| {
        Participant::new(summons, &room.parent.administrators, key(voter), [1; 32]).err()
    };
    let by_a_voter = Summons::new(&room.summons.draft, Attempt([1; 32]), &*key(LIAR));
    let (mut other_attempt, mut other_draft) = (room.summons.clone(), room.summons.clone());
    other_attempt.attempt.0[0] ^= 1;
    other_draft.draft.voters.pop();
    for summons in [by_a_voter, other_attempt, other_draft] {
        assert_eq!(refusal(&summons, VICTIM), Some(Refusal::Unsummoned));
    }
    let stranger = ReplicaId::new(9);
    assert_eq!(refusal(&room.summons, stranger), Some(Refusal::Unseated));
    let mut twins = room.summons.draft.clone();
    twins.voters[2].key = twins.voters[0].key;
    let summons = Summons::new(&twins, Attempt([1; 32]), &administrator());
    let objection = Objection::Duplicate(LIAR);
    assert_eq!(refusal(&summons, VICTIM), Some(objection.into()));
}

#[test]
fn a_replay_never_prepares_an_accepted_charter_again() {
    let mut room = Room::new(4);
    let requests = [1, 2, 3, 4].map(|step| Room::new(4).up_to(step).request().clone());
    room.up_to(4);
    let full = |_: &Charter| Err(io::Error::other("the disk is full"));
    let refusal = room.voters[VICTIM.index()].answer(&requests[3], full);
    assert_eq!(refusal, Err(Refusal::Unprepared("the disk is full".into())));

    let acceptance = room.ask(VICTIM, &requests[3]).unwrap();
    let replay = |room: &mut Room| requests.each_ref().map(|it| room.ask(VICTIM, it));
    assert_eq!(replay(&mut room)[3], Ok(acceptance));
    // After a restart it has new randomness, and finds a greeting in its place that is not its own.
    room.voters[VICTIM.index()] = room.seat(VICTIM, [77; 32]);
    assert_eq!(
        replay(&mut room)[1..],
        [const { Err(Refusal::OutOfTurn) }; 3]
    );
    assert_eq!(room.prepared.get(), 1);
}

#[test]
fn another_format_or_too_many_bytes_do_not_decode() {
    let mut bytes = Room::new(1).up_to(1).request().encode();
    assert!(Request::decode(&bytes).is_some());
    bytes[0] += 1;
    assert_eq!(Request::decode(&bytes), None);
    let huge = Greeting {
        key: vec![0; 512 << 10].into(),
        promise: Digest::default(),
    };
    let huge = huge.signed(Room::new(1).summons.id(), LIAR, &*key(LIAR));
    assert_eq!(Reply::decode(&Reply::Greeting(huge).encode()), None);
}
