"""The acoustic model: one mixture of diagonal Gaussians per pdf-id, in flat arrays."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Array, Doubles, Floats, Ints
from kaldipy.errors import FormatError, KaldipyError, MismatchError, UsageError
from kaldipy.io.serial import Reader, Writer

_Mixture = tuple[Floats, Floats, Floats, Floats]


@dataclass(frozen=True, eq=False)
class AmDiagGmm:
    """Mixtures of diagonal Gaussians. Never changed in place: updates return a new model.

    Gaussian `g` gives the frame `x` the weighted log-likelihood
    `gconsts[g] + means_invvars[g] @ x - 0.5 * inv_vars[g] @ x**2`.

    Attributes:
        offsets: int32 (num_pdfs + 1,); pdf `p` owns Gaussians `offsets[p]:offsets[p + 1]`.
        weights: float32 (num_gaussians,), the mixture weights.
        gconsts: float32 (num_gaussians,), each log-likelihood at the origin, weight included.
        means_invvars: float32 (num_gaussians, dim), means divided by variances.
        inv_vars: float32 (num_gaussians, dim), inverse variances.
    """

    offsets: Ints
    weights: Floats
    gconsts: Floats
    means_invvars: Floats
    inv_vars: Floats

    @classmethod
    def from_moments(
        cls, offsets: ArrayLike, weights: ArrayLike, means: ArrayLike, variances: ArrayLike
    ) -> AmDiagGmm:
        """Build a model from weights (num_gaussians,), means and variances (num_gaussians, dim)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            inv_vars = 1.0 / np.asarray(variances)
            return cls.from_natural(offsets, weights, np.asarray(means) * inv_vars, inv_vars)

    @classmethod
    def from_natural(
        cls, offsets: ArrayLike, weights: ArrayLike, means_invvars: ArrayLike, inv_vars: ArrayLike
    ) -> AmDiagGmm:
        """Build a model from the stored parameters: check them and derive `gconsts`."""
        bounds = np.ascontiguousarray(offsets, np.int32)
        priors, linear, precisions = (
            np.ascontiguousarray(array, np.float32) for array in (weights, means_invvars, inv_vars)
        )
        _check_shapes(bounds, priors, linear, precisions)
        with np.errstate(all="ignore"):
            per_dimension = np.log(precisions) - linear * linear / precisions
            at_origin = 0.5 * per_dimension.sum(axis=1, dtype=np.float64)
            gconsts = np.log(priors) + at_origin - 0.5 * linear.shape[1] * math.log(2 * math.pi)
        broken = ~(np.isfinite(at_origin) & np.isfinite(priors) & (priors >= 0))
        if broken.any():
            pdf = np.searchsorted(bounds, broken.argmax(), side="right") - 1
            raise KaldipyError(
                f"pdf {pdf} has a Gaussian with a negative weight, a variance that is not "
                "positive or a parameter that is not finite"
            )
        return cls(bounds, priors, gconsts.astype(np.float32), linear, precisions)

    @classmethod
    def read(cls, reader: Reader) -> AmDiagGmm:
        """Read the part of a Kaldi model file that follows the transition model."""
        reader.expect("<DIMENSION>")
        dim = reader.size()
        reader.expect("<NUMPDFS>")
        mixtures = [_read_mixture(reader, dim) for _ in range(reader.size())]
        if not mixtures:
            raise reader.error("the model has no pdfs")
        return cls._from_stored(mixtures, reader.source)

    @classmethod
    def read_mixture(cls, reader: Reader) -> AmDiagGmm:
        """Read a lone mixture, such as a diagonal UBM, as a model of one pdf."""
        return cls._from_stored([_read_mixture(reader)], reader.source)

    @classmethod
    def _from_stored(cls, mixtures: list[_Mixture], source: str) -> AmDiagGmm:
        offsets = np.cumsum([0] + [len(mixture[0]) for mixture in mixtures])
        stored, weights, means_invvars, inv_vars = map(np.concatenate, zip(*mixtures, strict=True))
        try:
            model = cls.from_natural(offsets, weights, means_invvars, inv_vars)
        except KaldipyError as error:
            raise FormatError(f"{source}: {error}") from None
        # The stored gconsts are redundant and may be stale. Those that differ only by rounding
        # are kept, so that a model is written back byte for byte.
        current = np.isclose(stored, model.gconsts, rtol=1e-5, atol=1e-4)
        return replace(model, gconsts=np.where(current, stored, model.gconsts))

    def write(self, writer: Writer) -> None:
        """Write what `read` reads."""
        writer.token("<DIMENSION>")
        writer.int32(self.dim)
        writer.token("<NUMPDFS>")
        writer.int32(self.num_pdfs)
        for pdf in range(self.num_pdfs):
            self.write_mixture(writer, pdf)

    def write_mixture(self, writer: Writer, pdf: int = 0) -> None:
        """Write one pdf as `read_mixture` reads it."""
        rows = self.gaussians(pdf)
        writer.token("<DiagGMM>")
        writer.text("\n")
        writer.token("<GCONSTS>")
        writer.vector(self.gconsts[rows])
        writer.token("<WEIGHTS>")
        writer.vector(self.weights[rows])
        writer.token("<MEANS_INVVARS>")
        writer.matrix(self.means_invvars[rows])
        writer.token("<INV_VARS>")
        writer.matrix(self.inv_vars[rows])
        writer.token("</DiagGMM>")
        writer.text("\n")

    @property
    def num_pdfs(self) -> int:
        """The number of mixtures."""
        return len(self.offsets) - 1

    @property
    def num_gaussians(self) -> int:
        """The number of Gaussians in all mixtures together."""
        return len(self.weights)

    @property
    def dim(self) -> int:
        """The feature dimension."""
        return int(self.inv_vars.shape[1])

    @property
    def sizes(self) -> Ints:
        """The number of Gaussians of each pdf, (num_pdfs,)."""
        return np.diff(self.offsets)

    @property
    def pdf_of_gaussian(self) -> Ints:
        """The pdf-id that owns each Gaussian, (num_gaussians,)."""
        return np.repeat(np.arange(self.num_pdfs, dtype=np.int32), self.sizes)

    @property
    def means(self) -> Doubles:
        """The means, (num_gaussians, dim)."""
        return np.divide(self.means_invvars, self.inv_vars, dtype=np.float64)

    @property
    def variances(self) -> Doubles:
        """The variances, (num_gaussians, dim)."""
        return np.reciprocal(self.inv_vars, dtype=np.float64)

    @cached_property
    def coefficients(self) -> Floats:
        """Rows whose product with `[x, x², 1]` is a log-likelihood, (num_gaussians, 2 dim + 1)."""
        # A weight of zero has a gconst of minus infinity, which matrix products do not survive.
        constants = np.maximum(self.gconsts, np.float32(-1e20))
        return np.column_stack([self.means_invvars, self.inv_vars * np.float32(-0.5), constants])

    def gaussians(self, pdf: int) -> slice:
        """The rows that belong to one pdf."""
        return slice(int(self.offsets[pdf]), int(self.offsets[pdf + 1]))

    def check_features(self, features: Array) -> None:
        """Raise unless `features` is a (frames, dim) matrix of this model's dimension."""
        if features.ndim != 2 or features.shape[1] != self.dim:
            raise MismatchError(
                f"the features have dimension {features.shape[-1]} but the model has {self.dim}; "
                "apply the deltas or transform that the model was trained with"
            )

    def boosted(self, pdfs: Iterable[int], factor: float) -> AmDiagGmm:
        """Return the model with the likelihoods of `pdfs` multiplied by `factor`."""
        if not 0 < factor < math.inf:
            raise UsageError(f"the boost must be a positive number, not {factor}")
        chosen = np.isin(self.pdf_of_gaussian, list(pdfs))
        scale = np.where(chosen, factor, 1.0).astype(np.float32)
        return replace(self, weights=self.weights * scale, gconsts=self.gconsts + np.log(scale))

    def with_means(self, means: ArrayLike) -> AmDiagGmm:
        """Return the model with other means, (num_gaussians, dim)."""
        linear = np.asarray(means) * self.inv_vars
        return self.from_natural(self.offsets, self.weights, linear, self.inv_vars)


