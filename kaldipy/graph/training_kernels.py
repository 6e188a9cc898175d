"""The three expansions that turn words into a training graph.

Each one walks its input breadth first. A state of the result is a short row of integers,
its key, and states are numbered as their keys are first met. Arcs are thus made in the
order of their source states, which is the layout of an `Fst`.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kaldipy.arrays import Ints
from kaldipy.fst.buffers import blank_fst
from kaldipy.fst.core import Fst
from kaldipy.hmm.topology import NO_PDF, FlatTopology
from kaldipy.kernels.containers import intern_row
from kaldipy.kernels.jit import kernel

_PAST_END = -1
_BETWEEN_PHONES = -1

# Callers cast their constants to the arrays' types, so that each helper is compiled only once.
_Int: TypeAlias = int | np.signedinteger[Any]


class Draft(NamedTuple):
    """A graph under construction, with room for a fixed number of arcs."""

    graph: Fst
    keys: Ints  # (states, key width); the first free row holds the next arc's destination
    slots: Ints  # hash table over the keys
    size: Ints  # the numbers of states and of arcs

    @classmethod
    def starting_at(cls, key: list[int], capacity: int) -> "Draft":
        """Make a draft with only its start state. `capacity` is a power of two."""
        states = capacity + 1
        graph = blank_fst(states, capacity)
        graph.final.fill(np.inf)
        keys = np.empty((states + 1, len(key)), np.int32)
        slots = np.full(2 * capacity, -1, np.int32)
        keys[0] = key
        intern_row(keys, slots, 0)
        return cls(graph, keys, slots, np.array([1, 0], np.int32))

    @property
    def overflowed(self) -> bool:
        """Whether arcs may have been dropped for want of room."""
        return bool(self.size[1] == len(self.graph.ilabel))

    def finished(self) -> Fst:
        """Copy the graph out, without the spare room."""
        states, arcs = self.size.tolist()
        start, offsets, ilabel, olabel, weight, next_state, final = self.graph
        return Fst(
            start,
            offsets[: states + 1].copy(),
            ilabel[:arcs].copy(),
            olabel[:arcs].copy(),
            weight[:arcs].copy(),
            next_state[:arcs].copy(),
            final[:states].copy(),
        )


@kernel(inline=True)
def _add_arc(draft: Draft, ilabel: _Int, olabel: _Int, weight: float | np.float32) -> None:
    """Add an arc to the state whose key is in the first free row, if there is room."""
    graph, states, arc = draft.graph, np.int64(draft.size[0]), draft.size[1]
    if arc < len(graph.ilabel):
        destination = intern_row(draft.keys, draft.slots, int(states))
        if destination == states:
            draft.size[0] += 1
        graph.ilabel[arc] = ilabel
        graph.olabel[arc] = olabel
        graph.weight[arc] = weight
        graph.next_state[arc] = destination
        draft.size[1] += 1


@kernel
def _first_arc_with_word(olabel: Ints, low: _Int, high: _Int, word: _Int) -> _Int:
    while low < high:
        middle = (low + high) // 2
        if olabel[middle] < word:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def spell_words(draft: Draft, lexicon: Fst, words: Fst) -> None:
    """Compose a lexicon, sorted by word, with a word graph: phones in, words out.

    A key is (lexicon state, word graph state).
    """
    keys, size = draft.keys, draft.size
    nothing = np.int32(0)
    state = 0
    while state < size[0]:
        here, position = keys[state, 0], keys[state, 1]
        arc, end = np.int64(lexicon.offsets[here]), np.int64(lexicon.offsets[here + 1])
        draft.graph.final[state] = lexicon.final[here] + words.final[position]
        while arc < end and lexicon.olabel[arc] == 0:
            keys[size[0], 0], keys[size[0], 1] = lexicon.next_state[arc], position
            _add_arc(draft, lexicon.ilabel[arc], nothing, lexicon.weight[arc])
            arc += 1
        # The word graph moves only between words, so its epsilons do not multiply paths.
        if arc < end or lexicon.final[here] < np.inf:
            for step in range(words.offsets[position], words.offsets[position + 1]):
                word, output, following = (
                    words.ilabel[step],
                    words.olabel[step],
                    words.next_state[step],
                )
                if word == 0:
                    keys[size[0], 0], keys[size[0], 1] = here, following
                    _add_arc(draft, nothing, output, words.weight[step])
                    continue
                match = _first_arc_with_word(lexicon.olabel, arc, end, word)
                while match < end and lexicon.olabel[match] == word:
                    keys[size[0], 0], keys[size[0], 1] = lexicon.next_state[match], following
                    weight = lexicon.weight[match] + words.weight[step]
                    _add_arc(draft, lexicon.ilabel[match], output, weight)
                    match += 1
        state += 1
        draft.graph.offsets[state] = size[1]


@kernel
def add_context(draft: Draft, phones: Fst, windows: Ints, central_position: int) -> None:
    """Give each arc its phone window, in `windows`, and the central phone as its input.

    A key is a state of `phones` and the last `width - 1` phones read. A phone comes out only
    once its right context is known, so zeros are fed in after the end to flush the last ones.
    """
    keys, size = draft.keys, draft.size
    width = keys.shape[1]
    state = 0
    while state < size[0]:
        here = keys[state, 0]
        first, end, final = 0, 0, np.float32(0)
        if here != _PAST_END:
            first, end, final = phones.offsets[here], phones.offsets[here + 1], phones.final[here]
        waiting = False
        for position in range(central_position + 1, width):
            waiting |= keys[state, position] != 0
        if not waiting:
            draft.graph.final[state] = final
        flush = waiting and final < np.inf
        for arc in range(first, end + flush):
            phone, word, weight, target = np.int32(0), np.int32(0), final, _PAST_END
            if arc < end:
                phone, word = phones.ilabel[arc], phones.olabel[arc]
                weight, target = phones.weight[arc], phones.next_state[arc]
            shifts = phone != 0 or arc == end
            row, made = size[0], size[1]
            keys[row, 0] = target
            for position in range(1, width):
                windows[made, position - 1] = keys[state, position] if shifts else 0
            windows[made, width - 1] = phone
            for position in range(1, width):
                keys[row, position] = windows[made, position] if shifts else keys[state, position]
            _add_arc(draft, windows[made, central_position], word, weight)
        state += 1
        draft.graph.offsets[state] = size[1]


@kernel(inline=True)
def _stage(keys: Ints, row: int, place: _Int, hmm_state: _Int, self_loop: _Int) -> None:
    keys[row, 0], keys[row, 1], keys[row, 2] = place, hmm_state, self_loop


@kernel
def expand_hmms(
    draft: Draft,
    phones: Fst,
    first_ids: Ints,
    topology: FlatTopology,
    reorder: bool,
    transition_scale: float,
) -> None:
    """Replace each phone arc with its HMM: transition-ids in, words out.

    A key is (phone arc, HMM state, self-loop) inside a phone and (state of `phones`,
    `_BETWEEN_PHONES`, self-loop) outside. With `reorder`, a self-loop follows the transition
    that leaves its HMM state. `first_ids` is (phone arcs, HMM states).
    """
    keys, size = draft.keys, draft.size
    nothing, free, between = np.int32(0), np.float32(0), np.int32(_BETWEEN_PHONES)
    state = 0
    while state < size[0]:
        place, hmm_state, self_loop = keys[state, 0], keys[state, 1], keys[state, 2]
        outside = hmm_state == between
        first, end, source = place, place + 1, max(hmm_state, nothing)
        if outside:
            first, end = phones.offsets[place], phones.offsets[place + 1]
            draft.graph.final[state] = phones.final[place]
        for arc in range(first, end):
            phone, inside, after = phones.ilabel[arc], np.int32(arc), phones.next_state[arc]
            word, weight = (phones.olabel[arc], phones.weight[arc]) if outside else (nothing, free)
            if phone == 0:
                _stage(keys, size[0], after, between, nothing)
                _add_arc(draft, nothing, word, weight)
                continue
            if outside and not reorder:  # The first self-loop needs a state of its own.
                _stage(keys, size[0], inside, nothing, nothing)
                _add_arc(draft, nothing, word, weight)
                continue
            row = topology.first_state[phone] + source
            last = topology.first_state[phone + 1] - topology.first_state[phone] - 1
            begin, first_id = topology.first_transition[row], first_ids[arc, source]
            loop = nothing
            if reorder and topology.self_loop[row] >= 0:
                loop = np.int32(first_id + topology.self_loop[row])
            for index in range(topology.first_transition[row + 1] - begin):
                destination = topology.destination[begin + index]
                if reorder and destination == source:
                    continue
                if destination == last:
                    _stage(keys, size[0], after, between, loop)
                else:
                    _stage(keys, size[0], inside, destination, loop)
                if topology.forward_class[row] == NO_PDF:
                    cost = weight - transition_scale * topology.log_prob[begin + index]
                    _add_arc(draft, nothing, word, np.float32(cost))
                else:
                    _add_arc(draft, np.int32(first_id + index), word, weight)
        if self_loop != 0:
            _stage(keys, size[0], place, hmm_state, self_loop)
            _add_arc(draft, self_loop, nothing, free)
        state += 1
        draft.graph.offsets[state] = size[1]
