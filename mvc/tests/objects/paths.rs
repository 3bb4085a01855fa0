//! What each path to a decision costs, when later stages start, and how an object is driven.

use smr_mvc::Outcome::{Corrupt, Decided, Pending};
use smr_mvc::*;

use crate::support::{CheapCoin, NAME, four, id};

/// Some of four replicas, which all get each row one message delay after it is written.
struct Lockstep {
    replicas: Vec<Mvc<u8>>,
    coin: CheapCoin,
}

impl Lockstep {
    fn new(proposals: &[u8], shortcuts: Shortcuts) -> Lockstep {
        let propose = |(me, value): (usize, &u8)| {
            let mut mvc = Mvc::new(four(), id(me), NAME, shortcuts);
            mvc.propose(*value);
            mvc
        };
        Lockstep {
            replicas: proposals.iter().enumerate().map(propose).collect(),
            coin: CheapCoin::always(true),
        }
    }

    /// Runs until all are idle, and returns what replica 0 reported at each delay.
    fn run(&mut self) -> Vec<Progress> {
        let mut reports = Vec::new();
        loop {
            let steps: Vec<_> = self
                .replicas
                .iter_mut()
                .map(|mvc| mvc.step(&self.coin))
                .collect();
            if steps.iter().all(|step| *step == Progress::Idle) {
                return reports;
            }
            reports.push(steps[0]);
            for from in 0..self.replicas.len() {
                let row = self.replicas[from].row().clone();
                for to in (0..self.replicas.len()).filter(|to| *to != from) {
                    self.replicas[to].receive(id(from), row.clone()).unwrap();
                }
            }
        }
    }

    fn assert_all(&self, outcome: Outcome<u8>, path: Option<Path>) {
        for mvc in &self.replicas {
            assert_eq!((mvc.outcome(), mvc.path()), (outcome, path));
        }
    }
}

fn votes_then_decision(votes: usize) -> Vec<Progress> {
    [vec![Progress::Voted; votes], vec![Progress::Decided]].concat()
}

#[test]
fn equal_proposals_take_one_vote() {
    let mut cluster = Lockstep::new(b"aaaa", Shortcuts::On);
    assert_eq!(cluster.run(), votes_then_decision(1));
    cluster.assert_all(Decided(b'a'), Some(Path::Unanimous));
    let decided = Some(Decision::Value(b'a'));
    assert_eq!(
        *cluster.replicas[0].row(),
        Row {
            decided,
            ..Row::proposing(b'a')
        }
    );

    cluster.replicas.iter_mut().for_each(|mvc| mvc.hurry());
    cluster.replicas.iter_mut().for_each(|mvc| mvc.refresh());
    assert_eq!(cluster.run(), []);
}

#[test]
fn one_replica_down_takes_two_votes_and_one_hurry() {
    let mut cluster = Lockstep::new(b"aaa", Shortcuts::On);
    assert_eq!(cluster.run(), [Progress::Voted]);
    cluster.assert_all(Pending, None);
    assert_eq!(cluster.replicas[0].proposal_of(id(2)), Some(&b'a'));
    assert_eq!(cluster.replicas[0].proposal_of(id(3)), None);

    cluster.replicas.iter_mut().for_each(|mvc| mvc.hurry());
    assert_eq!(cluster.run(), votes_then_decision(1));
    cluster.assert_all(Decided(b'a'), Some(Path::Pinned));
}

#[test]
fn one_hurried_replica_starts_the_others() {
    let mut cluster = Lockstep::new(b"aaa", Shortcuts::On);
    cluster.replicas[2].hurry();
    cluster.run();
    cluster.assert_all(Decided(b'a'), Some(Path::Pinned));
}

#[test]
fn conflicting_proposals_need_no_hurry() {
    let cases = [
        (&b"aaab"[..], Decided(b'a'), Path::Pinned),
        (b"aab", Decided(b'a'), Path::Full),
        (b"aabb", Outcome::NoValue, Path::Full),
        (b"abc", Outcome::NoValue, Path::Full),
    ];
    for (proposals, outcome, path) in cases {
        let mut cluster = Lockstep::new(proposals, Shortcuts::On);
        cluster.run();
        cluster.assert_all(outcome, Some(path));
    }
}

#[test]
fn the_full_path_takes_eight_delays_for_a_value_and_ten_for_none() {
    for (proposals, delays) in [(b"aaaa", 8), (b"aabb", 10)] {
        let mut cluster = Lockstep::new(proposals, Shortcuts::Off);
        assert_eq!(cluster.run().len() - 1, delays);
        assert_eq!(cluster.replicas[0].path(), Some(Path::Full));
    }
}

#[test]
fn a_replica_that_decided_alone_serves_the_others() {
    let mut cluster = Lockstep::new(b"aaa", Shortcuts::On);
    cluster.replicas[0]
        .receive(id(3), Row::proposing(b'a'))
        .unwrap();
    cluster.run();
    let outcomes = |cluster: &Lockstep| {
        cluster
            .replicas
            .iter()
            .map(Mvc::outcome)
            .collect::<Vec<_>>()
    };
    assert_eq!(outcomes(&cluster), [Decided(b'a'), Pending, Pending]);

    cluster.replicas[0].receive(id(3), Row::default()).unwrap();
    cluster.replicas[1].hurry();
    cluster.run();
    assert_eq!(outcomes(&cluster), [Decided(b'a'); 3]);
}

