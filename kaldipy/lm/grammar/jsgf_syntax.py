"""Parse the text of one JSGF grammar into rewrite rules.

Groups, optional parts and repeats become rules of their own, with names that no user can write.
"""

import codecs
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from kaldipy.lm.grammar.acceptor import GrammarError
from kaldipy.lm.grammar.core import WordLabels
from kaldipy.lm.grammar.rules import Production, Symbol, Tag

MAX_NESTING = 100

_TOKEN = re.compile(
    r"""
      (?P<space>   \s+ | //[^\n]* | /\*.*?\*/ )
    | (?P<header>  \#JSGF[^;\n]*;? )
    | (?P<rule>    <[^<>\s]+> )
    | (?P<weight>  /[^/*\n]*/ )
    | (?P<quoted>  "(?:[^"\\\n]|\\.)*+" )
    | (?P<tag>     \{(?:[^}\\]|\\.)*+\} )
    | (?P<mark>    [;=|*+()\[\]] )
    | (?P<word>    [^\s;=|*+()\[\]<>{}/"]+ )
    """,
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
_UNCLOSED = {"<": "rule name", '"': "quotation", "{": "tag", "/": "comment or weight"}
_CLOSERS = {"(": ")", "[": "]"}
_BUILT_IN = {"NULL": 1, "VOID": 0}  # how many ways each has of saying nothing


class JsgfToken(NamedTuple):
    """A piece of the text. The ``kind`` of a punctuation mark is the mark itself."""

    kind: str
    text: str
    place: str

    @property
    def content(self) -> str:
        """The text between the delimiters, without escapes."""
        return re.sub(r"\\(.)", r"\1", self.text[1:-1], flags=re.DOTALL)


@dataclass
class ParsedGrammar:
    """One file's rules, whose calls are still spelled as they were written."""

    name: str
    rules: dict[str, list[Production]] = field(default_factory=dict)
    public: list[str] = field(default_factory=list)
    imports: list[JsgfToken] = field(default_factory=list)
    calls: dict[str, JsgfToken] = field(default_factory=dict)


def declared_encoding(data: bytes) -> str | None:
    """Return the encoding in a header such as ``#JSGF V1.0 ISO8859-1 en;``, if Python has it."""
    found = re.match(rb"\s*#JSGF[ \t]+\S+[ \t]+([\w-]+)", data, re.IGNORECASE)
    try:
        return codecs.lookup(found[1].decode()).name if found else None
    except LookupError:
        return None


def _tokens(text: str, source: str) -> Iterator[JsgfToken]:
    position, line, line_start = 0, 1, 0
    while position < len(text):
        place = f"{source}:{line}:{position - line_start + 1}"
        found = _TOKEN.match(text, position)
        if found is None:
            mark = text[position]
            problem = f"this {_UNCLOSED[mark]} is not closed" if mark in _UNCLOSED else None
            raise GrammarError(f"{place}: {problem or f'{mark!r} closes nothing'}")
        if found.lastgroup not in ("space", "header"):
            yield JsgfToken(found[0] if found["mark"] else str(found.lastgroup), found[0], place)
        if "\n" in found[0]:
            line, line_start = line + found[0].count("\n"), position + found[0].rindex("\n") + 1
        position = found.end()
    yield JsgfToken("end", "", f"{source}:{line}:{position - line_start + 1}")


class Parser:
    """Recursive descent with one token of look-ahead. Words get their labels from ``labels``."""

    def __init__(self, text: str, source: str, default_name: str, labels: WordLabels) -> None:
        self._tokens = _tokens(text, source)
        self._next = next(self._tokens)
        self._labels = labels
        self._grammar = ParsedGrammar(default_name)

    def parse(self) -> ParsedGrammar:
        """Read the whole text."""
        while self._next.kind != "end":
            if self._accept("grammar"):
                self._grammar.name = self._expect("word", "the grammar's name").text
            elif self._accept("import"):
                self._grammar.imports.append(self._expect("rule", "<grammar.rule>"))
            else:
                self._rule()
            self._expect(";", "';'")
        return self._grammar

    def _take(self) -> JsgfToken:
        token, self._next = self._next, next(self._tokens, self._next)
        return token

    def _accept(self, text: str) -> bool:
        return self._next.text == text and bool(self._take())

    def _expect(self, kind: str, description: str) -> JsgfToken:
        if self._next.kind != kind:
            raise self._unexpected(description)
        return self._take()

    def _unexpected(self, description: str) -> GrammarError:
        found = repr(self._next.text[:40]) if self._next.text else "the end of the file"
        hint = "; does the rule before lack its ';'?" if self._next.kind == "=" else ""
        return GrammarError(f"{self._next.place}: expected {description}, found {found}{hint}")

    def _rule(self) -> None:
        is_public = self._accept("public")
        name = self._expect("rule", "a rule, as in 'public <command> = yes | no;'")
        if name.content in self._grammar.rules or name.content in _BUILT_IN:
            raise GrammarError(f"{name.place}: {name.text} is already defined")
        self._expect("=", "'='")
        self._grammar.rules[name.content] = self._alternatives(depth=0)
        if is_public:
            self._grammar.public.append(name.content)

    def _alternatives(self, depth: int) -> list[Production]:
        if depth > MAX_NESTING:
            raise GrammarError(f"{self._next.place}: brackets nest more than {MAX_NESTING} deep")
        choices = [(self._weight(), self._sequence(depth))]
        while self._accept("|"):
            choices.append((self._weight(), self._sequence(depth)))
        weights = [weight for weight, _ in choices if weight is not None]
        if not weights:
            return [production for _, production in choices]
        if len(weights) < len(choices):
            place = next(production.place for weight, production in choices if weight is None)
            raise GrammarError(f"{place}: give a weight to every alternative, or to none")
        log_total = math.log(sum(weights) or 1.0)
        return [
            one._replace(cost=log_total - math.log(weight)) for weight, one in choices if weight
        ]

    def _weight(self) -> float | None:
        if self._next.kind != "weight":
            return None
        token = self._take()
        try:
            weight = float(token.content.strip().rstrip("fF"))
        except ValueError:
            weight = math.nan
        if not 0 <= weight < 1e100:
            raise GrammarError(f"{token.place}: a weight is a number, 0 or more, not {token.text}")
        return weight

    def _sequence(self, depth: int) -> Production:
        place = self._next.place
        symbols = self._item(depth)
        while self._next.kind in ("word", "quoted", "rule", *_CLOSERS):
            symbols += self._item(depth)
        return Production(tuple(symbols), place)

    def _item(self, depth: int) -> list[Symbol]:
        """Read a word, call or group, and the repeats and tags after it."""
        place = self._next.place
        symbols = self._atom(depth)
        while self._next.kind in ("*", "+", "tag"):
            token = self._take()
            if token.kind == "tag":
                symbols.append(Tag(token.content.strip()))
            else:
                repeats = {token.kind}
                while self._next.kind in ("*", "+"):  # each would double the rule, to no effect
                    repeats.add(self._take().kind)
                loop = self._new_rule([Production(() if "*" in repeats else (*symbols,), place)])
                self._grammar.rules[loop].append(Production((*symbols, loop), place))
                symbols = [loop]
        return symbols

    def _atom(self, depth: int) -> list[Symbol]:
        if self._next.kind not in ("word", "quoted", "rule", *_CLOSERS):
            raise self._unexpected("a word, a <rule>, '(' or '['")
        token = self._take()
        if token.kind == "word":
            return [self._labels[token.text]]
        if token.kind == "quoted":
            return [self._labels[word] for word in token.content.split()]
        if token.kind == "rule" and token.content in _BUILT_IN:
            return [self._new_rule([Production((), token.place)] * _BUILT_IN[token.content])]
        if token.kind == "rule":
            self._grammar.calls.setdefault(token.content, token)
            return [token.content]
        productions = self._alternatives(depth + 1)
        self._expect(_CLOSERS[token.kind], f"{_CLOSERS[token.kind]!r}")
        if token.kind == "[":
            productions.append(Production((), token.place))
        return [self._new_rule(productions)]

    def _new_rule(self, productions: list[Production]) -> str:
        name = f"part {len(self._grammar.rules)}"
        self._grammar.rules[name] = productions
        return name
