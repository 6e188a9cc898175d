"""What every decoder offers: frames go in as they arrive, and a lattice comes out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from kaldipy.decodable import Decodable
from kaldipy.errors import KaldipyError
from kaldipy.lattice.core import END, Lattice
from kaldipy.lattice.notes import Notes


class SearchError(KaldipyError):
    """The search found no path for an utterance. The decoder can go on to the next one."""

    @classmethod
    def dead_end(cls, frame: int) -> SearchError:
        """Every path has died."""
        return cls(f"no path goes past frame {frame}: the graph ends, or no score is finite")

    @classmethod
    def no_final_state(cls) -> SearchError:
        """Paths are left, but none may end the sentence."""
        return cls("no path reached a final state; widen --beam, or pass --allow-partial")


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """The best path over the frames decoded so far.

    Attributes:
        words: int32 (words,), the word-ids.
        alignment: int32 (frames,), each frame's input label, such as a transition-id.
        word_frames: int32 (words,), how many frames came before each word's label. A graph may
            put the label anywhere in or near the word, so this is not the word's start.
        graph_cost: the sum of the graph's weights.
        acoustic_cost: the negated log-likelihood, unscaled.
    """

    words: NDArray[np.int32]
    alignment: NDArray[np.int32]
    word_frames: NDArray[np.int32]
    graph_cost: float = 0.0
    acoustic_cost: float = 0.0

    def to_lattice(self, acoustic_scale: float = 1.0) -> Lattice:
        """Return a lattice of this one path, noting the scale. Its first arc has all the costs."""
        words = np.append(self.words, 0)
        states = np.arange(len(words))
        bounds = np.concatenate([[0], self.word_frames[1:], [len(self.alignment)] * 2])
        return Lattice.from_arrays(
            source=states,
            target=np.append(states[1:], END),
            word=words,
            graph_cost=np.where(states == 0, self.graph_cost, 0),
            acoustic_cost=np.where(states == 0, self.acoustic_cost, 0),
            id_counts=np.diff(bounds)[: len(words)],
            transition_ids=self.alignment,
            notes=Notes(acoustic_scale=acoustic_scale),
        )


class Decoder(Protocol):
    """A streaming search over one utterance at a time. A file is a stream that has ended."""

    @property
    def num_frames_decoded(self) -> int:
        """How many frames of the current utterance have been searched."""

    def start(self) -> None:
        """Begin an utterance, forgetting the one before."""

    def advance(self, decodable: Decodable) -> None:
        """Search the frames that have become ready since the last call."""

    def partial(self) -> Hypothesis:
        """Return the best path so far, whether or not the sentence could end here."""

    def finish(self) -> Lattice:
        """End the utterance and return its lattice, whose acoustic costs are unscaled.

        Raises:
            SearchError: no path is left, or none may end here.
        """


def decode(decoder: Decoder, decodable: Decodable) -> Lattice:
    """Decode a whole utterance, all of whose frames are ready."""
    decoder.start()
    decoder.advance(decodable)
    return decoder.finish()
