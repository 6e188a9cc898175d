"""HCL and G as the composing search reads them.

HCL is one array of *rows*. A state is its head row, which doubles as its self-loop, then its
emitting arcs, its epsilon arcs and its final cost, and its number is the place of the head. Each
arc carries its target's look-ahead set, so that expanding a state reads one stretch of memory.

G's arcs are sorted by the rank of their word (see `_reach`), so a set's words are runs of arcs.
"""

from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Bools, Floats, Ints
from kaldipy.decoder._epsilons import without_epsilon_cycles
from kaldipy.decoder._reach import END_RANK, Reach, find_fresh, find_reach
from kaldipy.fst.core import EPSILON, Fst, GraphError
from kaldipy.fst.structure import keep_arcs, written_on_epsilon_cycles
from kaldipy.kernels.containers import sort_pairs
from kaldipy.kernels.jit import lean_kernel

ROW = np.dtype(
    [
        ("weight", np.float32),
        ("ilabel", np.int32),
        ("target", np.int32),  # in a head: how many rows follow
        ("low", np.int32),  # the ranks low:high; or if it is negative, the intervals ~low:high
        ("high", np.int32),
        ("kind", np.uint16),
        ("height", np.uint16),  # in a head: the most epsilon arcs in a row that can follow
    ],
    align=True,
)

# The kinds of arc: one that rules out no word, one that does, one into a fresh state from
# elsewhere, one that writes the word of rank `low`, and a final cost.
PLAIN, NARROWING, OPENING, WORD, FINAL = range(5)
# The bits in a head's kind: whether the state is fresh, and whether it has any but plain arcs.
FRESH, DECIDES = 1, 2

HEIGHT_BITS = 15
BLOCK_BITS = 4
"""G keeps the summed probability of each 16 arcs, and of each 16 of those, and so on."""

_WIDEST_COST = 60.0  # in look-ahead, which only guides the pruning; float32 holds sums of these
_MAX_WORD_ID = 100_000_000
_MAX_ROWS, _MAX_HEIGHT = 2**31 - 1, 2**HEIGHT_BITS - 1


class LookaheadHcl(NamedTuple):
    """HCL, ready to be composed with any G. The start state is 0."""

    rows: Array
    lows: Ints  # the intervals of the sets that have several
    highs: Ints
    rank: Ints  # by output label; 0 for a label that HCL never writes


class RankedGrammar(NamedTuple):
    """G. Each state has its epsilon arcs first, and then its final cost as an arc of `END_RANK`."""

    states: Ints  # (states + 1, 2): the first arc, and the most epsilon arcs that can follow
    ranks: Ints  # by arc
    weights: Floats
    steps: Ints  # (arcs, 2): the next state, and the word-id that is written
    masses: Floats  # each arc's probability, and after those each level of blocks
    start: Ints  # (1,)
    old_start: Ints  # (1,) -1; or in rescoring, the start of the G whose costs are taken off


def check_word_ids(fst: Fst, name: str) -> None:
    """Refuse output labels that are too large to index a table."""
    if (largest := fst.olabel.max(initial=0)) > _MAX_WORD_ID:
        raise GraphError(f"{name} has the word-id {largest}; the limit is {_MAX_WORD_ID:,}")


def lay_out_hcl(hcl: Fst, name: str, *, look_ahead: bool = True) -> LookaheadHcl:
    """Arrange a valid FST. Without `look_ahead` every state is fresh, as suits a whole HCLG."""
    check_word_ids(hcl, name)
    given, (hcl, heights) = hcl, without_epsilon_cycles(hcl, name)
    if look_ahead and hcl is not given and len(labels := written_on_epsilon_cycles(given)):
        raise GraphError(
            f"{name} writes the label {labels[0]} on a cycle of epsilons; if G backs off on that "
            "label, remove its arcs here and make it an epsilon there"
        )
    if hcl.num_arcs + 2 * hcl.num_states > _MAX_ROWS:
        raise GraphError(f"{name} has over {_MAX_ROWS:,} states and arcs; use fewer words")
    if heights.max() > _MAX_HEIGHT:
        raise GraphError(f"{name} has over {_MAX_HEIGHT:,} epsilons in a row; run fstrmepsilon")
    reach = find_reach(hcl) if look_ahead else _blind(hcl)
    fresh = find_fresh(hcl, reach.set_of_state)
    places = np.empty(hcl.num_states, np.int32)
    rows = np.zeros(_place_states(hcl, reach.order, places), ROW)
    _fill_rows(hcl, reach, fresh, heights, places, rows)
    return LookaheadHcl(rows, reach.lows, reach.highs, reach.rank)


def rank_grammar(grammar: Fst, rank: Ints, name: str) -> RankedGrammar:
    """Arrange a valid G, given the rank of each input label. Arcs without one are left out.

    A rank of -1 makes a label an epsilon.
    """
    known = np.append(rank, np.int32(0))[np.minimum(grammar.ilabel, len(rank))]
    known[grammar.ilabel == EPSILON] = -1
    if not known.all():
        grammar, known = keep_arcs(grammar, known != 0), known[known != 0]
    grammar, heights = without_epsilon_cycles(grammar._replace(ilabel=known.clip(0)), name)
    size = grammar.num_arcs + int(np.isfinite(grammar.final).sum())
    if size > _MAX_ROWS or heights.max() > _MAX_HEIGHT:
        raise GraphError(f"{name} has too many arcs, or too many epsilons in a row; prune it")
    ranked = blank_grammar(grammar.num_states, size, grammar.start)
    ranked.states[:-1, 1] = heights
    _sort_arcs(grammar, ranked, np.empty(np.diff(grammar.offsets).max() + 1, np.int32))
    return with_masses(ranked)


