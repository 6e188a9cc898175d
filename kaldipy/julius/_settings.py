"""Sort Julius's options, from a command line and its jconf files, into their sections."""

from __future__ import annotations

import difflib
import math
import re
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from kaldipy.errors import LimitError, UsageError
from kaldipy.julius._jconf import JconfToken, read_jconf
from kaldipy.julius._table import BY_NAME, Option, Scope
from kaldipy.options import parse_value, require

MAX_DEPTH, MAX_FILES = 32, 1000
DEFAULT = "_default"

_GRAMMARS = ("-gram", "-gramlist", "-w", "-wlist")
_OVERRIDDEN = {"-smpFreq": "-smpPeriod", "-smpPeriod": "-smpFreq"}


@dataclass(eq=False)
class Section:
    """The options of one model or search, or the global ones, each under its first name.

    A switch is a bool, one argument is itself, and several are a tuple.
    """

    name: str = DEFAULT
    number: int = 0
    given: list[tuple[str, Any]] = field(default_factory=list)

    def __contains__(self, name: str) -> bool:
        return bool(self.all(name))

    def get(self, name: str, default: Any = None) -> Any:
        """Return an option's last value."""
        return (self.all(name) or [default])[-1]

    def all(self, name: str) -> list[Any]:
        """Return each value of an option that may be repeated."""
        assert BY_NAME[name].names[0] == name
        return [value for key, value in self.given if key == name]

    def pick(self, fields: dict[str, str]) -> dict[str, Any]:
        """Return the options that were given, each as the keyword that `fields` has for it."""
        return {keyword: self.get(name) for name, keyword in fields.items() if name in self}

    def forget(self, *names: str) -> None:
        self.given = [pair for pair in self.given if pair[0] not in names]


@dataclass
class JuliusSettings:
    """Everything that was asked for.

    Attributes:
        searches: each search's section, with those of its acoustic and language models.
        gmm: the front end of the GMMs: its own section, else the last acoustic model's.
        noted: the options that have no effect here.
    """

    common: Section
    searches: list[tuple[Section, Section, Section]]
    gmm: Section
    noted: list[str]


def parse_settings(argv: Sequence[str]) -> JuliusSettings:
    """Read a command line, and the jconf files that it names."""
    parser = _Parser()
    parser.read(map(JconfToken, argv))
    return parser.finish()


def parse_am_options(tokens: Iterable[JconfToken]) -> Section:
    """Read the options of a front end that stand in another file."""
    parser = _Parser()
    parser.read(tokens)
    parser.current["AM"].given += parser.common.given
    return parser.current["AM"]


