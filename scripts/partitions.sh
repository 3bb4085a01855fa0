#!/usr/bin/env bash
# Runs four replicas in four network namespaces, known by name, IPv4 and IPv6, and has the
# router between them drop packets, in both directions and in one.
source "$(dirname "$0")/common.sh"
need redis-cli timeout
isolate
scratch

mount -t tmpfs tmpfs /run
printf '127.0.0.1 localhost\n10.77.0.2 zero.test\n' >hosts
mount --bind hosts /etc/hosts
echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding >/dev/null

"$SMR" init --dir cluster --hosts zero.test,10.77.1.2,fd77:2::2,10.77.3.2 >/dev/null
for i in 0 1 2 3; do
    ip netns add host$i
    ip link add name to$i type veth peer name eth0 netns host$i
    ip -batch - <<-END
		address add 10.77.$i.1/24 dev to$i
		address add fd77:$i::1/64 dev to$i nodad
		link set to$i up
	END
    ip -netns host$i -batch - <<-END
		address add 10.77.$i.2/24 dev eth0
		address add fd77:$i::2/64 dev eth0 nodad
		link set lo up
		link set eth0 up
		route add default via 10.77.$i.1
		route add ::/0 via fd77:$i::1
	END
    mkdir host$i
    mv cluster/replica-$i host$i/smr
    start replica-$i ip netns exec host$i "$SMR" run --config host$i/smr/config.toml
done

# rules add|del FROM>TO...
rules() {
    local pair
    for pair in "${@:2}"; do
        ip -4 rule "$1" from "10.77.${pair%>*}.2" to "10.77.${pair#*>}.2" blackhole
        ip -6 rule "$1" from "fd77:${pair%>*}::2" to "fd77:${pair#*>}::2" blackhole
    done
}
split() { cuts=("$@"); rules add "${cuts[@]}"; }
heal() {
    rules del "${cuts[@]}"
    eventually "the replicas agree after the partition" agreed 4 "$SMR" cluster
}
redis() { ip netns exec "host$1" timeout "${patience:-60}" redis-cli -p $((7401 + 10 * $1)) "${@:2}"; }
unwell() { ! "$SMR" status --dir cluster | grep -E "^replica $1 .* ok "; }
stuck() { ! "$SMR" status --dir cluster; }

count=0
serves() {
    local reply
    for i; do
        for _ in 1 2 3 4 5; do
            reply=$(redis "$i" incr count) || true
            [[ $reply == $((++count)) ]] || fail "replica $i answered '$reply', not $count"
        done
    done
}
refuses() {
    [[ $(patience=3 redis "$1" set unsure 1) != OK ]] || fail "replica $1 acknowledged a write without a quorum"
}

eventually "the cluster starts" agreed 4 "$SMR" cluster
serves 0 1 2 3
pass "four hosts, by name, IPv4 and IPv6"

split '3>0' '3>1' '3>2' '0>3' '1>3' '2>3'
serves 0 1 2
refuses 3
eventually "status names replica 3" unwell 3
heal
serves 3
pass "one replica cut off"

split '0>2' '0>3' '1>2' '1>3' '2>0' '3>0' '2>1' '3>1'
refuses 0
refuses 2
eventually "status fails" stuck
heal
serves 0 1 2 3
pass "two against two"

split '0>1' '0>2' '0>3'
serves 1 2 3
refuses 0
heal
pass "a replica that nobody hears"

split '0>2' '1>2' '3>2'
serves 0 1 3
refuses 2
heal
pass "a replica that hears nobody"

split '1>3'
serves 0 2 1 3
heal
serves 0 1 2 3
pass "one direction of one link"
