"""The fast decoder: a streaming Viterbi beam search over a graph, with exact lattices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kaldipy.arrays import Floats, Ints
from kaldipy.decodable import Decodable, check_decodable
from kaldipy.decoder.composed_graph import ComposedGraph
from kaldipy.decoder.options import LatticeOptions, SearchOptions
from kaldipy.decoder.protocol import Hypothesis, SearchError, decode
from kaldipy.decoder.search_graph import SearchGraph, check_scores
from kaldipy.errors import require_type
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.determinize import determinize
from kaldipy.options import require

if TYPE_CHECKING:
    from kaldipy.decoder._trellis import Trellis

_BLOCK = 64  # frames scored at a time


class FasterDecoder:
    """A `Decoder` for one thread. Make one for each thread; they can share the graph.

    That is a `SearchGraph`, or a `ComposedGraph`, which it composes as it searches.

    Without `lattice` options it keeps only back-pointers, and its lattice is the best path. The
    result does not depend on how the frames are divided among calls to `advance`.

    >>> from kaldipy.decodable import MatrixDecodable
    >>> from kaldipy.fst import Fst
    >>> from kaldipy.lattice import best_path
    >>> loop = Fst.from_arcs([(0, 0, 1, 10, 0.0), (0, 0, 2, 20, 0.0)], final={0: 0.0})
    >>> decoder = FasterDecoder(SearchGraph.from_fst(loop, label_to_index=[0, 0, 1]))
    >>> lattice = decoder.decode(MatrixDecodable(np.log([[0.1, 0.9], [0.8, 0.2]])))
    >>> best_path(lattice).words.tolist()
    [20, 10]
    """

    def __init__(
        self,
        graph: SearchGraph | ComposedGraph,
        options: SearchOptions | None = None,
        *,
        lattice: LatticeOptions | None = None,
    ) -> None:
        from kaldipy.decoder._tracing import Tracer
        from kaldipy.decoder._trellis import Trellis  # imports numba

        if not isinstance(graph, ComposedGraph):
            require_type(
                graph, SearchGraph, "make one with SearchGraph.from_hclg(fst, transitions)"
            )
        self.graph = graph
        self.options = options = options or SearchOptions()
        require_type(options, SearchOptions, "give LatticeOptions as lattice=")
        require_type(lattice or LatticeOptions(), LatticeOptions, "write lattice=LatticeOptions()")
        self.lattice_options = lattice
        self._trellis = Trellis(graph._cells(), options, lattice.lattice_beam if lattice else 0.0)
        self._tracer = Tracer(self._trellis)
        self._finished = False

    @property
    def num_frames_decoded(self) -> int:
        """How many frames of the current utterance have been searched."""
        return self._trellis.num_frames

    @property
    def reached_final(self) -> bool:
        """Whether the sentence can end at the last frame searched."""
        return bool(np.isfinite(self._trellis.final_costs()).any())

    @property
    def final_relative_cost(self) -> float:
        """How much more the best path that may end here costs than the best; inf if none may."""
        return self._trellis.final_relative_cost()

    def decode(self, decodable: Decodable) -> Lattice:
        """Decode a whole utterance: `start`, `advance` and `finish` in one call."""
        return decode(self, decodable)

    def start(self) -> None:
        """Begin an utterance, forgetting the one before."""
        self._trellis.restart()
        self._tracer.forget()
        self._finished = False

    def advance(self, decodable: Decodable) -> None:
        """Search the frames that have become ready since the last call.

        Raises:
            MismatchError: a frame has fewer scores than the graph needs.
            SearchError: every path has died.
        """
        check_decodable(decodable)
        require(not self._finished, "the utterance has been finished; call start() first")
        first, end = self.num_frames_decoded, decodable.num_frames_ready
        if first >= end:
            return
        check_scores(decodable, self.graph.num_indices)
        indices = self.graph.indices
        width = decodable.num_indices if indices is None else len(indices)
        block = np.empty((min(_BLOCK, end - first), width), np.float32)
        for frame in range(first, end, _BLOCK):
            scores = block[: end - frame]
            decodable.fill(frame, scores, indices)
            self._trellis.extend(scores)

    def partial(self) -> Hypothesis:
        """Return the best path so far, whether or not the sentence could end here."""
        return self._trellis.best_path(np.zeros_like(self._trellis.final_costs()))

    def trace(self) -> tuple[Ints, Ints]:
        """Return the words and the alignment of `partial`, far faster if it is called often."""
        return self._tracer.trace()

    def partial_lattice(self) -> Lattice:
        """Return the lattice so far, in which any path may end. The search can go on afterwards."""
        copy = self._trellis.pruned_copy()
        return self._lattice(copy, np.zeros_like(copy.final_costs()))

    def best(self) -> Hypothesis:
        """Return the best path if the utterance ends here. The search can go on afterwards."""
        return self._trellis.best_path(self._final_costs())

    def finish(self) -> Lattice:
        """End the utterance and return its lattice, which notes the acoustic scale.

        Raises:
            SearchError: no path is in a final state, and `allow_partial` is off.
        """
        self._finished = True
        return self._lattice(self._trellis, self._final_costs())

    def _lattice(self, trellis: Trellis, final_costs: Floats) -> Lattice:
        scale, wanted = self.options.acoustic_scale, self.lattice_options
        if wanted is None:
            return trellis.best_path(final_costs).to_lattice(scale)
        raw = trellis.lattice(final_costs)
        if not wanted.determinize_lattice:
            return raw
        beam, limits = wanted.lattice_beam, wanted.determinization
        return determinize(raw, beam=beam, options=limits, is_pruned=True)

    def _final_costs(self) -> Floats:
        if self.reached_final:
            return self._trellis.final_costs()
        if not self.options.allow_partial:
            raise SearchError.no_final_state()
        return np.zeros_like(self._trellis.final_costs())
