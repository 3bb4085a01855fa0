use std::{sync::Arc, time::Duration};

use smr_mvc::Quorum;

use super::*;
use crate::{
    batch::{Batch, Entry, Value},
    charter::{Charter, MAX_CHARTER_BYTES, Objection, Voter, WrappedShare},
    codec,
    crypto::{Membership, Signer},
    execute::{Application, Oversight, Setting, State},
    id::{Digest, Epoch, Era, PublicKey, Round, Signature, Timestamp},
    request::{Bundle, Packed, Sequence, Terms, Wish, tag},
    store::{Certificate, Checkpoint},
    testing::{self, Sum, id, key},
};

const ADMINISTRATORS: [u8; 3] = [20, 21, 22];
const STRANGER: u8 = 30;

fn parent() -> Membership {
    let quorum = Quorum::new(4).unwrap();
    let mut charter = testing::members(quorum).charter;
    charter.administrators = ADMINISTRATORS.map(|it| key(it).public()).into();
    Membership::new(charter, quorum)
}

fn signed(mut amendment: Amendment, administrators: &[u8]) -> Amendment {
    (administrators.iter()).for_each(|it| amendment.sign(&key(*it)));
    amendment
}

/// One that keeps the voters, signed by a majority.
fn amendment(change: impl FnOnce(&mut Charter)) -> Amendment {
    let mut charter = parent().charter.next();
    change(&mut charter);
    signed(Amendment::new(charter, Vec::new()), &ADMINISTRATORS[..2])
}

/// One that grows the cluster to the keys 0 to 6, which have all accepted.
fn growth(change: impl FnOnce(&mut Charter)) -> Amendment {
    let mut amendment = amendment(|charter| {
        let voter = |index: u8| Voter {
            name: format!("voter-{index}"),
            key: key(index).public(),
            address: format!("host-{index}:1"),
            share: Some(WrappedShare([index; 32])),
        };
        (charter.voters, charter.coin) = ((0..7).map(voter).collect(), vec![1; 3 * 48].into());
        change(charter);
    });
    let statement = Amendment::acceptance(&amendment.charter.digest());
    amendment.acceptances = (0..7).map(|index| key(index).sign(&statement)).collect();
    amendment
}

/// The log of the first era.
struct Log(State, u64);

impl Log {
    fn new() -> Log {
        Log(State::first(4, Sum(0)).erase(), 0)
    }

    /// Applies a round in which each lane has one of `commands`, and gives their outputs.
    fn round(&mut self, commands: &[(Wish, &[u8])]) -> Vec<Vec<u8>> {
        let (app, members) = (Application::new(Sum::default), parent());
        let (mut entry, mut batches) = (testing::passes(5), Vec::new());
        for (lane, (wish, command)) in (0..).zip(commands) {
            let (mut packed, mut terms) = (Vec::new(), Terms::default());
            Packed::push(&mut packed, command);
            (terms.manner.wish, self.1) = (*wish, self.1 + 1);
            let bundle = Bundle {
                sequence: Sequence(self.1),
                commands: Packed(packed.into()),
                terms: Some(terms),
                ..Bundle::default()
            };
            let batch = Batch {
                label: self.0.head.next_label(id(lane)),
                announcement: Some(app.announcement()),
                stamp: Timestamp(5),
                audit: false,
                nonce: None,
                bundles: vec![bundle],
            };
            let Entry(values) = &mut entry;
            values[usize::from(lane)] = Some(Value::Batch(batch.encode().digest()));
            batches.push((batch.encode().digest(), batch));
        }
        let setting = Setting {
            application: &app,
            rules: &members.charter.rules,
            members: &members,
            checker: &key(0),
            epoch: Epoch(0),
            oversight: Oversight::skipping(&[]),
        };
        let replies = self.0.apply(setting, &entry, batches).unwrap().replies;
        let outputs = replies.iter().flat_map(|reply| &reply.outputs);
        outputs.flat_map(Packed::items).map(Vec::from).collect()
    }

    fn sum(&self) -> u64 {
        self.0.app.downcast_ref::<Sum>().unwrap().0
    }
}

