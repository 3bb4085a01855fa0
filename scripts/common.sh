# Sourced by the checks in this folder. SMR names a binary to use instead of a fresh build.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
pids=()

fail() { echo "FAILED: $*" >&2; exit 1; }
pass() { echo "ok: $*"; }
# 77 is the customary code of a check that could not run.
skip() { echo "NOT RUN: $*" >&2; exit 77; }
need() { for tool; do command -v "$tool" >/dev/null || skip "this check needs $tool"; done; }

build() {
    [[ ${SMR:-} ]] || (cd "$root" && cargo build --release --locked --bin smr)
    SMR=$(realpath "${SMR:-${CARGO_TARGET_DIR:-$root/target}/release/smr}")
    export SMR
}

# Starts the script again in network and mount namespaces of its own, which vanish with it.
isolate() {
    if [[ ! ${SMR_ISOLATED:-} ]]; then
        need unshare ip
        local flags=(--net --mount)
        ((EUID == 0)) || flags+=(--map-root-user)
        unshare "${flags[@]}" true 2>/dev/null ||
            skip "no privilege to create namespaces; run this as root, or allow user namespaces"
        build
        SMR_ISOLATED=1 exec unshare "${flags[@]}" "$0" "$@"
    fi
    ip link set lo up
}

# Moves to a temporary folder. On exit, ends what `start` started, and shows its logs on failure.
scratch() {
    work=$(mktemp -d)
    cd "$work"
    trap finish EXIT
}

finish() {
    local code=$?
    kill "${pids[@]}" 2>/dev/null || true
    wait
    ((code == 0)) || tail -n 20 "$work"/*.log >&2 || true
    [[ -z ${mounted:-} ]] || umount "$mounted"
    rm -rf "$work"
}

# start NAME COMMAND...: runs it in the background, with its output in NAME.log.
start() {
    "${@:2}" >>"$work/$1.log" 2>&1 &
    pids+=($!)
}

# eventually WHAT COMMAND...: repeats the command until it succeeds, for up to 90 seconds.
eventually() {
    local deadline=$((SECONDS + 90))
    until "${@:2}" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || { "${@:2}" >&2 || true; fail "$1"; }
        sleep 0.2
    done
}

# agreed N PROGRAM DIR: all N replicas are well, with one log, and none has needed a new epoch.
agreed() {
    local lines
    lines=$("$2" status --dir "$3") || return
    echo "$lines"
    [[ $(grep -cE ' ok +epoch 0 ' <<<"$lines") == "$1" ]] &&
        [[ $(grep -oE 'slot [0-9]+ +log [0-9a-f]+' <<<"$lines" | sort -u | wc -l) == 1 ]]
}
