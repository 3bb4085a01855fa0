"""How long a change of members keeps a writer waiting."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from .figures import Figure, Results, Section, table, verdict
from .host import Failed, Host, Scope, output
from .systems import Json, Load, Smr
from .trial import finish

TARGET_MS = 1000
# Clients may reconnect for a moment after the command has returned.
AFTERMATH_SECONDS = 1


def follow(scope: Scope, cluster: Smr, index: int) -> Path:
    """Starts a follower on the ports of replica `index`, and gives its card once it is level."""
    smr, name = scope.host.programs.smr, f"new-{index}"
    home, permit = scope.dir / name, scope.dir / f"{name}.permit"
    address, card = f"127.0.0.1:{scope.host.base_port + 10 * index}", home / "card.toml"
    output(smr, "keygen", "--dir", home, "--name", name, "--address", address)
    output(smr, "admit", "--dir", cluster.dir, "--follower", card, "--out", permit)
    shared = cluster.dir / "cluster.toml"
    output(smr, "join", "--dir", home, "--cluster", shared, "--permit", permit)
    scope.serve(name, smr, "run", "--config", home / "config.toml")
    scope.wait(f"{name} to catch up", lambda: cluster.is_ok(index))
    return card


@dataclass(frozen=True)
class Change:
    """One client increments a counter through replica 0, while `members change` runs."""

    newcomers: int
    flags: tuple[str, ...]

    def needs(self) -> set[str]:
        return set()

    def run(self, host: Host) -> Json:
        with Scope(host) as scope, ThreadPoolExecutor(1) as pool:
            cluster, load = Smr(scope), Load(host.keys, 64, "writes", 1, None, None, False, 0, 0)
            preload = finish(scope, scope.spawn("preload", *cluster.preload(load)), 3600)
            if preload["completed"] != host.keys:
                raise Failed("the preload did not write every key")
            first = len(cluster.nodes)
            cards = [follow(scope, cluster, first + it) for it in range(self.newcomers)]
            flags = [*(word for card in cards for word in ("--add", card)), *self.flags]

            def change() -> float:
                start = time.monotonic()
                output(host.programs.smr, "members", "change", "--dir", cluster.dir, *flags)
                took = time.monotonic() - start
                time.sleep(AFTERMATH_SECONDS)
                return took

            with socket.create_connection(("127.0.0.1", host.base_port + 1), timeout=30) as link:
                changed, count, longest = pool.submit(change), 0, 0.0
                while not changed.done():
                    start, count = time.monotonic(), count + 1
                    link.sendall(b"INCR counter\r\n")
                    if (reply := link.recv(256)) != b":%d\r\n" % count:
                        raise Failed(f"increment {count} got {reply!r}")
                    longest = max(longest, time.monotonic() - start)
            seconds = changed.result()
            if cluster.status(0).get("era") != 1:
                raise Failed("replica 0 is not in the new era")
            return {"pause_ms": longest * 1e3, "command_seconds": seconds}


ROWS = {
    "change-rule": ("A rule", Change(0, ("--set", "sessions=5000"))),
    "change-replace": ("One of four replicas", Change(1, ("--remove", "replica-3"))),
    "change-grow": ("From four to seven", Change(3, ())),
}


def render(names: list[str], results: Results) -> str:
    def line(name: str) -> list[str]:
        pause, command = (Figure.of(results, [name], it) for it in ("pause_ms", "command_seconds"))
        met = pause.median is not None and pause.median < TARGET_MS and not pause.errors
        return [ROWS[name][0], str(pause), f"< {TARGET_MS:,}", verdict(met), command.brief()]

    head = ["Change", "Longest wait for a write, ms", "Target", "", "The command, s"]
    return table(head, map(line, names))


SECTION = Section({name: {name: row[1]} for name, row in ROWS.items()}, render)
