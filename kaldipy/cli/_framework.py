"""Turns a plain function into a command with Kaldi's syntax.

Positional parameters are the arguments, and ``*rest`` takes any number of them. A keyword-only
parameter is a flag: either one declared in place with `kaldipy.options.option`, or an options
dataclass, which adds a flag for each field. The docstring is the help. A function returns
nothing, or its exit status::

    @command
    def add_deltas(
        features: str,
        output: str,
        *,
        options: DeltaOptions,
        num_threads: int = option(1, "Threads to use."),
    ) -> None:

An options parameter may have a default instance, which replaces the class's defaults. Where two
classes have a field of one name, one flag sets both.
"""

import dataclasses
import inspect
import logging
import re
import textwrap
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from kaldipy.cli._index import COMMON_FLAGS
from kaldipy.errors import UsageError
from kaldipy.io.text import read_flags
from kaldipy.options import flag_name, flag_prefix, option, parse_value

F = TypeVar("F", bound=Callable[..., Any])

_NO_EFFECT = "Has no effect: "
_NEGATIVE_NUMBER = re.compile(r"-\.?\d")
_given: set[str] = set()
_log = logging.getLogger("kaldipy")


def command(function: F) -> F:
    """Mark a function as a command, named after it with hyphens for underscores.

    `kaldipy.cli._index` finds this mark in the text of the module, on the line before ``def``. A
    function whose only parameter is ``argv: list[str]`` parses its own command line.
    """
    return function


def no_effect(reason: str = "it tunes a part of Kaldi that has no counterpart here") -> Any:
    """Declare a flag that Kaldi's scripts pass and that changes nothing. Giving it is logged."""
    return option(None, _NO_EFFECT + reason + ".")


def was_given(name: str) -> bool:
    """Say whether the user set a flag of the running command, such as ``"beam"``."""
    return name in _given


@dataclass(frozen=True)
class _Standard:
    config: str = option("", "File of --flag=value lines; the command line overrides it.")
    verbose: int = option(0, "1 or more logs details, and -1 only warnings.")
    print_args: bool = option(False, "Log the command line.")


@dataclass(frozen=True)
class _Flag:
    name: str
    kind: Any
    default: Any
    help: str

    @property
    def base_kind(self) -> Any:
        choices = typing.get_args(self.kind)
        return choices[0] if type(None) in choices else self.kind

    @property
    def default_text(self) -> str:
        """The default as a user would type it; empty if there is none."""
        if isinstance(self.default, float):
            return f"{self.default:g}"
        if isinstance(self.default, bool):
            return str(self.default).lower()
        return "" if self.default is None else str(self.default)

    @property
    def choices(self) -> tuple[str, ...]:
        return ("true", "false") if self.base_kind is bool else typing.get_args(self.base_kind)

    @property
    def metavar(self) -> str:
        kinds = {bool: "BOOL", int: "INT", float: "FLOAT"}
        return kinds.get(self.base_kind) or "|".join(self.choices) or "TEXT"


def run_command(name: str, function: Callable[..., int | None], argv: list[str]) -> int:
    """Parse `argv` for a command's function, call it and return its exit status."""
    if parses_itself(function):
        return function(argv) or 0
    (positional, keywords), flags = split_parameters(function), command_flags(function)
    try:
        words, texts = _parse(argv, flags)
        if parse_value(texts.pop("--help", "false"), bool, "--help"):
            print(_help_text(name, function, flags))
            return 0
        _check_count(positional, words)
    except UsageError as error:
        raise UsageError(f"{error}; see {name} --help") from None
    values = _flag_values(flags, texts)
    _given.clear()
    _given.update(values)
    _apply_standard(_build(_Standard, None, values), name, argv)
    for spelled, flag in flags.items():
        if flag.name in values and flag.help.startswith(_NO_EFFECT):
            _log.info("%s has no effect: %s", spelled, flag.help.removeprefix(_NO_EFFECT))
    takers = positional + positional[-1:] * len(words)  # the last may be *rest
    arguments = [parse_value(word, p.annotation, p.name.upper()) for word, p in zip(words, takers)]
    return function(*arguments, **{p.name: _keyword_value(p, values) for p in keywords}) or 0


