"""Small weighted acceptors in plain Python, and their determinization and minimization.

Grammars are small and often compiled while a recogniser runs, so this needs neither OpenFst
nor a kernel to be loaded.
"""

from __future__ import annotations

import heapq
import logging
import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from kaldipy.errors import FormatError

_log = logging.getLogger(__name__)

NO_LABEL = -1
MAX_ARCS = 1_000_000
_MAX_STEPS = 3_000_000
_COST_DECIMALS = 4

_Subset = tuple[tuple[int, float], ...]
"""The states that some input can lead to, each with the cost still to be paid for it."""


class GrammarError(FormatError):
    """A grammar is malformed, is not finite-state, or is too large."""


class AcceptorArc(NamedTuple):
    """An arc. One with `NO_LABEL` reads nothing, and may carry a JSGF tag."""

    label: int
    target: int
    cost: float = 0.0
    tag: str | None = None


@dataclass
class Acceptor:
    """An acceptor that starts in state 0. Costs are negated natural logs of probabilities.

    Attributes:
        arcs: the arcs that leave each state.
        final: the cost of stopping, for the states where that is allowed.
    """

    arcs: list[list[AcceptorArc]] = field(default_factory=lambda: [[]])
    final: dict[int, float] = field(default_factory=dict)

    @property
    def num_states(self) -> int:
        """How many states there are."""
        return len(self.arcs)

    @property
    def has_costs(self) -> bool:
        """Whether any arc or final state has a cost."""
        return any(self.final.values()) or any(arc.cost for _, arc in self.all_arcs())

    def add_state(self) -> int:
        """Add a state with no arcs and return its number."""
        self.arcs.append([])
        return len(self.arcs) - 1

    def all_arcs(self) -> Iterator[tuple[int, AcceptorArc]]:
        """Yield every arc with the state that it leaves."""
        for source, arcs in enumerate(self.arcs):
            for arc in arcs:
                yield source, arc

    def reversed(self) -> Acceptor:
        """Return the acceptor of the same sequences, read from their ends."""
        result = Acceptor([[] for _ in range(self.num_states + 1)], {1: 0.0})
        result.arcs[0] = [
            AcceptorArc(NO_LABEL, state + 1, cost) for state, cost in self.final.items()
        ]
        for source, arc in self.all_arcs():
            result.arcs[arc.target + 1].append(arc._replace(target=source + 1))
        return result

    def without_costs(self) -> Acceptor:
        """Return the acceptor of the same sequences, all free."""
        arcs = [[arc._replace(cost=0.0) for arc in arcs] for arcs in self.arcs]
        return Acceptor(arcs, dict.fromkeys(self.final, 0.0))

    def steps_to_end(self) -> dict[int, int]:
        """Return the fewest arcs to a final state, for each state that can reach one."""
        sources = defaultdict(list)
        for source, arc in self.all_arcs():
            sources[arc.target].append(source)
        steps, queue = dict.fromkeys(self.final, 0), deque(self.final)
        while queue:
            state = queue.popleft()
            for source in sources[state]:
                if source not in steps:
                    steps[source] = steps[state] + 1
                    queue.append(source)
        return steps

    def optimized(self) -> Acceptor:
        """Return a small, deterministic equivalent with no empty arcs, tags or dead ends.

        Each sequence costs what its best path did. Where weights allow no deterministic form
        (two loops over the same words at different costs), they are dropped with a warning.
        """
        result = _Determinizer(self).run()
        if result is None and self.has_costs:
            result = _Determinizer(self.without_costs()).run()
            if result is not None:
                _log.warning("the grammar's weights are ignored: it is too ambiguous to keep them")
        if result is None:
            raise GrammarError("the grammar is too large or too ambiguous to compile; split it")
        return _minimized(result)


