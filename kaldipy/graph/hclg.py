"""HCLG, the decoding graph: transition-ids in, word-ids out.

    HCLG = loops(min(rmeps(det(H ∘ C ∘ push(min(det(L ∘ G)))))))

Determinization adds the probabilities of the paths that it merges, and minimization moves no
weight, so the graph stays as close to stochastic as G is. That is what lets a beam prune well.

Either of two engines composes, determinizes and minimizes: OpenFst, or the kernels in `fst`.
"""

import importlib.util
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, Protocol, get_args

import numpy as np

from kaldipy.errors import MismatchError
from kaldipy.fst.compose import compose
from kaldipy.fst.core import EPSILON, NO_STATE, Fst, GraphError
from kaldipy.fst.determinize import DeterminizeOptions, determinize
from kaldipy.fst.epsilons import remove_epsilons_locally
from kaldipy.fst.labels import erase_labels
from kaldipy.fst.minimize import minimize
from kaldipy.fst.openfst import INSTALL, FstLike, as_fst
from kaldipy.fst.stochastic import push_special
from kaldipy.graph.context import compose_context
from kaldipy.graph.grammar import fit_grammar
from kaldipy.graph.hmms import compose_hmms, make_h_transducer
from kaldipy.graph.self_loops import add_self_loops
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.options import option, require
from kaldipy.tree.context import ContextDependency

_log = logging.getLogger(__name__)

Progress = Callable[[str, float], None]
"""Told, after each step, what has been made and what share of the work is done, from 0 to 1."""

Engine = Literal["numba", "openfst", "auto"]
"""What composes, determinizes and minimizes. ``auto`` is OpenFst if pywrapfst is installed."""


class GraphLexicon(Protocol):
    """What a graph needs of a lexicon. A `Lang` and a `NumberedLexicon` both have it.

    They also have `words`, a word table, against which a grammar's labels are checked.
    """

    @property
    def lexicon_disambig_fst(self) -> Fst: ...
    @property
    def disambig(self) -> Sequence[int]: ...


@dataclass(frozen=True)
class GraphOptions:
    """How a decoding graph weighs the HMMs' transitions, and how large it may grow."""

    transition_scale: float = option(1.0, "Weight of the choice of where to go from a state.")
    self_loop_scale: float = option(
        0.1, "Weight of the choice between staying in a state and leaving it."
    )
    max_states: int = option(
        -1, "Give up determinizing beyond this many states. -1: a million plus ten an input arc."
    )

    def __post_init__(self) -> None:
        for scale in (self.transition_scale, self.self_loop_scale):
            require(
                0 <= scale <= 1000, "--transition-scale and --self-loop-scale run from 0 to 1000"
            )


def compile_graph(
    lexicon: GraphLexicon,
    grammar: FstLike,
    tree: ContextDependency,
    model: TransitionModel,
    options: GraphOptions | None = None,
    *,
    progress: Progress | None = None,
    engine: Engine = "numba",
) -> Fst:
    """Compile HCLG. `grammar` reads the lexicon's word-ids, and ``#0`` where it backs off.

    A pywrapfst or pynini grammar with a symbol table is matched to the lexicon by spelling.
    """
    options = options or GraphOptions()
    openfst = choose_engine(engine) == "openfst"
    join: Callable[[Fst, Fst], Fst]
    shrink: Callable[[Fst], Fst]
    if openfst:
        from kaldipy.fst import openfst_engine

        join, shrink = openfst_engine.compose, openfst_engine.minimize
        det = partial(openfst_engine.determinize_in_log, max_states=options.max_states)
    else:
        in_log = DeterminizeOptions(use_log=True, max_states=options.max_states)
        join, shrink, det = compose, minimize, partial(determinize, options=in_log)

    def made(name: str, share: float, fst: Fst) -> Fst:
        _log.debug("%s: %s", name, fst)
        if progress:
            progress(f"{name}: {fst.num_states:,} states, {fst.num_arcs:,} arcs", share)
        return fst

    # Phones and disambiguation symbols in, words out.
    fst = made("L∘G", 0.1, spell_grammar(lexicon, grammar, model, join))
    fst = made("det(L∘G)", 0.2, det(fst))
    fst = made("LG", 0.3, push_special(shrink(fst)))

    # Windows of phones in.
    fst, labels = compose_context(fst, lexicon.disambig, tree.context_width, tree.central_position)
    made("CLG", 0.35, fst)

    # Transition-ids in.
    if openfst:
        hmms, disambig = make_h_transducer(labels, tree, model, options.transition_scale)
        fst = join(hmms, fst)
    else:
        fst, disambig = compose_hmms(fst, labels, tree, model, options.transition_scale)
    made("H∘CLG", 0.45, fst)
    fst = made("det(H∘CLG)", 0.65, det(fst))
    fst = remove_epsilons_locally(erase_labels(fst, disambig), keep_stochasticity=True)
    made("without disambiguation", 0.8, fst)
    fst = made("minimized", 0.9, shrink(fst))
    return made("HCLG", 1.0, add_self_loops(fst, model, options.self_loop_scale))


def choose_engine(engine: Engine) -> Engine:
    """Settle what ``auto`` stands for, and refuse an engine that is not there."""
    require(engine in get_args(Engine), f"the engine is {engine!r}; choose numba, openfst or auto")
    if engine == "numba":
        return engine
    if importlib.util.find_spec("pywrapfst"):
        return "openfst"
    require(engine == "auto", f"--engine=openfst needs pywrapfst; {INSTALL}")
    _log.info("Using the numba engine, as pywrapfst is not installed; for OpenFst's, %s", INSTALL)
    return "numba"


def spell_grammar(
    lexicon: GraphLexicon,
    grammar: FstLike,
    model: TransitionModel,
    compose: Callable[[Fst, Fst], Fst] = compose,
) -> Fst:
    """Compose L and G, and refuse a pair from which the model could recognise nothing."""
    spelling = as_fst(lexicon.lexicon_disambig_fst)
    fst = compose(spelling, fit_grammar(grammar, spelling.olabel, getattr(lexicon, "words", None)))
    if fst.start == NO_STATE:
        raise GraphError(
            "the lexicon can spell no sentence of the grammar; make both with one words.txt"
        )
    usable = np.isin(fst.ilabel, [EPSILON, *model.topology.phones, *lexicon.disambig])
    if not usable.all():
        raise MismatchError(
            f"the lexicon has phone {fst.ilabel[usable.argmin()]}, which the model lacks; "
            "make the lang folder with --phone-symbol-table and the model's phones.txt"
        )
    return fst
