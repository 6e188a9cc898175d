"""Grow leaves by always making the split that gains the most likelihood."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Bools, Doubles, Ints, Longs
from kaldipy.kernels.jit import kernel
from kaldipy.tree.gaussians import log_likelihood
from kaldipy.tree.questions import Questions
from kaldipy.tree.stats import ABSENT, TreeStats


@dataclass(eq=False)
class Branch:
    """A node of a growing tree: a leaf, until it has a question and two children."""

    rows: Longs  # its events in the statistics
    key: int = 0
    values: tuple[int, ...] = ()
    children: tuple[Branch, ...] = ()  # yes, then no

    def walk(self) -> Iterator[Branch]:
        """Visit this node and all below it, parents first."""
        stack = [self]
        while stack:
            branch = stack.pop()
            yield branch
            stack += reversed(branch.children)


def split_leaves(
    stats: TreeStats,
    questions: Questions,
    leaves: Iterable[Branch],
    threshold: float,
    max_splits: float,
) -> list[float]:
    """Split `leaves` in place while a split gains more than `threshold`; return the gains."""
    asked = [(key, values) for key, sets in sorted(questions.by_key.items()) for values in sets]
    columns = np.array([key + 1 for key, _ in asked], np.int32)
    answers = np.zeros((len(asked), stats.events.max() + 1), bool)
    for row, (_, values) in zip(answers, asked, strict=True):
        row[[value for value in values if value < len(row)]] = True
    events, moments = np.ascontiguousarray(stats.events), np.ascontiguousarray(stats.moments)
    queue: list[tuple[float, int, int, Branch]] = []

    def consider(leaf: Branch) -> None:
        gain, question = _best_question(
            events, moments, leaf.rows, columns, answers, float(stats.variance_floor)
        )
        if gain > threshold:  # The first row breaks ties, for no two leaves share it.
            heapq.heappush(queue, (-gain, int(leaf.rows[0]), question, leaf))

    for leaf in leaves:
        consider(leaf)
    gains: list[float] = []
    while queue and len(gains) < max_splits:
        loss, _, question, leaf = heapq.heappop(queue)
        gains.append(-loss)
        yes = answers[question, events[leaf.rows, columns[question]]]
        leaf.key, leaf.values = asked[question]
        leaf.children = Branch(leaf.rows[yes]), Branch(leaf.rows[~yes])
        for child in leaf.children:
            consider(child)
    return gains


@kernel
def _sum_by_value(
    events: Ints, moments: Doubles, rows: Longs, column: int, values: Ints, sums: Doubles
) -> int:
    """List the values in a column with their moments, and count them: 0 if any is absent."""
    place = np.zeros(len(values), np.int32)  # counts from 1
    count = 0
    for row in rows:
        value = events[row, column]
        if value == ABSENT:
            return 0
        if place[value] == 0:
            values[count], place[value] = value, count + 1
            for index in range(moments.shape[1]):
                sums[count, index] = 0
            count += 1
        target = place[value] - 1
        for index in range(moments.shape[1]):
            sums[target, index] += moments[row, index]
    return count


@kernel
def _best_question(
    events: Ints, moments: Doubles, rows: Longs, columns: Ints, answers: Bools, floor: float
) -> tuple[float, int]:
    """Find the question that divides `rows` best, and its gain; minus infinity if none does.

    Question `q` asks about `columns[q]` of the events, and `answers[q]` is by value.
    """
    size = moments.shape[1]
    values, sums = np.zeros(answers.shape[1], np.int32), np.empty((answers.shape[1], size))
    sides = np.empty((2, size))
    best_gain, best, count, unsplit = -math.inf, -1, 0, math.nan
    for question in range(len(columns)):
        if question == 0 or columns[question] != columns[question - 1]:
            count = _sum_by_value(events, moments, rows, columns[question], values, sums)
        agreeing = 0
        for place in range(count):
            agreeing += answers[question, values[place]]
        if not 0 < agreeing < count:
            continue
        for index in range(size):
            sides[0, index] = sides[1, index] = 0
        for place in range(count):
            side = int(answers[question, values[place]])
            for index in range(size):
                sides[side, index] += sums[place, index]
        split = log_likelihood(sides[0], floor) + log_likelihood(sides[1], floor)
        if math.isnan(unsplit):
            for index in range(size):
                sides[0, index] += sides[1, index]
            unsplit = log_likelihood(sides[0], floor)
        if split - unsplit > best_gain:
            best_gain, best = split - unsplit, question
    return best_gain, best