class _Determinizer:
    """The subset construction with costs, within a budget of steps."""

    def __init__(self, source: Acceptor) -> None:
        useful = source.steps_to_end()
        arcs = [[arc for arc in arcs if arc.target in useful] for arcs in source.arcs]
        self._empty = [[arc for arc in row if arc.label == NO_LABEL] for row in arcs]
        self._labelled = [[arc for arc in row if arc.label != NO_LABEL] for row in arcs]
        self._final = source.final
        self._numbers: dict[_Subset, int] = {}
        self._subsets: list[_Subset] = []
        self._entered: dict[_Subset, tuple[int, float]] = {}
        self._steps = 0

    def run(self) -> Acceptor | None:
        """Return the deterministic acceptor, or None if the budget runs out."""
        result = Acceptor([])
        self._number_of(tuple(sorted(self._closure(((0, 0.0),)).items())))
        for subset in self._subsets:  # the list grows as new subsets are met
            state = result.add_state()
            stops = [cost + self._final[end] for end, cost in subset if end in self._final]
            if stops:
                result.final[state] = min(stops)
            for label, targets in sorted(self._moves(subset).items()):
                owed, best = _normalised(targets)
                target, cost = self._enter(owed)
                result.arcs[state].append(AcceptorArc(label, target, best + cost))
                if self._steps > _MAX_STEPS:
                    return None
        return result

    def _enter(self, targets: _Subset) -> tuple[int, float]:
        """Return the new state that stands for where `targets` lead, and the cost on the way."""
        self._steps += 4 * (len(targets) - 1)  # ambiguity is what takes the time
        if targets not in self._entered:
            subset, cost = _normalised(self._closure(targets))
            self._entered[targets] = self._number_of(subset), cost
        return self._entered[targets]

    def _number_of(self, subset: _Subset) -> int:
        if subset not in self._numbers:
            self._numbers[subset] = len(self._subsets)
            self._subsets.append(subset)
            self._steps += 4  # a state takes more time and memory than an arc
        return self._numbers[subset]

    def _closure(self, subset: _Subset) -> dict[int, float]:
        """Follow the empty arcs, cheapest first, and keep the states that can read or stop.

        Leaving out the others gives all the words of a loop one state to return to.
        """
        members: dict[int, float] = {}
        queue = sorted((cost, state) for state, cost in subset)
        while queue:
            cost, state = heapq.heappop(queue)
            if state not in members:
                members[state] = cost
                self._steps += 1 + len(self._empty[state])
                for arc in self._empty[state]:
                    heapq.heappush(queue, (cost + arc.cost, arc.target))
        return {s: cost for s, cost in members.items() if self._labelled[s] or s in self._final}

    def _moves(self, subset: _Subset) -> dict[int, dict[int, float]]:
        """Return, by label, the states that can be reached and the least cost of each."""
        moves: dict[int, dict[int, float]] = defaultdict(dict)
        for state, owed in subset:
            self._steps += len(self._labelled[state])
            for label, target, cost, _ in self._labelled[state]:
                moves[label][target] = min(moves[label].get(target, math.inf), owed + cost)
        return moves


def _normalised(costs: dict[int, float]) -> tuple[_Subset, float]:
    """Return the states with what each costs beyond the cheapest, and that least cost."""
    if len(costs) == 1:  # nearly always
        ((state, least),) = costs.items()
        return ((state, 0.0),), least
    least = min(costs.values())
    owed = ((state, round(cost - least, _COST_DECIMALS)) for state, cost in costs.items())
    return tuple(sorted(owed)), least


def _classes(signatures: Iterator[Hashable]) -> list[int]:
    """Number the distinct signatures in order of appearance, so that state 0 is in class 0."""
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(signature, len(numbers)) for signature in signatures]


def _minimized(acceptor: Acceptor) -> Acceptor:
    """Merge the states with the same future, by refining a partition until it is stable."""
    steps, rows = acceptor.steps_to_end(), acceptor.arcs
    classes = _classes(
        (
            steps.get(state),
            round(acceptor.final.get(state, math.inf), _COST_DECIMALS),
            *[(arc.label, arc.cost and round(arc.cost, _COST_DECIMALS)) for arc in arcs],
        )
        for state, arcs in enumerate(rows)
    )
    for _ in range(4 * _MAX_STEPS // (len(rows) + sum(map(len, rows)))):
        finer = _classes(
            (classes[state], *[classes[arc.target] for arc in arcs])
            for state, arcs in enumerate(rows)
        )
        if finer == classes:
            break
        classes = finer
    else:
        return acceptor  # correct as it is, and not worth more time
    members = dict(zip(classes, rows, strict=True))
    return Acceptor(
        [
            [AcceptorArc(arc.label, classes[arc.target], arc.cost) for arc in row]
            for row in members.values()
        ],
        {classes[state]: cost for state, cost in acceptor.final.items()},
    )
