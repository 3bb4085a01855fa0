//! Runs in which a cluster changes its charter, amid every fault and lie of the ordering sweep.

pub(crate) mod plan;

use std::time::Duration;

use smr_engine::{Era, StateMachine, era::Amendment};

use crate::{
    Access, App, Attack, Cells, Crash, Dice, Draft, Failure, Fault, Promise, Report, Role,
    Scenario, World, ms,
};

/// How long a hand-over may take while the run is hostile, before it turns calm for a while.
const GRACE: Duration = ms(400);

/// The scenario of `seed`.
pub fn scenario(seed: u64) -> Scenario {
    let (mut scenario, dice) = (Scenario::draw(seed), &mut Dice::new(seed, "eras"));
    let n = dice.pick([1, 1, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 7]);
    scenario.rules.checkpoint_slots = scenario.rules.checkpoint_slots / scenario.n as u64 * 4;
    scenario.n = n;
    scenario.byzantine = (0..n).collect();
    dice.shuffle(&mut scenario.byzantine);
    let has_liars = !scenario.attacks.is_empty() && dice.percent(80);
    (scenario.byzantine).truncate((n - 1) / 3 * usize::from(has_liars));
    if !scenario.attacks.is_empty() {
        scenario.attacks.truncate(dice.pick([0, 1, 1, 2]));
        (scenario.attacks).extend((0..dice.pick([1, 1, 2])).map(|_| dice.pick(Attack::HAND_OVER)));
    }
    scenario.with_eras(dice);
    (scenario.grain, scenario.stamina) = (scenario.latency.max(scenario.jitter / 2), 6);
    scenario.hostile = dice.span(ms(20), ms(150));
    (scenario.strikes, scenario.bursts) = (dice.between(0, 3), dice.between(1, 3));
    scenario
}

/// Plays the scenario of `seed`.
pub fn run(seed: u64) -> Result<Report, Failure> {
    play(&mut World::new(scenario(seed), App::cells()))
}

/// Plays a new world.
pub fn play(world: &mut World<Cells>) -> Result<Report, Failure> {
    let dice = &mut Dice::new(world.scenario.seed, "changes");
    let may_lie = !world.scenario.attacks.is_empty();
    // The faults need two machines to part.
    if world.scenario.n == 1 || dice.percent(30) {
        let lies = may_lie && dice.percent(50);
        world.add_follower(if lies { Role::Byzantine } else { Role::Correct });
    }
    for _ in 0..dice.pick([1, 1, 1, 1, 2, 2, 3]) {
        let mut drafts = vec![plan::draw(world, may_lie, dice)];
        if dice.percent(15) {
            drafts.push(plan::draw(world, may_lie, dice));
        }
        if dice.percent(85) {
            world.hostile()?;
        }
        let amendments = submit(world, &drafts, dice)?;
        let era = amendments[0].charter.era;
        if dice.percent(25) {
            lose_answers(world, dice)?;
        }
        await_moment(world, era, dice)?;
        ambush(world, &drafts[0], dice);
        world.hostile()?;
        let has_begun = world.run_until(GRACE, |world| world.era() >= era)?;
        world.network.muted.clear();
        if !has_begun {
            world.calm();
            await_change(world, &amendments)?;
        }
    }
    if world.era() > Era(1) {
        world.marks.hit("several changes in a row");
    }
    let report = world.finish()?;
    world.check_linearizable().map(|()| report)
}

/// Ratifies `drafts`, which are siblings, and submits them at one moment among clients' commands.
pub(crate) fn submit<S: StateMachine>(
    world: &mut World<S>,
    drafts: &[Draft],
    dice: &mut Dice,
) -> Result<Vec<Amendment>, Failure> {
    let mut amendments = Vec::new();
    for draft in drafts {
        let amendment = world.ratify(draft).or_else(|| {
            world.marks.hit("a ceremony failed");
            world.revive(&draft.voters);
            world.ratify(draft)
        });
        if amendment.is_none() {
            world.judge(Err((Promise::Progress, "no ceremony succeeds".into())));
        }
        world.verdict()?;
        amendments.extend(amendment);
    }
    for amendment in &amendments {
        world.propose(amendment, None);
    }
    for _ in 0..dice.between(0, 2) {
        world.run_for(dice.span(Duration::ZERO, world.scenario.latency * 3))?;
        world.submit_any(dice.index(world.scenario.clients));
    }
    Ok(amendments)
}

/// Runs up to some moment of the hand-over into `era`, if that comes soon.
pub(crate) fn await_moment<S: StateMachine>(
    world: &mut World<S>,
    era: Era,
    dice: &mut Dice,
) -> Result<(), Failure> {
    let (closed, entered) = dice.pick([(1, 1), (1, 1), (3, 1), (usize::MAX, 1), (usize::MAX, 3)]);
    let has_come = |world: &World<S>| {
        let closings = world.nodes.iter().filter(|node| node.is_closed());
        let entries = world.nodes.iter().filter(|node| node.era() == era);
        closings.count() >= closed || entries.count() >= entered
    };
    world.run_until(GRACE, has_come)?;
    let most = dice.pick([
        Duration::ZERO,
        world.scenario.job_time + world.scenario.latency,
    ]);
    world.run_for(dice.span(Duration::ZERO, most))
}

/// Has the old voters apply a command at about the closing, and lose all that they tell clients.
fn lose_answers(world: &mut World<Cells>, dice: &mut Dice) -> Result<(), Failure> {
    world.submit(0, (0, Access::Add(1)));
    // Time for the clients to hear where the log stands, which they must before they send.
    let most = (world.scenario.latency + world.scenario.jitter) * 2;
    world.run_for(dice.span(world.scenario.latency * 2, most))?;
    world.note("the voters' answers are lost");
    world.network.muted.extend(world.voters());
    Ok(())
}

/// Strikes where a hand-over is most tender.
fn ambush<S: StateMachine>(world: &mut World<S>, draft: &Draft, dice: &mut Dice) {
    let is_amid = world.nodes.iter().any(|node| node.is_closed());
    match dice.index(8) {
        0 | 1 => {
            Fault::Blackout.strike(world, dice);
            if is_amid {
                world.marks.hit("power loss everywhere in mid-hand-over");
            }
        }
        2 | 3 => {
            for node in 0..world.nodes.len() {
                let how = dice.pick([Crash::Process, Crash::Power, Crash::Power]);
                world.crash_in_disk(node, dice.between(0, 30), how, ms(dice.pick([0, 10, 100])));
            }
        }
        4 => {
            let mut late = draft.voters.clone();
            dice.shuffle(&mut late);
            late.truncate((late.len() - 1) / 3);
            world.note(format!("nodes {late:?} are cut off"));
            let all = Vec::from_iter(0..world.nodes.len());
            world.network.partition(&late, &all);
        }
        5 => Fault::Partition.strike(world, dice),
        _ => {}
    }
}

/// Demands that one of `amendments` takes effect. Its administrator sends it again if need be.
pub(crate) fn await_change<S: StateMachine>(
    world: &mut World<S>,
    amendments: &[Amendment],
) -> Result<(), Failure> {
    let has_changed = |world: &World<S>| amendments.iter().any(|it| world.has_taken_effect(it));
    for _ in 0..20 {
        if world.run_until(ms(1000), has_changed)? {
            return Ok(());
        }
        if world.proposals.iter().all(|it| it.verdict.is_some()) {
            world.propose(&amendments[0], None);
        }
    }
    world.demand("a charter takes effect", ms(10_000), has_changed)
}
