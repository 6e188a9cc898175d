"""How a model scores one speaker's features, and the data by which that is adapted."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.decodable import Decodable, FeatureDecodable
from kaldipy.feat.context import transform_features
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.lattice.core import Lattice

Scoring: TypeAlias = Callable[[Floats], Decodable]
"""Scores for one speaker, from features (frames, dim) as the model's pipeline gives them."""

Pass: TypeAlias = Literal["search", "rescore"]
"""What follows a round of adaptation: a new search, or new scores for the lattices at hand."""

SkippedFrames: TypeAlias = tuple[Decodable, Callable[[Lattice], Lattice]]
"""The frames that a search must see, and the function that puts the rest back into its lattice."""

_PIECE_FRAMES = 4096


class Scorer(Protocol):
    """Scores a stream of feature vectors, as `GmmScorer` and `HtkScorer` do."""

    def decodable(self, features: Array, *, finished: bool = True) -> FeatureDecodable: ...


@dataclass(frozen=True, eq=False)
class LazyScoring:
    """A `Scoring` by a `Scorer`, after the speaker's affine `transform` (dim, dim + 1) if any.

    In a stream it computes only the scores that the search asks for. Any other `Scoring` gets each
    block of frames on its own, and computes them all.
    """

    scorer: Scorer
    transform: Floats | None = None

    def __call__(self, features: Floats) -> FeatureDecodable:
        return self.scorer.decodable(self.adapted(features))

    def adapted(self, features: Floats) -> Floats:
        """Return the features as the model sees them."""
        return transformed(features, self.transform)


def transformed(features: Floats, transform: Floats | None) -> Floats:
    """Apply an affine transform, if there is one."""
    return features if transform is None else transform_features(features, transform)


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
