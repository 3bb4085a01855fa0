"""How smr grows with its replicas, its values and its keys, and where its CPU goes."""

import math
from collections import Counter
from functools import partial

from . import profile
from .figures import Figure, Results, Section, number, table, times, verdict
from .trial import Trial

RATE, MEDIAN, P99, MEMORY = ("per_second",), ("latency_ms", "p50"), ("latency_ms", "p99"), ("peak_mib",)

REPLICAS = {f"replicas-{count}": count for count in (4, 7, 10, 16)}
# Larger values have fewer keys, so that the state keeps its size.
VALUES = {
    "values-64": ("64 B", Trial()),
    "values-1k": ("1 KiB", Trial(value_size=1 << 10, keys=1 / 16)),
    "values-64k": ("64 KiB", Trial(value_size=64 << 10, keys=1 / 1024, in_flight=64)),
}
# A larger state has rarer checkpoints, so its run is longer.
KEYS = {f"keys-x{keys}": Trial(keys=keys, length=length, rejoin=True) for keys, length in [(1, 2), (10, 6), (100, 48)]}
# With ten times the keys, each may be worse by this factor.
KEY_COLUMNS = {
    "Writes/s": (RATE, 2),
    "p99, ms": (P99, 2),
    "Peak MiB": (MEMORY, 10),
    "Restart, s": (("restart_seconds",), 10),
    "Catch-up, s": (("catch_up_seconds",), 10),
}


def replicas(names: list[str], results: Results) -> str:
    def line(name: str) -> list[str]:
        loaded, lone = partial(Figure.of, results, [name]), Figure.of(results, [f"{name}-lone"], *MEDIAN)
        return [str(REPLICAS[name]), str(loaded(*RATE)), loaded(*P99).brief(), str(lone), loaded(*MEMORY).brief()]

    text = table(["Replicas", "Writes/s", "p99, ms", "Median ms, 1 in flight", "Peak MiB"], map(line, names))
    return text + (round_cost(*names[-2:], results) if len(names) > 1 else "")


def round_cost(smaller: str, larger: str, results: Results) -> str:
    def cpu_per_write(name: str) -> Figure:
        lone = partial(Figure.of, results, [f"{name}-lone"])
        return Figure([cores / rate for cores, rate in zip(lone("server_cores").values, lone(*RATE).values)])

    ratio, (few, many) = cpu_per_write(larger).over(cpu_per_write(smaller)), (REPLICAS[smaller], REPLICAS[larger])
    if not ratio:
        return ""
    power = math.log(ratio, many / few)
    return (
        f"\n\nFrom {few} to {many} replicas, the whole cluster's CPU for a lone write grows as n to the power {power:.1f}. "
        f"The target is 3: {verdict(power <= 3)}."
    )


def values(names: list[str], results: Results) -> str:
    def line(name: str) -> list[str]:
        (size, trial), figure = VALUES[name], partial(Figure.of, results, [name])
        volume = Figure([rate * trial.value_size / 2**20 for rate in figure(*RATE).values])
        rest = [volume, figure(*P99), figure(*MEMORY)]
        return [size, figure("keys").brief(), str(trial.in_flight), str(figure(*RATE)), *(it.brief() for it in rest)]

    return table(["Value", "Keys", "In flight", "Writes/s", "MiB/s", "p99, ms", "Peak MiB"], map(line, names))


def keys(names: list[str], results: Results) -> str:
    def line(name: str, smaller: str) -> list[str]:
        figure, cells = partial(Figure.of, results, [name]), []
        for path, factor in KEY_COLUMNS.values():
            cells.append(str(figure(*path)) if path == RATE else figure(*path).brief())
            if smaller in names:
                ratio = figure(*path).over(Figure.of(results, [smaller], *path))
                met = ratio is not None and (ratio >= 1 / factor if path == RATE else ratio <= factor)
                cells[-1] += f" ({times(ratio)}, {verdict(met and not figure(*path).errors)})"
        silence = figure("silence_seconds")
        cells.append(f"{silence.brief()} ({verdict(silence.median is not None and silence.median <= 1)})")
        return [figure("keys").brief(), *cells, figure("seconds").brief(), figure("checkpoints").brief()]

    smaller = dict(zip(KEYS, ["", *KEYS]))
    return table(["Keys", *KEY_COLUMNS, "Silence, s", "Run, s", "Checkpoints"], (line(name, smaller[name]) for name in names))


PROFILES = {
    "cpu-512": ("512 in flight", Trial(length=2, profile=True)),
    "cpu-1": ("1 in flight", Trial(in_flight=1, length=2, profile=True)),
}


def cpu(names: list[str], results: Results) -> str:
    duties = [*profile.DUTIES, profile.SNAPSHOTS]

    def column(name: str) -> list[str]:
        if any("failed" in run for run in results[name]):
            return ["failed"] * (len(duties) + 3)
        counts = sum((Counter(run["samples"]) for run in results[name]), Counter())
        total, parts = sum(counts.values()), [counts[duty] for duty in duties]
        return [*(f"{part / total:.1%}" for part in [*parts, sum(parts)]), verdict(sum(parts) < 0.05 * total), number(total)]

    rows = zip([*duties, "All of these", "Target: under 5%", "Samples"], *map(column, names))
    return table(["Share of the replicas' CPU", *(PROFILES[name][0] for name in names)], map(list, rows))


def by_replicas(name: str, count: int) -> dict[str, Trial]:
    return {name: Trial(replicas=count), f"{name}-lone": Trial(replicas=count, in_flight=1, keys=0.01, length=0.4)}


SECTIONS = {
    "replicas": Section({name: by_replicas(name, count) for name, count in REPLICAS.items()}, replicas),
    "values": Section({name: {name: trial} for name, (_, trial) in VALUES.items()}, values),
    "keys": Section({name: {name: trial} for name, trial in KEYS.items()}, keys, repeated=False),
    "cpu": Section({name: {name: trial} for name, (_, trial) in PROFILES.items()}, cpu, repeated=False),
}
