"""Guess pronunciations with a joint-sequence model, learned from a lexicon.

A *graphone* is a letter with the phones that it stands for. A lexicon's entries are cut into
graphones, an n-gram model learns their sequences, and a beam search finds the likeliest sequence
that spells a new word. Words are read from the end, as endings decide the vowels before them.
"""

import hashlib
import logging
import threading
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from kaldipy import __version__
from kaldipy.arrays import Array, Doubles
from kaldipy.io.cache import cached_folder
from kaldipy.lang.g2p_alignment import Phones, align_letters
from kaldipy.lang.g2p_letters import fold, is_marker, spell
from kaldipy.lang.lexicon import RESERVED_WORDS, Lexicon, LexiconError, Pronunciation
from kaldipy.lm.files import read_lm
from kaldipy.lm.kneser_ney import TrainLmOptions, train_lm
from kaldipy.lm.mapped import write_mapped
from kaldipy.lm.ngram import NgramModel, longest_matches
from kaldipy.options import require

_log = logging.getLogger(__name__)

MAX_LETTERS = 200
"""A longer word is not pronounced."""
MAX_NBEST = 1000

_ORDER = 7
_BEAM = 40
_LONGEST_EXAMPLE = 40  # letters or phones
_learning = threading.Lock()


class Guesses(NamedTuple):
    """Pronunciations for words that a lexicon lacks, and the words that got none."""

    entries: list[Pronunciation]
    unpronounceable: list[str]


def guess_missing(lexicon: Lexicon, words: Iterable[str], nbest: int = 1) -> Guesses:
    """Pronounce those of `words` that `lexicon` lacks, keeping their spelling and order.

    A word that it has in another case or Unicode form gets that word's pronunciations, and any
    other up to `nbest` guesses. The model is learned or loaded only if some word needs it.
    """
    return Guesser(lexicon).guess_missing(words, nbest)


class Guesser:
    """Keeps what `guess_missing` loads for a lexicon, for many calls. Threads can share it."""

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon = lexicon

    def guess_missing(self, words: Iterable[str], nbest: int = 1) -> Guesses:
        """Do as the function of this name does."""
        _check_nbest(nbest)
        guesses = Guesses([], [])
        for word in dict.fromkeys(words):
            if word not in self._lexicon:
                found = self._pronounce(word, nbest)
                guesses.entries.extend(found)
                if not found:
                    guesses.unpronounceable.append(word)
        return guesses

    def _pronounce(self, word: str, nbest: int) -> list[Pronunciation]:
        if word.split() != [word] or word in RESERVED_WORDS:
            return []
        if listed := self._listed.get(fold(word)):
            return [entry._replace(word=word) for entry in listed]
        return self._guess(word, nbest)

    @cached_property
    def _listed(self) -> Mapping[str, Sequence[Pronunciation]]:
        return {fold(word): entries for word, entries in self._lexicon.by_word.items()}

    @cached_property
    def _guess(self) -> Callable[[str, int], list[Pronunciation]]:
        if not (sample := _examples(self._lexicon, 1000)):
            return lambda word, nbest: []
        # Where phones are letters, no guess can be better than the spelling itself.
        if sum(spell(word) == phones for word, phones in sample) > 0.95 * len(sample):
            return lambda word, nbest: _by_letters(word, self._lexicon.phones)
        return G2p.for_lexicon(self._lexicon).pronounce


