//! A state machine as a program that an operator can deploy: `cargo run --example deploy -- --help`.

use smr_core::App;
use smr_examples::counter::Counter;

fn main() -> std::process::ExitCode {
    App::new("counter", Counter::default).main()
}
