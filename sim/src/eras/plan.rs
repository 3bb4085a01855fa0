//! Draws the next change of a cluster.

use smr_engine::StateMachine;

use crate::{Dice, Draft, Role, World, ms};

/// A kind of change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Change {
    ReplaceOne,
    ReplaceAll,
    /// From 1 to 4, from 4 to 7, or from 7 to 4.
    Resize,
    RotateKeys,
    Revoke,
    Rule,
    Administrator,
}

/// Seven voters cost several times what four do, so a cluster seldom grows.
const CHANGES: [Change; 12] = [
    Change::ReplaceOne,
    Change::ReplaceOne,
    Change::ReplaceOne,
    Change::ReplaceAll,
    Change::ReplaceAll,
    Change::Resize,
    Change::RotateKeys,
    Change::RotateKeys,
    Change::Revoke,
    Change::Rule,
    Change::Rule,
    Change::Administrator,
];

/// Draws a change, and starts the followers that it needs. Its voters have at most `t` liars, and
/// none at all unless newcomers `may_lie`.
pub(crate) fn draw<S: StateMachine>(world: &mut World<S>, may_lie: bool, dice: &mut Dice) -> Draft {
    let (mut draft, n) = (world.draft(), world.quorum().n());
    let change = match n != 4 && dice.percent(80) {
        true => Change::Resize,
        false => dice.pick(CHANGES),
    };
    world.note(format!("the administrators plan: {change:?}"));
    let charter = &mut draft.charter;
    let (staying, size, mark) = match change {
        Change::ReplaceOne => (n - 1, n, "one voter was to be replaced"),
        Change::ReplaceAll => (0, n, "all voters were to be replaced"),
        Change::Resize if n == 1 => (dice.pick([0, 1, 1]), 4, "1 voter was to become 4"),
        Change::Resize if n == 4 => (dice.pick([3, 4, 4]), 7, "4 voters were to become 7"),
        Change::Resize => (dice.pick([3, 4, 4]), 4, "7 voters were to become 4"),
        Change::RotateKeys => {
            // A machine holds two keys at most, so it must be done with the one before.
            let share = dice.pick([30, 100]);
            draft.rotated = world.voters();
            (draft.rotated).retain(|node| world.has_entered(*node) && dice.percent(share));
            (n, n, "keys were to be rotated")
        }
        Change::Revoke => {
            // The first client goes on to the end.
            let client = dice.between(1, world.scenario.clients as u64 - 1);
            charter.revoked.insert(world.client_key(client as usize));
            (n, n, "a client was to be revoked")
        }
        Change::Rule => {
            let rules = &mut charter.rules;
            match dice.index(4) {
                0 => rules.checkpoint_slots = dice.pick([1, 2, 4, 1000]) * n as u64,
                1 => rules.sessions = dice.pick([2, 4096]),
                2 => rules.chunk_bytes = dice.pick([256, 1 << 16]),
                _ => rules.audit_interval = ms(dice.pick([100, 300])),
            }
            (n, n, "a rule was to change")
        }
        Change::Administrator => {
            charter.administrators.pop_first();
            charter.administrators.insert(world.add_administrator());
            (n, n, "an administrator was to be replaced")
        }
    };
    world.marks.hit(mark);
    if (staying, size) != (n, n) {
        draft.voters = recast(world, (staying, size), may_lie, dice);
    }
    draft
}

/// `size` voters, of which up to `staying` vote now.
fn recast<S: StateMachine>(
    world: &mut World<S>,
    (staying, size): (usize, usize),
    may_lie: bool,
    dice: &mut Dice,
) -> Vec<usize> {
    let (mut present, mut liars) = (world.voters(), (size - 1) / 3);
    dice.shuffle(&mut present);
    let mut has_room = |role: Role| {
        let fits = role != Role::Byzantine || liars > 0;
        liars -= usize::from(fits && role == Role::Byzantine);
        fits
    };
    let fitting = present.into_iter();
    let fitting = fitting.filter(|node| has_room(world.nodes[*node].role));
    let mut voters = Vec::from_iter(fitting.take(staying));
    let mut followers = world.followers();
    while voters.len() < size {
        match followers.pop() {
            Some(node) => voters.extend(has_room(world.nodes[node].role).then_some(node)),
            None => {
                let lies = may_lie && dice.percent(50) && has_room(Role::Byzantine);
                let role = if lies { Role::Byzantine } else { Role::Correct };
                voters.push(world.add_follower(role));
            }
        }
    }
    if dice.percent(50) {
        dice.shuffle(&mut voters);
    }
    voters
}
