"""The peers that a machine may lack: ZooKeeper, and a second etcd. Each has a table of its own."""

import os
import re
import shutil
from dataclasses import dataclass

from . import zookeeper
from .figures import Figure, Results, Runnable, Section, table, times, verdict
from .host import Failed, Scope, output
from .systems import Etcd, System
from .trial import Trial

ZOOKEEPER, ETCD = "zookeeper", "etcd-current"


@dataclass(frozen=True)
class PeerTrial(Trial):
    def needs(self) -> set[str]:
        return {self.system, "zookeeper_load" if self.system == ZOOKEEPER else "etcd_load"}

    def _start(self, scope: Scope) -> System:
        if self.system == ZOOKEEPER:
            return zookeeper.ZooKeeper(scope)
        return Etcd(scope, os.environ["ETCD_CURRENT"])


@dataclass(frozen=True)
class Row:
    title: str
    quantity: tuple[str, ...]
    in_flight: int
    least_ratio: float | None = None


def absent() -> dict[str, str]:
    """The sections that cannot run here, and why."""
    reasons = {}
    if not (zookeeper.jar().is_file() and shutil.which("java")):
        reasons[ZOOKEEPER] = "install Debian's zookeeper, or set ZOOKEEPER_JAR"
    if not shutil.which(os.environ.get("ETCD_CURRENT", "")):
        reasons[ETCD] = "set ETCD_CURRENT to an etcd program"
    return reasons


def versions(needs: set[str]) -> list[str]:
    for name, why in absent().items():
        if name in needs:
            raise Failed(f"cannot measure {name}: {why}")
    texts = {}
    if ZOOKEEPER in needs:
        texts["ZooKeeper"] = output(*zookeeper.java("version.VersionInfoMain"))
    if ETCD in needs:
        texts["etcd"] = output(os.environ["ETCD_CURRENT"], "--version")
    return [f"{name} {re.findall(r'[0-9]+[.][0-9.]+', text)[0]}" for name, text in texts.items()]


def section(peer: str, title: str, least_ratio: float | None) -> Section:
    rows = {
        f"{peer}-writes": Row("Writes/s, 512 in flight", ("per_second",), 512, least_ratio),
        f"{peer}-latency": Row("Median ms, 1 in flight", ("latency_ms", "p50"), 1),
    }

    def trials(name: str) -> dict[str, Runnable]:
        in_flight = rows[name].in_flight
        return {
            name: PeerTrial(peer, in_flight=in_flight),
            f"{name}-smr": Trial(in_flight=in_flight),
        }

    def line(name: str, results: Results) -> list[str]:
        row = rows[name]
        theirs, ours = (Figure.of(results, [key], *row.quantity) for key in trials(name))
        ratio, target = ours.over(theirs), ["", ""]
        if row.least_ratio:
            met = ratio is not None and ratio >= row.least_ratio and not ours.errors
            target = [f"≥ {row.least_ratio}×", verdict(met)]
        return [row.title, str(theirs), str(ours), times(ratio), *target]

    def render(names: list[str], results: Results) -> str:
        head = ["", title, "smr", "Ratio", "Target", ""]
        return table(head, (line(name, results) for name in names))

    return Section({name: trials(name) for name in rows}, render)


SECTIONS = {ZOOKEEPER: section(ZOOKEEPER, "ZooKeeper", 10), ETCD: section(ETCD, "etcd", None)}
