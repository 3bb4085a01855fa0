"""Sorts perf's samples of the replicas by what they were doing."""

import re
from collections import Counter

from .host import Failed, Process, Scope, output

# A sample belongs to the first duty with a function on its stack. These are `#[inline(never)]`.
DUTIES = {
    "Sealing the engine's memory": ["Memory::seal"],
    "Invariant checks": ["check_memory", "check_invariants"],
    "Audits": ["audit_log", "audit_snapshots", "audit_state"],
}
SNAPSHOTS = "Snapshots"
REST = "Everything else"


class Recording:
    def __init__(self, scope: Scope, nodes: list[Process], seconds: float):
        self.scope, self.file = scope, scope.dir / "perf.data"
        pids = ",".join(str(node.child.pid) for node in nodes)
        how = ["-e", "cpu-clock", "-F", 299, "--call-graph", "dwarf,16384", "--no-buildid-cache"]
        self.perf = scope.spawn("perf", "perf", "record", *how, "-p", pids, "-o", self.file, "--", "sleep", seconds)

    def samples(self) -> dict[str, int]:
        self.scope.wait("perf to end", lambda: not self.perf.running())
        if self.perf.child.returncode:
            raise Failed(self.perf.last_words())
        symbols = output("nm", "--demangle", self.scope.host.programs.smr)
        for function in sum(DUTIES.values(), []):
            if not holds(symbols, function):
                raise Failed(f"smr has no symbol for {function}, so its samples would be missed")
        text = output("perf", "script", "-i", self.file, "--no-inline", "-F", "comm,ip,sym")
        counts = Counter(duty(sample.strip()) for sample in text.split("\n\n") if sample.strip())
        if not counts[next(iter(DUTIES))]:
            raise Failed("no sample shows sealing, which every step does: perf cannot unwind these stacks")
        return {name: counts[name] for name in [*DUTIES, SNAPSHOTS, REST]}


def holds(text: str, function: str) -> bool:
    return re.search(">?::".join(["", *function.split("::")]) + r"\b", text) is not None


def duty(sample: str) -> str:
    for name, functions in DUTIES.items():
        if any(holds(sample, function) for function in functions):
            return name
    return SNAPSHOTS if sample.split()[0].endswith("-jobs") else REST
