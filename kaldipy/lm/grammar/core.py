"""`Grammar`: the sentences that may be said, whichever format they were written in."""

from __future__ import annotations

import heapq
import random
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

from kaldipy.errors import MismatchError, warn_if_string
from kaldipy.lm.grammar.acceptor import NO_LABEL, Acceptor, AcceptorArc, GrammarError
from kaldipy.lm.ngram import BOS, EOS

_LONG_SENTENCE = 100
_MARKERS = {BOS, EOS, "SENT-START", "SENT-END", "!ENTER", "!EXIT"}  # the last four are HTK's
_SILENCES = {("sil",), ("silB",), ("silE",), ("sp",)}


class GrammarWord(NamedTuple):
    """One pronunciation of a word.

    Attributes:
        text: its spelling.
        phones: empty if the format has no pronunciations, so that a lexicon must give them.
        output: what to print for it. Empty prints nothing.
    """

    text: str
    phones: tuple[str, ...]
    output: str

    @property
    def is_silence(self) -> bool:
        """Whether this marks an end of the sentence or a short pause, and is not a spoken word."""
        return self.text in _MARKERS or self.phones in _SILENCES


class Category(NamedTuple):
    """Words that can stand in for each other, and the name of the grammar that they are from."""

    name: str
    words: tuple[GrammarWord, ...]
    grammar: str


class Match(NamedTuple):
    """How a grammar accepts a sentence: by its cheapest path, with that path's JSGF tags."""

    grammar: str
    categories: tuple[str, ...]
    tags: tuple[str, ...]
    cost: float


def _folded(word: str) -> str:
    """A spelling without its letter case, and with its accents composed."""
    return unicodedata.normalize("NFC", word.casefold())


class _Step(NamedTuple):
    """The last arc of a path, linked to the steps before it."""

    arc: AcceptorArc
    previous: _Step | None


@dataclass(frozen=True, eq=False)
class Grammar:
    """An acceptor over categories of words. In most formats each word is its own category.

    Attributes:
        name: what the file or the caller named it.
        categories: the meaning of each label.
        network: the acceptor as it was written, with empty arcs and tags.
        acceptor: the same sentences and costs, deterministic and with no empty arc: for decoders.
    """

    name: str
    categories: tuple[Category, ...] = field(repr=False)
    network: Acceptor = field(repr=False)
    acceptor: Acceptor = field(repr=False)

    @classmethod
    def compile(cls, name: str, categories: Iterable[Category], network: Acceptor) -> Grammar:
        """Make a grammar from any acceptor whose labels index ``categories``."""
        try:
            acceptor = network.optimized()
        except GrammarError as error:
            raise GrammarError(f"{name}: {error}") from None
        if not acceptor.final:
            raise GrammarError(f"{name}: the grammar allows no sentence at all")
        return cls(name, tuple(categories), network, acceptor)

    @property
    def words(self) -> list[GrammarWord]:
        """Every word that occurs in some sentence."""
        labels = sorted({arc.label for _, arc in self.acceptor.all_arcs()})
        return list(
            dict.fromkeys(word for label in labels for word in self.categories[label].words)
        )

    def map_words(self, change: Callable[[GrammarWord], Iterable[GrammarWord]]) -> Grammar:
        """Return the grammar with each word replaced by one or more: its pronunciations, say."""
        categories = (
            category._replace(words=tuple(new for word in category.words for new in change(word)))
            for category in self.categories
        )
        return replace(self, categories=tuple(categories))

    def respelled(self, vocabulary: Collection[str]) -> Grammar:
        """Give each word the letter case that it has in a vocabulary. Outputs stay as written."""
        spellings = {_folded(word): word for word in vocabulary}

        def respell(word: GrammarWord) -> list[GrammarWord]:
            known = word.text in vocabulary or _folded(word.text) not in spellings
            return [word if known else word._replace(text=spellings[_folded(word.text)])]

        return self.map_words(respell)

    def pronounced(
        self, dictionary: Iterable[GrammarWord], source: str = "the dictionary"
    ) -> Grammar:
        """Give each word the phones and outputs of its entries in a dictionary."""
        entries = defaultdict(list)
        for entry in dictionary:
            entries[entry.text].append(entry)
        grammar = self.respelled(entries)
        grammar.require_words(lambda word: word.text in entries, source)
        return grammar.map_words(lambda word: entries[word.text])

    def require_words(self, is_known: Callable[[GrammarWord], bool], source: str) -> None:
        """Raise an error that lists the words that `source`, a lexicon of some kind, lacks."""
        if missing := sorted({word.text for word in self.words if not is_known(word)}):
            raise MismatchError(
                f"{self.name} has {len(missing)} word(s) that {source} lacks: "
                f"{' '.join(missing[:20])}{' ...' * (len(missing) > 20)}; add them to the lexicon"
            )

    def with_optional_pauses(self, pause_phone: str = "sp") -> Grammar:
        """Let a sentence skip the categories that hold a bare short pause, as Julius does."""
        pauses = self._labels_where(lambda word: word.phones == (pause_phone,))
        if not pauses:
            return self
        arcs = [
            arcs + [arc._replace(label=NO_LABEL) for arc in arcs if arc.label in pauses]
            for arcs in self.network.arcs
        ]
        return Grammar.compile(self.name, self.categories, Acceptor(arcs, self.network.final))

    def match(self, words: Sequence[str]) -> Match | None:
        """Return how the grammar accepts a sentence, or None. Case and silences do not matter."""
        warn_if_string(words)
        allowed = [self._labels_of.get(_folded(word), set()) for word in words]
        tie_break, seen = count(), set()
        queue: list[tuple[float, int, int, int, _Step | None]] = [(0.0, -1, 0, 0, None)]
        end = self.network.num_states
        while queue:
            cost, _, position, state, path = heapq.heappop(queue)
            if state == end:
                return self._describe(path, cost)
            if (position, state) in seen:
                continue
            seen.add((position, state))
            if position == len(words) and state in self.network.final:
                total = cost + self.network.final[state]
                heapq.heappush(queue, (total, next(tie_break), position, end, path))
            for arc in self.network.arcs[state]:
                reads = position < len(words) and arc.label in allowed[position]
                for after in [position + 1] * reads + [position] * (arc.label in self._skippable):
                    entry = (cost + arc.cost, next(tie_break), after, arc.target, _Step(arc, path))
                    heapq.heappush(queue, entry)
        return None

    def generate(self, seed: int | None = None) -> Iterator[list[tuple[Category, GrammarWord]]]:
        """Yield random sentences without end. Every choice is equally likely."""
        chance, steps = random.Random(seed), self.acceptor.steps_to_end()
        while True:
            state = 0
            sentence: list[tuple[Category, GrammarWord]] = []
            while True:
                arcs = self.acceptor.arcs[state]
                if len(sentence) >= _LONG_SENTENCE:  # head for the end
                    arcs = [arc for arc in arcs if steps[arc.target] < steps[state]]
                choice = chance.randrange(len(arcs) + (state in self.acceptor.final))
                if choice == len(arcs):
                    break
                category, state = self.categories[arcs[choice].label], arcs[choice].target
                sentence.append((category, chance.choice(category.words)))
            yield sentence

    @cached_property
    def _labels_of(self) -> dict[str, set[int]]:
        labels = defaultdict(set)
        for label, category in enumerate(self.categories):
            for word in category.words:
                labels[_folded(word.text)].add(label)
        return labels

    @cached_property
    def _skippable(self) -> set[int]:
        return {NO_LABEL, *self._labels_where(lambda word: word.is_silence)}

    def _labels_where(self, test: Callable[[GrammarWord], bool]) -> set[int]:
        return {label for label, one in enumerate(self.categories) if any(map(test, one.words))}

    def _describe(self, path: _Step | None, cost: float) -> Match:
        arcs = []
        while path is not None:
            arcs.append(path.arc)
            path = path.previous
        arcs.reverse()
        categories = [self.categories[arc.label] for arc in arcs if arc.label != NO_LABEL]
        return Match(
            grammar=categories[0].grammar if categories else self.name,
            categories=tuple(category.name for category in categories),
            tags=tuple(arc.tag for arc in arcs if arc.tag is not None),
            cost=cost,
        )


