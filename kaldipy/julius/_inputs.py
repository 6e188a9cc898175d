"""The files of ``-input``, and how any input is cut into utterances."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from kaldipy.arrays import Floats
from kaldipy.io.htk import read_htk
from kaldipy.io.pcm import FULL_SCALE
from kaldipy.julius._acoustics import Acoustics, open_htk
from kaldipy.julius._settings import JuliusSettings, Section
from kaldipy.live.options import StreamOptions
from kaldipy.live.protocols import Protocol
from kaldipy.live.sounds import SoundClassifier
from kaldipy.live.sources import Source, audio_file, read_file_list, vector_file
from kaldipy.model.loaders.htk import HtkModel
from kaldipy.options import require

FILES = ("file", "mfcfile", "outprob")
NETWORK: tuple[Protocol, ...] = ("adinnet", "vecnet", "outprobnet")

_SYNONYMS = {
    "rawfile": "file",
    **dict.fromkeys(("htkparam", "mfc"), "mfcfile"),
    **dict.fromkeys(("alsa", "oss", "esd", "pulseaudio"), "mic"),
}
_WITH_HEADERS = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".sph", ".aif", ".aiff", ".au")
_FRAME_SECONDS = 0.025


def input_name(common: Section) -> str:
    name: str = common.get("-input", "mfcfile")
    return _SYNONYMS.get(name, name)


def is_realtime(settings: JuliusSettings) -> bool:
    """Whether the search follows the input as it comes. Only then can it find pauses."""
    name = input_name(settings.common)
    if any(search.get("-spsegment") for search, _, _ in settings.searches):
        return True
    return bool(settings.common.get("-realtime", name not in (*FILES, "stdin")))


def stream_options(settings: JuliusSettings, acoustics: Acoustics) -> StreamOptions:
    """Turn Julius's options for finding and rejecting speech into ours, with its defaults."""
    common, searches = settings.common, [search for search, _, _ in settings.searches]
    tuning = {"-gmmmargin": "gmm_margin", "-gmmup": "gmm_up", "-gmmdown": "gmm_down"}
    by_gmm, by_level = common.pick(tuning), common.get("-cutsilence", input_name(common) == "mic")
    require("-gmmreject" in common or not by_gmm, "to find speech by GMMs, give -gmmreject")
    pauses = [one.get("-spdur", 10) for one in searches if one.get("-spsegment")]
    intervals = [one.get("-proginterval", 300) for one in searches if one.get("-progout")]
    longest = max(common.get("-rejectlong", 0), 0) / 1000
    return StreamOptions(
        detector="gmm" if by_gmm else "level" if by_level else "none",
        head_margin=common.get("-headmargin", 300) / 1000,
        tail_margin=common.get("-tailmargin", 400) / 1000,
        split_pause=min(pauses, default=0) * acoustics.model.frame_shift,
        max_length=min(max(StreamOptions.max_length, 2 * longest), 3600),
        reject_short=common.get("-rejectshort", 0) / 1000,
        reject_long=longest or None,
        reject_power=_decibels(common, acoustics.model.sample_rate),
        partial_interval=min(intervals, default=0) / 1000,
        warm_up=0 if acoustics.htk else StreamOptions.warm_up,
        **common.pick({"-lv": "level", "-zc": "zero_crossings"}),
        **by_gmm,
    )


def _decibels(common: Section, sample_rate: float) -> float | None:
    """Julius's threshold is the natural log of a frame's energy."""
    if "-powerthres" not in common:
        return None
    full_scale = math.log(FULL_SCALE**2 * _FRAME_SECONDS * sample_rate)
    return float(common.get("-powerthres") - full_scale) * 10 / math.log(10)


def sound_classifier(settings: JuliusSettings) -> SoundClassifier | None:
    """Load the GMMs of ``-gmm``."""
    common = settings.common
    if "-gmm" not in common:
        require("-gmmreject" not in common, "-gmmreject needs its models; give -gmm")
        return None
    section = Section(given=[*settings.gmm.given, ("-h", common.get("-gmm"))])
    section.forget("-hlist", "-cmnsave")
    rejected = filter(None, common.get("-gmmreject", "").split(","))
    return SoundClassifier(open_htk(section, common), rejected)


def file_names(common: Section) -> Iterator[Path]:
    """Yield the files of ``-filelist``, or those that standard input names."""
    if "-filelist" in common:
        yield from read_file_list(common.get("-filelist"))
        return
    prompt = "enter filename->" if sys.stdin.isatty() else ""
    print(prompt, end="", file=sys.stderr, flush=True)
    for line in iter(sys.stdin.buffer.readline, b""):
        if name := os.fsdecode(line).strip():
            yield Path(name)
        print(prompt, end="", file=sys.stderr, flush=True)


def open_file(path: Path | None, common: Section, acoustics: Acoustics) -> Source:
    """Open an input file; None is standard input."""
    name = input_name(common)
    if path and name == "outprob":
        return vector_file(path, "scores")
    if path and name == "mfcfile":
        checked = None if "-notypecheck" in common else acoustics.htk
        return Source(str(path), "features", _parameters(path, checked))
    has_header = path and path.suffix.lower() in _WITH_HEADERS
    return audio_file(
        path or "-",
        acoustics.model.sample_rate,
        raw=None if has_header else ">",
        raw_rate=48_000 if "-48" in common else None,
    )


def _parameters(path: Path, model: HtkModel | None) -> Iterator[Floats]:
    features = read_htk(path)
    yield (features.select(model.front_end.kind) if model else features).frames
