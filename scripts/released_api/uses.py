"""For each kind of item, lines of Rust that stop compiling if the item changes for its users."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from crates import Export, Json, Unnameable
from syntax import Generics, Syntax, angled, tagged

# rustdoc lists these, but stable Rust cannot name them.
UNSTABLE_TRAITS = {"Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"}


@dataclass
class Use:
    """One line. rustdoc does not say whether a `guess` holds, so the compiler is asked."""

    code: str
    guess: bool = False


def function(generics: Generics, signature: str, body: str = "", qualifier: str = "") -> str:
    head = f"{qualifier}fn f{generics.head()}{signature}{generics.where()}"
    return f"const _: () = {{ {head} {{ {body} }} }};"


def holds(generics: Generics, predicate: str) -> str:
    """Code that compiles only if `predicate` follows from the bounds in `generics`."""
    needs = generics + Generics(predicates=[predicate])
    inner = f"fn needs{needs.head()}(){needs.where()} {{}}"
    return function(generics, "()", f"{inner} needs{generics.turbofish()}()")


def uses_of(export: Export) -> Iterator[Use]:
    """The path alone if the item has a shorter one, and otherwise all that the item offers."""
    yield Use(f"use {export.path} as _;")
    kind, inner = tagged(export.item["inner"])
    syntax, first = Syntax(export.crate), export.crate.path(export.item["id"])
    if kind in ("struct", "enum", "type_alias"):
        generics = syntax.generics(inner["generics"])
        name = export.path + angled(generics.names)
        if first != export.path:
            yield Use(function(generics, f"(x: {name}) -> {first}{angled(generics.names)}", "x"))
        else:
            yield from type_uses(replace(syntax, self_type=name), export, generics)
    elif kind == "function":
        yield from calls(syntax, Generics(), export.path, inner)
    elif kind == "constant":
        yield Use(f"const _: {syntax.type(inner['type'])} = {export.path};")
    elif kind == "trait":
        yield from trait_uses(syntax, export.path, inner)
    elif kind not in ("module", "macro"):
        raise NotImplementedError(kind)


def type_uses(syntax: Syntax, export: Export, generics: Generics) -> Iterator[Use]:
    kind, inner = tagged(export.item["inner"])
    name, params = syntax.self_type, inner["generics"]["params"]
    defaults = [tagged(param["kind"])[1].get("default") for param in params]
    if defaults and all(defaults):
        spelled = export.path + angled(map(syntax.type, defaults))
        yield Use(function(Generics(), f"(x: {export.path}) -> {spelled}", "x"))
    if kind == "type_alias":
        yield Use(function(generics, f"(x: {name}) -> {syntax.type(inner['type'])}", "x"))
        return
    if kind == "struct":
        yield from struct_uses(syntax, export, generics)
    else:
        yield from enum_uses(syntax, export, generics)
    for key in inner["impls"]:
        yield from impl_uses(syntax, syntax.crate.item(key)["inner"]["impl"], generics)


def fields_of(syntax: Syntax, item: Json) -> tuple[dict[str, str], bool]:
    """The public fields of a struct or variant with their types, and whether no more can be."""
    kind, shape = tagged(tagged(item["inner"])[1]["kind"])
    keys = shape if kind == "tuple" else shape["fields"] if shape else []
    hidden = None in keys if kind == "tuple" else bool(shape and shape["has_stripped_fields"])
    fields = [syntax.crate.item(key) for key in keys if key is not None]
    types = {field["name"]: syntax.type(field["inner"]["struct_field"]) for field in fields}
    return types, not hidden and "non_exhaustive" not in item["attrs"]


def literal(path: str, item: Json, fields: dict[str, str]) -> str:
    """A struct or variant in its own form, as a value or a pattern, with field `a` in `_a`."""
    kind, shape = tagged(tagged(item["inner"])[1]["kind"])
    if kind == "tuple":
        return f"{path}({', '.join(f'_{name}' for name in fields)})"
    return f"{path} {{ {', '.join(f'{name}: _{name}' for name in fields)} }}" if shape else path


def construction(syntax: Syntax, generics: Generics, value: str, fields: dict[str, str]) -> Use:
    inputs = ", ".join(f"_{name}: {type_}" for name, type_ in fields.items())
    return Use(function(generics, f"({inputs}) -> {syntax.self_type}", value))


def struct_uses(syntax: Syntax, export: Export, generics: Generics) -> Iterator[Use]:
    fields, complete = fields_of(syntax, export.item)
    takes = f"(x: {syntax.self_type})"
    for name, type_ in fields.items():
        yield Use(function(generics, takes, f"let _: Is<{type_}> = type_of(&x.{name});"))
    if complete:
        yield construction(syntax, generics, literal(export.path, export.item, fields), fields)
    elif fields and "non_exhaustive" not in export.item["attrs"]:
        yield Use(function(generics, takes, f"let _ = {export.path} {{ ..x }};"), guess=True)


def enum_uses(syntax: Syntax, export: Export, generics: Generics) -> Iterator[Use]:
    inner, arms = export.item["inner"]["enum"], []
    variants = [syntax.crate.item(key) for key in inner["variants"]]
    for variant in variants:
        path = f"{export.path}::{variant['name']}"
        fields, complete = fields_of(syntax, variant)
        if complete:
            pattern = literal(path, variant, fields)
            yield construction(syntax, generics, pattern, fields)
        else:
            pattern = f"{path} {{ {''.join(f'{name}: _{name}, ' for name in fields)}.. }}"
        types = "".join(
            f"let _: Is<{type_}> = type_of(_{name}); " for name, type_ in fields.items()
        )
        arms.append(f"{pattern} => {{ {types}}}")
    if inner["has_stripped_variants"] or "non_exhaustive" in export.item["attrs"]:
        arms.append("_ => {}")
    elif all(variant["inner"]["variant"]["kind"] == "plain" for variant in variants):
        for number, variant in enumerate(variants):
            cast = f"{export.path}::{variant['name']} as usize"
            yield Use(f"const _: () = assert!({cast} == {number});", guess=True)
    yield Use(function(generics, f"(x: &{syntax.self_type})", f"match x {{ {' '.join(arms)} }}"))


def impl_uses(syntax: Syntax, impl: Json, of_type: Generics) -> Iterator[Use]:
    trait = impl["trait"]
    if impl["blanket_impl"] or impl["is_negative"] or (trait and trait["path"] in UNSTABLE_TRAITS):
        return
    members = [syntax.crate.item(key) for key in impl["items"]]
    try:
        syntax = replace(syntax, self_type=replace(syntax, elided="'any").type(impl["for"]))
        generics = syntax.generics(impl["generics"])
        if impl["is_synthetic"]:
            # rustdoc leaves the type's own bounds out of the impls of auto traits.
            generics += Generics(predicates=of_type.predicates)
        if "'any" in syntax.self_type:
            generics += Generics(["'any"], ["'any"])
        if trait:
            bound = syntax.path(trait, associated_types(syntax, members))
            yield Use(holds(generics, f"{syntax.self_type}: {bound}"), guess=impl["is_synthetic"])
            return
    except Unnameable as private:
        print(f"left out: an impl for {syntax.self_type} that mentions {private}")
        return
    for member in members:
        try:
            yield from member_uses(syntax, generics, f"<{syntax.self_type}>", member)
        except Unnameable as private:
            print(f"left out: {syntax.self_type}::{member['name']}, which mentions {private}")


def associated_types(syntax: Syntax, members: list[Json]) -> Iterator[str]:
    for member in members:
        if details := member["inner"].get("assoc_type"):
            with suppress(Unnameable):
                yield f"{member['name']} = {syntax.type(details['type'])}"


def member_uses(syntax: Syntax, generics: Generics, owner: str, member: Json) -> Iterator[Use]:
    kind, inner = tagged(member["inner"])
    path = f"{owner}::{member['name']}"
    if kind == "function":
        yield from calls(syntax, generics, path, inner)
    elif kind == "assoc_const":
        type_ = replace(syntax, elided="'static").type(inner["type"])
        yield Use(function(generics, f"() -> {type_}", path, "const "))
    else:
        yield Use(holds(generics, f"{path}: {syntax.bounds(inner['bounds'])}"))


def calls(syntax: Syntax, outer: Generics, path: str, inner: Json) -> Iterator[Use]:
    """A function with the same signature, that calls this one."""
    own, inputs, output = syntax.generics(inner["generics"]), *signature_of(inner)
    generics, receiver = outer + own, syntax
    borrowed = inputs and inputs[0][0] == "self" and inputs[0][1].get("borrowed_ref")
    if borrowed and not borrowed["lifetime"]:
        # A free function's output does not borrow from its first input by itself.
        generics, receiver = generics + Generics(["'this"]), replace(syntax, elided="'this")

    def parameters(rest: Syntax) -> str:
        types = [(receiver if name == "self" else rest).type(type_) for name, type_ in inputs]
        return f"({', '.join(f'a{at}: {type_}' for at, type_ in enumerate(types))})"

    call = f"{path}{own.turbofish()}({', '.join(f'a{at}' for at in range(len(inputs)))})"
    is_async, is_const = inner["header"]["is_async"], inner["header"]["is_const"]
    signature = parameters(syntax) + receiver.returns(output)
    qualifier = "async " * is_async + "const " * is_const
    yield Use(function(generics, signature, call + ".await" * is_async, qualifier))
    if is_async or (output and "impl_trait" in output):
        types = [name for name in generics.declared if name.isidentifier()]
        shared = generics + Generics(predicates=[f"{name}: Send + Sync" for name in types])
        signature = parameters(replace(syntax, opaque_bound=" + Send"))
        yield Use(function(shared, signature, f"is_send({call})"), guess=True)


def signature_of(inner: Json) -> tuple[list[tuple[str, Json]], Json]:
    return inner["sig"]["inputs"], inner["sig"]["output"]


def trait_uses(syntax: Syntax, path: str, inner: Json) -> Iterator[Use]:
    own = syntax.generics(inner["generics"])
    trait, caller = path + angled(own.names), replace(syntax, self_type="This")
    generics = own + Generics(["This"], ["This"], [f"This: {trait}"])
    members = [syntax.crate.item(key) for key in inner["items"]]
    if inner["bounds"]:
        yield Use(holds(generics, f"This: {caller.bounds(inner['bounds'])}"))
    for member in members:
        yield from member_uses(caller, generics, f"<This as {trait}>", member)
    if inner["is_dyn_compatible"]:
        yield Use(function(own, f"(_: &dyn {trait})"), guess=True)
    impls = [syntax.crate.item(key)["inner"]["impl"] for key in inner["implementations"]]
    for impl in impls:
        yield from impl_uses(syntax, impl, Generics())
    if not any("generic" in impl["for"] for impl in impls):
        yield implementation(syntax, trait, inner, members)
        yield implementation(syntax, trait, inner, list(filter(is_required, members)))


def is_required(member: Json) -> bool:
    inner = tagged(member["inner"])[1]
    return not (inner.get("has_body") or inner.get("value"))


def implementation(syntax: Syntax, trait: str, inner: Json, members: list[Json]) -> Use:
    """A user's type that has only what the trait demands, and implements `members`."""
    generics, body = syntax.generics(inner["generics"]) + Generics(["Any"], ["Any"]), []
    for member in members:
        name, (kind, details) = member["name"], tagged(member["inner"])
        if kind == "assoc_type":
            generics += Generics([name], [name], [f"{name}: {syntax.bounds(details['bounds'])}"])
            body.append(f"type {name} = {name};")
        elif kind == "assoc_const":
            body.append(f"const {name}: {syntax.type(details['type'])} = panic!();")
        else:
            own, inputs, output = syntax.generics(details["generics"]), *signature_of(details)
            typed = (f"{'self' if n == 'self' else '_'}: {syntax.type(t)}" for n, t in inputs)
            head = f"fn {name}{own.head()}({', '.join(typed)}){syntax.returns(output)}"
            body.append(f"{head}{own.where()} {{ loop {{}} }}")
    mine = f"Mine{angled(generics.names)}"
    generics.predicates.append(f"Self: {syntax.bounds(inner['bounds'])}")
    impl = f"impl{generics.head()} {trait} for {mine}{generics.where()} {{ {' '.join(body)} }}"
    return Use(f"const _: () = {{ struct {mine}({', '.join(generics.names)}); {impl} }};")
