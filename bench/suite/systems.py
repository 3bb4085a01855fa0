"""The three systems, each started fresh on loopback with its default durability."""

import http.client
import json
import shutil
import socket
import time
from dataclasses import dataclass
from typing import Any, Optional

from .host import Process, Scope, output

Json = dict[str, Any]
Command = list[object]


@dataclass(frozen=True)
class Load:
    keys: int
    value_size: int
    workload: str
    in_flight: int
    depth: Optional[int]
    rate: Optional[int]
    native: bool
    seconds: float
    warm_up: float

    def flags(self) -> Command:
        rate = ["--rate", self.rate] if self.rate else []
        return ["--keys", self.keys, "--value-size", self.value_size, "--workload", self.workload, *rate]


def ask(port: int, method: str, path: str) -> Optional[Json]:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=2)
    try:
        connection.request(method, path, "{}" if method == "POST" else None)
        return json.load(connection.getresponse())
    except (OSError, ValueError, http.client.HTTPException):
        return None
    finally:
        connection.close()


class System:
    """Node 0 is the leader, where there is one. Load goes to node `entry`; `None` spreads it."""

    def __init__(self, scope: Scope):
        self.scope, self.host = scope, scope.host
        self.nodes: list[Process] = []
        self.entry: Optional[int] = 0

    def target(self, load: Load) -> Command:
        raise NotImplementedError

    def load(self, load: Load) -> Command:
        shape = ["--in-flight", load.in_flight]
        if load.depth:
            shape += ["--connections", load.in_flight // load.depth]
        times = ["--duration", f"{load.seconds * 1e3:.0f}ms", "--warm-up", f"{load.warm_up * 1e3:.0f}ms"]
        return [self.host.programs.smr, "bench", "--json", *self.target(load), *load.flags(), *shape, *times]

    def preload(self, load: Load) -> Command:
        alone = ["--preload", "--duration", "0s", "--timeout", "2m"]
        return [self.host.programs.smr, "bench", "--json", *self.target(load), *load.flags(), *alone]


class Smr(System):
    def __init__(self, scope: Scope, replicas: int = 4, app: str = "kv", rules: str = ""):
        super().__init__(scope)
        self.dir = scope.dir / "cluster"
        layout = ["--replicas", replicas, "--dir", self.dir, "--base-port", self.host.base_port]
        output(self.host.programs.smr, "init", *layout, "--app", app)
        for shared in self.dir.rglob("cluster.toml"):
            shared.write_text(shared.read_text() + rules)
        self.longest_silence = 0.0
        self.nodes = [self._run(index) for index in range(replicas)]
        scope.wait("a healthy cluster", lambda: all(self.is_ok(index) for index in range(replicas)))

    def _run(self, index: int) -> Process:
        config = self.dir / f"replica-{index}/config.toml"
        return self.scope.serve(f"replica-{index}", self.host.programs.smr, "run", "--config", config)

    def status(self, index: int) -> Json:
        return ask(self.host.base_port + 10 * index + 2, "GET", "/status") or {}

    def is_ok(self, index: int, slot: int = 0) -> bool:
        status = self.status(index)
        return status.get("health") == "ok" and status["applied_slot"] >= slot

    def restart(self, index: int, wipe: bool = False) -> float:
        """The seconds from a killed replica's start until it is healthy and level with its peers."""
        self.nodes[index].kill()
        if wipe:
            shutil.rmtree(self.dir / f"replica-{index}/data")
        peer = (index + 1) % len(self.nodes)
        slot = self.scope.wait("a peer's status", lambda: self.status(peer))["applied_slot"]
        start = time.monotonic()
        self.nodes[index] = self._run(index)
        answered = [start]

        def has_rejoined() -> bool:
            if status := self.status(index):
                answered.append(time.monotonic())
            return status.get("health") == "ok" and status["applied_slot"] >= slot

        self.scope.wait(f"replica {index} to rejoin", has_rejoined, 600)
        self.longest_silence = max(later - earlier for earlier, later in zip(answered, answered[1:]))
        return time.monotonic() - start

    def equivocate(self, index: int) -> None:
        self.nodes[index].kill()
        config = self.dir / f"replica-{index}/config.toml"
        self.nodes[index] = self.scope.serve("equivocator", self.host.programs.equivocator, config)
        self.scope.wait("the equivocator", self.nodes[index].out.read_text)

    def target(self, load: Load) -> Command:
        if load.native:
            return ["--dir", self.dir]
        entries = range(len(self.nodes)) if self.entry is None else [self.entry]
        return ["--redis", ",".join(f"127.0.0.1:{self.host.base_port + 10 * it + 1}" for it in entries)]


class Redis(System):
    def __init__(self, scope: Scope):
        super().__init__(scope)
        place = ["--bind", "127.0.0.1", "--port", self.host.base_port, "--dir", scope.dir]
        durability = ["--appendonly", "yes", "--appendfsync", "always", "--save", ""]
        self.nodes = [scope.serve("redis", "redis-server", *place, *durability)]
        scope.wait("redis-server", self._answers)

    def _answers(self) -> bool:
        try:
            with socket.create_connection(("127.0.0.1", self.host.base_port), timeout=2) as link:
                link.sendall(b"PING\r\n")
                return link.recv(16).startswith(b"+PONG")
        except OSError:
            return False

    def target(self, load: Load) -> Command:
        return ["--redis", f"127.0.0.1:{self.host.base_port}"]


class Etcd(System):
    def __init__(self, scope: Scope, program: str = "etcd"):
        super().__init__(scope)
        self.timeout_ms = 10_000
        self.ports = [self.host.base_port + 10 * index for index in range(3)]
        cluster = ",".join(f"m{port}=http://127.0.0.1:{port + 1}" for port in self.ports)
        for port in self.ports:
            client, peer = f"http://127.0.0.1:{port}", f"http://127.0.0.1:{port + 1}"
            member = ["--name", f"m{port}", "--data-dir", scope.dir / f"m{port}", "--initial-cluster", cluster]
            urls = ["--listen-client-urls", client, "--advertise-client-urls", client]
            urls += ["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]
            self.nodes.append(scope.serve(f"etcd-{port}", program, *member, *urls))
        self.find_leader()

    def find_leader(self) -> None:
        port = self.scope.wait("etcd's election", self._leader)
        index = self.ports.index(port)
        self.ports.insert(0, self.ports.pop(index))
        self.nodes.insert(0, self.nodes.pop(index))

    def _leader(self) -> Optional[int]:
        statuses = {port: ask(port, "POST", "/v3/maintenance/status") or {} for port in self.ports}
        if not all("leader" in status for status in statuses.values()):
            return None
        return next((port for port, it in statuses.items() if it["leader"] == it["header"]["member_id"]), None)

    def target(self, load: Load) -> Command:
        return [self.host.programs.etcd_load, "--port", self.ports[self.entry or 0]]

    def load(self, load: Load) -> Command:
        times = ["--duration-ms", round(load.seconds * 1e3), "--warm-up-ms", round(load.warm_up * 1e3)]
        return [*self.target(load), *load.flags(), "--in-flight", load.in_flight, *times, "--timeout-ms", self.timeout_ms]

    def preload(self, load: Load) -> Command:
        data = ["--keys", load.keys, "--value-size", load.value_size]
        return [*self.target(load), *data, "--workload", "preload", "--in-flight", 8]
