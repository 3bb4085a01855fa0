#!/usr/bin/env python3
"""Plants the bugs of planted-bugs.toml in a scratch copy, and shows that each is caught.

    scripts/planted-bugs.py [WORD...]    only the bugs whose name has one of the words
    scripts/planted-bugs.py --check      only see that each bug still fits the code

In the copy, target/planted-bugs, each bug stands behind a switch. So it is built
once, and run with one bug at a time.
"""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COPY = ROOT / "target" / "planted-bugs"
SEEDS = os.environ.get("SEEDS", "2000")
SWITCH = """
#[doc(hidden)]
pub fn planted(bug: usize) -> bool {
    static ON: std::sync::LazyLock<Option<usize>> =
        std::sync::LazyLock::new(|| std::env::var("PLANTED").ok()?.parse().ok());
    *ON == Some(bug)
}
"""


def loosely(code: str) -> str:
    """A pattern for `code`, however rustfmt breaks its lines."""
    return r"\s*".join(map(re.escape, re.findall(r"\w+|\S", code)))


def planted_files(bugs: list[dict]) -> dict[str, str]:
    edits: dict[str, list] = {}
    for bug in bugs:
        before, inside, after = map(loosely, re.split("[«»]", bug["at"]))
        found = list(re.finditer(rf"{before}\s*({inside})\s*{after}", (ROOT / bug["file"]).read_text()))
        if len(found) != 1:
            sys.exit(f"{bug['name']}: its place occurs {len(found)} times in {bug['file']}")
        edits.setdefault(bug["file"], []).append((found[0].span(1), bug["number"], bug["becomes"]))
    files = {}
    for name, places in edits.items():
        text = (ROOT / name).read_text()
        switch = "crate::planted" if name.startswith("mvc/") else "smr_mvc::planted"
        for (start, end), number, wrong in sorted(places, reverse=True):
            choice = f"(if {switch}({number}) {{ {wrong} }} else {{ {text[start:end]} }})"
            text = text[:start] + choice + text[end:]
        files[name] = text
    files["mvc/src/lib.rs"] = (ROOT / "mvc/src/lib.rs").read_text() + SWITCH
    return files


def build(files: dict[str, str]) -> dict[str, str]:
    """Builds the copy, and gives the path of each program in it."""
    listing = ["git", "ls-files", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).splitlines():
        source, copy = ROOT / name, COPY / name
        if source.is_file():
            content = files[name].encode() if name in files else source.read_bytes()
            # Cargo rebuilds by modification time.
            if not copy.exists() or copy.read_bytes() != content:
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(content)
    common = "-p smr-mvc -p smr-engine -p smr-sim --target-dir target --message-format json"
    command = f"cargo build {common} --example sweep --example heal"
    command += f" && cargo test {common} --no-run --lib --test sim --test objects"
    output = subprocess.run(command, shell=True, cwd=COPY, stdout=subprocess.PIPE, text=True)
    messages = [json.loads(line) for line in output.stdout.splitlines()]
    if output.returncode != 0:
        notes = [it["message"] for it in messages if "message" in it]
        sys.exit("".join(it["rendered"] for it in notes if it["level"] == "error"))
    return {it["target"]["name"]: it["executable"] for it in messages if it.get("executable")}


def catch(programs: dict[str, str], check: str, number: int | None) -> str | None:
    """Runs one check with one bug or none, and says how it failed, if it did."""
    program, *words = check.split()
    words += ["0", SEEDS, "first"] if program in ("sweep", "heal") else []
    environment = os.environ | {"PLANTED": str(number), "RUST_BACKTRACE": "0"}
    result = subprocess.run([programs[program], *words], env=environment, capture_output=True, text=True)
    if found := re.search(r"^test (\S+) \.\.\. FAILED", result.stdout, re.M):
        return f"`{found[1]}`"
    if found := re.search(r"^seed (\d+) broke (\w+)", result.stdout, re.M):
        return f"seed {found[1]} breaks `{found[2]}`"
    if result.returncode != 0:
        sys.exit(f"{check} ended without a verdict:\n{result.stdout}{result.stderr}")
    return None


def main() -> None:
    bugs = tomllib.loads((ROOT / "scripts" / "planted-bugs.toml").read_text())["bug"]
    for number, bug in enumerate(bugs):
        bug["number"] = number
    files = planted_files(bugs)
    if "--check" in sys.argv:
        return print(f"all {len(bugs)} bugs fit the code")
    bugs = [bug for bug in bugs if any(word in bug["name"] for word in sys.argv[1:] or [""])]
    if not bugs:
        sys.exit("no bug has such a name")

    programs = build(files)
    print("| Planted bug | Caught by |\n|---|---|")
    missed = 0
    for bug in bugs:
        verdicts = [catch(programs, check, bug["number"]) for check in bug["by"]]
        missed += None in verdicts
        cells = (verdict or f"**missed by {check}**" for verdict, check in zip(verdicts, bug["by"]))
        print(f"| {bug['name']} | {'; '.join(cells)} |", flush=True)
    for check in sorted({check for bug in bugs for check in bug["by"]}):
        if verdict := catch(programs, check, None):
            sys.exit(f"the table proves nothing: with no bug, {verdict}")
    if missed:
        sys.exit(f"{missed} of {len(bugs)} bugs were missed")
    print(f"\nAll {len(bugs)} are caught, and with no bug every check passes.")


if __name__ == "__main__":
    main()
