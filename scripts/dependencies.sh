#!/usr/bin/env bash
# Checks what each package may depend on.
set -euo pipefail
cd "$(dirname "$0")/.."

# A program that is only a client should not wait for more crates than this to build.
most_crates=135

fail() { echo "FAILED: $*" >&2; exit 1; }

# crates PACKAGE [FLAG...]: every crate that building the package takes, itself included.
crates() {
    cargo tree --locked --edges normal,build --prefix none --package "$@" | cut -d' ' -f1,2 | sort -u
}

# lacks NAMES PACKAGE [FLAG...]: none of those crates, given as a|b|c, is among them.
lacks() {
    local all
    all=$(crates "${@:2}")
    ! grep -E "^($1) " <<<"$all" || fail "${*:2} must not depend on the crates above"
}

# The simulator can run the engine only while that has no runtime, socket or database.
lacks 'tokio|axum|clap|sled|rustls' smr-engine
lacks 'axum|clap|sled' smr-core --no-default-features
lacks 'axum|clap|sled' smr-kv --no-default-features
# What an application of ours needs, a user's will need, so it belongs in smr-core's public API.
lacks 'smr-engine|smr-mvc|smr-transport' smr-kv --depth 1
lacks 'smr-engine|smr-mvc|smr-transport' smr-ledger --depth 1

count=$(crates smr-core --no-default-features | wc -l)
((count <= most_crates)) || fail "smr-core needs $count crates with no features; the limit is $most_crates"
echo "ok: smr-core needs $count crates with no features"