def parses_itself(function: Callable[..., Any]) -> bool:
    """Say whether a command takes its command line whole."""
    return list(inspect.signature(function).parameters) == ["argv"]


def split_parameters(
    function: Callable[..., Any],
) -> tuple[list[inspect.Parameter], list[inspect.Parameter]]:
    """Return a command's positional parameters, and its keyword-only ones."""
    found = inspect.signature(function, eval_str=True).parameters.values()
    keywords = [p for p in found if p.kind is p.KEYWORD_ONLY]
    return list(found)[: len(found) - len(keywords)], keywords


def command_flags(function: Callable[..., Any]) -> dict[str, _Flag]:
    """Return a command's own flags and then the standard ones, by their spelling."""
    flags = declared_flags(split_parameters(function)[1])
    for flag in (*_field_flags(_Standard, None), _Flag("help", bool, None, "Print this help.")):
        flags.setdefault(flag.name, flag)
    return {flag_name(name): flag for name, flag in flags.items()}


def declared_flags(keywords: list[inspect.Parameter]) -> dict[str, _Flag]:
    """Return the flags of a command's keyword-only parameters, by name."""
    flags: dict[str, _Flag] = {}
    for flag in _keyword_flags(keywords):
        flags.setdefault(flag.name, flag)
    return flags


def usage(function: Callable[..., Any]) -> list[str]:
    """Spell a command's arguments: ``NEEDED [OPTIONAL] [MANY]...``."""

    def spell(p: inspect.Parameter) -> str:
        if p.kind is p.VAR_POSITIONAL or p.name == "argv":
            return f"[{p.name.upper()}]..."
        return p.name.upper() if p.default is p.empty else f"[{p.name.upper()}]"

    return [spell(p) for p in split_parameters(function)[0]]


def group_flags(name: str, function: Callable[..., Any]) -> dict[str, list[str]]:
    """Return a command's own flags under their headings, the common ones first."""
    own = [flag_name(each) for each in declared_flags(split_parameters(function)[1])]
    common = [f"--{each}" for each in COMMON_FLAGS.get(name, "").split()]
    rest = [each for each in own if each not in common]
    groups = {"Common options": common, "Tuning options" if common else "Options": rest}
    return {heading: names for heading, names in groups.items() if names}


def _help_text(name: str, function: Callable[..., Any], flags: dict[str, _Flag]) -> str:
    from kaldipy.cli._help import paragraph, section

    parts = [" ".join(["Usage:", name, "[OPTIONS]", *usage(function)])]
    for text, is_example in help_paragraphs(function):
        parts.append(textwrap.indent(text, " " * 6) if is_example else paragraph(text))
    groups = group_flags(name, function)
    groups["Standard options"] = [n for n in flags if all(n not in g for g in groups.values())]
    for heading, names in groups.items():
        rows = {}
        for spelled, flag in zip(names, map(flags.__getitem__, names)):
            note = f" [default: {flag.default_text}]" if flag.default_text else ""
            rows[spelled if spelled == "--help" else f"{spelled} {flag.metavar}"] = flag.help + note
        parts.append(section(heading, rows))
    return "\n\n".join(parts)


def help_paragraphs(function: Callable[..., Any]) -> Iterator[tuple[str, bool]]:
    """Give each paragraph of a command's help, and whether it is an example.

    An example is indented, or starts in lower case and is no sentence: formatters remove the
    indent where a docstring has nothing else after its summary.
    """
    for text in (inspect.getdoc(function) or "").replace("``", "").split("\n\n"):
        is_example = text[:1] == " " or (text[:1].islower() and not text.endswith((".", ":")))
        yield textwrap.dedent(text), is_example


