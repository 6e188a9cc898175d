"""Cut a long recording and its transcript into short pieces, at places where the two agree.

The audio is recognised with a language model of the transcript alone. Runs of words that both
have, in the same order, are the anchors. Speech that the transcript lacks is heard as silence,
whose scores have a floor, as in `token_search`.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kaldipy.align.approximate_scores import approximate_scores
from kaldipy.align.forced_aligner import Piece
from kaldipy.align.token_search import NOISE, TokenSearch
from kaldipy.arrays import Ints, Seconds
from kaldipy.decodable import MatrixDecodable
from kaldipy.decoder.faster import FasterDecoder
from kaldipy.decoder.options import SearchOptions
from kaldipy.decoder.protocol import SearchError
from kaldipy.decoder.search_graph import SearchGraph
from kaldipy.lang.transducer import number_lexicon
from kaldipy.lm.kneser_ney import TrainLmOptions, train_lm
from kaldipy.lm.to_fst import lm_to_fst
from kaldipy.parallel.executor import map_ordered

_WINDOW: Seconds = 30.0  # recognised at a time
_SHORTEST: Seconds = 8.0  # a piece ends at the first pause after this
_LONGEST: Seconds = 20.0  # or at the first anchor after this
_PAUSE: Seconds = 0.15
_GAP: Seconds = 4.0  # a stretch this long without anchors is a piece of its own
_MARGIN: Seconds = 0.1  # that the words on either side of it keep
_RUN = 4  # words that must agree around a cut, half of them on each side
_MOST_REPEATS = 300  # a run that the transcript has more often tells nothing
_SENTENCE = 50  # words, so that the language model can start and end anywhere
_FLOOR_DEPTH = 1.0  # deeper than when aligning, because these scores are not adapted
_BEAM, _MAX_ACTIVE = 10.0, 500


class _Heard(NamedTuple):
    word: str
    start: int
    end: int


class _Recognized(NamedTuple):
    words: list[_Heard]
    pdfs: Ints


class _Cut(NamedTuple):
    frame: int
    token: int
    pause: int = 0  # in frames
    is_needed: bool = False


def cut_into_pieces(
    whole: Piece,
    search: TokenSearch,
    frame_shift: Seconds,
    num_threads: int,
    advance: Callable[[int], None],
) -> list[Piece]:
    """Divide all the frames and tokens. Where nothing agrees, a piece may still be long.

    `advance` is told how many more frames have been heard.
    """
    written = [
        (place, word)
        for place, token in enumerate(whole.tokens)
        for word in token.readings[0]
        if word != NOISE
    ]
    if len(written) < _RUN:
        return [whole]
    words = [word for _, word in written]
    step, heard, pdfs = round(_WINDOW / frame_shift), [], np.empty(len(whole.raw), np.int32)
    windows = [replace(whole, first=0).part(at, at + step) for at in range(0, len(pdfs), step)]
    for window, found in zip(
        windows, map_ordered(_biased_recognizer(words, search), windows, num_threads)
    ):
        heard += found.words
        pdfs[window.first : window.first + step] = found.pdfs
        advance(len(window.raw))
    end, places = _Cut(len(whole.raw), len(whole.tokens)), [place for place, _ in written]
    runs = common_runs([each.word for each in heard], words)
    possible = _possible_cuts(runs, heard, places, end, frame_shift)
    cuts = [_Cut(0, 0), *_choose([*possible, end], frame_shift), end]
    whole = replace(whole, heard=pdfs)
    return [
        whole.part(a.frame, b.frame, whole.tokens[a.token : b.token]) for a, b in pairwise(cuts)
    ]


def common_runs(heard: Sequence[str], written: Sequence[str]) -> list[tuple[int, int]]:
    """Return where the most runs of words start that both lists have, in the order of both.

    This is Hunt and Szymanski's longest common subsequence, over runs.
    """
    places: dict[tuple[str, ...], list[int]] = {}
    for index in reversed(range(len(written) - _RUN + 1)):
        places.setdefault(tuple(written[index : index + _RUN]), []).append(index)
    links: list[tuple[int, int, int]] = []  # the places of a match, and the link before it
    ends: list[int] = []  # for chains of each length: the earliest place where one ends
    last: list[int] = [-1]  # and its last link
    for at in range(len(heard) - _RUN + 1):
        found = places.get(tuple(heard[at : at + _RUN]), [])
        for index in found if len(found) <= _MOST_REPEATS else ():
            length = bisect_left(ends, index)
            if ends[length : length + 1] != [index]:
                links.append((at, index, last[length]))
                ends[length : length + 1], last[length + 1 : length + 2] = [index], [len(links) - 1]
    chain, link = [], last[-1]
    while link >= 0:
        at, index, link = links[link]
        chain.append((at, index))
    return chain[::-1]


def _possible_cuts(
    runs: Sequence[tuple[int, int]],
    heard: Sequence[_Heard],
    places: Sequence[int],
    end: _Cut,
    frame_shift: Seconds,
) -> Iterator[_Cut]:
    """Give the middle of each run, and the edges of those that border on a gap.

    `places` has the token of each written word. A token of several words is never cut.
    """
    gap, margin = _GAP / frame_shift, round(_MARGIN / frame_shift)
    ends = [0, *(heard[at + _RUN - 1].end for at, _ in runs)]
    starts = [*(heard[at].start for at, _ in runs[1:]), end.frame]
    tokens = [-1, *places, end.token]
    for (at, index), before, after in zip(runs, ends, starts):
        first, left, right, last = (heard[at + n] for n in (0, _RUN // 2 - 1, _RUN // 2, _RUN - 1))
        cuts = [
            (first.start - before >= gap, 0, first.start - margin, 0),
            (True, _RUN // 2, (left.end + right.start) // 2, right.start - left.end),
            (after - last.end >= gap, _RUN, last.end + margin, 0),
        ]
        for applies, offset, frame, pause in cuts:
            one, other = tokens[index + offset : index + offset + 2]
            if applies and one != other:
                yield _Cut(frame, other, pause, is_needed=offset in (0, _RUN))


def _choose(possible: Sequence[_Cut], frame_shift: Seconds) -> Iterator[_Cut]:
    """Prefer pauses, and close in on stretches without anchors. The last cut is the end."""
    start = _Cut(0, 0)
    for cut, following in pairwise(possible):
        length, ahead = (cut.frame - start.frame) * frame_shift, following.frame - cut.frame
        at_pause = length >= _SHORTEST and cut.pause * frame_shift >= _PAUSE
        is_due = cut.is_needed or at_pause or max(length, ahead * frame_shift) >= _LONGEST
        if is_due and cut.token >= start.token:
            yield (start := cut)


def _biased_recognizer(words: Sequence[str], search: TokenSearch) -> Callable[[Piece], _Recognized]:
    """Make a recognizer that expects these words, in more or less this order."""
    model = search.model
    lexicon = number_lexicon(search.lexicon.lexicon.restricted_to([*words, NOISE]), model.phones)
    sentences = [words[at : at + _SENTENCE] for at in range(0, len(words), _SENTENCE)]
    grammar = lm_to_fst(train_lm(sentences, TrainLmOptions(3, unk_symbol=NOISE)), lexicon.words)
    graph = SearchGraph.from_hclg(model.compile(lexicon, grammar), search.transitions)
    options = SearchOptions(
        beam=_BEAM, max_active=_MAX_ACTIVE, acoustic_scale=search.scale, allow_partial=True
    )

    depth = np.float32(_FLOOR_DEPTH * model.subsampling / search.scale)

    def recognize(window: Piece) -> _Recognized:
        decoder, first = FasterDecoder(graph, options), window.first
        if window.scores is None:
            speaker = model.new_speaker()
            scores = approximate_scores(speaker.decodable, *speaker.normalize([window.raw]))
        else:
            scores = window.scores.astype(np.float32)
        floor = scores.max(axis=1, keepdims=True) - depth
        scores[:, search.silent] = np.maximum(scores[:, search.silent], floor)
        try:
            decoder.start()
            decoder.advance(MatrixDecodable(scores))
            best = decoder.partial()
        except SearchError:
            return _Recognized([], np.full(len(window.raw), -1, np.int32))
        said = [lexicon.words.symbol(word) for word in best.words.tolist()]
        heard = [
            _Heard(word, first + phones[0].start, first + phones[-1].end)
            for word, phones in zip(said, search.divide(said, best.alignment))
        ]
        return _Recognized(heard, search.transitions.pdf[best.alignment])

    return recognize
