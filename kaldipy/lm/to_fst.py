"""Turn a back-off model into G.fst: a state for each history, and an arc to back off along."""

import logging
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Bools, Floats, Ints, Longs
from kaldipy.errors import KaldipyError
from kaldipy.fst.core import EPSILON, Fst
from kaldipy.io.symbols import SymbolTable
from kaldipy.lm.ngram import NgramModel, longest_matches

_log = logging.getLogger(__name__)


class _Arcs(NamedTuple):
    source: ArrayLike
    next_state: ArrayLike
    ilabel: ArrayLike
    olabel: ArrayLike
    weight: ArrayLike


class _States(NamedTuple):
    """Where each history of the model leads in the FST, and the back-off cost on the way.

    A history that no n-gram extends gets no state of its own: arcs go straight to its suffix.
    """

    is_own: Bools
    number: Ints
    cost: Floats


def lm_to_fst(
    model: NgramModel,
    symbols: SymbolTable,
    *,
    disambig_symbol: str | None = "#0",
    unknown_word: str | None = None,
    ilabel_sort: bool = True,
) -> Fst:
    """Build G.fst, leaving out the n-grams with a word that ``symbols`` lacks.

    Args:
        model: a forward model.
        symbols: the word table that gives the labels.
        disambig_symbol: the input label of back-off arcs. With None they are epsilon, and
            ``<s>`` and ``</s>`` appear as labels instead of as start state and final costs.
        unknown_word: the symbol for the model's unknown word, if ``symbols`` spells it otherwise.
        ilabel_sort: sort each state's arcs by input label.
    """
    disambig = EPSILON if disambig_symbol is None else _label_of(symbols, disambig_symbol)
    labels = word_labels(model, symbols, disambig, unknown_word)
    tables, parents = model.tables, model.parents()
    nodes = _usable_nodes(model, parents, labels)
    states = _choose_states(model, parents[nodes])
    final = np.full(np.count_nonzero(states.is_own), np.inf, np.float32)
    ends, nodes = nodes[tables.word[nodes] == model.eos], nodes[tables.word[nodes] != model.eos]
    parts = [
        _word_arcs(model, states, nodes, parents, labels),
        _backoff_arcs(model, states, disambig),
    ]

    if model.eos < 0:
        _log.warning("the language model has no </s>, so a sentence may end anywhere")
        final[0] = 0.0
    elif disambig == EPSILON:
        marks = np.full(len(ends), _label_of(symbols, model.words[model.eos]))
        source, target = states.number[parents[ends]], np.full(len(ends), len(final))
        parts.append(_Arcs(source, target, marks, marks, -tables.log_prob[ends]))
        final = np.append(final, np.float32(0.0))
    else:
        final[states.number[parents[ends]]] = -tables.log_prob[ends]

    start, cost = int(states.number[model.start_state]), states.cost[model.start_state]
    marked = disambig == EPSILON and model.bos >= 0
    if marked or cost:
        mark = _label_of(symbols, model.words[model.bos]) if marked else EPSILON
        parts.append(_Arcs([len(final)], [start], [mark], [mark], [cost]))
        start, final = len(final), np.append(final, np.float32(np.inf))
    return _join(parts, final, start, ilabel_sort=ilabel_sort)


def _label_of(symbols: SymbolTable, symbol: str) -> int:
    if symbol not in symbols:
        raise KaldipyError(f"the word table has no {symbol}; add it, as prepare_lang does")
    return symbols[symbol]


def word_labels(
    model: NgramModel, symbols: SymbolTable, disambig: int, unknown_word: str | None
) -> Ints:
    """Return each word's label, -1 if it has none, and report the words that are left out."""
    labels = model.labels(symbols)
    if unknown_word and model.unk >= 0 and labels[model.unk] < 0:
        label = _label_of(symbols, unknown_word)
        labels[model.unk] = -1 if label in labels else label
    for word in np.flatnonzero((labels == EPSILON) | (labels == disambig)):
        raise KaldipyError(f"{model.words[word]} is reserved; remove it from the language model")
    ids = np.arange(len(labels))
    ordinary = ids[(ids != model.bos) & (ids != model.eos)]
    missing = [model.words[word] for word in ordinary[labels[ordinary] < 0]]
    if missing and len(missing) == len(ordinary):
        raise KaldipyError(
            f"no word of the language model ({', '.join(missing[:3])}, ...) is in the word table; "
            "check that both use the same letter case and encoding"
        )
    if missing:
        _log.warning(
            "left out the n-grams of %d words that the word table lacks, such as %s",
            len(missing),
            ", ".join(missing[:5]),
        )
    return labels


def _usable_nodes(model: NgramModel, parents: Ints, labels: Ints) -> Longs:
    """Return the n-grams that a sentence can use: all words known, markers only at the ends."""
    word = model.tables.word
    usable = ((labels >= 0)[word] | (word == model.eos)) & (word != model.bos)
    for order in range(2, model.order + 1):
        context = parents[model.nodes(order)]
        goes_on = usable[context] & (word[context] != model.eos)
        usable[model.nodes(order)] &= goes_on | (context == model.start_state)
    usable[0] = False
    return np.flatnonzero(usable)


def _choose_states(model: NgramModel, contexts: Ints) -> _States:
    """Give a state to each of ``contexts`` and lead the other histories to their suffixes."""
    is_own = np.zeros(model.num_states, np.bool_)
    is_own[0] = is_own[contexts] = True
    number = np.cumsum(is_own, dtype=np.int32) - 1
    cost = np.zeros(model.num_states, np.float32)
    for order in range(1, max(model.order, 2)):
        nodes = model.nodes(order)
        skipped = nodes.start + np.flatnonzero(~is_own[nodes])
        suffix = model.tables.suffix[skipped]
        number[skipped] = number[suffix]
        cost[skipped] = cost[suffix] - model.tables.backoff[skipped]
    return _States(is_own, number, cost)


def _word_arcs(
    model: NgramModel,
    states: _States,
    nodes: Longs,
    parents: Ints,
    labels: Ints,
) -> _Arcs:
    """Make an arc of each n-gram, from its context to the longest history that it leaves."""
    tables = model.tables
    context, word, history = parents[nodes], tables.word[nodes], nodes.copy()
    longest = nodes >= model.num_states
    history[longest] = longest_matches(tables, tables.suffix[context[longest]], word[longest])[1]
    cost = states.cost[history] - tables.log_prob[nodes]
    return _Arcs(states.number[context], states.number[history], labels[word], labels[word], cost)


def _backoff_arcs(model: NgramModel, states: _States, disambig: int) -> _Arcs:
    history = np.flatnonzero(states.is_own)[1:]
    suffix = model.tables.suffix[history]
    return _Arcs(
        source=states.number[history],
        next_state=states.number[suffix],
        ilabel=np.full(len(history), disambig, np.int32),
        olabel=np.full(len(history), EPSILON, np.int32),
        weight=states.cost[suffix] - model.tables.backoff[history],
    )


def _join(parts: list[_Arcs], final: Floats, start: int, *, ilabel_sort: bool) -> Fst:
    columns = dict(zip(_Arcs._fields, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    if ilabel_sort:
        order = np.argsort(columns["source"].astype(np.int64) << 32 | columns["ilabel"])
        columns = {name: column[order] for name, column in columns.items()}
    return Fst.from_arrays(**columns, final=final, start=start)
