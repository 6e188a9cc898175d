"""HCL and G, kept apart and composed only where a search goes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from kaldipy.arrays import Array, Ints
from kaldipy.decoder._ngram_operand import rank_ngram
from kaldipy.decoder._operands import LookaheadHcl, RankedGrammar, lay_out_hcl, rank_grammar
from kaldipy.decoder._reach import END_RANK
from kaldipy.decoder.search_graph import check_graph, check_hmms
from kaldipy.errors import MismatchError
from kaldipy.fst.core import EPSILON, NO_STATE, Fst, GraphError
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.lm.ngram import NgramModel

if TYPE_CHECKING:
    from kaldipy.decoder._expansion import ComposedCells


class ComposedGraph:
    """HCL ∘ G, which a `FasterDecoder` composes as it searches, with label and weight look-ahead.

    It has the paths and costs of the static composition, but is ready far sooner and takes far less
    memory. Decoders and threads can share one. Make it with `from_hcl` or `from_fsts`.

    >>> import numpy as np
    >>> from kaldipy.decodable import MatrixDecodable
    >>> from kaldipy.fst import Fst
    >>> from kaldipy.lattice import best_path
    >>> hcl = Fst.from_arcs([(0, 0, 1, 10, 0.0), (0, 0, 2, 20, 0.0)], final={0: 0.0})
    >>> graph = ComposedGraph.from_fsts(hcl, Fst.linear([10, 20]), label_to_index=[0, 0, 1])
    >>> lattice = FasterDecoder(graph).decode(MatrixDecodable(np.log([[0.1, 0.9], [0.8, 0.2]])))
    >>> best_path(lattice).words.tolist()
    [10, 20]

    Attributes:
        num_indices: how many scores a frame must have.
    """

    indices: Ints | None = None

    def __init__(self, hcl: LookaheadHcl, grammar: RankedGrammar, label_to_index: Ints) -> None:
        self.num_indices = int(label_to_index.max()) + 1
        self._hcl, self._grammar, self._label_to_index = hcl, grammar, label_to_index

    @property
    def olabel(self) -> Array:
        """The word-ids on G's arcs, in no particular order; 0 is no word."""
        return self._grammar.steps[:, 1]

    @classmethod
    def from_fsts(
        cls,
        hcl: FstLike,
        grammar: FstLike,
        label_to_index: ArrayLike,
        *,
        graph_name: str = "HCL",
        model_name: str = "the model",
    ) -> ComposedGraph:
        """Prepare two FSTs, as `SearchGraph.from_fst` does their composition.

        G reads what HCL writes, and backs off on epsilons. Words that HCL lacks are left out.
        """
        hcl = as_fst(hcl)
        indices = check_graph(hcl, label_to_index, graph_name, model_name)
        laid_out = lay_out_hcl(hcl, graph_name)
        return cls(laid_out, fit_grammar(as_fst(grammar), laid_out.rank, "G", graph_name), indices)

    @classmethod
    def from_hcl(
        cls,
        hcl: FstLike,
        grammar: FstLike,
        transitions: TransitionModel,
        *,
        graph_name: str = "HCL",
        model_name: str = "the model",
    ) -> ComposedGraph:
        """Prepare an HCL of transition-ids, checking also that they follow the model's HMMs."""
        hcl = as_fst(hcl)
        names = {"graph_name": graph_name, "model_name": model_name}
        graph = cls.from_fsts(hcl, grammar, transitions.pdf, **names)
        check_hmms(hcl, transitions, graph_name, model_name)
        return graph

    def with_grammar(self, grammar: FstLike) -> ComposedGraph:
        """Return the same HCL with another G, in a time that depends on G alone."""
        ranked = fit_grammar(as_fst(grammar), self._hcl.rank, "G", "HCL")
        return ComposedGraph(self._hcl, ranked, self._label_to_index)

    def with_ngram(self, lm: NgramModel, labels: Ints) -> ComposedGraph:
        """As `with_grammar`, for a forward N-gram and the label of each of its words, or -1."""
        ranked = rank_ngram(lm, labels, self._hcl.rank)
        return ComposedGraph(self._hcl, ranked, self._label_to_index)

    def _cells(self) -> ComposedCells:
        from kaldipy.decoder._expansion import ComposedCells  # imports numba

        return ComposedCells(self._hcl, self._grammar, self._label_to_index)

    def __repr__(self) -> str:
        """Give the size alone."""
        return f"ComposedGraph({len(self._hcl.rows):,} by {len(self._grammar.ranks):,} arcs)"


def fit_grammar(grammar: Fst, rank: Ints, name: str, hcl_name: str) -> RankedGrammar:
    """Check G and rank its arcs. Refuse one whose words HCL cannot write."""
    grammar.validate()
    if grammar.start == NO_STATE:
        raise GraphError(f"{name} is empty: it accepts no word sequence")
    ranked = rank_grammar(grammar, rank, name)
    if ranked.ranks.max(initial=0) <= END_RANK and (grammar.olabel != EPSILON).any():
        raise MismatchError(f"{name} has none of the words of {hcl_name}; use files of one graph")
    return ranked
