"""The forward-backward algorithm: how likely each arc, and each frame's transition-ids, are."""

import math

import numpy as np

from kaldipy.arrays import Doubles, Ints
from kaldipy.io.codecs import Posterior
from kaldipy.kernels.tiered import tiered
from kaldipy.lattice.core import Lattice, LatticeError
from kaldipy.lattice.notes import Weights


def arc_shares(lattice: Lattice, weights: Weights | None = None) -> tuple[Doubles, float]:
    """Return each arc's share of the probability that reaches its target, and the log total."""
    if lattice.is_empty:
        raise LatticeError("the lattice has no path")
    scores = -lattice.costs(weights)
    forward = np.full(lattice.num_states, -np.inf)
    _sum_forward(lattice.source, lattice.next_state, scores, forward)
    shares = np.exp(forward[lattice.source] + scores - forward[lattice.next_state])
    return shares, float(forward[-1])


def arc_posteriors(lattice: Lattice, weights: Weights | None = None) -> tuple[Doubles, float]:
    """Return the probability that the true path takes each arc, and the log of all paths' sum.

    >>> lattice = Lattice.from_arcs([LatticeArc(0, END, 1, 3.0), LatticeArc(0, END, 2, 1.0)])
    >>> arc_posteriors(lattice)[0].round(2).tolist()
    [0.12, 0.88]
    """
    shares, total = arc_shares(lattice, weights)
    visits = np.zeros(lattice.num_states)
    _share_backward(lattice.source, lattice.next_state, shares, visits)
    return shares * visits[lattice.next_state], total


def frame_posteriors(lattice: Lattice, weights: Weights | None = None) -> tuple[Posterior, float]:
    """Return each frame's transition-ids, rising, with their probabilities; and the log total."""
    of_arcs, total = arc_posteriors(lattice, weights)
    keys = lattice.id_frames() << 32 | lattice.transition_ids
    pairs, pair_of = np.unique(keys, return_inverse=True)
    mass = np.bincount(pair_of, np.repeat(of_arcs, lattice.id_counts)).astype(np.float32)
    pairs, mass = pairs[mass > 0], mass[mass > 0]
    offsets = np.searchsorted(pairs >> 32, np.arange(lattice.num_frames + 1))
    return Posterior(offsets, pairs.astype(np.int32), mass), total


@tiered
def _sum_forward(source: Ints, target: Ints, scores: Doubles, forward: Doubles) -> None:
    forward[0] = 0.0
    for arc in range(len(source)):
        old, new = forward[target[arc]], forward[source[arc]] + scores[arc]
        forward[target[arc]] = max(old, new) + math.log1p(math.exp(-abs(old - new)))


@tiered
def _share_backward(source: Ints, target: Ints, shares: Doubles, visits: Doubles) -> None:
    visits[len(visits) - 1] = 1.0
    for arc in range(len(source) - 1, -1, -1):
        visits[source[arc]] += shares[arc] * visits[target[arc]]
