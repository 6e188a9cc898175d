"""The statistics for an SGMM's EM step, and Kaldi's accumulator file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Array, Doubles
from kaldipy.errors import MismatchError
from kaldipy.gmm.full import all_finite, stacked
from kaldipy.gmm.pairs import Pairs
from kaldipy.io.serial import Reader, Writer
from kaldipy.sgmm.files import read_sizes, write_section, write_sizes
from kaldipy.sgmm.frames import SgmmFrames, SgmmPosteriors
from kaldipy.sgmm.model import AmSgmm, safe_exp

_SIZES = ("NUMPDFS", "NUMGROUPS", "NUMGaussians", "FEATUREDIM", "PHONESPACEDIM", "SPKSPACEDIM")
_BY_SUBSTATE, _SYMMETRIC = ("gamma", "y", "a"), ("S", "R", "U")


@dataclass(frozen=True, eq=False)
class SgmmStats:
    """Sums over frames `x`, less their speaker's shifts, weighted by the posteriors. They add.

    `sums` has Kaldi's names; a file holds only those that its update flags need.

    ======= ======================== ===================================================
    gamma_c (terms,)                 frames of each term of each pdf
    gamma   (sub-states, Gaussians)  frames
    y       (sub-states, phone_dim)  ``x @ frame_projections``
    Y, S    (Gaussians, dim, …)      outer products of `x` with `v`, and with itself
    Z, R    (Gaussians, …, …)        of the speaker's offset with their vector; of that vector
    a       (sub-states, Gaussians)  frames, times the factor by which speakers scale the weight
    t, U    (Gaussians, …)           the gradient and the curvature for `u`
    ======= ======================== ===================================================

    Attributes:
        transitions: (num_transition_ids + 1,), the weight with which each was taken.
        sizes: The model's pdfs, groups, Gaussians, `dim`, `phone_dim` and `speaker_dim`.
        cuts: For the sums that are listed by pdf or group, where one ends and the next begins.
    """

    transitions: Doubles
    sums: Mapping[str, Array]
    log_likelihood: float
    num_frames: float
    sizes: tuple[int, ...]
    cuts: Mapping[str, Array]

    @property
    def occupancy(self) -> Doubles:
        """The frames of each pdf."""
        return np.add.reduceat(self.sums["gamma_c"], np.append(0, self.cuts["gamma_c"]))

    def check(self, model: AmSgmm) -> None:
        """Raise unless these statistics were gathered with a model of this shape."""
        shapes, cuts = _shapes(model), _cuts(model)
        if (
            self.sizes != _sizes(model)
            or any(values.shape != shapes[name] for name, values in self.sums.items())
            or any(not np.array_equal(places, cuts[name]) for name, places in self.cuts.items())
        ):
            raise MismatchError("the statistics were gathered with another model")

    def __add__(self, other: SgmmStats) -> SgmmStats:
        mine, theirs = (
            (each.sizes, len(each.transitions), {name: v.shape for name, v in each.sums.items()})
            for each in (self, other)
        )
        if mine != theirs:
            raise MismatchError("cannot add statistics of different models or update flags")
        return SgmmStats(
            self.transitions + other.transitions,
            {name: values + other.sums[name] for name, values in self.sums.items()},
            self.log_likelihood + other.log_likelihood,
            self.num_frames + other.num_frames,
            self.sizes,
            self.cuts,
        )

    @classmethod
    def read(cls, reader: Reader) -> SgmmStats:
        """Read Kaldi's accumulator file."""
        transitions = reader.vector(np.float64)
        reader.expect("<SGMMACCS>")
        sizes = tuple(read_sizes(reader, *(f"<{name}>" for name in _SIZES)))
        tokens = [f"<{name}>" for name in (*_BY_SUBSTATE, *_SYMMETRIC, "Y", "Z", "t", "gamma_c")]
        sums, cuts = {}, {}
        while (name := reader.one_of(*tokens, "<total_like>")[1:-1]) != "total_like":
            sums[name], lengths = _read_sum(reader, name, *sizes[:3])
            if lengths:
                cuts[name] = np.cumsum(lengths)[:-1]
        log_likelihood = reader.real()
        reader.expect("<total_frames>")
        num_frames = reader.real()
        reader.expect("</SGMMACCS>")
        counts = [sums[name] for name in ("gamma_c", "gamma", "a") if name in sums]
        if "gamma_c" not in sums or not all_finite(*sums.values()) or min(map(np.min, counts)) < 0:
            raise reader.error("statistics are missing, negative or not finite; gather them again")
        return cls(transitions, sums, log_likelihood, num_frames, sizes, cuts)

    def write(self, writer: Writer) -> None:
        """Write what `read` reads."""
        writer.vector(self.transitions)
        writer.token("<SGMMACCS>")
        write_sizes(writer, {f"<{name}>": size for name, size in zip(_SIZES, self.sizes)})
        for name, values in self.sums.items():
            parts = np.split(values, self.cuts[name]) if name in self.cuts else list(values)
            write = Writer.symmetric if name in _SYMMETRIC else Writer.matrix
            write = Writer.vector if name == "gamma_c" else write
            write_section(writer, f"<{name}>", write, [values] if name == "t" else parts)
        writer.token("<total_like>")
        writer.real(self.log_likelihood, double=True)
        writer.token("<total_frames>")
        writer.real(self.num_frames, double=True)
        writer.token("</SGMMACCS>")


