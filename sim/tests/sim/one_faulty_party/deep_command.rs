//! One command cannot end the cluster by making a state that the codec refuses to write.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use smr_engine::{Context, StateMachine, codec};
use smr_sim::{Crash, ms};

use super::{ROAMING, call, stage};

#[derive(Clone, Serialize, Deserialize)]
enum Tree {
    Leaf,
    Node(Box<Tree>),
}

/// It stores a tree a few levels deeper than a command holds it.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Folders(BTreeMap<u64, Vec<Tree>>);

#[derive(Serialize, Deserialize)]
enum Command {
    Put(Tree),
    Clear,
}

impl StateMachine for Folders {
    type Command = Command;
    type Output = ();

    fn apply(&mut self, command: Command, _: &Context) {
        match command {
            Command::Put(tree) => self.0.entry(0).or_default().push(tree),
            Command::Clear => self.0.clear(),
        }
    }
}

/// The deepest command that a client can send and a replica can read.
fn deepest_put() -> Command {
    let tree = |depth| (0..depth).fold(Tree::Leaf, |tree, _| Tree::Node(Box::new(tree)));
    let travels = |command: &Command| {
        let mut bytes = Vec::new();
        codec::write_canonical(command, &mut bytes).is_ok()
            && codec::decode::<Command>(&bytes).is_ok()
    };
    let mut puts = (0..300).rev().map(|depth| Command::Put(tree(depth)));
    puts.find(travels).unwrap()
}

#[test]
fn the_cluster_serves_on_after_the_deepest_command() {
    let mut world = stage::<Folders>(|| Command::Clear, |scenario| scenario.job_time = ms(1));
    call(&mut world, ROAMING, deepest_put());
    // Long enough for an audit to serialize the state.
    world.run_for(ms(7000)).unwrap();
    for phase in ["before", "after"] {
        for _ in 0..5 {
            let clear = call(&mut world, ROAMING, Command::Clear);
            let status = world.nodes[0].engine.as_ref().map(|engine| engine.status());
            assert!(
                world.output(clear).is_some(),
                "{phase} a restart: {:?}; replica 0 is {:?}",
                world.ending(clear),
                status.map(|status| (status.health, status.detail))
            );
        }
        (0..4).for_each(|node| world.crash(node, Crash::Process));
        (0..4).for_each(|node| world.restart(node));
    }
}
