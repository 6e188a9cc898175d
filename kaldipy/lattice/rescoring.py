"""Language model rescoring: the same paths, with a model's costs added or taken away.

A lattice state is split once for each history that the model tells apart there, so every path gets
its exact cost, and a determinized lattice stays so.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Container, Hashable, Mapping
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kaldipy.arrays import Doubles
from kaldipy.errors import LimitError, UsageError
from kaldipy.fst.core import Fst, GraphError
from kaldipy.fst.openfst import FstLike, as_fst, symbols_of
from kaldipy.fst.structure import sort_arcs
from kaldipy.io.symbols import SymbolTable
from kaldipy.lattice.core import END, Lattice, LatticeError
from kaldipy.lm.carpa_view import CarpaView
from kaldipy.lm.ngram import NgramModel, advance

_MAX_ARCS = 5_000_000
_MAX_CLOSURE_STEPS = 1_000_000
_NO_LABEL = -1
_DECIMALS = 4  # histories whose costs agree this far are one

_Subset: TypeAlias = tuple[tuple[int, float], ...]


class _Walk(NamedTuple):
    """A model as a deterministic machine. What it forbids has an infinite cost."""

    start: Hashable
    step: Callable[[Any, int], tuple[float, Hashable]]
    final: Callable[[Any], float]


class LmCosts:
    """A language model, ready to score lattices. Threads can share it.

    An FST is read on its output side, and a word sequence costs what its best path does, as in a
    decoding graph. An n-gram model backs off exactly. Its words are matched by their spelling in
    `symbols`, or else in each lattice's notes, and those that it lacks count as its ``<unk>``.
    A pywrapfst or pynini FST with a symbol table is matched by spelling too.
    """

    def __init__(self, model: "Lm", symbols: SymbolTable | None = None) -> None:
        if not isinstance(model, NgramModel | CarpaView | SortedGrammar):
            model = SortedGrammar(sort_by_output(as_fst(model)), symbols_of(model))
        self._model = model
        self._symbols = symbols
        self._passed: Container[int] = ()

    def add_to(self, lattice: Lattice, scale: float = 1.0) -> Lattice:
        """Add `scale` times the model's costs to the graph costs; drop the paths it forbids."""
        if lattice.is_empty or scale == 0:
            return lattice
        model = self._model
        if isinstance(model, NgramModel):
            word_ids = self._word_ids(lattice, model.word_ids, model.unk, model.numbered)
            walk = _ngram_walk(model, word_ids)
        elif isinstance(model, CarpaView):
            walk = _Walk(model.start, model.step, model.final)
        elif model.words is None:
            walk = model.walk()
        else:
            labels, own = self._word_ids(lattice, model.words, _NO_LABEL), model.walk()
            walk = own._replace(step=lambda history, word: own.step(history, labels[word]))
        arcs, source, target, costs = _expand(lattice, walk, self._passed).T
        chosen = arcs.astype(np.int64)
        graph_cost = lattice.graph_cost[chosen] + scale * costs
        result = lattice.rewired(chosen, source, target, graph_cost=graph_cost)
        if result.is_empty:
            raise LatticeError("the language model allows none of its paths; check the word table")
        return result

    def _word_ids(
        self, lattice: Lattice, ids: Mapping[str, int], unknown: int, numbered: bool = False
    ) -> dict[int, int]:
        spell: Callable[[int], str] = lattice.notes.spell
        if numbered:
            spell = str
        elif self._symbols is not None:
            spell = self._symbols.symbol
        elif lattice.notes.words is None:
            raise UsageError("the lattice has no spellings to match the model's; give words.txt")
        words = set(lattice.word.tolist()) - {0}
        return {word: ids.get(spell(word), unknown) for word in words}


class LmRescorer:
    """Swaps the language model that a graph was built with for another: ``rescorer(lattice)``."""

    def __init__(
        self,
        old: "Lm",
        new: "Lm",
        symbols: SymbolTable | None = None,
    ) -> None:
        self._old, self._new = LmCosts(old, symbols), LmCosts(new, symbols)

    def __call__(self, lattice: Lattice) -> Lattice:
        return self._new.add_to(self._old.add_to(lattice, -1.0))


