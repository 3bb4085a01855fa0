#!/usr/bin/env bash
# Watches the live page in headless Chromium while a cluster works, loses a replica and stops.
# With a file name, it first lets the plots fill for a minute, and saves a screenshot there.
source "$(dirname "$0")/common.sh"
export CHROMIUM=${CHROMIUM:-chromium}
need node redis-cli redis-benchmark "$CHROMIUM"
screenshot=${1:+$(realpath -m "$1")}
port=${BASE_PORT:-17500}
build
scratch

"$SMR" init --dir cluster --base-port "$port" >/dev/null
for i in 0 1 2 3; do start replica-$i "$SMR" run --config cluster/replica-$i/config.toml; done
eventually "the cluster starts" agreed 4 "$SMR" cluster
for i in 0 1 2; do
    start load-$i redis-benchmark -p $((port + 10 * i + 1)) -q -l -t set -r 1000 -c $((8 >> i))
done
node "$root/scripts/live-page.mjs" "http://127.0.0.1:$((port + 2))/" "${pids[0]}" "${pids[3]}" "$screenshot"
