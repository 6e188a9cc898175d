"""What may be said: the search for a model's own graph, or for the user's words and grammar."""

import logging
import math
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from kaldipy.decoder.search_graph import SearchGraph
from kaldipy.errors import MismatchError
from kaldipy.io.streams import Name
from kaldipy.io.text import read_lines
from kaldipy.lang.lexicon import RESERVED_WORDS, Lexicon, Pronunciation
from kaldipy.lang.phones import real_phones, strip_position
from kaldipy.lang.transducer import number_lexicon
from kaldipy.lm.build import Ngrams, build_model, list_ngrams
from kaldipy.lm.grammar.core import Grammar
from kaldipy.lm.grammar.to_fst import grammar_to_fst
from kaldipy.lm.ngram import NgramModel
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.model.loaders.kaldi import Model
from kaldipy.search.graph import GraphSearch
from kaldipy.text.normalizer import Normalizer

_log = logging.getLogger(__name__)

_NEW_WORD_PROBABILITY = 1e-4  # about that of the thousandth commonest word
_GRAMMAR_BEAM_FACTOR = 2  # a grammar has few paths, and the one that ends must not be lost
_MOST_LISTED = 50
_PUNCTUATION = re.compile(r"[-‐–—/…,.:;!?¡¿«»“”„\"]+")
_OPTIONAL_PAUSE = ("sp",)  # what a grammar gets for punctuation that stands alone

_Readings = Mapping[str, Sequence[tuple[str, ...]]]


@dataclass(frozen=True)
class CompiledLanguage:
    """A search, and what goes with its words.

    Attributes:
        lexicon: The pronunciations in its graph, unless that is the model's own.
        outputs: What to print for a word, where that is not its spelling.
        guessed: The pronunciations that no lexicon had.
    """

    search: GraphSearch
    lexicon: Lexicon | None = None
    outputs: Mapping[str, str] = field(default_factory=dict)
    guessed: Sequence[Pronunciation] = ()


def read_new_words(source: Name | Iterable[str], model: Model) -> list[Pronunciation]:
    """Read a file of lines ``WORD`` or ``WORD PHONE...``, or take such lines from a list.

    A word that comes alone has no phones in the result.
    """
    if isinstance(source, str | os.PathLike):
        lines = [(f"{source}: line {line.number}: ", line.text) for line in read_lines(source)]
    else:
        lines = [("", text) for text in source if text.strip()]
    entries, spell = [], _PhoneSet(model)
    for place, text in lines:
        word, *phones = text.split()
        if word[0] == "#":
            continue
        if (known := spell(phones)) is None:
            raise MismatchError(
                f"{place}{text[:80]!r} is not a word and its phones; write one word a line, "
                f"alone or followed by some of {spell}"
            )
        entries.append(Pronunciation(word, known))
    return entries


def dictation(
    model: Model, lm: NgramModel | None, added: Sequence[Pronunciation], options: DecodeOptions
) -> CompiledLanguage:
    """Search a language model, by default the model's own, which also gets the `added` words."""
    lm = lm or model.lm
    spellings = {_folded(word): word for word in lm.words} | {word: word for word in lm.words}
    named = [spellings.get(e.word) or spellings.get(_folded(e.word), e.word) for e in added]
    outputs = {name: entry.word for name, entry in zip(named, added)}
    lm = _with_words(lm, [word for word in outputs if word not in lm.word_ids])
    unknown = model.facts.unknown_word
    words = [
        word
        for index, word in enumerate(lm.words)
        if index != lm.unk and word not in RESERVED_WORDS
    ]
    given = [entry._replace(word=name) for name, entry in zip(named, added) if entry.phones]
    lexicon, guessed, missing = _pronounce(model, words, given)
    if refused := [word for word in missing if word in outputs]:
        raise _unpronounceable(refused)
    lexicon = lexicon.with_entries(model.lexicon.by_word.get(unknown, ()))
    search = GraphSearch.open(model, model.cached_graph(lexicon, lm), options)
    return CompiledLanguage(search, lexicon, outputs, guessed)


def within_grammar(
    model: Model, grammar: Grammar, added: Sequence[Pronunciation], options: DecodeOptions
) -> CompiledLanguage:
    """Search a grammar. Its own pronunciations count where the model has their phones."""
    spell = _PhoneSet(model)
    spoken = [word for word in grammar.words if not word.is_silence]
    words = list(dict.fromkeys(word.text for word in spoken))
    ways = defaultdict(list)
    for entry in added:
        ways[_folded(entry.word)].append(entry.phones)
    given = [Pronunciation(word.text, spell(word.phones) or ()) for word in spoken]
    given += [Pronunciation(word, phones) for word in words for phones in ways[_folded(word)]]
    lexicon, guessed, missing = _pronounce(model, words, [e for e in given if e.phones])
    if refused := [word for word in missing if not _PUNCTUATION.fullmatch(word)]:
        raise _unpronounceable(refused)
    if missing:
        grammar = grammar.map_words(
            lambda word: [word._replace(phones=_OPTIONAL_PAUSE) if word.text in missing else word]
        )
    numbered = number_lexicon(lexicon, model.phones)
    hclg = model.compile(numbered, grammar_to_fst(grammar, numbered.words))
    graph = SearchGraph.from_hclg(hclg, model.system.transitions)
    search = GraphSearch(
        graph, numbered.words, options.over(DecodeOptions.of_model(model.settings))
    )
    beam = options.beam or _GRAMMAR_BEAM_FACTOR * search.options.beam
    search.options = replace(search.options, beam=beam, allow_partial=False)
    return CompiledLanguage(search, lexicon, {word.text: word.output for word in spoken}, guessed)


