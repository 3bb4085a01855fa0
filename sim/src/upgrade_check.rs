//! The one-call check of an upgrade from one version of a user's state machine to the next.

use serde::{Serialize, de::DeserializeOwned};
use smr_engine::{
    AnyMachine, Application, StateMachine, codec, codec::Survey, execute::State, request::tag,
    version::Dialect,
};

use crate::{
    dice::Dice,
    machine_check::{Flaw, STEPS, cannot, check, contexts},
};

/// Checks that a cluster of `Old` can be upgraded to `New` while it runs, and then
/// [`check`]s `New` from an upgraded state.
///
/// `Old` should be the code that is deployed, and not the copy that
/// [`StateMachine::previous`] names: until the switch, the two run side by side and must agree
/// on every output and snapshot. Each version comes with its first state and its commands.
pub fn check_upgrade<Old: StateMachine, New: StateMachine>(
    old_genesis: impl Fn() -> Old + Send + Sync + 'static,
    old_command: impl Fn(&mut Dice) -> Old::Command,
    new_genesis: impl Fn() -> New + Send + Sync + 'static,
    new_command: impl Fn(&mut Dice) -> New::Command + Send + Sync + 'static,
) -> Result<(), Flaw> {
    let build = Application::new(new_genesis);
    if Old::VERSION >= New::VERSION {
        return Err(Flaw::Upgrade(format!(
            "the new state machine has VERSION {}, and the old one {}; raise it by one",
            New::VERSION,
            Old::VERSION
        )));
    }
    let mut kept = build
        .genesis_of(Old::VERSION)
        .map_err(|why| Flaw::Upgrade(format!("the new build cannot run the old log: {why}")))?;
    let mut deployed = AnyMachine::new(old_genesis());
    let serves_old_clients = Dialect::of::<New>().oldest <= Old::VERSION;
    let dice = &mut Dice::new(0, "upgrade check");
    compare_states(&build, &deployed, &kept, "before the first command")?;

    for (number, context) in (1..=STEPS).zip(contexts(dice.fork())) {
        let command = old_command(dice);
        let bytes = codec::encode(&command).map_err(cannot("encode a command"))?;
        let result = deployed.try_command(&bytes, &context);
        if kept.try_command(&bytes, &context) != result {
            return Err(differs(format!(
                "another output, charge or notification for command {number}"
            )));
        }
        compare_states(&build, &deployed, &kept, &format!("after command {number}"))?;
        if serves_old_clients {
            reads_alike::<_, New::Command>(&command, "a command")?;
            if let [tag::OK, output @ ..] = &result.0[..] {
                let output: Old::Output =
                    codec::decode(output).map_err(cannot("decode an output"))?;
                reads_alike::<_, New::Output>(&output, "an output")?;
            }
        }
        if dice.percent(10) {
            upgrade_twice(&build, &kept, number)?;
        }
    }

    let upgraded = std::sync::Mutex::new(upgrade_twice(&build, &kept, STEPS)?.downcast::<New>());
    check(
        move || {
            let state = upgraded.lock().ok().and_then(|state| state.clone());
            state.unwrap_or_else(|| unreachable!("an upgrade ends in the newest version"))
        },
        new_command,
    )
}

fn differs(how: String) -> Flaw {
    Flaw::Upgrade(format!(
        "the version that `previous` names is not the old one: it gave {how}. Until the switch, \
         replicas of both builds must agree, so keep the old code as it was"
    ))
}

fn snapshot(app: &AnyMachine) -> Result<Vec<u8>, Flaw> {
    let mut bytes = Vec::new();
    let written = State::first(1, app.clone()).write(&mut bytes);
    written.map_err(cannot("write a snapshot"))?;
    Ok(bytes)
}

fn compare_states(
    build: &Application,
    deployed: &AnyMachine,
    kept: &AnyMachine,
    when: &str,
) -> Result<(), Flaw> {
    let stored = snapshot(deployed)?;
    State::read(build, &mut &stored[..]).map_err(|why| {
        Flaw::Upgrade(format!(
            "the new build cannot read the old one's snapshot {when}: {why}"
        ))
    })?;
    match snapshot(kept)? == stored && kept.size_hint() == deployed.size_hint() {
        true => Ok(()),
        false => Err(differs(format!("another state {when}"))),
    }
}

fn reads_alike<Old: Serialize, New: Serialize + DeserializeOwned>(
    value: &Old,
    what: &str,
) -> Result<(), Flaw> {
    let bytes = codec::encode(value).map_err(cannot("encode a command or an output"))?;
    let problem = match codec::decode::<New>(&bytes) {
        Ok(read) => Survey::layout_difference(value, &read),
        Err(why) => Some(why.to_string()),
    };
    problem.map_or(Ok(()), |problem| {
        Err(Flaw::Upgrade(format!(
            "`keeping_clients` is declared, and {what} of the old version reads otherwise in the \
             new one: {problem}"
        )))
    })
}

/// Upgrades a state that ran on, and a copy from its snapshot, as different replicas would.
fn upgrade_twice(build: &Application, old: &AnyMachine, number: usize) -> Result<AnyMachine, Flaw> {
    let upgrade = |mut state: AnyMachine| {
        while state.version() < build.build().app {
            let failed = |why| Flaw::Upgrade(format!("{why}, on the state after command {number}"));
            (state, _) = build.upgrade(state).map_err(failed)?;
        }
        Ok(state)
    };
    let restored = State::read(build, &mut &snapshot(old)?[..]);
    let restored = restored.map_err(cannot("restore a snapshot"))?.app;
    let (one, other) = (upgrade(old.clone())?, upgrade(restored)?);
    match snapshot(&one)? == snapshot(&other)? {
        true => Ok(one),
        false => Err(Flaw::Upgrade(format!(
            "the upgrade is not deterministic: two copies of the state after command {number} \
             gave different new states. It walks a `HashMap`, reads the clock or randomness, or \
             uses a field that snapshots leave out"
        ))),
    }
}
