"""Read a tree back from HCL or HCLG, as a table of the HMMs that it gives each phone in context.

The table is exact for any sequence of the graph's own words. It answers for other contexts too,
with the HMM of the most similar ones, and `RecoveredTree.shows` tells the two kinds apart.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from kaldipy.arrays import Array, Bools, Ints, Longs
from kaldipy.fst.core import EPSILON, Fst, GraphError, offsets_of
from kaldipy.fst.structure import keep_arcs
from kaldipy.graph._distinct import distinct
from kaldipy.graph.recover_paths import (
    closure,
    leaving,
    split_tokens,
    tokens_of,
    without_self_loops,
)
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.tree.context import ContextDependency
from kaldipy.tree.nodes import MAX_PDFS, NO_ANSWER, PDF_CLASS, NodeBuilder, TreeNodes

MAX_PHONE_ID = 2000
"""The table has a place for every pair of neighbours."""

_BITS = 16  # of a phone-id in a key


class _Seen(NamedTuple):
    """Transition-states, counted from 0, and the phones that the graph has around them."""

    left: Longs
    state: Longs
    right: Longs


@dataclass(frozen=True, eq=False)
class RecoveredTree:
    """A tree, and as sorted keys the runs of phones, as wide as it is, that the graph shows."""

    tree: ContextDependency
    shown: Longs

    def shows(self, spellings: Sequence[Sequence[int]]) -> Bools:
        """Say of each word, as phone-ids, whether the table is exact for it among the graph's."""
        width, padded = self.tree.context_width, [(0, *phones, 0) for phones in spellings]
        phones = np.fromiter(chain.from_iterable(padded), np.int64)
        owner = np.repeat(np.arange(len(padded)), list(map(len, padded)) or 0)
        keys = _keys(*(phones[at : len(phones) - width + 1 + at] for at in range(width)))
        is_new = self.shown.searchsorted(keys) == self.shown.searchsorted(keys, "right")
        is_new &= (owner[: len(keys)] == owner[width - 1 :]) & (width > 1)
        return ~np.isin(np.arange(len(padded)), owner[: len(keys)][is_new])

    def to_arrays(self) -> dict[str, Array]:
        """Return what `from_arrays` takes."""
        width = np.array([self.tree.context_width])
        return {"width": width, "shown": self.shown, **self.tree.nodes._asdict()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        width, nodes = (
            int(arrays["width"][0]),
            TreeNodes(*map(arrays.__getitem__, TreeNodes._fields)),
        )
        return cls(ContextDependency(width, width // 2, nodes), arrays["shown"])


def recover_tree(graph: Fst, model: TransitionModel, kin: Mapping[int, int]) -> RecoveredTree:
    """Tabulate a monophone, left-biphone or triphone tree, whichever is the narrowest that fits.

    Args:
        graph: Has no disambiguation symbols.
        model: Its transition model.
        kin: For a phone-id, that of the first phone which differs only by its place in a word.
    """
    if (size := model.topology.phones[-1] + 1) > MAX_PHONE_ID:
        raise GraphError(f"the model has over {MAX_PHONE_ID:,} phones")
    seen = _Seen(*map(np.concatenate, zip(*_contexts(without_self_loops(graph, model), model))))
    phone, hmm_state = model.tuples[seen.state, :2].T
    by_left = _keys(hmm_state, phone, seen.left)
    pairs = distinct(np.r_[_keys(seen.left, phone), _keys(phone, seen.right)])
    if len(distinct(_keys(*model.tuples[:, :2].T))) == len(model.tuples):
        width, shown = 1, pairs
    elif len(distinct(by_left)) == len(tokens_of(seen.left, seen.state)):
        width, shown = 2, pairs
    elif len(distinct(_keys(by_left, seen.right))) == len(by_left):
        width, shown = 3, distinct(_keys(seen.left, phone, seen.right))
    else:
        raise GraphError("the graph's phones have more context than a neighbour on each side")
    family = np.unique([kin.get(each, each) for each in range(size)], return_inverse=True)[1]
    tree = ContextDependency(width, width // 2, _tabulate(seen, model, family, width))
    return RecoveredTree(tree, shown if _joins_any_words(pairs) else shown[:0])


def _keys(*columns: Array) -> Longs:
    keys = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        keys = keys << _BITS | column
    return keys


def _joins_any_words(pairs: Longs) -> bool:
    """Say whether each phone that ends a sentence comes before each that begins one.

    Silence, which does both, does not come before itself.
    """
    first, second = np.divmod(pairs, 1 << _BITS)
    last, opening = (each.ravel() for each in np.meshgrid(first[second == 0], second[first == 0]))
    return bool(np.isin(_keys(last, opening)[last != opening], pairs).all())


def _contexts(graph: Fst, model: TransitionModel) -> Iterator[_Seen]:
    """For each phone in turn, follow the graph through the next one to see what comes third."""
    ends = model.is_final[graph.ilabel]
    ending, inner = keep_arcs(graph, ends), keep_arcs(graph, ~ends)
    epsilons, following = keep_arcs(graph, graph.ilabel == EPSILON), _next_phones(graph, model)
    entries = tokens_of(model.phone[ending.ilabel], ending.next_state)
    lefts, states = split_tokens(np.r_[graph.start, entries])
    for left in distinct(lefts).tolist():
        first, end = lefts.searchsorted([left, left + 1])
        _, arcs = leaving(graph, closure(inner, states[first:end]))
        arcs = arcs[graph.ilabel[arcs] != EPSILON]
        tags, targets, is_last = graph.ilabel[arcs], graph.next_state[arcs], ends[arcs]
        tags = model.transition_state[tags] - 1
        within = closure(inner, tokens_of(tags[~is_last], targets[~is_last]))
        later, arcs = leaving(ending, within)
        after = tokens_of(
            np.r_[tags[is_last], later], np.r_[targets[is_last], ending.next_state[arcs]]
        )
        tags, arcs = leaving(following, closure(epsilons, after))
        state, right = split_tokens(tokens_of(tags, following.ilabel[arcs]))
        yield _Seen(np.full(len(state), left), state, right)


def _next_phones(graph: Fst, model: TransitionModel) -> Fst:
    """List, as input labels, each state's phones once each, with 0 if it is final."""
    spoken, finals = graph.ilabel != EPSILON, np.flatnonzero(np.isfinite(graph.final))
    states, phones = split_tokens(
        tokens_of(
            np.r_[graph.sources()[spoken], finals.astype(np.int32)],
            np.r_[model.phone[graph.ilabel[spoken]], np.zeros(len(finals), np.int32)],
        )
    )
    offsets = offsets_of(np.bincount(states, minlength=graph.num_states))
    return graph._replace(offsets=offsets, ilabel=phones.astype(np.int32))


def _tabulate(seen: _Seen, model: TransitionModel, family: Array, width: int) -> TreeNodes:
    """Ask for the phone, its pdf-class, the phone before and the phone after, in that order."""
    builder, tuples = NodeBuilder(), model.tuples
    for pdf in range(model.num_pdfs):  # so a leaf's number is its pdf-id
        builder.leaf(pdf)

    @cache
    def ask(key: int, packed: bytes) -> int:
        children = np.frombuffer(packed, np.int32).tolist()
        return children[0] if len(set(children)) == 1 else builder.table(key, children)

    def node(pdfs: Ints) -> int:
        return ask(0, np.array([ask(2, row.tobytes()) for row in pdfs], np.int32).tobytes())

    seen = _Seen(seen.left * (width > 1), seen.state, seen.right * (width > 2))
    kinds = _keys(family[tuples[:, 0]], tuples[:, 1])
    by_class: dict[int, dict[int, int]] = {phone: {} for phone in model.topology.phones}
    kind_of_seen = kinds[seen.state]
    for kind in distinct(kinds).tolist():
        alike = _Seen(*(column[kind_of_seen == kind] for column in seen))
        for phone in distinct(tuples[kinds == kind, 0]).tolist():
            choices = np.flatnonzero((kinds == kind) & (tuples[:, 0] == phone))
            chosen = tuples[_choose(choices, alike, tuples, family, width)]
            state = model.topology.hmm(phone)[tuples[choices[0], 1]]
            by_class[phone][state.forward_class] = node(chosen[..., 2])
            by_class[phone][state.self_loop_class] = node(chosen[..., 3])
    roots = [NO_ANSWER] * len(family)
    for phone, nodes in by_class.items():
        classes = range(model.topology.num_pdf_classes(phone))
        roots[phone] = builder.table(PDF_CLASS, [nodes.get(each, NO_ANSWER) for each in classes])
    builder.table(width // 2, roots)
    return builder.finish()


def _choose(choices: Array, alike: _Seen, tuples: Ints, family: Array, width: int) -> Array:
    """Return one HMM state's transition-state, from `choices`, by left and right phone.

    Where the graph shows none, the same sounds in other places in a word vote on it, and failing
    them the contexts that agree on one side.
    """
    pdfs = tuples[:, 2].astype(np.int64) * MAX_PDFS + tuples[:, 3]
    place = pdfs[choices].searchsorted(pdfs[alike.state]).clip(max=len(choices) - 1)
    counts = pdfs[choices][place] == pdfs[alike.state]
    lefts, rights = (family if width > side else family[:1] for side in (1, 2))
    votes = np.zeros((lefts.max() + 1, rights.max() + 1, len(choices)), np.float32)
    np.add.at(votes, (family[alike.left[counts]], family[alike.right[counts]], place[counts]), 1)

    def shares(*axes: int) -> Array:
        summed = votes.sum(axis=axes, keepdims=True)
        return summed / summed.sum(axis=2, keepdims=True).clip(1)

    best = (100 * shares() + shares(0) + shares(1) + 0.01 * shares(0, 1)).argmax(axis=2)
    table = choices[best][np.ix_(lefts, rights)]
    own = np.isin(alike.state, choices)
    table[alike.left[own], alike.right[own]] = alike.state[own]
    return table
