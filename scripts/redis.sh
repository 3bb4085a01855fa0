#!/usr/bin/env bash
# Checks the key-value store against a real Redis and with real clients, which it installs
# in a temporary folder. It uses 60 loopback ports from PORT; SEEDS sets the comparison's length.
source "$(dirname "$0")/common.sh"
need redis-server redis-cli redis-benchmark python3 node npm cargo openssl
build
scratch
export PYTHONDONTWRITEBYTECODE=1
base=${PORT:-32400}
direct=$((base + 1)) proxy=$((base + 50)) guarded=$((base + 51)) real=$((base + 52))
here=$root/scripts/redis

# The checks flush what they talk to, so it must be a server of ours.
for port in $direct $proxy $guarded $real; do
    ! (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null || skip "port $port is taken; set PORT"
done

python3 -m venv python
libraries=(redis python-redis-lock pottery limits django django-redis flask-caching flask-session
    dogpile.cache aiocache dramatiq huey)
python/bin/pip install --quiet 'redis>=7' "${libraries[@]}"
# Each of these two needs a release of redis-py of its own.
python3 -m venv celery
celery/bin/pip install --quiet 'celery[redis]>=5'
python3 -m venv arq
arq/bin/pip install --quiet arq
cp "$here"/*.mjs .
npm install --silent --prefix . ioredis redis redlock redis-semaphore rate-limiter-flexible bottleneck \
    express express-rate-limit rate-limit-redis express-session connect-redis keyv @keyv/redis \
    bull bee-queue socket.io @socket.io/redis-adapter
cargo init --quiet --vcs none --name redis-crate crate
cp "$here/client.rs" crate/src/main.rs
(cd crate && cargo add --quiet redis --no-default-features && cargo build --quiet --target-dir target)

echo secret >password
openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=localhost \
    -addext subjectAltName=DNS:localhost -keyout tls.key -out tls.crt 2>/dev/null
start redis redis-server --bind 127.0.0.1 --port $real --save '' --hz 200
start cluster "$SMR" dev --dir cluster --base-port "$base"
eventually "a healthy cluster" "$SMR" status --dir cluster
start proxy "$SMR" proxy --dir cluster --port $proxy
start guarded "$SMR" proxy --dir cluster --port $guarded \
    --password-file password --tls-certificate tls.crt --tls-key tls.key
for port in $direct $proxy $guarded $real; do
    eventually "port $port" bash -c ": </dev/tcp/127.0.0.1/$port"
done

expect() { [[ $2 == "$3" ]] || fail "$1 gave '$2', not '$3'"; }

redis-server --version
seeds=${SEEDS:-20} seed=0
for port in $direct $proxy; do
    "$here/differential.py" --smr "$port" --redis $real --seed $seed --seeds "$seeds"
    "$here/lua.py" "$port" $real $((seeds * 200))
    seed=$((seed + seeds))

    cli=(redis-cli -p "$port")
    expect FLUSHALL "$("${cli[@]}" flushall)" OK
    expect --pipe "$(seq -f 'SET key:%g value' 20000 | "${cli[@]}" --pipe | tail -1)" "errors: 0, replies: 20000"
    expect --scan "$("${cli[@]}" --scan --pattern 'key:*7' | sort | cksum)" "$(seq -f key:%g 7 10 20000 | sort | cksum)"
    expect "redis-cli -3" "$("${cli[@]}" -3 get key:1)" value
    pass "redis-cli on port $port"

    redis-benchmark -p "$port" -t ping,set,get,incr,hset,mset,lpush,rpop,sadd,spop,zadd,zpopmin,lrange_100 -n 4000 -P 8 -q >benchmark 2>&1
    ! grep -iE 'warning|error' benchmark || fail redis-benchmark
    expect "redis-benchmark's counter" "$("${cli[@]}" get counter:__rand_int__)" 4000
    pass "redis-benchmark"

    python/bin/python "$here/clients.py" "$port"
    node clients.mjs "$port"
    crate/target/debug/redis-crate "$port"

    python/bin/python "$here/libraries.py" "$port" "${libraries[@]}"
    celery/bin/python "$here/libraries.py" "$port" celery
    arq/bin/python "$here/libraries.py" "$port" arq
    node libraries.mjs "$port"
done

tls=(redis-cli -p "$guarded" --tls --cacert tls.crt --no-auth-warning)
expect "a stranger" "$("${tls[@]}" get k)" "NOAUTH Authentication required."
expect "TLS with a password" "$("${tls[@]}" -a secret set k v)" OK
expect "TLS 1.2" "$(printf 'AUTH secret\nQUIT\n' |
    openssl s_client -quiet -tls1_2 -CAfile tls.crt -connect "127.0.0.1:$guarded" 2>/dev/null | tr -d '\r\n')" +OK+OK
python/bin/python "$here/clients.py" $guarded secret tls.crt
pass "TLS and passwords"
npm ls --prefix . | tail -n +2
grep '^redis' crate/Cargo.toml
