#!/usr/bin/env python3
"""Sends seeded random commands to smr and to a real Redis, and compares each reply.

Both servers are flushed. Replies must be equal in type and bytes, but for the order
of KEYS, scans and sets, the pages of SCAN, random choices, and five seconds in a time.
"""

import argparse
import collections
import hashlib
import random
import socket
import sys

KEYS = [b"a", b"b", b"c", b"ab", b"k:1", b"k:2", b"", b"\xff\x00\r\n", b"[x]*"]
FIELDS = [b"f", b"g", b"n", b"", b"f*"]
INTEGERS = "0 1 -1 2 5 -7 100 9223372036854775807 -9223372036854775808".split()
ODD = ["+1", "01", "-0", " 1", "1 ", "", "x", "9223372036854775808", "1.0"]
FLOATS = "0.1 0.2 -0.3 10.5 5.0e3 1e-18 .5 5. 1e30 -1e-5 1e4932 1e5000 inf -inf nan 1e . 1e-5000".split()
PATTERNS = r"* a* *b ? ?? k:[12] k:[^1] [a-c] [c-a]* \[* *\* [ [] [^ [a- a\ *:* ** *?* [\]a] *a*b*".split()
CLOCKED = {"ttl": 5, "pttl": 5000, "expiretime": 5, "pexpiretime": 5000}
FAR = 4_000_000_000
MEMBERS = ["a", "b", "c", "ab", "", "1", "2", "-3", "10", b"\xff\x00"]
SCORES = "0 1 1 2 2 3 -1 1.5 0.1 -0 1e17 1e-7 123456789012345678 0x10 1e308 5e-324 inf -inf +inf".split()
WRONG_SCORES = ["nan", "1e999", "1e-999", " 1", "1 ", "", "x", "1e"]
UNORDERED = {"keys", "smembers", "sunion", "sinter", "sdiff", "spop"}
CHOSEN = {"hrandfield", "srandmember", "zrandmember", "randomkey"}
# Each runs the command in its arguments.
WRAPPERS = [
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "redis.setresp(3) return redis.call(unpack(ARGV))",
    "#!lua flags=no-writes\nreturn redis.call(unpack(ARGV))",
    "redis.call('select', 1) return redis.call(unpack(ARGV))",
]