class WordLabels(dict[str, int]):
    """Labels for a format without categories: each word gets the next one when first asked for."""

    def __missing__(self, word: str) -> int:
        self[word] = len(self)
        return self[word]

    def categories(self, grammar: str) -> list[Category]:
        """Return the one-word category of each label."""
        return [Category(word, (GrammarWord(word, (), word),), grammar) for word in self]


def phrase_grammar(phrases: Iterable[str], name: str = "phrases") -> Grammar:
    """Make the grammar that allows any one of the phrases."""
    warn_if_string(phrases, "give a list of phrases")
    labels, tree = WordLabels(), Acceptor()
    branches: dict[tuple[int, str], int] = {}
    for words in filter(None, map(str.split, phrases)):
        state = 0
        for word in words:
            if (state, word) not in branches:
                branches[state, word] = tree.add_state()
                tree.arcs[state].append(AcceptorArc(labels[word], branches[state, word]))
            state = branches[state, word]
        tree.final[state] = 0.0
    return Grammar.compile(name, labels.categories(name), tree)


def union(grammars: Sequence[Grammar]) -> Grammar:
    """Make the grammar that allows the sentences of any. Each category keeps its grammar's name."""
    if len(grammars) == 1:
        return grammars[0]
    network = Acceptor()
    categories: list[Category] = []
    for grammar in grammars:
        first_state, first_label = network.num_states, len(categories)
        network.arcs[0].append(AcceptorArc(NO_LABEL, first_state))
        network.arcs += [[] for _ in grammar.network.arcs]
        for source, arc in grammar.network.all_arcs():
            label = NO_LABEL if arc.label == NO_LABEL else first_label + arc.label
            moved = arc._replace(label=label, target=first_state + arc.target)
            network.arcs[first_state + source].append(moved)
        network.final |= {first_state + end: cost for end, cost in grammar.network.final.items()}
        categories += grammar.categories
    return Grammar.compile("+".join(grammar.name for grammar in grammars), categories, network)
