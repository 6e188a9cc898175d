"""Vosk's grammars: a JSON list of phrases, which becomes a small bigram over their words."""

import json
import logging
import math
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from kaldipy.errors import KaldipyError, LimitError, UsageError
from kaldipy.fst.core import EPSILON, Fst
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.lexicon import RESERVED_WORDS
from kaldipy.lang.transducer import BACKOFF
from kaldipy.model.base import Model
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.search.graph import GraphSearch

_log = logging.getLogger(__name__)

MAX_WORDS = 1_000_000
_UNKNOWN = "[unk]"
_BACKOFF_SHARE = 0.5
_MOST_LISTED = 20


class PhraseSearch(NamedTuple):
    """A search, and how the phrases spell those of its words that the model spells otherwise."""

    search: GraphSearch
    spellings: Mapping[str, str]


def parse_phrases(grammar: str) -> tuple[tuple[str, ...], ...]:
    """Return the words of each phrase in a JSON list of strings."""
    try:
        phrases = json.loads(grammar.removeprefix("\ufeff"), strict=False)
    except (ValueError, RecursionError):
        phrases = None
    if not isinstance(phrases, list) or not all(isinstance(each, str) for each in phrases):
        raise UsageError(
            f'a grammar is a JSON list of phrases such as ["yes", "no", "[unk]"], '
            f"not {grammar[:60]!r}"
        )
    split = tuple(tuple(phrase.split()) for phrase in phrases)
    if (count := sum(map(len, split))) > MAX_WORDS:
        raise LimitError(f"the grammar has {count} words; the limit is {MAX_WORDS}")
    return split


def phrase_search(model: Model, own: GraphSearch, phrases: Sequence[Sequence[str]]) -> PhraseSearch:
    """Return the search of some phrases. With none, that is the model's `own`.

    So it is, with a warning as in Vosk, if no other graph can be made for the model.
    """
    try:
        return _bigram_search(model, own, phrases) if phrases else PhraseSearch(own, {})
    except KaldipyError as error:
        _log.warning("Ignoring the grammar, since no graph can be made for it: %s", error)
        return PhraseSearch(own, {})


def _bigram_search(
    model: Model, own: GraphSearch, phrases: Sequence[Sequence[str]]
) -> PhraseSearch:
    """A search that composes takes the bigram as it is; for any other, a graph is compiled."""
    typed = dict.fromkeys(word for phrase in phrases for word in phrase)
    known = _in_vocabulary(typed, own.words if own.composes else model.lexicon, model)
    if missing := [word for word in typed if word not in known]:
        shown = " ".join(repr(word[:40]) for word in missing[:_MOST_LISTED])
        _log.warning(
            "Ignoring %d of the grammar's words, which the model lacks: %s", len(missing), shown
        )
    table = own.words if own.composes else SymbolTable(["<eps>", BACKOFF, *known.values()])
    sentences = ([table[known[word]] for word in phrase if word in known] for phrase in phrases)
    if own.composes:
        search = own.with_grammar(bigram(sentences))
    else:
        search = _compiled(model, bigram(sentences, table[BACKOFF]), table)
    return PhraseSearch(search, {name: word for word, name in reversed(known.items())})


def bigram(sentences: Iterable[Sequence[int]], backoff_label: int = EPSILON) -> Fst:
    """Return G for sentences of word-ids, in which any of their words may follow any other.

    It starts in the unigram state. After a word, half of the probability goes to what followed it
    in the sentences, and half back to the unigram.
    """
    boundary = EPSILON
    following: dict[int, Counter[int]] = {boundary: Counter()}
    for sentence in sentences:
        following[boundary].update([*sentence, boundary])
        for word, after in pairwise([*sentence, boundary]):
            following.setdefault(word, Counter())[after] += 1
    states = {word: state for state, word in enumerate(following)}
    arcs, final = [], {}
    for state, counts in enumerate(following.values()):
        if state:
            arcs.append((state, 0, backoff_label, EPSILON, -math.log(_BACKOFF_SHARE)))
        total = counts.total()
        for word, count in sorted(counts.items()):
            cost = -math.log((1 - _BACKOFF_SHARE) * count / total)
            if word == boundary:
                final[state] = cost
            else:
                arcs.append((state, states[word], word, word, cost))
    return Fst.from_arcs(arcs, final)


def _compiled(model: Model, grammar: Fst, words: SymbolTable) -> GraphSearch:
    from kaldipy.search.build import graph_search  # slow to import, and seldom needed
    from kaldipy.search.language import Language

    return graph_search(model, Language(fst=grammar, words=words), DecodeOptions())


def _in_vocabulary(
    words: Iterable[str], vocabulary: Container[str], model: Model
) -> dict[str, str]:
    """Return the model's spelling of each word that it has, in either case."""
    found = {}
    for word in words:
        unknowns = (model.facts.unknown_word, "<unk>") if word == _UNKNOWN else ()
        for name in (word, word.lower(), word.upper(), *unknowns):
            if name in vocabulary and name not in RESERVED_WORDS:
                found[word] = name
                break
    return found
