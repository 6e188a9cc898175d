"""Walk very many paths of a compiled graph at once, to read its words and contexts back.

A *token* is a tag and a state, as ``tag << 32 | state``. The tag says what a path has seen.
"""

import numpy as np

from kaldipy.arrays import Array, Longs
from kaldipy.errors import MismatchError
from kaldipy.fst.core import NO_STATE, Fst, GraphError
from kaldipy.fst.structure import arcs_of, keep_arcs
from kaldipy.graph._distinct import distinct
from kaldipy.hmm.transitions import TransitionModel

_STATE = 0xFFFFFFFF


def without_self_loops(graph: Fst, model: TransitionModel) -> Fst:
    """Check HCL or HCLG against its model, and drop the arcs that only make a phone last."""
    if graph.start == NO_STATE:
        raise GraphError("the graph is empty")
    if (largest := graph.ilabel.max(initial=0)) > model.num_transition_ids:
        raise MismatchError(
            f"the graph has transition-id {largest}, but the model only "
            f"{model.num_transition_ids}; use the graph that was made for it"
        )
    return keep_arcs(graph, ~model.is_self_loop[graph.ilabel])


def tokens_of(tags: Array | int, states: Array) -> Longs:
    """Pair tags with states. The result is sorted, and has no repeats."""
    return distinct(np.asarray(tags, np.int64) << 32 | states)


def split_tokens(tokens: Longs) -> tuple[Longs, Longs]:
    """Return the tags and the states."""
    return tokens >> 32, tokens & _STATE


def leaving(graph: Fst, tokens: Longs) -> tuple[Longs, Longs]:
    """Return a tag and an arc for each arc that a token can take."""
    tags, states = split_tokens(tokens)
    arcs, offsets = arcs_of(graph, states)
    return np.repeat(tags, np.diff(offsets)), arcs


def closure(graph: Fst, tokens: Longs) -> Longs:
    """Add to sorted tokens all those that any number of arcs lead to."""
    new = tokens
    while len(new):
        tags, arcs = leaving(graph, new)
        new = tokens_of(tags, graph.next_state[arcs])
        new = new[tokens.take(tokens.searchsorted(new), mode="clip") != new]
        tokens = np.insert(tokens, tokens.searchsorted(new), new)
    return tokens
