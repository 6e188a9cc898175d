"""What a lattice remembers of the decoding that made it, and how its costs are weighed."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from kaldipy.errors import warn


class UnknownScale(float):
    """The 1 that stands for the acoustic scale of a lattice whose file notes none."""


UNKNOWN_SCALE = UnknownScale(1.0)


@dataclass(frozen=True)
class Weights:
    """How an arc's two costs and its word become one cost.

    The cost is ``lm_scale * graph + acoustic_scale * acoustic``, plus ``word_penalty`` if the arc
    has a word.
    """

    acoustic_scale: float = 1.0
    lm_scale: float = 1.0
    word_penalty: float = 0.0


@dataclass(frozen=True)
class Notes:
    """Facts that travel with a lattice. A lattice that Kaldi wrote gets the defaults.

    Attributes:
        acoustic_scale: the scale that has yet to be applied to the stored acoustic costs.
        word_penalty: the cost per word that has yet to be added to the stored graph costs.
        frame_shift: seconds from one frame to the next.
        words: spellings by word-id. A whole vocabulary will do: files keep only the words in use.
        word_aligned: whether each arc's frames are exactly its word's, or a pause's.
    """

    acoustic_scale: float = 1.0
    word_penalty: float = 0.0
    frame_shift: float = 0.01
    words: Mapping[int, str] | None = field(default=None, repr=False)
    word_aligned: bool = False

    def weights(
        self,
        *,
        acoustic_scale: float | None = None,
        lm_scale: float | None = None,
        word_penalty: float | None = None,
    ) -> Weights:
        """Return the noted weights, except where the caller states its own.

        Only the ratio of the two scales matters, so stating either replaces the noted scale, and
        the other is then 1. If neither is stated, and the lattice's file noted none, this warns.
        """
        if acoustic_scale is lm_scale is None and isinstance(self.acoustic_scale, UnknownScale):
            warn(
                "the lattice notes no acoustic scale, as Kaldi's never do, so 1 is used; state the "
                "one that it was decoded with, as in Weights(acoustic_scale=0.1)"
            )
        if acoustic_scale is None:
            acoustic_scale = float(self.acoustic_scale) if lm_scale is None else 1.0
        if lm_scale is None:
            lm_scale = 1.0
        if word_penalty is None:
            word_penalty = self.word_penalty * lm_scale
        return Weights(acoustic_scale, lm_scale, word_penalty)

    def spell(self, word: int) -> str:
        """Return a word's spelling, or its id in digits if none was noted."""
        return str(word) if self.words is None else self.words.get(word, str(word))
