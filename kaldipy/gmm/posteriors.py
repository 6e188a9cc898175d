"""Per-frame posteriors of pdfs, and of their Gaussians."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Array, Floats, Ints, Longs
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import Codec, Posterior
from kaldipy.io.serial import Reader, Writer


@dataclass(frozen=True, eq=False)
class PdfPosteriors:
    """Entries (frame, pdf, weight), sorted by pdf so that its frames can be scored together.

    The frames may be those of many utterances, end to end. Build one with a `from_` method.

    Attributes:
        num_frames: The number of feature rows that the entries refer to.
        frames: int32 (num_entries,).
        pdfs: int32 (num_entries,), ascending.
        weights: float32 (num_entries,).
    """

    num_frames: int
    frames: Ints
    pdfs: Ints
    weights: Floats

    @classmethod
    def from_alignment(cls, pdfs: Array, weights: ArrayLike = 1.0) -> PdfPosteriors:
        """From one pdf-id per frame, and a weight for each frame or for all."""
        return cls.from_entries(len(pdfs), np.arange(len(pdfs), dtype=np.int32), pdfs, weights)

    @classmethod
    def from_posterior(cls, posterior: Posterior, transitions: TransitionModel) -> PdfPosteriors:
        """From posteriors of transition-ids; those of one frame and one pdf are added."""
        ids, limit = posterior.ids, transitions.num_transition_ids
        if len(ids) and not 1 <= ids.min() <= ids.max() <= limit:
            raise MismatchError(
                f"a transition-id is outside the model's 1 to {limit}; "
                "use the model that the alignments or lattices were made with"
            )
        frames, pdfs, weights = posterior.frames, transitions.pdf[ids], posterior.weights
        if np.diff(posterior.offsets).max(initial=0) > 1:
            keys = frames.astype(np.int64) * transitions.num_pdfs + pdfs
            _, first, group = np.unique(keys, return_index=True, return_inverse=True)
            frames, pdfs, weights = frames[first], pdfs[first], np.bincount(group, weights)
        return cls.from_entries(len(posterior), frames, pdfs, weights)

    @classmethod
    def concatenate(cls, parts: Sequence[PdfPosteriors]) -> PdfPosteriors:
        """Join the posteriors of utterances whose features are put end to end."""
        starts = np.cumsum([0] + [part.num_frames for part in parts])
        return cls.from_entries(
            int(starts[-1]),
            np.concatenate([part.frames + start for part, start in zip(parts, starts)]),
            np.concatenate([part.pdfs for part in parts]),
            np.concatenate([part.weights for part in parts]),
        )

    @classmethod
    def from_entries(
        cls, num_frames: int, frames: ArrayLike, pdfs: ArrayLike, weights: ArrayLike
    ) -> PdfPosteriors:
        """From parallel arrays in any order. Entries of weight zero are left out."""
        rows, classes = np.asarray(frames, np.int32), np.asarray(pdfs, np.int32)
        amounts = np.broadcast_to(np.asarray(weights, np.float32), rows.shape)
        if not np.isfinite(amounts).all():
            raise KaldipyError("a posterior is not a finite number")
        # numpy sorts 16-bit keys in linear time.
        keys = classes.astype(np.uint16) if classes.max(initial=0) < 2**16 else classes
        order = np.argsort(keys, kind="stable")
        order = order[amounts[order] != 0]
        return cls(num_frames, rows[order], classes[order], amounts[order])

    @property
    def count(self) -> float:
        """The sum of the weights."""
        return float(self.weights.sum(dtype=np.float64))

    def pruned(self, threshold: float, *, seed: int = 0) -> PdfPosteriors:
        """Return fewer entries with the same expected weights; see `random_prune`."""
        weights = random_prune(self.weights, threshold, seed=seed)
        kept = weights != 0
        return PdfPosteriors(self.num_frames, self.frames[kept], self.pdfs[kept], weights[kept])

    def check(self, features: Array, num_pdfs: int) -> None:
        """Raise unless every entry names a row of `features` and a pdf below `num_pdfs`."""
        if len(features) != self.num_frames:
            raise MismatchError(
                f"the alignment or posterior has {self.num_frames} frames "
                f"but the features have {len(features)}"
            )
        if not len(self.pdfs) == len(self.frames) == len(self.weights):
            raise KaldipyError("frames, pdf-ids and weights differ in number")
        for name, values, limit in (
            ("pdf-id", self.pdfs, num_pdfs),
            ("frame", self.frames, self.num_frames),
        ):
            if len(values) and not 0 <= values.min() <= values.max() < limit:
                raise MismatchError(f"a posterior names a {name} outside 0 to {limit - 1}")


@dataclass(frozen=True, eq=False)
class GaussianPosteriors:
    """Gaussian-level posteriors (Kaldi's gpost) for each entry of `entries`.

    Attributes:
        entries: The frames and pdfs.
        starts: int64 (num_entries + 1,); entry `e` owns `values[starts[e]:starts[e + 1]]`.
        values: float32, one weight per Gaussian of the entry's pdf.
        log_likelihood: The weighted log-likelihood of the frames, where it is known.
    """

    entries: PdfPosteriors
    starts: Longs
    values: Floats
    log_likelihood: float = 0.0

    @classmethod
    def read(cls, reader: Reader) -> GaussianPosteriors:
        """Read Kaldi's form: for each frame, pairs of a pdf-id and a vector."""
        num_frames = reader.size()
        rows = [
            (reader.size(), frame, reader.vector())
            for frame in range(num_frames)
            for _ in range(reader.size())
        ]
        rows.sort(key=lambda row: row[0])
        pdfs, frames = (np.array([row[place] for row in rows], np.int32) for place in (0, 1))
        starts = np.cumsum([0] + [len(row[2]) for row in rows])
        values = np.concatenate([np.empty(0, np.float32)] + [row[2] for row in rows])
        if not np.isfinite(values).all():
            raise reader.error("a posterior is not a finite number")
        weights = np.diff(np.append(0, values.cumsum(dtype=np.float64))[starts]).astype(np.float32)
        return cls(PdfPosteriors(num_frames, frames, pdfs, weights), starts, values)

    def write(self, writer: Writer) -> None:
        """Write what `read` reads, without the entries that are all zero."""
        by_frame: list[list[tuple[int, Floats]]] = [[] for _ in range(self.entries.num_frames)]
        vectors = np.split(self.values, self.starts[1:-1])
        for frame, pdf, vector in zip(self.entries.frames, self.entries.pdfs.tolist(), vectors):
            if vector.any():
                by_frame[frame].append((pdf, vector))
        writer.int32(len(by_frame))
        for pairs in by_frame:
            writer.int32(len(pairs))
            for pdf, vector in pairs:
                writer.int32(pdf)
                writer.vector(vector)
        writer.text("\n")

    def pruned(self, threshold: float, *, seed: int = 0) -> GaussianPosteriors:
        """Return more zeros with the same expected values; see `random_prune`."""
        return replace(self, values=random_prune(self.values, threshold, seed=seed))

    def check(self, model: AmDiagGmm, features: Array) -> None:
        """Raise unless these posteriors fit `features` and the Gaussians of `model`."""
        model.check_features(features)
        self.entries.check(features, model.num_pdfs)
        expected = _value_starts(model, self.entries)
        if not np.array_equal(self.starts, expected) or len(self.values) != expected[-1]:
            raise MismatchError(
                "the Gaussian posteriors come from a model with other numbers of Gaussians; "
                "use the model's own alignment model to make them"
            )

    def nonzero(self, model: AmDiagGmm) -> tuple[Ints, Longs, Floats]:
        """The frame, the Gaussian's row in `model` and the weight of each value but the zeros."""
        places = np.flatnonzero(self.values)
        entry = np.searchsorted(self.starts, places, side="right") - 1
        gaussians = model.offsets[self.entries.pdfs[entry]] + places - self.starts[entry]
        return self.entries.frames[entry], gaussians, self.values[places]


GAUSSIAN_POSTERIOR = Codec(
    "Gaussian posterior", GaussianPosteriors.read, lambda writer, value: value.write(writer)
)


def gaussian_posteriors(
    model: AmDiagGmm, features: Floats, posteriors: PdfPosteriors
) -> GaussianPosteriors:
    """Compute Gaussian-level posteriors from pdf posteriors and `features` (frames, dim)."""
    from kaldipy.gmm import _sweeps  # imports numba

    model.check_features(features)
    posteriors.check(features, model.num_pdfs)
    starts = _value_starts(model, posteriors)
    values = np.empty(starts[-1], np.float32)
    sweep = _sweeps.prepare(model, features, posteriors.frames, posteriors.pdfs, posteriors.weights)
    log_likelihood = _sweeps.store_posteriors(sweep, values)
    return GaussianPosteriors(posteriors, starts, values, log_likelihood)


def random_prune(weights: Floats, threshold: float, *, seed: int = 0) -> Floats:
    """Round each weight below `threshold` to it or to zero, at random and without bias."""
    if threshold <= 0:
        return weights
    size = np.abs(weights)
    survives = np.random.default_rng(seed).random(len(weights), np.float32) * threshold < size
    return np.asarray(np.copysign(np.maximum(size, threshold), weights) * survives, np.float32)


def _value_starts(model: AmDiagGmm, entries: PdfPosteriors) -> Longs:
    return np.concatenate([[0], np.cumsum(model.sizes[entries.pdfs], dtype=np.int64)])
