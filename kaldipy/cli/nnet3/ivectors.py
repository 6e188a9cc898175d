"""Online i-vectors for a table of features."""

import functools
import logging
from dataclasses import replace

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.cli._batch import optional_table
from kaldipy.cli._framework import command, no_effect
from kaldipy.cli._speakers import convert_by_speaker
from kaldipy.errors import MismatchError
from kaldipy.io.codecs import VECTOR
from kaldipy.ivector.extractor import IvectorExtractor
from kaldipy.ivector.online import IvectorAdaptation
from kaldipy.ivector.options import IvectorFiles, IvectorOptions
from kaldipy.options import option, require

_log = logging.getLogger(__name__)

_PITCH_DIM = 3


@command
def ivector_extract_online2(
    spk2utt: str,
    features: str,
    ivectors: str,
    *,
    use_most_recent_ivector: bool | None = no_effect("each period gets its own estimate"),
    files: IvectorFiles,
    options: IvectorOptions,
    repeat: bool = option(False, "Write a row for every frame, and not one for each period."),
    frame_weights_rspecifier: str = option("", "Rspecifier of a weight for each frame."),
    length_tolerance: int = option(
        0, "Frames by which the weights may be too many or too few. Missing ones are 0."
    ),
    num_threads: int | None = no_effect("the extractor's derived terms are quick, and are cached"),
) -> None:
    """Estimate an i-vector every few frames, from the raw features of a speaker up to there.

    To start each utterance afresh, make it a speaker of its own in SPK2UTT.

        ivector-extract-online2 --config=ivector.conf ark:spk2utt scp:feats.scp ark:ivectors.ark
    """
    extractor = IvectorExtractor(files, replace(options, use_most_recent_ivector=False))
    note_pitch = functools.cache(lambda: _log.warning("leaving out the last 3 columns, as pitch"))

    def extract(
        key: str, frames: Floats, speaker: IvectorAdaptation | None
    ) -> tuple[Floats, IvectorAdaptation]:
        require(len(frames) > 0, "there are no frames")
        if frames.shape[1] == extractor.feature_dim + _PITCH_DIM:
            note_pitch()
            frames = frames[:, :-_PITCH_DIM]
        stream = extractor.stream(speaker)
        if (weights := weights_of(key)) is not None:
            if abs(len(weights) - len(frames)) > length_tolerance:
                raise MismatchError(
                    f"{len(weights)} weights for {len(frames)} frames; see --length-tolerance"
                )
            stream.set_weights(0, np.pad(weights, (0, max(0, len(frames) - len(weights)))))
        stream.accept(frames)
        stream.finish()
        wanted = np.arange(0, len(frames), 1 if repeat else options.ivector_period)
        return stream.ivectors(wanted), stream.adaptation()

    with optional_table(frame_weights_rspecifier, VECTOR) as weights_of:
        convert_by_speaker(spk2utt, features, extract, ivectors)
