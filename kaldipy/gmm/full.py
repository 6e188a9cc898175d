"""Gaussians with full covariances: one mixture (a UBM), or one for each pdf-id."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Array, Doubles, Floats, Ints
from kaldipy.errors import FormatError, KaldipyError, MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.pairs import Pairs
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import Reader, Writer, read_object, write_object
from kaldipy.io.streams import Name

TINY = 1e-30
"""Stands for a weight of zero, whose logarithm would not survive a matrix product."""

_LARGEST_FEATURE = 1e9  # squares of larger ones, times precisions, overflow float32


@dataclass(frozen=True, eq=False)
class FullGmm:
    """A mixture of full-covariance Gaussians. Never changed in place.

    Attributes:
        weights: float32 (num_gaussians,).
        means_invcovars: float32 (num_gaussians, dim), each mean times its precision matrix.
        precisions: float32 (num_gaussians, dim, dim), the inverse covariances.
    """

    weights: Floats
    means_invcovars: Floats
    precisions: Floats

    def __post_init__(self) -> None:
        size, dim = len(self.weights), self.means_invcovars.shape[-1]
        shapes = self.means_invcovars.shape, self.precisions.shape
        if not size * dim or shapes != ((size, dim), (size, dim, dim)):
            raise KaldipyError(
                f"{size} weights do not fit means {shapes[0]} or covariances {shapes[1]}"
            )
        if not (all_finite(self.weights, self.means_invcovars) and self.weights.min() >= 0):
            raise KaldipyError("a Gaussian has a negative weight or a parameter that is not finite")
        _ = self.factors

    @classmethod
    def from_moments(cls, weights: ArrayLike, means: Array, covariances: Array) -> FullGmm:
        """Build a mixture from means (num_gaussians, dim) and covariances."""
        precisions = invert(covariances)
        linear = np.einsum("gij,gj->gi", precisions, means)
        return cls(*(np.asarray(each, np.float32) for each in (weights, linear, precisions)))

    @classmethod
    def from_diagonal(cls, gmm: AmDiagGmm) -> FullGmm:
        """Take all the Gaussians of a diagonal model."""
        precisions = gmm.inv_vars[:, :, None] * np.eye(gmm.dim, dtype=np.float32)
        return cls(gmm.weights, gmm.means_invvars, precisions)

    @classmethod
    def read(cls, reader: Reader) -> FullGmm:
        """Read Kaldi's ``<FullGMM>``."""
        return _joined(reader, [_read_mixture(reader)])

    def write(self, writer: Writer, rows: slice = slice(None)) -> None:
        """Write what `read` reads: all the Gaussians, or some rows as a mixture of their own."""
        writer.token("<FullGMM>")
        writer.text("\n")
        writer.token("<GCONSTS>")
        writer.vector(self.gconsts[rows])
        writer.token("<WEIGHTS>")
        writer.vector(self.weights[rows])
        writer.token("<MEANS_INVCOVARS>")
        writer.matrix(self.means_invcovars[rows])
        writer.token("<INV_COVARS>")
        for precision in self.precisions[rows]:
            writer.symmetric(precision)
        writer.token("</FullGMM>")
        writer.text("\n")

    @property
    def num_gaussians(self) -> int:
        """The number of components."""
        return len(self.weights)

    @property
    def dim(self) -> int:
        """The feature dimension."""
        return int(self.precisions.shape[1])

    @cached_property
    def factors(self) -> Floats:
        """Lower triangles `L` with ``L @ L.T`` the precisions: ``x @ L`` is white."""
        return cholesky(self.precisions)

    @cached_property
    def means(self) -> Doubles:
        """The means, (num_gaussians, dim)."""
        linear = self.means_invcovars.astype(np.float64)[:, :, None]
        return np.asarray(np.linalg.solve(self.precisions, linear)[:, :, 0], np.float64)

    @property
    def covariances(self) -> Doubles:
        """The covariances, (num_gaussians, dim, dim)."""
        return invert(self.precisions)

    @cached_property
    def peaks(self) -> Floats:
        """Each Gaussian's weighted log-likelihood at its own mean."""
        peaks = np.log(np.maximum(self.weights, TINY)) + log_normalizers(self.factors)
        return peaks.astype(np.float32)

    @cached_property
    def gconsts(self) -> Floats:
        """Each Gaussian's weighted log-likelihood at the origin."""
        return (self.peaks - 0.5 * np.vecdot(self.means, self.means_invcovars)).astype(np.float32)

    @cached_property
    def diagonal(self) -> AmDiagGmm:
        """The mixture without its correlations, as a model of one pdf."""
        variances = np.einsum("gii->gi", self.covariances)
        return AmDiagGmm.from_moments([0, self.num_gaussians], self.weights, self.means, variances)

    def score_pairs(self, pairs: Pairs, gaussians: Array) -> Floats:
        """The weighted log-likelihoods of pairs that are centred on `means`, shaped as given."""
        distances, _ = pairs.distances(self.factors)
        return self.peaks[gaussians] - 0.5 * distances.reshape(gaussians.shape)


