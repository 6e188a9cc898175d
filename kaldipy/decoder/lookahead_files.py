"""Open the files of a look-ahead graph. Large ones are laid out once, into the user's cache."""

import hashlib
import logging
from functools import partial
from pathlib import Path

import numpy as np

from kaldipy.arrays import Array
from kaldipy.decoder._operands import LookaheadHcl, RankedGrammar, check_word_ids, lay_out_hcl
from kaldipy.decoder.composed_graph import ComposedGraph, fit_grammar
from kaldipy.decoder.search_graph import check_graph, check_hmms
from kaldipy.errors import MismatchError
from kaldipy.fst.core import EPSILON
from kaldipy.fst.files import read_fst
from kaldipy.graph.lookahead_files import (
    check_words,
    read_disambig,
    without_disambig,
    words_of_labels,
)
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.array_cache import cached_arrays, file_stamp
from kaldipy.io.streams import Name, describe
from kaldipy.io.symbols import SymbolTable
from kaldipy.lattice.boundaries import WordBoundaries

_log = logging.getLogger(__name__)

_MOST_UNLISTED = 2  # times as many words as are listed
_LAYOUT = 4  # raise it when the arrays change their meaning
_WORTH_CACHING = 1 << 20  # bytes


def read_composed_graph(
    hcl: Name,
    grammar: Name,
    disambig: Name,
    transitions: TransitionModel,
    *,
    model_name: str,
    words: SymbolTable | None = None,
    boundaries: WordBoundaries | None = None,
) -> ComposedGraph:
    """Read ``HCLr.fst``, ``Gr.fst`` and ``disambig_tid.int``, and check them against the model.

    They are also checked against the graph's `words` and word `boundaries`, if those are given.
    The result's `with_grammar` takes a G over the word-ids that `grammar` writes.
    """
    symbols = read_disambig(disambig)
    if symbols and min(symbols) != transitions.num_transition_ids + 1:
        raise MismatchError(
            f"{describe(disambig)} is of a graph for {min(symbols) - 1} transition-ids, but "
            f"{model_name} has {transitions.num_transition_ids}; use the model's own graph"
        )

    make = partial(_lay_out, hcl, grammar, symbols, transitions, model_name, boundaries)

    def make_once() -> dict[str, Array]:
        _log.info("Preparing %s for the search. This is needed only once.", describe(hcl))
        return make()

    paths = [Path(hcl), Path(grammar)]
    if all(map(Path.is_file, paths)) and sum(p.stat().st_size for p in paths) >= _WORTH_CACHING:
        hmms = hashlib.sha256(transitions.tuples.tobytes() + transitions.destination.tobytes())
        key = _LAYOUT, [*map(file_stamp, paths)], symbols, hmms.hexdigest()
        arrays = cached_arrays("lookahead", key, make_once)
    else:
        arrays = make()
    if words is not None:
        check_words(int(arrays["last_word"][0]), words, describe(grammar))
        if len(arrays["rank"]) > _MOST_UNLISTED * words.next_id:
            _log.warning(
                "%s has far more words than %s lists; if the words come out wrong, that is of "
                "another model",
                describe(hcl),
                words.source,
            )
    return ComposedGraph(
        LookaheadHcl(*(arrays[name] for name in LookaheadHcl._fields)),
        RankedGrammar(*(arrays[name] for name in RankedGrammar._fields)),
        np.maximum(transitions.pdf, 0, dtype=np.int32),
    )


def _lay_out(
    hcl: Name,
    grammar: Name,
    disambig: list[int],
    transitions: TransitionModel,
    model_name: str,
    boundaries: WordBoundaries | None,
) -> dict[str, Array]:
    name = describe(hcl)
    check_word_ids(fst := read_fst(hcl), name)
    fst, backoff = without_disambig(fst, disambig)
    if (largest := fst.ilabel.max(initial=0)) > transitions.num_transition_ids:
        raise MismatchError(
            f"{name} has the input label {largest}, which is no transition-id of {model_name} and "
            "is not in disambig_tid.int; use the model's own graph, and the whole of that file"
        )
    check_graph(fst, transitions.pdf, name, model_name)
    check_hmms(fst, transitions, name, model_name, boundaries)
    laid_out = lay_out_hcl(fst, name)
    del fst
    check_word_ids(fst := read_fst(grammar), describe(grammar))
    rank = np.zeros(max(len(laid_out.rank), backoff.max(initial=0) + 1), np.int32)
    rank[: len(laid_out.rank)], rank[backoff] = laid_out.rank, -1
    read = np.unique(fst.ilabel[fst.olabel != EPSILON])
    if 2 * (known := np.count_nonzero(rank[read[read < len(rank)]])) < len(read):
        raise MismatchError(
            f"{describe(grammar)} has {len(read):,} words, of which {name} has only {known:,}; "
            "use a G that was made with this graph's word list"
        )
    ranked = fit_grammar(fst, rank, describe(grammar), name)
    words = words_of_labels(fst, len(rank))
    rank_of_word = np.zeros(words.max() + 1, np.int32)
    rank_of_word[words[words > 0]] = rank[words > 0]
    last_word = {"last_word": np.array([fst.olabel.max(initial=0)])}
    return laid_out._replace(rank=rank_of_word)._asdict() | ranked._asdict() | last_word