def _read_mixture(reader: Reader, dim: int | None = None) -> _Mixture:
    """One pdf's gconsts (NaN where the file has none), weights, means_invvars and inv_vars."""
    old_style = reader.peek_token() == "<DiagGMMBegin>"
    reader.expect("<DiagGMMBegin>" if old_style else "<DiagGMM>")
    gconsts = np.empty(0, np.float32)
    if reader.peek_token() == "<GCONSTS>":
        reader.token()
        gconsts = reader.vector()
    reader.expect("<WEIGHTS>")
    weights = reader.vector()
    reader.expect("<MEANS_INVVARS>")
    means_invvars = reader.matrix()
    reader.expect("<INV_VARS>")
    inv_vars = reader.matrix()
    reader.expect("<DiagGMMEnd>" if old_style else "</DiagGMM>")
    dim = inv_vars.shape[1] if dim is None else dim
    if not means_invvars.shape == inv_vars.shape == (len(weights), dim):
        raise reader.error(
            f"a mixture of {len(weights)} weights and dimension {dim} has means "
            f"{means_invvars.shape} and variances {inv_vars.shape}; the file is corrupt"
        )
    if len(gconsts) != len(weights):
        gconsts = np.full_like(weights, np.nan)
    return gconsts, weights, means_invvars, inv_vars


def _check_shapes(
    offsets: Ints,
    weights: Floats,
    means_invvars: Floats,
    inv_vars: Floats,
) -> None:
    if inv_vars.ndim != 2 or inv_vars.shape != means_invvars.shape or inv_vars.shape[1] == 0:
        raise KaldipyError(
            f"means {means_invvars.shape} and variances {inv_vars.shape} must be matrices "
            "of one shape"
        )
    if weights.shape != inv_vars.shape[:1]:
        raise KaldipyError(f"there are {weights.size} weights for {len(inv_vars)} Gaussians")
    if len(offsets) < 2 or offsets[0] or offsets[-1] != len(weights) or np.diff(offsets).min() < 1:
        raise KaldipyError("a model needs at least one pdf, and each pdf at least one Gaussian")
