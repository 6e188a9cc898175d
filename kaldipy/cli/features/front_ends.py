"""From audio to Kaldi's features: MFCC, filter banks and PLP."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeVar

from kaldipy.arrays import Floats
from kaldipy.cli._batch import optional_table
from kaldipy.cli._extraction import Extraction, ExtractionOptions, split_arguments
from kaldipy.cli._framework import command, no_effect
from kaldipy.cli._recordings import stored_size
from kaldipy.feat.mfcc import Fbank, FbankOptions, Mfcc, MfccOptions
from kaldipy.feat.plp import Plp, PlpOptions
from kaldipy.feat.spectral import SpectralFrontEnd, SpectralOptions
from kaldipy.feat.streaming import run_stream
from kaldipy.io.codecs import FLOAT
from kaldipy.io.htk import ParameterKind
from kaldipy.options import option, require

OptionsT = TypeVar("OptionsT", bound=SpectralOptions)

_log = logging.getLogger(__name__)

_MUCH_AUDIO = 3600 * 32_000  # bytes in an hour of WAV: by then the kernel has repaid loading numba


@dataclass(frozen=True)
class _JobOptions(ExtractionOptions):
    vtln_map: str = option("", "Rspecifier of each utterance's warp, in place of --vtln-warp.")
    utt2spk: str = option("", "Rspecifier of speakers, if --vtln-map is keyed by them.")
    debug_mel: bool = option(False, "Log the frequencies of the filters.")
    max_feature_vectors: int | None = no_effect("every frame is written")


@command
def compute_mfcc_feats(*audio_and_output: str, options: MfccOptions, job: _JobOptions) -> None:
    """Compute mel-frequency cepstra, from a table of audio or from files keyed by their stems.

    The output defaults to standard output, and the audio to standard input.

        compute-mfcc-feats --config=conf/mfcc.conf scp:wav.scp ark,scp:mfcc.ark,feats.scp
    """
    _compute(Mfcc, options, job, audio_and_output)


@command
def compute_mfcc(*audio_and_output: str, options: MfccOptions, job: _JobOptions) -> None:
    """The same as compute-mfcc-feats, under a shorter name.

    compute-mfcc --use-energy=false a.flac b.flac | decode | lattice-best-path
    """
    _compute(Mfcc, options, job, audio_and_output)


@command
def compute_fbank_feats(*audio_and_output: str, options: FbankOptions, job: _JobOptions) -> None:
    """Compute mel filter bank energies. The arguments are those of compute-mfcc-feats.

    compute-fbank-feats --num-mel-bins=40 scp:wav.scp ark:fbank.ark
    """
    _compute(Fbank, options, job, audio_and_output)


@command
def compute_plp_feats(*audio_and_output: str, options: PlpOptions, job: _JobOptions) -> None:
    """Compute perceptual linear prediction cepstra. The arguments are those of compute-mfcc-feats.

    compute-plp-feats scp:wav.scp ark:plp.ark
    """
    _compute(Plp, options, job, audio_and_output)


def _compute(
    build: Callable[[OptionsT], SpectralFrontEnd],
    options: OptionsT,
    job: _JobOptions,
    arguments: Sequence[str],
) -> None:
    require(bool(job.vtln_map) or not job.utt2spk, "--utt2spk is only for use with --vtln-map")
    if options.compiled is None:
        options = replace(
            options, compiled=stored_size(split_arguments(arguments)[0]) > _MUCH_AUDIO
        )
    warped = lru_cache(64)(lambda warp: build(replace(options, vtln_warp=warp)))
    front_end = warped(options.vtln_warp)
    if job.debug_mel:
        _log.info("Filter corners in Hz: %s", front_end.filter_edges.round(1).tolist())

    with optional_table(job.vtln_map, FLOAT, job.utt2spk) as warp_of:

        def compute(key: str, blocks: Iterator[Floats]) -> Floats:
            chosen = warped(warp_of(key)) if job.vtln_map else front_end
            return run_stream(chosen.stream(key=key), blocks)

        resampling = options.allow_downsample, options.allow_upsample
        Extraction(front_end, compute, _htk_kind(front_end), job, *resampling).run(arguments)


def _htk_kind(front_end: SpectralFrontEnd) -> ParameterKind:
    base = type(front_end).__name__
    if front_end.options.use_energy:
        return ParameterKind.parse(f"{base}_E")
    return ParameterKind.parse(base if isinstance(front_end, Fbank) else f"{base}_0")
