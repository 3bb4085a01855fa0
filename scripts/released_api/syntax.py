"""Turns rustdoc's types and bounds back into Rust."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from crates import Crate, Json


def tagged(value: Json) -> tuple[str, Json]:
    """The variant and the content of one of rustdoc's enums."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


def angled(parts: Iterable[str]) -> str:
    text = ", ".join(parts)
    return f"<{text}>" if text else ""


@dataclass
class Generics:
    """Parameters as they are declared, their names, and every bound on them."""

    declared: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    predicates: list[str] = field(default_factory=list)

    def __add__(self, other: "Generics") -> "Generics":
        return Generics(
            self.declared + other.declared,
            self.names + other.names,
            self.predicates + other.predicates,
        )

    def head(self) -> str:
        return angled(sorted(self.declared, key=lambda param: not param.startswith("'")))

    def where(self) -> str:
        return f" where {', '.join(self.predicates)}" if self.predicates else ""

    def turbofish(self) -> str:
        types = angled(name for name in self.names if not name.startswith("'"))
        return f"::{types}" if types else ""


@dataclass
class Syntax:
    """Writes the types of one crate."""

    crate: Crate
    self_type: str = "Self"
    # The name to give a lifetime that is left out.
    elided: str = "'_"
    # A further bound for each `impl Trait`.
    opaque_bound: str = ""

    def type(self, value: Json) -> str:
        match tagged(value):
            case "resolved_path", path:
                return self.path(path)
            case "generic", "Self":
                return self.self_type
            case "primitive", "never":
                return "!"
            case "generic" | "primitive", name:
                return str(name)
            case "tuple", [only]:
                return f"({self.type(only)},)"
            case "tuple", parts:
                return f"({', '.join(map(self.type, parts))})"
            case "slice", element:
                return f"[{self.type(element)}]"
            case "array", array:
                return f"[{self.type(array['type'])}; {array['len']}]"
            case "borrowed_ref", to:
                lifetime = self.lifetime(to["lifetime"] or "'_")
                target = self.type(to["type"])
                target = f"({target})" if target.startswith(("dyn ", "impl ")) else target
                prefix = "&" if lifetime == "'_" else f"&{lifetime} "
                return f"{prefix}{'mut ' * to['is_mutable']}{target}"
            case "impl_trait", bounds:
                return f"impl {self.bounds(bounds)}{self.opaque_bound}"
            case "dyn_trait", dyn:
                lifetimes = [self.lifetime(dyn["lifetime"])] if dyn["lifetime"] else []
                return "dyn " + " + ".join([*map(self.trait, dyn["traits"]), *lifetimes])
            case "qualified_path", path:
                owner = self.type(path["self_type"])
                if not path["trait"]["path"] and owner != self.self_type:
                    # Written as `D::Error`, for which rustdoc has no arguments of the trait.
                    return f"{owner}::{path['name']}"
                return f"<{owner} as {self.path(path['trait'])}>::{path['name']}"
            case "function_pointer", pointer:
                inputs = [given for _, given in pointer["sig"]["inputs"]]
                return "fn" + self.call(inputs, pointer["sig"]["output"])
        raise NotImplementedError(value)

    def lifetime(self, name: str) -> str:
        return self.elided if name == "'_" else name

    def call(self, inputs: list[Json], output: Json) -> str:
        inner = Syntax(self.crate, self.self_type)
        return f"({', '.join(map(inner.type, inputs))}){inner.returns(output)}"

    def returns(self, output: Json) -> str:
        return f" -> {self.type(output)}" if output else ""

    def path(self, path: Json, further: Iterable[str] = ()) -> str:
        name = self.crate.path(path["id"])
        kind, args = tagged(path["args"] or "none")
        if kind == "parenthesized":
            return name + self.call(args["inputs"], args["output"])
        parts = [*map(self.argument, args["args"])] if args else []
        for constraint in args["constraints"] if args else []:
            match tagged(constraint["binding"]):
                case "equality", term:
                    parts.append(f"{constraint['name']} = {self.argument(term)}")
                case _, bounds:
                    parts.append(f"{constraint['name']}: {self.bounds(bounds)}")
        return name + angled([*parts, *further])

    def argument(self, value: Json) -> str:
        kind, content = tagged(value)
        if kind == "lifetime":
            return self.lifetime(content)
        return self.type(content) if kind == "type" else str(content["expr"])

    def trait(self, bound: Json) -> str:
        maybe = "?" if bound.get("modifier") == "maybe" else ""
        return self.binder(bound) + maybe + self.path(bound["trait"])

    def binder(self, owner: Json) -> str:
        lifetimes = angled(param["name"] for param in owner["generic_params"])
        return f"for{lifetimes} " if lifetimes else ""

    def bounds(self, bounds: list[Json]) -> str:
        parts = []
        for kind, bound in map(tagged, bounds):
            if kind == "use":
                parts.append(f"use<{', '.join(tagged(name)[1] for name in bound)}>")
            else:
                parts.append(self.trait(bound) if kind == "trait_bound" else self.lifetime(bound))
        return " + ".join(parts)

    def generics(self, generics: Json) -> Generics:
        result = Generics()
        for param in generics["params"]:
            name, (kind, details) = param["name"], tagged(param["kind"])
            if details.get("is_synthetic"):
                continue
            result.names.append(name)
            is_const = kind == "const"
            result.declared.append(
                f"const {name}: {self.type(details['type'])}" if is_const else name
            )
            bounds = " + ".join(details.get("outlives", [])) or self.bounds(
                details.get("bounds", [])
            )
            if bounds:
                result.predicates.append(f"{name}: {bounds}")
        for kind, predicate in map(tagged, generics["where_predicates"]):
            if kind == "lifetime_predicate":
                subject, bounds = predicate["lifetime"], " + ".join(predicate["outlives"])
            else:
                subject = self.binder(predicate) + self.type(predicate["type"])
                bounds = self.bounds(predicate["bounds"])
            result.predicates.append(f"{subject}: {bounds}")
        return result
