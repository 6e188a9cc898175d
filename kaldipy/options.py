"""Fields of options dataclasses: one declaration gives the keyword, the flag and its help."""

import dataclasses
import math
import typing
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

from kaldipy.errors import UsageError

T = TypeVar("T")

_BOOLEANS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}


def option(default: T, help: str) -> T:
    """Declare a field that commands offer as a flag.

    Its type is ``bool``, ``int``, ``float``, ``str`` or a ``Literal`` of strings, or one of those
    ``| None``. A field whose type is itself an options dataclass adds that class's flags.
    """
    return dataclasses.field(default=default, metadata={"help": help})


def prefixed(default: T) -> T:
    """Declare a field of options whose flags begin with its name, as ``--rule1.min-length``."""
    return dataclasses.field(default=default, metadata={"prefixed": True})


def flag_prefix(field: dataclasses.Field[Any]) -> str:
    """Return what the flags of a field of options begin with; nothing, unless it is `prefixed`."""
    return f"{field.name}." if "prefixed" in field.metadata else ""


def require(condition: bool, message: str) -> None:
    """Raise `UsageError` unless the condition holds; made for ``__post_init__``."""
    if not condition:
        raise UsageError(message)


def flag_name(field: str) -> str:
    """Spell a field's name as a flag: ``max_active`` is ``--max-active``."""
    return "--" + field.rstrip("_").replace("_", "-")


def parse_value(text: str, kind: Any, name: str) -> Any:
    """Convert text to a field's type. `name` says in an error where the text came from."""
    choices = typing.get_args(kind)
    if type(None) in choices:
        return parse_value(text, choices[0], name)
    if typing.get_origin(kind) is Literal:
        choice = text if text in choices else text.lower()
        require(choice in choices, f"{name} is {text!r}; choose from {', '.join(choices)}")
        return choice
    if kind is bool:
        require(text.lower() in _BOOLEANS, f"{name} is {text!r}; write true or false")
        return _BOOLEANS[text.lower()]
    try:
        value = kind(text)
    except ValueError:
        value = math.nan
    wanted = "a whole number" if kind is int else "a number"
    require(value == value, f"{name} is {text!r}; write {wanted}")
    require(kind is not int or abs(value) < 2**63, f"{name} is {text}; that is too large")
    return value


def parse_options(kind: type[T], flags: Mapping[str, str], source: str) -> T:
    """Build an options dataclass from ``{"--flag": "text"}``, as read from the file `source`."""
    unused = dict(flags)

    def build(kind: Any, prefix: str = "", defaults: Any = None) -> Any:
        hints, values = typing.get_type_hints(kind), dict(vars(defaults)) if defaults else {}
        for field in dataclasses.fields(kind):
            name, hint, flag = field.name, hints[field.name], flag_name(prefix + field.name)
            if dataclasses.is_dataclass(hint):
                own = values.get(name, field.default if flag_prefix(field) else None)
                values[name] = build(hint, prefix + flag_prefix(field), own)
            elif flag in unused:
                values[name] = parse_value(unused.pop(flag), hint, f"{source}: {flag}")
        return kind(**values)

    options: T = build(kind)
    require(not unused, f"{source}: unknown option {', '.join(unused)}; remove or correct it")
    return options


def format_options(options: Any, *, changed_only: bool = False) -> dict[str, str]:
    """Turn an options dataclass into ``{"--flag": "text"}``: the inverse of `parse_options`."""
    flags: dict[str, str] = {}
    for field in dataclasses.fields(options):
        value = getattr(options, field.name)
        if dataclasses.is_dataclass(value):
            own = format_options(value, changed_only=changed_only and not flag_prefix(field))
            flags |= {flag_name(flag_prefix(field) + flag[2:]): text for flag, text in own.items()}
        elif value is not None and not (changed_only and value == field.default):
            text = str(value)
            flags[flag_name(field.name)] = text.lower() if isinstance(value, bool) else text
    return flags
