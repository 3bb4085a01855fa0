"""Three ZooKeeper servers on loopback, at their default durability."""

import os
import socket
from pathlib import Path

from .host import Scope
from .systems import Command, Load, System

# Its code is compiled as it runs, so it gets this much load before any counts.
WARM_UP_MS = 40_000
SERVERS = 3


def jar() -> Path:
    return Path(os.environ.get("ZOOKEEPER_JAR", "/usr/share/java/zookeeper.jar"))


def java(main_class: str) -> Command:
    return ["java", "-cp", jar(), f"org.apache.zookeeper.{main_class}"]


def mode(port: int) -> str | None:
    """`leader` or `follower`, once the server is one."""
    try:
        with socket.create_connection(("127.0.0.1", port), timeout=2) as link:
            link.sendall(b"srvr")
            lines = link.makefile().read().splitlines()
    except OSError:
        return None
    return next((line.split()[1] for line in lines if line.startswith("Mode: ")), None)


class ZooKeeper(System):
    def __init__(self, scope: Scope):
        super().__init__(scope)
        self.ports = [self.host.base_port + 10 * index for index in range(SERVERS)]
        for index in range(SERVERS):
            server = java("server.quorum.QuorumPeerMain")
            self.nodes.append(scope.serve(f"zookeeper-{index}", *server, self._configure(index)))
        self.leader = scope.wait("ZooKeeper's election", self._leader)

    def _configure(self, index: int) -> Path:
        data = self.scope.dir / f"data-{index}"
        data.mkdir()
        (data / "myid").write_text(str(index))
        lines = [
            "tickTime=2000",
            "initLimit=10",
            "syncLimit=5",
            "admin.enableServer=false",
            f"dataDir={data}",
            "clientPortAddress=127.0.0.1",
            f"clientPort={self.ports[index]}",
            *(f"server.{i}=127.0.0.1:{port + 1}:{port + 2}" for i, port in enumerate(self.ports)),
        ]
        config = data / "zoo.cfg"
        config.write_text("\n".join(lines))
        return config

    def _leader(self) -> int | None:
        modes = [mode(port) for port in self.ports]
        return self.ports[modes.index("leader")] if all(modes) and "leader" in modes else None

    def target(self, load: Load) -> Command:
        return [self.host.programs.zookeeper_load, "--port", self.leader]

    def load(self, load: Load) -> Command:
        times = ["--duration-ms", round(load.seconds * 1e3), "--warm-up-ms", WARM_UP_MS]
        return [*self.target(load), *load.flags(), "--in-flight", load.in_flight, *times]

    def preload(self, load: Load) -> Command:
        data = ["--keys", load.keys, "--value-size", load.value_size]
        return [*self.target(load), *data, "--workload", "preload", "--in-flight", 8]