# Each letter stands for a kind of argument; see `Generator.argument`.
SHAPES = """get:k set:kv set:kvS set:kvS setnx:kv setex:ksv psetex:kmv getset:kv getdel:k getex:kG
mget:K mset:P msetnx:P append:kv strlen:k getrange:kii substr:kii setrange:kov incr:k decr:k
incrby:ki decrby:ki incrbyfloat:kx incrbyfloat:kx del:K unlink:k exists:K touch:K type:k rename:kk
renamenx:kk dbsize: keys:p expire:ksE pexpire:kmE expireat:kaE pexpireat:kAE ttl:k pttl:k
expiretime:k pexpiretime:k persist:k hset:kQ hset:kQ hmset:kQ hsetnx:kfv hget:kf hmget:kF hgetall:k
hkeys:k hvals:k hdel:kF hexists:kf hlen:k hstrlen:kf hincrby:kfi hincrbyfloat:kfx hscan:kC
hrandfield:kR multi: exec: exec: watch:K watch:k unwatch: ping: ping:v echo:v move:kd copy:kkY
randomkey: publish:fv""".split()
# A seed dwells on one kind of collection, so that those grow. A `c` is a key of that kind.
FAMILIES = {
    "l": """lpush:cM rpush:cM rpush:cM lpush:cM lpushx:cM rpushx:cM lpop:c rpop:c lpop:cn rpop:cn llen:c
    lindex:cn lrange:cnn lrange:cnn lset:cne linsert:cbee lrem:cne ltrim:cnn lpos:ce lpos:ceO lpos:ceO
    lmove:ccrr rpoplpush:cc lmpop:NrU blpop:ct brpop:cct blmove:ccrrt brpoplpush:cct blmpop:tNrU""",
    "s": """sadd:cM sadd:cM sadd:cM sadd:cM srem:cM smove:cce spop:c spop:cn scard:c sismember:ce
    smismember:cM smembers:c srandmember:c srandmember:cn sscan:cC sunion:cc sinter:cc sinter:ccc
    sdiff:cc sdiff:ccc sintercard:NL sunionstore:ccc sinterstore:ccc sdiffstore:ccc""",
    "z": """zadd:cZ zadd:cZ zadd:cZ zadd:cZ zadd:cDZ zadd:cDze zadd:cDze zincrby:cze zrem:cM zcard:c
    zscore:ce zmscore:cM zrank:ce zrevrank:ce zrandmember:c zrandmember:cT zscan:cC zcount:cgg
    zrange:cnnV zrange:cggBV zrevrange:cnnV zrangebyscore:cggV zrevrangebyscore:cggV zrangestore:ccnnV
    zrangestore:ccggBV zremrangebyrank:cnn zremrangebyscore:cgg zpopmin:c zpopmax:c zpopmin:cn zpopmax:cn
    zmpop:NuU bzpopmin:ct bzpopmax:cct bzmpop:tNuU zunion:NW zinter:NW zdiff:NW zintercard:NL
    zunionstore:cNW zinterstore:cNW zdiffstore:cNW sadd:cM""",
    # Ranges of members mean something only where all scores are equal, so these keys are apart.
    "lex": """zadd:c0e zadd:c0e0e0e zlexcount:cll zrangebylex:cllV zrevrangebylex:cllV zrange:cllXV
    zremrangebylex:cll zrangestore:ccllXV""",
}
RARE = [
    *"discard flushdb flushall reset hello client config".split(),
    *"flushall async,flushdb sync x,flushdb x,select 0,select 16,select x,auth x,auth default x".split(","),
    *"auth who x,auth a b c,hello 2,hello 3,hello 3,hello 4,hello x,hello 3 setname me".split(","),
    *"hello 3 auth default x,hello 2 x,client getname,client setname you,client setname".split(","),
    *"client x,client no-evict on,client no-evict x,config x,config get,config get databases".split(","),
    *"config get nothing,config set x y,config set maxmemory x,command x,nothing,nothing a b".split(","),
    *"select 0,select 0,select 1,select 15,select -1,select 9999999999,swapdb 0 1,swapdb 1 15".split(","),
    *"swapdb 0 16,swapdb x 16,swapdb 16 x,script flush,script flush x,script kill,script x,script".split(","),
    *"script load return(1),script load return(,script load,eval return(1) 0,eval return(1) 1".split(","),
    *"eval return(1) -1,eval_ro return(KEYS) 1 a b,evalsha x 0,client list type x".split(","),
    *(f"{words} {hashlib.sha1(b'return(1)').hexdigest()} 0" for words in ("evalsha", "evalsha_ro", "script exists")),
]


class Connection:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.input = self.socket.makefile("rb")

    def call(self, words: list[bytes]) -> tuple:
        strings = b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)
        self.socket.sendall(b"*%d\r\n%s" % (len(words), strings))
        return self.read()

    def read(self) -> tuple:
        line = self.input.readline()
        if not line:
            raise ConnectionError("the server closed the connection")
        kind, rest = chr(line[0]), line[1:-2]
        if kind in "$=" and rest != b"-1":
            return kind, self.input.read(int(rest) + 2)[:-2]
        if kind in "*%~>" and rest != b"-1":
            return kind, [self.read() for _ in range(int(rest) * (2 if kind == "%" else 1))]
        return kind, int(rest) if kind in ":$*" else rest


