"""When the words and phones of one path begin and end."""

from typing import NamedTuple

import numpy as np

from kaldipy.hmm.alignment import split_phones
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.lattice.boundaries import CLOSING, PAUSE, WordBoundaries, phone_roles
from kaldipy.lattice.core import LatticeError
from kaldipy.lattice.paths import Path

_MAX_UNFINISHED = 5  # a graph puts a word's label somewhat before or after its phones


class Span(NamedTuple):
    """A word-id or phone-id on the frames ``start:end``."""

    label: int
    start: int
    end: int


def arc_spans(path: Path) -> list[Span]:
    """Return each arc that has a word or frames. In an aligned lattice, label 0 is a pause."""
    lengths, labels = path.lattice.id_counts[path.arcs], path.lattice.word[path.arcs]
    ends = np.cumsum(lengths)
    spans = map(Span, labels.tolist(), (ends - lengths).tolist(), ends.tolist())
    return [span for span in spans if span.label or span.end > span.start]


def timed_phones(path: Path, transitions: TransitionModel) -> list[Span]:
    """Return the phones of a path, pauses included."""
    phones, starts, lengths, _ = split_phones(transitions, path.transition_ids)
    return list(map(Span, phones.tolist(), starts.tolist(), (starts + lengths).tolist()))


def timed_words(path: Path, transitions: TransitionModel, boundaries: WordBoundaries) -> list[Span]:
    """Return one span for each of ``path.words``. The lattice need not be word-aligned.

    A path may break off early: its last word then ends with it, and a word whose label came
    before any of its frames has none.
    """
    phones, starts, lengths, _ = split_phones(transitions, path.transition_ids)
    roles, total = phone_roles(transitions, boundaries)[phones], int(lengths.sum())
    spoken = roles != PAUSE
    closes = roles[spoken] == CLOSING
    closes[-1:] = True
    firsts = starts[spoken][np.roll(closes, 1)].tolist()
    lasts = (starts + lengths)[spoken][closes].tolist()
    words = path.words.tolist()
    if abs(len(words) - len(firsts)) > _MAX_UNFINISHED:
        raise LatticeError(
            f"the path has {len(words)} words but its phones make {len(firsts)}; "
            "use the model and lang folder that it was decoded with"
        )
    unheard = [total] * _MAX_UNFINISHED
    return list(map(Span, words, firsts + unheard, lasts + unheard))
