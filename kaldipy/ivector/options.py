"""The contents of Kaldi's ``ivector_extractor.conf``: which files to read, and how to estimate."""

import math
from dataclasses import asdict, dataclass, field

from kaldipy.io.streams import Name, describe
from kaldipy.io.text import read_options
from kaldipy.options import flag_name, option, require


@dataclass(frozen=True, kw_only=True)
class IvectorOptions:
    """How i-vectors are estimated."""

    ivector_period: int = option(10, "Frames from one estimate to the next.")
    num_gselect: int = option(5, "The most Gaussians that share a frame. More are slower.")
    min_post: float = option(0.025, "A Gaussian with a smaller share of a frame gets none.")
    posterior_scale: float = option(
        0.1, "What a frame counts for. Less keeps i-vectors nearer to the average speaker's."
    )
    max_count: float = option(
        0.0,
        "Scale the statistics down to this many frames times --posterior-scale, so that long "
        "recordings get typical i-vectors. 0 sets no limit, and Vosk uses 100.",
    )
    online_cmvn_iextractor: bool = option(
        False, "Normalise the extractor's features too, and not only the UBM's, as in training."
    )
    use_most_recent_ivector: bool = option(
        True, "Estimate whenever a later frame is asked for, and not every --ivector-period frames."
    )
    greedy_ivector_extractor: bool = option(
        False, "Use all the frames at hand, even past the one that is asked for."
    )
    max_remembered_frames: float = option(
        1000.0, "What a speaker's earlier utterances count for at most, in frames."
    )

    def __post_init__(self) -> None:
        require(self.ivector_period > 0, "--ivector-period must be positive")
        require(self.num_gselect > 0, "--num-gselect must be positive")
        require(0 <= self.min_post < 0.5, "--min-post must be 0 or more, and below 0.5")
        require(0 < self.posterior_scale <= 1, "--posterior-scale must be above 0, and at most 1")
        require(0 <= self.max_count < math.inf, "--max-count must be 0 or more, and finite")
        require(self.max_remembered_frames >= 0, "--max-remembered-frames must be 0 or more")

    @property
    def periodic(self) -> bool:
        """Whether estimates are made at the multiples of `ivector_period`."""
        return not (self.use_most_recent_ivector or self.greedy_ivector_extractor)


@dataclass(frozen=True, kw_only=True)
class IvectorFiles:
    """The names of an extractor's files."""

    ivector_extractor: str = option("", "The extractor, final.ie.")
    diag_ubm: str = option("", "The diagonal UBM, final.dubm.")
    lda_matrix: str = option("", "The transform of spliced frames, final.mat.")
    global_cmvn_stats: str = option("", "CMVN statistics of the training data, global_cmvn.stats.")
    cmvn_config: str = option("", "Options as for apply-cmvn-online, online_cmvn.conf.")
    splice_config: str = option("", "Options as for splice-feats, splice.conf.")


@dataclass(frozen=True)
class IvectorConfig:
    """A whole conf file."""

    files: IvectorFiles = field(default_factory=IvectorFiles)
    options: IvectorOptions = field(default_factory=IvectorOptions)

    @classmethod
    def read(cls, name: Name) -> "IvectorConfig":
        """Read the conf file, but none of the files that it names."""
        config = read_options(cls, name)
        for part, file in asdict(config.files).items():
            require(bool(file), f"{describe(name)} has no {flag_name(part)}; add that line")
        return config
