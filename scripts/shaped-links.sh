#!/usr/bin/env bash
# Runs four replicas with default settings in four network namespaces, over links that are narrow
# or long, and prints what it measures. Arguments pick among: fetch resume wide far.
# shellcheck source=common.sh
source "$(dirname "$0")/common.sh"
need redis-cli redis-benchmark tc python3 timeout
[[ -c /dev/net/tun ]] || skip "this check needs /dev/net/tun"
isolate "$@"
scratch

readonly MIB=$((1 << 20)) STATE=$((20 << 20))
replicas=()

build_network() {
    local i
    mount -t tmpfs tmpfs /run
    echo 1 >/proc/sys/net/ipv4/ip_forward
    echo 0 | tee /proc/sys/net/ipv4/conf/{all,default}/rp_filter >/dev/null
    for i in 0 1 2 3; do
        ip netns add "host$i"
        ip link add name "to$i" type veth peer name eth0 netns "host$i"
        ip address add "10.77.$i.1/24" dev "to$i"
        ip link set "to$i" up
        ip -netns "host$i" -batch - <<-END
			address add 10.77.$i.2/24 dev eth0
			link set lo up
			link set eth0 up
			route add default via 10.77.$i.1
		END
    done
    ip tuntap add dev line mode tun
    ip link set line up txqueuelen 10000
    ip route add default dev line table 7
}

launch() {
    start "replica-$1" ip netns exec "host$1" "$SMR" run --config "cluster/replica-$1/config.toml"
    replicas[$1]=$!
}

# Kills a process that `start` started, and forgets its id.
end() {
    local i
    kill -KILL "$1"
    wait "$1" 2>/dev/null || true
    for i in "${!pids[@]}"; do [[ ${pids[i]} != "$1" ]] || unset 'pids[i]'; done
}

new_cluster() {
    local i
    for i in "${!replicas[@]}"; do end "${replicas[i]}"; done
    rm -rf cluster
    "$SMR" init --dir cluster --hosts 10.77.0.2,10.77.1.2,10.77.2.2,10.77.3.2 >/dev/null
    for i in 0 1 2 3; do launch "$i"; done
    eventually "the cluster starts" all_well
}

# narrow BYTES_A_SECOND: limits what reaches replica 3, behind a queue that holds two seconds.
narrow() { tc qdisc replace dev to3 root tbf rate "$1bps" burst 32kb latency 2s; }
widen() { tc qdisc del dev to3 root; }

# lengthen A-B=MILLISECONDS...: delays the packets between those hosts, each way.
lengthen() {
    start line python3 "$root/scripts/delay_line.py" line "$@"
    line=$!
    reroute add "$@"
}
shorten() {
    reroute del "$@"
    end "$line"
}
reroute() {
    local pair
    for pair in "${@:2}"; do
        ip rule "$1" iif "to${pair:0:1}" to "10.77.${pair:2:1}.2" table 7
        ip rule "$1" iif "to${pair:2:1}" to "10.77.${pair:0:1}.2" table 7
    done
}

redis() { ip netns exec "host$1" timeout 60 redis-cli -p $((7401 + 10 * $1)) "${@:2}"; }
all_well() { "$SMR" status --dir cluster --all; }
millis() { echo $((${EPOCHREALTIME/[.,]/} / 1000)); }
sent_to() { awk -v device="to$1:" '$1 == device { print $10 }' /proc/net/dev; }
sent_by() { awk -v device="to$1:" '$1 == device { print $2 }' /proc/net/dev; }
queued() { tc -s -j qdisc show dev to3 | grep -oP '"backlog":\K\d+'; }
# nth N NUMBER...: the N-th lowest.
nth() { printf '%s\n' "${@:2}" | sort -n | sed -n "$1p"; }

log_is_cut() {
    redis 0 incr count
    ! "$SMR" status --dir cluster --json | grep -E '"log_start": 0,'
}

