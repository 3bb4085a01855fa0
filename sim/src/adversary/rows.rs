//! Forged rows of one consensus object.

use smr_mvc::{Bits, BrbRow, BvRow, CoinShare, Decision, Relay, RoundVotes, Row};

use crate::dice::Dice;

/// Replaces so many in a hundred of the fields of `row` with any of `values`, or any bit.
pub fn scramble<V: Clone>(row: &mut Row<V>, n: usize, values: &[V], percent: u64, dice: &mut Dice) {
    scramble_broadcast(&mut row.vbb.init, n, values, percent, dice);
    scramble_broadcast(&mut row.vbb.valid, n, &[false, true], percent, dice);
    let rounds = row.binary.rounds.len() + dice.pick([0, 0, 1, 2]);
    (row.binary.rounds).resize(rounds.min(smr_mvc::MAX_ROUNDS), RoundVotes::default());
    let sets = [Bits::Empty, Bits::False, Bits::True, Bits::Both];
    for votes in &mut row.binary.rounds {
        replace(&mut votes.estimate.sent, &[false, true], percent, dice);
        replace(&mut votes.aux, &[false, true], percent, dice);
        replace(&mut votes.conf, &sets, percent, dice);
        if dice.percent(percent) {
            votes.estimate.relayed = dice.pick(sets);
        }
        if votes.share.is_some() && dice.percent(percent) {
            votes.share = Some(CoinShare::new(dice.bytes()));
        }
    }
    replace(&mut row.binary.decided, &[false, true], percent, dice);
    if dice.percent(percent / 2) {
        row.decided = Some(any_decision(values, dice));
    }
}

fn scramble_broadcast<V: Clone>(
    row: &mut BrbRow<V>,
    n: usize,
    values: &[V],
    percent: u64,
    dice: &mut Dice,
) {
    replace(&mut row.sent, values, percent, dice);
    if dice.percent(percent) {
        row.relays.resize(n, Relay::default());
    }
    for relay in &mut row.relays {
        replace(&mut relay.echo, values, percent, dice);
        replace(&mut relay.ready, values, percent, dice);
    }
}

fn replace<V: Clone>(field: &mut Option<V>, values: &[V], percent: u64, dice: &mut Dice) {
    if dice.percent(percent) {
        *field = dice.choose(values).filter(|_| dice.percent(90)).cloned();
    }
}

/// One of `values`, or `NoValue`.
pub fn any_decision<V: Clone>(values: &[V], dice: &mut Dice) -> Decision<V> {
    let value = dice.choose(values).filter(|_| dice.percent(75));
    value.cloned().map_or(Decision::NoValue, Decision::Value)
}

/// Takes back one stage of `row`, or all of it.
pub fn retract<V>(row: &mut Row<V>, dice: &mut Dice) {
    match dice.index(5) {
        0 => row.decided = None,
        1 => row.binary = Default::default(),
        2 => row.vbb.valid = Default::default(),
        3 => row.vbb.init.relays.clear(),
        _ => *row = Row::default(),
    }
}

/// The row of replica `me` that agrees with all that its receiver says, a step ahead of it.
/// Each receiver hears itself, which splits any two quorums that are a vote too small.
pub fn flatter<V: Clone>(theirs: &Row<V>, me: usize, n: usize) -> Row<V> {
    let mut row = theirs.clone();
    second(&mut row.vbb.init, me, n);
    second(&mut row.vbb.valid, me, n);
    for votes in &mut row.binary.rounds {
        votes.aux = votes.aux.or(votes.estimate.sent);
        votes.conf = votes.conf.or(votes.aux.map(Bits::from));
        votes.share = None;
    }
    row
}

fn second<V: Clone>(row: &mut BrbRow<V>, me: usize, n: usize) {
    row.relays.resize(n, Relay::default());
    row.relays[me].echo.clone_from(&row.sent);
    for relay in &mut row.relays {
        relay.ready = relay.ready.take().or(relay.echo.clone());
    }
}

/// Votes that let both bits through a round, and push the receiver towards `bit`.
pub fn push_towards(bit: bool, real_coin: bool) -> RoundVotes {
    RoundVotes {
        estimate: BvRow {
            sent: Some(bit),
            relayed: Bits::from(!bit),
        },
        aux: Some(bit),
        conf: real_coin.then(|| Bits::from(bit)),
        share: None,
    }
}
