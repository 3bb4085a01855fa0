#!/usr/bin/env python3
"""Fails if files or folders of one crate import each other in a circle.

A file imports another when its code names an item that the other defines, by any path and
through any re-export. `mod` and `pub use` only arrange names, so they import nothing, and code
under `#[cfg(test)]` may import anything. In each folder, the imports among its files and its
subfolders, each taken as a whole, must run one way.

It reads source text and knows no types, so it does not see a method call on a value whose type
the file never names.
"""

import argparse
import graphlib
import itertools
import json
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

TOKEN = re.compile(
    r"""(?P<ignored>//[^\n]* | /\*.*?\*/ | [bc]?r(?P<fence>\#*)".*?"(?P=fence)
                  | [bc]?"(?:\\.|[^"\\])*" | b?'(?:\\.[^']*|[^'\\])')
        | \w+ | :: | \S""",
    re.VERBOSE | re.DOTALL,
)
DEFINERS = {"const", "enum", "fn", "static", "struct", "trait", "type", "union"}
CLOSERS = {"(": ")", "[": "]", "{": "}"}

Names = tuple[str, ...]


@dataclass(eq=False)
class Module:
    """What one module defines and mentions."""

    file: Path
    parent: "Module | None"
    children: dict[str, "Module"] = field(default_factory=dict)
    items: set[str] = field(default_factory=set)
    aliases: dict[str, Names] = field(default_factory=dict)
    globs: list[Names] = field(default_factory=list)
    mentions: set[Names] = field(default_factory=set)

    def root(self) -> "Module":
        return self.parent.root() if self.parent else self

    def walk(self) -> Iterator["Module"]:
        yield self
        for child in self.children.values():
            yield from child.walk()


# A module, or one item of it.
Meaning = tuple[Module, str | None]
Lookups = frozenset[tuple[Module, str]]


def tokens_of(file: Path) -> list[str]:
    return [found[0] for found in TOKEN.finditer(file.read_text()) if not found["ignored"]]


def after_group(tokens: list[str], at: int) -> int:
    """The index after the token at `at`, or after its closing bracket if it opens one."""
    closer = CLOSERS.get(tokens[at])
    at += 1
    if closer is None:
        return at
    while tokens[at] != closer:
        at = after_group(tokens, at)
    return at + 1


def split_items(tokens: list[str]) -> Iterator[list[str]]:
    """A module's items, each with its attributes."""
    start = at = 0
    while at < len(tokens):
        token, at = tokens[at], after_group(tokens, at)
        if token == ";" or (token == "{" and tokens[at : at + 1] != [";"]):
            yield tokens[start:at]
            start = at


def use_tree(tokens: list[str], prefix: Names = ()) -> Iterator[tuple[str, Names]]:
    """Each name that a `use` brings in, or `*`, with its path."""
    at = 0
    while at < len(tokens):
        start = at
        while at < len(tokens) and tokens[at] != ",":
            at = after_group(tokens, at)
        branch = [token for token in tokens[start:at] if token != "::"]
        at += 1
        if "{" in branch:
            brace = branch.index("{")
            yield from use_tree(branch[brace + 1 : -1], (*prefix, *branch[:brace]))
            continue
        path = (*prefix, *itertools.takewhile(lambda token: token != "as", branch))
        if path[-1] in ("self", "*"):
            path = path[:-1]
        yield (path[-1] if branch[-1] == "self" else branch[-1]), path


def paths_in(tokens: list[str]) -> Iterator[Names]:
    """Every path in a piece of code. A lone name is a path too, unless it follows a dot."""
    for at, token in enumerate(tokens):
        if token == "use" and tokens[at + 1] != "<":
            yield from (path for _, path in use_tree(tokens[at + 1 : tokens.index(";", at)]))
        elif token.isidentifier() and tokens[at - 1] not in (".", "::", "fn"):
            end = at + 1
            while tokens[end : end + 1] == ["::"]:
                end += 2
            if tokens[end : end + 1] != [":"]:
                yield tuple(tokens[at:end:2])


def read_module(module: Module, tokens: list[str], folder: Path) -> Module:
    """Fills in `module` from its tokens. The files of its children are in `folder`."""
    for item in split_items(tokens):
        at, only_in_tests = 0, False
        while item[at] == "#":
            start = item.index("[", at)
            at = after_group(item, start)
            only_in_tests |= "".join(item[start:at]) in ("[cfg(test)]", "[cfg(doctest)]")
        public = item[at] == "pub"
        if public:
            at = after_group(item, at + 1) if item[at + 1] == "(" else at + 1
        if only_in_tests:
            continue
        if item[at] == "mod":
            read_child(module, item[at + 1], item[at + 2 :], folder)
        elif item[at] == "use":
            for name, path in use_tree(item[at + 1 : -1]):
                if name == "*":
                    module.globs.append(path)
                    continue
                module.aliases[name] = path
                if not public:
                    module.mentions.add(path)
        else:
            module.items.update(defined_by(item[at:]))
            module.mentions.update(paths_in(item))
    return module


