//! All fuzz targets in one program, which links once. `SMR_FUZZ` names the target;
//! `scripts/fuzz.sh` builds it and runs each.

#![no_main]

mod ceremony;
mod cluster;
mod decoders;
mod eras;

use std::{env, fs, sync::LazyLock};

struct Target {
    name: &'static str,
    run: fn(&[u8]),
    /// Good inputs to start from.
    examples: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($module:ident::$name:ident from $examples:expr,)*) => {
        &[$(Target { name: stringify!($name), run: $module::$name, examples: $examples }),*]
    };
}

const TARGETS: &[Target] = targets![
    decoders::frame from cluster::frames,
    cluster::peer from cluster::frames,
    decoders::client_link from Vec::new,
    cluster::request from cluster::requests,
    decoders::answer from Vec::new,
    cluster::files from Vec::new,
    cluster::records from cluster::logs,
    eras::amendment from eras::amendments,
    eras::activation from eras::activations,
    eras::follower from eras::follower_frames,
    eras::activation_files from eras::stored_activations,
    decoders::snapshot from decoders::snapshots,
    decoders::codec from Vec::new,
    decoders::coin from decoders::shares,
    ceremony::ceremony from ceremony::messages,
    decoders::link from Vec::new,
    decoders::redis from decoders::redis_sessions,
    decoders::kv_command from decoders::kv_commands,
    decoders::script from decoders::scripts,
];

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("SMR_FUZZ").unwrap_or_default();
    TARGETS
        .iter()
        .find(|target| target.name == name)
        .unwrap_or_else(|| {
            TARGETS
                .iter()
                .for_each(|target| println!("{}", target.name));
            std::process::exit(if name == "list" { 0 } else { 2 })
        })
});

fn start() {
    let target = *TARGET;
    if let Ok(corpus) = env::var("SMR_FUZZ_CORPUS") {
        for (i, example) in (target.examples)().iter().enumerate() {
            fs::write(format!("{corpus}/example-{i}"), example).expect("a folder for the corpus");
        }
    }
}

libfuzzer_sys::fuzz_target!(init: start(), |bytes: &[u8]| (TARGET.run)(bytes));
