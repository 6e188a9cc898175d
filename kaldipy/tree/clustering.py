"""Automatic question generation, by clustering acoustically similar phones."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np

from kaldipy.arrays import Doubles, Longs
from kaldipy.hmm.topology import MAX_PHONE
from kaldipy.tree.context import TreeError
from kaldipy.tree.gaussians import log_likelihoods
from kaldipy.tree.roots import check_disjoint
from kaldipy.tree.stats import TreeStats, sum_by_group

_log = logging.getLogger(__name__)

_TRIES = 10
_MIN_RELATIVE_GAIN = 1e-10  # above rounding error, so that no move is made back and forth


def cluster_phones(
    stats: TreeStats,
    phone_sets: Sequence[Sequence[int]],
    central_position: int = 1,
    pdf_classes: Iterable[int] = (1,),
) -> list[list[int]]:
    """Halve the phone sets again and again, and return every cluster met: the questions.

    Phones of one set stay together. They are compared on the frames of `pdf_classes` alone, by
    default the middle of three states, which depends least on the context.
    """
    moments = _moments_by_set(stats, phone_sets, central_position, pdf_classes)
    clusters = [np.arange(len(phone_sets))]
    for members in clusters:  # grows as it goes
        if len(members) > 1:
            side = _best_partition(moments[members], 2, stats.variance_floor)
            clusters += [members[side == 0], members[side == 1]]
    return [_phones_of(phone_sets, members) for members in clusters[1:] or clusters]


def partition_phones(
    stats: TreeStats,
    phone_sets: Sequence[Sequence[int]],
    num_classes: int,
    central_position: int = 1,
    pdf_classes: Iterable[int] = (1,),
) -> list[list[int]]:
    """Divide the phone sets into `num_classes` classes, as `cluster_phones` does into two."""
    if not 1 < num_classes <= len(phone_sets):
        raise TreeError(f"--num-classes must be from 2 to the {len(phone_sets)} sets of phones")
    moments = _moments_by_set(stats, phone_sets, central_position, pdf_classes)
    classes = _best_partition(moments, num_classes, stats.variance_floor)
    return sorted(_phones_of(phone_sets, np.flatnonzero(classes == n)) for n in range(num_classes))


def _phones_of(phone_sets: Sequence[Sequence[int]], members: Longs) -> list[int]:
    return sorted(phone for member in members for phone in phone_sets[member])


def _moments_by_set(
    stats: TreeStats,
    phone_sets: Sequence[Sequence[int]],
    central_position: int,
    pdf_classes: Iterable[int],
) -> Doubles:
    check_disjoint(phone_sets)
    if not 0 <= central_position < stats.context_width:
        raise TreeError(f"the statistics have no phone at position {central_position}")
    set_of_phone = np.full(MAX_PHONE + 2, -1)  # The last place is for ABSENT.
    for number, phones in enumerate(phone_sets):
        set_of_phone[list(phones)] = number
    sets, classes = set_of_phone[stats.events[:, 1 + central_position]], list(pdf_classes)
    chosen = np.isin(stats.events[:, 0], classes)
    moments = sum_by_group(stats.moments, np.where(chosen, sets, -1), len(phone_sets))
    # A phone with a shorter HMM is better placed by the frames that it has than by none.
    unseen = moments[:, 0] == 0
    moments[unseen] = sum_by_group(stats.moments, sets, len(phone_sets))[unseen]
    if empty := [phones[0] for phones, count in zip(phone_sets, moments[:, 0]) if count == 0]:
        _log.warning("No frames for the sets that begin with these phones: %s", empty)
    return moments


def _best_partition(moments: Doubles, num_classes: int, floor: float) -> Longs:
    """Give each row a class, none of them empty: the best of several seeded random starts."""
    random = np.random.RandomState(0)  # Unlike Generator's, its stream is fixed for all time.
    starts = (random.permutation(len(moments)) % num_classes for _ in range(_TRIES))
    results = [_improve(moments, classes, num_classes, floor) for classes in starts]
    return max(results, key=lambda result: result[0])[1]


def _improve(
    moments: Doubles, classes: Longs, num_classes: int, floor: float
) -> tuple[float, Longs]:
    """Make the best move of a row to another class until none helps; also return the score."""
    rows = np.arange(len(moments))
    while True:
        sums = sum_by_group(moments, classes, num_classes)
        scores = log_likelihoods(sums, floor)
        leaving = log_likelihoods(sums[classes] - moments, floor) - scores[classes]
        gains = leaving[:, None] + log_likelihoods(sums + moments[:, None], floor) - scores
        gains[rows, classes] = gains[np.bincount(classes)[classes] == 1] = -np.inf
        row, target = np.unravel_index(gains.argmax(), gains.shape)
        if not gains[row, target] > _MIN_RELATIVE_GAIN * np.abs(scores).sum():
            return float(scores.sum()), classes
        classes[row] = target