class G2p:
    """A grapheme-to-phoneme model. It is never changed, so threads can share it."""

    def __init__(self, graphones: NgramModel) -> None:
        """Take an n-gram model whose words are a letter and its phones, joined by spaces."""
        self._model = graphones
        self._phones = [tuple(word.split()[1:]) for word in graphones.words]
        choices = defaultdict(list)
        for index, word in enumerate(graphones.words):
            choices[word.partition(" ")[0]].append(index)
        self._choices = {letter: np.array(ids) for letter, ids in choices.items()}
        tables, parents, states = graphones.tables, graphones.parents(), graphones.num_states
        self._keys = parents.astype(np.int64) << 32 | tables.word
        self._keys[0] = -1
        _, shortened = longest_matches(
            tables, tables.suffix[parents[states:]], tables.word[states:]
        )
        self._next_state = np.append(np.arange(states), shortened)

    @classmethod
    def learn(cls, lexicon: Lexicon) -> Self:
        """Learn from a lexicon's words, leaving out such entries as ``<UNK>`` and ``[noise]``."""
        return cls(_graphone_model(_examples(lexicon)))

    @classmethod
    def for_lexicon(cls, lexicon: Lexicon) -> Self:
        """Return what `learn` does, from the user's cache after the first time."""
        text = "\n".join(" ".join((entry.word, *entry.phones)) for entry in lexicon.entries)
        digest = hashlib.sha256(f"{__version__}\n{text}".encode(errors="replace")).hexdigest()

        def learn(folder: Path) -> None:
            _log.info("Learning to pronounce new words from the lexicon. This is needed only once.")
            write_mapped(_graphone_model(_examples(lexicon)), folder / "graphones.bin")

        with _learning:
            return cls(read_lm(cached_folder(f"g2p-{digest[:24]}", learn) / "graphones.bin"))

    def pronounce(self, word: str, nbest: int = 1) -> list[Pronunciation]:
        """Return up to `nbest` pronunciations, best first, with probabilities relative to it.

        Case does not matter. Accents and punctuation that the lexicon never has are passed over;
        a word with any other unseen character gets no pronunciation.
        """
        _check_nbest(nbest)
        letters = "".join(c if c in self._choices else _plain(c) for c in fold(word))
        if not 0 < len(letters) <= MAX_LETTERS or not self._choices.keys() >= set(letters):
            return []
        paths, scores = self._search(letters, max(_BEAM, 4 * nbest))
        totals: dict[Phones, float] = defaultdict(float)
        for path, share in zip(paths.tolist(), np.exp(scores - scores.max()).tolist(), strict=True):
            totals[tuple(phone for index in path for phone in self._phones[index])] += share
        ranked = sorted(filter(None, totals), key=lambda phones: -totals[phones])[:nbest]
        return [Pronunciation(word, way, totals[way] / totals[ranked[0]]) for way in ranked]

    def _search(self, letters: str, beam: int) -> tuple[Array, Doubles]:
        """Return the best sequences of graphones, (paths, letters), and their log probabilities."""
        paths = np.empty((1, 0), np.int64)
        states, scores = np.array([self._model.start_state]), np.zeros(1)
        for letter in reversed(letters):
            choices = self._choices[letter]
            sources = np.repeat(np.arange(len(states)), len(choices))
            graphones = np.tile(choices, len(states))
            steps, states = self._advance(states[sources], graphones)
            scores = scores[sources] + steps
            best = np.argsort(-scores, kind="stable")[:beam]
            paths = np.column_stack([graphones[best], paths[sources[best]]])
            states, scores = states[best], scores[best]
        return paths, scores + self._advance(states, np.full(len(states), self._model.eos))[0]

    def _advance(self, states: Array, graphones: Array) -> tuple[Doubles, Array]:
        """Return each graphone's log probability in its state, and the state after it.

        It is numpy and no kernel, since loading numba takes as long as hundreds of words do.
        """
        tables, scores = self._model.tables, np.zeros(len(states))
        nodes, pending = np.empty(len(states), np.int64), np.arange(len(states))
        while len(pending):
            wanted = states.astype(np.int64) << 32 | graphones[pending]
            nodes[pending] = places = np.searchsorted(self._keys[:-1], wanted)
            absent = self._keys[places] != wanted
            pending, states = pending[absent], states[absent]
            scores[pending] += tables.backoff[states]
            states = tables.suffix[states]
        return scores + tables.log_prob[nodes], self._next_state[nodes]


def _check_nbest(nbest: int) -> None:
    require(1 <= nbest <= MAX_NBEST, f"--nbest must be from 1 to {MAX_NBEST}")


def _examples(lexicon: Lexicon, most: int | None = None) -> list[tuple[str, Phones]]:
    """Return the folded words that can teach spelling, with their phones."""
    pairs = (
        (fold(word), tuple(phones)) for word, phones, _ in lexicon.entries if not is_marker(word)
    )
    usable = (pair for pair in pairs if pair[0] and max(map(len, pair)) <= _LONGEST_EXAMPLE)
    return list(islice(usable, most))


def _graphone_model(examples: list[tuple[str, Phones]]) -> NgramModel:
    if not examples:
        raise LexiconError("the lexicon has no ordinary words to learn pronunciations from")
    sequences = [
        [" ".join((letter, *run)) for letter, run in zip(word, runs, strict=True)][::-1]
        for (word, _), runs in zip(examples, align_letters(examples), strict=True)
    ]
    return train_lm(sequences, TrainLmOptions(order=min(_ORDER, 2 + max(map(len, sequences)))))


def _plain(letter: str) -> str:
    """Return a letter without its accents, and nothing for punctuation."""
    parts = unicodedata.normalize("NFD", letter)
    return "".join(
        part
        for part in parts
        if not unicodedata.combining(part) and not unicodedata.category(part).startswith("P")
    )


def _by_letters(word: str, phones: frozenset[str]) -> list[Pronunciation]:
    letters = tuple(letter if letter in phones else _plain(letter) for letter in spell(word))
    is_known = 0 < len(letters) <= MAX_LETTERS and phones.issuperset(letters)
    return [Pronunciation(word, letters)] if is_known else []
