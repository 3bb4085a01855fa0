# shellcheck shell=bash
# Sourced after common.sh. Sets OLD_SMR to a binary of the first release, built from git if need be.
: "${root:?}"
first_release=28f374a

if [[ ! ${OLD_SMR:-} ]]; then
    need git
    sources=$root/target/release-$first_release
    mkdir -p "$sources"
    git -C "$root" archive "$first_release" | tar -x -C "$sources"
    (cd "$sources" && CARGO_TARGET_DIR=target cargo build --release --locked --bin smr)
    OLD_SMR=$sources/target/release/smr
fi
OLD_SMR=$(realpath "$OLD_SMR")
export OLD_SMR
