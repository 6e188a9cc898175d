"""Silence in a network's input: the frames of zeros that it never heard, and the quiet ones."""

from dataclasses import replace

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.spectral import SpectralOptions
from kaldipy.model.nnet3.options import SILENCE_WEIGHT

_LEAST_RISE = 0.25  # of speech, as a share of the way from the quiet frames to the loud ones
_SMOOTHING = 11  # frames
_ROUNDING = 0.01


class SilenceDither:
    """Gives frames of digital silence the features of faint noise, for a front end without dither.

    Their logarithms lie far below any that a network was trained on, and it hears words in them.
    """

    def __init__(self, config: FrontEndConfig) -> None:
        front_end = replace(config, pitch=None).build()
        length = front_end.framing.length + 100 * front_end.framing.shift
        noise = np.random.default_rng(0).standard_normal(length, np.float32)
        self._noise = front_end.compute(noise)
        self._zeros = front_end.compute(np.zeros(2 * front_end.framing.length, np.float32))[0]

    @classmethod
    def of(cls, config: FrontEndConfig | None) -> "SilenceDither | None":
        """Return one if the front end needs it."""
        if config and isinstance(config.options, SpectralOptions) and not config.options.dither:
            return cls(config)
        return None

    def __call__(self, raw: Floats, first_frame: int = 0) -> Floats:
        """Mend raw features (frames, dim), which begin at this frame of their utterance."""
        dim = len(self._zeros)
        if raw.shape[1] < dim:
            return raw
        silent = np.flatnonzero((abs(raw[:, :dim] - self._zeros) < _ROUNDING).all(axis=1))
        if len(silent):
            raw = raw.copy()
            raw[silent, :dim] = self._noise[(first_frame + silent) % len(self._noise)]
        return raw


def speech_weights(raw: Floats, config: FrontEndConfig | None) -> Floats:
    """Weigh frames by loudness, in place of the best path, which would take a second pass."""
    if not len(raw):
        return np.empty(0, np.float32)
    if config and config.kind == "fbank":
        loudness = raw.mean(axis=1)
    else:
        loudness = raw[:, -1 if config and getattr(config.options, "htk_compat", False) else 0]
    padded = np.pad(loudness, _SMOOTHING // 2, "edge")
    smooth = np.convolve(padded, np.full(_SMOOTHING, 1 / _SMOOTHING), "valid")
    quiet, loud = np.percentile(smooth, [5, 95])
    is_speech = smooth > quiet + _LEAST_RISE * (loud - quiet)
    return np.where(is_speech, 1, SILENCE_WEIGHT).astype(np.float32)
