"""JSGF grammars: find the imported files, settle what each rule name means, and compile."""

from collections.abc import Iterator
from pathlib import Path

from kaldipy.io.streams import Name, describe, read_bytes
from kaldipy.io.text import JAPANESE, decode_text
from kaldipy.lm.grammar.acceptor import GrammarError
from kaldipy.lm.grammar.core import Grammar, WordLabels
from kaldipy.lm.grammar.jsgf_syntax import JsgfToken, ParsedGrammar, Parser, declared_encoding
from kaldipy.lm.grammar.rules import Production, expand

SUFFIXES = (".gram", ".jsgf", ".jgram")


def read_jsgf(name: Name, *, rule: str | None = None) -> Grammar:
    """Read a JSGF file; the grammars that it imports are looked for in its folder."""
    path = Path(describe(name))
    text = decode_jsgf(read_bytes(name), describe(name))
    return parse_jsgf(text, describe(name), rule=rule, folder=path.parent)


def parse_jsgf(
    text: str, source: str = "grammar", *, rule: str | None = None, folder: Path | None = None
) -> Grammar:
    """Compile JSGF text.

    Args:
        text: the grammar.
        source: names it in errors.
        rule: the rule that sentences follow; by default any public one.
        folder: where imported grammars are. With None no file is read, and imports are refused.
    """
    library = _Library(folder)
    top = library.parse(text, source, Path(source).stem)
    starts = top.public if rule is None else [rule.strip("<>")]
    if not starts:
        raise GrammarError(f"{source}: no rule is public; put 'public' before the main one")
    if starts[0] not in top.rules:
        raise GrammarError(f"{source}: there is no rule <{starts[0]}>")
    network = expand(dict(library.rules()), [f"{top.name}.{start}" for start in starts])
    name = top.name.rpartition(".")[2]
    return Grammar.compile(name, library.labels.categories(name), network)


def decode_jsgf(data: bytes, source: str) -> str:
    """Decode a file in the encoding that its header names."""
    declared = declared_encoding(data)
    candidates = list(dict.fromkeys(["utf-8", declared])) if declared else JAPANESE
    return decode_text(data, source, encoding=candidates)


class _Library:
    """The grammars read so far, by their full names."""

    def __init__(self, folder: Path | None) -> None:
        self.labels = WordLabels()
        self._folder = folder
        self._grammars: list[ParsedGrammar] = []
        self._by_name: dict[str, ParsedGrammar] = {}

    def parse(self, text: str, source: str, default_name: str) -> ParsedGrammar:
        grammar = Parser(text, source, default_name, self.labels).parse()
        if grammar.name in self._by_name:
            raise GrammarError(f"{source}: another file's grammar is also named {grammar.name}")
        self._grammars.append(grammar)
        self._by_name[grammar.name] = grammar
        return grammar

    def rules(self) -> Iterator[tuple[str, list[Production]]]:
        """Yield every rule, with its own name and its calls spelled ``grammar.rule``."""
        for grammar in self._grammars:  # the list grows as imports are read
            visible = self._imported(grammar)
            meaning = {name: f"{grammar.name}.{name}" for name in grammar.rules}
            for name, token in grammar.calls.items():
                if name not in meaning:
                    meaning[name] = self._resolve(grammar, token, visible.get(name, set()))
            for name, productions in grammar.rules.items():
                yield meaning[name], [_renamed(one, meaning) for one in productions]

    def _imported(self, grammar: ParsedGrammar) -> dict[str, set[str]]:
        """Return what ``rule`` and ``grammar.rule`` can mean, given a grammar's imports."""
        visible: dict[str, set[str]] = {}
        for token in grammar.imports:
            other, wanted = self._find(token)
            for rule in other.public if wanted == "*" else [wanted]:
                for spelling in (rule, f"{other.name.rpartition('.')[2]}.{rule}"):
                    visible.setdefault(spelling, set()).add(f"{other.name}.{rule}")
        return visible

    def _resolve(self, grammar: ParsedGrammar, call: JsgfToken, imported: set[str]) -> str:
        owner, _, rule = call.content.rpartition(".")
        if owner in (grammar.name, grammar.name.rpartition(".")[2]) and rule in grammar.rules:
            return f"{grammar.name}.{rule}"
        if len(imported) > 1:
            raise GrammarError(f"{call.place}: write <{'> or <'.join(sorted(imported))}>")
        if imported:
            return min(imported)
        if not owner or rule == "*":
            raise GrammarError(f"{call.place}: {call.text} is not defined")
        return f"{self._find(call)[0].name}.{rule}"

    def _find(self, token: JsgfToken) -> tuple[ParsedGrammar, str]:
        """Return the grammar and the public rule, or ``*``, that ``<grammar.rule>`` names."""
        name, _, rule = token.content.rpartition(".")
        if name not in self._by_name:
            path = self._path_of(name, token)
            self._by_name[name] = self.parse(
                decode_jsgf(read_bytes(path), str(path)), str(path), name
            )
        if rule != "*" and rule not in self._by_name[name].public:
            raise GrammarError(f"{token.place}: {name} has no public rule <{rule}>")
        return self._by_name[name], rule

    def _path_of(self, name: str, token: JsgfToken) -> Path:
        parts = name.split(".")
        if not all(part.replace("-", "").replace("_", "").isalnum() for part in parts):
            raise GrammarError(f"{token.place}: write <grammar.rule> or <grammar.*>")
        if self._folder is None:
            raise GrammarError(f"{token.place}: only a file can import; copy the rules in instead")
        for stem in ("/".join(parts), name, parts[-1]):
            for suffix in SUFFIXES:
                if (path := self._folder / (stem + suffix)).is_file():
                    return path
        raise GrammarError(
            f"{token.place}: cannot find {name}; put {parts[-1]}.gram in {self._folder}"
        )


def _renamed(production: Production, meaning: dict[str, str]) -> Production:
    symbols = (meaning[one] if isinstance(one, str) else one for one in production.symbols)
    return production._replace(symbols=tuple(symbols))
