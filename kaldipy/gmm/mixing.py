"""Mixing up and down: allocating Gaussians to pdfs, splitting and merging."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Array, Doubles, Longs
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.options import option


@dataclass(frozen=True)
class MixOptions:
    """How many Gaussians a model should have, and how they are shared among its pdfs."""

    mix_up: int = option(0, "Split Gaussians until the model has this many (0: do not).")
    mix_down: int = option(0, "First merge Gaussians until this many remain (0: do not).")
    power: float = option(
        0.2, "A pdf's share grows as its count to this power; 0 treats all pdfs alike."
    )
    min_count: float = option(20.0, "Give a pdf no more than one Gaussian per this many frames.")
    perturb_factor: float = option(
        0.01, "Standard deviations by which the halves of a split Gaussian move apart."
    )


def mix(model: AmDiagGmm, occupancy: Array, options: MixOptions, *, seed: int = 0) -> AmDiagGmm:
    """Mix down, then up, as `options` ask, given each pdf's frame count (num_pdfs,)."""
    if occupancy.shape != (model.num_pdfs,):
        raise MismatchError(
            f"there are {occupancy.size} occupation counts for {model.num_pdfs} pdfs; "
            "use the counts that were written with this model"
        )
    if options.mix_down:
        sizes = allocate(occupancy, options.mix_down, options.power, options.min_count)
        model = merge_gaussians(model, sizes)
    if options.mix_up:
        sizes = allocate(occupancy, options.mix_up, options.power, options.min_count)
        model = split_gaussians(model, sizes, options.perturb_factor, seed=seed)
    return model


def allocate(occupancy: Array, total: int, power: float, min_count: float) -> Longs:
    """Share `total` components among pdfs in proportion to `occupancy ** power`.

    Every pdf gets one. A pdf that has `k` bids `occupancy ** power / k` for another, provided that
    each would keep more than `min_count` frames, and the highest bids win.
    """
    if not (np.isfinite(occupancy).all() and occupancy.min() >= 0):
        raise KaldipyError("occupation counts must be finite and not negative")
    spare = max(total - len(occupancy), 0)
    claim = occupancy.astype(np.float64) ** power
    room = np.ceil(occupancy / max(min_count, 1e-3)) - 2
    room = np.clip(room, 0, spare).astype(np.int64)
    # Bisect for a price that a little more than `spare` bids reach, so as to list only those.
    low, high = 0.0, float(claim.max()) + 1.0
    for _ in range(50):
        price = (low + high) / 2
        if np.minimum(claim // price, room).sum() >= spare:
            low = price
        else:
            high = price
    num_bids = np.minimum(claim // low, room).astype(np.int64) if low else room
    bidder = np.repeat(np.arange(len(claim)), num_bids)
    held = 1 + np.arange(len(bidder)) - (np.cumsum(num_bids) - num_bids)[bidder]
    winners = bidder[np.argsort(-claim[bidder] / held, kind="stable")[:spare]]
    return 1 + np.bincount(winners, minlength=len(claim))


def split_gaussians(
    model: AmDiagGmm, sizes: Array, perturb_factor: float, *, seed: int = 0
) -> AmDiagGmm:
    """Split each pdf's heaviest Gaussian, again and again, until it has at least `sizes[pdf]`."""
    current = model.sizes
    wanted = np.maximum(sizes, current)
    if np.array_equal(wanted, current):
        return model
    offsets = np.concatenate([[0], np.cumsum(wanted)])
    owner = np.repeat(np.arange(model.num_pdfs), wanted)
    rank = np.arange(len(owner)) - offsets[owner]
    source = model.offsets[owner] + np.minimum(rank, current[owner] - 1)
    weights = np.where(rank < current[owner], model.weights[source], -1.0)  # -1: not yet filled
    linear, inv_vars = model.means_invvars[source], model.inv_vars[source]
    random = np.random.default_rng(seed)
    while len(growing := np.flatnonzero(current < wanted)):
        heaviest = np.flatnonzero(weights == np.maximum.reduceat(weights, offsets[:-1])[owner])
        parent = heaviest[np.searchsorted(heaviest, offsets[growing])]
        child = offsets[growing] + current[growing]
        direction = random.standard_normal((len(growing), model.dim), np.float32)
        shift = perturb_factor * direction * np.sqrt(inv_vars[parent])
        weights[child] = weights[parent] = weights[parent] / 2
        inv_vars[child] = inv_vars[parent]
        linear[child] = linear[parent] + shift
        linear[parent] -= shift
        current[growing] += 1
    return AmDiagGmm.from_natural(offsets, weights, linear, inv_vars)


def merge_gaussians(model: AmDiagGmm, sizes: Array) -> AmDiagGmm:
    """Merge the pairs that lose least likelihood until each pdf has at most `sizes[pdf]`."""
    means = model.means
    weights = np.maximum(model.weights.astype(np.float64), 1e-20)[:, None]
    moments = np.hstack([weights, weights * means, weights * (model.variances + means**2)])
    merged = [
        _merge(moments[model.gaussians(pdf)], max(int(size), 1)) for pdf, size in enumerate(sizes)
    ]
    offsets = np.cumsum([0, *map(len, merged)])
    return AmDiagGmm.from_moments(offsets, *_normalise(np.vstack(merged)))


def _normalise(
    moments: Doubles,
) -> tuple[Doubles, Doubles, Doubles]:
    """Weights, means and variances from rows of weighted `[1, x, x²]`."""
    means, squares = np.hsplit(moments[:, 1:] / moments[:, :1], 2)
    return moments[:, 0], means, np.maximum(squares - means**2, 1e-10)


def _entropy(moments: Doubles) -> Doubles:
    """Each row's weight times its log-determinant: merging raises the sum by twice the loss."""
    weights, _, variances = _normalise(moments)
    return np.asarray(weights * np.log(variances).sum(axis=1))


def _merge(moments: Doubles, size: int) -> Doubles:
    if len(moments) <= size:
        return moments
    alive = np.ones(len(moments), bool)
    entropy = _entropy(moments)
    loss = np.empty((len(moments), len(moments)))

    def price(row: int) -> None:
        joined = _entropy(moments + moments[row]) - entropy - entropy[row]
        loss[row] = loss[:, row] = np.where(alive, joined, np.inf)
        loss[row, row] = np.inf

    for row in range(len(moments)):
        price(row)
    for _ in range(len(moments) - size):
        kept, dropped = divmod(int(loss.argmin()), len(loss))
        moments[kept] += moments[dropped]
        entropy[kept] = _entropy(moments[[kept]])[0]
        alive[dropped] = False
        loss[dropped] = loss[:, dropped] = np.inf
        price(kept)
    return moments[alive]
