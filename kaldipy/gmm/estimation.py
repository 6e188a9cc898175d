"""One EM step for a whole model, transitions and mixtures, and Kaldi's accumulator file."""

from __future__ import annotations

import itertools
import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import MismatchError
from kaldipy.gmm.mixing import MixOptions, mix
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.stats import GmmStats
from kaldipy.gmm.update import GmmUpdate, GmmUpdateOptions, update_gmm
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.hmm.update import TransitionUpdateOptions, update_transitions
from kaldipy.io.serial import Reader, Writer
from kaldipy.options import option, require

_FLAG_BITS = {"m": 1, "v": 2, "w": 4, "t": 8}
_UINT16 = struct.Struct("<bH")


@dataclass(frozen=True)
class EstimationOptions:
    """Which parameters are re-estimated, and within which limits."""

    update_flags: str = option(
        "mvwt", "What to update: any of m(eans), v(ariances), w(eights) and t(ransitions)."
    )
    gaussians: GmmUpdateOptions = GmmUpdateOptions()
    transitions: TransitionUpdateOptions = TransitionUpdateOptions()
    mixing: MixOptions = MixOptions()


@dataclass(frozen=True, eq=False)
class ModelStats:
    """What an accumulator file holds. Those of two data sets add with `+`.

    Attributes:
        transitions: (num_transition_ids + 1,), the weight with which each was taken.
        gmm: The statistics of the Gaussians.
        update_flags: The parameters that these statistics can update.
    """

    transitions: Doubles
    gmm: GmmStats
    update_flags: str = "mvwt"

    def __add__(self, other: ModelStats) -> ModelStats:
        if len(self.transitions) != len(other.transitions):
            raise MismatchError(
                f"cannot add statistics of models with {len(self.transitions) - 1} "
                f"and {len(other.transitions) - 1} transition-ids"
            )
        shared = "".join(flag for flag in self.update_flags if flag in other.update_flags)
        return ModelStats(self.transitions + other.transitions, self.gmm + other.gmm, shared)

    @classmethod
    def read(cls, reader: Reader) -> ModelStats:
        """Read what `gmm-acc-stats` writes."""
        transitions = reader.vector(np.float64)
        reader.expect("<NUMPDFS>")
        pdfs = [_read_pdf(reader) for _ in range(reader.size())]
        if len({(flags, moments.shape[1]) for flags, moments in pdfs}) != 1:
            raise reader.error("the pdfs' statistics are missing or unlike; the file is corrupt")
        reader.expect("<total_like>")
        log_likelihood = reader.real()
        reader.expect("<total_frames>")
        offsets = np.cumsum([0] + [len(moments) for _, moments in pdfs], dtype=np.int32)
        moments = np.vstack([moments for _, moments in pdfs])
        if not np.isfinite(moments).all():
            raise reader.error("the statistics are not finite; check the features")
        flags = "".join(flag for flag, bit in _FLAG_BITS.items() if pdfs[0][0] & bit or flag == "t")
        return cls(transitions, GmmStats(offsets, moments, log_likelihood, reader.real()), flags)

    def write(self, writer: Writer) -> None:
        """Write what `read` reads."""
        offsets = self.gmm.offsets.tolist()
        writer.vector(self.transitions)
        writer.token("<NUMPDFS>")
        writer.int32(len(offsets) - 1)
        # Variances need the sums too, and everything needs the counts.
        stored = self.update_flags + "w" + "m" * ("v" in self.update_flags)
        bits = sum(_FLAG_BITS[flag] for flag in set(stored))
        for begin, end in itertools.pairwise(offsets):
            _write_pdf(writer, self.gmm.moments[begin:end], bits)
        writer.token("<total_like>")
        writer.real(self.gmm.log_likelihood, double=True)
        writer.token("<total_frames>")
        writer.real(self.gmm.num_frames, double=True)


class ModelUpdate(NamedTuple):
    """A re-estimated and mixed model, with the gains of the update before mixing."""

    transitions: TransitionModel
    gmm: AmDiagGmm
    transition_gain: float
    gaussians: GmmUpdate


def check_update_flags(flags: str) -> str:
    """Return update flags with `a` spelled out as all of them, or raise if one is unknown."""
    flags = flags.replace("a", "mvwt").replace("-", "")
    require(set(flags) <= set(_FLAG_BITS), f"--update-flags is {flags!r}; use letters of mvwt")
    return flags


def update_model(
    transitions: TransitionModel,
    gmm: AmDiagGmm,
    stats: ModelStats,
    options: EstimationOptions | None = None,
    *,
    seed: int = 0,
) -> ModelUpdate:
    """Re-estimate a model, then mix down and up. `seed` fixes the directions of the splits."""
    options = options or EstimationOptions()
    flags = check_update_flags(options.update_flags)
    require(
        set(flags) <= set(stats.update_flags),
        f"--update-flags is {flags}, but the statistics were gathered for {stats.update_flags}",
    )
    gain = 0.0
    if "t" in flags:
        transitions, gain, _ = update_transitions(
            transitions, stats.transitions, options.transitions
        )
    update = update_gmm(gmm, stats.gmm, options.gaussians, parameters=flags)
    mixed = mix(update.model, stats.gmm.occupancy, options.mixing, seed=seed)
    return ModelUpdate(transitions, mixed, gain, update)


def _read_pdf(reader: Reader) -> tuple[int, Floats]:
    """The flag bits and the moments of one pdf; those that were not gathered are zero."""
    reader.expect("<GMMACCS>", "<VECSIZE>")
    dim = reader.size(10_000)
    reader.expect("<NUMCOMPONENTS>")
    size = reader.size()
    reader.expect("<FLAGS>")
    bits = _UINT16.unpack(reader.raw(_UINT16.size))[1] if reader.binary else reader.int32()
    reader.expect("<OCCUPANCY>")
    counts = reader.vector()
    reader.expect("<MEANACCS>")
    sums = reader.matrix()
    reader.expect("<DIAGVARACCS>")
    squares = reader.matrix()
    reader.expect("</GMMACCS>")
    parts = ((sums, bits & _FLAG_BITS["m"]), (squares, bits & _FLAG_BITS["v"]))
    if not 0 < size == len(counts) or any(on and part.shape != (size, dim) for part, on in parts):
        raise reader.error(f"statistics are not of {size} Gaussians by {dim}; the file is corrupt")
    columns = [part if on else np.zeros((size, dim), np.float32) for part, on in parts]
    return bits, np.column_stack([*columns, counts])


def _write_pdf(writer: Writer, moments: Floats, bits: int) -> None:
    dim = moments.shape[1] // 2
    writer.token("<GMMACCS>", "<VECSIZE>")
    writer.int32(dim)
    writer.token("<NUMCOMPONENTS>")
    writer.int32(len(moments))
    writer.token("<FLAGS>")
    writer.raw(_UINT16.pack(-2, bits) if writer.binary else b"%d " % bits)
    writer.token("<OCCUPANCY>")
    writer.vector(moments[:, -1])
    writer.token("<MEANACCS>")
    writer.matrix(moments[:, :dim] if bits & _FLAG_BITS["m"] else moments[:0])
    writer.token("<DIAGVARACCS>")
    writer.matrix(moments[:, dim:-1] if bits & _FLAG_BITS["v"] else moments[:0])
    writer.token("</GMMACCS>")