class Generator:
    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.family = list(FAMILIES)[seed % len(FAMILIES)]
        # No lifetime comes twice, so GT and LT never turn on the millisecond.
        self.lifetimes = iter(self.random.sample(range(10_000, 90_000_000, 1000), 80_000))

    def time(self, origin: int, unit: int) -> str:
        if self.random.random() < 0.15:
            return self.random.choice(["0", "-1", "x", INTEGERS[-1], INTEGERS[-2][:-1] + "0" * (unit > 1)])
        if origin:
            return str(self.random.choice([1, origin * unit + self.random.randrange(3)]))
        return str(next(self.lifetimes) * unit)

    def options(self, choices: str) -> list:
        words = []
        for _ in range(self.random.choice([0, 1, 1, 2, 3])):
            word, _, kind = self.random.choice(choices.split()).partition(":")
            words += [self.case(word), *(self.argument(kind) if kind else [])]
        return words

    def argument(self, kind: str) -> list:
        pick, some = self.random.choice, range(self.random.randint(1, 3))
        several = {"K": "k", "P": "kv", "F": "f", "Q": "fv", "M": "e", "Z": "ze"}
        if kind in several:
            return [word for _ in some for one in several[kind] for word in self.argument(one)]
        times = {"s": (0, 1), "m": (0, 1000), "a": (FAR, 1), "A": (FAR, 1000)}
        if kind in times:
            return [self.time(*times[kind])]
        lives = "ex:s px:m exat:a pxat:A keepttl persist"
        options = {"S": f"nx xx get get {lives}", "G": lives, "E": "nx xx gt lt gt lt zz"}
        options |= {"Y": "replace db:d", "O": "rank:h count:n maxlen:n", "U": "count:n", "L": "limit:n"}
        options |= {"D": "nx xx gt lt ch incr", "V": "withscores withscores limit:J rev"}
        options |= {"W": "withscores withscores aggregate:y weights:H"}
        if kind == "N":
            self.inputs = len(some)
            count = str(self.inputs) if self.random.random() < 0.95 else pick(["0", "-1", "9", "x"])
            return [count, *(word for _ in some for word in self.argument("c"))]
        if kind in "HJ":
            return [word for one in ("nn" if kind == "J" else "z" * self.inputs) for word in self.argument(one)]
        if kind == "T":
            return [*self.argument("n"), pick(["withscores", "withscores", "x"])][: pick([1, 2])]
        if kind in options:
            return self.options(options[kind])
        if kind == "C":
            return [pick(["0", "0", "0", "x"]), *self.options("match:p count:i zz")]
        if kind == "R":
            return [pick(["0", "1", "2", "9", "-3", "x"]), pick(["withvalues", "withvalues", "x"])][: pick([0, 1, 2])]
        decimal = f"{self.random.uniform(-10, 10):.{self.random.randrange(22)}f}e{self.random.randint(-20, 20)}"
        pools = {
            "k": KEYS,
            "f": FIELDS,
            "i": INTEGERS * 3 + ODD,
            "o": ["0", "1", "3", "20", "-1", "x"],
            "x": FLOATS + INTEGERS + ODD + [decimal] * 30,
            "p": PATTERNS,
            "c": [f"{self.family}{n}" for n in range(3)] * 20 + ["nothing"] + KEYS[:2] * (self.family != "lex"),
            "e": MEMBERS,
            "h": ["1", "2", "3", "-1", "-2", "0", "x", INTEGERS[-2]],
            "n": [str(n) for n in range(-4, 6)] * 4 + ["0", "-1", "1", "100", "-100", "x", *INTEGERS[-2:]],
            "z": SCORES * 4 + WRONG_SCORES + [decimal] * 10,
            "g": [*SCORES, *(f"({score}" for score in SCORES), *["-inf", "+inf"] * 8, "(", *WRONG_SCORES],
            "l": ["-", "+"] * 5 + [side + member for side in "[(" for member in MEMBERS[:-1]] + ["a", "", "+a"],
            "t": ["0.001"] * 20 + ["1e-5", "-1", "x", "", "1e300", "nan"],
            "d": ["0", "1", "1", "15", "16", "x"],
            "r": ["left", "RIGHT"] * 9 + ["up"],
            "u": ["min", "MAX"] * 9 + ["up"],
            "b": ["before", "AFTER"] * 9 + ["up"],
            "y": ["sum", "min", "MAX", "x"],
            "0": ["0"],
            "B": ["byscore"],
            "X": ["bylex"],
            "v": INTEGERS * 2 + ODD + FLOATS[:6] + ["hello world", b"\x00\r\n\xfe"],
        }
        return [pick(pools[kind])]

    def case(self, word: str) -> str:
        return self.random.choice([word, word.upper(), word.title()])

    def command(self) -> list[bytes]:
        if self.random.random() < 0.03:
            words = self.random.choice(RARE).split()
        else:
            shapes = SHAPES if self.random.random() < 0.4 else FAMILIES[self.family].split()
            name, _, shape = self.random.choice(shapes).partition(":")
            words = [self.case(name), *(word for kind in shape for word in self.argument(kind))]
            slip = self.random.random()
            # Without its last word, a blocking command might wait for long.
            if slip < 0.02 and len(words) > 1 and "t" not in shape:
                words.pop()
            elif slip < 0.04:
                words.append("extra")
        return [word if isinstance(word, bytes) else word.encode() for word in words]


