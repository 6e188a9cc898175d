"""The record of a search: its tokens and links, pruned as it goes, and the paths through them."""

from __future__ import annotations

from array import array
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy import uint32

from kaldipy.arrays import Array, Bools, Doubles, Floats, Ints
from kaldipy.decoder._layout import Cells
from kaldipy.decoder._token_passing import LINK, Limits, Pool, search_frames
from kaldipy.decoder.options import SearchOptions
from kaldipy.decoder.protocol import Hypothesis, SearchError
from kaldipy.kernels.jit import kernel
from kaldipy.lattice.core import END, Lattice
from kaldipy.lattice.notes import Notes

_FIRST_CAPACITY = 1 << 19
_MAX_CAPACITY = 1 << 31
_WIDEST_BEAM = 1e30  # infinite costs mark the dead, so they must lie outside every beam


class _Steps(NamedTuple):
    """Links, in the terms of a lattice."""

    label: Ints
    word: Ints
    frame: Ints
    graph_cost: Floats
    acoustic_cost: Doubles


class Trellis:
    """Every link that can still lie on a path within `lattice_beam` of the best.

    With a lattice beam of 0, just the back-pointers of the live tokens are left.
    """

    def __init__(self, graph: Cells, options: SearchOptions, lattice_beam: float) -> None:
        self._graph, self._scale = graph, options.acoustic_scale
        self._limits = Limits(
            acoustic_scale=np.float32(options.acoustic_scale),
            beam=np.float32(min(options.beam, _WIDEST_BEAM)),
            beam_delta=np.float32(min(options.beam_delta, _WIDEST_BEAM)),
            min_active=min(options.min_active, options.max_active),
            max_active=options.max_active,
        )
        self._lattice_beam = np.float32(min(lattice_beam, _WIDEST_BEAM))
        self._pool = _new_pool(_FIRST_CAPACITY)
        self.restart()

    def restart(self) -> None:
        """Go back to the start state, before the first frame."""
        self._shifts = array("f")
        self._marks = (0, 1, 0)
        self._pool.cost[0], self._pool.state[0] = 0.0, self._graph.start()
        while not self._search(np.empty((0, 0), np.float32), np.empty(1, np.float32)):
            if not self._make_room(grow=True):
                self._grow()

    @property
    def num_frames(self) -> int:
        """How many frames have been searched."""
        return len(self._shifts)

    @property
    def _newest(self) -> slice:
        """The tokens of the last frame."""
        return slice(*self._marks[:2])

    def extend(self, scores: Floats) -> None:
        """Search more frames, given their log-likelihoods (frames, indices)."""
        just_pruned = False
        while len(scores):
            self._require_tokens()
            shifts = np.empty(len(scores), np.float32)
            done = self._search(scores, shifts)
            self._shifts.frombytes(shifts[:done].tobytes())
            scores = scores[done:]
            if len(scores):
                self._require_tokens()
                self._prune(np.zeros_like(self._pool.cost[self._newest]))
                # Keeping half of the pool free makes the cost of all pruning linear in time.
                is_stuck = just_pruned and done == 0
                is_stuck &= not self._make_room(grow=is_stuck)
                if 2 * self._marks[2] > len(self._pool.links) or is_stuck:
                    self._grow()
                just_pruned = True

    def final_costs(self) -> Floats:
        """Return what it costs each token of the last frame to end the utterance."""
        return self._graph.final(self._pool.state[self._newest])

    def final_relative_cost(self) -> float:
        """Return how much more the best path that may end here costs than the best of all."""
        costs = self._pool.cost[self._newest]
        return float((costs + self.final_costs()).min() - costs.min()) if len(costs) else np.inf

    def best_path(self, final_costs: Floats) -> Hypothesis:
        """Trace the best path back, given a cost to add for each token of the last frame."""
        self._require_tokens()
        best = int(np.argmin(self._pool.cost[self._newest] + final_costs))
        links = self._pool.links[: self._marks[2]]
        length = _trace_back(self._pool.cost, links, self._newest.start + best, self._pool.spare)
        steps = self._steps(links[self._pool.spare[:length][::-1]])
        return Hypothesis(
            words=steps.word[steps.word != 0],
            alignment=steps.label[steps.label != 0],
            word_frames=steps.frame[steps.word != 0],
            graph_cost=float(steps.graph_cost.sum(dtype=np.float64) + final_costs[best]),
            acoustic_cost=float(steps.acoustic_cost.sum()),
        )

    def lattice(self, final_costs: Floats) -> Lattice:
        """Return the paths within the lattice beam, one arc for each link. This ends the search."""
        self._require_tokens()
        totals = self._pool.cost[self._newest] + final_costs
        slack = totals - totals.min()
        slack[slack > self._lattice_beam] = np.inf
        newest = self._prune(slack)
        links = self._pool.links[: self._marks[2]]
        steps, state = self._steps(links), _sorted_numbers(links, self._marks[1])
        ending = np.isfinite(slack[newest])
        nothing = np.zeros(ending.sum(), np.int32)
        return Lattice.from_arrays(
            source=np.append(state[links["source"]], state[self._newest][ending]),
            target=np.append(state[links["target"]], nothing + END),
            word=np.append(steps.word, nothing),
            graph_cost=np.append(steps.graph_cost, final_costs[newest][ending]),
            acoustic_cost=np.append(steps.acoustic_cost, nothing),
            id_counts=np.append(steps.label != 0, nothing),
            transition_ids=steps.label[steps.label != 0],
            notes=Notes(acoustic_scale=self._scale),
        )

    def pruned_copy(self) -> Trellis:
        """Return a copy of what is within the lattice beam, from which to take a lattice."""
        self._require_tokens()
        self._prune(np.zeros_like(self._pool.cost[self._newest]))
        other, size = copy(self), max(self._marks) + 1
        other._pool = Pool(*(column[:size].copy() for column in self._pool))
        return other

    def _search(self, scores: Floats, shifts: Floats) -> int:
        graph, marks = self._graph, self._marks
        with graph.table_by_state() as table:
            done, self._marks = search_frames(
                graph.cells, graph.composer, self._pool, table, marks, self._limits, scores, shifts
            )
        return done

    def _make_room(self, *, grow: bool) -> bool:
        """Let a graph that is being composed drop its other states, if it has run out of room."""
        arcs = self._pool.links["cell"][: self._marks[2]]
        return self._graph.make_room(self._pool.state[self._newest], arcs, grow=grow)

    def _require_tokens(self) -> None:
        if self._newest.start == self._newest.stop:
            raise SearchError.dead_end(self.num_frames)

    def _prune(self, newest_slack: Floats) -> Bools:
        """Drop what is beyond the lattice beam; return which tokens of the last frame are left."""
        _, num_tokens, num_links = self._marks
        slack = np.full(num_tokens, np.inf, np.float32)
        slack[self._newest] = newest_slack
        first_kept = _select_links(self._pool, num_links, slack, self._lattice_beam)
        left = np.isfinite(slack[self._newest])
        num_tokens = _compact(self._pool, first_kept, num_links, slack)
        self._marks = num_tokens - int(left.sum()), num_tokens, num_links - first_kept
        return left

    def _grow(self) -> None:
        old, (_, num_tokens, num_links) = self._pool, self._marks
        if len(old.links) >= _MAX_CAPACITY:
            raise SearchError("the search has too many paths; narrow the beams or cut the audio")
        self._pool = new = _new_pool(2 * len(old.links))
        new.cost[:num_tokens], new.state[:num_tokens] = (
            old.cost[:num_tokens],
            old.state[:num_tokens],
        )
        new.links[:num_links] = old.links[:num_links]

    def _steps(self, links: Array) -> _Steps:
        """Look up the links' labels, and recover their acoustic costs from their total costs."""
        arcs = links["cell"]
        (label, word), weight = self._graph.labels(arcs), self._graph.cells["weight"][arcs]
        emitting = label != 0
        _count_frames(links, emitting, self._pool.spare)
        frame = self._pool.spare[links["source"]].astype(np.int32)
        shifts = np.append(self._shifts, 0.0)
        scaled = shifts[frame] - self._pool.cost[links["source"]] + links["cost"] - weight
        acoustic_cost = np.where(emitting, scaled / self._scale, 0.0)
        return _Steps(label, word, frame, weight, acoustic_cost)


