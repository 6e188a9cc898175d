"""Write the API reference from the docstrings: ``python -m docs.make_api > docs/api.md``."""

import ast
import dataclasses
import functools
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import kaldipy

PACKAGE = Path(kaldipy.__file__).parent
PREAMBLE = """\
from importlib.resources import files

import numpy as np

ENGLISH = files("kaldipy") / "models/english"  # the built-in model's folder
"""
_INTRODUCTION = f"""\
# Python API

These names, imported from these packages, are the ones that later versions keep. The modules below
a package may change. This page is made from the docstrings by `make docs`.

Each example runs in the root of a clone, with the names of its own package imported, after this:

```python
{PREAMBLE}```
"""
_SECTION = re.compile(r"(Args|Attributes|Raises|Returns|Yields):\n")


class Entry(NamedTuple):
    """An exported name, or a member of an exported class."""

    name: str
    doc: str
    signature: str = ""
    members: tuple["Entry", ...] = ()


def packages() -> list[ModuleType]:
    """Import every package and module that has an ``__all__``."""
    paths = [path for path in PACKAGE.rglob("*.py") if "\n__all__ = " in path.read_text()]
    names = [".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in paths]
    return list(map(importlib.import_module, sorted(n.removesuffix(".__init__") for n in names)))


def entries(package: ModuleType) -> list[Entry]:
    """Describe a package's names: classes, then functions, then constants."""
    found = [_entry(package, name) for name in package.__all__ if not name.startswith("_")]
    return sorted(found, key=lambda one: (not one.signature, one.signature, one.name))


@functools.cache
def _source(module: str) -> ast.Module:
    return ast.parse(inspect.getsource(importlib.import_module(module)))


def _entry(package: ModuleType, name: str) -> Entry:
    value = getattr(package, name)
    if inspect.isclass(value):
        return _class(name, value)
    if inspect.isroutine(value):
        node = _definitions(_source(value.__module__))[value.__name__]
        return Entry(name, inspect.getdoc(value) or "", f"def {_signature(name, node)}")
    homes = [
        str(node.module)
        for node in ast.walk(_source(package.__name__))
        if isinstance(node, ast.ImportFrom) and name in [each.name for each in node.names]
    ]
    return Entry(name, _attribute_docs(_source([*homes, package.__name__][0])).get(name, ""))


def _definitions(scope: ast.Module | ast.ClassDef) -> dict[str, Any]:
    return {
        node.name: node for node in scope.body if isinstance(node, ast.FunctionDef | ast.ClassDef)
    }


def _attribute_docs(scope: ast.Module | ast.ClassDef) -> dict[str, str]:
    """Find the strings that follow assignments."""
    docs = {}
    for node, after in pairwise(scope.body):
        match node, after:
            case (
                ast.AnnAssign(target=ast.Name(name)) | ast.Assign(targets=[ast.Name(name)]),
                ast.Expr(ast.Constant(str(text))),
            ):
                docs[name] = inspect.cleandoc(text)
    return docs


def _signature(name: str, node: ast.FunctionDef, *, returns: bool = True) -> str:
    parameters = re.sub(r"^(self|cls)(, /)?(, |$)", "", ast.unparse(node.args))
    result = f" -> {ast.unparse(node.returns)}" if returns and node.returns else ""
    return f"{name}({parameters}){result}"


def _class(name: str, kind: type) -> Entry:
    """Gather its fields, options and methods, with those that it inherits."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("kaldipy.")]
    nodes = [_definitions(_source(base.__module__))[base.__name__] for base in ours]
    methods, fields, docs = dict[str, Any](), dict[str, ast.AnnAssign](), dict[str, str]()
    for node in reversed(nodes):
        methods |= _definitions(node)
        fields |= {ast.unparse(n.target): n for n in node.body if isinstance(n, ast.AnnAssign)}
        docs |= _attribute_docs(node)
    members, parameters = [Entry(each, doc, each) for each, doc in docs.items()], []
    if dataclasses.is_dataclass(kind):
        for field in dataclasses.fields(kind):
            typed = f"{field.name}: {ast.unparse(fields[field.name].annotation)}"
            if field.default is not dataclasses.MISSING:
                typed += f"={field.default!r}"
            elif field.default_factory is not dataclasses.MISSING:
                typed += "=..."
            if "help" in field.metadata:
                members.append(Entry(field.name, field.metadata["help"], typed))
            if field.init:
                parameters.append(field.name if "help" in field.metadata else typed)
                if field.kw_only and "*" not in parameters:
                    parameters.insert(-1, "*")
    elif issubclass(kind, tuple):
        parameters = [ast.unparse(node).replace(" = ", "=") for node in fields.values()]
    signature = f"{name}({', '.join(parameters)})" if parameters else name
    if "__init__" in methods:
        signature = _signature(name, methods["__init__"], returns=False)
    for each, method in methods.items():
        if each == "__call__" or not each.startswith("_"):
            is_property = any("property" in ast.unparse(mark) for mark in method.decorator_list)
            is_static = inspect.ismethod(getattr(kind, each))
            spelled = _signature(f"{name}.{each}" if is_static else each, method)
            if is_property:
                spelled = f"{each}: {ast.unparse(method.returns)}"
            inherited = inspect.getdoc(getattr(kind, each)) if each != "__call__" else None
            members.append(Entry(each, ast.get_docstring(method) or inherited or "", spelled))
    doc = ast.get_docstring(nodes[0]) or ""  # a dataclass without one makes one up
    return Entry(name, doc, f"class {signature}", tuple(members))


def _markdown(doc: str) -> Iterator[str]:
    """Turn a docstring's paragraphs into Markdown's."""
    for paragraph in filter(None, doc.split("\n\n")):
        if paragraph.startswith(">>>"):
            yield f"```pycon\n{paragraph}\n```"
        elif heading := _SECTION.match(paragraph):
            items = re.split(r"\n(?=\S)", textwrap.dedent(paragraph[heading.end() :]))
            named = (re.sub(r"^([\w, ]+):", r"`\1`:", " ".join(item.split())) for item in items)
            yield f"{heading[1]}:\n\n" + "\n".join(f"- {item}" for item in named)
        else:
            yield paragraph


def _describe(entry: Entry) -> Iterator[str]:
    if entry.signature:
        unbroken = re.sub(r"(?<!,) | (?!\*|\w+(:|, |\)))", "\0", entry.signature)
        lines = textwrap.fill(unbroken, 100, subsequent_indent="    ", break_long_words=False)
        yield "```py\n" + lines.replace("\0", " ") + "\n```"
    yield from _markdown(entry.doc)
    items = []
    for member in entry.members:
        first, *rest = [*_markdown(member.doc)] or [""]
        items.append(f"- `{member.signature}`" + f": {' '.join(first.split())}" * bool(first))
        items += ["\n" + textwrap.indent(paragraph, "  ") + "\n" for paragraph in rest]
    if items:
        yield "Members:"
        yield "\n".join(items).replace("\n\n\n", "\n\n").rstrip()


def reference() -> str:
    """Make the whole page. A name that two packages export is described under the first."""
    index, parts, seen = ["| package | names |", "|---|---|"], [], dict[Entry, str]()
    for package in packages():
        path, links = package.__name__, []
        parts += [f"## {path}", *_markdown(inspect.getdoc(package) or "")]
        for entry in entries(package):
            if entry not in seen:
                seen[entry] = f"{path}.{entry.name}"
                parts += [f"### {seen[entry]}", *_describe(entry)]
            links.append(f"[`{entry.name}`](#{seen[entry].replace('.', '').lower()})")
        index.append(f"| [`{path}`](#{path.replace('.', '')}) | {', '.join(links)} |")
    return "\n\n".join([_INTRODUCTION.rstrip(), "\n".join(index), *parts]) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