def blank(reply: tuple) -> tuple:
    """The reply's shape, without its strings."""
    kind, value = reply
    if isinstance(value, list):
        return kind, [blank(item) for item in value]
    return (kind, None) if kind in "$," and value != -1 else reply


def same(name: str, ours: tuple, theirs: tuple) -> bool:
    if ours == theirs or ours[0] != theirs[0]:
        return ours == theirs
    mine, real = ours[1], theirs[1]
    if name in CLOCKED and ours[0] == ":":
        return min(mine, real) >= 0 and abs(mine - real) <= CLOCKED[name]
    if name in UNORDERED and isinstance(mine, list) and isinstance(real, list):
        return sorted(mine) == sorted(real)
    if name == "sscan" and ours[0] == "*":
        # Redis may page even a small set.
        page, whole = sorted(real[1][1]), sorted(mine[1][1])
        return mine[0][1] == b"0" and (page == whole if real[0][1] == b"0" else set(page) <= set(whole))
    if name == "hello" and ours[0] in "*%":
        # All but the version and the connection's number.
        return mine[:3] + mine[4:7] + mine[8:] == real[:3] + real[4:7] + real[8:]
    return name in CHOSEN and blank(ours) == blank(theirs)


def scan(connection: Connection, options: list[bytes]) -> list:
    cursor, keys = b"0", set()
    while True:
        (_, cursor), (_, page) = connection.call([b"scan", cursor, *options])[1]
        keys.update(page)
        if cursor == b"0":
            return sorted(keys)


def pop(sides: list[Connection], words: list[bytes]) -> tuple:
    """SPOP at smr. Redis must have had the same members, and loses those."""
    ours, theirs = sides[0].call(words), sides[1].call([b"srandmember", *words[1:]])
    members = [member for _, member in ours[1]] if isinstance(ours[1], list) else [ours[1]]
    if ours[0] in "-_" or members in ([], [-1]):
        return ours, sides[1].call(words)
    removed = sides[1].call([b"srem", words[1], *members])
    return (blank(ours)[1], (":", len(members))), (blank(theirs)[1], removed)


def heard(listener: Connection) -> list:
    """The messages and keyspace notifications since the last call, which it ends by subscribing again."""
    messages = [listener.call([b"psubscribe", b"__key*", b"f*"])]
    while messages[-1][1][:2] != [("$", b"psubscribe"), ("$", b"f*")]:
        messages.append(listener.read())
    # A key whose deadline is in the past as it is set goes at once at smr, and later at Redis.
    # Redis follows smr's SPOP with an SREM.
    return [text.replace("spop", "srem") for text in map(repr, messages) if "expired" not in text]


