"""Shards of a corpus, and the order in which every executor adds their results."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar

S_co = TypeVar("S_co", covariant=True)
R = TypeVar("R")


class Shards(Protocol[S_co]):
    """Pieces of a corpus that stay with their workers between calls.

    A function never changes its shard in place, caches aside: `update` replaces each shard by a
    new value, which is what lets a cluster rebuild a lost one. Functions are module-level, and
    their arguments and results can be pickled.

    A shard may have a method ``snapshot()``. It returns None, or a small function that makes the
    shard from a newly loaded one; a cluster then need not keep or repeat the updates so far.
    """

    def map(self, function: Callable[..., R], *args: Any) -> list[R]:
        """Return ``function(shard, *args)`` for each shard, in order."""

    def reduce(self, function: Callable[..., R], add: Callable[[R, R], R], *args: Any) -> R:
        """Add up ``function(shard, *args)`` pairwise; `add` must leave its arguments alone."""

    def update(self, function: Callable[..., Any], *args: Any) -> None:
        """Replace each shard by ``function(shard, *args)``."""


def sum_pairwise(values: Iterable[R], add: Callable[[R, R], R]) -> R:
    """Add values as a balanced tree, holding only a logarithmic number of them at a time."""
    stack: list[R] = []
    for count, value in enumerate(values, start=1):
        while count % 2 == 0:
            value, count = add(stack.pop(), value), count // 2
        stack.append(value)
    total = stack.pop()
    while stack:
        total = add(stack.pop(), total)
    return total
