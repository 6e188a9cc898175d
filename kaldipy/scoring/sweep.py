"""The error rate of lattices over a grid of language model weights and word penalties."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from kaldipy.lattice.core import Lattice
from kaldipy.lattice.notes import Weights
from kaldipy.lattice.paths import best_path
from kaldipy.scoring.edits import ErrorCounts, characters, count_errors


class Setting(NamedTuple):
    """One point of the grid. The penalty is in the units of graph costs, as in Kaldi's scripts."""

    lm_weight: float
    penalty: float = 0.0

    @property
    def weights(self) -> Weights:
        """The weights to read a lattice at."""
        return Weights(acoustic_scale=1 / self.lm_weight, word_penalty=self.penalty)

    def __str__(self) -> str:
        return f"lmwt={self.lm_weight:g} penalty={self.penalty:g}"


class Scored(NamedTuple):
    """One utterance's hypothesis, and its reference and the hypothesis as they were compared."""

    words: Sequence[str]
    said: Sequence[str]
    heard: Sequence[str]
    counts: ErrorCounts


def score_words(reference: Sequence[str], words: Sequence[str], *, cer: bool = False) -> Scored:
    """Compare a hypothesis with its reference, by words or by characters."""
    said, heard = (characters(reference), characters(words)) if cer else (reference, words)
    return Scored(words, said, heard, count_errors(said, heard))


def score_settings(
    lattice: Lattice,
    reference: Sequence[str],
    settings: Sequence[Setting],
    *,
    ignore: Collection[str] = (),
    cer: bool = False,
) -> list[Scored]:
    """Score the best path at each setting, without the words in `ignore`.

    Words are spelled by the lattice's notes. A lattice with no path counts as saying nothing.
    """
    known: dict[bytes, Scored] = {}  # most settings agree
    if lattice.is_empty:
        return [score_words(reference, [], cer=cer)] * len(settings)
    results = []
    for setting in settings:
        path = best_path(lattice, setting.weights)
        if (key := path.arcs.tobytes()) not in known:
            words = [word for word in path.spelled if word not in ignore]
            known[key] = score_words(reference, words, cer=cer)
        results.append(known[key])
    return results
