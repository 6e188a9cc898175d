"""Silence weighting: the decoder's best path says which frames tell little of the speaker."""

import math
import re
from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Floats, Ints
from kaldipy.ivector.online import IvectorStream
from kaldipy.options import option, require

_REVISED = 100  # decoded frames, back from the last that had a weight


@dataclass(frozen=True, kw_only=True)
class SilenceWeightingOptions:
    """What silence counts for in an i-vector. Kaldi prefixes ``--ivector-silence-weighting.``."""

    silence_phones: str = option("", "The phone-ids of silence, as in 1:2:3.")
    silence_weight: float = option(1.0, "What a frame of silence counts for; Vosk uses 0.001.")
    max_state_duration: float = option(
        -1.0, "If positive, a transition-id that lasts this many decoded frames counts as silence."
    )

    def __post_init__(self) -> None:
        require(
            re.fullmatch(r"([0-9]{1,9}([:,][0-9]{1,9})*)?", self.silence_phones) is not None,
            f"--silence-phones={self.silence_phones} should look like 1:2:3",
        )
        require(0 <= self.silence_weight < math.inf, "--silence-weight must be 0 or more")
        require(math.isfinite(self.max_state_duration), "--max-state-duration must be finite")

    @property
    def active(self) -> bool:
        """Whether any frame would be weighted."""
        return bool(self.silence_phones) and self.silence_weight != 1


class SilenceWeighting:
    """Weights the frames of one `IvectorStream`.

    Args:
        phones: The phone-id of each transition-id.
        subsampling: Frames of features for each frame that is decoded.
    """

    def __init__(
        self,
        stream: IvectorStream,
        options: SilenceWeightingOptions,
        phones: Ints,
        subsampling: int = 1,
    ) -> None:
        self._stream, self._options, self._subsampling = stream, options, subsampling
        silent = np.zeros(len(phones), bool)
        for phone in re.findall(r"\d+", options.silence_phones):
            silent |= phones == int(phone)
        self._weight_of = np.where(silent, options.silence_weight, 1.0).astype(np.float32)
        self._num_weighted = 0  # in decoded frames
        self._last_weight = options.silence_weight

    def update(self, alignment: Ints, first_frame: int = 0) -> None:
        """Weight all the frames that are ready. Call it before asking for their i-vectors.

        `alignment` has the best path's transition-ids from decoded frame `first_frame` on; earlier
        frames keep their weights. Frames past its end are taken to be like its last, or to be
        silence if it is empty.
        """
        decoded = first_frame + len(alignment)
        first = max(first_frame, max(self._num_weighted, decoded) - _REVISED)
        first = min(first, self._num_weighted)  # leaves no frame without a weight
        end = max(decoded, -(-self._stream.num_frames_ready // self._subsampling))
        if end <= first or not self._options.active:
            return
        weights = np.empty(end - first, np.float32)
        known = self._weights(alignment[max(0, first - first_frame) :])
        if len(known):
            self._last_weight = known[-1]
        elif not len(alignment):
            self._last_weight = self._options.silence_weight
        weights[:] = self._last_weight
        weights[max(0, first_frame - first) :][: len(known)] = known
        self._stream.set_weights(first * self._subsampling, weights.repeat(self._subsampling))
        self._num_weighted = end

    def _weights(self, alignment: Ints) -> Floats:
        weights: Floats = self._weight_of.take(np.asarray(alignment, np.intp))
        if (longest := int(self._options.max_state_duration)) > 0:
            run = np.cumsum(np.diff(alignment, prepend=-1) != 0)
            weights[np.bincount(run)[run] >= longest] = self._options.silence_weight
        return weights
