#!/usr/bin/env bash
# Runs libFuzzer on each decoder of peer, client and disk bytes, on the stable toolchain.
#
#   scripts/fuzz.sh [SECONDS [TARGET...]]    SECONDS for each target: 300 by default
#
# The corpus grows in fuzz/corpus/, and a failing input is kept in fuzz/findings/.

# Cargo compiles this project's crates, and no others, through this script.
if [[ ${SMR_FUZZ_BUILD:-} ]]; then
    exec "$@" --cfg fuzzing -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=3 \
        -Cllvm-args=-sanitizer-coverage-{inline-8bit-counters,pc-table,trace-compares}
fi

source "$(dirname "$0")/common.sh"
need cargo c++
seconds=${1:-300}
cd "$root/fuzz"
SMR_FUZZ_BUILD=1 RUSTC_WORKSPACE_WRAPPER=$root/scripts/fuzz.sh \
    cargo build --workspace --features smr-fuzz/libfuzzer --example fuzz
fuzz=${CARGO_TARGET_DIR:-$root/target}/debug/examples/fuzz

targets=("${@:2}")
((${#targets[@]})) || mapfile -t targets < <(SMR_FUZZ=list "$fuzz" 2>/dev/null)
mkdir -p findings
failed=()
for target in "${targets[@]}"; do
    mkdir -p "corpus/$target"
    log=findings/$target.log
    if SMR_FUZZ=$target SMR_FUZZ_CORPUS=corpus/$target "$fuzz" "corpus/$target" \
        -max_total_time="$seconds" -max_len=4096 -timeout=30 -rss_limit_mb=1024 \
        -artifact_prefix="findings/$target-" >"$log" 2>&1; then
        pass "$target: $(sed -n 's/^#\([0-9]*\).*DONE *cov: \([0-9]*\).*/\1 inputs, \2 edges/p' "$log")"
    else
        tail -n 25 "$log" >&2
        echo "replay: SMR_FUZZ=$target $fuzz fuzz/$(grep -o "findings/$target-[a-z]*-[0-9a-f]*" "$log" | tail -n 1)" >&2
        failed+=("$target")
    fi
done
((${#failed[@]} == 0)) || fail "${failed[*]}"
