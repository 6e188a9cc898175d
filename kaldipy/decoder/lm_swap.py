"""Replace a whole HCLG's language model during the search, as Kaldi's big-LM decoder does."""

import numpy as np

from kaldipy.decoder._epsilons import epsilon_heights
from kaldipy.decoder._operands import check_word_ids, lay_out_hcl, plain_ranks, rank_grammar
from kaldipy.decoder.composed_graph import ComposedGraph
from kaldipy.decoder.search_graph import check_graph, check_hmms
from kaldipy.fst.core import NO_STATE, Fst, GraphError
from kaldipy.hmm.transitions import TransitionModel


class LmSwap:
    """Takes the `old` G's cost off each word, and adds the `new` one's.

    Each G backs off, on its arcs that write nothing, only where it lacks a word.
    """

    def __init__(self, old: Fst, new: Fst, *, old_name: str, new_name: str) -> None:
        for grammar, name in (old, old_name), (new, new_name):
            check_word_ids(grammar, name)
            acceptor = grammar._replace(ilabel=grammar.olabel)
            if grammar.start == NO_STATE or epsilon_heights(acceptor) is None:
                raise GraphError(
                    f"{name} is empty or backs off in a circle; give an N-gram's G.fst"
                )
        labels = np.concatenate([new.olabel, old.olabel])
        both = Fst(
            start=new.start,
            offsets=np.concatenate([new.offsets, old.offsets[1:] + new.num_arcs]),
            ilabel=labels,
            olabel=labels,
            weight=np.concatenate([new.weight, old.weight]),
            next_state=np.concatenate([new.next_state, old.next_state + np.int32(new.num_states)]),
            final=np.concatenate([new.final, old.final]),
        )
        self._both = rank_grammar(both, plain_ranks(both), new_name)
        self._both.old_start[:] = new.num_states + old.start

    def apply(
        self, hclg: Fst, transitions: TransitionModel, graph_name: str, model_name: str
    ) -> ComposedGraph:
        """Return a graph to search in the place of `hclg`, which was made from the old G."""
        indices = check_graph(hclg, transitions.pdf, graph_name, model_name)
        check_hmms(hclg, transitions, graph_name, model_name)
        return ComposedGraph(lay_out_hcl(hclg, graph_name, look_ahead=False), self._both, indices)
