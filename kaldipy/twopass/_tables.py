"""The arrays that the kernels of the two passes read, and the records in them.

Scores are natural logarithms, and higher is better. Time ``t`` is the boundary before frame ``t``.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kaldipy.arrays import Array, Floats, Ints, Longs
from kaldipy.kernels.jit import kernel

Record: TypeAlias = Any
"""One element of an array of records. Setting its fields changes the array."""

WORD, SILENCE, PAUSE, SHORT_PAUSE = range(4)
"""Kinds of arc. A silence is in the vocabulary; one pause of either kind may follow any word."""


def record(*, ints: str = "", floats: str = "", doubles: str = "") -> np.dtype[Any]:
    """Make the dtype of a record from the names of its int32, float32 and float64 fields."""
    kinds = ((doubles, "f8"), (ints, "i4"), (floats, "f4"))
    fields = [(name, kind) for names, kind in kinds for name in names.split()]
    return np.dtype((np.record, np.dtype(fields, align=True)))


def records(dtype: np.dtype[Any], **columns: Any) -> Array:
    """Make an array of records from its columns; those left out are zero."""
    table = np.zeros(np.broadcast(*columns.values()).shape, dtype)
    for name, column in columns.items():
        table[name] = column
    return table


STATE = record(ints="column first_move last_move", floats="leave")
"""An HMM state: its column of scores, its transitions to others, and that out of the HMM."""

MOVE = record(ints="to", floats="log_prob")

UNIT = record(ints="base per_left per_right")
"""A phone of a word. Its HMM is ``variants[base + left * per_left + right * per_right]``."""

ARC = record(
    ints="source target kind lm_word transparent first_unit last_unit first_phone last_phone",
    floats="log_prob unigram",
)
"""A `WordArc`. Its first and last phones are numbered as contexts, where 0 is the edge."""

NODE = record(
    ints="base per_left first_child last_child first_arc last_ending last_arc is_silent",
    floats="factor",
)
"""A phone in the tree lexicon. Of the arcs below it, those up to `last_ending` end here.

Its `factor` is the best log probability that any of them has with no history.
"""

WORD_END = record(ints="arc previous time state context history", floats="score heard")
"""An entry of the word trellis index: an arc that ended, after the entry `previous`.

`state`, `context` and `history` are what the next word starts from: a state of the network, a
left context and a 2-gram state. `heard` is the score without this word's own LM score.
"""

FRAME = record(ints="time first_end last_end pause_frames", floats="floor", doubles="offset")
"""A time: its word ends, best first, the lowest score kept, and all that was taken off so far."""

LINK = record(
    ints="source target arc start end left right", floats="loss", doubles="acoustic language"
)
"""An arc of a word graph: a word between two times and two contexts; arc -1 is no word.

`acoustic` has its log-likelihoods and transitions, and `language` its weighted LM score and bonus.
`loss` is how far it is behind the best link that leaves its source.
"""


def joined(first: Array, second: Array) -> Array:
    """Put one array of records after another, keeping the exact dtype that kernels expect."""
    return np.concatenate([first, second]).view(first.dtype)


class Hmms(NamedTuple):
    """Every HMM that a network needs, and the pools of scores that stand for unknown contexts."""

    variants: Ints  # rows of `chains`, by unit and context
    chains: Ints  # (HMMs, width) the entry, then the emitting states, then -1
    states: Array  # STATE
    moves: Array  # MOVE
    pool_bounds: Ints  # pool p has the columns pools[bounds[p]:bounds[p + 1]]
    pools: Ints


class TreeLexicon(NamedTuple):
    """The words, as arcs and as trees.

    Node ``s`` is the root of the words that leave state ``s`` of the network, and node
    ``len(final) + s`` that of its pauses.
    """

    arcs: Array  # ARC
    units: Array  # UNIT
    nodes: Array  # NODE
    final: Floats


class Successors(NamedTuple):
    """For 2-gram factoring: the arcs, rising, that have a bigram after each history."""

    bounds: Longs
    arcs: Ints
    log_probs: Floats


class Scoring(NamedTuple):
    """What a pass adds to the log-likelihoods."""

    lm_weight: float
    word_bonus: float
    short_pause_bonus: float


@kernel(inline=True)
def bonus(scoring: Scoring, arc: Record) -> float:
    """Return what an arc scores beside its log probability."""
    if arc.kind == SHORT_PAUSE:
        return scoring.short_pause_bonus
    return scoring.word_bonus if arc.kind == WORD else 0.0