class _Parser:
    def __init__(self) -> None:
        self.common = Section()
        self.declared: dict[str, list[Section]] = {kind: [Section()] for kind in ("AM", "LM", "SR")}
        self.current = {kind: sections[0] for kind, sections in self.declared.items()}
        self.models: dict[Section, tuple[Section, Section]] = {}
        self.gmm: Section | None = None
        self.scope: Scope = "any"
        self.noted: dict[str, None] = {}
        self.open_files: list[Path] = []
        self.num_files = 0

    def read(self, tokens: Iterable[JconfToken]) -> None:
        rest = deque(tokens)
        while rest:
            token = rest.popleft()
            try:
                option = _look_up(token.text)
                value = _value(option, token.text, rest)
                self._take(option, token.text, value)
            except UsageError as error:
                raise UsageError(f"{token.place}{error}") from None
            if option.names[0] == "-C":
                self._include(value, token)

    def finish(self) -> JuliusSettings:
        """Declared sections replace the unnamed one of their kind."""
        kept = {kind: found[1:] or found for kind, found in self.declared.items()}
        for kind, (unnamed, *named) in self.declared.items():
            self.noted |= {f"{name} (before -{kind})": None for name, _ in unnamed.given if named}
        firsts = kept["AM"][0], kept["LM"][0]
        searches = [(search, *self.models.get(search, firsts)) for search in kept["SR"]]
        for _, am, lm in searches:  # -SR may also name the unnamed ones
            for kind, section in (("AM", am), ("LM", lm)):
                require(section in kept[kind], f"-SR names {DEFAULT}, which -{kind} has replaced")
        return JuliusSettings(self.common, searches, self.gmm or kept["AM"][-1], list(self.noted))

    def _include(self, path: Path, token: JconfToken) -> None:
        self.num_files += 1
        if not path.exists():
            raise UsageError(f"{token.place}there is no jconf file {path}; check the path")
        if path.resolve() in self.open_files:
            raise UsageError(f"{token.place}{path} includes itself; remove this -C")
        if len(self.open_files) >= MAX_DEPTH or self.num_files > MAX_FILES:
            raise LimitError(
                f"{token.place}jconf files nest at most {MAX_DEPTH} deep, and {MAX_FILES} in all"
            )
        self.open_files.append(path.resolve())
        self.read(read_jconf(path))
        self.open_files.pop()

    def _take(self, option: Option, spelled: str, value: Any) -> None:
        name, section = option.names[0], self.current.get(option.scope, self.common)
        require(
            "any" in (option.scope, self.scope)
            or option.scope == self.scope
            or not self.common.get("-sectioncheck", True),
            f"{spelled} belongs after -{option.scope}, but stands after -{self.scope}; "
            "move it, or give -nosectioncheck",
        )
        if option.status == "noted":
            self.noted[spelled] = None
        elif name in ("-AM", "-LM", "-SR", "-AM_GMM", "-GLOBAL"):
            self._begin(name, value)
        elif name == "-nogram":
            section.forget(*_GRAMMARS, *["-dfa", "-v"] * ("-dfa" in section))
            section.given.append((name, value))
        elif name == "-demo":
            self.common.given.append(("-quiet", True))
            self.current["SR"].given.append(("-progout", True))
        elif name == "-nocharconv":
            section.forget("-charconv", "-kanji")
        elif name == "-force_realtime":
            section.given.append(("-realtime", value == "on"))
        elif name != "-C":
            section.forget(_OVERRIDDEN.get(name, ""))
            section.given.append((name, value))

    def _begin(self, name: str, value: Any) -> None:
        if name == "-GLOBAL":
            self.scope = "GLOBAL"
        elif name == "-AM_GMM":
            self.scope, self.gmm = "AM", self.gmm or Section()
            self.current["AM"] = self.gmm
        elif name == "-SR":
            models = self._find("AM", value[1]), self._find("LM", value[2])
            self.models[self._declare("SR", value[0])] = models
        else:
            self._declare("AM" if name == "-AM" else "LM", value)

    def _declare(self, kind: Literal["AM", "LM", "SR"], name: str) -> Section:
        found = self.declared[kind]
        require(bool(re.match(r"[^-\d]", name)), f"-{kind} needs a name that starts with a letter")
        require(all(one.name != name for one in found), f"there are two -{kind} {name}; rename one")
        found.append(Section(name, len(found)))
        self.scope, self.current[kind] = kind, found[-1]
        return found[-1]

    def _find(self, kind: str, name: str) -> Section:
        for section in self.declared[kind]:
            if name in (section.name, str(section.number)):
                return section
        raise UsageError(f"-SR names {name}, but no -{kind} {name} comes before it")


def _look_up(name: str) -> Option:
    if (option := BY_NAME.get(name)) is None:
        close = difflib.get_close_matches(name[:80], BY_NAME, 1, 0.75)
        cure = f"did you mean {close[0]}?" if close else "see julius -help"
        raise UsageError(f"{name[:80]!r} is not an option of Julius; {cure}")
    require(option.status != "refused", f"{name} is not supported. {option.text}")
    return option


def _value(option: Option, name: str, rest: deque[JconfToken]) -> Any:
    """Take an option's arguments off the words that follow it."""
    if name in option.opposites:
        return False
    values = []
    for kind in option.arguments:
        if kind == "[N]":
            if not (rest and rest[0].text.isdecimal()):
                break
            kind = "N"
        present = bool(rest) and rest[0].text not in BY_NAME
        require(present, f"{name} lacks an argument; write {name} {' '.join(option.arguments)}")
        values.append(_convert(rest.popleft(), kind, name))
    return tuple(values) if len(values) > 1 else values[0] if values else True


def _convert(token: JconfToken, kind: str, name: str) -> Any:
    text = token.text
    if kind in ("N", "X"):
        number = parse_value(text, float, name)
        require(abs(number) < 2**31, f"{name} is {text}; that is too large")
        return math.trunc(number) if kind == "N" else number
    if kind.startswith("FILE"):
        require(bool(text), f"{name} has an empty path")
        parts = text.split(":" if name == "-plugindir" else ",")
        return token.path(text) if kind == "FILE" else [token.path(part) for part in parts if part]
    if "|" in kind:
        choices = kind.split("|")
        require(text in choices, f"{name} is {text[:80]!r}; choose from {', '.join(choices)}")
    return text