class SgmmAccumulator:
    """Gathers `SgmmStats`. Each call costs some milliseconds, so pass a speaker at a time."""

    def __init__(self, model: AmSgmm) -> None:
        self._model, self._log_likelihood = model, 0.0
        names = ["gamma_c", "gamma", "y", "Y", "S"]
        names += ["Z", "R"] if model.speaker_dim else []
        names += ["a", "t", "U"] if model.speaker_weight_projections is not None else []
        shapes = _shapes(model)
        self._sums = {name: np.zeros(shapes[name], np.float32) for name in names}

    def add(
        self, frames: SgmmFrames, posteriors: SgmmPosteriors, log_likelihood: float = 0.0
    ) -> None:
        """Add frames of one speaker, whose `posteriors` may come from a model of the same shape."""
        model, sums, dim = self._model, self._sums, self._model.dim
        substates, weights = model.term_substates[posteriors.terms], posteriors.weights
        pairs = Pairs(
            frames.features, frames.speaker.shifts, posteriors.frames, posteriors.gaussians
        )
        moments = pairs.moments(weights, model.vectors, substates)
        by_term = np.bincount(posteriors.terms, weights, len(model.substate_weights))
        sums["gamma_c"] += by_term
        np.add.at(
            sums["gamma"].ravel(), substates * model.num_gaussians + posteriors.gaussians, weights
        )
        sums["y"] += pairs.project(model.frame_projections, substates, weights, model.num_substates)
        sums["S"] += moments[:, :dim, :dim]
        sums["Y"] += moments[:, :dim, dim + 1 :]
        self._log_likelihood += log_likelihood
        if "Z" in sums:
            self._add_speaker(frames, moments[:, dim], np.bincount(model.term_substates, by_term))

    def stats(self, transitions: Doubles) -> SgmmStats:
        """Finish, adding the counts of the transition-ids."""
        model, count = self._model, float(self._sums["gamma_c"].sum(dtype=np.float64))
        return SgmmStats(
            transitions, self._sums, self._log_likelihood, count, _sizes(model), _cuts(model)
        )

    def _add_speaker(self, frames: SgmmFrames, totals: Array, by_substate: Array) -> None:
        """`totals` has each Gaussian's weighted sum of ``[x, 1, v]``."""
        model, sums, speaker = self._model, self._sums, frames.speaker
        shifted, counts, vectors = np.split(totals, [model.dim, model.dim + 1], axis=1)
        means = np.einsum("ids,is->id", model.mean_projections, vectors)
        square = np.outer(speaker.vector, speaker.vector)
        sums["Z"] += (shifted + counts * speaker.shifts - means)[:, :, None] * speaker.vector
        sums["R"] += counts[:, :, None] * square
        if "a" in sums:
            scaled = (by_substate * np.exp(-speaker.log_totals)).astype(np.float32)
            boosts = safe_exp(speaker.boosts)
            expected = (scaled @ model.weights * boosts)[:, None]
            used = np.flatnonzero(scaled)
            sums["a"][used] += scaled[used, None] * boosts
            sums["t"] += (counts - expected) * speaker.vector
            sums["U"] += expected[:, :, None] * square


def _sizes(model: AmSgmm) -> tuple[int, ...]:
    counts = model.num_pdfs, model.num_groups, model.num_gaussians
    return (*counts, model.dim, model.phone_dim, model.speaker_dim)


def _shapes(model: AmSgmm) -> dict[str, tuple[int, ...]]:
    size, dim, phone, speaker = _sizes(model)[2:]
    return {
        "gamma_c": model.substate_weights.shape,
        "gamma": (model.num_substates, size),
        "y": (model.num_substates, phone),
        "Y": (size, dim, phone),
        "S": (size, dim, dim),
        "Z": (size, dim, speaker),
        "R": (size, speaker, speaker),
        "a": (model.num_substates, size),
        "t": (size, speaker),
        "U": (size, speaker, speaker),
    }


def _cuts(model: AmSgmm) -> dict[str, Array]:
    return {"gamma_c": model.term_offsets[1:-1], **dict.fromkeys(_BY_SUBSTATE, model.offsets[1:-1])}


def _read_sum(
    reader: Reader, name: str, num_pdfs: int, num_groups: int, size: int
) -> tuple[Array, list[int]]:
    """One of the sums and, if it is listed by pdf or group, the lengths of its parts."""
    if name == "t":
        return reader.matrix(), []
    if name == "gamma_c":
        parts = [reader.vector() for _ in range(num_pdfs)]
    elif name in _BY_SUBSTATE:
        parts = [reader.matrix() for _ in range(num_groups)]
    else:
        read = reader.symmetric if name in _SYMMETRIC else reader.matrix
        return stacked(reader, [read() for _ in range(size)]), []
    if len({part.shape[1:] for part in parts}) != 1 or not all(map(len, parts)):
        raise reader.error(
            f"the parts of <{name}> are empty or differ in size; the file is corrupt"
        )
    return np.concatenate(parts), list(map(len, parts))
