"""Chooses the trials, runs them in turn, and writes the results."""

import argparse
import json
import re
import signal
import sys
import time
from pathlib import Path

from . import curve, growth, ledger, members, optional, printed, targets, upkeep
from .figures import Section, number
from .host import PORTS, ROOT, Failed, Host, Programs, output
from .systems import Json

SECTIONS: dict[str, Section] = {
    "targets": targets.SECTION,
    **optional.SECTIONS,
    **growth.SECTIONS,
    "upkeep": upkeep.SECTION,
    "members": members.SECTION,
    "curve": curve.SECTION,
    "ledger": ledger.SECTION,
    **printed.SECTIONS,
}
GROUPS = {"growth": ["replicas", "values", "keys"]}
# Checkpoints of 100,000 keys fall every 4 to 5 s.
SECONDS, KEYS = 5, 100_000
Chosen = dict[str, list[str]]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Measures smr beside etcd and Redis, and prints Markdown tables.",
        epilog="SMR, EQUIVOCATOR, DECISION_COST, ETCD_LOAD and ZOOKEEPER_LOAD name programs to use; the others are built in "
        "release. ETCD_CURRENT names a second etcd, and ZOOKEEPER_JAR another ZooKeeper than Debian's.",
    )
    add = parser.add_argument
    add("--sections", metavar="A,B", help=f"of {', '.join([*SECTIONS, *GROUPS])} (default: all)")
    add("--rows", metavar="A,B", help="only these rows; `writes-64` stands for `writes-64-port` and `writes-64-native`")
    add("--list", action="store_true", help="print the sections and their rows")
    add("--seconds", type=float, default=SECONDS, help="the length of an ordinary run (default: %(default)s)")
    add("--repeats", type=int, default=3, help="runs for each figure that has a spread (default: %(default)s)")
    add("--keys", type=int, default=KEYS, help="keys in an ordinary run (default: %(default)s)")
    add("--spread", action="store_true", help="spread connections over all of a healthy cluster's Redis ports")
    add("--data", type=Path, default=ROOT / "target/bench", help="a folder on the disk to measure (default: target/bench)")
    add("--base-port", type=int, default=10_100, help=f"the first of {PORTS} free ports (default: %(default)s)")
    add("--json", type=Path, help="where every run's figures go (default: DATA/results-TIME.json)")
    add("--from", dest="source", type=Path, metavar="JSON", help="run nothing, and take the results from this file")
    add("--publish", type=Path, nargs="?", const=ROOT / "docs", metavar="DIR", help="write into DIR/performance.md (default: docs)")
    options = parser.parse_args()
    if not (options.seconds >= 0.5 and options.repeats > 0 and options.keys > 0 and 0 < options.base_port <= 65_536 - PORTS):
        parser.error("--seconds must be at least 0.5, --repeats and --keys at least 1, and --base-port a port")
    if options.publish and options.rows:
        parser.error("--publish takes whole sections, so that a table comes from one run")
    return options


def choose(sections: str | None, rows: str | None) -> Chosen:
    names = [it for name in sections.split(",") for it in GROUPS.get(name, [name])] if sections else list(SECTIONS)
    if unknown := [name for name in names if name not in SECTIONS]:
        raise Failed(f"there is no section {unknown[0]!r}; see --list")
    chosen = {name: list(SECTIONS[name].rows) for name in names}
    if not rows:
        return chosen
    kept = set()
    for wanted in rows.split(","):
        found = {row for row in sum(chosen.values(), []) if f"{row}-".startswith(f"{wanted}-")}
        if not found:
            raise Failed(f"there is no row {wanted!r}; see --list")
        kept |= found
    return {name: [row for row in every if row in kept] for name, every in chosen.items() if kept & set(every)}


def trials_of(name: str, rows: list[str]) -> dict:
    return {key: trial for row in rows for key, trial in SECTIONS[name].rows[row].items()}


def prepare(host: Host, needs: set[str]) -> list[str]:
    """Builds or finds each program before anything is measured. Returns the peers' versions."""
    output(host.programs.smr, "--version")
    for program in needs & {"equivocator", "decision_cost", "etcd_load", "zookeeper_load"} | ({"etcd_load"} if "etcd" in needs else set()):
        getattr(host.programs, program)
    texts = {name: output(name, "--version") for name in sorted(needs & {"etcd", "redis-server", "perf"})}
    return [f"{name} {re.findall(r'[0-9]+[.][0-9.]+', text)[0]}" for name, text in texts.items()] + optional.versions(needs)


