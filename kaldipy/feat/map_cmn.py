"""Mean and variance normalisation for streams, where the true mean is not yet known.

MAP-CMN subtracts from frame t the mean (weight * prior + x1 + ... + xt) / (weight + t). The
prior is loaded from a file or learnt from the latest utterances. The variance never changes
within an utterance.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Doubles, Floats, Longs
from kaldipy.errors import FormatError, MismatchError
from kaldipy.feat.cmvn import VARIANCE_FLOOR, moments
from kaldipy.feat.streaming import FeatureStream
from kaldipy.io.streams import Name, describe, read_bytes, write_text
from kaldipy.io.text import decode_text
from kaldipy.options import option, require


@dataclass(frozen=True, kw_only=True)
class MapCmnOptions:
    """Where the mean that a stream starts from comes from, and how it moves."""

    cmn_map_weight: float = option(
        100.0, "Frames that the prior mean counts for. More adapts slower."
    )
    cmn_history: int = option(
        500, "Frames of the latest utterances from which the prior is learnt."
    )
    cmn_load: str = option("", "File with the first mean, and perhaps a variance that stays fixed.")
    cmn_save: str = option("", "File to which the prior is written after each streamed utterance.")
    cmn_update: bool = option(True, "Learn the prior anew after each streamed utterance.")
    cmn_static: bool = option(False, "Subtract the loaded mean as it is, from streams too.")

    def __post_init__(self) -> None:
        require(0 <= self.cmn_map_weight < np.inf, "--cmn-map-weight must be 0 or more")
        require(self.cmn_history > 0, "--cmn-history must be positive")
        require(bool(self.cmn_load) or not self.cmn_static, "--cmn-static needs --cmn-load")


@dataclass(frozen=True, eq=False)
class CepstralPrior:
    """A mean, perhaps of the static coefficients only, and perhaps a variance."""

    mean: Doubles | None
    variance: Doubles | None = None

    @classmethod
    def from_stats(cls, stats: Doubles) -> "CepstralPrior":
        """The moments of Kaldi's CMVN statistics."""
        return cls(*moments(stats))

    @classmethod
    def read(cls, name: Name) -> "CepstralPrior":
        """Read HTK's text form, or the binary form of older versions of Julius."""
        data, source = read_bytes(name), describe(name)
        size = int.from_bytes(data[:4])
        if size and len(data) - 4 in (4 * size, 8 * size):
            rows = np.frombuffer(data, ">f4", offset=4).reshape(-1, size).astype(np.float64)
            vectors = dict(zip(("MEAN", "VARIANCE"), rows))
        else:
            vectors = _parse_vectors(decode_text(data, source), source)
        if not vectors or not all(np.isfinite(vector).all() for vector in vectors.values()):
            raise FormatError(f"{source}: expected <MEAN> or <VARIANCE>, a size and finite values")
        return cls(vectors.get("MEAN"), vectors.get("VARIANCE"))

    def write(self, name: Name) -> None:
        """Write HTK's text form."""
        lines = ["<CEPSNORM> <>"]
        for tag, vector in (("MEAN", self.mean), ("VARIANCE", self.variance)):
            if vector is not None:
                lines += [f"<{tag}> {len(vector)}", *(f" {value:e}" for value in vector)]
        write_text(name, "\n".join(lines) + "\n")

    def fitted(self, dim: int, num_centred: int) -> "CepstralPrior":
        """Check the sizes against features, and pad a mean of their first columns with zeros."""
        mean, variance = self.mean, self.variance
        if mean is not None and not num_centred <= len(mean) <= dim:
            raise MismatchError(
                f"the prior mean has {len(mean)} values, but the features need {num_centred}"
            )
        if variance is not None and len(variance) != dim:
            raise MismatchError(
                f"the prior variance has {len(variance)} values, but the features have {dim}"
            )
        return CepstralPrior(
            None if mean is None else np.pad(mean, (0, dim - len(mean))),
            None if variance is None else np.maximum(variance, VARIANCE_FLOOR),
        )