def defined_by(item: list[str]) -> list[str]:
    """The names that an item defines."""
    if item[0] == "macro_rules":
        return [item[2]]
    if item[1:2] == ["!"]:
        # A macro that defines items takes their names as its arguments.
        return [token for token in item[3:] if token[0].isupper()]
    for keyword, name in itertools.pairwise(item[:4]):
        if keyword in DEFINERS and name not in DEFINERS:
            return [name]
    return []


def read_child(parent: Module, name: str, body: list[str], folder: Path) -> None:
    if body == [";"]:
        file = folder / f"{name}.rs"
        file = file if file.exists() else folder / name / "mod.rs"
        tokens = tokens_of(file)
    else:
        file, tokens = parent.file, body[1:-1]
    parent.children[name] = read_module(Module(file, parent), tokens, folder / name)


def resolve(module: Module, path: Names, open_lookups: Lookups = frozenset()) -> Meaning | None:
    """What `path` means in `module`. None is a local name, or an item of another crate."""
    for at, name in enumerate(path):
        meaning = look_up(module, name, at + 1 < len(path), open_lookups)
        if meaning is None or meaning[1] is not None:
            return meaning
        module = meaning[0]
    return module, None


def look_up(module: Module, name: str, is_prefix: bool, open_lookups: Lookups) -> Meaning | None:
    """What one name means. A module and a function may share it: a prefix means the module."""
    relative = {"crate": module.root(), "self": module, "super": module.parent}.get(name)
    child = module.children.get(name)
    if found := relative or (is_prefix and child):
        return found, None
    if (module, name) in open_lookups:
        return None
    open_lookups |= {(module, name)}
    if name in module.aliases:
        return resolve(module, module.aliases[name], open_lookups)
    if name in module.items:
        return module, name
    if child:
        return child, None
    globbed = (resolve(module, (*glob, name), open_lookups) for glob in module.globs)
    return next(filter(None, globbed), None)


def circles(root: Path) -> Iterator[list[str]]:
    """The circles in the crate whose root file is `root`, each as the imports that make it."""
    Graph = dict[str, dict[str, str]]
    folders: dict[Names, Graph] = defaultdict(lambda: defaultdict(dict))
    for module in read_module(Module(root, None), tokens_of(root), root.parent).walk():
        for path in sorted(module.mentions):
            source, item = resolve(module, path) or (module, None)
            if item is None or source.file == module.file:
                continue
            ours, theirs = place(module.file, root), place(source.file, root)
            fork = next(at for at, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b)
            user, owner = (file.relative_to(root.parent) for file in (module.file, source.file))
            witness = f"{user} uses {item} from {owner}"
            folders[ours[:fork]][ours[fork]].setdefault(theirs[fork], witness)
    for graph in folders.values():
        while circle := find_circle(graph):
            yield [graph[user][owner] for user, owner in itertools.pairwise(circle)]
            del graph[circle[-2]][circle[-1]]


def place(file: Path, root: Path) -> Names:
    """The folders above a file, and its name. `a.rs` counts as part of the folder `a`."""
    names = file.relative_to(root.parent).with_suffix("").parts
    return names if file.name == "mod.rs" else (*names, "mod")


def find_circle(graph: dict[str, dict[str, str]]) -> list[str]:
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return list(reversed(error.args[1]))
    return []


def crate_roots(skipped: list[str]) -> Iterator[Path]:
    """The root file of every library, program and test of the workspace."""
    command = ["cargo", "metadata", "--no-deps", "--format-version=1"]
    for package in json.loads(subprocess.check_output(command))["packages"]:
        if package["name"] not in skipped:
            yield from (Path(target["src_path"]) for target in package["targets"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("roots", nargs="*", type=Path, help="root files [default: all crates']")
    parser.add_argument("--skip", action="append", default=[], metavar="PACKAGE")
    arguments = parser.parse_args()
    count = 0
    for root in arguments.roots or crate_roots(arguments.skip):
        for circle in circles(root):
            count += 1
            print(f"A circle in {root.parent}:", *circle, sep="\n  ")
    print(f"{count} import circle(s)")
    return int(count > 0)


if __name__ == "__main__":
    sys.exit(main())
