"""The public items of some crates, read from rustdoc's JSON."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = Any
FORMAT_VERSION = 57

# rustdoc names another crate's item by the module that defines it, which may be private.
PUBLIC_MODULES = {
    "alloc::collections::btree::map": "std::collections",
    "alloc::collections::btree::set": "std::collections",
    "bytes": "bytes",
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
    """One crate. `earlier` are the crates read before it, whose items it may mention."""

    def __init__(self, file: Path, earlier: list["Crate"]) -> None:
        self.json = json.loads(file.read_text())
        if (found := self.json["format_version"]) != FORMAT_VERSION:
            raise SystemExit(f"this reads rustdoc's format {FORMAT_VERSION}, and got {found}")
        self.name = file.stem
        self.earlier = {crate.name: crate for crate in earlier}
        self.exports = list(self.walk(self.item(self.json["root"]), self.name))
        self.by_definition: dict[str, Export] = {}
        for export in sorted(self.exports, key=lambda export: export.path.count("::")):
            if export.crate is self:
                self.by_definition.setdefault(self.definition(export.item["id"]), export)

    def item(self, key: int) -> Json:
        return self.json["index"][str(key)]

    def definition(self, key: int) -> str:
        """The path at which an item is defined, private modules included."""
        return "::".join(self.json["paths"].get(str(key), {"path": ["?"]})["path"])

    def walk(self, module: Json, prefix: str) -> Iterator[Export]:
        yield Export(prefix, self, module)
        for item in map(self.item, module["inner"]["module"]["items"]):
            name, owner = item["name"], self
            if use := item["inner"].get("use"):
                if use["is_glob"]:
                    yield from list(self.walk(self.item(use["id"]), prefix))[1:]
                    continue
                name = use["name"]
                definition = self.definition(use["id"])
                owner = self.earlier.get(definition.split("::")[0], self)
                item = self.item(use["id"]) if owner is self else owner.export(definition).item
            if "module" in item["inner"]:
                yield from owner.walk(item, f"{prefix}::{name}")
            else:
                yield Export(f"{prefix}::{name}", owner, item)

    def export(self, definition: str) -> Export:
        if definition not in self.by_definition:
            raise Unnameable(definition)
        return self.by_definition[definition]

    def path_of(self, export: Export) -> str:
        """The shortest path of the same item in this crate."""
        return self.export(self.definition(export.item["id"])).path

    def path(self, key: int) -> str:
        """A path by which a user can name an item of any crate."""
        definition = self.definition(key)
        crate, *_, name = ["?", "?"] if definition == "?" else definition.split("::")
        if crate in (self.name, "?") or crate in self.earlier:
            return self.earlier.get(crate, self).export(definition).path
        for private, public in PUBLIC_MODULES.items():
            if definition.startswith(f"{private}::"):
                return f"{public}::{name}"
        return f"std{definition[len(crate) :]}" if crate in ("core", "alloc") else definition