@dataclass(frozen=True, eq=False)
class AmFullGmm:
    """An acoustic model: pdf `p` is the mixture of `gaussians` ``offsets[p]:offsets[p + 1]``."""

    offsets: Ints
    gaussians: FullGmm

    def __post_init__(self) -> None:
        check_offsets(self.offsets, self.gaussians.num_gaussians, "pdf", "Gaussian")

    @classmethod
    def of_one(cls, gmm: FullGmm) -> AmFullGmm:
        """Treat a lone mixture, such as a UBM, as a model of one pdf."""
        return cls(np.array([0, gmm.num_gaussians], np.int32), gmm)

    @classmethod
    def from_diagonal(cls, gmm: AmDiagGmm) -> AmFullGmm:
        """Give the same likelihoods as a diagonal model."""
        return cls(gmm.offsets, FullGmm.from_diagonal(gmm))

    @classmethod
    def read(cls, reader: Reader) -> AmFullGmm:
        """Read the part of a model file that follows the transition model."""
        reader.expect("<AmFullGMM>", "<NUMPDFS>")
        mixtures = [_read_mixture(reader) for _ in range(reader.size())]
        reader.expect("</AmFullGMM>")
        offsets = np.cumsum([0] + [len(mixture[0]) for mixture in mixtures], dtype=np.int32)
        return cls(offsets, _joined(reader, mixtures))

    def write(self, writer: Writer) -> None:
        """Write what `read` reads."""
        writer.token("<AmFullGMM>", "<NUMPDFS>")
        writer.int32(self.num_pdfs)
        for first, end in zip(self.offsets, self.offsets[1:]):
            self.gaussians.write(writer, slice(first, end))
        writer.token("</AmFullGMM>")

    @property
    def num_pdfs(self) -> int:
        """The number of mixtures."""
        return len(self.offsets) - 1

    @property
    def dim(self) -> int:
        """The feature dimension."""
        return self.gaussians.dim


def read_full_model(name: Name) -> tuple[TransitionModel, AmFullGmm]:
    """Read a transition model and its full-covariance mixtures, text or binary."""

    def read(reader: Reader) -> tuple[TransitionModel, AmFullGmm]:
        transitions, model = TransitionModel.read(reader), AmFullGmm.read(reader)
        check_num_pdfs(reader.source, transitions, model.num_pdfs)
        return transitions, model

    return read_object(name, read)


def write_full_model(
    name: Name, transitions: TransitionModel, model: AmFullGmm, *, binary: bool = True
) -> None:
    """Write what `read_full_model` reads. Kaldi has no such file."""

    def write(writer: Writer) -> None:
        transitions.write(writer)
        model.write(writer)

    write_object(name, write, binary=binary)