def _new_pool(capacity: int) -> Pool:
    state, spare = np.empty(capacity, uint32), np.empty(capacity, uint32)
    return Pool(np.empty(capacity, np.float32), state, np.empty(capacity, LINK), spare)


def _sorted_numbers(links: Array, num_tokens: int) -> Ints:
    """Number the tokens so that every link leads upward: in the order of their last links in."""
    last_link = np.full(num_tokens, -1)
    np.maximum.at(last_link, links["target"], np.arange(len(links)))
    numbers = np.empty(num_tokens, np.int32)
    numbers[np.argsort(last_link, kind="stable")] = np.arange(num_tokens)
    return numbers


@kernel
def _select_links(pool: Pool, num_links: int, slack: Floats, beam: np.float32) -> int:
    """Gather the links within `beam` just below `num_links`, and return where they begin.

    A token's `slack` is by how much the best path through it loses. It comes in for the tokens of
    the last frame, and is spread backward.
    """
    first_kept = num_links
    for number in range(num_links - 1, -1, -1):
        link = pool.links[uint32(number)]
        if slack[link.target] > beam:
            continue
        own_slack = slack[link.target] + (link.cost - pool.cost[link.target])
        if own_slack <= beam:
            if own_slack < slack[link.source]:
                slack[link.source] = own_slack
            first_kept -= 1
            kept = pool.links[uint32(first_kept)]  # numba would copy a whole link byte by byte
            kept.source, kept.target = link.source, link.target
            kept.cell, kept.cost = link.cell, link.cost
    return first_kept


@kernel
def _compact(pool: Pool, first_kept: int, num_links: int, slack: Floats) -> int:
    """Move the selected links and their tokens to the front; return the token count."""
    renumbered, num_tokens = pool.spare, 0
    for token in range(len(slack)):
        if slack[token] < np.inf:
            pool.cost[num_tokens], pool.state[num_tokens] = pool.cost[token], pool.state[token]
            renumbered[token] = num_tokens
            num_tokens += 1
    for number in range(first_kept, num_links):
        link, moved = pool.links[uint32(number)], pool.links[uint32(number - first_kept)]
        moved.source, moved.target = renumbered[link.source], renumbered[link.target]
        moved.cell, moved.cost = link.cell, link.cost
    return num_tokens


@kernel
def _trace_back(cost: Floats, links: Array, token: int, path: Array) -> int:
    """List the numbers of the links on the best path to `token`, last first; count them."""
    length = 0
    for number in range(len(links) - 1, -1, -1):
        link = links[uint32(number)]
        if link.target == token and link.cost == cost[token]:
            path[length], token = number, link.source
            length += 1
    return length


@kernel
def _count_frames(links: Array, emitting: Bools, token_frames: Array) -> None:
    """Count the frames before each token that the links lead to from the start."""
    token_frames[0] = 0
    for number in range(len(links)):
        token_frames[links[number].target] = token_frames[links[number].source] + emitting[number]
