"""The best path through a transcript's tokens: all of them in turn, or with any left out.

Speech that the transcript lacks needs no model of its own. Where a frame has a *floor*, silence
scores at least that, which is a little less than the frame's best score for any sound.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from kaldipy.arrays import Bools, Floats, Ints
from kaldipy.decodable import Decodable
from kaldipy.decoder.align import AlignOptions, ViterbiAligner
from kaldipy.errors import MismatchError
from kaldipy.fst.core import EPSILON, Arc, Fst
from kaldipy.graph.training import TrainingGraphCompiler
from kaldipy.hmm.alignment import split_phones
from kaldipy.lang.lexicon import Lexicon, Pronunciation
from kaldipy.lang.phones import has_positions
from kaldipy.lang.transducer import number_lexicon
from kaldipy.lattice.timing import Span
from kaldipy.model.base import Model
from kaldipy.text.normalizer import Token

NOISE = "<#noise>"
"""The word for a sound that has no pronunciation."""

# Two phones long, so that what follows does not depend on what came before. Skipping then adds a
# few states for each token, and not for each pair of them.
_SKIP = "<#skip>"

# Costs are in the units of the scaled acoustic scores.
_SKIP_COST = 4.0
_COST_PER_SKIPPED, _MOST_FOR_SKIPPED = 0.3, 6.0  # skipping everything must stay within the beam
_PAUSE_COST = 1.5
_BEAM, _RETRY_BEAM = 14.0, 1e9
_NETWORK_BEAM = 60.0  # all of a network's scores are at hand, so width costs little

Phones: TypeAlias = list[Span]


class TokenPath(NamedTuple):
    """A path: the phones of each token on it, by its place, and what it has on each frame."""

    phones: dict[int, Phones]
    transition_ids: Ints
    scores: Floats


class TokenSearch:
    """Searches for the words of one lexicon. Threads can share it.

    Attributes:
        scale: The weight of the acoustic scores.
        silent: bool (pdfs,), those of silence and noise.
    """

    def __init__(self, model: Model, lexicon: Lexicon) -> None:
        self.model, self.transitions = model, model.transitions
        sound = _wordless_phone(model, lexicon)
        extra = [Pronunciation(NOISE, (sound,)), Pronunciation(_SKIP, (sound, sound))]
        self.lexicon = number_lexicon(lexicon.with_entries(extra), model.phones)
        self._spellings: dict[str, list[tuple[int, ...]]] = {}
        for entry, spelling in zip(self.lexicon.lexicon.entries, self.lexicon.spellings):
            self._spellings.setdefault(entry.word, []).append(spelling)
        self._pause = model.phones.get(lexicon.optional_silence or "")
        self.silent, self.scale = model.silence_pdfs, model.alignment_scale
        scales = model.graph_options
        options = AlignOptions(
            _NETWORK_BEAM if model.scores_in_context else _BEAM,
            _RETRY_BEAM,
            acoustic_scale=self.scale,
            transition_scale=scales.transition_scale,
            self_loop_scale=scales.self_loop_scale,
        )
        self._viterbi = ViterbiAligner(self.transitions, options)
        reluctant = replace(self.lexicon.lexicon, silence_probability=math.exp(-_PAUSE_COST))
        self._strict, self._lenient = (
            TrainingGraphCompiler(self.transitions, model.tree, each.lexicon_fst)
            for each in (self.lexicon, replace(self.lexicon, lexicon=reluctant))
        )

    def count_phones(self, token: Token) -> int:
        """Count the phones of a token's likeliest reading."""
        return sum(len(self._spellings[word][0]) for word in token.readings[0])

    def search(
        self, tokens: Sequence[Token], scores: Decodable, floor: Floats, *, lenient: bool
    ) -> TokenPath:
        """Find the best path, given a `floor` (frames,) that is -inf where there is none."""
        labels, graph = self._word_graph(tokens, lenient)
        compiled = (self._lenient if lenient else self._strict).compile_fst(graph)
        found = self._viterbi.align(compiled, _Floored(scores, self.silent, floor))
        said = [labels[label - 1] for label in found.words.tolist()]
        phones: dict[int, Phones] = {}
        divided = self.divide([word for _, word in said], found.transition_ids)
        for (place, word), spans in zip(said, divided):
            if word != _SKIP:
                phones.setdefault(place, []).extend(spans)
        return TokenPath(phones, found.transition_ids, found.frame_log_likelihoods)

    def divide(self, words: Iterable[str], transition_ids: Ints) -> list[Phones]:
        """Give each word its phones, as far as the path goes. They need no marks of position."""
        ids, starts, lengths, _ = split_phones(self.transitions, transition_ids)
        phones = tuple(ids.tolist())
        spans = list(map(Span, phones, starts.tolist(), (starts + lengths).tolist()))
        steps: list[dict[int, tuple[int, int]]] = []  # by a word's end: the end before, its start
        for word in words:
            step = {
                start + len(spelling): (end, start)
                for end in (steps[-1] if steps else [0])
                for start in range(end, end + 1 + (phones[end : end + 1] == (self._pause,)))
                for spelling in self._spellings[word]
                if phones[start : start + len(spelling)] == spelling
            }
            if not step:
                break
            steps.append(step)
        divided, end = [], max(steps[-1]) if steps else 0
        for step in reversed(steps):
            before, start = step[end]
            divided.append(spans[start:end])
            end = before
        return divided[::-1]

    def _word_graph(
        self, tokens: Sequence[Token], lenient: bool
    ) -> tuple[list[tuple[int, str]], Fst]:
        """Return the token and word that each output label stands for, from 1, and the graph.

        State ``i`` comes before token ``i``, and state ``size + 1 + i`` is about to skip it.
        """
        size, labels, arcs = len(tokens), [], []
        fresh = 2 * size
        for place, token in enumerate(tokens):
            for reading in token.readings:
                states = [place, *range(fresh + 1, fresh + len(reading)), place + 1]
                fresh += len(reading) - 1
                for word, source, target in zip(reading, states, states[1:]):
                    labels.append((place, word))
                    arcs.append(Arc(source, target, self.lexicon.words[word], len(labels)))
        if lenient:
            labels.append((-1, _SKIP))
            arcs += _skipping_arcs(size, self.lexicon.words[_SKIP], len(labels))
        return labels, Fst.from_arcs(arcs, {size: 0.0})


