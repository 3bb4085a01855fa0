"""The ledger: 512-byte transactions a second, and the time to a certificate."""

from dataclasses import dataclass
from functools import partial

from .figures import Figure, Results, Section, table, times, verdict
from .host import Host, Scope
from .systems import Json, Smr
from .trial import finish

APPS = {"blocks": "Ordered and certified", "ledger": "Also checked and executed"}


@dataclass(frozen=True)
class LedgerTrial:
    app: str
    senders: int
    batch: int
    length: float = 1

    def needs(self) -> set[str]:
        return set()

    def run(self, host: Host) -> Json:
        seconds = host.seconds * self.length
        with Scope(host) as scope:
            cluster = Smr(scope, app=self.app)
            load = ["--senders", self.senders, "--batch", self.batch, "--bytes", 512]
            command = [host.programs.smr, "ledger", "bench", "--dir", cluster.dir, "--duration", f"{seconds * 1e3:.0f}ms"]
            return finish(scope, scope.spawn("load", *command, *load), seconds + 120)


LOADED, LONE = {"senders": 8, "batch": 128}, {"senders": 1, "batch": 1, "length": 0.4}


def render(names: list[str], results: Results) -> str:
    def line(app: str) -> list[str]:
        loaded, lone = partial(Figure.of, results, [app]), Figure.of(results, [f"{app}-lone"], "latency_ms", "p50")
        latencies = [loaded("latency_ms", it).brief() for it in ("p50", "p99")]
        return [f"{APPS[app]} (`--app {app}`)", str(loaded("per_second")), *latencies, str(lone)]

    text = table(["", "Transactions/s", "Median ms", "p99, ms", "Median ms, 1 in flight"], map(line, names))
    if len(names) == len(APPS):
        ledger = Figure.of(results, ["ledger"], "per_second")
        ratio = ledger.over(Figure.of(results, ["blocks"], "per_second"))
        met = verdict(ratio is not None and ratio >= 0.25 and not ledger.errors)
        text += f"\n\nThe ledger runs at {times(ratio)} of ordering alone. The target is 0.25×: {met}."
    return text


SECTION = Section({app: {app: LedgerTrial(app, **LOADED), f"{app}-lone": LedgerTrial(app, **LONE)} for app in APPS}, render)