def _keyword_flags(keywords: list[inspect.Parameter]) -> Iterator[_Flag]:
    for p in keywords:
        if dataclasses.is_dataclass(p.annotation):
            yield from _field_flags(p.annotation, None if p.default is p.empty else p.default)
        else:
            yield _Flag(p.name, p.annotation, p.default.default, p.default.metadata["help"])


def _field_flags(kind: Any, defaults: Any, prefix: str = "") -> Iterator[_Flag]:
    hints = typing.get_type_hints(kind)
    for field in dataclasses.fields(kind):
        default = _default(field, defaults)
        if dataclasses.is_dataclass(hints[field.name]):
            yield from _field_flags(hints[field.name], default, prefix + flag_prefix(field))
        elif "help" in field.metadata:
            yield _Flag(prefix + field.name, hints[field.name], default, field.metadata["help"])


def _default(field: dataclasses.Field[Any], defaults: Any) -> Any:
    if defaults is not None:
        return getattr(defaults, field.name)
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    return field.default


def _keyword_value(p: inspect.Parameter, values: dict[str, Any]) -> Any:
    if dataclasses.is_dataclass(p.annotation):
        return _build(p.annotation, None if p.default is p.empty else p.default, values)
    return values.get(p.name, p.default.default)


def _build(kind: Any, defaults: Any, values: dict[str, Any], prefix: str = "") -> Any:
    hints, fields = typing.get_type_hints(kind), {}
    for field in dataclasses.fields(kind):
        value = _default(field, defaults)
        if dataclasses.is_dataclass(hints[field.name]):
            value = _build(hints[field.name], value, values, prefix + flag_prefix(field))
        elif "help" in field.metadata:
            value = values.get(prefix + field.name, value)
        fields[field.name] = value
    return kind(**fields)


def _parse(argv: list[str], flags: dict[str, _Flag]) -> tuple[list[str], dict[str, str]]:
    """Return the arguments, and the text of each flag. A switch takes a value only after ``=``."""
    words: list[str] = []
    texts, rest = {}, iter(argv)
    for word in rest:
        if word == "--":
            words.extend(rest)
        elif word == "-" or not word.startswith("-") or _NEGATIVE_NUMBER.match(word):
            words.append(word)
        else:
            name, equals, text = ("--help" if word == "-h" else word).partition("=")
            name = name.replace("_", "-").lower()
            if name not in flags:
                import difflib

                close = " or ".join(difflib.get_close_matches(name, flags))
                raise UsageError(f"No such option '{name}'" + (close and f" (is it {close}?)"))
            if flags[name].base_kind is bool:
                texts[name] = text or "true"
            elif (value := text if equals else next(rest, None)) is not None:
                texts[name] = value
            else:
                raise UsageError(f"Option '{name}' requires an argument")
    return words, texts


def _check_count(positional: list[inspect.Parameter], words: list[str]) -> None:
    for p in positional[len(words) :]:
        if p.default is p.empty and p.kind is not p.VAR_POSITIONAL:
            raise UsageError(f"Missing argument '{p.name.upper()}'")
    if (extra := words[len(positional) :]) and all(p.kind != p.VAR_POSITIONAL for p in positional):
        raise UsageError(
            f"Got unexpected extra argument{'s' * (len(extra) > 1)} ({' '.join(extra)})"
        )


def _flag_values(flags: dict[str, _Flag], texts: dict[str, str]) -> dict[str, Any]:
    """Convert the flags that were given, in the config file and then on the command line."""
    values = {}
    if config := texts.get("--config"):
        for name, text in read_flags(config).items():
            if name not in flags or name == "--help":
                raise UsageError(f"{config}: unknown option {name}; remove or correct it")
            values[flags[name].name] = parse_value(text, flags[name].kind, f"{config}: {name}")
    for name, text in texts.items():
        values[flags[name].name] = parse_value(text, flags[name].kind, name)
    return values


def _apply_standard(standard: _Standard, name: str, argv: list[str]) -> None:
    if standard.verbose:
        _log.setLevel(logging.DEBUG if standard.verbose > 0 else logging.WARNING)
    if standard.print_args:
        _log.info("%s", " ".join([name, *argv]))
