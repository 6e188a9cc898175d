"""The half of an nnet3 model that turns audio into scores: all that its speakers use."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

from kaldipy.arrays import Doubles
from kaldipy.decoder.endpoint import EndpointOptions
from kaldipy.errors import MismatchError
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.online_cmvn import OnlineCmvnOptions
from kaldipy.feat.spectral import SpectralOptions
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.streams import Name, describe
from kaldipy.ivector.extractor import IvectorExtractor
from kaldipy.ivector.silence import SilenceWeightingOptions
from kaldipy.lattice.notes import Notes
from kaldipy.model.decode_options import Precision
from kaldipy.model.graph_words import GraphWordsModel
from kaldipy.model.nnet3.options import SILENCE_WEIGHT, LoopedOptions
from kaldipy.model.nnet3.scores import NetworkDecodable
from kaldipy.model.nnet3.silence import SilenceDither
from kaldipy.model.scoring import Scoring
from kaldipy.nnet.nnet3.files import read_model
from kaldipy.nnet.nnet3.scoring import NetworkScorer


@dataclass(frozen=True)
class Nnet3Parts(GraphWordsModel):
    """A network with its front end, online CMVN and i-vector extractor.

    Its features are the network's input with each frame's i-vector appended.
    """

    folder: Path
    precision: Precision = field(default="float32", kw_only=True)
    given_front_end: FrontEndConfig | None = field(default=None, kw_only=True)

    @property
    def path(self) -> Path:
        return self.folder

    # What each layout finds

    @property
    def network_file(self) -> Name:
        return self.folder / "final.mdl"

    @cached_property
    @abstractmethod
    def looped(self) -> LoopedOptions:
        """How its streams are scored and ended."""

    @cached_property
    @abstractmethod
    def online_cmvn(self) -> tuple[Doubles, OnlineCmvnOptions] | None:
        """The global statistics and the options that normalise the network's input, if any do."""

    @abstractmethod
    def _own_front_end(self) -> FrontEndConfig | None: ...

    @abstractmethod
    def _open_extractor(self) -> IvectorExtractor | None: ...

    # The network

    @cached_property
    def _network(self) -> tuple[TransitionModel, NetworkScorer]:
        transitions, network = read_model(self.network_file)
        return transitions, NetworkScorer(network, self.subsampling, precision=self.precision)

    @property
    def transitions(self) -> TransitionModel:
        return self._network[0]

    @property
    def scorer(self) -> NetworkScorer:
        return self._network[1]

    @property
    def subsampling(self) -> int:
        return self.looped.frame_subsampling_factor

    @property
    def can_stream(self) -> bool:  # type: ignore[override]
        return self.scorer.can_stream

    @property
    def dim(self) -> int:
        return self.scorer.input_dim + self.scorer.ivector_dim

    def unadapted(self) -> Scoring:
        """This reads all that scoring needs, and checks that it belongs together."""
        _ = self.extractor
        if self.online_cmvn:
            self._check_input(self.online_cmvn[0].shape[1] - 1, "its global CMVN statistics have")
        lead_in = self.looped.extra_left_context_initial
        return partial(NetworkDecodable, self.scorer, lead_in=lead_in)

    @property
    def learns_speakers(self) -> bool:
        return bool(self.extractor or self.online_cmvn) or super().learns_speakers

    # Its input

    @cached_property
    def feature_config(self) -> FrontEndConfig | None:
        return self.given_front_end or self._own_front_end()

    def find_front_end(self, config: Name | None = None) -> FrontEndConfig:
        """The network needs numba in any case, so the front end takes its compiled form."""
        found = super().find_front_end(config)
        self._check_input(found.build().dim, f"{config or 'its front end'} gives")
        if isinstance(found.options, SpectralOptions) and found.options.compiled is None:
            return replace(found, options=replace(found.options, compiled=True))
        return found

    @property
    def sample_rate(self) -> float:
        return (self.feature_config or self.find_front_end()).sample_rate

    @cached_property
    def frame_shift(self) -> float:
        config = self.feature_config
        return round(self.subsampling * (config.frame_shift if config else Notes.frame_shift), 9)

    def check_features(self, raw_dim: int) -> None:
        if raw_dim != self.scorer.input_dim:
            raise MismatchError(
                f"the features have {raw_dim} dimensions, but {describe(self.network_file)} takes "
                f"{self.scorer.input_dim}; compute them as the model's conf file says, as in "
                "compute-mfcc --config=conf/mfcc.conf"
            )

    @cached_property
    def silence_dither(self) -> SilenceDither | None:
        return SilenceDither.of(self.feature_config)

    @cached_property
    def extractor(self) -> IvectorExtractor | None:
        """Its i-vector extractor, if the network takes i-vectors."""
        found, scorer, name = self._open_extractor(), self.scorer, describe(self.network_file)
        if found is None and scorer.ivector_dim:
            raise MismatchError(f"{name} takes i-vectors, but {self._lack_of_extractor}")
        if found and (found.dim != scorer.ivector_dim or found.feature_dim > scorer.input_dim):
            wanted = f"i-vectors of {scorer.ivector_dim}" if scorer.ivector_dim else "no i-vectors"
            raise MismatchError(
                f"{name} takes features of {scorer.input_dim} dimensions and {wanted}, but the "
                f"extractor turns {found.feature_dim} into {found.dim}; "
                "use the extractor that it was trained with"
            )
        config = self.feature_config
        if found and config and (dim := config.build().dim) == scorer.input_dim:
            self._check_extractor_input(found, replace(config, pitch=None).build().dim, dim)
        return found

    @property
    @abstractmethod
    def _lack_of_extractor(self) -> str:
        """Says that there is none, and what to do."""

    def _check_extractor_input(self, extractor: IvectorExtractor, *dims: int) -> None:
        if extractor.feature_dim not in dims:
            raise MismatchError(
                f"the i-vector extractor of {self.path} takes features of {extractor.feature_dim} "
                f"dimensions, but the front end gives {dims[0]}; "
                "use the extractor that the network was trained with"
            )

    def _check_input(self, dim: int, source: str) -> None:
        if dim != self.scorer.input_dim:
            raise MismatchError(
                f"{describe(self.network_file)} takes features of {self.scorer.input_dim} "
                f"dimensions, but {source} {dim}; use the files that it was trained with"
            )

    # Streams

    @cached_property
    def endpoint(self) -> EndpointOptions:
        own = self.looped.endpoint
        return replace(own, silence_phones=":".join(map(str, own.phone_ids or self.silence_phones)))

    @cached_property
    def silence_weighting(self) -> SilenceWeightingOptions:
        """What silence counts for in a stream's i-vectors: as its files say, or else as in Vosk."""
        if (own := self.looped.ivector_silence_weighting) != SilenceWeightingOptions():
            return own
        return replace(
            own, silence_phones=self.endpoint.silence_phones, silence_weight=SILENCE_WEIGHT
        )
