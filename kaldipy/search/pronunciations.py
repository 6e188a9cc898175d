"""Pronounce a language's words: from a lexicon, as numerals and compounds, or by guessing."""

import logging
import math
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from kaldipy.errors import MismatchError
from kaldipy.io.streams import Name
from kaldipy.io.text import read_lines
from kaldipy.lang.htk_dictionary import DictionaryEntry
from kaldipy.lang.lexicon import RESERVED_WORDS, Lexicon, Pronunciation, fold_case
from kaldipy.lang.phones import real_phones, strip_position
from kaldipy.lm.build import Ngrams, build_model, list_ngrams
from kaldipy.lm.grammar.acceptor import NO_LABEL, Acceptor, AcceptorArc
from kaldipy.lm.grammar.core import Grammar, GrammarWord, union
from kaldipy.lm.ngram import NgramModel
from kaldipy.model.base import Model
from kaldipy.search.language import Language
from kaldipy.text.normalizer import Normalizer

_log = logging.getLogger(__name__)

_NEW_WORD_PROBABILITY = 1e-4  # about that of the thousandth commonest word
_MOST_LISTED = 50
_PUNCTUATION = re.compile(r"[-‐–—/…,.:;!?¡¿«»“”„\"]+")

_Readings = Mapping[str, Sequence[tuple[str, ...]]]


class Pronounced(NamedTuple):
    """The lexicon of a search, what to print for its words, and which entries were guessed."""

    lexicon: Lexicon
    outputs: Mapping[str, str]
    guessed: Sequence[Pronunciation]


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


def as_entries(words: Iterable[Pronunciation]) -> list[DictionaryEntry]:
    """Return pronunciations as a `Language` and the two-pass search take them."""
    return [DictionaryEntry(word, phones, None, math.log(p)) for word, phones, p in words]


def pronounce_ngram(
    model: Model, language: Language, lm: NgramModel
) -> tuple[NgramModel, Pronounced]:
    """Return an N-gram with the language's added words, and all of its words that can be said."""
    spellings = {fold_case(word): word for word in (lm.words if language.added else ())}

    def spelled(name: str) -> str:
        return name if name in lm.word_ids else spellings.get(fold_case(name), name)

    added = [
        entry._replace(name=name, output=entry.text)
        for entry in language.added
        for name in [spelled(entry.name)]
    ]
    outputs = {entry.name: entry.text for entry in added}
    lm = _with_words(lm, [word for word in outputs if word not in lm.word_ids])
    words = [
        word for at, word in enumerate(lm.words) if at != lm.unk and word not in RESERVED_WORDS
    ]
    known = _known(model, language)
    lexicon, guessed, missing = _pronounce(model, language, known, words, _pronunciations(added))
    if refused := [word for word in missing if word in outputs]:
        raise _unpronounceable(refused, model, language)
    lexicon = lexicon.with_entries(known.by_word.get(model.facts.unknown_word, ()))
    return lm, Pronounced(lexicon, outputs, guessed)


def pronounce_words(
    model: Model,
    language: Language,
    words: Sequence[str],
    given: Sequence[Pronunciation] = (),
    *,
    optional: Container[str] = (),
) -> Pronounced:
    """Pronounce words as they are typed, such as ``42``. Only `optional` ones may be left out."""
    ways = defaultdict(list)
    for entry in _pronunciations(language.added):
        ways[fold_case(entry.word)].append(entry)
    added = [e._replace(word=word) for word in words if ways for e in ways.get(fold_case(word), ())]
    known = _known(model, language)
    lexicon, guessed, missing = _pronounce(model, language, known, words, [*given, *added])
    if refused := [word for word in missing if word not in optional]:
        raise _unpronounceable(refused, model, language)
    return Pronounced(lexicon, {}, guessed)


