"""Align one speaker's pieces of speech, and find where they differ from their transcripts.

A lenient search shows what is missing on either side. A strict one then sets the times, so that
where the transcript is right they are those of plain forced alignment.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from kaldipy.align.approximate_scores import best_scores
from kaldipy.align.network_scores import StoredScores, highest_scores, score_pieces
from kaldipy.align.token_search import NOISE, Phones, TokenPath, TokenSearch
from kaldipy.arrays import Array, Bools, Floats, Ints, Seconds
from kaldipy.errors import KaldipyError, LimitError
from kaldipy.export.transcript import Interval, Word
from kaldipy.lang.phones import has_positions, strip_position
from kaldipy.model.scoring import Scoring
from kaldipy.model.speaker import SpeakerState
from kaldipy.text.normalizer import Token

UNTRANSCRIBED = "speech with no words"

# In the units of the scaled scores: how far the floor lies under a frame's best score, and how far
# under the floor a word may score in all.
_FLOOR_DEPTH = 0.65
_MOST_SHORTFALL = 3.0
# Chain models differ in how far right words lie under the best score, so their floor lies this far
# under the median word, but never deeper than the second figure.
_CHAIN_MARGIN, _CHAIN_DEPTH = 1.0, 2.25
_LEAST_UNTRANSCRIBED: Seconds = 0.15
_LEAST_PER_PHONE: Seconds = 0.03
_SPEECH_PER_PHONE: tuple[Seconds, Seconds] = 0.01, 0.25  # that words are forced onto
_LEAST_PER_TOKEN: Seconds = 0.12  # on average, in the fastest speech
_UNHEARD_LENGTH: Seconds = 0.01
_MAX_TOKENS, _MAX_TOKEN_FRAMES = 20_000, 50_000_000


@dataclass(frozen=True, eq=False)
class Piece:
    """Raw features (frames, dim) from frame `first` of a recording on, and what is said in them.

    Attributes:
        heard: Each frame's pdf-id, or -1, if they have been recognised already.
        scores: A network's (frames, pdfs), if it has been run already.
    """

    raw: Floats
    tokens: Sequence[Token]
    first: int = 0
    heard: Ints | None = None
    scores: Array | None = None

    def part(self, start: int, end: int, tokens: Sequence[Token] = ()) -> Self:
        """Return some of its frames."""
        heard, scores = (
            None if rows is None else rows[start:end] for rows in (self.heard, self.scores)
        )
        raw, first = self.raw[start:end], self.first + start
        return replace(self, raw=raw, tokens=tokens, first=first, heard=heard, scores=scores)


@dataclass
class PieceAlignment:
    """A piece's words, one for each token, and what is doubtful in it.

    Attributes:
        misfit: The sum, over the words' `frames`, of how far they score under the best sound.
        untranscribed: The length of the speech that has no words.
    """

    words: list[Word] = field(default_factory=list)
    doubts: list[Interval] = field(default_factory=list)
    doubtful_words: int = 0
    untranscribed: Seconds = 0.0
    misfit: float = 0.0
    frames: int = 0


class _Draft(NamedTuple):
    """The lenient path, with each frame's floor and whether the path took that as its score."""

    path: TokenPath
    floor: Floats
    floored: Bools
    depth: float


class _Entry(NamedTuple):
    """A step of the strict search: `token`, standing for `typed`, and any doubt about it."""

    token: Token
    typed: Sequence[Token]
    doubt: str = ""


_NOT_HEARD, _POOR_FIT = "not heard", "poor fit"


