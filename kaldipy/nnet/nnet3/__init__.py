"""Kaldi's nnet3 and chain networks: reading them, and scoring files and streams without torch."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.nnet.nnet3.files import read_model, read_network
    from kaldipy.nnet.nnet3.network import Nnet3Network
    from kaldipy.nnet.nnet3.scoring import ChunkOptions, NetworkScorer, NetworkStream

__all__ = [
    "ChunkOptions",
    "NetworkScorer",
    "NetworkStream",
    "Nnet3Network",
    "read_model",
    "read_network",
]
__getattr__, __dir__ = lazy_exports(__name__)
