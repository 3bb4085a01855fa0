//! The scheduler that keeps binary consensus split by learning each coin early.
//!
//! Replicas A and B hold one estimate and C the other. With liar Z, it leads A and B to see both
//! bits, so that they take the coin, while C is kept waiting. Once it knows the coin, it shows C
//! only the votes for the opposite bit, and the next round starts as this one did.

use smr_mvc::{Binary, BinaryRow, Bits, BvRow, Coin, Outcome, RoundVotes, ThresholdCoin};

use crate::support::{NAME, four, id};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const Z: usize = 3;

struct Scheduler {
    replicas: [Binary; 3],
    coins: Vec<ThresholdCoin>,
    /// Counted from 0.
    round: usize,
}

impl Scheduler {
    fn new(seed: u8) -> Scheduler {
        let (public, secrets) = ThresholdCoin::deal(four(), [seed; 32]);
        let coin = |(me, secret)| ThresholdCoin::new(public.clone(), me, secret).unwrap();
        let replicas = [A, B, C].map(|me| {
            let mut binary = Binary::new(four(), id(me), NAME);
            binary.propose(me == C);
            binary
        });
        Scheduler {
            replicas,
            coins: four().replicas().zip(secrets).map(coin).collect(),
            round: 0,
        }
    }

    fn votes(&self, replica: usize, round: usize) -> Option<RoundVotes> {
        self.replicas[replica].row().rounds.get(round).copied()
    }

    fn estimate(&self, replica: usize, round: usize) -> Option<bool> {
        self.votes(replica, round)?.estimate.sent
    }

    fn send(&mut self, from: usize, to: usize, row: BinaryRow) {
        self.replicas[to].receive(id(from), row).unwrap();
        self.replicas[to].step(&self.coins[to]);
    }

    fn forward(&mut self, from: usize, to: usize) {
        self.send(from, to, self.replicas[from].row().clone());
    }

    /// Z votes for `bits` in every phase of this round.
    fn lie(&mut self, to: usize, bits: Bits) {
        let mut row = BinaryRow::default();
        row.rounds.resize(self.round, RoundVotes::default());
        row.rounds.push(RoundVotes {
            estimate: BvRow {
                sent: None,
                relayed: bits,
            },
            aux: Some(bits.contains(true)),
            conf: Some(bits),
            share: Some(self.coins[Z].share(&NAME, self.round as u8 + 1)),
        });
        self.send(Z, to, row);
    }

    /// The coin, from the protocol's text or from A's share and Z's.
    fn learn_coin(&self) -> bool {
        [true, false].get(self.round).copied().unwrap_or_else(|| {
            let number = self.round as u8 + 1;
            let released = self.votes(A, self.round).unwrap().share.unwrap();
            let own = self.coins[Z].share(&NAME, number);
            let shares = [(id(A), &released), (id(Z), &own)];
            self.coins[Z].toss(&NAME, number, &shares).unwrap()
        })
    }

    /// Plays one round, and tells whether C ended it against the coin.
    fn steer(&mut self) -> bool {
        let shared = self.estimate(A, self.round).unwrap();
        self.forward(C, A);
        self.lie(A, Bits::from(!shared));
        self.forward(A, B);
        self.lie(B, Bits::from(shared));
        self.lie(A, Bits::Both);
        self.lie(B, Bits::Both);
        for _ in 0..3 {
            self.forward(B, A);
            self.forward(A, B);
        }
        let coin = self.learn_coin();
        assert_eq!(
            self.votes(C, self.round).unwrap().aux,
            None,
            "C must be free to steer"
        );

        let (shown, hidden) = if coin == shared { (A, B) } else { (B, A) };
        self.send(hidden, C, BinaryRow::default()); // Its oldest row arrives late.
        self.forward(shown, C);
        self.lie(C, Bits::from(!coin));
        assert_eq!(self.votes(C, self.round).unwrap().aux, Some(!coin));
        self.round += 1;
        assert_eq!(
            [A, B].map(|at| self.estimate(at, self.round)),
            [Some(coin); 2]
        );
        self.estimate(C, self.round) == Some(!coin)
    }
}

#[test]
fn conf_stops_a_scheduler_that_knows_the_coin() {
    let mut first_real_coins = Bits::Empty;
    for seed in 0..6 {
        let mut scheduler = Scheduler::new(seed);
        assert!(
            scheduler.steer() && scheduler.steer(),
            "fixed coins can be steered"
        );
        assert!(!scheduler.steer(), "a round with a real coin was steered");

        let coin = scheduler.estimate(A, 3).unwrap();
        first_real_coins = first_real_coins.union(coin.into());
        for from in [A, B, C].repeat(200) {
            scheduler.forward(from, (from + 1) % 3);
            scheduler.forward(from, (from + 2) % 3);
        }
        let outcomes = scheduler.replicas.map(|binary| binary.outcome());
        assert_eq!(outcomes, [Outcome::Decided(coin); 3]);
    }
    assert_eq!(first_real_coins, Bits::Both);
}
