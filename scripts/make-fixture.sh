#!/usr/bin/env bash
# Writes tests/fixtures/NAME: a one-replica cluster's folder and a backup, with throwaway keys.
# Add one whenever a stored format changes, and keep those of every release: the tests open all.
source "$(dirname "$0")/common.sh"
out=$root/tests/fixtures/${1:?give the name of the fixture, such as v1}
[[ ! -e $out ]] || fail "$out exists"
need redis-cli
# The tests expect the default ports in its files; here they are free.
isolate "$@"
scratch

"$SMR" init --replicas 1 --dir cluster >/dev/null
start replica "$SMR" run --config cluster/replica-0/config.toml
eventually "the replica starts" agreed 1 "$SMR" cluster
redis-cli -p 7401 set greeting hello
redis-cli -p 7401 set expiring soon exat 32503680000
redis-cli -p 7401 -r 3 incr count
redis-cli -p 7401 hset hash field value
redis-cli -p 7401 rpush list a b
redis-cli -p 7401 sadd set member
redis-cli -p 7401 zadd sorted 1.5 member
"$SMR" members change --dir cluster --set sessions=5000
"$SMR" backup --dir cluster --out backup.smr
# These are in the log alone.
redis-cli -p 7401 -r 2 incr count
kill "${pids[0]}"
wait "${pids[0]}"

mkdir -p "$out"
cp -r cluster/replica-0 backup.smr "$out"
