#!/usr/bin/env bash
# Checks the examples that are a crate outside the workspace. The workspace's tests run them.
set -euo pipefail
cd "$(dirname "$0")/.."

# With the workspace's versions and target folder, few crates are built again.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
manifest=examples/outside/Cargo.toml
cp Cargo.lock examples/outside/Cargo.lock
cargo fmt --check --manifest-path "$manifest"
cargo clippy --manifest-path "$manifest" -- -D warnings
