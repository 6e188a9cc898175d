"""Training graphs: every way to say one transcript, as an FST from transition-ids to words.

A decoding graph is worth determinizing and minimizing. A training graph is small and is used a
few times, so it is built directly: words, then phones, then phones in context, then HMMs.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Ints
from kaldipy.fst.core import NO_STATE, Fst, GraphError
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.graph.grammar import fit_grammar
from kaldipy.graph.training_kernels import Draft, add_context, expand_hmms, spell_words
from kaldipy.hmm.context import ContextHmms
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.symbols import SymbolTable
from kaldipy.options import option
from kaldipy.tree.context import ContextDependency

_MAX_ARCS = 1 << 25


@dataclass(frozen=True)
class TrainingGraphOptions:
    """What a training graph holds."""

    transition_scale: float = option(
        0.0, "Weight of the HMMs' forward transitions; at 0 the aligner adds the latest ones."
    )
    self_loop_scale: float = option(
        0.0, "Weight of the HMMs' self-loops; at 0 the aligner adds the latest ones."
    )
    reorder: bool = option(
        True, "Put each self-loop after its state's forward transition, as in decoding graphs."
    )


class TrainingGraphCompiler:
    """Builds training graphs for one model and lexicon. Threads may share it."""

    def __init__(
        self,
        model: TransitionModel,
        tree: ContextDependency,
        lexicon: FstLike,
        disambiguation_symbols: Iterable[int] = (),
        options: TrainingGraphOptions | None = None,
        *,
        words: SymbolTable | None = None,
    ) -> None:
        """Prepare `lexicon`, phones in and words out, dropping its disambiguation symbols.

        `words` is its word table, against which `compile_fst` checks a word FST.
        """
        self._table = words
        lexicon = as_fst(lexicon)
        self._options = options or TrainingGraphOptions()
        self._tree = tree
        self._hmms = ContextHmms(model, tree)
        self._topology = model.topology.flat
        self._lexicon = _prepare_lexicon(lexicon, model.topology.phones, disambiguation_symbols)
        self._words = frozenset(np.unique(lexicon.olabel).tolist())
        self._costs = model.scaled_costs(
            self._options.transition_scale, self._options.self_loop_scale
        )

    def compile(self, words: Sequence[int] | Ints) -> Fst:
        """Build the graph of a transcript, given as word-ids."""
        labels = np.array(words, np.int32)
        if unknown := set(labels.tolist()) - self._words:
            raise GraphError(
                f"word-id {min(unknown)} is not in the lexicon; "
                "map the transcript with the words.txt that belongs to L.fst"
            )
        return self._compile(Fst.linear(labels.tolist()))

    def compile_fst(self, words: FstLike) -> Fst:
        """Build the graph of a word FST, which may have weights, epsilons and cycles.

        Its input labels are looked up in the lexicon and its output labels are kept.
        """
        if not (isinstance(words, Fst) and self._words.issuperset(words.ilabel.tolist())):
            words = fit_grammar(words, self._lexicon.olabel, self._table)
        return self._compile(words)

    def _compile(self, words: Fst) -> Fst:
        if words.start == NO_STATE:
            raise GraphError("the word graph is empty")
        phones = _build(
            [self._lexicon.start, words.start],
            16 * words.num_arcs,
            lambda draft: spell_words(draft, self._lexicon, words),
        )
        if np.isinf(phones.final).all():
            raise GraphError("the lexicon cannot spell any word sequence of the graph")
        graph = self._with_hmms(*self._with_context(phones))
        graph.weight[:] += self._costs[graph.ilabel]
        return graph

    def _with_context(self, phones: Fst) -> tuple[Fst, Ints]:
        """Split states by context; also return each arc's phone window, (arcs, width)."""
        width = self._tree.context_width
        windows = np.empty((0, width), np.int32)

        def expand(draft: Draft) -> None:
            nonlocal windows
            windows = np.empty((draft.graph.num_arcs + 1, width), np.int32)
            add_context(draft, phones, windows, self._tree.central_position)

        graph = _build([phones.start] + [0] * (width - 1), width * phones.num_arcs, expand)
        return graph, windows[: graph.num_arcs]

    def _with_hmms(self, phones: Fst, windows: Ints) -> Fst:
        first_ids = self._hmms.first_ids(windows)
        reorder, scale = self._options.reorder, float(self._options.transition_scale)
        return _build(
            [phones.start, -1, 0],
            16 * phones.num_arcs,
            lambda draft: expand_hmms(draft, phones, first_ids, self._topology, reorder, scale),
        )


def _build(start_key: list[int], expected_arcs: int, expand: Callable[[Draft], None]) -> Fst:
    """Run an expansion, again with more room if the guess at its size was too low."""
    capacity = min(1 << max(expected_arcs, 64).bit_length(), _MAX_ARCS)
    while capacity <= _MAX_ARCS:
        draft = Draft.starting_at(start_key, capacity)
        expand(draft)
        if not draft.overflowed:
            return draft.finished()
        capacity *= 2
    raise GraphError(
        f"the training graph needs more than {_MAX_ARCS:,} arcs; "
        "split the transcript or allow fewer alternatives"
    )


def _prepare_lexicon(lexicon: Fst, phones: Sequence[int], disambiguation: Iterable[int]) -> Fst:
    """Make the disambiguation symbols epsilon and sort each state's arcs by word."""
    symbols = set(disambiguation)
    if lexicon.start == NO_STATE:
        raise GraphError("the lexicon FST is empty")
    if both := symbols.intersection(phones):
        raise GraphError(f"{min(both)} is both a disambiguation symbol and a phone of the model")
    if unknown := set(np.unique(lexicon.ilabel).tolist()) - {0, *phones, *symbols}:
        raise GraphError(
            f"the lexicon has phone {min(unknown)}, which the model lacks; use the model's own "
            "L.fst, or name the disambiguation symbols (--read-disambig-syms)"
        )
    ilabel = np.where(np.isin(lexicon.ilabel, list(symbols)), 0, lexicon.ilabel)
    order = np.lexsort((lexicon.olabel, lexicon.sources()))
    return lexicon._replace(ilabel=ilabel).select_arcs(order, lexicon.offsets.copy())
