"""A decoding graph laid out for the search, and checked so that kernels can trust it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Array, Ints
from kaldipy.decodable import Decodable
from kaldipy.decoder._epsilons import without_epsilon_cycles
from kaldipy.decoder._layout import StaticCells, lay_out
from kaldipy.errors import MismatchError
from kaldipy.fst.core import EPSILON, NO_STATE, Fst, GraphError
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.lattice.boundaries import WordBoundaries

_SAMPLE_SIZE = 20_000
_FEWEST_LOOPS = 50
_MAX_CELLS = 2**31 - 1
_SHARE_WORTH_LISTING = 0.9


class SearchGraph:
    """A graph such as HCLG, ready to search. Any number of decoders and threads can share one.

    Make it with `from_hclg` or `from_fst`.

    Attributes:
        num_indices: how many scores a frame must have.
        indices: int32, the scores that the graph uses, in order; None if that is nearly all.
    """

    def __init__(self, fst: FstLike, label_to_index: Ints, heights: Ints) -> None:
        fst = as_fst(fst)
        self.num_indices = int(label_to_index.max()) + 1
        self.indices: Ints | None = None
        in_use = np.zeros(len(label_to_index), np.bool_)
        in_use[fst.ilabel] = in_use[EPSILON] = True
        indices = np.unique(label_to_index[in_use])
        if len(indices) < _SHARE_WORTH_LISTING * self.num_indices:
            self.indices = indices
            label_to_index = np.searchsorted(indices, label_to_index).astype(np.int32)
        self._static = StaticCells(lay_out(fst, label_to_index, heights))
        self._size = f"{fst.num_states:,} states, {fst.num_arcs:,} arcs"

    @property
    def olabel(self) -> Array:
        """The word-ids on the arcs, in no particular order; 0 is no word."""
        return self._static.layout.olabel

    @classmethod
    def from_fst(
        cls,
        fst: FstLike,
        label_to_index: ArrayLike,
        *,
        graph_name: str = "the graph",
        model_name: str = "the model",
    ) -> SearchGraph:
        """Prepare `fst` for a model whose score for input label `i` is at `label_to_index[i]`.

        For HCLG the table is `TransitionModel.pdf`. Its entry 0, for epsilon, is not used. The
        names are for error messages.

        Raises:
            GraphError: the graph is empty or malformed, or has a label that the table lacks.
        """
        fst = as_fst(fst)
        indices = check_graph(fst, label_to_index, graph_name, model_name)
        fst, heights = without_epsilon_cycles(fst, graph_name)
        if fst.num_states + fst.num_arcs > _MAX_CELLS:
            raise GraphError(f"{graph_name} has over {_MAX_CELLS:,} states and arcs; prune its LM")
        return cls(fst, indices, heights)

    @classmethod
    def from_hclg(
        cls,
        fst: FstLike,
        transitions: TransitionModel,
        *,
        graph_name: str = "the graph",
        model_name: str = "the model",
    ) -> SearchGraph:
        """Prepare a graph of transition-ids, checking also that they follow the model's HMMs."""
        fst = as_fst(fst)
        graph = cls.from_fst(fst, transitions.pdf, graph_name=graph_name, model_name=model_name)
        check_hmms(fst, transitions, graph_name, model_name)
        return graph

    def _cells(self) -> StaticCells:
        return self._static

    def __repr__(self) -> str:
        """Give the size alone."""
        return f"SearchGraph({self._size})"


def check_graph(
    fst: FstLike,
    label_to_index: ArrayLike,
    graph_name: str = "the graph",
    model_name: str = "the model",
) -> Ints:
    """Raise `GraphError` unless the table covers the graph; return it with 0 for epsilon."""
    fst = as_fst(fst)
    indices = np.array(label_to_index, np.int32)
    fst.validate()
    if fst.start == NO_STATE:
        raise GraphError(f"{graph_name} is empty: it accepts no word sequence")
    if indices.ndim != 1 or len(indices) == 0 or (indices[1:] < 0).any():
        raise GraphError(f"{model_name} must give each input label an index of 0 or more")
    largest = fst.ilabel.max(initial=0)
    if largest >= len(indices):
        raise GraphError(
            f"{graph_name} has input labels up to {largest}, but {model_name} knows only 1 to "
            f"{len(indices) - 1}; the graph was built for another model, so rebuild it"
        )
    indices[EPSILON] = 0
    return indices


def check_hmms(
    fst: Fst,
    transitions: TransitionModel,
    graph_name: str,
    model_name: str,
    boundaries: WordBoundaries | None = None,
) -> None:
    """Raise `GraphError` if a graph, whose labels the model knows, does not follow its HMMs.

    Where phones have one state, as in chain models, it takes the graph's word `boundaries` to tell.
    """
    if _contradicts(fst, transitions, boundaries or {}):
        raise GraphError(
            f"the transition-ids of {graph_name} (up to {fst.ilabel.max()}) do not follow the "
            f"HMMs of {model_name} (up to {transitions.num_transition_ids}); the graph was "
            "built for another model, so rebuild it"
            + ", or its word_boundary.int is not its own"
            * bool(boundaries)
        )


def check_scores(decodable: Decodable, num_indices: int) -> None:
    """Raise `MismatchError` unless each frame has the scores that a graph needs."""
    if decodable.num_indices < num_indices:
        raise MismatchError(
            f"the graph needs {num_indices} scores a frame, but the acoustic model gives "
            f"{decodable.num_indices}; use the model that the graph was built for"
        )


def _contradicts(fst: Fst, model: TransitionModel, boundaries: WordBoundaries) -> bool:
    """Say whether a sample of the arcs goes through the model's HMMs in an impossible order.

    Only compiled graphs are judged, which show by their size and their many self-loops, and
    only for HMMs in which every state but the last emits: others are passed without a label.
    """
    if not all(state.emits for hmm in model.topology.hmms for state in hmm[:-1]):
        return False
    arcs = np.arange(0, fst.num_arcs, fst.num_arcs // _SAMPLE_SIZE + 1)
    targets = fst.next_state[arcs]
    loops = (fst.offsets[targets] <= arcs) & (arcs < fst.offsets[targets + 1])
    if loops.sum() < max(_FEWEST_LOOPS, 0 if boundaries else len(arcs) // 10):
        return False
    goes_on = ~loops & (fst.offsets[targets] < fst.offsets[targets + 1])
    first, second = fst.ilabel[arcs[goes_on]], fst.ilabel[fst.offsets[targets[goes_on]]]
    moves = (first != EPSILON) & (second != EPSILON)
    moves &= ~model.is_self_loop[first] & ~model.is_self_loop[second]
    first, second = first[moves], second[moves]
    fits = model.hmm_state[second] == np.where(model.is_final[first], 0, model.destination[first])
    fits &= model.is_final[first] | (model.phone[first] == model.phone[second])
    if boundaries:
        places = np.array([boundaries.get(phone, "") for phone in range(model.phone.max() + 1)])
        inside = np.isin(places, ["begin", "internal"])[model.phone[first]]
        goes_on = np.isin(places, ["internal", "end"])[model.phone[second]]
        fits &= ~model.is_final[first] | (inside == goes_on)
    return bool(np.count_nonzero(~fits) > len(fits) // 10)