def blank_grammar(num_states: int, num_arcs: int, start: int) -> RankedGrammar:
    """Make room for a G."""
    return RankedGrammar(
        states=np.zeros((num_states + 1, 2), np.int32),
        ranks=np.empty(num_arcs, np.int32),
        weights=np.empty(num_arcs, np.float32),
        steps=np.empty((num_arcs, 2), np.int32),
        masses=np.empty(0, np.float32),
        start=np.array([start], np.int32),
        old_start=np.array([-1], np.int32),
    )


def with_masses(ranked: RankedGrammar) -> RankedGrammar:
    """Finish a G whose arcs are in place."""
    levels = [np.exp(-ranked.weights.clip(-_WIDEST_COST, _WIDEST_COST))]
    while count := len(levels[-1]) >> BLOCK_BITS:
        whole = levels[-1][: count << BLOCK_BITS]
        levels.append(np.add.reduceat(whole, np.arange(count) << BLOCK_BITS))
    return ranked._replace(masses=np.concatenate(levels))


def plain_ranks(fst: Fst) -> Ints:
    """Rank an FST's output labels in their own order, as is done without look-ahead."""
    return np.arange(END_RANK, END_RANK + fst.olabel.max(initial=0) + 1, dtype=np.int32)


def _blind(fst: Fst) -> Reach:
    """Give all states one set."""
    rank = plain_ranks(fst)
    order = np.arange(fst.num_states, dtype=np.int32)
    order[[0, fst.start]] = fst.start, 0
    nothing = np.empty(0, np.int32)
    return Reach(rank, order, np.zeros_like(order), np.zeros(2, np.int64), nothing, nothing)


@lean_kernel
def _self_loop(hcl: Fst, state: int) -> int:
    """Return the state's first arc to itself that takes a frame and writes nothing, or -1."""
    for arc in range(hcl.offsets[state], hcl.offsets[state + 1]):
        if hcl.next_state[arc] == state and hcl.ilabel[arc] != EPSILON == hcl.olabel[arc]:
            return arc
    return -1


@lean_kernel
def _place_states(hcl: Fst, order: Ints, places: Ints) -> int:
    used = 0
    for state in order:
        places[state] = used
        used += hcl.offsets[state + 1] - hcl.offsets[state] + (hcl.final[state] < np.inf)
        used += _self_loop(hcl, np.int64(state)) < 0  # type: ignore[arg-type]
    return used


@lean_kernel
def _put_set(row: Array, reach: Reach, state: int) -> None:
    which = reach.set_of_state[state]
    begin, end = reach.bounds[which], reach.bounds[which + 1]
    if end - begin == 1:
        row["low"], row["high"] = reach.lows[begin], reach.highs[begin]
    else:
        row["low"], row["high"] = ~begin, end


@lean_kernel
def _fill_rows(
    hcl: Fst, reach: Reach, fresh: Bools, heights: Ints, places: Ints, rows: Array
) -> None:
    for state in range(len(places)):
        loop, place, head = _self_loop(hcl, state), places[state], rows[places[state]]
        head.weight, head.height, head.kind = np.inf, heights[state], FRESH * fresh[state]
        if loop >= 0:
            head.weight, head.ilabel = hcl.weight[loop], hcl.ilabel[loop]
        _put_set(head, reach, state)
        for epsilons in range(2):
            # Arcs go in backward: of paths that tie the last one wins, and in Kaldi the first.
            for arc in range(hcl.offsets[state + 1] - 1, hcl.offsets[state] - 1, -1):
                if arc == loop or (hcl.ilabel[arc] == EPSILON) != epsilons:
                    continue
                place += 1
                row, target = rows[place], np.int64(hcl.next_state[arc])
                row.weight, row.ilabel, row.target = (
                    hcl.weight[arc],
                    hcl.ilabel[arc],
                    places[target],
                )
                is_same = reach.set_of_state[target] == reach.set_of_state[state]
                if hcl.olabel[arc] != EPSILON:
                    row.kind, row.low = WORD, reach.rank[hcl.olabel[arc]]
                elif not is_same or fresh[target] != fresh[state]:
                    row.kind = OPENING if fresh[target] else NARROWING
                    _put_set(row, reach, target)  # type: ignore[arg-type]
                head.kind |= DECIDES * (row.kind != PLAIN)
        if hcl.final[state] < np.inf:
            place += 1
            rows[place].weight, rows[place].kind, rows[place].low = (
                hcl.final[state],
                FINAL,
                END_RANK,
            )
            head.kind |= DECIDES
        head.target = place - places[state]


@lean_kernel
def _sort_arcs(grammar: Fst, ranked: RankedGrammar, sources: Ints) -> None:
    states, ranks, weights, steps, _, _, _ = ranked
    for state in range(len(grammar.final)):
        first, begin = np.int64(states[state, 0]), grammar.offsets[state]
        count = grammar.offsets[state + 1] - begin
        for at in range(count):
            ranks[first + at], sources[at] = grammar.ilabel[begin + at], at
        if grammar.final[state] < np.inf:
            ranks[first + count], sources[count] = END_RANK, -1
            count += 1
        sort_pairs(ranks[first:], sources, np.int64(0), count)  # type: ignore[arg-type]
        for at in range(count):
            arc, place = begin + sources[at], first + at
            if arc < begin:
                weights[place], steps[place, 0], steps[place, 1] = grammar.final[state], 0, EPSILON
            else:
                weights[place] = grammar.weight[arc]
                steps[place, 0], steps[place, 1] = grammar.next_state[arc], grammar.olabel[arc]
        states[state + 1, 0] = first + count
