//! BRB, for one correct and one lying sender, and BV from every set of inputs.

use smr_mvc::{Bits, Brb, BrbRow, Bv, BvRow, Outcome, Relay};

use super::{Model, Search, Visit, product, stages};
use crate::support::CheapCoin;
use crate::support::layer::Layer;

fn check<L: Layer>(visit: Visit<L>, inputs: [Option<u8>; 4]) {
    let Visit {
        rows,
        answers,
        at_rest,
    } = visit;
    for (query, answer) in &answers {
        assert!(
            matches!(answer, Outcome::Decided(_)),
            "{answer:?} in {rows:?}"
        );
        let rivals = answers.iter().filter(|(other, _)| other == query);
        assert_eq!(rivals.count(), 1, "two answers to one query in {rows:?}");
    }
    // Every state leads to one at rest, where an answer that was possible is still possible.
    for last in at_rest.iter().flatten() {
        L::verify(&inputs, last);
        let uniform = answers
            .iter()
            .all(|(query, answer)| last[*query] == *answer);
        assert!(uniform, "uniformity in {rows:?}");
    }
}

fn brb_row(sender: usize, [sent, echo, ready]: [Option<u8>; 3]) -> BrbRow<u8> {
    let mut relays = vec![Relay::default(); 4];
    relays[sender] = Relay { echo, ready };
    BrbRow { sent, relays }
}

#[test]
fn brb() {
    const ANY: [Option<u8>; 4] = [None, Some(0), Some(1), Some(2)];
    for (sender, input) in [(0, Some(0)), (3, None)] {
        let earlier = move |row: &BrbRow<u8>| {
            let Relay { echo, ready } = row.relays[sender];
            let fields = product(&stages(row.sent), &stages(echo), &stages(ready));
            fields
                .into_iter()
                .map(|fields| brb_row(sender, fields))
                .collect()
        };
        let sent = if sender == 3 { &ANY[..] } else { &[None] };
        let lies = product(sent, &ANY, &ANY).into_iter();
        let mut search = Search::<Brb<u8>>::new(Model {
            earlier: Box::new(earlier),
            lies: lies.map(|fields| brb_row(sender, fields)).collect(),
            symmetric: false,
            coin: CheapCoin::always(true),
        });
        let start = [input, None, None].map(|sent| brb_row(sender, [sent, None, None]));
        search.explore(start, |visit| check(visit, [input, None, None, None]));
        search.report(&format!("BRB from replica {sender}"));
    }
}

#[test]
fn bv() {
    let silent = BvRow::default();
    let lies = [Bits::False, Bits::True, Bits::Both];
    let mut search = Search::<Bv>::new(Model {
        earlier: Box::new(move |row| {
            vec![
                silent,
                BvRow {
                    sent: row.sent,
                    ..silent
                },
                *row,
            ]
        }),
        lies: lies.map(|relayed| BvRow { relayed, ..silent }).into(),
        symmetric: false,
        coin: CheapCoin::always(true),
    });
    let bits = [Some(false), Some(true)];
    for [a, b, c] in product(&bits, &bits, &bits) {
        let inputs = [a, b, c, None].map(|bit| bit.map(u8::from));
        let start = [a, b, c].map(|sent| BvRow { sent, ..silent });
        search.explore(start, |visit| check(visit, inputs));
    }
    search.report("BV");
}