def all_finite(*arrays: Array) -> bool:
    """Whether no array holds NaN or infinity."""
    return all(np.isfinite(array).all() for array in arrays)


def invert(matrices: Array) -> Doubles:
    """Invert symmetric matrices, keeping them exactly symmetric."""
    inverses = np.linalg.inv(matrices.astype(np.float64))
    return (inverses + inverses.mT) / 2


def cholesky(precisions: Floats) -> Floats:
    """Cholesky-factor precision matrices, or raise if one is not positive definite."""
    try:
        if all_finite(precisions):
            return np.linalg.cholesky(precisions)
    except np.linalg.LinAlgError:
        pass
    raise KaldipyError("a covariance matrix is not finite and positive definite")


def log_normalizers(factors: Floats) -> Doubles:
    """Each Gaussian's log-density at its mean, from the factors of its precision."""
    roots = np.einsum("gii->gi", factors).astype(np.float64)
    return np.log(roots).sum(axis=1) - 0.5 * roots.shape[1] * math.log(2 * math.pi)


def checked_features(features: Array, dim: int) -> Floats:
    """Return float32 (frames, dim) that kernels can take, or raise."""
    features = np.ascontiguousarray(features, np.float32)
    if not len(features):
        return features.reshape(0, dim)
    if features.ndim != 2 or features.shape[1] != dim:
        raise MismatchError(
            f"the features have dimension {features.shape[-1]} but the model has {dim}; "
            "apply the deltas or transform that the model was trained with"
        )
    if not -_LARGEST_FEATURE < features.min() <= features.max() < _LARGEST_FEATURE:
        raise FormatError("the features hold NaN or huge values; check the audio and front end")
    return features


def check_offsets(offsets: Ints, total: int, owner: str, part: str) -> None:
    """Raise unless `offsets` divide `total` parts among owners, with one at least for each."""
    if len(offsets) < 2 or offsets[0] or offsets[-1] != total or np.diff(offsets).min() < 1:
        raise KaldipyError(f"a model needs at least one {owner}, and each {owner} a {part}")


def check_num_pdfs(source: str, transitions: TransitionModel, num_pdfs: int) -> None:
    """Raise if the transition model of the file `source` uses more pdfs than there are."""
    if num_pdfs < transitions.num_pdfs:
        raise MismatchError(
            f"{source}: the transition model uses {transitions.num_pdfs} pdfs, "
            f"but there are only {num_pdfs}"
        )


def stacked(reader: Reader, arrays: Sequence[Array], shape: tuple[int, ...] | None = None) -> Array:
    """Stack arrays that were read from a file, all of which must have one shape."""
    if not arrays or {array.shape for array in arrays} != {shape or arrays[0].shape}:
        raise reader.error("matrices are missing or of the wrong size; the file is corrupt")
    return np.stack(arrays)


def _read_mixture(reader: Reader) -> tuple[Floats, Floats, Floats]:
    old_style = reader.one_of("<FullGMM>", "<FullGMMBegin>") == "<FullGMMBegin>"
    if reader.one_of("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
        reader.vector()  # they follow from the rest
        reader.expect("<WEIGHTS>")
    weights = reader.vector()
    reader.expect("<MEANS_INVCOVARS>")
    linear = reader.matrix()
    reader.expect("<INV_COVARS>")
    precisions = stacked(reader, [reader.symmetric() for _ in weights])
    reader.expect("<FullGMMEnd>" if old_style else "</FullGMM>")
    return weights, linear, precisions


def _joined(reader: Reader, mixtures: Sequence[tuple[Floats, Floats, Floats]]) -> FullGmm:
    if len({(linear.shape[1], each.shape[1]) for _, linear, each in mixtures}) != 1:
        raise reader.error("mixtures are missing or differ in dimension; the file is corrupt")
    try:
        return FullGmm(*map(np.concatenate, zip(*mixtures)))
    except KaldipyError as error:
        raise FormatError(f"{reader.source}: {error}; the file is corrupt") from None