# A cluster that holds STATE bytes, and a replica 3 that is down and has lost them.
lose_a_disk() {
    local key
    new_cluster
    for key in $(seq $((STATE / MIB))); do
        head -c $MIB /dev/urandom | redis 0 -x set "$key" >/dev/null
    done
    eventually "the log no longer reaches back to the start" log_is_cut
    end "${replicas[3]}"
    rm -r cluster/replica-3/data/*
}

# judge_transfer SINCE SENT_BEFORE LONGEST_MILLISECONDS
judge_transfer() {
    local took=$(($(millis) - $1)) percent=$((($(sent_to 3) - $2) * 100 / STATE))
    echo "sent $percent% of the state, and well after $took ms"
    ((percent <= 150 && took <= $3)) || fail "the limits are 150% and $3 ms"
}

fetch() {
    local rate=12500000 since before
    lose_a_disk
    narrow $rate
    since=$(millis) before=$(sent_to 3)
    launch 3
    eventually "replica 3 catches up" all_well
    judge_transfer "$since" "$before" $((2 * 1000 * STATE / rate + 3000))
    widen
    pass "an empty replica fetches 20 MiB at 100 Mbit/s"
}

busiest_donor() {
    local i before=()
    for i in 0 1 2; do before[i]=$(sent_by "$i"); done
    sleep 0.3
    for i in 0 1 2; do echo "$(($(sent_by "$i") - before[i])) $i"; done | sort -n | awk 'END { print $2 }'
}

write_slowly() {
    while sleep 0.1; do redis 0 incr count || redis 1 incr count || true; done
}

resume() {
    local since before writer victim kills=0 waits=()
    lose_a_disk
    narrow $MIB
    start writer write_slowly
    writer=$! since=$(millis) before=$(sent_to 3)
    launch 3
    while (($(sent_to 3) - before < STATE)); do
        (($(millis) - since < 120000)) || fail "the download stands still"
        if ((kills < 2 && $(sent_to 3) - before > (kills + 1) * STATE / 3)); then
            if ((kills++ == 0)); then victim=3; else victim=$(busiest_donor); fi
            end "${replicas[victim]}"
            sleep 2
            launch "$victim"
        fi
        waits+=($(($(queued) * 1000 / MIB)))
        sleep 0.1
    done
    eventually "replica 3 catches up" all_well
    judge_transfer "$since" "$before" 60000
    local median
    median=$(nth $((${#waits[@]} / 2)) "${waits[@]}")
    echo "the link's queue: $median ms in the median, and at most $(nth ${#waits[@]} "${waits[@]}") ms"
    ((kills == 2 && median <= 100)) || fail "votes wait behind the snapshot"
    end "$writer"
    widen
    pass "the same at 1 MiB/s, under writes, while it and a donor are each killed once"
}

wide() {
    local links=("0-1=50" "0-2=100" "0-3=150" "1-2=100" "1-3=150" "2-3=100") times=() since
    lengthen "${links[@]}"
    new_cluster
    end "${replicas[2]}"
    for _ in $(seq 21); do
        since=$(millis)
        [[ $(redis 0 set key value) == OK ]] || fail "a write failed"
        times+=($(($(millis) - since)))
    done
    echo "a write: $(nth 11 "${times[@]}") ms in the median, and at most $(nth 21 "${times[@]}") ms"
    (($(nth 11 "${times[@]}") <= 900)) || fail "the limit is 900 ms"
    launch 2
    shorten "${links[@]}"
    pass "links of 50 to 150 ms, with one replica down"
}

far() {
    local links=("0-3=100" "1-3=100" "2-3=100") writer since
    lengthen "${links[@]}"
    new_cluster
    start writer ip netns exec host0 redis-benchmark -p 7401 -c 1 -n 1000000000 -q incr count
    writer=$! since=$(millis)
    for _ in $(seq 40); do
        sleep 0.5
        all_well >status.log 2>&1 || fail "status --all fails on a well cluster"
    done
    echo "40 of 40 checks pass, at $(($(redis 0 get count) * 1000 / ($(millis) - since))) writes a second"
    end "$writer"
    shorten "${links[@]}"
    pass "one replica 100 ms away, under a steady writer"
}

build_network
(($#)) || set -- fetch resume wide far
for check; do
    case $check in
    fetch) fetch ;;
    resume) resume ;;
    wide) wide ;;
    far) far ;;
    *) fail "there is no check '$check'" ;;
    esac
done
