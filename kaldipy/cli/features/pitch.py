"""Kaldi's pitch tracker, and the features that are made of its track."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kaldipy.arrays import Floats
from kaldipy.cli._batch import convert_table
from kaldipy.cli._extraction import Extraction, ExtractionOptions
from kaldipy.cli._framework import command
from kaldipy.feat.pitch.front_ends import Pitch
from kaldipy.feat.pitch.options import PitchOptions, ProcessPitchOptions
from kaldipy.feat.pitch.processing import process_pitch
from kaldipy.feat.streaming import run_stream
from kaldipy.io.codecs import MATRIX
from kaldipy.io.htk import ParameterKind
from kaldipy.options import option


@dataclass(frozen=True)
class _JobOptions(ExtractionOptions):
    allow_downsample: bool = option(False, "Resample table input whose rate is higher.")
    allow_upsample: bool = option(False, "Resample table input whose rate is lower.")


@command
def compute_kaldi_pitch_feats(
    *audio_and_output: str, options: PitchOptions, job: _JobOptions
) -> None:
    """Track pitch: give each frame's NCCF, which nears 1 if it is voiced, and its pitch in Hz.

    The arguments are those of compute-mfcc-feats.

        compute-kaldi-pitch-feats scp:wav.scp ark:- | process-kaldi-pitch-feats ark:- ark:pitch.ark
    """
    _compute(Pitch(options), job, audio_and_output)


@command
def process_kaldi_pitch_feats(
    tracks: str,
    output: str,
    *,
    options: ProcessPitchOptions,
    srand: int = option(0, "Another number gives other noise."),
) -> None:
    """Turn pitch tracks into features: voicing, normalised log pitch and the pitch's slope.

    process-kaldi-pitch-feats --add-raw-log-pitch ark:tracks.ark ark:pitch.ark
    """

    def process(key: str, track: Floats) -> Floats:
        return process_pitch(track, options, key=f"{key} {srand}" if srand else key)

    convert_table(tracks, MATRIX, process, output, MATRIX)


@command
def compute_and_process_kaldi_pitch_feats(
    *audio_and_output: str,
    options: PitchOptions,
    processing: ProcessPitchOptions,
    job: _JobOptions,
) -> None:
    """Compute pitch features in one step, which can give what an online decoder would see.

    compute-and-process-kaldi-pitch-feats --config=conf/online_pitch.conf scp:wav.scp ark:-
    """
    _compute(Pitch(options, processing), job, audio_and_output)


def _compute(pitch: Pitch, job: _JobOptions, arguments: Sequence[str]) -> None:
    def compute(key: str, blocks: Iterator[Floats]) -> Floats:
        return run_stream(pitch.stream(key=key), blocks)

    resampling = job.allow_downsample, job.allow_upsample
    Extraction(pitch, compute, ParameterKind.parse("USER"), job, *resampling).run(arguments)
