"""What a release promises to programs: its names, parameters, members, commands and flags.

``python -m tests.released.snapshot`` writes this version's to ``surface/``. Do that once, when it
is released, and never edit the result.
"""

import ast
import contextlib
import functools
import importlib
import inspect
import io
import json
import pkgutil
import re
from pathlib import Path

import kaldipy
from kaldipy.cli import _main
from kaldipy.cli._framework import declared_flags
from kaldipy.options import flag_name

FOLDER = Path(__file__).with_name("surface")
ROOT = Path(__file__).resolve().parents[2]
PROTOCOLS = {
    f"__{name}__" for name in ["call", "contains", "enter", "getitem", "iter", "len", "add", "str"]
}


def is_plain(value):
    if type(value) is tuple:
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str, bytes)


def parameters(function):
    """Spell a signature as a list, such as ``["a", "b=1", "*", "c=..."]``."""
    spelled = []
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.KEYWORD_ONLY and not any(each[0] == "*" for each in spelled):
            spelled.append("*")
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        default = f"={p.default!r}" if is_plain(p.default) else "=..."
        spelled.append(stars + p.name + ("" if p.default is p.empty else default))
    return spelled


def is_ours(value):
    return getattr(value, "__module__", "").startswith("kaldipy")


@functools.cache
def own_members(kind):
    """The names that a class defines, annotates or assigns to ``self``."""
    names = {*vars(kind), *vars(kind).get("__annotations__", ())}
    for node in ast.walk(ast.parse(inspect.getsource(kind))):
        is_stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_stored and getattr(node.value, "id", "") == "self":
            names.add(node.attr)
    return {name for name in names if name[0] != "_" or name in PROTOCOLS}


def members(kind):
    return set().union(*(own_members(base) for base in kind.__mro__ if is_ours(base)))


def describe(value):
    if inspect.isclass(value) and is_ours(value):
        found = {"members": " ".join(sorted(members(value)))}
        with contextlib.suppress(ValueError):  # an exception's constructor has no signature
            found["parameters"] = parameters(value)
        if hasattr(value, "_fields"):
            found["fields"] = list(value._fields)
        if inspect.isabstract(value):
            found["abstract"] = sorted(value.__abstractmethods__)
        return found
    if is_ours(value) and inspect.isroutine(inspect.unwrap(value)):
        return {"parameters": parameters(value)}
    return {"value": repr(value)} if is_plain(value) else {}


def promised():
    """Give each name in an ``__all__``, with its value."""
    found = pkgutil.walk_packages(kaldipy.__path__, "kaldipy.")
    for name in ["kaldipy", *(each.name for each in found if "._" not in each.name)]:
        module = importlib.import_module(name)
        for each in getattr(module, "__all__", ()):
            if each != "__version__":
                yield f"{name}.{each}", getattr(module, each)


def describe_names():
    values, names = dict(promised()), {}
    classes = {value: name for name, value in values.items() if inspect.isclass(value)}
    for name, value in values.items():
        names[name] = describe(value)
        if "members" in names[name]:
            if bases := [classes[base] for base in value.__mro__[1:] if base in classes]:
                names[name]["bases"] = bases
            for member in sorted(members(value)):
                method = getattr(value, member, None)
                if inspect.isfunction(method) or inspect.ismethod(method):
                    names[f"{name}:{member}"] = {"parameters": parameters(method)}
    return names


def describe_command(name):
    """Its arguments and its flags with their defaults. Julius's tools show theirs in their help."""
    module = importlib.import_module(f"kaldipy.cli.{_main.find_commands()[name].module}")
    function = getattr(module, name.replace("-", "_"))
    found = inspect.signature(function, eval_str=True).parameters
    if list(found) == ["argv"]:
        with contextlib.redirect_stdout(io.StringIO()) as shown:
            _main.run([name, "--help"])
        flags = re.findall(r"(?<![\w-])(?!--flag\b)--?\w+(?:-\w+)*(?![\w-])", shown.getvalue())
        return {"flags": dict.fromkeys(sorted(flags), "")}
    arguments = [p for p in found.values() if p.kind is not p.KEYWORD_ONLY]
    declared = declared_flags([p for p in found.values() if p.kind is p.KEYWORD_ONLY])
    is_open = any(p.kind is p.VAR_POSITIONAL for p in arguments)
    least = sum(p.default is p.empty and p.kind is not p.VAR_POSITIONAL for p in arguments)
    return {
        "arguments": [least, None if is_open else len(arguments)],
        "flags": {flag_name(each): flag.default_text for each, flag in declared.items()},
    }


def main():
    scripts = (
        path for name in ("graphs", "recipes", "egs") for path in (ROOT / name).rglob("*.sh")
    )
    sections = {
        "names": describe_names(),
        "commands": {name: describe_command(name) for name in sorted(_main.find_commands())},
        "scripts": {str(path.relative_to(ROOT)): {} for path in sorted(scripts)},
    }
    rows = (
        json.dumps({"kind": kind, "name": name, **entry}) + "\n"
        for kind, entries in sections.items()
        for name, entry in entries.items()
    )
    with open(FOLDER / f"{kaldipy.__version__}.jsonl", "x") as file:
        file.writelines(rows)


if __name__ == "__main__":
    main()
