"""The public items of some crates, read from rustdoc's JSON."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = Any
# The path at which an item is defined, private modules included, and its kind.
Definition = tuple[str, str]
FORMAT_VERSION = 57

# rustdoc names another crate's item by the module that defines it, which may be private.
PUBLIC_MODULES = {
    "alloc::collections::btree::map": "std::collections",
    "alloc::collections::btree::set": "std::collections",
    "bytes": "bytes",
    "clap_builder": "clap",
    "core::convert": "std::convert",
    "core::future": "std::future",
    "core::iter": "std::iter",
    "core::net": "std::net",
    "core::num": "std::num",
    "core::ops": "std::ops",
    "core::panic": "std::panic",
    "core::str": "std::str",
    "core::task": "std::task",
    "futures_core::stream": "futures_util::stream",
    "rand_core": "rand",
    "serde_core::de": "serde::de",
    "serde_core::ser": "serde::ser",
    "std::io": "std::io",
    "tokio::io": "tokio::io",
    "tokio::net": "tokio::net",
    "tokio::runtime::task": "tokio::task",
}


class Unnameable(Exception):
    """A signature mentions a type to which no documented path leads."""


@dataclass
class Export:
    """One public path, and the item that it leads to."""

    path: str
    crate: "Crate"
    item: Json


class Crate:
    """One crate's items."""

    def __init__(self, file: Path, api: "Api") -> None:
        self.json = json.loads(file.read_text())
        if (found := self.json["format_version"]) != FORMAT_VERSION:
            raise SystemExit(f"this reads rustdoc's format {FORMAT_VERSION}, and got {found}")
        self.api = api
        self.root = self.item(self.json["root"])
        own = (item for item in self.json["index"].values() if item["crate_id"] == 0)
        self.defined = {self.definition(item["id"]): item for item in own}

    def item(self, key: int) -> Json:
        return self.json["index"][str(key)]

    def definition(self, key: int) -> Definition:
        entry = self.json["paths"].get(str(key), {"path": ["?"], "kind": "?"})
        return "::".join(entry["path"]), entry["kind"]

    def follow(self, key: int) -> tuple["Crate", Json]:
        """The item that a `use` names, in whichever of our crates it is."""
        if str(key) in self.json["index"]:
            return self, self.item(key)
        definition = self.definition(key)
        owner = self.api.crates[definition[0].split("::")[0]]
        return owner, owner.defined[definition]

    def exports(self, module: Json, prefix: str) -> Iterator[Export]:
        """All that a module makes public, in its submodules too."""
        for item in map(self.item, module["inner"]["module"]["items"]):
            use = item["inner"].get("use")
            path = f"{prefix}::{(use or item)['name']}"
            owner, target = self.follow(use["id"]) if use else (self, item)
            if use and use["is_glob"]:
                yield from owner.exports(target, prefix)
                continue
            yield Export(path, owner, target)
            if "module" in target["inner"]:
                yield from owner.exports(target, path)

    def path(self, key: int) -> str:
        """A path by which a user can name an item of any crate."""
        definition = self.definition(key)
        if definition in self.api.paths:
            return self.api.paths[definition]
        path = definition[0]
        crate, name = path.split("::")[0], path.split("::")[-1]
        if crate == "?" or crate in self.api.crates:
            raise Unnameable(path)
        for private, public in PUBLIC_MODULES.items():
            if path.startswith(f"{private}::"):
                return f"{public}::{name}"
        return f"std{path.removeprefix(crate)}" if crate in ("core", "alloc") else path


class Api:
    """What the `stable` crates make public. They may re-export from the others in `docs`."""

    def __init__(self, docs: Path, stable: list[str]) -> None:
        self.crates = {file.stem: Crate(file, self) for file in docs.glob("smr_*.json")}
        self.exports: dict[str, list[Export]] = {}
        # The shortest path of each item, in the first crate that has it.
        self.paths: dict[Definition, str] = {}
        for name in stable:
            crate = self.crates[name]
            self.exports[name] = [Export(name, crate, crate.root), *crate.exports(crate.root, name)]
            for export in sorted(self.exports[name], key=lambda export: export.path.count("::")):
                self.paths.setdefault(export.crate.definition(export.item["id"]), export.path)
