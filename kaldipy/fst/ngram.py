"""OpenFst's `ngram` layout: a back-off model whose arcs' targets are implied.

The states are the nodes of a tree of histories, read from the latest word back, in breadth-first
order. State 0 is the empty history, and state 1 the start. A state backs off to its parent, and a
word leads to the longest history that the tree has. Counts are in unary: a 1 for each child of a
state, or for each of its words, and then a 0.
"""

from collections.abc import Callable

import numpy as np

from kaldipy.arrays import Array, Ints
from kaldipy.fst.core import EPSILON, Fst, GraphError, offsets_of

_START = 1
_MAX_COUNT, _MAX_ORDER = 2**31 - 2, 100


def read_ngram(take: Callable[[str, int], Array]) -> Fst:
    """Read what follows the header, where ``take(dtype, count)`` gives the next numbers."""
    num_states, num_words, num_finals = take("<u8", 3).tolist()
    if not (2 <= num_states <= _MAX_COUNT - num_words and num_finals <= num_states):
        raise GraphError(f"it claims {num_states} histories and {num_words} n-grams")

    def ones(num_bits: int, expected: int) -> Array:
        bits = np.unpackbits(take("u1", -(-num_bits // 64) * 8), count=num_bits, bitorder="little")
        if len(places := np.flatnonzero(bits)) != expected:
            raise GraphError("its counts of histories and n-grams do not add up")
        return places

    parent = _owners(ones(2 * num_states + 1, num_states))
    source = _owners(ones(num_words + num_states + 1, num_words))
    finals = ones(num_states, num_finals)
    history_word, word = take("<i4", num_states + 1)[:-1], take("<i4", num_words)
    backoff = take("<f4", num_states + 1)[1:-1]
    final = np.full(num_states, np.inf, np.float32)
    final[finals] = take("<f4", num_finals)
    weight = take("<f4", num_words + 1)[:-1]
    if not (
        parent[0] == -1
        and ((parent >= 0) & (parent < np.arange(num_states)))[1:].all()
        and ((source >= 0) & (source < num_states)).all()
    ):
        raise GraphError("its histories do not form a tree")

    counts = np.bincount(source, minlength=num_states)
    firsts = offsets_of(counts)[1:-1]  # each state but the root has its back-off arc first
    counts[1:] += 1
    label = np.insert(word, firsts, EPSILON)
    return Fst(
        start=_START,
        offsets=offsets_of(counts),
        ilabel=label,
        olabel=label,
        weight=np.insert(weight, firsts, backoff),
        next_state=np.insert(_targets(parent, history_word, source, word), firsts, parent[1:]),
        final=final,
    )


def _owners(ones: Array) -> Ints:
    """Return the state that each 1 belongs to, which is one less than the 0s before it."""
    return (ones - np.arange(1, len(ones) + 1)).astype(np.int32)


def _targets(parent: Ints, history_word: Ints, source: Ints, word: Ints) -> Ints:
    """Walk down the tree by each arc's word, and then by the words of its source's history."""
    keys = parent.astype(np.int64) << 32 | history_word
    if (np.diff(keys[1:]) <= 0).any() or min(word.min(initial=0), history_word[1:].min()) < 0:
        raise GraphError("its histories are not in order")
    target = np.zeros(len(word), np.int32)
    arcs = np.arange(len(word), dtype=np.int32)
    level = slice(0, 1)  # the states of one depth
    for _ in range(_MAX_ORDER):
        wanted = target[arcs].astype(np.int64) << 32 | word
        places = 1 + np.searchsorted(keys[1:], wanted).clip(max=len(keys) - 2)
        found = keys[places] == wanted
        target[arcs[found]] = places[found]
        level = slice(level.stop, int(np.searchsorted(parent, level.stop)))
        arcs = arcs[found & (source[arcs] >= level.start)]
        if not len(arcs):
            return target
        ancestor = source[arcs]
        for _ in range(_MAX_ORDER):
            if not (deeper := ancestor >= level.stop).any():
                break
            ancestor[deeper] = parent[ancestor[deeper]]
        else:
            break
        word = history_word[ancestor]
    raise GraphError(f"it has histories of over {_MAX_ORDER} words")
