#!/usr/bin/env bash
# Takes a key-value cluster that the first release made, and replaces, adds, removes and re-keys
# its replicas under load. The load goes through a proxy that has only the first cluster.toml.
# OLD_SMR names a binary of that release; without it, one is built from git.
# shellcheck source=/dev/null
source "$(dirname "$0")/common.sh"
# shellcheck source=/dev/null
source "$(dirname "$0")/first-release.sh"
need redis-cli redis-benchmark curl
isolate "$@"
scratch

declare -A running
run() {
    start "$2" "$1" run --config "$3/config.toml"
    running[$2]=$!
}
stop() {
    for name; do
        kill -9 "${running[$name]}"
        wait "${running[$name]}" 2>/dev/null || true
    done
}
is_ok() { curl -fs "127.0.0.1:$(($1 + 2))/health"; }
# follow NUMBER: starts the follower new-NUMBER.
follow() {
    local name=new-$1 port=$((7500 + 10 * $1))
    "$SMR" keygen --dir "$name" --name "$name" --address "127.0.0.1:$port" >/dev/null
    "$SMR" admit --dir cluster --follower "$name/card.toml" --out "$name.permit" >/dev/null
    "$SMR" join --dir "$name" --cluster cluster/cluster.toml --permit "$name.permit" >/dev/null
    run "$SMR" "$name" "$name"
    eventually "$name catches up" is_ok "$port"
}
has_counted() { (($(wc -l <replies) >= $1)); }
goes_on() { eventually "writes go on $1" has_counted $(($(wc -l <replies) + 20)); }
change() {
    "$SMR" members change --dir cluster "$@" >>change.log 2>&1 || fail "members change $*"
    goes_on "after $*"
}

"$OLD_SMR" init --replicas 4 --dir cluster >/dev/null
mkdir first
cp cluster/cluster.toml cluster/client.key first
for i in 0 1 2 3; do run "$OLD_SMR" "replica-$i" "cluster/replica-$i"; done
eventually "the old cluster starts" agreed 4 "$OLD_SMR" cluster
redis-benchmark -p 7401 -t set,hset -n 100000 -r 50000 -P 32 -q >/dev/null
keys=$(($(redis-cli -p 7401 dbsize) + 1))
"$OLD_SMR" backup --dir cluster --out old.smr >/dev/null
"$OLD_SMR" admit --dir cluster --out leaked.key >leaked.public

# Replica 3 never comes back, so the first change is made under the first release's rules.
stop replica-{0,1,2,3}
for i in 0 1 2; do run "$SMR" "replica-$i" "cluster/replica-$i"; done
cp -r first proxy
start proxy "$SMR" proxy --dir proxy --port 6379
eventually "the proxy serves" redis-cli -e -p 6379 get count
touch replies
count() { exec stdbuf -oL redis-cli -p 6379 -r -1 -i 0.002 incr count >replies; }
start load count
load=$!
goes_on "before the first change"

follow 3
change --add new-3/card.toml --remove replica-3
for i in 0 1 2; do
    follow "$i"
    change --add "new-$i/card.toml" --remove "replica-$i"
    stop "replica-$i"
done
pass "all four replicas are replaced, one of them dead"

for i in 4 5 6; do follow "$i"; done
change --add new-4/card.toml --add new-5/card.toml --add new-6/card.toml
change --remove new-0 --remove new-1 --remove new-2 --reduce-tolerance
stop new-{0,1,2}
pass "the cluster grew to seven, and shrank to four"

"$SMR" keygen --next --dir new-4 >/dev/null
change --add new-4/card.toml
"$SMR" status --dir cluster --key leaked.key >/dev/null
change --revoke "$(<leaked.public)" --set sessions=5000
! "$SMR" status --dir cluster --key leaked.key >/dev/null 2>&1 || fail "a revoked key gets in"
pass "a replica has a new key, and a client's is revoked"

eventually "all replicas are well" "$SMR" status --dir cluster --all
stop new-3
goes_on "with one of the new replicas down"
kill "$load"
wait "$load" 2>/dev/null || true
seq "$(wc -l <replies)" | cmp - replies || fail "the counter has an error, a gap or a repeat"
[[ $(redis-cli -p 6379 dbsize) == "$keys" ]] || fail "keys are lost"
! grep -E 'found damage|results differ|halted|deadlocked' {replica,new}-?.log || fail "an alarm"
pass "$keys keys and $(wc -l <replies) increments are all there, with no error"

"$SMR" backup --dir cluster --out new.smr >/dev/null
"$SMR" verify new.smr --cluster first/cluster.toml >/dev/null
"$SMR" verify old.smr --cluster cluster/cluster.toml >/dev/null
pass "the new backup verifies from the first cluster.toml, and the old one from the last"
