//! The store, the counter or a bank as an [`App`] of its own, with the faults that a test asks for.

use std::process::ExitCode;

use smr_core::{App, Replica, ReplicaConfig, StateMachine};
use smr_engine::Engine;
use smr_examples::counter::Counter;
use smr_tests::bank::{Bank, CountingBank, ReportingBank};
use tokio::{runtime::Handle, task::block_in_place};

use crate::{
    liar,
    states::{Loose, Panicky, Upgraded},
};

/// `quirks` is the app's name, and then any of these words:
///
/// | Word | The program |
/// |---|---|
/// | `upgraded` | Has one more field in its state |
/// | `loose` | Has a state that can be written and not read |
/// | `panicky` | Panics at the end of each `apply` |
/// | `clock=MS` | Has a wall clock that is off by so much |
/// | `derailed` | Starts with an epoch in memory that only a recovery gets it out of |
/// | `liar` | Reports a false history in a recovery |
///
/// The bank takes `v1`, `v2`, `signed`, and the words that its `apply` looks for.
pub fn main(quirks: &str) -> ExitCode {
    let words: Vec<String> = quirks.split_whitespace().map(String::from).collect();
    match &Vec::from_iter(quirks.split_whitespace())[..] {
        [smr_kv::NAME, ..] => with_state::<smr_kv::Store>(smr_kv::NAME, words),
        ["bank", "v1"] => App::new("bank", CountingBank::default).main(),
        ["bank", "v2"] => App::new("bank", ReportingBank::default).main(),
        ["bank", "signed"] => App::new("bank", Bank::<i64>::default).main(),
        ["bank", ..] => App::new("bank", Bank::<u64>::default).main(),
        _ => with_state::<Counter>("counter", words),
    }
}

fn with_state<S: StateMachine + Default>(name: &'static str, words: Vec<String>) -> ExitCode {
    let has = |word: &str| words.iter().any(|given| given == word);
    match (has("upgraded"), has("loose")) {
        (true, _) => serve::<Upgraded<S>>(name, words),
        (_, true) => serve::<Loose<S>>(name, words),
        _ if has("panicky") => serve::<Panicky<S>>(name, words),
        _ => serve::<S>(name, words),
    }
}

fn serve<S: StateMachine + Default>(name: &'static str, words: Vec<String>) -> ExitCode {
    let hook = move |replica: &Replica<S>, config: &ReplicaConfig| {
        block_in_place(|| Handle::current().block_on(afflict(replica, config, &words)));
    };
    App::new(name, S::default).on_start(hook).main()
}

async fn afflict<S: StateMachine>(replica: &Replica<S>, config: &ReplicaConfig, words: &[String]) {
    for word in words {
        if let Some(Ok(millis)) = word.strip_prefix("clock=").map(str::parse) {
            replica.skew_clock(millis).await;
        } else if word == "liar" {
            replica.tamper(liar::of(config)).await;
        } else if word == "derailed" {
            replica.inspector().engine(derail).await;
        }
    }
}

fn derail(engine: &mut Engine) {
    engine.memory_mut().standing_mut().promise.0 = u64::MAX;
    engine.reseal();
}
