"""The table of targets: four replicas beside three etcd members and one Redis."""

from dataclasses import dataclass, field, replace
from typing import Optional

from .figures import Figure, Results, Section, number, table, times, verdict
from .redis_benchmark import RedisBenchmark
from .trial import Trial

Trials = dict[str, Trial]
RATE, MEDIAN, PAUSE, MEMORY = ("per_second",), ("latency_ms", "p50"), ("longest_pause_ms",), ("peak_mib",)


@dataclass(frozen=True)
class Row:
    title: str
    quantity: tuple[str, ...]
    ours: Trials
    # The ratio is to "etcd", "Redis", or "own". With none, the bound is on the figure itself.
    against: Optional[str]
    bound: float
    others: dict[str, Trials] = field(default_factory=dict)
    own: str = "healthy"

    def trials(self) -> Trials:
        return {name: trial for group in [self.ours, *self.others.values()] for name, trial in group.items()}


def plain(way: str, in_flight: int, workload: str = "writes") -> Trials:
    system = way if way in ("etcd", "redis") else "smr"
    trial = Trial(system, native=way == "native", workload=workload, in_flight=in_flight)
    return {f"{way}-{workload}-{in_flight}": trial}


def peers(in_flight: int, workload: str = "writes") -> dict[str, Trials]:
    return {"etcd": plain("etcd", in_flight, workload), "Redis": plain("redis", in_flight, workload)}


def kills(system: str, nodes: int) -> Trials:
    return {f"{system}-kill-{node}": Trial(system, in_flight=16, length=0.8, kill=node) for node in range(nodes)}


def both_ways(name: str, title: str, quantity: tuple[str, ...], in_flight: int, against: str, bound: float) -> dict[str, Row]:
    others = peers(in_flight) if against == "etcd" else {"Redis": plain("redis", in_flight)}
    return {
        f"{name}-{way}": Row(f"{title}, {words}", quantity, plain(way, in_flight), against, bound, others)
        for way, words in [("port", "Redis port"), ("native", "native")]
    }


def faulty(name: str, what: str, trial: Trial, bound: float) -> dict[str, Row]:
    return {name: Row(f"Writes/s, one replica {what}", RATE, {name: trial}, "own", bound, {"own": plain("port", 512)})}


SINGLE = Trial(native=True, depth=1)
LARGE = Trial(value_size=64 << 10, keys=1 / 1024, in_flight=64)
ROWS = {
    **both_ways("writes-512", "Writes/s, 512 in flight", RATE, 512, "etcd", 12),
    "writes-512-single": Row("The same, native, one call for each write", RATE, {"single": SINGLE}, "etcd", 12, peers(512)),
    **both_ways("writes-64", "Writes/s, 64 in flight", RATE, 64, "etcd", 3),
    **both_ways("writes-4096", "Writes/s, 4,096 in flight", RATE, 4096, "Redis", 0.75),
    "redis-benchmark": Row(
        "Writes/s of `redis-benchmark`, 50 connections",
        RATE,
        {"port-redis-benchmark": RedisBenchmark()},
        "Redis",
        0.6,
        {"Redis": {"redis-redis-benchmark": RedisBenchmark("redis")}},
    ),
    "large-values": Row(
        "Writes/s, values of 64 KiB, 64 in flight",
        RATE,
        {"port-large": LARGE},
        "Redis",
        0.3,
        {"Redis": {"redis-large": replace(LARGE, system="redis")}},
    ),
    **both_ways("latency", "Median ms, 1 in flight", MEDIAN, 1, "etcd", 1),
    "pause-port": Row(
        "Longest pause in ms, any one node killed", PAUSE, kills("smr", 4), "etcd", 0.1, {"etcd": kills("etcd", 3)}
    ),
    "pause-native": Row(
        "The same, native, each killed and restarted",
        PAUSE,
        {"rolling": replace(SINGLE, in_flight=16, length=2, rolling=True)},
        "etcd",
        0.1,
        {"etcd": kills("etcd", 3)},
    ),
    **faulty("dead", "dead", Trial(dead=True), 0.8),
    **faulty("slow-10ms", "stopped for 10 ms in every 20", Trial(stopped_and_running_ms=(10, 10)), 0.8),
    **faulty("slow-90ms", "stopped for 90 ms in every 100", Trial(stopped_and_running_ms=(90, 10)), 0.8),
    **faulty("equivocating", "equivocating in every slot", Trial(equivocates=True), 0.5),
    "reads": Row(
        "Linearizable reads/s, 512 in flight",
        RATE,
        plain("port", 512, "reads"),
        "own",
        1.5,
        {**peers(512, "reads"), "own": plain("port", 512)},
        own="writes",
    ),
    "read-latency": Row(
        "Median ms of a read, 1 in flight",
        MEDIAN,
        plain("port", 1, "reads"),
        "own",
        0.4,
        {**peers(1, "reads"), "own": plain("port", 1)},
        own="writes",
    ),
    "memory": Row("Peak MiB of one node, 512 in flight", MEMORY, {"long": Trial(length=2)}, None, 150, peers(512)),
}


def line(row: Row, results: Results) -> list[str]:
    ours = Figure.of(results, row.ours, *row.quantity)
    others = {name: Figure.of(results, trials, *row.quantity) for name, trials in row.others.items()}
    value = ours.over(others[row.against]) if row.against else ours.median
    more_is_better = row.quantity == RATE
    met = value is not None and not ours.errors and (value >= row.bound if more_is_better else value <= row.bound)
    ratio = f"{times(value)} {row.own if row.against == 'own' else row.against}" if row.against else ""
    target = f"{'≥' if more_is_better else '≤'} {row.bound:.3g}{'×' if row.against else ''}"
    cells = [others.get("etcd", ""), others.get("Redis", ""), ours]
    return [row.title, *map(str, cells), ratio, target, verdict(met)]


def render(names: list[str], results: Results) -> str:
    text = table(["", "etcd", "Redis", "smr", "Ratio", "Target", ""], (line(ROWS[name], results) for name in names))
    runs = [run for repeats in results.values() for run in repeats if run.get("system") == "smr"]
    watched = [run for run in runs if "checkpoints" in run]
    if watched:
        with_checkpoint = sum(run["checkpoints"] > 0 for run in watched)
        text += (
            f"\n\nOf smr's {len(watched)} runs with no kill, {with_checkpoint} included a checkpoint, and the load "
            f"generator took at most {number(max(run['generator_cores'] for run in watched))} cores."
        )
    return text


SECTION = Section({name: row.trials() for name, row in ROWS.items()}, render)
