"""redis-py against the store: clients.py PORT [PASSWORD CERTIFICATE]."""

import sys
import warnings

import redis


def check(options: dict) -> None:
    client, other = redis.Redis(client_name="check", **options), redis.Redis(**options)
    assert client.flushall() and client.ping() and client.client_getname() in ("check", b"check")
    value = bytes(range(256)) * 4096
    assert client.set("large", value, ex=100) and client.get("large") == value
    assert 0 < client.ttl("large") <= 100 and client.get("nothing") is None
    assert client.hset("hash", mapping={"a": 1, "b": 2}) == 2
    assert client.hgetall("hash") == dict(client.hscan_iter("hash")) == {b"a": b"1", b"b": b"2"}
    assert client.incrbyfloat("float", 0.5) == 0.5
    assert sorted(client.scan_iter(count=1)) == [b"float", b"hash", b"large"]
    assert client.info()["db0"]["keys"] == 3 and client.config_get("databases") == {"databases": "16"}
    assert client.command()["get"]["arity"] == 2

    assert client.set("lock", "mine", nx=True, px=60_000) and not other.set("lock", "yours", nx=True)
    assert client.set("lock", "mine", ifeq="mine", px=60_000)
    assert other.delex("lock", ifeq="yours") == 0 and client.delex("lock", ifeq="mine") == 1

    for transaction in (False, True):
        pipeline = client.pipeline(transaction=transaction).delete("n")
        for _ in range(5000):
            pipeline.incr("n")
        assert pipeline.execute()[1:] == list(range(1, 5001))
    with client.pipeline() as pipeline:
        pipeline.watch("n")
        other.set("n", 0)
        pipeline.multi()
        try:
            pipeline.incr("n").execute()
        except redis.WatchError:
            pass
    assert client.get("n") == b"0"
    try:
        client.set("large", value * 20)
    except redis.ResponseError as error:
        assert "exceeds" in str(error)
    assert client.strlen("large") == len(value)


warnings.filterwarnings("ignore", ".*experimental")
port, *secrets = sys.argv[1:]
guard = dict(password=secrets[0], ssl=True, ssl_ca_certs=secrets[1]) if secrets else {}
for protocol in ({}, {"protocol": 2}, {"protocol": 3}):
    check(dict(host="localhost", port=int(port), **guard, **protocol))
print(f"ok: redis-py {redis.__version__}")