#[test]
fn t_plus_1_decisions_are_adopted_and_2t_plus_1_end_all_voting() {
    let (coin, decided) = (
        CheapCoin::always(true),
        Row::deciding(Decision::Value(b'a')),
    );
    let mut mvc = Mvc::new(four(), id(0), NAME, Shortcuts::On);
    mvc.receive(id(1), decided.clone()).unwrap();
    assert_eq!((mvc.step(&coin), mvc.outcome()), (Progress::Idle, Pending));
    mvc.receive(id(2), decided).unwrap();
    assert_eq!(
        (mvc.step(&coin), mvc.outcome()),
        (Progress::Decided, Decided(b'a'))
    );
    assert_eq!(mvc.path(), Some(Path::Adopted));

    let mut straggler = Row::proposing(b'b');
    straggler.vbb.valid.sent = Some(true);
    mvc.receive(id(3), straggler).unwrap();
    assert_eq!(mvc.step(&coin), Progress::Idle);
    mvc.receive(id(2), Row::default()).unwrap();
    assert_eq!(mvc.step(&coin), Progress::Voted);
}

#[test]
fn a_restored_vote_stands() {
    let mut mvc = Mvc::new(four(), id(0), NAME, Shortcuts::On);
    mvc.restore(Row::proposing(b'a'));
    mvc.propose(b'b');
    mvc.restore(Row::proposing(b'c'));
    assert_eq!(mvc.step(&CheapCoin::always(true)), Progress::Idle);
    assert_eq!(*mvc.row(), Row::proposing(b'a'));
}

#[test]
fn a_row_of_the_wrong_size_is_refused_and_changes_nothing() {
    let first = Mvc::<u8>::new(four(), id(0), NAME, Shortcuts::On);
    let mut rows = [(); 3].map(|()| Row::default());
    rows[0].vbb.init.relays.resize(5, Relay::default());
    rows[1].vbb.valid.relays.resize(3, Relay::default());
    rows[2]
        .binary
        .rounds
        .resize(MAX_ROUNDS + 1, RoundVotes::default());
    for row in rows {
        let mut mvc = first.clone();
        assert_eq!(mvc.receive(id(1), row), Err(Malformed::Shape));
        assert_eq!(mvc, first);
    }
}

#[test]
fn running_out_of_rounds_is_an_alarm() {
    // Two peers vote against the coin in every round.
    let coin = CheapCoin::always(false);
    let round = |number: u8| RoundVotes {
        estimate: BvRow {
            sent: None,
            relayed: Bits::Both,
        },
        aux: Some(number != 1),
        conf: Some(Bits::True),
        share: Some(coin.share(&NAME, number)),
    };
    let rounds = (1..=MAX_ROUNDS as u8).map(round).collect();
    let row = BinaryRow {
        rounds,
        decided: None,
    };
    let mut binary = Binary::new(four(), id(0), NAME);
    binary.propose(false);
    (1..4).for_each(|peer| binary.receive(id(peer), row.clone()).unwrap());
    binary.step(&coin);
    assert_eq!(binary.row().rounds.len(), MAX_ROUNDS);
    assert_eq!(binary.outcome(), Corrupt(Reason::OutOfRounds));
}

#[test]
fn recycling_can_rename_the_coin() {
    let other = CoinName::new([2; 32]);
    let mut mvc = Lockstep::new(b"a", Shortcuts::On).replicas.remove(0);
    mvc.recycle_as(other);
    assert!(mvc.row().is_empty());
    assert!(mvc.is(four(), id(0), &other, Shortcuts::On));
    assert!(!mvc.is(four(), id(0), &NAME, Shortcuts::On));
    assert!(!mvc.is(four(), id(1), &other, Shortcuts::On));
    assert!(!mvc.is(four(), id(0), &other, Shortcuts::Off));
    assert!(!mvc.is(Quorum::new(5).unwrap(), id(0), &other, Shortcuts::On));
}

#[test]
fn the_thresholds_overlap_as_the_proofs_need() {
    assert!(Quorum::new(0).is_err() && Quorum::new(Quorum::MAX_REPLICAS + 1).is_err());
    for quorum in (1..=Quorum::MAX_REPLICAS).map(|n| Quorum::new(n).unwrap()) {
        let (n, t) = (quorum.n(), quorum.t());
        assert!(3 * t < n && n <= 3 * (t + 1));
        assert!(quorum.weak() > t && quorum.strong() - t >= quorum.weak());
        assert!(2 * quorum.majority() > n + t);
        assert!(quorum.majority().max(quorum.strong()) <= quorum.live());
        assert!(quorum.live() + t == n && quorum.support() + t == quorum.live());
    }
}

/// Why the engine ends a deadlock by comparing disks, and never by `settle()`.
#[test]
fn settling_lets_three_that_forgot_outvote_the_one_that_decided() {
    let mut lockstep = Lockstep::new(b"aaaa", Shortcuts::On);
    lockstep.run();
    lockstep.assert_all(Decided(b'a'), Some(Path::Unanimous));
    lockstep.replicas[1..].iter_mut().for_each(Mvc::recycle);
    lockstep.run();
    lockstep.replicas.iter_mut().for_each(Mvc::settle);
    let outcomes: Vec<_> = lockstep.replicas.iter().map(Mvc::outcome).collect();
    let forgot = Corrupt(Reason::NoProposal);
    assert_eq!(outcomes, [Decided(b'a'), forgot, forgot, forgot]);
}
