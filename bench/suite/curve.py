"""Latency against throughput, at fixed rates."""

import math
from typing import Iterator

from .figures import Results, Section, number, table
from .systems import Json
from .trial import Trial

RATES = {
    "smr": [1_000, 4_000, 16_000, 50_000, 100_000, 200_000, 400_000],
    "etcd": [1_000, 2_000, 4_000, 8_000, 16_000],
    "redis": [1_000, 16_000, 100_000, 200_000, 400_000],
}
LOOKS = {"smr": ("smr, 4 replicas", "#0072b2"), "etcd": ("etcd, 3 members", "#d55e00"), "redis": ("Redis, alone", "#009e73")}
IMAGE = "images/latency.svg"
WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 720, 420, 70, 700, 50, 370


def trials(rate: int) -> dict[str, Trial]:
    """More than 512 in flight only makes etcd's queue longer."""
    systems = [system for system, rates in RATES.items() if rate in rates]
    return {f"{it}-{rate}": Trial(it, rate=rate, in_flight=512 if it == "etcd" else 4096) for it in systems}


def is_sustained(run: Json, rate: int) -> bool:
    return "failed" not in run and not run["errors"] and run["per_second"] >= 0.95 * rate


def runs(results: Results, system: str) -> Iterator[tuple[int, Json]]:
    return ((rate, run) for rate in RATES[system] for run in results.get(f"{system}-{rate}", []))


def render(_: list[str], results: Results) -> str:
    def line(system: str) -> list[str]:
        def words(rate: int, run: Json) -> str:
            if "failed" in run:
                return f"{rate:,} (failed)"
            errors = f", {run['errors']:,} errors" if run["errors"] else ""
            return f"{rate:,} (reached {number(run['per_second'])}{errors})"

        missed = [words(rate, run) for rate, run in runs(results, system) if not is_sustained(run, rate)]
        return [LOOKS[system][0], "; ".join(missed) or "none"]

    image = f"![Median and 99th-percentile latency against writes a second]({IMAGE})"
    return f"{image}\n\n" + table(["", "Rates that were not sustained, and are not drawn"], map(line, RATES))


class Axis:
    """Logarithmic, over whole decades."""

    def __init__(self, values: list[float], start: int, end: int):
        low = math.floor(math.log10(min(values, default=1)))
        high = max(math.ceil(math.log10(max(values, default=1))), low + 1)
        self.decades, self.start, self.end = range(low, high + 1), start, end

    def place(self, value: float) -> float:
        share = (math.log10(value) - self.decades[0]) / (len(self.decades) - 1)
        return round(self.start + share * (self.end - self.start), 1)

    def ticks(self) -> list[tuple[float, str]]:
        return [(self.place(10**it), f"{10**it:,.{max(-it, 0)}f}") for it in self.decades]


def plot(results: Results) -> str:
    points = {
        system: [(rate, run["latency_ms"]) for rate, run in runs(results, system) if is_sustained(run, rate)]
        for system in RATES
    }
    every = sum(points.values(), [])
    x = Axis([rate for rate, _ in every], LEFT, RIGHT - 20)
    y = Axis([latency[it] for _, latency in every for it in ("p50", "p99")], BOTTOM, TOP)
    parts = [f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>']
    for at, label in x.ticks():
        parts.append(f'<path d="M{at} {TOP}V{BOTTOM}" stroke="#ddd"/>')
        parts.append(f'<text x="{at}" y="{BOTTOM + 18}" text-anchor="middle">{label}</text>')
    for at, label in y.ticks():
        parts.append(f'<path d="M{LEFT} {at}H{x.end}" stroke="#ddd"/>')
        parts.append(f'<text x="{LEFT - 8}" y="{at + 4}" text-anchor="end">{label}</text>')
    parts.append(f'<text x="{(LEFT + x.end) / 2}" y="{HEIGHT - 10}" text-anchor="middle">Writes a second</text>')
    parts.append(f'<text transform="translate(18 {(TOP + BOTTOM) / 2}) rotate(-90)" text-anchor="middle">Latency, ms</text>')
    parts.append(f'<text x="{x.end}" y="28" text-anchor="end">solid: median; dashed: p99</text>')
    for index, (system, (label, colour)) in enumerate(LOOKS.items()):
        parts.append(f'<text x="{LEFT + 140 * index}" y="28" fill="{colour}" font-weight="bold">{label}</text>')
        for percentile, dashes in [("p50", "none"), ("p99", "5 4")]:
            line = [(x.place(rate), y.place(latency[percentile])) for rate, latency in points[system]]
            path = " ".join(f"{a},{b}" for a, b in line)
            parts.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"/>')
            parts += [f'<circle cx="{a}" cy="{b}" r="3" fill="{colour}"/>' for a, b in line]
    frame = f'viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" font-family="sans-serif" font-size="13"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>', *parts, "</svg>\n"])


SECTION = Section({f"rate-{rate}": trials(rate) for rate in sorted({*sum(RATES.values(), [])})}, render, repeated=False)
