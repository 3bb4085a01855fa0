//! The threshold coin, and what wrong shares can cost.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use smr_mvc::*;

use crate::support::{CheapCoin, NAME, four, id};

fn deal(n: usize, seed: u8) -> Vec<ThresholdCoin> {
    let quorum = Quorum::new(n).unwrap();
    let (public, secrets) = ThresholdCoin::deal(quorum, [seed; 32]);
    let coin = |(me, secret): (_, CoinSecret)| {
        let public = CoinPublic::from_bytes(&public.to_bytes()).unwrap();
        let secret = CoinSecret::from_bytes(&secret.to_bytes()).unwrap();
        ThresholdCoin::new(public, me, secret).unwrap()
    };
    quorum.replicas().zip(secrets).map(coin).collect()
}

#[test]
fn any_t_plus_1_shares_give_one_coin_and_t_give_none() {
    for (n, t) in [(1, 0), (4, 1), (7, 2)] {
        let coins = deal(n, 1);
        let shares: Vec<_> = coins.iter().map(|coin| coin.share(&NAME, 3)).collect();
        let shares: Vec<_> = (0..n).map(id).zip(&shares).collect();
        let bit = coins[0].toss(&NAME, 3, &shares).unwrap();
        for (coin, some) in coins.iter().zip(shares.windows(t + 1)) {
            assert_eq!(coin.toss(&NAME, 3, some), Some(bit));
            assert_eq!(coin.toss(&NAME, 3, &some[1..]), None);
        }
    }
}

#[test]
fn wrong_shares_are_ignored() {
    let coins = deal(4, 1);
    let (b, c) = (coins[1].share(&NAME, 3), coins[2].share(&NAME, 3));
    let bit = coins[1]
        .toss(&NAME, 3, &[(id(1), &b), (id(2), &c)])
        .unwrap();
    let mut infinity = [0; 96];
    infinity[0] = 0xc0;
    let wrong_shares = [
        CoinShare::new([0xff; 96]),
        CoinShare::new(infinity),
        coins[0].share(&NAME, 4),
        coins[0].share(&CoinName::new([2; 32]), 3),
        deal(4, 2)[0].share(&NAME, 3),
        b,
    ];
    for wrong in &wrong_shares {
        let shares = [(id(0), wrong), (id(1), &b), (id(2), &c)];
        assert_eq!(coins[1].toss(&NAME, 3, &shares[..2]), None, "{wrong:?}");
        assert_eq!(coins[1].toss(&NAME, 3, &shares), Some(bit), "{wrong:?}");
    }
}

/// A cluster's keys and coins must not change between releases.
#[test]
fn a_seed_fixes_the_coins() {
    let coins = deal(4, 1);
    let toss = |round| {
        let shares = [0, 1].map(|at| coins[at].share(&NAME, round));
        let shares = [(id(0), &shares[0]), (id(1), &shares[1])];
        if coins[0].toss(&NAME, round, &shares).unwrap() {
            '1'
        } else {
            '0'
        }
    };
    assert_eq!(
        (3..27).map(toss).collect::<String>(),
        "100110001010101000101011"
    );
}

#[test]
fn wrong_keys_are_refused_by_name() {
    let (public, secrets) = ThresholdCoin::deal(four(), [1; 32]);
    let swapped = ThresholdCoin::new(public.clone(), id(0), secrets[1].clone());
    assert_eq!(swapped.unwrap_err(), CoinError::Mismatch(id(0)));
    for bytes in [&[][..], &public.to_bytes()[..95], &[0xff; 96]] {
        assert_eq!(CoinPublic::from_bytes(bytes), Err(CoinError::Public));
    }
    for bytes in [&[1; 31][..], &[0xff; 32]] {
        assert_eq!(
            CoinSecret::from_bytes(bytes).unwrap_err(),
            CoinError::Secret
        );
    }
    let shown = format!("{:?}", secrets[0]);
    assert_eq!(shown, format!("{:?}", secrets[1]), "Debug shows the secret");
}

struct Counting(AtomicUsize);

impl Coin for Counting {
    fn share(&self, name: &CoinName, round: u8) -> CoinShare {
        CheapCoin::always(true).share(name, round)
    }

    fn toss(&self, name: &CoinName, round: u8, shares: &[(ReplicaId, &CoinShare)]) -> Option<bool> {
        self.0.fetch_add(1, Relaxed);
        CheapCoin::always(true).toss(name, round, shares)
    }
}

/// A row that votes for true up to the CONF of round 3.
fn in_round_3(share: Option<CoinShare>) -> BinaryRow {
    let mut votes = RoundVotes::default();
    (votes.estimate.sent, votes.aux) = (Some(true), Some(true));
    let conf = Some(Bits::True);
    let rounds = vec![
        votes,
        votes,
        RoundVotes {
            conf,
            share,
            ..votes
        },
    ];
    BinaryRow {
        rounds,
        decided: None,
    }
}

#[test]
fn a_liar_that_keeps_changing_its_share_costs_one_toss() {
    let coin = Counting(AtomicUsize::new(0));
    let mut binary = Binary::new(four(), id(0), NAME);
    binary.restore(in_round_3(None));
    (1..3).for_each(|peer| binary.receive(id(peer), in_round_3(None)).unwrap());
    let mut pester = |refresh: bool| {
        if refresh {
            binary.refresh();
        }
        let before = coin.0.load(Relaxed);
        for junk in 100..200 {
            let share = (junk % 3 != 0).then(|| CoinShare::new([junk; 96]));
            binary.receive(id(3), in_round_3(share)).unwrap();
            binary.step(&coin);
        }
        coin.0.load(Relaxed) - before
    };
    assert_eq!([false, false, true].map(&mut pester), [1, 0, 1]);

    assert_eq!(binary.outcome(), Outcome::Pending);
    binary
        .receive(id(2), in_round_3(Some(coin.share(&NAME, 3))))
        .unwrap();
    binary.step(&coin);
    assert_eq!(binary.outcome(), Outcome::Decided(true));
}
