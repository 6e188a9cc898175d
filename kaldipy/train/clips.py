"""Audio excerpts of a data folder, for computing features at many VTLN warp factors."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

from kaldipy.arrays import Floats, Seconds
from kaldipy.errors import KaldipyError, MismatchError, UsageError
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.frontend import FrontEnd
from kaldipy.feat.spectral import SpectralOptions
from kaldipy.io.audio import read_audio
from kaldipy.io.datadir import DataDir
from kaldipy.io.settings import Settings

_log = logging.getLogger(__name__)


def find_front_end(settings: Settings, config: str) -> FrontEndConfig:
    """The front end in the conf file `config`, or else the one that a folder's settings name."""
    if config:
        return FrontEndConfig.read(config)
    if not (flags := settings.section("front-end")):
        raise UsageError(
            f"{settings.source} does not say how the features are made; "
            "give --feature-config, such as conf/mfcc.conf"
        )
    return FrontEndConfig.from_flags(flags.pop("--kind", "mfcc"), flags, settings.source)


@lru_cache(256)
def warped(config: FrontEndConfig, warp: float) -> FrontEnd:
    """Build the front end with a warped frequency axis."""
    if not isinstance(config.options, SpectralOptions):
        raise MismatchError("warp factors need the mfcc, fbank or plp front end")
    options = replace(config.options, vtln_warp=warp, compiled=True)
    return replace(config, options=options).build()


def read_clips(
    data: DataDir, keys: Iterable[str], front_end: FrontEnd, longest: Seconds
) -> Iterator[tuple[str, Floats]]:
    """Give each utterance's first samples. One without a frame is left out, with a warning."""
    locations, rate = data.table("wav.scp"), front_end.sample_rate
    read = lru_cache(1)(lambda recording: read_audio(locations[recording], sample_rate=rate))
    for key in keys:
        segment = data.segments[key]
        try:
            samples = read(segment.recording).segment(segment.start, segment.end).samples
        except KaldipyError as error:
            _log.warning("%s: %s", key, error)
            continue
        if len(samples) < front_end.framing.length:
            _log.warning("%s: the audio is too short for a frame", key)
            continue
        yield key, samples[: int(longest * rate)]
