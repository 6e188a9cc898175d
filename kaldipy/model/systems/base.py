"""What decoding needs of an acoustic system: scores, and how they adapt to a speaker."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.decodable import Decodable
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.lattice.core import Lattice
from kaldipy.search.base import Search

Scoring: TypeAlias = Callable[[Floats], Decodable]
"""Scores for one speaker, from features (frames, dim) as the system's pipeline gives them."""

Pass: TypeAlias = Literal["search", "rescore"]
"""What follows a round of adaptation: a new search, or new scores for the lattices at hand."""

_PIECE_FRAMES = 4096


class AdaptationData(NamedTuple):
    """A speaker's unadapted features (frames, dim), and the pdfs that the last pass gave them."""

    features: Floats
    posteriors: PdfPosteriors

    @classmethod
    def concatenate(cls, parts: Sequence["AdaptationData"]) -> "AdaptationData":
        """Put utterances end to end."""
        features, posteriors = zip(*parts)
        return cls(np.concatenate(features), PdfPosteriors.concatenate(posteriors))

    def pieces(self) -> Iterator["AdaptationData"]:
        """Cut it up, so that the work space for its statistics does not grow with its length."""
        whole = self.posteriors
        piece_of_entry = whole.frames // _PIECE_FRAMES
        order = np.argsort(piece_of_entry, kind="stable")
        ends = np.cumsum(np.bincount(piece_of_entry))
        for number, entries in enumerate(np.split(order, ends[:-1])):
            first = number * _PIECE_FRAMES
            features = self.features[first : first + _PIECE_FRAMES]
            chosen = whole.frames[entries] - first, whole.pdfs[entries], whole.weights[entries]
            yield AdaptationData(features, PdfPosteriors(len(features), *chosen))


class AcousticSystem(ABC):
    """An acoustic model that never changes, so that threads can share it.

    Decoding searches with `unadapted` scores. Then, for each entry of `passes`, it calls `adapt`
    on all that it has of the speaker and makes that pass with the result.

    Attributes:
        transitions: What the transition-ids in graphs and lattices stand for.
        pipeline: From the front end's features to those that a `Scoring` takes.
        dim: The dimension of the latter.
        passes: Empty for a system that does not adapt.
    """

    transitions: TransitionModel
    pipeline: FeaturePipeline
    dim: int
    passes: tuple[Pass, ...] = ()

    @abstractmethod
    def unadapted(self) -> Scoring:
        """Return the scores for a speaker of whom nothing is known."""

    def decode(self, search: Search, scores: Decodable, *, rough: bool = False) -> Lattice:
        """Search one utterance's scores. A system may save the search some of the frames."""
        return search.run(scores, rough=rough)

    def adapt(self, speech: AdaptationData, previous: Scoring, step: int) -> Scoring:
        """Return the scores for ``passes[step]``. The `previous` ones gave the posteriors.

        With too little speech the result is a simpler adaptation, or `previous` itself.
        """
        return previous
