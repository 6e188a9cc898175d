"""Viterbi beam search in plain Python: slow, and short enough to check the fast decoder by."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.decodable import Decodable, check_decodable
from kaldipy.decoder.options import SearchOptions
from kaldipy.decoder.protocol import Hypothesis, SearchError, decode
from kaldipy.decoder.search_graph import check_graph, check_scores
from kaldipy.fst.core import EPSILON, Arc, Fst, GraphError
from kaldipy.lattice.core import Lattice


class _Token(NamedTuple):
    """The best path to a state, as its last arc and the token before that."""

    cost: float
    arc: Arc | None = None
    acoustic_cost: float = 0.0
    previous: _Token | None = None


class SimpleDecoder:
    """A `Decoder` that finds the best path. It prunes by `options.beam` alone."""

    def __init__(
        self, fst: Fst, label_to_index: ArrayLike, options: SearchOptions | None = None
    ) -> None:
        self._fst, self._indices = fst, check_graph(fst, label_to_index)
        self.options = options or SearchOptions()
        self.start()

    @property
    def reached_final(self) -> bool:
        """Whether the sentence can end at the last frame searched."""
        return any(self._fst.final[state] < math.inf for state in self._tokens)

    def decode(self, decodable: Decodable) -> Lattice:
        """Decode a whole utterance: `start`, `advance` and `finish` in one call."""
        return decode(self, decodable)

    def start(self) -> None:
        """Begin an utterance, forgetting the one before."""
        self.num_frames_decoded = 0
        self._tokens = {self._fst.start: _Token(0.0)}
        self._follow_epsilons()

    def advance(self, decodable: Decodable) -> None:
        """Search the frames that have become ready since the last call."""
        check_decodable(decodable)
        frames = range(self.num_frames_decoded, decodable.num_frames_ready)
        scores = np.empty((len(frames), decodable.num_indices), np.float32)
        if frames:
            check_scores(decodable, int(self._indices.max()) + 1)
            decodable.fill(frames.start, scores)
        for row in scores:
            cutoff = min(token.cost for token in self._tokens.values()) + self.options.beam
            previous, self._tokens = self._tokens, {}
            for state, token in previous.items():
                for arc in self._fst.arcs(state) if token.cost <= cutoff else ():
                    if arc.ilabel != EPSILON:
                        self._take(token, arc, -float(row[self._indices[arc.ilabel]]))
            if not self._tokens:
                raise SearchError.dead_end(self.num_frames_decoded)
            self._follow_epsilons()
            self.num_frames_decoded += 1

    def partial(self) -> Hypothesis:
        """Return the best path so far, whether or not the sentence could end here."""
        return self._trace_back(dict.fromkeys(self._tokens, 0.0))

    def best(self) -> Hypothesis:
        """Return the best path if the utterance ends here."""
        if self.reached_final:
            return self._trace_back({state: self._fst.final.item(state) for state in self._tokens})
        if not self.options.allow_partial:
            raise SearchError.no_final_state()
        return self.partial()

    def finish(self) -> Lattice:
        """Return the best path as a lattice."""
        return self.best().to_lattice(self.options.acoustic_scale)

    def _take(self, token: _Token, arc: Arc, acoustic_cost: float) -> bool:
        """Extend a path by one arc; return whether it is the best way yet to the arc's end."""
        cost = token.cost + arc.weight + self.options.acoustic_scale * acoustic_cost
        is_best = cost < self._tokens.get(arc.next_state, _Token(math.inf)).cost
        if is_best:
            self._tokens[arc.next_state] = _Token(cost, arc, acoustic_cost, token)
        return is_best

    def _follow_epsilons(self) -> None:
        improved, rounds = list(self._tokens), 0
        while improved:
            if (rounds := rounds + 1) > len(self._tokens):
                raise GraphError("the graph has an epsilon cycle of negative cost; remove it")
            improved = [
                arc.next_state
                for state in dict.fromkeys(improved)
                for arc in self._fst.arcs(state)
                if arc.ilabel == EPSILON and self._take(self._tokens[state], arc, 0.0)
            ]

    def _trace_back(self, final_costs: dict[int, float]) -> Hypothesis:
        last = min(self._tokens, key=lambda state: self._tokens[state].cost + final_costs[state])
        words, alignment, word_frames = list[int](), list[int](), list[int]()
        graph_cost, acoustic_cost = final_costs[last], 0.0
        for arc, arc_acoustic_cost in reversed(list(_history(self._tokens[last]))):
            if arc.olabel != EPSILON:
                words.append(arc.olabel)
                word_frames.append(len(alignment))
            if arc.ilabel != EPSILON:
                alignment.append(arc.ilabel)
            graph_cost += arc.weight
            acoustic_cost += arc_acoustic_cost
        columns = [np.array(column, np.int32) for column in (words, alignment, word_frames)]
        return Hypothesis(columns[0], columns[1], columns[2], graph_cost, acoustic_cost)


def _history(token: _Token) -> Iterator[tuple[Arc, float]]:
    """Yield a path's arcs with their acoustic costs, last first."""
    while token.arc is not None and token.previous is not None:
        yield token.arc, token.acoustic_cost
        token = token.previous
