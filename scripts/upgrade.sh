#!/usr/bin/env bash
# Upgrades a loaded key-value cluster from the first release to this checkout, one replica at a
# time, and checks that every acknowledged write is there. OLD_SMR names a binary of that release;
# without it, one is built from git.
# shellcheck source=/dev/null
source "$(dirname "$0")/common.sh"
# shellcheck source=/dev/null
source "$(dirname "$0")/first-release.sh"
need redis-cli redis-benchmark curl
isolate "$@"
scratch

replicas=()
run() {
    start "replica-$2" "$1" run --config "cluster/replica-$2/config.toml"
    replicas[$2]=$!
}
redis() { redis-cli -p $((7401 + 10 * $1)) "${@:2}"; }
# Only a replica that has not switched names a second version.
switched() { ! "$SMR" status --dir cluster --all | grep -q 'build has'; }

# Increments a counter through whichever replica answers, and notes each acknowledged value.
count() {
    for ((turn = 0; ; turn++)); do
        timeout 2 redis-cli -p $((7401 + 10 * (turn % 4))) incr count 2>/dev/null |
            grep -E '^[0-9]+$' >>acknowledged || true
    done
}
has_counted() { (($(wc -l <acknowledged) >= $1)); }
goes_on() { eventually "writes go on $1" has_counted $(($(wc -l <acknowledged) + 20)); }

"$OLD_SMR" init --replicas 4 --dir cluster >/dev/null
for i in 0 1 2 3; do run "$OLD_SMR" "$i"; done
eventually "the old cluster starts" agreed 4 "$OLD_SMR" cluster
redis-benchmark -p 7401 -t set,hset -n 100000 -r 50000 -P 32 -q >/dev/null
redis 0 set lease held ex 86400 >/dev/null
keys=$(($(redis 0 dbsize) + 1))
"$OLD_SMR" backup --dir cluster --out old.smr >/dev/null
touch acknowledged
start load count
load=$!
goes_on "before the upgrade"

for i in 0 1 2 3; do
    kill -9 "${replicas[i]}"
    wait "${replicas[i]}" 2>/dev/null || true
    run "$SMR" "$i"
    # The two releases do not link, so two of each make no quorum.
    ((i == 1)) || goes_on "with $((i + 1)) new replicas"
done
eventually "all replicas are well" "$SMR" status --dir cluster --all
eventually "the cluster switches to the new rules" switched
goes_on "after the switch"
kill "$load"
wait "$load" 2>/dev/null || true
pass "the cluster switched by itself: $(grep -ho 'version .* is in force from slot [0-9]*' replica-0.log)"

sort -cnu acknowledged || fail "the counter repeated a value, or went back"
(($(redis 3 get count) >= $(tail -n 1 acknowledged))) || fail "acknowledged increments are lost"
[[ $(redis 2 dbsize) == "$keys" && $(redis 1 get lease) == held ]] || fail "keys are lost"
eventually "the replicas agree" agreed 4 "$SMR" cluster
! grep -E 'found damage|results differ|halted' replica-?.log || fail "a replica raised an alarm"
pass "$keys keys and $(wc -l <acknowledged) acknowledged increments are all there"

"$SMR" verify old.smr --cluster cluster/cluster.toml >/dev/null
"$SMR" backup --dir cluster --out new.smr >/dev/null
! "$OLD_SMR" verify new.smr 2>/dev/null || fail "the old release takes a backup that it cannot read"
pass "the old backup verifies, and the old release refuses a new one"
