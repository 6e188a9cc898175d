"""Grammars as Julius keeps them: numbered, with numbered categories, and each active or not."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from kaldipy.errors import MismatchError
from kaldipy.io.text import JAPANESE, read_lines, read_text, split_lines
from kaldipy.julius._settings import Section
from kaldipy.lm.grammar.core import Grammar
from kaldipy.lm.grammar.files import read_grammar
from kaldipy.lm.grammar.julius import parse_dfa, parse_pronunciations, parse_word_list
from kaldipy.options import require


@dataclass(frozen=True)
class NumberedGrammar:
    """`num_nodes` counts the states of its automaton, and is 0 for a list of isolated words."""

    name: str
    grammar: Grammar
    num_nodes: int
    number: int = 0
    active: bool = True

    @property
    def num_words(self) -> int:
        categories = self.grammar.categories
        if self.num_nodes:
            return sum(len(category.words) for category in categories)
        return len(categories[len(categories) // 2].words)

    def with_words(self, text: str, source: str) -> NumberedGrammar:
        """Add the lines of a ``.dict``, whose names are categories, or of a word list."""
        members = {category.name: category for category in self.grammar.categories}
        for word in parse_pronunciations(text, source):
            name = word.text if self.num_nodes else "WORD"
            if name not in members:
                raise MismatchError(f"{source}: {self.name} has no category {name[:40]}")
            added = word._replace(text=word.output or name) if self.num_nodes else word
            members[name] = members[name]._replace(words=(*members[name].words, added))
        return replace(self, grammar=replace(self.grammar, categories=tuple(members.values())))


def from_dfa(name: str, dfa: str, dictionary: str, prefix: str) -> NumberedGrammar:
    """Compile the text of a ``.dfa`` and a ``.dict``. `prefix` names them in messages."""
    grammar = parse_dfa(dfa, dictionary, prefix)
    states = {line.fields[0] for line in split_lines(dfa, prefix)} - {"DFAEND"}
    return NumberedGrammar(name, grammar, len(states))


def from_word_list(
    name: str, text: str, source: str, silences: tuple[str, str] | None
) -> NumberedGrammar:
    """Compile the text of a list of isolated words."""
    return NumberedGrammar(name, parse_word_list(text, source, silences=silences), 0)


def grammar_paths(section: Section) -> Iterator[Path]:
    """Yield the grammars or word lists that a section names, in order."""
    for option, value in section.given:
        if option in ("-gram", "-w"):
            yield from value
        elif option in ("-gramlist", "-wlist"):
            names = (line.text.partition("#")[0] for line in read_lines(value, encoding=JAPANESE))
            yield from (value.parent / name.strip() for name in names if name)


def is_word_list(section: Section) -> bool:
    return "-w" in section or "-wlist" in section


def read_grammars(
    section: Section, encoding: str | None, silences: tuple[str, str] | None
) -> Iterator[NumberedGrammar]:
    """Read the grammars or word lists of a language model's section."""

    def text(path: Path) -> str:
        return read_text(path, encoding=encoding or JAPANESE)

    for path in grammar_paths(section):
        dfa, dictionary = Path(f"{path}.dfa"), Path(f"{path}.dict")
        if is_word_list(section):
            yield from_word_list(path.stem, text(path), str(path), silences)
        elif dfa.exists() or not (path.exists() or Path(f"{path}.grammar").exists()):
            yield from_dfa(path.name, text(dfa), text(dictionary), str(path))
        else:
            yield _with_numbered_categories(read_grammar(path, encoding=encoding))
    if dfa := section.get("-dfa"):
        require("-v" in section, "-dfa needs its dictionary; give -v")
        yield from_dfa(dfa.stem, text(dfa), text(section.get("-v")), str(dfa.with_suffix("")))


def _with_numbered_categories(grammar: Grammar) -> NumberedGrammar:
    """Number them as mkdfa would have."""
    categories = tuple(one._replace(name=str(n)) for n, one in enumerate(grammar.categories))
    numbered = replace(grammar, categories=categories)
    return NumberedGrammar(grammar.name, numbered, grammar.acceptor.num_states)
