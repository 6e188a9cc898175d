"""The `Fst` type: a weighted transducer as flat arrays, which kernels take as it is."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kaldipy.errors import KaldipyError

EPSILON = 0
NO_STATE = -1
DELTA = 1 / 1024  # the customary tolerance for comparing costs


class GraphError(KaldipyError):
    """An FST is malformed, or is not fit for the operation asked of it."""


class Arc(NamedTuple):
    """One arc, with its fields in the order of OpenFst's text form."""

    source: int
    next_state: int
    ilabel: int
    olabel: int
    weight: float = 0.0


class Fst(NamedTuple):
    """A transducer whose weights are costs (negated natural logs of probabilities).

    The arcs that leave state `s` are `offsets[s]:offsets[s + 1]` of the four arc arrays. Label 0
    is epsilon. Operations return new FSTs that may share arrays with their input, so treat the
    arrays as constant, and use `fst._replace(weight=…)` to change one.
    """

    start: int  # NO_STATE in an FST that accepts nothing
    offsets: NDArray[np.int64]  # (states + 1,)
    ilabel: NDArray[np.int32]  # (arcs,)
    olabel: NDArray[np.int32]  # (arcs,)
    weight: NDArray[np.float32]  # (arcs,)
    next_state: NDArray[np.int32]  # (arcs,)
    final: NDArray[np.float32]  # (states,) the cost of stopping; infinite if not final

    @classmethod
    def from_arrays(
        cls,
        *,
        source: ArrayLike,
        next_state: ArrayLike,
        ilabel: ArrayLike,
        olabel: ArrayLike,
        weight: ArrayLike,
        final: ArrayLike,
        start: int = 0,
    ) -> Fst:
        """Build an FST from arc arrays in any order; each state's arcs keep their order.

        `final` has a cost for every state, and so gives the number of states.
        """
        final = np.array(final, np.float32)
        source = np.asarray(source, np.int32)
        if _outside(source, len(final)):
            raise GraphError(f"an arc leaves a state that is not among the FST's {len(final)}")
        order = stable_order(source)
        fst = cls(
            start=int(start) if len(final) else NO_STATE,
            offsets=offsets_of(np.bincount(source, minlength=len(final))),
            ilabel=np.asarray(ilabel, np.int32)[order],
            olabel=np.asarray(olabel, np.int32)[order],
            weight=np.asarray(weight, np.float32)[order],
            next_state=np.asarray(next_state, np.int32)[order],
            final=final,
        )
        fst.validate()
        return fst

    @classmethod
    def from_arcs(
        cls,
        arcs: Iterable[tuple[int, int, int, int, float]],
        final: Mapping[int, float],
        start: int = 0,
    ) -> Fst:
        """Build an FST from `(source, next_state, ilabel, olabel, weight)` and final costs."""
        source, next_state, ilabel, olabel, weight = list(zip(*arcs, strict=True)) or [()] * 5
        costs = np.full(max([start, *source, *next_state, *final]) + 1, np.inf, np.float32)
        costs[list(final)] = list(final.values())
        return cls.from_arrays(
            source=source,
            next_state=next_state,
            ilabel=ilabel,
            olabel=olabel,
            weight=weight,
            final=costs,
            start=start,
        )

    @classmethod
    def linear(cls, labels: Iterable[int]) -> Fst:
        """Build the acceptor of one label sequence, at no cost."""
        arcs = [Arc(state, state + 1, label, label) for state, label in enumerate(labels)]
        return cls.from_arcs(arcs, {len(arcs): 0.0})

    @classmethod
    def empty(cls) -> Fst:
        """Build the FST with no states, which accepts nothing."""
        return cls.from_arcs([], {}, NO_STATE)

    @property
    def num_states(self) -> int:
        """How many states there are."""
        return len(self.final)

    @property
    def num_arcs(self) -> int:
        """How many arcs there are."""
        return len(self.ilabel)

    def sources(self) -> NDArray[np.int32]:
        """Compute the state that each arc leaves, shape (arcs,)."""
        return np.repeat(np.arange(self.num_states, dtype=np.int32), np.diff(self.offsets))

    def arcs(self, state: int) -> list[Arc]:
        """List the arcs that leave `state`. For inspection: too slow to walk a large graph."""
        span = slice(self.offsets[state], self.offsets[state + 1])
        columns = (self.next_state, self.ilabel, self.olabel, self.weight)
        rows = zip(*(column[span].tolist() for column in columns), strict=True)
        return [Arc(state, *row) for row in rows]

    def select_arcs(self, chosen: NDArray[Any] | slice, offsets: NDArray[np.int64]) -> Fst:
        """Keep the arcs that a mask, indices or a slice pick, divided among states by `offsets`."""
        return self._replace(
            offsets=offsets,
            ilabel=self.ilabel[chosen],
            olabel=self.olabel[chosen],
            weight=self.weight[chosen],
            next_state=self.next_state[chosen],
        )

    def validate(self) -> None:
        """Raise `GraphError` unless kernels can follow every index and add every weight."""
        if not NO_STATE <= self.start < self.num_states:
            raise GraphError(f"start state {self.start} is not among the FST's {self.num_states}")
        if (
            len(self.offsets) != self.num_states + 1
            or self.offsets[0] != 0
            or not self.offsets[-1] == len(self.ilabel) == len(self.olabel)
            or not self.offsets[-1] == len(self.weight) == len(self.next_state)
            or (self.offsets[1:] < self.offsets[:-1]).any()
        ):
            raise GraphError("the states' arc counts do not add up to the FST's arcs")
        if _outside(self.next_state, self.num_states):
            raise GraphError(f"an arc enters a state that is not among the FST's {self.num_states}")
        if min(self.ilabel.min(initial=0), self.olabel.min(initial=0)) < 0:
            raise GraphError("an arc has a negative label")
        if not all(costs.min(initial=0) > -np.inf for costs in (self.weight, self.final)):
            raise GraphError("a weight is NaN or minus infinity")

    def __repr__(self) -> str:
        """Give the size alone."""
        return f"Fst({self.num_states:,} states, {self.num_arcs:,} arcs)"


def offsets_of(counts: NDArray[Any]) -> NDArray[np.int64]:
    """Turn the lengths of consecutive runs, shape (n,), into their bounds, shape (n + 1,)."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def stable_order(states: NDArray[np.int32]) -> NDArray[np.int32]:
    """Do a stable `np.argsort`, several times as fast, by sorting values with their places."""
    keys = states.astype(np.int64)
    keys <<= 32
    keys |= np.arange(len(states), dtype=np.int32)
    keys.sort()
    return keys.astype(np.int32)


def _outside(states: NDArray[np.int32], num_states: int) -> bool:
    return len(states) > 0 and bool(states.min() < 0 or states.max() >= num_states)


def positive_delta(delta: float) -> float:
    """Return a tolerance as a float, or raise if costs cannot be rounded to multiples of it."""
    if not 0 < delta < np.inf:
        raise GraphError(f"--delta must be a positive number, not {delta}")
    return float(delta)
