"""The subspace Gaussian mixture model (Povey and others, 2011), in flat arrays.

Every sub-state `m` is a mixture of the same Gaussians `i`, described by one vector `v[m]`. For a
speaker with the vector `s`::

    mean[m, i]   = M[i] @ v[m] + N[i] @ s
    weight[m, i] = softmax over i of (w[i] @ v[m] + u[i] @ s)

The covariance depends on `i` alone. Sub-states belong to groups, and each pdf mixes all those of
one group with weights of its own, `c`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Ints, Longs
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.gmm.full import TINY, FullGmm, all_finite, check_offsets, cholesky, log_normalizers
from kaldipy.gmm.pairs import ragged_range

_LARGEST = 1e9  # products of larger parameters overflow float32


class Speaker(NamedTuple):
    """What a speaker's vector does to a model. Made by `AmSgmm.speaker`.

    Attributes:
        vector: (speaker_dim,).
        shifts: (num_gaussians, dim), added to the means.
        boosts: (num_gaussians,), added to the logarithms of the weights.
        log_totals: (num_substates,), the logarithm of what each one's weights then sum to.
    """

    vector: Floats
    shifts: Floats
    boosts: Floats
    log_totals: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class AmSgmm:
    """An SGMM. Never changed in place: `dataclasses.replace` makes a new one.

    Attributes:
        ubm: Selects the Gaussians of each frame.
        precisions: (num_gaussians, dim, dim), the inverse covariances.
        mean_projections: `M`, (num_gaussians, dim, phone_dim).
        weight_projections: `w`, (num_gaussians, phone_dim).
        speaker_projections: `N`, (num_gaussians, dim, speaker_dim); `speaker_dim` may be 0.
        speaker_weight_projections: `u`, (num_gaussians, speaker_dim), or None.
        vectors: `v`, (num_substates, phone_dim).
        offsets: (num_groups + 1,); group `g` has the sub-states ``offsets[g]:offsets[g + 1]``.
        groups: (num_pdfs,), the group of each pdf.
        substate_weights: `c`; pdf `p` has the *terms* ``term_offsets[p]:term_offsets[p + 1]``.
    """

    ubm: FullGmm
    precisions: Floats
    mean_projections: Floats
    weight_projections: Floats
    speaker_projections: Floats
    speaker_weight_projections: Floats | None
    vectors: Floats
    offsets: Ints
    groups: Ints
    substate_weights: Floats

    def __post_init__(self) -> None:
        check_offsets(self.offsets, len(self.vectors), "group of pdfs", "sub-state")
        if np.unique(self.groups).tolist() != list(range(self.num_groups)):
            raise KaldipyError(
                f"the pdfs must use each of the {self.num_groups} groups, and no other"
            )
        size, dim = self.num_gaussians, self.dim
        shapes = {
            "precisions": (size, dim, dim),
            "mean_projections": (size, dim, self.phone_dim or 1),
            "weight_projections": (size, self.phone_dim),
            "speaker_projections": (size, dim, self.speaker_dim),
            "speaker_weight_projections": (size, self.speaker_dim),
            "vectors": (self.num_substates, self.phone_dim),
            "substate_weights": (int(self.term_offsets[-1]),),
        }
        for name, shape in shapes.items():
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checked(name.replace("_", " "), values, shape))
        if self.substate_weights.min() < 0:
            raise KaldipyError("a sub-state has a negative weight")
        _ = self.factors

    @property
    def num_pdfs(self) -> int:
        """The number of pdfs."""
        return len(self.groups)

    @property
    def num_groups(self) -> int:
        """The number of groups of pdfs that share sub-states."""
        return len(self.offsets) - 1

    @property
    def num_substates(self) -> int:
        """The number of sub-states in all groups together."""
        return len(self.vectors)

    @property
    def num_gaussians(self) -> int:
        """The number of Gaussians in each sub-state."""
        return self.ubm.num_gaussians

    @property
    def dim(self) -> int:
        """The feature dimension."""
        return self.ubm.dim

    @property
    def phone_dim(self) -> int:
        """The dimension of the sub-states' vectors."""
        return int(self.vectors.shape[1])

    @property
    def speaker_dim(self) -> int:
        """The dimension of the speakers' vectors; 0 if there are none."""
        return int(self.speaker_projections.shape[2])

    @cached_property
    def term_offsets(self) -> Longs:
        """Where each pdf's part of `substate_weights` begins, (num_pdfs + 1,)."""
        return np.append(0, np.cumsum(np.diff(self.offsets)[self.groups], dtype=np.int64))

    @cached_property
    def term_substates(self) -> Longs:
        """The sub-state that each of `substate_weights` belongs to."""
        return ragged_range(self.offsets[self.groups], np.diff(self.term_offsets))

    @cached_property
    def factors(self) -> Floats:
        """Lower triangles `L` with ``L @ L.T`` the precisions."""
        return cholesky(self.precisions)

    @cached_property
    def frame_projections(self) -> Floats:
        """``precisions @ M``: it turns a frame into its term that is linear in `v`."""
        return self.precisions @ self.mean_projections

    @cached_property
    def frame_matrices(self) -> Floats:
        """`factors` beside `frame_projections`, so that one product gives a frame's terms."""
        return np.concatenate([self.factors, self.frame_projections], axis=2)

    @cached_property
    def metrics(self) -> Doubles:
        """``M.T @ precisions @ M``: how far a change of `v` moves each Gaussian's mean."""
        whitened = self.factors.mT.astype(np.float64) @ self.mean_projections.astype(np.float64)
        return whitened.mT @ whitened

    @cached_property
    def log_weights(self) -> Floats:
        """The logarithms of the Gaussians' weights, (num_substates, num_gaussians)."""
        return log_softmax(self.vectors @ self.weight_projections.T)

    @cached_property
    def weights(self) -> Floats:
        """The Gaussians' weights, (num_substates, num_gaussians)."""
        return safe_exp(self.log_weights)

    @cached_property
    def normalizers(self) -> Floats:
        """Each weighted log-likelihood at the origin, (num_substates, num_gaussians)."""
        rows, columns = np.tril_indices(self.phone_dim)
        forms = self.metrics[:, rows, columns] * np.where(rows == columns, -0.5, -1.0)
        normalizers = self.log_weights + log_normalizers(self.factors).astype(np.float32)
        for block in blocks(self.num_substates):
            normalizers[block] += pair_products(self.vectors[block].astype(np.float64)) @ forms.T
        return normalizers

    def speaker(self, vector: Array | None = None) -> Speaker:
        """Work out the effect of a speaker's vector. None, or an empty one, is the zero vector."""
        if vector is None or not len(vector):
            vector = np.zeros(self.speaker_dim)
        if vector.shape != (self.speaker_dim,) or not all_finite(vector):
            raise MismatchError(
                f"a speaker's vector has dimension {len(vector)} where the model needs "
                f"{self.speaker_dim}, or is not finite; estimate it again with this model"
            )
        vector = _checked("speaker's numbers", vector, vector.shape)
        boosts = np.zeros(self.num_gaussians, np.float32)
        log_totals = np.zeros(self.num_substates, np.float32)
        if self.speaker_weight_projections is not None and vector.any():
            boosts = self.speaker_weight_projections @ vector
            boosts -= boosts.max()  # only their differences matter
            log_totals = np.log(self.weights @ safe_exp(boosts))
        return Speaker(vector, self.speaker_projections @ vector, boosts, log_totals)

    def term_log_weights(self, speaker: Speaker) -> Floats:
        """The logarithms of `substate_weights`, less the speaker's `log_totals`."""
        own = np.log(np.maximum(self.substate_weights, TINY))
        return own - speaker.log_totals[self.term_substates]

    def substate_counts(self, occupancy: Array) -> Doubles:
        """Share each pdf's frame count among the sub-states by their weights."""
        if occupancy.shape != (self.num_pdfs,) or not (
            all_finite(occupancy) and occupancy.min() >= 0
        ):
            raise MismatchError(
                f"the {occupancy.size} occupation counts are not valid for {self.num_pdfs} pdfs; "
                "use the counts that were written with this model"
            )
        counts = np.repeat(occupancy, np.diff(self.term_offsets)) * self.substate_weights
        return np.bincount(self.term_substates, counts).astype(np.float64)


