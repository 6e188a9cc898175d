"""Feature extraction and per-speaker CMVN statistics for a Kaldi data folder."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from kaldipy.arrays import Doubles, Floats, Seconds
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.feat.cmvn import cmvn_stats
from kaldipy.feat.config import FrontEndConfig, with_front_end
from kaldipy.feat.spectral import SpectralOptions
from kaldipy.io.audio import read_audio
from kaldipy.io.codecs import DOUBLE_MATRIX, MATRIX, compressed_matrix
from kaldipy.io.datadir import DataDir, UtteranceSegment
from kaldipy.io.streams import Name
from kaldipy.io.tables import TableWriter, read_script
from kaldipy.parallel.executor import Executor, ThreadExecutor

_log = logging.getLogger(__name__)
_MANY_UTTERANCES = 1000  # enough to repay loading the compiled front end
_build = lru_cache(64)(FrontEndConfig.build)


def make_features(
    folder: Name,
    front_end: FrontEndConfig,
    *,
    compress: bool = True,
    executor: Executor | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> dict[str, str]:
    """Add ``feats.scp``, ``cmvn.scp`` and durations to a data folder, with archives in ``data/``.

    Audio is resampled and mixed down as needed, and warped if there is a ``spk2warp`` or
    ``utt2warp``. Utterances without usable audio are left out of ``feats.scp``. `on_progress`
    is called with the utterances done and their total.

    Returns:
        The reason for each utterance that was left out.
    """
    data = DataDir.read(folder, ignore=("feats.scp", "cmvn.scp"))
    archives = Path(folder, "data").resolve()
    archives.mkdir(exist_ok=True)
    failures: dict[str, str] = {}
    stats: dict[str, Doubles] = {}
    durations, lengths = {}, {}
    codec = compressed_matrix() if compress else MATRIX
    with TableWriter.indexed(archives / "feats.ark", archives / "feats.scp", codec) as writer:
        for results in (executor or ThreadExecutor()).map(_compute, _recordings(data, front_end)):
            for key, result in results.items():
                if isinstance(result, str):
                    failures[key] = result
                    _log.warning("%s: %s", key, result)
                    continue
                writer.write(key, result.features)
                speaker = data.utt2spk[key]
                stats[speaker] = stats.get(speaker, 0) + cmvn_stats(result.features)
                durations[key], lengths[key] = f"{result.duration:g}", str(len(result.features))
            if on_progress:
                on_progress(len(lengths) + len(failures), len(data.utt2spk))
        if not lengths:
            raise KaldipyError(f"none of the audio in {folder} could be used; see the warnings")
        for name in ("feats.scp", "cmvn.scp"):  # they point into the archives that now go
            Path(folder, name).unlink(missing_ok=True)
    with TableWriter.indexed(archives / "cmvn.ark", archives / "cmvn.scp", DOUBLE_MATRIX) as writer:
        for speaker in sorted(stats):
            writer.write(speaker, stats[speaker])
    made = {name: dict(read_script(str(archives / name))) for name in ("feats.scp", "cmvn.scp")}
    tables = {**data.tables, **made, "utt2dur": durations, "utt2num_frames": lengths}
    DataDir(tables, with_front_end(data.settings, front_end)).write(folder)
    return failures


@dataclass(frozen=True)
class _Recording:
    """One worker's task: a recording, and the front end of each of its utterances."""

    location: str
    utterances: Mapping[str, tuple[UtteranceSegment, FrontEndConfig]]


class _Computed(NamedTuple):
    features: Floats
    duration: Seconds


def _recordings(data: DataDir, front_end: FrontEndConfig) -> Iterator[_Recording]:
    locations, options = data.table("wav.scp"), front_end.options
    if isinstance(options, SpectralOptions) and options.compiled is None:
        many = len(data.utt2spk) >= _MANY_UTTERANCES
        front_end = replace(front_end, options=replace(options, compiled=many))
    by_speaker, by_utterance = (data.tables.get(name, {}) for name in ("spk2warp", "utt2warp"))
    grouped: dict[str, dict[str, tuple[UtteranceSegment, FrontEndConfig]]] = defaultdict(dict)
    for key, segment in data.segments.items():
        warp = by_utterance.get(key) or by_speaker.get(data.utt2spk[key])
        grouped[segment.recording][key] = segment, _warped(front_end, warp)
    return (_Recording(locations[name], utterances) for name, utterances in grouped.items())


def _warped(front_end: FrontEndConfig, warp: str | None) -> FrontEndConfig:
    if warp is None:
        return front_end
    if not isinstance(front_end.options, SpectralOptions):
        raise MismatchError("warp factors need the mfcc, fbank or plp front end")
    return replace(front_end, options=replace(front_end.options, vtln_warp=float(warp)))


def _compute(recording: _Recording) -> dict[str, _Computed | str]:
    """Give each utterance's features, or the reason why there are none."""
    results: dict[str, _Computed | str] = {}
    audio = None
    for key, (segment, config) in recording.utterances.items():
        front_end = _build(config)
        try:
            if audio is None:
                audio = read_audio(recording.location, sample_rate=front_end.sample_rate)
        except KaldipyError as error:
            return dict.fromkeys(recording.utterances, str(error))
        try:
            part = audio.segment(segment.start, segment.end)
        except KaldipyError as error:
            results[key] = str(error)
            continue
        features = front_end.compute(part.samples, key=key)
        too_short = f"{part.duration:g} s of audio is too short for a frame"
        results[key] = _Computed(features, part.duration) if len(features) else too_short
    return results
