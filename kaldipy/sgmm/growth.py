"""SGMM initialisation from a UBM, sub-state splitting and subspace growth."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Ints
from kaldipy.errors import FormatError
from kaldipy.gmm.full import TINY, FullGmm
from kaldipy.gmm.mixing import allocate
from kaldipy.options import option, require
from kaldipy.sgmm.model import AmSgmm

MAX_SUBSPACE_DIM = 256


@dataclass(frozen=True)
class InitOptions:
    """The shape of a new SGMM."""

    phn_space_dim: int = option(
        0, "Dimension of the sub-states' vectors (0: the features' plus 1)."
    )
    spk_space_dim: int = option(0, "Dimension of the speakers' vectors (0: there are none).")
    spk_dep_weights: bool = option(False, "Let a speaker's vector change the weights as well.")
    self_weight: float = option(
        1.0, "Below 1, each pdf of a group starts with a sub-state of its own, of this weight."
    )

    def __post_init__(self) -> None:
        require(0 < self.self_weight <= 1, "--self-weight must lie above 0 and be at most 1")


@dataclass(frozen=True)
class SplitOptions:
    """How many sub-states a model should have, and how they are shared among its groups."""

    split_substates: int = option(0, "Split sub-states until there are this many (0: do not).")
    power: float = option(0.2, "A group's share grows as its count to this power.")
    min_count: float = option(40.0, "Give a group no more than one sub-state per this many frames.")
    perturb_factor: float = option(0.01, "Standard deviations by which the halves move apart.")
    max_cond_split: float = option(100.0, "Largest ratio of that movement's variances.")

    def __post_init__(self) -> None:
        require(0 <= self.power <= 1, "--power must lie between 0 and 1")
        require(self.max_cond_split >= 1, "--max-cond-split must be at least 1")


def initial_sgmm(ubm: FullGmm, groups: Ints, options: InitOptions | None = None) -> AmSgmm:
    """Make a model in which every pdf equals the UBM. `groups` (num_pdfs,) numbers them from 0."""
    options = options or InitOptions()
    if not len(groups) or groups.min() < 0 or groups.max() >= len(groups):
        raise FormatError("the map from pdfs to groups must number the groups from 0, with no gap")
    sizes, weights = _first_substates(groups, options.self_weight)
    model = AmSgmm(
        ubm=ubm,
        precisions=ubm.precisions,
        mean_projections=ubm.means.astype(np.float32)[:, :, None],
        weight_projections=np.log(np.maximum(ubm.weights * len(ubm.weights), TINY))[:, None],
        speaker_projections=np.empty((ubm.num_gaussians, ubm.dim, 0), np.float32),
        speaker_weight_projections=None,
        vectors=np.ones((sizes.sum(), 1), np.float32),
        offsets=np.append(0, np.cumsum(sizes)).astype(np.int32),
        groups=groups,
        substate_weights=weights,
    )
    model = with_phone_dim(model, options.phn_space_dim or ubm.dim + 1)
    return with_speaker_dim(model, options.spk_space_dim, weights=options.spk_dep_weights)


def with_phone_dim(model: AmSgmm, dim: int) -> AmSgmm:
    """Enlarge the phonetic subspace. No likelihood changes."""
    check_subspace_dim("phonetic", model.phone_dim, dim)
    return replace(
        model,
        mean_projections=_with_directions(model.mean_projections, model.ubm, dim),
        weight_projections=_padded(model.weight_projections, dim),
        vectors=_padded(model.vectors, dim),
    )


def with_speaker_dim(model: AmSgmm, dim: int, *, weights: bool = False) -> AmSgmm:
    """Enlarge the speaker subspace, or with 0 remove it. `weights` adds `u` if it is missing.

    Speakers' vectors keep their meaning if they are padded with zeros.
    """
    if dim == 0:
        none = model.speaker_projections[:, :, :0]
        return replace(model, speaker_projections=none, speaker_weight_projections=None)
    check_subspace_dim("speaker", model.speaker_dim, dim)
    boosts = model.speaker_weight_projections
    if boosts is None and weights:
        boosts = np.empty((model.num_gaussians, 0), np.float32)
    return replace(
        model,
        speaker_projections=_with_directions(model.speaker_projections, model.ubm, dim),
        speaker_weight_projections=None if boosts is None else _padded(boosts, dim),
    )


def split_substates(
    model: AmSgmm, occupancy: Array, options: SplitOptions, *, seed: int = 0
) -> AmSgmm:
    """Split each group's busiest sub-state, again and again, given each pdf's frame count."""
    counts, old_sizes = model.substate_counts(occupancy), np.diff(model.offsets)
    by_group = np.bincount(model.groups, occupancy)
    wanted = allocate(by_group, options.split_substates, options.power, options.min_count)
    sizes = np.maximum(wanted, old_sizes)
    if np.array_equal(sizes, old_sizes):
        return model
    offsets = np.append(0, np.cumsum(sizes)).astype(np.int32)
    parents, shares = np.empty(offsets[-1], np.int64), np.ones(offsets[-1])
    noise = np.random.default_rng(seed).standard_normal((offsets[-1], model.phone_dim))
    moves = np.zeros_like(noise)
    for group, (first, end) in enumerate(pairwise(offsets)):
        fresh = first + old_sizes[group]
        parents[first:fresh] = range(model.offsets[group], model.offsets[group + 1])
        for child in range(fresh, end):
            split = first + np.argmax(counts[parents[first:child]] * shares[first:child])
            parents[child] = parents[split]
            shares[child] = shares[split] = shares[split] / 2
            moves[child], moves[split] = moves[split] + noise[child], moves[split] - noise[child]
    moves = options.perturb_factor * moves @ _unit_steps(model, counts, options.max_cond_split)
    weights = []
    for pdf, group in enumerate(model.groups):
        own = slice(offsets[group], offsets[group + 1])
        terms = model.term_offsets[pdf] + parents[own] - model.offsets[group]
        weights.append(model.substate_weights[terms] * shares[own])
    vectors = (model.vectors[parents] + moves).astype(np.float32)
    return replace(
        model, vectors=vectors, offsets=offsets, substate_weights=np.concatenate(weights)
    )


def discriminants(within: Doubles, between: Doubles) -> tuple[Doubles, Doubles]:
    """Directions (columns) of unit variance `within`, and their variances `between`, falling."""
    root = np.linalg.cholesky(within)
    whitener = np.linalg.inv(root)
    spreads, directions = np.linalg.eigh(whitener @ between @ whitener.T)
    return root @ directions[:, ::-1], spreads[::-1]


def _first_substates(groups: Ints, self_weight: float) -> tuple[Array, Floats]:
    """The number of sub-states in each group, and all pdfs' weights."""
    if self_weight == 1:
        return np.ones(groups.max() + 1, np.int32), np.ones(len(groups), np.float32)
    sizes, seen = np.bincount(groups), np.zeros(len(groups), np.int64)
    weights = []
    for group in groups:
        row = np.full(sizes[group], (1 - self_weight) / max(sizes[group] - 1, 1), np.float32)
        row[seen[group]] = self_weight
        seen[group] += 1
        weights.append(row / row.sum())
    return sizes, np.concatenate(weights)


