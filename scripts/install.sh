#!/usr/bin/env bash
# Checks the three ways to get smr, each outside the checkout and from the last commit:
# `cargo install` from a git URL, `cargo install` from the packages, and a new crate on smr-core.
# It also checks that the tests in the packages compile.
# PROFILE=dev builds faster. CARGO_TARGET_DIR keeps the builds for the next run.
source "$(dirname "$0")/common.sh"
need cargo cargo-clippy git tar
scratch
profile=${PROFILE:-release}
port=${BASE_PORT:-17400}
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$work/target}

runs_a_cluster() {
    start "$1" "$1/bin/smr" dev --dir "$1/cluster" --base-port "$port"
    eventually "the smr from $1 runs a cluster" agreed 4 "$1/bin/smr" "$1/cluster"
    # A backup needs a round of the log, and a checkpoint.
    "$1/bin/smr" backup --dir "$1/cluster" --out "$1/backup"
    kill "${pids[-1]}"
    wait "${pids[-1]}" || fail "smr dev did not stop cleanly"
    pass "cargo install from $1"
}

git clone --quiet "$root" checkout
# Cargo would take an earlier run's crates for fresh, whatever commit they were built from.
(cd checkout && cargo clean --profile "$profile" --workspace)
cargo install --locked --profile "$profile" --root git --git "file://$work/checkout" smr-cli
runs_a_cluster git

(cd checkout && cargo package --workspace --locked --no-verify)
mkdir crates .cargo
# The packages depend on each other by version, as they would in a registry.
echo '[patch.crates-io]' >.cargo/config.toml
for name in smr-{mvc,transport,engine,core,kv,ledger,examples,sim,cli}; do
    mkdir "crates/$name"
    tar -xmzf "$(ls -t "$CARGO_TARGET_DIR/package/$name"-[0-9]*.crate | head -n 1)" -C "crates/$name" --strip-components 1
    [[ $name == smr-cli ]] || echo "$name.path = 'crates/$name'" >>.cargo/config.toml
done
mv checkout/examples/examples/counter.rs .
rm -rf checkout
cargo install --profile "$profile" --root packages --path crates/smr-cli
runs_a_cluster packages

# A test or a doctest that reads a file outside its package compiles only in the checkout.
printf '[workspace]\nresolver = "3"\nmembers = ["smr-*"]\n' >crates/Cargo.toml
(cd crates && cargo clippy --workspace --all-targets -- --cfg doctest --cap-lints allow)
pass "the packages' tests compile"

cargo new --quiet --vcs none tally
cat >>tally/Cargo.toml <<'END'
smr-core = "*"
serde = { version = "1", features = ["derive"] }
tokio = { version = "1", features = ["full"] }
END
mkdir tally/examples
mv counter.rs tally/examples/
# The same state machine, with another `main`.
sed '/^#\[tokio::main/,$d; 1i #![allow(unused_imports)]' tally/examples/counter.rs >tally/src/main.rs
cat >>tally/src/main.rs <<'END'
fn main() -> std::process::ExitCode {
    smr_core::App::new("tally", Counter::default).main()
}
END
(cd tally && cargo run --profile "$profile" --example counter)
pass "the counter, in a crate of its own"

cargo install --profile "$profile" --root own --path tally
own/bin/tally init --dir own/cluster --base-port "$port"
pids=()
for i in 0 1 2 3; do start tally-$i own/bin/tally run --config own/cluster/replica-$i/config.toml; done
eventually "the crate's own binary runs a cluster" agreed 4 own/bin/tally own/cluster
exec 3<>"/dev/tcp/127.0.0.1/$((port + 2))"
printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3
[[ $(cat <&3) == *'smr_health{state="ok"} 1'* ]] || fail "it serves no metrics"
kill "${pids[@]}"
for pid in "${pids[@]}"; do wait "$pid" || fail "a replica did not stop cleanly"; done
pass "that crate's own replica binary"