def _skipping_arcs(size: int, word: int, label: int) -> Iterator[Arc]:
    for place in range(size):
        skipping, cost = size + 1 + place, min(_COST_PER_SKIPPED, _MOST_FOR_SKIPPED / size)
        yield Arc(place, skipping, word, label, _SKIP_COST)
        yield Arc(skipping, place + 1, EPSILON, EPSILON, cost)
        if place + 1 < size:
            yield Arc(skipping, skipping + 1, EPSILON, EPSILON, cost)


def _wordless_phone(model: Model, lexicon: Lexicon) -> str:
    """Find a phone of silence or noise that may also stand inside a word."""
    mark = "_B" if has_positions(model.phones) else ""
    unknown = lexicon.by_word.get(model.facts.unknown_word, [])
    for name in (lexicon.optional_silence, *(entry.phones[0] for entry in unknown)):
        if model.phones.get(f"{name}{mark}") in model.silence_phones:
            return str(name)
    raise MismatchError(
        f"{model.path} has no silence phone {lexicon.optional_silence}{mark}; name it with "
        "--optional-silence and --silence-phones under [model] in its kaldipy.conf"
    )


class _Floored(Decodable):
    def __init__(self, scores: Decodable, silent: Bools, floor: Floats) -> None:
        self._scores, self._silent, self._floor = scores, silent, floor

    @property
    def num_indices(self) -> int:
        return len(self._silent)

    @property
    def num_frames_ready(self) -> int:
        return len(self._floor)

    def log_likelihood(self, frame: int, index: int) -> float:
        score = self._scores.log_likelihood(frame, index)
        return max(score, float(self._floor[frame])) if self._silent[index] else score

    def fill(self, first_frame: int, out: Floats, indices: Ints | None = None) -> None:
        self._scores.fill(first_frame, out, indices)
        columns = np.flatnonzero(self._silent if indices is None else self._silent[indices])
        floor = self._floor[first_frame : first_frame + len(out), None]
        out[:, columns] = np.maximum(out[:, columns], floor)
