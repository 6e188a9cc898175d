"""What all nnet3 models share, wherever their folders keep the parts."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from kaldipy.feat.map_cmn import MapCmnOptions
from kaldipy.graph.hclg import GraphOptions
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.model.base import DecoderName
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.model.nnet3.parts import Nnet3Parts
from kaldipy.model.nnet3.speaker import IvectorSpeaker


@dataclass(frozen=True)
class Nnet3Model(Nnet3Parts):
    """Its speakers and its choices for searches. Each layout of a folder is a subclass.

    Attributes:
        layout: What such a folder is called.
    """

    other_words_decoder: ClassVar[DecoderName] = "graph"
    ends_by_rules: ClassVar[bool] = True
    layout: ClassVar[str]

    @abstractmethod
    def _own_decoding(self) -> DecodeOptions: ...

    def new_speaker(self, *, cmn: MapCmnOptions | None = None) -> IvectorSpeaker:
        return IvectorSpeaker(self, cmn)

    @property
    def is_chain(self) -> bool:
        """Whether its scores and transitions count in full, as after lattice-free training."""
        return self.subsampling > 1 or has_chain_topology(self.transitions)

    @cached_property
    def graph_options(self) -> GraphOptions:  # type: ignore[override]
        return GraphOptions(self_loop_scale=1.0) if self.is_chain else GraphOptions()

    @cached_property
    def decode_defaults(self) -> DecodeOptions:
        return DecodeOptions.of_model(self.settings).over(self._own_decoding())

    @property
    def alignment_scale(self) -> float:
        return 1.0 if self.is_chain else 0.1


def has_chain_topology(transitions: TransitionModel) -> bool:
    """Say whether a state's first frame has another pdf than the rest, as only chain's do."""
    return bool((transitions.tuples[:, 2] != transitions.tuples[:, 3]).any())
