"""Choose a stream's voice activity detector."""

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import UsageError
from kaldipy.feat.htk import HtkFrontEnd
from kaldipy.live.options import StreamOptions
from kaldipy.live.sounds import SoundClassifier
from kaldipy.options import require
from kaldipy.vad.detectors import Detector, EnergyDetector, LikelihoodDetector, ZeroCrossingDetector


def make_detector(options: StreamOptions, sounds: SoundClassifier | None) -> Detector | None:
    """Return the detector that the options name; None if all the audio goes to the decoder."""
    if options.detector == "adaptive":
        return EnergyDetector()
    if options.detector == "level":
        return ZeroCrossingDetector(options.level, options.zero_crossings, options.head_margin)
    if options.detector != "gmm":
        return None
    if sounds is None:
        raise UsageError("the GMM detector needs GMMs; give them with --gmm")
    require(
        0 < len(sounds.reject) < len(sounds.names),
        "the GMM detector needs GMMs of speech and of noise; name the latter with --gmm-reject",
    )
    stream = HtkFrontEnd(sounds.model.front_end).stream()

    def lead(block: Floats) -> Doubles:
        return sounds.speech_lead(frames) if len(frames := stream.accept(block)) else np.empty(0)

    return LikelihoodDetector(lead, options.gmm_margin, options.gmm_up, options.gmm_down)
