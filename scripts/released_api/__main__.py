"""Writes `tests/tests/released_api/`, the program that uses all of the public API.

Run `python3 scripts/released_api` at the root of the checkout when making a release, and at no
other time: from then on, a change that would break a user's build breaks that program's.
Its `main.rs` lists the crates whose API is stable.
"""

import json
import os
import re
import subprocess
from pathlib import Path

from crates import Api, Export, Unnameable
from uses import Use, uses_of

FOLDER = Path("tests/tests/released_api")
HEADER = "// Written by `scripts/released_api` from the last release. Do not edit."


def read_api(stable: list[str]) -> Api:
    # rustdoc's JSON is unstable, and RUSTC_BOOTSTRAP lets a stable toolchain write it.
    unstable = {"RUSTC_BOOTSTRAP": "1", "RUSTDOCFLAGS": "-Z unstable-options --output-format json"}
    command = ["cargo", "doc", "--workspace", "--no-deps", "--lib"]
    subprocess.run(command, env=os.environ | unstable, check=True)
    return Api(Path(os.environ.get("CARGO_TARGET_DIR", "target")) / "doc", stable)


def program(exports: list[Export]) -> list[Use]:
    lines = [Use(HEADER), Use("use super::*;")]
    for export in sorted(exports, key=lambda export: export.path):
        try:
            unique = {use.code: use for use in uses_of(export)}
        except Unnameable as private:
            raise SystemExit(f"{export.path} mentions {private}, which users cannot name") from None
        lines += [Use(""), *unique.values()]
    return lines


def rejected_lines() -> set[tuple[str, int]]:
    """The crate and the index of each line that does not compile."""
    command = ["cargo", "check", "--workspace", "--test", FOLDER.name, "--message-format=json"]
    result = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    messages = [json.loads(line).get("message") for line in result.stdout.splitlines()]
    errors = [message for message in messages if message and message["level"] == "error"]
    lines = {
        (Path(span["file_name"]).stem, span["line_start"] - 1)
        for error in errors
        for span in error["spans"]
        if span["is_primary"]
    }
    if result.returncode and not lines:
        raise SystemExit("cargo failed, and named no line")
    return lines


def main() -> None:
    names = re.findall(r"^mod (\w+)_uses;", (FOLDER / "main.rs").read_text(), re.MULTILINE)
    files = {f"{name}_uses": program(exports) for name, exports in read_api(names).exports.items()}
    while True:
        for name, lines in files.items():
            (FOLDER / f"{name}.rs").write_text("".join(f"{line.code}\n" for line in lines))
        if not (rejected := rejected_lines()):
            return
        for name, at in sorted(rejected, reverse=True):
            line = files[name].pop(at)
            if not line.guess:
                raise SystemExit(f"{name}.rs:{at + 1} must compile, and does not: {line.code}")
            print(f"does not hold: {line.code}")


main()
