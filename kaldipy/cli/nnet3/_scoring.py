"""The flags and tables with which Kaldi's programs run a network on utterances."""

from __future__ import annotations

import threading
from contextlib import ExitStack
from dataclasses import dataclass, field

from kaldipy.arrays import Floats
from kaldipy.cli._batch import optional_table
from kaldipy.cli._framework import no_effect
from kaldipy.errors import MismatchError
from kaldipy.io.codecs import MATRIX, VECTOR
from kaldipy.nnet.nnet3.network import Nnet3Network
from kaldipy.nnet.nnet3.scoring import ChunkOptions, NetworkScorer, Precision
from kaldipy.options import option, require


@dataclass(frozen=True)
class ComputeOptions:
    """How a network is run, and where its i-vectors are."""

    chunks: ChunkOptions = field(default_factory=ChunkOptions)
    frame_subsampling_factor: int = option(1, "Input frames for each output; 3 for chain models.")
    ivectors: str = option("", "Rspecifier of one i-vector for each utterance or speaker.")
    utt2spk: str = option("", "Rspecifier of speakers, if --ivectors is keyed by them.")
    online_ivectors: str = option("", "Rspecifier of a matrix of i-vectors for each utterance.")
    online_ivector_period: int = option(0, "Frames between the rows of --online-ivectors.")
    precision: Precision = option("float32", "Of the weights: int8 is faster, and less exact.")
    debug_computation: bool | None = no_effect()

    def __post_init__(self) -> None:
        require(
            not (self.ivectors and self.online_ivectors),
            "give --ivectors or --online-ivectors, not both",
        )
        require(
            self.online_ivector_period > 0 or not self.online_ivectors,
            "--online-ivectors needs --online-ivector-period, which is usually 10",
        )


class TableScorer(ExitStack):
    """Scores utterances with their keys' i-vectors, inside a ``with``. Threads may share it."""

    def __init__(
        self,
        network: Nnet3Network,
        options: ComputeOptions,
        use_priors: bool = True,
        scale: float = 1.0,
    ) -> None:
        super().__init__()
        if bool(network.ivector_dim) != bool(options.ivectors or options.online_ivectors):
            raise MismatchError(
                f"{network.source} needs i-vectors; give --online-ivectors or --ivectors"
                if network.ivector_dim
                else f"{network.source} takes no i-vectors; leave out their flags"
            )
        self._options, self._lock = options, threading.Lock()
        self._scorer = NetworkScorer(
            network,
            options.frame_subsampling_factor,
            use_priors=use_priors,
            scale=scale,
            precision=options.precision,
        )
        self._whole = self.enter_context(optional_table(options.ivectors, VECTOR, options.utt2spk))
        self._online = self.enter_context(optional_table(options.online_ivectors, MATRIX))

    def __call__(self, key: str, features: Floats) -> Floats:
        """Return an utterance's scores, or raise an error that is fit for `Batch`."""
        if not len(features):
            raise MismatchError("the utterance has no frames")
        with self._lock:
            ivector, online = self._whole(key), self._online(key)
        return self._scorer.compute(
            features,
            self._options.chunks,
            ivector=ivector,
            online_ivectors=online,
            online_ivector_period=self._options.online_ivector_period,
        )