def blocks(size: int, length: int = 1024) -> list[slice]:
    """Cut a range into pieces whose temporaries stay small."""
    return [slice(first, min(first + length, size)) for first in range(0, size, length)]


def pair_products(vectors: Array) -> Array:
    """The lower triangle of each row's outer product with itself, (rows, d (d + 1) / 2)."""
    rows, columns = np.tril_indices(vectors.shape[1])
    across = np.ascontiguousarray(vectors.T)
    return (across[rows] * across[columns]).T


def safe_exp(logs: Floats) -> Floats:
    """Exponentials that are never denormal, since those slow matrix products a hundredfold."""
    return np.exp(np.maximum(logs, -30))


def log_softmax(logits: Floats) -> Floats:
    """Shift each row so that its exponentials sum to one."""
    logits = logits - logits.max(axis=-1, keepdims=True)
    logits -= np.log(safe_exp(logits).sum(axis=-1, keepdims=True))
    return logits


def _checked(name: str, values: Array, shape: tuple[int, ...]) -> Floats:
    if values.shape != shape:
        raise KaldipyError(f"the {name} have shape {values.shape} where {shape} is needed")
    if not np.abs(values).max(initial=0) < _LARGEST:
        raise KaldipyError(f"the {name} are not finite, or far too large")
    return np.ascontiguousarray(values, np.float32)
