"""Medians, spreads and verdicts, as Markdown."""

import math
import statistics
from dataclasses import dataclass
from typing import Callable, Iterable, Optional, Protocol

from .host import Host
from .systems import Json

# By trial, one result for each repeat. One that could not be measured is `{"failed": why}`.
Results = dict[str, list[Json]]


class Runnable(Protocol):
    def needs(self) -> set[str]: ...

    def run(self, host: Host) -> Json: ...


@dataclass(frozen=True)
class Section:
    """One table. Rows that name the same trial share its results."""

    rows: dict[str, dict[str, Runnable]]
    render: Callable[[list[str], Results], str]
    repeated: bool = True


@dataclass(frozen=True)
class Figure:
    """One quantity over the repeats. It has no values if any repeat failed."""

    values: list[float]
    errors: int = 0

    @staticmethod
    def of(results: Results, trials: Iterable[str], *path: str) -> "Figure":
        """In each repeat, the greatest value among `trials`."""
        repeats = list(zip(*(results[name] for name in trials)))
        runs = [run for repeat in repeats for run in repeat]
        if any("failed" in run for run in runs):
            return Figure([])
        values = [max(dig(run, path) for run in repeat) for repeat in repeats]
        return Figure(values, sum(run.get("errors", 0) for run in runs))

    @property
    def median(self) -> Optional[float]:
        return statistics.median(self.values) if self.values else None

    def over(self, other: "Figure") -> Optional[float]:
        return self.median / other.median if self.median is not None and other.median else None

    def brief(self) -> str:
        return "failed" if self.median is None else number(self.median)

    def __str__(self) -> str:
        spread = f" ({number(min(self.values))}–{number(max(self.values))})" if len(self.values) > 1 else ""
        return self.brief() + spread + (f", {self.errors:,} errors" if self.errors else "")


def dig(run: Json, path: Iterable[str]) -> float:
    for name in path:
        run = run[name]
    return run


def number(value: float) -> str:
    """Three significant digits."""
    if isinstance(value, int) or not value:
        return f"{value:,.0f}"
    digits = 2 - math.floor(math.log10(abs(value)))
    return f"{round(value, digits):,.{max(digits, 0)}f}"


def times(ratio: Optional[float]) -> str:
    return "failed" if ratio is None else f"{number(ratio)}×"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def table(head: list[str], rows: Iterable[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in [head, *rows]]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])