def pronounce_grammar(
    model: Model, language: Language, grammar: Grammar
) -> tuple[Grammar, Pronounced]:
    """Pronounce a grammar for a graph. Its own phones count where the model has them."""
    spell, spoken = _PhoneSet(model), [word for word in grammar.words if not word.is_silence]
    own = [Pronunciation(word.text, phones) for word in spoken if (phones := spell(word.phones))]
    grammar, words = _pronounce_in(grammar, model, language, spoken, own)
    return grammar, words._replace(outputs={word.text: word.output for word in spoken})


def grammar_dictionary(
    model: Model, language: Language
) -> tuple[Grammar, list[DictionaryEntry], Sequence[Pronunciation]]:
    """Pronounce a grammar for the two-pass search: return it, its dictionary and the guesses."""
    grammar = union(language.active_grammars)
    bare = [word for word in grammar.words if not word.phones]
    names = {word.text.casefold() for word in bare}
    entries = [e for e in (*language.dictionary, *language.added) if e.name.casefold() in names]
    listed = {entry.name.casefold() for entry in entries if language.dictionary}
    if not (rest := [word for word in bare if word.text.casefold() not in listed]):
        return grammar, entries, ()
    grammar, words = _pronounce_in(grammar, model, language, rest)
    found = as_entries(words.lexicon.entries)
    return grammar, [*(entries if language.dictionary else ()), *found], words.guessed


def _pronounce_in(
    grammar: Grammar,
    model: Model,
    language: Language,
    words: Iterable[GrammarWord],
    given: Sequence[Pronunciation] = (),
) -> tuple[Grammar, Pronounced]:
    """Also let sentences pass over punctuation and sentence markers that have no pronunciation."""
    texts = {word.text: word.is_silence or _PUNCTUATION.fullmatch(word.text) for word in words}
    optional = {text for text, is_optional in texts.items() if is_optional}
    found = pronounce_words(model, language, list(texts), given, optional=optional)
    if not (unsaid := {text for text in optional if text not in found.lexicon}):
        return grammar, found
    kept = [
        one._replace(words=tuple(w for w in one.words if w.text not in unsaid))
        for one in grammar.categories
    ]

    def ways(arc: AcceptorArc) -> list[AcceptorArc]:
        if arc.label == NO_LABEL or kept[arc.label] == grammar.categories[arc.label]:
            return [arc]
        return [arc] * bool(kept[arc.label].words) + [arc._replace(label=NO_LABEL)]

    arcs = [[way for arc in row for way in ways(arc)] for row in grammar.network.arcs]
    return Grammar.compile(grammar.name, kept, Acceptor(arcs, grammar.network.final)), found


def _pronunciations(entries: Iterable[DictionaryEntry]) -> list[Pronunciation]:
    return [
        Pronunciation(e.name, e.phones, min(math.exp(e.log_prob), 1.0)) for e in entries if e.phones
    ]


def _known(model: Model, language: Language) -> Lexicon:
    """The language's dictionary, or else the model's lexicon."""
    if language.dictionary:
        entries = (entry for entry in language.dictionary if entry.name not in RESERVED_WORDS)
        return model.respelled(Lexicon(_pronunciations(entries)))
    return model.lexicon if model.has_lexicon else model.with_silence(Lexicon([]))


def _pronounce(
    model: Model,
    language: Language,
    lexicon: Lexicon,
    words: Sequence[str],
    given: Sequence[Pronunciation],
) -> tuple[Lexicon, list[Pronunciation], list[str]]:
    """Return a lexicon of the words as they are spelled, its guesses, and the words left out.

    A user's dictionary is the whole vocabulary, so with one nothing is guessed.
    """
    settled, listed = {entry.word for entry in given}, lexicon.by_folded_word
    entries, unlisted = list(given), []
    for word in dict.fromkeys(words):
        if own := lexicon.by_word.get(word):
            entries += own
            continue
        if name := listed.get(fold_case(word)) or listed.get(fold_case(_without_punctuation(word))):
            entries += [entry._replace(word=word) for entry in lexicon.by_word[name]]
        elif word not in settled:
            unlisted.append(word)
    readings = _readings(unlisted, lexicon)
    entries += _compounds(readings, lexicon)
    settled = {entry.word for entry in entries}
    missing = [word for word in unlisted if word not in settled]
    guessed: list[Pronunciation] = []
    if missing and lexicon.entries and not language.dictionary:
        guessed, missing = _guess(model, lexicon, missing, readings)
    entries += guessed
    note_approximations(model, entries, added={fold_case(each.name) for each in language.added})
    return replace(lexicon, entries=entries), guessed, missing


