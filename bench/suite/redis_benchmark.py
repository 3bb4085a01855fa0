"""Redis's own load generator, as people run it: 50 connections, and no pipeline."""

import csv
from dataclasses import dataclass

from .host import Failed
from .systems import Json, Load, Smr, System
from .trial import Trial

# It runs for a number of requests and not for a time, so this many stand for a second.
REQUESTS_PER_SECOND = 20_000


@dataclass(frozen=True)
class RedisBenchmark(Trial):
    def _measure(self, system: System, load: Load) -> Json:
        scope = system.scope
        port = system.host.base_port + isinstance(system, Smr)
        size = ["-n", round(load.seconds * REQUESTS_PER_SECOND), "-r", load.keys]
        command = ["-h", "127.0.0.1", "-p", port, "-t", "set", "-d", load.value_size, *size]
        generator = scope.spawn("load", "redis-benchmark", *command, "--csv")
        scope.wait("redis-benchmark to end", lambda: not generator.running(), load.seconds * 60)
        scope.check_servers()
        reports = list(csv.DictReader(generator.out.read_text().splitlines()))
        if generator.child.returncode or not reports:
            raise Failed(generator.last_words())
        return {"per_second": float(reports[0]["rps"])}