fn verdict_in(output: &[u8]) -> Result<(), Objection> {
    let (tag, verdict): (u8, _) = codec::decode(output).unwrap();
    assert_eq!(tag, tag::OK);
    verdict
}

/// What the log answers to an encoded amendment. It closes the era only if it agrees.
fn verdict_on_bytes(encoded: &[u8]) -> Result<(), Objection> {
    let mut log = Log::new();
    let verdict = verdict_in(&log.round(&[(Wish::Amend, encoded)])[0]);
    assert_eq!(log.0.head.tenure.closing.is_some(), verdict.is_ok());
    verdict
}

fn verdict(amendment: &Amendment) -> Result<(), Objection> {
    verdict_on_bytes(&amendment.encode())
}

#[test]
fn the_log_takes_a_charter_that_is_signed_and_accepted() {
    assert_eq!(verdict(&amendment(|it| it.rules.sessions = 7)), Ok(()));
    assert_eq!(verdict(&growth(|_| {})), Ok(()));
}

#[test]
fn the_log_refuses_a_wrong_parent() {
    let changes: [fn(&mut Charter); 4] = [
        |it| it.parent.0[0] ^= 1,
        |it| it.cluster.0[0] ^= 1,
        |it| it.era = Era(2),
        |it| it.era = Era(0),
    ];
    for change in changes {
        assert_eq!(verdict(&amendment(change)), Err(Objection::WrongParent));
    }
}

#[test]
fn the_log_refuses_missing_and_false_signatures() {
    let unsigned = || Amendment::new(parent().charter.next(), Vec::new());
    let mut of_another = unsigned();
    of_another.signatures = amendment(|it| it.rules.sessions = 7).signatures;
    let takeover = Amendment {
        signatures: Default::default(),
        ..amendment(|it| it.administrators = [key(STRANGER).public()].into())
    };
    for refused in [
        unsigned(),
        signed(unsigned(), &[ADMINISTRATORS[0], STRANGER]),
        signed(unsigned(), &[0, 1, 2, 3]),
        of_another,
        signed(takeover.clone(), &[STRANGER]),
        signed(takeover.clone(), &ADMINISTRATORS),
    ] {
        assert_eq!(verdict(&refused), Err(Objection::Unsigned), "{refused:?}");
    }
    assert_eq!(verdict(&signed(takeover, &[20, 22, STRANGER])), Ok(()));
}

#[test]
fn the_log_refuses_missing_and_false_acceptances() {
    let changes: [fn(&mut Vec<Signature>); 4] = [
        Vec::clear,
        |all| _ = all.pop(),
        |all| all.swap(0, 6),
        |all| all[6] = growth(|it| it.rules.sessions = 7).acceptances[6],
    ];
    for change in changes {
        let mut amendment = growth(|_| {});
        change(&mut amendment.acceptances);
        assert_eq!(verdict(&amendment), Err(Objection::Unaccepted));
    }
}

#[test]
fn the_log_refuses_duplicate_and_unfit_voters() {
    let duplicates: [fn(&mut Charter); 4] = [
        |it| it.voters[5].key = it.voters[1].key,
        |it| it.voters[5].name = it.voters[1].name.clone(),
        |it| it.voters[5].address = it.voters[1].address.clone(),
        |it| _ = it.revoked.insert(it.voters[5].key),
    ];
    for change in duplicates {
        assert_eq!(verdict(&growth(change)), Err(Objection::Duplicate(id(5))));
    }
    let nameless = growth(|it| it.voters[2].name.clear());
    assert_eq!(verdict(&nameless), Err(Objection::BadVoter(id(2))));
    let weak = PublicKey::default();
    let keyless = growth(|it| it.voters[2].key = weak);
    assert_eq!(verdict(&keyless), Err(Objection::BadKey(weak)));
    assert_eq!(
        verdict(&growth(|it| it.voters.clear())),
        Err(Objection::Size)
    );
}

#[test]
fn the_log_refuses_a_charter_that_nobody_or_a_replica_could_change() {
    let changes: [fn(&mut Charter); 3] = [
        |it| it.administrators.clear(),
        |it| _ = it.administrators.insert(it.voters[0].key),
        |it| _ = it.revoked.insert(key(ADMINISTRATORS[2]).public()),
    ];
    for change in changes {
        let amendment = signed(amendment(change), &[0]);
        assert_eq!(verdict(&amendment), Err(Objection::Administrators));
    }
}

