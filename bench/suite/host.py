"""This machine: the programs under test, their ports, and the processes that a run starts."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Callable, Optional, TypeVar

ROOT = Path(__file__).resolve().parents[2]
PORTS = 160
T = TypeVar("T")


class Failed(Exception):
    """A measurement could not be made."""


def output(*command: object) -> str:
    try:
        done = subprocess.run([str(word) for word in command], capture_output=True, text=True)
    except OSError as error:
        raise Failed(f"cannot run {command[0]}: {error.strerror}") from error
    if done.returncode:
        raise Failed(f"{command[0]} failed: {done.stderr.strip()[-500:]}")
    return done.stdout


class Programs:
    """Each is taken from its environment variable, or built in release when first needed."""

    @cached_property
    def smr(self) -> Path:
        return self._find("SMR", ROOT, "smr", "--bin", "smr")

    @cached_property
    def equivocator(self) -> Path:
        return self._find("EQUIVOCATOR", ROOT, "examples/equivocator", "--example", "equivocator")

    @cached_property
    def decision_cost(self) -> Path:
        return self._find("DECISION_COST", ROOT, "examples/decision_cost", "--example", "decision_cost")

    @cached_property
    def etcd_load(self) -> Path:
        return self._find("ETCD_LOAD", ROOT / "bench/etcd-load", "etcd-load")

    @cached_property
    def zookeeper_load(self) -> Path:
        return self._find("ZOOKEEPER_LOAD", ROOT / "bench/zookeeper-load", "zookeeper-load")

    @staticmethod
    def _find(variable: str, package: Path, built: str, *flags: str) -> Path:
        if variable in os.environ:
            path = shutil.which(os.environ[variable])
            if not path:
                raise Failed(f"{variable}={os.environ[variable]} is not a program")
            return Path(path).resolve()
        target = Path(os.environ.get("CARGO_TARGET_DIR", package / "target")).resolve()
        build = ["cargo", "build", "--release", "--locked", "--target-dir", str(target), *flags]
        if subprocess.run(build, cwd=package).returncode:
            raise Failed(f"cannot build {built}; build it yourself and set {variable}")
        return target / "release" / built


@dataclass
class Host:
    programs: Programs
    data: Path
    base_port: int
    seconds: float
    keys: int
    spread: bool

    def describe(self) -> str:
        def field(file: str, name: str) -> str:
            lines = Path(file).read_text().splitlines()
            return next((it.split(":")[1].strip() for it in lines if it.startswith(name)), "unknown")

        memory = int(field("/proc/meminfo", "MemTotal").split()[0]) / 2**20
        return (
            f"{len(os.sched_getaffinity(0))} cores ({field('/proc/cpuinfo', 'model name')}), "
            f"{memory:.0f} GiB, Linux {os.uname().release.split('-')[0]}, {self.filesystem()}; "
            f"a 4 KiB append and its sync take {self._sync_ms():.2f} ms"
        )

    def filesystem(self) -> str:
        return output("df", "--output=fstype", self.data).split()[-1]

    def _sync_ms(self) -> float:
        times = []
        with tempfile.TemporaryFile(dir=self.data, buffering=0) as file:
            for _ in range(101):
                start = time.monotonic()
                file.write(bytes(4096))
                os.fdatasync(file.fileno())
                times.append(time.monotonic() - start)
        return sorted(times)[50] * 1e3

    def check_ports(self) -> None:
        """So that no load ever reaches a server that this run did not start."""
        for port in range(self.base_port, self.base_port + PORTS):
            with socket.socket() as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                try:
                    probe.bind(("127.0.0.1", port))
                except OSError as error:
                    raise Failed(f"port {port}: {error.strerror}; choose another --base-port") from error


class Process:
    """A child with its output in files. Ctrl-C does not reach it: its `Scope` ends it."""

    def __init__(self, command: list[str], log: Path):
        self.name, self.log, self.out = log.name, log.with_suffix(".log"), log.with_suffix(".out")
        self.killed = False
        with self.out.open("w") as out, self.log.open("w") as err:
            try:
                self.child = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                    start_new_session=True,
                    env={**os.environ, "RUST_LOG": "info"},
                )
            except OSError as error:
                raise Failed(f"cannot run {command[0]}: {error.strerror}") from error

    def running(self) -> bool:
        return self.child.poll() is None

    def kill(self) -> None:
        self.killed = True
        self.child.kill()
        self.child.wait()

    def last_words(self) -> str:
        text = self.log.read_text(errors="replace") or self.out.read_text(errors="replace")
        return f"{self.name}: {' / '.join(text.splitlines()[-3:])[-500:]}"

    def cpu_seconds(self) -> float:
        """Valid until `running` or `kill` has seen the process end."""
        fields = Path(f"/proc/{self.child.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024


class Scope(ExitStack):
    """A fresh folder, and the processes that use it. Leaving it ends them and removes it."""

    def __init__(self, host: Host):
        super().__init__()
        host.check_ports()
        self.host = host
        self.servers: list[Process] = []
        self.dir = Path(self.enter_context(tempfile.TemporaryDirectory(dir=host.data, prefix="run-")))

    def spawn(self, name: str, *command: object) -> Process:
        process = Process([str(word) for word in command], self.dir / name)
        self.callback(process.kill)
        return process

    def serve(self, name: str, *command: object) -> Process:
        """Starts a process that must not end by itself."""
        self.servers.append(self.spawn(name, *command))
        return self.servers[-1]

    def check_servers(self) -> None:
        for server in self.servers:
            if not server.killed and not server.running():
                raise Failed(f"a server ended with status {server.child.returncode}: {server.last_words()}")

    def wait(self, what: str, condition: Callable[[], Optional[T]], seconds: float = 60) -> T:
        start = time.monotonic()
        while not (result := condition()):
            self.check_servers()
            waited = time.monotonic() - start
            if waited > seconds:
                raise Failed(f"waited {seconds:.0f} s for {what}")
            time.sleep(min(0.01 + waited / 50, 0.1))
        return result