def check_subspace_dim(name: str, old: int, new: int) -> None:
    """Raise unless a subspace can grow from `old` dimensions to `new`."""
    require(
        old <= new <= MAX_SUBSPACE_DIM,
        f"the {name} subspace cannot have dimension {new}; give {old} to {MAX_SUBSPACE_DIM}",
    )


def _padded(rows: Floats, width: int) -> Floats:
    return np.pad(rows, ((0, 0), (0, width - rows.shape[1])))


def _with_directions(projections: Floats, ubm: FullGmm, width: int) -> Floats:
    """Add columns: first the directions in which the UBM's means differ most, then random ones."""
    count, weights = width - projections.shape[2], ubm.weights + TINY
    within = np.average(ubm.covariances, axis=0, weights=weights)
    centred = ubm.means - np.average(ubm.means, axis=0, weights=weights)
    directions, _ = discriminants(within, (centred.T * weights) @ centred)
    mixtures = np.random.default_rng(width).standard_normal((len(weights), ubm.dim, count))
    mixtures /= np.sqrt(ubm.dim)
    mixtures[:, :, : ubm.dim] = np.eye(ubm.dim)[:, :count]
    return np.concatenate([projections, directions @ mixtures], axis=2, dtype=np.float32)


def _unit_steps(model: AmSgmm, counts: Doubles, max_condition: float) -> Doubles:
    """Turns white noise into changes of `v` that move the means by about as many deviations."""
    by_gaussian = counts.astype(np.float32) @ model.weights
    values, vectors = np.linalg.eigh(np.average(model.metrics, axis=0, weights=by_gaussian + TINY))
    # One direction, which scales the means themselves, is far stiffer than all the others.
    floor = max(np.median(values) / max_condition, TINY)
    return (vectors / np.sqrt(np.maximum(values, floor))).T