class MapCmn:
    """The prior of one speaker or one microphone, carried from each utterance to the next."""

    def __init__(
        self, options: MapCmnOptions | None = None, prior: CepstralPrior | None = None
    ) -> None:
        self.options = options or MapCmnOptions()
        self.prior = prior or CepstralPrior(None)
        if self.options.cmn_load:
            self.prior = CepstralPrior.read(self.options.cmn_load)
        self._fixed_variance = self.prior.variance if self.options.cmn_load else None
        self._recent: list[Doubles] = []  # CMVN statistics, the latest first

    def stream(
        self,
        *,
        norm_vars: bool = False,
        uncentred: Sequence[int] = (),
        unscaled: Sequence[int] = (),
    ) -> FeatureStream:
        """Begin an utterance. Its `finish` updates the prior; abandon it to leave that alone.

        The columns in `uncentred` keep their mean, and those in `unscaled` their variance.
        """
        return _MapStream(self, norm_vars, list(uncentred), list(unscaled))

    def update(self, stats: Doubles, *, norm_vars: bool = True) -> None:
        """Learn from the CMVN statistics of one more utterance, as far as the options allow."""
        if self.options.cmn_update and not self.options.cmn_static:
            self._recent.insert(0, stats)
            counts = np.cumsum([stats[0, -1] for stats in self._recent])
            # As in Julius, the utterance before counts even if the latest alone is long enough.
            del self._recent[max(2, 1 + int(np.searchsorted(counts, self.options.cmn_history))) :]
            mean, variance = moments(np.sum(self._recent, axis=0))
            fixed = self._fixed_variance
            self.prior = CepstralPrior(mean, variance if fixed is None else fixed)
        if self.options.cmn_save:
            # Julius 4.6 crashes on a file with a variance, unless it is given -cvn.
            saved = self.prior if norm_vars else CepstralPrior(self.prior.mean)
            saved.write(self.options.cmn_save)


def guesses_mean(cmn: MapCmn) -> bool:
    """Say whether a stream would guess the mean from its own frames alone."""
    return cmn.prior.mean is None and cmn.options.cmn_update


class _MapStream:
    def __init__(
        self, owner: MapCmn, norm_vars: bool, uncentred: list[int], unscaled: list[int]
    ) -> None:
        self._owner = owner
        self._prior = owner.prior
        self._norm_vars = norm_vars
        self._uncentred = uncentred
        self._unscaled = unscaled
        self._count = 0
        self._sums = np.zeros((2, 0))  # of the frames so far, and of their squares

    def accept(self, chunk: Floats, /) -> Floats:
        if not len(chunk):
            return chunk
        if not self._count:
            dim = chunk.shape[1]
            self._prior = self._prior.fitted(dim, dim - len(self._uncentred))
            self._sums = np.zeros((2, dim))
        values = chunk.astype(np.float64)
        # Adding one frame at a time to the carried sums rounds alike for every chunking.
        powers = np.stack([values, values**2], axis=1)
        powers[0] += self._sums
        sums = np.cumsum(powers, axis=0)
        means = self._means(sums[:, 0], self._count + 1 + np.arange(len(chunk))[:, None])
        self._sums, self._count = sums[-1], self._count + len(chunk)

        means[:, self._uncentred] = 0.0
        values -= means
        if self._norm_vars and self._prior.variance is not None:
            deviation = np.sqrt(self._prior.variance)
            deviation[self._unscaled] = 1.0
            values /= deviation
        return values.astype(np.float32)

    def finish(self) -> Floats:
        if self._count:
            stats = np.column_stack([self._sums, [self._count, 0]])
            self._owner.update(stats, norm_vars=self._norm_vars)
        return np.empty((0, self._sums.shape[1]), np.float32)

    def _means(self, sums: Doubles, counts: Longs) -> Doubles:
        prior, options = self._prior.mean, self._owner.options
        if prior is None:
            return sums / counts
        if options.cmn_static:
            return np.tile(prior, (len(sums), 1))
        return (sums + options.cmn_map_weight * prior) / (counts + options.cmn_map_weight)


def _parse_vectors(text: str, source: str) -> dict[str, Doubles]:
    vectors = {}
    for tag, body in re.findall(r"<(MEAN|VARIANCE)>([^<]*)", text.upper()):
        try:
            size, *values = map(float, body.split())
        except ValueError:
            raise FormatError(f"{source}: <{tag}> must be followed by numbers only") from None
        if size != len(values):
            raise FormatError(f"{source}: <{tag}> announces {size:g} values and has {len(values)}")
        vectors[tag] = np.array(values)
    return vectors
