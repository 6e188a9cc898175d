"""The flags of Kaldi's online decoder, as ``model.conf`` and ``online.conf`` hold them."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeVar

from kaldipy.decoder.endpoint import EndpointOptions
from kaldipy.decoder.options import LatticeOptions, SearchOptions
from kaldipy.io.text import parse_file_options
from kaldipy.ivector.silence import SilenceWeightingOptions
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.nnet.nnet3.scoring import MAX_SUBSAMPLING
from kaldipy.options import option, prefixed, require

_log = logging.getLogger(__name__)

T = TypeVar("T")

MAX_FRAMES = 10_000
SILENCE_WEIGHT = 0.001
"""What a frame of silence counts for in an i-vector, as in Vosk."""

# They tune Kaldi's own code, or choose among the forms of a lattice that give the same words.
_NO_EFFECT = (
    "--optimization.",
    "--computation.",
    *"""--debug-computation --prune-interval --hash-ratio --beam-delta --delta --max-mem --minimize
    --memory-pool-tokens-block-size --memory-pool-links-block-size --determinize-lattice
    --phone-determinize --word-determinize --print-args --verbose --num-threads-startup
    --chunk-length""".split(),  # noqa: SIM905
)


@dataclass(frozen=True)
class LoopedOptions:
    """How a network is run over a stream."""

    frame_subsampling_factor: int = option(1, "Frames of features for each of scores; 3 for chain.")
    frames_per_chunk: int = option(
        24, "Frames that share an i-vector and are scored together. Fewer answer sooner."
    )
    extra_left_context_initial: int = option(
        0, "Copies of the first frame that a recurrent network hears before it."
    )
    endpoint: EndpointOptions = prefixed(EndpointOptions())
    ivector_silence_weighting: SilenceWeightingOptions = prefixed(SilenceWeightingOptions())

    def __post_init__(self) -> None:
        require(
            1 <= self.frame_subsampling_factor <= MAX_SUBSAMPLING,
            f"--frame-subsampling-factor must be 1 to {MAX_SUBSAMPLING}",
        )
        require(
            1 <= self.frames_per_chunk <= MAX_FRAMES,
            f"--frames-per-chunk must be 1 to {MAX_FRAMES}",
        )
        require(
            0 <= self.extra_left_context_initial <= MAX_FRAMES,
            f"--extra-left-context-initial must be 0 to {MAX_FRAMES}",
        )


@dataclass(frozen=True)
class DecoderConf:
    """All that a ``model.conf`` may say."""

    decoding: DecodeOptions
    looped: LoopedOptions

    def __post_init__(self) -> None:
        given = self.decoding.given()  # the decoder's own options know what it can take
        SearchOptions(**{name: given[name] for name in given.keys() & vars(SearchOptions())})  # type: ignore[arg-type]
        LatticeOptions(given.get("lattice_beam", 0))


@dataclass(frozen=True)
class FeatureFiles:
    """The files that say how audio becomes a network's input."""

    feature_type: Literal["mfcc", "plp", "fbank"] = option("mfcc", "The kind of front end.")
    mfcc_config: str = option("", "Its options, such as conf/mfcc.conf, if it is mfcc.")
    plp_config: str = option("", "The same for plp.")
    fbank_config: str = option("", "The same for fbank.")
    add_pitch: bool = option(False, "Append pitch for the network; i-vectors do without it.")
    online_pitch_config: str = option("", "The options of both pitch programs, in one file.")
    cmvn_config: str = option("", "Apply online CMVN with these options to the network's input.")
    global_cmvn_stats: str = option("", "The statistics that online CMVN starts from.")
    ivector_extraction_config: str = option("", "Names the i-vector extractor's files and options.")

    def __post_init__(self) -> None:
        require(
            bool(self.global_cmvn_stats) or not self.cmvn_config,
            "--cmvn-config needs --global-cmvn-stats",
        )


def parse_conf(kind: type[T], flags: Mapping[str, str], source: str) -> T:
    """Build options from a model's conf file, and name the flags in it that change nothing here."""
    idle = [
        flag
        for flag in flags
        if any(flag.startswith(name) if name[-1] == "." else flag == name for name in _NO_EFFECT)
    ]
    if idle:
        _log.info("%s: no effect here, as they tune Kaldi's own code: %s", source, " ".join(idle))
    return parse_file_options(kind, {key: flags[key] for key in flags if key not in idle}, source)