@dataclass(frozen=True)
class ForcedAligner:
    """All the passes over a speaker. Threads can share it."""

    search: TokenSearch
    frame_shift: Seconds

    def run(self, pieces: Sequence[Piece]) -> list[PieceAlignment]:
        """Adapt to the pieces together, and align each. One that fails is doubtful as a whole."""
        outcomes = []
        for piece, (scoring, frames) in zip(pieces, self._prepare(pieces)):
            try:
                outcomes.append(self._align(piece, scoring, frames))
            except KaldipyError:
                outcome = PieceAlignment()
                self._add_unheard(outcome, piece.tokens, *self._times(piece, 0, len(frames)))
                outcomes.append(outcome)
        return outcomes

    def _prepare(self, pieces: Sequence[Piece]) -> Iterator[tuple[Scoring, Floats]]:
        """Give each piece's scoring and features. A network's scores stand for its features."""
        model = self.search.model
        if model.scores_in_context:
            fresh = score_pieces(model, [each.raw for each in pieces if each.scores is None])
            stored = (next(fresh) if each.scores is None else each.scores for each in pieces)
            return ((StoredScores, scores) for scores in stored)
        speaker = model.new_speaker()
        features = speaker.normalize([piece.raw for piece in pieces])
        self._adapt(speaker, pieces, features)
        return ((speaker.decodable, frames) for frames in features)

    def _adapt(
        self, speaker: SpeakerState, pieces: Sequence[Piece], features: Sequence[Floats]
    ) -> None:
        data, passes = [], speaker.model.passes
        for piece, frames in zip(pieces, features) if passes else ():
            with suppress(KaldipyError):
                pdfs, is_sure = self._first_guess(piece, speaker.decodable, frames)
                data.append(speaker.data_from_alignment(frames, pdfs, is_sure))
        for _ in passes:
            speaker.adapt(data)

    def _first_guess(self, piece: Piece, scoring: Scoring, frames: Floats) -> tuple[Ints, Bools]:
        """Return each frame's pdf-id, and whether it is one to adapt to."""
        if piece.heard is not None:
            return piece.heard.clip(0), piece.heard >= 0
        draft = self._draft(piece.tokens, scoring, frames)
        return self.search.transitions.pdf[draft.path.transition_ids], ~draft.floored

    def _draft(self, tokens: Sequence[Token], scoring: Scoring, frames: Floats) -> _Draft:
        # Of more tokens than could be said in the time, only those at either end are looked for.
        reach = math.ceil(len(frames) * self.frame_shift / _LEAST_PER_TOKEN)
        places = [at for at in range(len(tokens)) if not reach <= at < len(tokens) - reach]
        if len(places) > min(_MAX_TOKENS, _MAX_TOKEN_FRAMES / len(frames)):
            raise LimitError("too much of the transcript matches nothing in the audio")
        model, scale = self.search.model, self.search.scale
        best = highest_scores(frames) if model.scores_in_context else best_scores(scoring, frames)
        sought = [tokens[at] for at in places]

        def search(depth: float) -> _Draft:
            floor = best - np.float32(depth / scale)
            path = self.search.search(sought, scoring(frames), floor, lenient=True)
            path = path._replace(phones={places[at]: each for at, each in path.phones.items()})
            return _Draft(path, floor, path.scores == floor, depth)

        if model.subsampling == 1:
            return search(_FLOOR_DEPTH)
        draft = search(_CHAIN_DEPTH)
        gaps = scale * (best - draft.path.scores)
        by_word = [gaps[each[0].start : each[-1].end].mean() for each in draft.path.phones.values()]
        depth = _CHAIN_MARGIN + float(np.median(by_word or [0]))
        return search(depth) if depth < _CHAIN_DEPTH else draft

    def _align(self, piece: Piece, scoring: Scoring, features: Floats) -> PieceAlignment:
        draft, outcome = self._draft(piece.tokens, scoring, features), PieceAlignment()
        entries, floor = self._plan(piece.tokens, draft)
        tokens = [each.token for each in entries]
        path = self.search.search(tokens, scoring(features), floor, lenient=False)
        shortfall = self.search.scale * (draft.floor - path.scores)
        taken = []
        for place, (token, typed, doubt) in enumerate(entries):
            phones = path.phones[place]
            start, end = phones[0].start, phones[-1].end
            if doubt == _NOT_HEARD:
                end = min(end, start + math.ceil(len(typed) * _UNHEARD_LENGTH / self.frame_shift))
            taken.append((start, end))
            if doubt == _NOT_HEARD:
                self._add_unheard(outcome, typed, *self._times(piece, start, end))
                continue
            outcome.words.append(word := self._word(piece, token, phones))
            outcome.misfit += float((shortfall[start:end] + draft.depth).sum()) / self.search.scale
            outcome.frames += end - start
            if doubt or shortfall[start:end].sum() > _MOST_SHORTFALL:
                outcome.doubts.append(Interval(f"{_POOR_FIT}: {word.text}", word.start, word.end))
                outcome.doubtful_words += 1
        for start, end in _between(taken, len(floor)):
            frames = start + np.flatnonzero(path.scores[start:end] == floor[start:end])
            if len(frames) * self.frame_shift >= _LEAST_UNTRANSCRIBED:
                times = self._times(piece, frames[0], frames[-1] + 1)
                outcome.doubts.append(Interval(UNTRANSCRIBED, *times))
                outcome.untranscribed += times[1] - times[0]
        return outcome

    def _plan(self, tokens: Sequence[Token], draft: _Draft) -> tuple[list[_Entry], Floats]:
        """Choose the tokens of the strict search, and the frames that keep their floor."""
        entries, floor = [], np.full_like(draft.floor, -np.inf)
        places = pairwise([-1, *draft.path.phones, len(tokens)])
        taken = ((phones[0].start, phones[-1].end) for phones in draft.path.phones.values())
        for (before, after), (start, end) in zip(places, _between(taken, len(floor))):
            skipped = tokens[before + 1 : after]
            speech = np.count_nonzero(draft.floored[start:end]) * self.frame_shift
            if skipped and self._can_force(skipped, (end - start) * self.frame_shift, speech):
                entries += [_Entry(token, [token], _POOR_FIT) for token in skipped]
            elif skipped or speech >= _LEAST_UNTRANSCRIBED:
                entries += [_Entry(Token("", ((NOISE,),)), skipped, _NOT_HEARD)] if skipped else []
                floor[start:end] = draft.floor[start:end]
            for token in tokens[after : after + 1]:
                entries.append(_Entry(token, [token]))
                if NOISE in token.readings[0]:
                    own = slice(end, draft.path.phones[after][-1].end)
                    floor[own] = draft.floor[own]
        return entries, floor

    def _can_force(self, tokens: Sequence[Token], room: Seconds, speech: Seconds) -> bool:
        """Say whether skipped tokens may be a poor record of the speech that is in their place."""
        phones = sum(map(self.search.count_phones, tokens))
        least, most = _SPEECH_PER_PHONE
        return room >= phones * _LEAST_PER_PHONE and least <= speech / phones <= most

    def _word(self, piece: Piece, token: Token, phones: Phones) -> Word:
        table = self.search.model.phones
        name = strip_position if self._has_positions else str
        timed = tuple(
            Interval(name(table.symbol(phone)), *self._times(piece, start, end))
            for phone, start, end in phones
        )
        return Word(token.text, timed[0].start, timed[-1].end, phones=timed)

    @cached_property
    def _has_positions(self) -> bool:
        return has_positions(self.search.model.phones)

    def _times(self, piece: Piece, start: int, end: int) -> tuple[Seconds, Seconds]:
        first, last = (round(int(piece.first + at) * self.frame_shift, 4) for at in (start, end))
        return first, last

    @staticmethod
    def _add_unheard(
        outcome: PieceAlignment, tokens: Sequence[Token], start: float, end: float
    ) -> None:
        """Give tokens a moment each, so that the words stay those of the transcript."""
        if not tokens:
            return
        end = min(end, start + _UNHEARD_LENGTH * len(tokens))
        times = pairwise(np.linspace(start, end, len(tokens) + 1).round(6).tolist())
        outcome.words += [Word(token.text, *each) for token, each in zip(tokens, times)]
        text = " ".join(token.text for token in tokens)
        outcome.doubts.append(Interval(f"{_NOT_HEARD}: {text}", start, outcome.words[-1].end))
        outcome.doubtful_words += len(tokens)


def _between(taken: Iterable[tuple[int, int]], num_frames: int) -> Iterator[tuple[int, int]]:
    """Give the frames before each of some stretches, and those after the last."""
    free = 0
    for start, end in taken:
        yield free, start
        free = end
    yield free, num_frames