def _pronounce(
    model: Model, words: Sequence[str], given: Sequence[Pronunciation]
) -> tuple[Lexicon, list[Pronunciation], list[str]]:
    """Return a lexicon of the words as they are spelled, its guesses, and the words left out."""
    lexicon, settled = model.lexicon, {entry.word for entry in given}
    listed = {_folded(word): word for word in lexicon.by_word}
    entries, unlisted = list(given), []
    for word in dict.fromkeys(words):
        name = word if word in lexicon else listed.get(_folded(word))
        if name := name or listed.get(_folded(_without_punctuation(word))):
            entries += [entry._replace(word=word) for entry in lexicon.by_word[name]]
        elif word not in settled:
            unlisted.append(word)
    readings, guess = _readings(unlisted, lexicon), model.guesser(lexicon)
    entries += _compounds(readings, lexicon)
    settled = {entry.word for entry in entries}
    guessed, missing = guess(word for word in unlisted if word not in settled)
    if likeliest := {word: readings[word][:1] for word in missing if word in readings}:
        parts = guess(part for each in likeliest.values() for part in chain(*each))
        guessed += _compounds(likeliest, lexicon.with_entries(parts.entries))
        settled = {entry.word for entry in guessed}
        missing = [word for word in missing if word not in settled]
    if guessed:
        shown = [f"{word} ({' '.join(phones)})" for word, phones, _ in guessed[:_MOST_LISTED]]
        more = f", and {len(guessed) - len(shown)} more" if len(guessed) > len(shown) else ""
        _log.warning("Guessed how to say %s%s", ", ".join(shown), more)
    return replace(lexicon, entries=[*entries, *guessed]), guessed, missing


def _readings(words: Sequence[str], lexicon: Lexicon) -> _Readings:
    """Write out such words as ``42`` and ``well-lit``, in each way that they may be read."""
    normalizer = Normalizer(lexicon.by_word if words else ())
    tokens = {word: normalizer.tokens(word) for word in words}
    return {word: each[0].readings for word, each in tokens.items() if len(each) == 1}


def _compounds(readings: _Readings, lexicon: Lexicon) -> Iterator[Pronunciation]:
    """Pronounce the readings of which the lexicon has every part."""
    for word, ways in readings.items():
        for reading in ways:
            if all(part in lexicon for part in reading):
                parts = (lexicon.by_word[part][0].phones for part in reading)
                yield Pronunciation(word, tuple(chain.from_iterable(parts)))


def _unpronounceable(words: Sequence[str]) -> MismatchError:
    return MismatchError(
        f"cannot guess how to say {' '.join(words[:_MOST_LISTED])}; "
        "write it out in letters, or give its phones with --add-words"
    )


def _with_words(lm: NgramModel, words: Sequence[str]) -> NgramModel:
    """Add unigrams. They take so little probability that the others are left as they are."""
    if not words:
        return lm
    (ids, log_prob, backoff), *longer = list_ngrams(lm)
    each = math.log(min(_NEW_WORD_PROBABILITY, 0.1 / len(words)))
    unigrams = Ngrams(
        np.append(ids, len(lm.words) + np.arange(len(words)))[:, None],
        np.append(log_prob, np.full(len(words), each)),
        np.append(backoff, np.zeros(len(words))),
    )
    return build_model([*lm.words, *words], [unigrams, *longer])


class _PhoneSet:
    """Spells phones as a model does, in any case and with or without CMUdict's stress digits."""

    def __init__(self, model: Model) -> None:
        names = sorted({strip_position(name) for name in real_phones(model.phones)})
        self._names = {name.casefold(): name for name in names} | {name: name for name in names}

    def __call__(self, phones: Iterable[str]) -> tuple[str, ...] | None:
        """Return None if the model lacks any of them."""
        found = [
            self._names.get(phone)
            or self._names.get(phone.casefold())
            or self._names.get(phone.casefold().rstrip("012"), "")
            for phone in phones
        ]
        return tuple(found) if all(found) else None

    def __str__(self) -> str:
        return " ".join(sorted(set(self._names.values())))


def _folded(word: str) -> str:
    return unicodedata.normalize("NFC", word.casefold()).replace("’", "'")


def _without_punctuation(word: str) -> str:
    return word.strip("".join(c for c in word if unicodedata.category(c).startswith("P")))