def measure(options: argparse.Namespace, chosen: Chosen) -> Json:
    options.data.mkdir(parents=True, exist_ok=True)
    host = Host(Programs(), options.data.resolve(), options.base_port, options.seconds, options.keys, options.spread)
    if host.filesystem() in ("tmpfs", "ramfs"):
        raise Failed(f"{host.data} is in memory, where a sync costs nothing; give --data a folder on a disk")
    host.check_ports()
    plans = {name: trials_of(name, rows) for name, rows in chosen.items()}
    versions = {name: prepare(host, set().union(*(it.needs() for it in plan.values()))) for name, plan in plans.items()}
    path = options.json or host.data / time.strftime("results-%Y%m%d-%H%M%S.json")
    settings = {name: getattr(options, name) for name in ("seconds", "keys", "spread")}
    record: Json = {"version": 1, "hardware": host.describe(), **settings, "sections": {}}
    note(f"results go to {path}")
    for name, plan in plans.items():
        repeats, results = options.repeats if SECTIONS[name].repeated else 1, {key: [] for key in plan}
        part = {"rows": chosen[name], "repeats": repeats, "peers": versions[name], "whole": False, "results": results}
        record["sections"][name] = part
        for repeat in range(repeats):
            # Every other pass goes backwards, so that a drift in the machine favours no system.
            for index, key in enumerate(reversed(plan) if repeat % 2 else plan):
                try:
                    run = plan[key].run(host)
                except Failed as failure:
                    run = {"failed": str(failure)}
                results[key].append(run)
                done, total = repeat * len(plan) + index + 1, repeats * len(plan)
                part["whole"] = done == total
                path.write_text(json.dumps(record, indent=1))
                note(f"{name} {done}/{total} {key}: {summary(run)}")
    return record


def summary(run: Json) -> str:
    if "failed" in run:
        return f"FAILED: {run['failed']}"
    words = [f"{number(run['per_second'])}/s"] if "per_second" in run else []
    words += [f"{name} {number(run['latency_ms'][name])} ms" for name in ("p50", "p99") if run.get("latency_ms")]
    names = ["longest_pause_ms", "peak_mib", "server_cores", "generator_cores", "checkpoints", "errors", "repairs", "recoveries"]
    return ", ".join(words + [f"{name} {number(run[name])}" for name in names if run.get(name)]) or "done"


def render(record: Json, name: str) -> str:
    part = record["sections"][name]
    text = SECTIONS[name].render(part["rows"], part["results"])
    runs = [run for repeats in part["results"].values() for run in repeats]
    for trouble in ("repairs", "recoveries"):
        if count := sum(run.get(trouble, 0) for run in runs):
            text += f"\n\nThe replicas counted {count} {trouble} in these runs."
    is_whole = part["rows"] == list(SECTIONS[name].rows)
    flags = [f"--sections {name}" if is_whole else f"--rows {','.join(part['rows'])}"]
    flags += [f"--repeats {part['repeats']}"] * SECTIONS[name].repeated
    flags += [f"--{it} {record[it]:.12g}" for it, usual in [("seconds", SECONDS), ("keys", KEYS)] if record[it] != usual]
    flags += ["--spread"] * record["spread"]
    peers = f", with {' and '.join(part['peers'])}" if part["peers"] else ""
    return f"{text}\n\nFrom `bench/run {' '.join(flags)}`{peers}."


def publish(record: Json, names: list[str], docs: Path) -> None:
    page = docs / "performance.md"
    text = page.read_text()
    for name in names:
        if record["sections"][name]["rows"] != list(SECTIONS[name].rows):
            raise Failed(f"these results hold only some rows of {name}")
    for name, body in [("hardware", f"{record['hardware']}."), *((name, render(record, name)) for name in names)]:
        begin, end = f"<!-- begin {name} -->\n", f"<!-- end {name} -->"
        if begin not in text or end not in text:
            raise Failed(f"{page} has no markers for {name}")
        text = f"{text.split(begin)[0]}{begin}\n{body}\n\n{end}{text.split(end)[1]}"
    if "curve" in names:
        (docs / curve.IMAGE).parent.mkdir(exist_ok=True)
        (docs / curve.IMAGE).write_text(curve.plot(record["sections"]["curve"]["results"]))
    page.write_text(text)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def stop(number: int, _: object) -> None:
    """Unwinds through every `Scope`. A second signal must not cut that short."""
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, signal.SIG_IGN)
    sys.exit(128 + number)


def main() -> int:
    options = arguments()
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, stop)
    try:
        chosen = choose(options.sections, options.rows)
        if options.list:
            print("\n".join(f"{name}: {' '.join(rows)}" for name, rows in chosen.items()))
            return 0
        if not (options.source or options.sections or options.rows):
            for name, why in optional.absent().items():
                note(f"leaving out {name}: {why}")
                del chosen[name]
        record = json.loads(options.source.read_text()) if options.source else measure(options, chosen)
        names = [name for name, part in record["sections"].items() if name in chosen and part["whole"]]
        if not names:
            raise Failed("these results hold no finished section")
        print("\n\n".join(f"## {name}\n\n{render(record, name)}" for name in names))
        if options.publish:
            publish(record, names, options.publish)
    except (Failed, OSError, json.JSONDecodeError) as failure:
        note(f"error: {failure}")
        return 1
    results = [runs for name in names for runs in record["sections"][name]["results"].values()]
    return int(any("failed" in run for runs in results for run in runs))
