"""One measurement: a fresh system, a preload, a load, and perhaps a fault."""

import json
import signal
import threading
import time
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Iterator, Optional

from . import profile
from .host import Failed, Host, Process, Scope
from .systems import Etcd, Json, Load, Redis, Smr, System

# A put that went to a dead leader is not answered for seconds, so the client gives up and sends another.
ETCD_RETRY_MS = 50


@dataclass(frozen=True)
class Trial:
    system: str = "smr"
    native: bool = False
    workload: str = "writes"
    in_flight: int = 512
    depth: Optional[int] = None
    rate: Optional[int] = None
    replicas: int = 4
    value_size: int = 64
    # Multiples of --keys and of --seconds.
    keys: float = 1
    length: float = 1
    # Faults. All but `kill` and `rolling` strike the last replica, and last for the whole load.
    kill: Optional[int] = None
    rolling: bool = False
    dead: bool = False
    stopped_and_running_ms: Optional[tuple[int, int]] = None
    equivocates: bool = False
    # Further measurements.
    rejoin: bool = False
    profile: bool = False

    def needs(self) -> set[str]:
        """The programs that it runs besides smr."""
        wanted = {"etcd": self.system == "etcd", "redis-server": self.system == "redis"}
        wanted |= {"equivocator": self.equivocates, "perf": self.profile}
        return {name for name, needed in wanted.items() if needed}

    def run(self, host: Host) -> Json:
        keys, seconds = max(1, round(host.keys * self.keys)), host.seconds * self.length
        shape = (self.in_flight, self.depth, self.rate, self.native)
        load = Load(keys, self.value_size, self.workload, *shape, seconds, min(0.5, seconds / 4))
        with Scope(host) as scope:
            system = self._start(scope)
            preload = finish(scope, scope.spawn("preload", *system.preload(load)), 3600)
            if preload["completed"] != keys:
                raise Failed(f"the preload wrote {preload['completed']} of {keys} keys: {preload['error_causes']}")
            self._prepare(system)
            last = system.nodes[-1]
            with throttled(last, *self.stopped_and_running_ms) if self.stopped_and_running_ms else nullcontext():
                result = self._measure(system, load)
            if isinstance(system, Smr):
                result |= self._examine(system)
            return result | {"system": self.system, "keys": keys}

    def _start(self, scope: Scope) -> System:
        if self.system == "smr":
            return Smr(scope, self.replicas)
        return Etcd(scope) if self.system == "etcd" else Redis(scope)

    def _prepare(self, system: System) -> None:
        if isinstance(system, Etcd):
            system.find_leader()
            if self.kill is not None:
                system.timeout_ms = ETCD_RETRY_MS
        if self.kill is not None:
            system.entry = int(self.kill == 0)
        elif self.dead:
            system.nodes[-1].kill()
        elif self.equivocates and isinstance(system, Smr):
            system.equivocate(self.replicas - 1)
        elif system.host.spread and not self.stopped_and_running_ms:
            system.entry = None

    def _measure(self, system: System, load: Load) -> Json:
        scope = system.scope
        generator = scope.spawn("load", *system.load(load))
        scope.wait("the load to start", lambda: "measuring" in generator.log.read_text() or not generator.running())
        if not generator.running():
            raise Failed(generator.last_words())
        start = time.monotonic()
        recording = profile.Recording(scope, system.nodes, load.seconds) if self.profile else None
        result: Json = {}
        if self.kill is not None:
            time.sleep(load.seconds / 4)
            system.nodes[self.kill].kill()
            if time.monotonic() > start + load.seconds * 0.6:
                raise Failed("the kill came too late in the load")
        elif self.rolling and isinstance(system, Smr):
            for index in range(self.replicas):
                time.sleep(load.seconds / 20)
                system.nodes[index].kill()
                if time.monotonic() > start + load.seconds * 0.95:
                    raise Failed("the load ended before each replica had been killed; raise --seconds")
                time.sleep(load.seconds / 20)
                system.restart(index)
        else:
            result = watch(system, generator, start + load.seconds - 0.1)
        result |= finish(scope, generator, load.seconds + 60)
        if result["misses"]:
            raise Failed(f"{result['misses']} reads found no value after the preload")
        result["peak_mib"] = max(node.peak_mib() for node in system.nodes if node.running())
        return result | ({"samples": recording.samples()} if recording else {})

    def _examine(self, system: Smr) -> Json:
        statuses = [system.status(index) for index in range(self.replicas)]
        result: Json = {name: sum(it.get(name, 0) for it in statuses) for name in ("repairs", "recoveries")}
        if self.equivocates:
            result["forged_frames"] = int(system.nodes[-1].out.read_text().split()[-1])
            if not result["forged_frames"]:
                raise Failed("the equivocator forged nothing")
        if self.rejoin:
            result["restart_seconds"] = system.restart(self.replicas - 1)
            result["catch_up_seconds"] = system.restart(self.replicas - 1, wipe=True)
            result["silence_seconds"] = system.longest_silence
        return result


def finish(scope: Scope, generator: Process, seconds: float) -> Json:
    """A load generator's report. One that counted errors is still a report."""
    scope.wait(f"the {generator.name} to end", lambda: not generator.running(), seconds)
    scope.check_servers()
    try:
        report = json.loads(generator.out.read_text())
    except ValueError:
        raise Failed(generator.last_words()) from None
    if generator.child.returncode and not (report.get("errors") and report.get("completed")):
        raise Failed(generator.last_words())
    return report


def watch(system: System, generator: Process, end: float) -> Json:
    """Until `end`: the cores that are used, and the checkpoints that are certified."""
    processes = [generator, *(node for node in system.nodes if node.running())]
    start, before = time.monotonic(), [it.cpu_seconds() for it in processes]
    checkpoints = set()
    while True:
        if isinstance(system, Smr) and (status := system.status(0)):
            checkpoints.add((status["checkpoint"] or {}).get("slot"))
        if (left := end - time.monotonic()) <= 0:
            break
        time.sleep(min(left, 0.5))
    cores = [(it.cpu_seconds() - was) / (time.monotonic() - start) for it, was in zip(processes, before)]
    return {"generator_cores": cores[0], "server_cores": sum(cores[1:]), "checkpoints": max(len(checkpoints) - 1, 0)}


@contextmanager
def throttled(process: Process, stopped_ms: int, running_ms: int) -> Iterator[None]:
    done = threading.Event()

    def cycle() -> None:
        while not done.is_set():
            process.child.send_signal(signal.SIGSTOP)
            time.sleep(stopped_ms / 1e3)
            process.child.send_signal(signal.SIGCONT)
            time.sleep(running_ms / 1e3)

    thread = threading.Thread(target=cycle)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
