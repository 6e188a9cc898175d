"""When each step can run, and at which times it must.

A clock counts frames of input. When it shows n, a step can give its rows up to time n - lag.
Steps outside recurrences do so for many frames at once; those in one take turns.
"""

import graphlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from kaldipy.nnet.nnet3.steps import MAX_CONTEXT, NetworkError, Step

MAX_STEPS = 10_000


class Group(NamedTuple):
    """One step, or the steps of a recurrence in the order of their turns."""

    steps: list[Step]
    stride: int  # the frames in one turn: negative if it runs backwards, 0 if there are no turns


@dataclass(frozen=True)
class StepOrder:
    """Groups in the order that they run. The last step is the output."""

    groups: list[Group]
    lags: dict[Step, int]
    reads: dict[Step, list[tuple[Step, int]]]  # each step's sources, with their time offsets

    @property
    def steps(self) -> list[Step]:
        return [step for group in self.groups for step in group.steps]

    def phases(self, subsampling: int) -> dict[Step, set[int]]:
        """Find the times, modulo `subsampling`, that an output at its multiples needs."""
        phases: dict[Step, set[int]] = {step: set() for step in self.lags}
        pending = [(self.steps[-1], 0)]
        while pending:
            step, phase = pending.pop()
            if phase not in phases[step]:
                phases[step].add(phase)
                pending += [(s, (phase + offset) % subsampling) for s, offset in self.reads[step]]
        return phases

    def history(self) -> dict[Step, int]:
        """Find how many frames before its newest each step must keep for its readers."""
        kept = dict.fromkeys(self.lags, 0)
        for step, reads in self.reads.items():
            for source, offset in reads:
                kept[source] = max(kept[source], self.lags[step] - offset - self.lags[source])
        return kept

    def reach(self, side: int, context: float) -> list[float]:
        """Find how far each step is computed before the first output (side 0) or after the last.

        That is as far as it is read, but no further than `context` frames of input define it.
        """
        sign = 1 if side else -1
        limits = {step: context - step.input.context[side] for step in self.lags}
        reach = dict.fromkeys(self.lags, -math.inf)
        reach[self.steps[-1]] = 0
        for group in reversed(self.groups):
            if group.stride * sign < 0:  # it goes on reading itself until the input ends
                reach.update(
                    {step: limits[step] for step in group.steps if limits[step] < math.inf}
                )
            for _ in _passes(group.steps):
                before = [reach[step] for step in group.steps]
                for step in reversed(group.steps):
                    for source, offset in self.reads[step]:
                        wanted = min(reach[step] + sign * offset, limits[source])
                        reach[source] = max(reach[source], wanted)
                if before == [reach[step] for step in group.steps]:
                    break
        return [reach[step] for step in self.steps]


def schedule(output: Step) -> StepOrder:
    """Order the steps that lead to `output`."""
    reads = _reads(output)
    lags: dict[Step, int] = {}
    groups = []
    for members in _loops(reads):
        if len(members) == 1 and members[0] not in members[0].sources:
            lags[members[0]] = max((lags[s] + offset for s, offset in reads[members[0]]), default=0)
            groups.append(Group(members, 0))
            continue
        try:
            groups.append(_recurrence(members, reads, lags, 1))
        except NetworkError as error:
            try:
                groups.append(_recurrence(members, reads, lags, -1))
            except NetworkError:
                raise error from None
    if max(map(abs, lags.values())) > MAX_CONTEXT:
        raise NetworkError(f"its context passes the limit of {MAX_CONTEXT} frames")
    lags[output] = max(lags[output], 0)
    return StepOrder(groups, lags, reads)


def _reads(output: Step) -> dict[Step, list[tuple[Step, int]]]:
    """List what each step reads. Outside recurrences, sources come before their readers."""
    found: dict[Step, list[tuple[Step, int]]] = {}
    ordered = {}
    pending = [output]
    while pending:
        if (step := pending[-1]) in found:
            ordered[pending.pop()] = found[step]
            continue
        found[step] = list(dict.fromkeys((term.step, term.offset) for term in step.input.terms))
        pending += [source for source, _ in found[step] if source not in found]
        if len(found) > MAX_STEPS:
            raise NetworkError(f"it passes the limit of {MAX_STEPS} steps")
    return ordered


def _loops(reads: dict[Step, list[tuple[Step, int]]]) -> list[list[Step]]:
    """Find the strongly connected components, sources first: those steps have equal ancestors."""
    ancestors = {step: 1 << index for index, step in enumerate(reads)}
    before = None
    while ancestors != before:
        before = dict(ancestors)
        for step, sources in reads.items():
            for source, _ in sources:
                ancestors[step] |= ancestors[source]
    loops: dict[int, list[Step]] = {}
    for step, bits in ancestors.items():
        loops.setdefault(bits, []).append(step)
    return [loops[bits] for bits in sorted(loops, key=int.bit_count)]


def _passes(members: list[Step]) -> Iterator[int]:
    """Count the passes in which longest paths among these steps must settle."""
    yield from range(min(len(members), 200) + 2)
    raise NetworkError("a recurrence has no start, or runs both forwards and backwards")


def _recurrence(
    members: list[Step], reads: dict[Step, list[tuple[Step, int]]], lags: dict[Step, int], sign: int
) -> Group:
    """Set the lags of a recurrence that runs forwards (sign 1) or backwards, and order it."""
    inside = set(members)
    edges = [(step, source, sign * offset) for step in members for source, offset in reads[step]]
    longest = {source: sign * lags[source] for _, source, _ in edges if source not in inside}
    if not longest or not any(math.isfinite(step.input.context.left) for step in members):
        raise NetworkError("a recurrence has no start")
    for _ in _passes(members):
        before = dict(longest)
        for step, source, offset in edges:
            if source in longest and longest.get(step, -math.inf) < longest[source] + offset:
                longest[step] = longest[source] + offset
        if longest == before:
            break
    slacks = [(a, b, longest[a] - longest[b] - offset) for a, b, offset in edges if b in inside]
    sorter = graphlib.TopologicalSorter[Step]({step: [] for step in members})
    for step, source, slack in slacks:
        if not slack:
            sorter.add(step, source)
    try:
        place = {step: index for index, step in enumerate(sorter.static_order())}
    except graphlib.CycleError:
        raise NetworkError("a recurrence has no delay") from None
    lags.update({step: sign * longest[step] for step in members})
    return Group(list(place), sign * min(slack for a, b, slack in slacks if place[b] >= place[a]))
