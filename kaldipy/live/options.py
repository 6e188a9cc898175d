"""The options of streams and of servers."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from kaldipy.options import flag_name, option, require

Kind: TypeAlias = Literal["audio", "features", "scores"]
"""What a stream is fed: samples in the 16-bit range, feature vectors, or log10 state scores."""

_LONGEST = 3600.0


@dataclass(frozen=True, kw_only=True)
class StreamOptions:
    """How a stream is cut into utterances, and which of them are refused. Times are seconds."""

    detector: Literal["adaptive", "level", "gmm", "decoder", "none"] = option(
        "adaptive",
        "How speech is found: by its loudness over the noise, by --level and --zero-crossings, "
        "by GMMs, by the words that the decoder finds, or not at all.",
    )
    level: float = option(2000.0, "The level detector counts swings past this, of 32767 (-lv).")
    zero_crossings: float = option(60.0, "It hears speech above this many a second (-zc).")
    head_margin: float = option(0.3, "Seconds kept before speech.")
    tail_margin: float = option(0.5, "Seconds of silence that end an utterance.")
    endpoint_rules: bool | None = option(
        None,
        "End utterances by the model's endpoint rules, in place of --tail-margin. By default an "
        "nnet3 model's are used, unless --tail-margin is set or --detector is none.",
    )
    gmm_margin: int = option(20, "Frames over which the GMM detector averages.")
    gmm_up: float = option(0.7, "Speech starts when its GMMs lead by this much, in log10.")
    gmm_down: float = option(-0.2, "Speech ends when their lead falls to this.")
    split_pause: float = option(
        0.0, "Also end an utterance when the decoder has been in a pause this long; 0 never does."
    )
    max_length: float = option(30.0, "Cut utterances at this many seconds, or at a pause before.")
    reject_short: float = option(0.0, "Refuse utterances shorter than this, margins included.")
    reject_long: float | None = option(None, "Refuse utterances of this length or more.")
    reject_power: float | None = option(
        None, "Refuse utterances whose mean power is below this many dB of full scale, such as -50."
    )
    partial_interval: float = option(0.1, "Seconds between partial results; 0 gives none.")
    warm_up: float = option(
        2.0, "With no cepstral mean to start from, learn it from this much speech and start again."
    )

    def __post_init__(self) -> None:
        margins = ("head_margin", "tail_margin", "split_pause")
        for name in (*margins, "reject_short", "reject_long", "partial_interval", "warm_up"):
            value = getattr(self, name) or 0
            require(0 <= value <= _LONGEST, f"{flag_name(name)} is {value}; give 0 to 3600 seconds")
        require(
            self.head_margin + 0.5 <= self.max_length <= _LONGEST,
            f"--max-length is {self.max_length}; give 0.5 more than --head-margin, up to 3600",
        )
        require(0 <= self.level <= 32767, f"--level is {self.level}; give 0 to 32767")
        require(0 <= self.zero_crossings < math.inf, "--zero-crossings must be 0 or more")
        require(1 <= self.gmm_margin <= 10_000, "--gmm-margin must be 1 to 10000")
        require(self.gmm_down <= self.gmm_up, "--gmm-down must not be above --gmm-up")


@dataclass(frozen=True, kw_only=True)
class ServerLimits:
    """What a server grants. A client that passes a limit is disconnected."""

    max_connections: int = option(64, "Clients at once; more are turned away.")
    idle_timeout: float = option(300.0, "Seconds that one message may take to come; 0 for ever.")
    max_message: int = option(1 << 22, "Bytes in one message, or waiting for a client to read.")

    def __post_init__(self) -> None:
        require(self.max_connections > 0, "--max-connections must be at least 1")
        require(0 <= self.idle_timeout < 1e6, "--idle-timeout must be 0 to a million seconds")
        require(self.max_message > 0, "--max-message must be positive")
