"""What a large state takes on disk, and how soon damage to it is found."""

import os
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .figures import Figure, Results, Section, table, verdict
from .host import Failed, Host, Process, Scope
from .systems import Json, Load, Smr
from .trial import finish

# Multiples of --keys and of --seconds.
KEYS, LENGTH = 20, 12
PIECE = 16 << 20


def preloaded(scope: Scope, rules: str = "") -> tuple[Smr, Load]:
    keys, seconds = scope.host.keys * KEYS, scope.host.seconds * LENGTH
    cluster, load = (
        Smr(scope, rules=rules),
        Load(keys, 64, "writes", 4096, None, None, False, seconds, 0),
    )
    if finish(scope, scope.spawn("preload", *cluster.preload(load)), 3600)["completed"] != keys:
        raise Failed("the preload did not write every key")
    return cluster, load


def sizes(folder: Path) -> dict[str, int]:
    found = {}
    for file in folder.iterdir():
        with suppress(FileNotFoundError):
            found[file.name] = file.stat().st_size
    return found


@dataclass(frozen=True)
class DiskUse:
    rules: str = ""

    def needs(self) -> set[str]:
        return set()

    def run(self, host: Host) -> Json:
        with Scope(host) as scope:
            cluster, load = preloaded(scope, self.rules)
            generator, peak, state = scope.spawn("load", *cluster.load(load)), 0, 0
            end = time.monotonic() + load.seconds
            while time.monotonic() < end:
                files = sizes(cluster.dir / "replica-0/data")
                peak = max(peak, sum(files.values()))
                state = max([state, *(files[name] for name in files if name.startswith("snap-"))])
                time.sleep(0.05)
            if not state:
                raise Failed("no checkpoint fell in the run; raise --seconds")
            return finish(scope, generator, 60) | {"figure": peak / state}


def spoil(process: Process, value: bytes) -> None:
    """Flips a bit of each copy of `value` on the heap of a child of this program."""
    proc, copies = Path(f"/proc/{process.child.pid}"), 0
    mappings = [line.split() for line in (proc / "maps").read_text().splitlines()]
    heaps = [it[0] for it in mappings if it[1] == "rw-p" and it[4] == "0"]
    with (proc / "mem").open("r+b", buffering=0) as memory:
        for start, end in ([int(edge, 16) for edge in heap.split("-")] for heap in heaps):
            for offset in range(start, end, PIECE):
                with suppress(OSError):
                    piece = os.pread(memory.fileno(), min(PIECE + len(value), end - offset), offset)
                    place = -1
                    while (place := piece.find(value, place + 1)) >= 0:
                        copies += os.pwrite(memory.fileno(), bytes([value[0] ^ 1]), offset + place)
    if not copies:
        raise Failed("the value is not in the replica's memory")


@dataclass(frozen=True)
class Damage:
    """At the worst moment, just after a checkpoint, and at the replica that audits last."""

    def needs(self) -> set[str]:
        return set()

    def run(self, host: Host) -> Json:
        with Scope(host) as scope:
            (cluster, _), value = preloaded(scope), os.urandom(16).hex().encode()
            with socket.create_connection(("127.0.0.1", host.base_port + 1), timeout=10) as link:
                link.sendall(b"SET unread %s\r\n" % value)
                if link.recv(64) != b"+OK\r\n":
                    raise Failed("the value to damage was not written")
            last = len(cluster.nodes) - 1

            def is_at_checkpoint() -> bool:
                status = cluster.status(last)
                return (
                    bool(status)
                    and (status["checkpoint"] or {}).get("slot") == status["applied_slot"]
                )

            scope.wait("a checkpoint", is_at_checkpoint, 600)
            start = time.monotonic()
            spoil(cluster.nodes[last], value)
            scope.wait("the repair", lambda: cluster.status(last).get("repairs"), 600)
            return {"figure": time.monotonic() - start}


ROWS: dict[str, tuple[str, DiskUse | Damage, int]] = {
    "disk-default": ("Peak disk of one replica, in multiples of its state", DiskUse(), 5),
    "disk-tight": (
        "The same, with `rules.log_percent = 50`",
        DiskUse("rules.log_percent = 50\n"),
        5,
    ),
    "damage": ("Seconds until damage to memory that nobody reads is repaired", Damage(), 30),
}


def render(names: list[str], results: Results) -> str:
    def line(name: str) -> list[str]:
        (title, trial, most), figure = ROWS[name], Figure.of(results, [name], "figure")
        rate = Figure.of(results, [name], "per_second") if isinstance(trial, DiskUse) else ""
        met = figure.median is not None and figure.median <= most and not figure.errors
        return [title, str(figure), str(rate), f"≤ {most}", verdict(met)]

    return table(["", "smr", "Writes/s", "Target", ""], map(line, names))


SECTION = Section({name: {name: row[1]} for name, row in ROWS.items()}, render, repeated=False)
