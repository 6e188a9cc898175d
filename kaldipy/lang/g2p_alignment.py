"""Learn which phones each letter of a lexicon's words stands for, by expectation-maximisation."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count, pairwise

import numpy as np

from kaldipy.arrays import Array, Doubles

_ITERATIONS = 8
_FLOOR = 1e-4  # of a count: it keeps every entry possible, and products within a double's range

Phones = tuple[str, ...]


def align_letters(entries: Sequence[tuple[str, Phones]]) -> list[list[Phones]]:
    """Cut each entry's phones into one run for each of its letters.

    A run has up to two phones, or as many as an entry with few letters needs, and may be empty.
    """
    by_shape: dict[tuple[int, int], list[int]] = defaultdict(list)
    for index, (letters, phones) in enumerate(entries):
        by_shape[len(letters), len(phones)].append(index)
    groups, num_pairs = _number_pairs([[entries[i] for i in group] for group in by_shape.values()])
    every_pair = np.concatenate([pairs.ravel() for pairs in groups])
    weights: Array = np.ones(num_pairs)
    for _ in range(_ITERATIONS):
        shares = np.concatenate([_posteriors(weights[pairs]).ravel() for pairs in groups])
        # Every way to cut an entry uses each letter once, so counts need no normalising.
        weights = np.bincount(every_pair, shares, num_pairs) + _FLOOR
    aligned: list[list[Phones]] = [[] for _ in entries]
    for indices, pairs in zip(by_shape.values(), groups, strict=True):
        for index, cuts in zip(indices, _best_cuts(weights[pairs]).tolist(), strict=True):
            aligned[index] = [entries[index][1][start:end] for start, end in pairwise(cuts)]
    return aligned


def _number_pairs(groups: list[list[tuple[str, Phones]]]) -> tuple[list[Array], int]:
    """Number the pairs of a letter and a run of phones, in groups of entries of one shape.

    Each group gives ids of shape (letters, run lengths, phones + 1, entries): of the run that
    starts at that phone. Runs that pass the entry's end are cut short, and never used.
    """
    run_ids: dict[Phones, int] = defaultdict(count().__next__)
    keys = []
    for group in groups:
        num_letters, num_phones = map(len, group[0])
        longest = min(num_phones, max(2, -(-num_phones // num_letters)))
        runs = [
            [run_ids[phones[start : start + length]] for _, phones in group]
            for length in range(longest + 1)
            for start in range(num_phones + 1)
        ]
        letters = np.array([list(map(ord, word)) for word, _ in group], np.int64).T
        keys.append(letters[:, None, None] << 32 | np.reshape(runs, (longest + 1, -1, len(group))))
    distinct = np.unique(np.concatenate([np.unique(key) for key in keys]))
    return [np.searchsorted(distinct, key) for key in keys], len(distinct)


def _posteriors(weights: Doubles) -> Doubles:
    """Return the probability that each letter takes each run, by the forward-backward sums."""
    num_letters, num_lengths, places, num_entries = weights.shape
    forward, backward = np.zeros((2, num_letters + 1, places, num_entries))
    forward[0, 0] = backward[-1, -1] = 1
    for letter in range(num_letters):
        for length in range(num_lengths):
            starts = slice(places - length)
            forward[letter + 1, length:] += (
                forward[letter, starts] * weights[letter, length, starts]
            )
    onwards = np.zeros_like(weights)
    for letter in reversed(range(num_letters)):
        for length in range(num_lengths):
            starts = slice(places - length)
            onwards[letter, length, starts] = (
                weights[letter, length, starts] * backward[letter + 1, length:]
            )
        backward[letter] = onwards[letter].sum(axis=0)
    onwards *= (forward[:-1] / forward[-1, -1])[:, None]
    return onwards


def _best_cuts(weights: Doubles) -> Array:
    """Return how many phones come before each letter, and in all: (entries, letters + 1)."""
    num_letters, num_lengths, places, num_entries = weights.shape
    best = np.zeros((places, num_entries))
    best[0] = 1
    chosen = []
    for letter in range(num_letters):
        ways = np.zeros((num_lengths, places, num_entries))
        for length in range(num_lengths):
            ways[length, length:] = (best * weights[letter, length])[: places - length]
            # Either letter of a double could be the silent one; rounding must not choose.
            ways[length] *= 1 + 1e-9 * length
        best = ways.max(axis=0)
        chosen.append(ways.argmax(axis=0))
    cuts = [np.full(num_entries, places - 1)]
    for lengths in reversed(chosen):
        cuts.append(cuts[-1] - lengths[cuts[-1], np.arange(num_entries)])
    return np.column_stack(cuts[::-1])