def passing_over(rescorer: LmRescorer, words: Container[int]) -> LmRescorer:
    """Make a rescorer score each sentence without these word-ids, which keep the cost they have."""
    rescorer._old._passed = rescorer._new._passed = words
    return rescorer


def _expand(lattice: Lattice, walk: _Walk, passed: Container[int]) -> Doubles:
    """Return a row for each new arc: the old arc, its new source and target, the model's cost."""
    offsets = lattice.offsets.tolist()
    words = [0 if word in passed else word for word in lattice.word.tolist()]
    targets, step = lattice.targets().tolist(), cache(walk.step)
    copies: list[dict[Hashable, int]] = [{} for _ in range(lattice.num_states - 1)]
    copies[0][walk.start], count = 0, 1
    rows = []
    for state, histories in enumerate(copies):
        for history, source in histories.items():
            for arc in range(offsets[state], offsets[state + 1]):
                cost, after = step(history, words[arc]) if words[arc] else (0.0, history)
                if (target := targets[arc]) == END:
                    cost += walk.final(after)
                if cost == math.inf:
                    continue
                if target != END:
                    target = copies[target].setdefault(after, count)
                    count += target == count
                rows.append((arc, source, target, cost))
            if len(rows) > _MAX_ARCS:
                raise LimitError(f"rescoring takes over {_MAX_ARCS:,} arcs; prune the lattice")
    return np.array(rows, np.float64).reshape(-1, 4)


def _ngram_walk(model: NgramModel, word_ids: dict[int, int]) -> _Walk:
    def step(state: int, word: int) -> tuple[float, int]:
        log_prob, after = advance(model.tables, state, word_ids[word])
        return -log_prob, after

    def final(state: int) -> float:
        return -advance(model.tables, state, model.eos)[0] if model.eos >= 0 else 0.0

    return _Walk(model.start_state, step, final)


def sort_by_output(fst: Fst) -> Fst:
    """Put each state's arcs in the order of their output labels, and keep only those labels."""
    fst = sort_arcs(fst, "olabel")
    return fst._replace(ilabel=fst.olabel)


class SortedGrammar:
    """An FST, determinized as it is walked: a history is the states it may be in, with costs.

    It comes from `sort_by_output`. Only the arcs on the way are read, so it may be mapped.
    """

    def __init__(self, fst: Fst, words: Mapping[str, int] | None = None) -> None:
        self.words = words
        if fst.start < 0:
            raise GraphError("the language model's FST is empty; check what made it")
        self._start = fst.start
        # Memory views give plain numbers, several times as fast as arrays do.
        self._offsets, self._final = fst.offsets.data, fst.final.data
        self._label, self._target = fst.olabel.data, fst.next_state.data
        self._weight = fst.weight.data

    def walk(self) -> _Walk:
        follow = cache(self._follow)

        def closed(costs: dict[int, float]) -> _Subset:
            queue = list(costs)
            for state in queue:  # grows as it goes
                for target, weight in follow(state, 0):
                    if costs[state] + weight < costs.get(target, math.inf):
                        costs[target] = costs[state] + weight
                        queue.append(target)
                if len(queue) > _MAX_CLOSURE_STEPS:
                    raise GraphError("the language model has a wordless cycle of negative cost")
            return tuple(sorted((state, round(cost, _DECIMALS)) for state, cost in costs.items()))

        def step(subset: _Subset, word: int) -> tuple[float, _Subset]:
            reached: dict[int, float] = {}
            for state, cost in subset:
                for target, weight in follow(state, word):
                    if cost + weight < reached.get(target, math.inf):
                        reached[target] = cost + weight
            best = min(reached.values(), default=math.inf)
            return best, closed({state: cost - best for state, cost in reached.items()})

        def final(subset: _Subset) -> float:
            return min((cost + self._final[state] for state, cost in subset), default=math.inf)

        return _Walk(closed({self._start: 0.0}), step, final)

    def _follow(self, state: int, label: int) -> list[tuple[int, float]]:
        end = self._offsets[state + 1]
        arc, found = bisect_left(self._label, label, self._offsets[state], end), []
        while arc < end and self._label[arc] == label:
            found.append((self._target[arc], float(self._weight[arc])))
            arc += 1
        return found


Lm: TypeAlias = FstLike | NgramModel | CarpaView | SortedGrammar
"""Whatever can score lattices."""
