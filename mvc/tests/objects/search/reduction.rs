//! VBB and MVC, on top of what the other searches show of the layers below: each sender has at most
//! one INIT and one VALID, of which a replica has delivered any subset, and binary consensus gives
//! any bit that a correct replica can propose.

use std::collections::HashSet;

use smr_mvc::{Mvc, Outcome, Relay, Row, Shortcuts, Vbb};

use super::product;
use crate::support::ideal::View;
use crate::support::layer::{Answer, Layer};
use crate::support::{CheapCoin, NAME, four, id};

/// Every part of `values`, with the whole last.
fn subsets<T: Copy>(values: [Option<T>; 4]) -> Vec<[Option<T>; 4]> {
    let part = |mask: u8| [0, 1, 2, 3].map(|k| values[k].filter(|_| mask >> k & 1 == 1));
    (0..if values[3].is_some() { 16 } else { 8 })
        .map(part)
        .collect()
}

/// Correct replica `me` in a run where `all` is delivered in the end.
struct Replica {
    me: usize,
    all: View,
}

impl Replica {
    fn peers(&self) -> impl Iterator<Item = usize> {
        (0..4).filter(|peer| *peer != self.me)
    }

    fn own_row(&self) -> Row<u8> {
        let mut row = Row::proposing(self.all.inits[self.me].unwrap());
        row.vbb.valid.sent = self.all.valids[self.me];
        row
    }

    fn vbb(&self, view: View) -> Vbb<u8> {
        let mut vbb = Vbb::new(four(), id(self.me));
        vbb.restore(self.own_row().vbb);
        self.peers()
            .for_each(|peer| vbb.receive(id(peer), view.vbb_row()).unwrap());
        vbb.step();
        vbb
    }

    /// The liar's row always proposes what this replica does, as bait for the first shortcut.
    fn mvc(&self, view: View, shortcuts: Shortcuts, bit: Option<bool>) -> Mvc<u8> {
        let mut mvc = Mvc::new(four(), id(self.me), NAME, shortcuts);
        mvc.restore(self.own_row());
        for peer in self.peers() {
            let mut row = view.row(bit);
            row.vbb.init.sent = if peer == 3 {
                self.all.inits[self.me]
            } else {
                view.inits[peer]
            };
            mvc.receive(id(peer), row).unwrap();
        }
        mvc.step(&CheapCoin::always(true));
        mvc
    }

    /// It has delivered nothing, and its peers all echo `inits`.
    fn hearing(&self, inits: [Option<u8>; 4]) -> Mvc<u8> {
        let mut mvc = Mvc::new(four(), id(self.me), NAME, Shortcuts::On);
        mvc.restore(self.own_row());
        let mut row = Row::default();
        row.vbb.init.relays = inits.map(|echo| Relay { echo, ready: None }).into();
        for peer in self.peers() {
            mvc.receive(id(peer), row.clone()).unwrap();
        }
        mvc.step(&CheapCoin::always(true));
        mvc
    }
}

/// Checks one run under every view of every replica, and returns how many views there were.
fn check(all: View) -> usize {
    let inputs = [all.inits[0], all.inits[1], all.inits[2], None];
    let replicas = [0, 1, 2].map(|me| Replica { me, all });
    let mut views = Vec::new();
    for inits in subsets(all.inits) {
        views.extend(
            subsets(all.valids)
                .into_iter()
                .map(|valids| View { inits, valids }),
        );
    }
    let cases = || {
        replicas
            .iter()
            .flat_map(|replica| views.iter().map(move |view| (replica, *view)))
    };

    let last = replicas[0].vbb(all).answers(four());
    Vbb::verify(&inputs, &last);
    let mut bits = HashSet::new();
    for (replica, view) in cases() {
        for (answer, last) in replica.vbb(view).answers(four()).iter().zip(&last) {
            assert!(
                [Outcome::Pending, *last].contains(answer),
                "uniformity: {view:?} of {all:?}"
            );
        }
        let mvc = replica.mvc(view, Shortcuts::Off, None);
        assert_eq!(mvc.outcome(), Outcome::Pending, "{view:?} of {all:?}");
        bits.extend(
            mvc.row()
                .binary
                .rounds
                .first()
                .map(|votes| votes.estimate.sent),
        );
    }
    assert!(!bits.is_empty(), "nobody proposes a bit in {all:?}");

    for bit in bits {
        let last: Answer = replicas[0].mvc(all, Shortcuts::Off, bit).outcome();
        Mvc::verify(&inputs, &[last]);
        // A liar's INIT may be echoed by a quorum, and then never delivered.
        let lies = (*b"abcz").map(Some).into_iter();
        for lie in lies.filter(|lie| [None, *lie].contains(&all.inits[3])) {
            for inits in subsets([inputs[0], inputs[1], inputs[2], lie]) {
                for replica in &replicas {
                    let outcome = replica.hearing(inits).outcome();
                    let agrees = [Outcome::Pending, last].contains(&outcome);
                    assert!(
                        agrees,
                        "agreement: {outcome:?} from echoes {inits:?} of {all:?}"
                    );
                }
            }
        }
        for (replica, view) in cases() {
            for shortcuts in [Shortcuts::On, Shortcuts::Off] {
                let outcome = replica.mvc(view, shortcuts, bit).outcome();
                let agrees = [Outcome::Pending, last].contains(&outcome);
                assert!(agrees, "agreement: {outcome:?} from {view:?} of {all:?}");
            }
        }
    }
    cases().count()
}

/// The VALIDs that replica `me` can send.
fn possible_valids(me: usize, inits: [Option<u8>; 4]) -> Vec<Option<bool>> {
    let valids = [None; 4];
    let replica = Replica {
        me,
        all: View { inits, valids },
    };
    let sent = |inits| replica.vbb(View { inits, valids }).row().valid.sent;
    let sent: Vec<_> = subsets(inits).into_iter().map(sent).collect();
    let possible: Vec<_> = [Some(false), Some(true)]
        .into_iter()
        .filter(|valid| sent.contains(valid))
        .collect();
    assert!(!possible.is_empty(), "no VALID from {me} in {inits:?}");
    possible
}

#[test]
fn vbb_and_mvc() {
    let (mut runs, mut views) = (0, 0);
    // The objects only compare values, so these stand for all, in every order.
    for proposals in [b"aaa", b"aab", b"aba", b"abb", b"abc"] {
        for lie in [None, Some(b'a'), Some(b'b'), Some(b'c'), Some(b'z')] {
            let [a, b, c] = proposals.map(Some);
            let inits = [a, b, c, lie];
            let valids = [0, 1, 2].map(|me| possible_valids(me, inits));
            for [a, b, c] in product(&valids[0], &valids[1], &valids[2]) {
                for lie in [None, Some(false), Some(true)] {
                    let valids = [a, b, c, lie];
                    views += check(View { inits, valids });
                    runs += 1;
                }
            }
        }
    }
    println!("VBB and MVC: {runs} sets of broadcasts, {views} views");
}