def run(seed: int, steps: int, ports: list[int], seen: collections.Counter) -> str | None:
    generator = Generator(seed)
    # Two clients take turns, so that one breaks the other's watches; a third looks on, and a fourth listens.
    *clients, observer, listeners = [[Connection(port) for port in ports] for _ in range(4)]
    queued: list[list[str] | None] = [None, None]
    history = collections.deque(maxlen=25)
    for side in observer:
        side.call([b"flushall"])
        side.call([b"script", b"flush"])
        side.call([b"config", b"set", b"notify-keyspace-events", b"KEA" if seed % 3 else b""])
    for side in listeners:
        heard(side)
    for step in range(steps):
        who, words = generator.random.randrange(2), generator.command()
        name = words[0].decode().lower()
        if name in ("hello", "dbsize", "randomkey") and queued[who] is not None:
            # Redis would switch protocols within one reply, or count a key that has expired.
            continue
        about_server = name in "hello client config command multi exec watch unwatch script dbsize publish".split()
        wrapped = not about_server and generator.random.random() < 0.15
        if name == "spop" and (wrapped or queued[who] is not None):
            words[2:] = [b"100"]
        if wrapped:
            # A map or a set that passes through a Lua table comes back in that table's order.
            wrappers = [text for text in WRAPPERS if name != "hgetall" or "setresp" not in text]
            verb = generator.random.choice([b"eval"] * 5 + [b"eval_ro"])
            words = [verb, generator.random.choice(wrappers).encode(), b"0", *words]
        if name == "spop" and not wrapped and queued[who] is None:
            ours, theirs = pop(clients[who], words)
        else:
            ours, theirs = (side.call(words) for side in clients[who])
        called = "eval" if wrapped else name
        history.append(f"  client {who}: {words} -> {theirs}")
        if called == "exec" and ours[0] == theirs[0] and isinstance(theirs[1], list) and isinstance(ours[1], list):
            equal = len(ours[1]) == len(theirs[1])
            for name_queued, ours, theirs in zip(queued[who], ours[1], theirs[1]):
                if not same(name_queued, ours, theirs):
                    history.append(f"  in the transaction: {name_queued}")
                    equal = False
                    break
        else:
            equal = same(name, ours, theirs)
        if theirs == ("+", b"QUEUED"):
            queued[who].append(name)
        elif called == "multi" and theirs == ("+", b"OK"):
            queued[who] = []
        elif called == "exec" or (called in ("discard", "reset") and theirs[0] == "+"):
            queued[who] = None
        if name in ("set", "exec", "getex"):
            # Redis counts a key that was set with a deadline in the past until something reads it.
            for db in (b"15", b"1", b"0"):
                observer[1].call([b"select", db])
                observer[1].call([b"exists", *KEYS])
        if equal and step % 10 == 0:
            ours, theirs = (heard(side) for side in listeners)
            equal = ours == theirs
        if equal and step % 50 == 0:
            pattern, kind = generator.random.choice(PATTERNS), generator.random.choice(["hash", "STRING", "list", "set", "zset"])
            options = f"count 2 match {pattern} type {kind}".encode().split()[: generator.random.choice([0, 2, 4, 6])]
            ours, theirs = (scan(side, options) for side in observer)
            history.append(f"  a whole SCAN with {options}")
            equal = ours == theirs
        seen[name] += 1
        if not equal:
            return "\n".join([*history, f"step {step}\n  smr:   {ours}\n  Redis: {theirs}"])
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smr", type=int, required=True, metavar="PORT")
    parser.add_argument("--redis", type=int, required=True, metavar="PORT")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--steps", type=int, default=1000)
    arguments = parser.parse_args()
    seen: collections.Counter = collections.Counter()
    for seed in range(arguments.seed, arguments.seed + arguments.seeds):
        if difference := run(seed, arguments.steps, [arguments.smr, arguments.redis], seen):
            print(f"{difference}\nreplay with --seed {seed} --seeds 1 --steps {arguments.steps}", file=sys.stderr)
            return 1
    Connection(arguments.smr).call([b"config", b"set", b"notify-keyspace-events", b""])
    print(f"{seen.total()} replies to {len(seen)} different commands agree")
    return 0


if __name__ == "__main__":
    sys.exit(main())
