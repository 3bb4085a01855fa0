#!/usr/bin/env bash
# Fills the file system under one replica of four, and gives the space back.
source "$(dirname "$0")/common.sh"
need redis-cli curl
isolate
scratch

"$SMR" init --dir cluster >/dev/null
mkdir disk
mount -t tmpfs -o size=128m tmpfs disk
mounted=$work/disk
cp -a cluster/replica-0 disk/
start replica-0 "$SMR" run --config disk/replica-0/config.toml
for i in 1 2 3; do start replica-$i "$SMR" run --config cluster/replica-$i/config.toml; done
eventually "the cluster starts" agreed 4 "$SMR" cluster

count=0
write() {
    [[ $(head -c 500000 /dev/urandom | redis-cli -p "$1" -x set blob) == OK ]] || fail "a write through port $1"
    [[ $(redis-cli -p "$1" incr count) == $((++count)) ]] || fail "the count is not $count"
}
full() { [[ $(curl -s 127.0.0.1:7402/health) == disk_failed*"No space left"* ]]; }

write 7401
cat /dev/zero >disk/ballast 2>/dev/null || true
# The log may have room left in space that it already holds.
for _ in {1..200}; do full && break; write 7411; done
eventually "/health names the full disk" full
grep -q "No space left" replica-0.log || fail "the log does not name the full disk"
write 7421
pass "$(curl -s 127.0.0.1:7402/health)"

kill "${pids[3]}"
[[ $(timeout 3 redis-cli -p 7411 set unsure 1) != OK ]] || fail "a replica voted without its disk"
pass "it does not vote"

rm disk/ballast
eventually "replica 0 is well again" curl -sf 127.0.0.1:7402/health
write 7401
start replica-3 "$SMR" run --config cluster/replica-3/config.toml
eventually "the replicas agree" agreed 4 "$SMR" cluster
pass "it votes again once there is space, and nothing is lost"