#[test]
fn the_log_refuses_rules_out_of_range() {
    let refuses = |rule: &str, change: fn(&mut Charter)| {
        let objection = Objection::Rule(format!("rules.{rule}"));
        assert_eq!(verdict(&amendment(change)), Err(objection));
    };
    refuses("checkpoint_slots", |it| it.rules.checkpoint_slots = 0);
    refuses("checkpoint_bytes", |it| it.rules.checkpoint_bytes = 1);
    refuses("audit_interval", |it| {
        it.rules.audit_interval = Duration::ZERO
    });
    refuses("sessions", |it| it.rules.sessions = usize::MAX);
    refuses("pulse", |it| it.rules.pulse = Duration::MAX);
}

#[test]
fn the_log_refuses_a_coin_that_does_not_go_with_the_voters() {
    for refused in [
        growth(|it| it.coin = parent().charter.coin),
        growth(|it| it.coin = vec![1; 2 * 48].into()),
        growth(|it| it.voters[3].share = None),
        amendment(|it| it.voters.swap(0, 1)),
        amendment(|it| it.voters[0].share = Some(WrappedShare([1; 32]))),
    ] {
        assert_eq!(verdict(&refused), Err(Objection::Coin));
    }
}

#[test]
fn the_log_refuses_what_is_no_amendment_or_too_large() {
    let whole = amendment(|_| {}).encode();
    let huge = amendment(|it| {
        let keys =
            (0..MAX_CHARTER_BYTES as u64 / 32).map(|it| Digest::of("", &[&it.to_le_bytes()]));
        it.revoked.extend(keys.map(|it| PublicKey(it.0)));
    });
    let later_format = [&[2], &whole[1..]].concat();
    for bytes in [
        &[][..],
        &whole[..whole.len() - 1],
        &later_format,
        &huge.encode(),
    ] {
        assert_eq!(verdict_on_bytes(bytes), Err(Objection::Malformed));
    }
}

#[test]
fn the_closing_round_applies_whole_and_later_ones_change_no_opening_state() {
    let (mut log, first, second) = (Log::new(), growth(|_| {}), amendment(|_| {}));
    let add = (Wish::Output, &codec::encode(&5u64).unwrap()[..]);
    let (winner, loser) = (first.encode(), second.encode());
    let outputs = log.round(&[(Wish::Amend, &winner), (Wish::Amend, &loser), add]);
    let sibling = Objection::Sibling(first.charter.hash());
    assert_eq!((verdict_in(&outputs[1]), log.sum()), (Err(sibling), 5));
    let opening = |log: &Log| {
        let (state, mut bytes) = (log.0.clone(), Vec::new());
        let state = state.into_opening(&first.charter, Timestamp::default());
        state.write(&mut bytes).map(|()| bytes).unwrap()
    };
    let before = opening(&log);

    assert!(log.round(&[add, (Wish::Amend, &loser)]).is_empty());
    assert_eq!((log.sum(), log.0.head.told_position()), (5, Round(1)));
    assert_eq!(opening(&log), before);
}

/// An activation at round 10, which the `old` and the `new` voters have signed.
fn activation(amendment: Amendment, old: &[u8], new: &[u8]) -> Activation {
    let (hash, mut checkpoint) = (amendment.charter.hash(), Checkpoint::default());
    checkpoint.round = Round(10);
    let sign = |signers: &[u8], statement: Digest| {
        Vec::from_iter(
            signers
                .iter()
                .map(|it| (id(*it), key(*it).sign(&statement))),
        )
    };
    Activation {
        amendment,
        farewells: sign(old, Endorsement::farewell(&hash, &checkpoint)),
        opening: Certificate {
            checkpoint,
            signatures: sign(new, checkpoint.statement(&hash)),
        },
    }
}

fn learn(chain: &mut Chain, activation: &Activation) -> Result<Learned, Unproven> {
    chain.learn(&activation.encode(), &key(STRANGER))
}