def note_approximations(
    model: Model, entries: Iterable[Pronunciation], added: Container[str] = ()
) -> None:
    """Warn of words for which a model without its tree lacks HMMs, and refuse `added` ones."""
    if not (words := model.inexact_words(entries)):
        return
    refused = [word for word in words if fold_case(word) in added]
    problem = (
        f"the model's graph never has the phones of {' '.join((refused or words)[:_MOST_LISTED])} "
        "in that order"
    )
    if refused:
        raise MismatchError(
            f"{problem}, so adding them needs the tree that it was trained with; "
            f"put that in the model's folder, unzipped, as tree"
        )
    _log.warning("%s has no tree, and %s: similar sounds stand in", model.path, problem)


def _guess(
    model: Model, lexicon: Lexicon, missing: list[str], readings: _Readings
) -> tuple[list[Pronunciation], list[str]]:
    """Return guessed pronunciations, and the words that are still missing."""
    guess = model.guesser(lexicon)
    guessed, missing = guess(missing)
    if likeliest := {word: readings[word][:1] for word in missing if word in readings}:
        parts = guess(part for each in likeliest.values() for part in chain(*each))
        guessed += _compounds(likeliest, lexicon.with_entries(parts.entries))
        settled = {entry.word for entry in guessed}
        missing = [word for word in missing if word not in settled]
    if guessed:
        shown = [f"{word} ({' '.join(phones)})" for word, phones, _ in guessed[:_MOST_LISTED]]
        more = f", and {len(guessed) - len(shown)} more" if len(guessed) > len(shown) else ""
        _log.warning("Guessed how to say %s%s", ", ".join(shown), more)
    return guessed, missing


def _readings(words: Sequence[str], lexicon: Lexicon) -> _Readings:
    """Write out such words as ``42`` and ``well-lit``, in each way that they may be read."""
    normalizer = Normalizer(lexicon.word_index if words else ())
    tokens = {word: normalizer.tokens(word) for word in words}
    return {word: each[0].readings for word, each in tokens.items() if len(each) == 1}


def _compounds(readings: _Readings, lexicon: Lexicon) -> Iterator[Pronunciation]:
    """Pronounce the readings of which the lexicon has every part."""
    for word, ways in readings.items():
        for reading in ways:
            if all(part in lexicon for part in reading):
                parts = (lexicon.by_word[part][0].phones for part in reading)
                yield Pronunciation(word, tuple(chain.from_iterable(parts)))


def _unpronounceable(words: Sequence[str], model: Model, language: Language) -> MismatchError:
    listed = " ".join(words[:_MOST_LISTED])
    if language.dictionary:
        return MismatchError(f"no pronunciation for {listed}; add them to the dictionary")
    if not model.has_lexicon:
        return MismatchError(
            f"no pronunciation for {listed}, and {model.path} has no lexicon; "
            "give a dictionary, or add one with pack-model"
        )
    return MismatchError(
        f"no pronunciation for {listed}, and cannot guess one; write it out in letters, or give "
        "its phones (--add-words of transcribe, or --dictionary)"
    )


def new_word_log_prob(count: int) -> float:
    """Return the log probability of each of `count` words that join a language model."""
    return math.log(min(_NEW_WORD_PROBABILITY, 0.1 / max(count, 1)))


def _with_words(lm: NgramModel, words: Sequence[str]) -> NgramModel:
    """Add unigrams. They take so little probability that the others are left as they are."""
    if not words:
        return lm
    (ids, log_prob, backoff), *longer = list_ngrams(lm)
    each = new_word_log_prob(len(words))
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


def _without_punctuation(word: str) -> str:
    return word.strip("".join(c for c in word if unicodedata.category(c).startswith("P")))
