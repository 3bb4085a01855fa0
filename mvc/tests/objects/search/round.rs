//! One round of binary consensus, from every set of estimates. Rounds after the third run the
//! third's code, and these properties give validity and agreement by induction:
//!
//! - An estimate or a decision that leaves the round was a correct replica's estimate.
//! - If one replica decides, every other leaves with that bit.
//! - Every replica leaves the round, and equal estimates that meet the coin are decided.
//! - By the time a real coin can be known, one of its two sides can no longer split the replicas.

use std::collections::{HashMap, HashSet};

use smr_mvc::{Binary, BinaryRow, Bits, BvRow, Coin, Outcome, RoundVotes};

use super::{Model, Search, State, Visit, product, stages};
use crate::support::{CheapCoin, NAME};

/// The row that has only `votes`, in the round at `index`.
fn only(index: usize, votes: RoundVotes, decided: Option<bool>) -> BinaryRow {
    let mut rounds = vec![RoundVotes::default(); index];
    rounds.push(votes);
    BinaryRow { rounds, decided }
}

/// The own row of a replica that enters the round at `index` with `bit`.
fn entering(index: usize, bit: bool) -> BinaryRow {
    let mut votes = RoundVotes::default();
    votes.estimate.sent = Some(bit);
    let mut row = only(index, votes, None);
    row.rounds[..index].fill(RoundVotes {
        aux: Some(bit),
        ..votes
    });
    row
}

/// AUX, CONF and the share come in that order; a relay or an adopted decision at any time.
fn earlier(index: usize, row: &BinaryRow) -> Vec<BinaryRow> {
    let last = row.rounds[index];
    let no_share = RoundVotes {
        share: None,
        ..last
    };
    let no_conf = RoundVotes {
        conf: None,
        ..no_share
    };
    let mut phases = vec![
        RoundVotes {
            aux: None,
            ..no_conf
        },
        no_conf,
        no_share,
        last,
    ];
    phases.dedup();
    let mut relays = vec![Bits::Empty, last.estimate.relayed];
    relays.dedup();
    let mut rows = vec![BinaryRow::default()];
    for decided in stages(row.decided) {
        for mut votes in phases.iter().copied() {
            for relayed in &relays {
                votes.estimate.relayed = *relayed;
                rows.push(only(index, votes, decided));
            }
        }
    }
    rows
}

/// Every row in this round, up to votes that count the same. A wrong share counts as none.
fn lies(index: usize) -> Vec<BinaryRow> {
    let sets = [Bits::Empty, Bits::False, Bits::True, Bits::Both];
    let share = CheapCoin::always(true).share(&NAME, index as u8 + 1);
    let (confs, shares) = match index {
        0 | 1 => (&sets[..1], vec![None]),
        _ => (&sets[..], vec![None, Some(share)]),
    };
    let mut rows = Vec::new();
    for [relayed, aux, conf] in product(&sets, &sets[..3], confs) {
        for share in shares.iter().copied() {
            let (estimate, aux, conf) = (
                BvRow {
                    sent: None,
                    relayed,
                },
                aux.single(),
                Some(conf),
            );
            let votes = RoundVotes {
                estimate,
                aux,
                conf,
                share,
            };
            rows.extend([None, Some(false), Some(true)].map(|decided| only(index, votes, decided)));
            // A longer row draws a replica that has decided into the next round.
            let mut longer = only(index, votes, None);
            longer.rounds.push(RoundVotes::default());
            rows.push(longer);
        }
    }
    rows
}

fn next_estimate(index: usize, row: &BinaryRow) -> Option<bool> {
    row.rounds.get(index + 1)?.estimate.sent
}

/// The bits that have left the round, as estimates or decisions.
fn leaving(index: usize, rows: [&BinaryRow; 3]) -> Bits {
    let leaves =
        |bit, row: &BinaryRow| [row.decided, next_estimate(index, row)].contains(&Some(bit));
    Bits::such_that(|bit| rows.iter().any(|row| leaves(bit, row)))
}

fn check(index: usize, coin: bool, inputs: [bool; 3], visit: Visit<Binary>) {
    let Visit {
        rows,
        answers,
        at_rest,
    } = visit;
    let (entered, left) = (
        Bits::such_that(|bit| inputs.contains(&bit)),
        leaving(index, rows),
    );
    assert_eq!(left.union(entered), entered, "validity in {rows:?}");
    if rows.iter().any(|row| row.decided.is_some()) {
        assert_eq!(left, Bits::from(coin), "agreement in {rows:?}");
    }
    let alarm = answers
        .iter()
        .find(|(_, answer)| matches!(answer, Outcome::Corrupt(_)));
    assert_eq!(alarm, None, "{rows:?}");
    for row in rows.iter().filter(|_| at_rest.is_some()) {
        let may_go_on = entered != Bits::from(coin) && next_estimate(index, row).is_some();
        assert!(row.decided.is_some() || may_go_on, "completion in {rows:?}");
    }
}

fn search(index: usize, coin: bool) -> Search<Binary> {
    let mut search = Search::new(Model {
        earlier: Box::new(move |row| earlier(index, row)),
        lies: lies(index),
        symmetric: true,
        coin: CheapCoin::always(coin),
    });
    for trues in 0..=3 {
        let inputs = [0, 1, 2].map(|replica| replica < trues);
        let start = inputs.map(|bit| entering(index, bit));
        search.explore(start, |visit| check(index, coin, inputs, visit));
    }
    search.report(&format!(
        "binary consensus, round {}, coin {coin}",
        index + 1
    ));
    search
}

#[test]
fn with_a_fixed_coin() {
    search(0, true);
    search(1, false);
}

/// Whether `state` leads to one in which both bits have left round 3.
fn can_split(search: &Search<Binary>, state: State, known: &mut HashMap<State, bool>) -> bool {
    known.get(&state).copied().unwrap_or_else(|| {
        let splits = leaving(2, state.map(|place| &search.rows[place])) == Bits::Both
            || (search.graph[&state].iter()).any(|next| can_split(search, *next, known));
        known.insert(state, splits);
        splits
    })
}

/// The states in which the liar knows the coin, and can use this side of it to split the replicas.
fn steerable(coin: bool) -> HashSet<[String; 3]> {
    let (search, known) = (search(2, coin), &mut HashMap::new());
    let mut states = HashSet::new();
    for state in search.graph.keys() {
        let rows = state.map(|place| &search.rows[place]);
        let revealed = rows.iter().any(|row| row.rounds[2].share.is_some());
        if revealed && can_split(&search, *state, known) {
            // Whether a replica has tossed the coin itself is left out, as that shows its side.
            let mut votes = rows.map(|row| format!("{:?}", row.rounds[2]));
            votes.sort();
            states.insert(votes);
        }
    }
    states
}

#[test]
#[ignore = "takes a minute"]
fn with_a_real_coin() {
    let (on_false, on_true) = (steerable(false), steerable(true));
    assert!(!on_false.is_empty() && !on_true.is_empty());
    let either = on_false.intersection(&on_true).next();
    assert_eq!(
        either, None,
        "the liar can split the replicas whatever the coin"
    );
}