#[test]
fn a_chain_takes_the_next_era_once_and_keeps_to_it() {
    let mut chain = Chain::new(parent());
    let first = activation(growth(|_| {}), &[0, 1, 2], &[0, 1, 2, 3, 4]);
    assert_eq!(learn(&mut chain, &first), Ok(Learned::New));
    let again = activation(growth(|_| {}), &[1, 2, 3], &[2, 3, 4, 5, 6]);
    assert_eq!(learn(&mut chain, &again), Ok(Learned::Known));
    let sibling = activation(amendment(|_| {}), &[0, 1, 2], &[0, 1, 2]);
    assert_eq!(learn(&mut chain, &sibling), Ok(Learned::Fork(Era(1))));
    assert_eq!(chain.activation(Era(1)), Some(&Arc::new(first)));
    let slots = [10, 11].map(|round| chain.last().first_slot(Round(round)).0);
    assert_eq!(slots, [40, 47]);
}

#[test]
fn a_chain_refuses_an_activation_that_too_few_of_either_era_have_signed() {
    let (old, new) = (&[0, 1, 2][..], &[0, 1, 2, 3, 4][..]);
    let endorsed = |old, new| activation(growth(|_| {}), old, new);
    let (mut moved, mut of_one_purpose) = (endorsed(old, new), endorsed(old, new));
    moved.opening.checkpoint.digest.0[0] ^= 1;
    of_one_purpose.farewells = of_one_purpose.opening.signatures[..3].to_vec();
    for refused in [
        endorsed(&[0, 1], new),
        endorsed(&[0, 1, 1], new),
        endorsed(&[0, 1, 4], new),
        endorsed(old, &[0, 1, 2, 3]),
        endorsed(old, &[0, 1, 2, 3, 3]),
        moved,
        of_one_purpose,
    ] {
        let learned = learn(&mut Chain::new(parent()), &refused);
        assert_eq!(learned, Err(Unproven::Unendorsed), "{refused:?}");
    }
}

#[test]
fn a_chain_refuses_a_gap_and_a_charter_that_only_replicas_have_signed() {
    let (mut chain, all) = (Chain::new(parent()), &[0, 1, 2, 3]);
    let unsigned = Amendment::new(parent().charter.next(), Vec::new());
    let refusal = learn(&mut chain, &activation(unsigned, all, all));
    assert_eq!(refusal, Err(Objection::Unsigned.into()));
    let later = activation(amendment(|it| *it = it.next()), all, all);
    assert_eq!(learn(&mut chain, &later), Err(Unproven::Gap(Era(2))));
    assert_eq!(chain.learn(&[1, 2], &key(0)), Err(Unproven::Malformed));
    assert_eq!(chain.activations().len(), 0);
}

struct Keys(u8, u8);

impl Keyring for Keys {
    fn key(&self) -> Arc<dyn Signer> {
        Arc::new(key(self.0))
    }

    fn next_key(&self) -> Option<Arc<dyn Signer>> {
        Some(Arc::new(key(self.1)))
    }

    fn coin(
        &self,
        _: &Charter,
        _: smr_mvc::ReplicaId,
        _: &dyn Signer,
    ) -> Option<Arc<dyn smr_mvc::Coin>> {
        None
    }
}

#[test]
fn a_machine_votes_with_whichever_key_the_era_names_or_else_follows_if_it_may() {
    use crate::status::Role::{Follower, Retired, Voter};
    let (bench, mut charter) = (testing::Bench::new(), parent().charter);
    charter.revoked.insert(key(8).public());
    let seat = |keys: Keys, may_follow| {
        let premises = Premises {
            keys: Arc::new(keys),
            disk: bench.setup.disk.clone(),
            may_follow,
        };
        let seat = premises.seat(&charter);
        (seat.role, seat.me.get(), seat.signer.public())
    };
    assert_eq!(seat(Keys(1, 7), true), (Voter, 1, key(1).public()));
    assert_eq!(seat(Keys(7, 2), false), (Voter, 2, key(2).public()));
    assert_eq!(seat(Keys(6, 7), true), (Follower, 4, key(6).public()));
    assert_eq!(seat(Keys(6, 7), false).0, Retired);
    assert_eq!(seat(Keys(8, 7), true).0, Retired);
}
