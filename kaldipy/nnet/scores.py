"""A CTC network's log-posteriors as a Decodable, and the frames that a search can skip."""

import math

import numpy as np

from kaldipy.arrays import Floats, Ints
from kaldipy.decodable import MatrixDecodable
from kaldipy.nnet.vocabulary import CtcTokens

# An unknown word may have any letters, at a price, and is never preferred to a pause.
_UNKNOWN_LETTER_COST, _UNKNOWN_BLANK_COST = 4.0, 0.05


class CtcDecodable(MatrixDecodable):
    """Log-posteriors (frames, tokens), with two more indices after the tokens'.

    The first scores a pause, which is blank or the delimiter, and the second an unknown word.
    """

    def __init__(self, log_posteriors: Floats, vocabulary: CtcTokens) -> None:
        vocabulary.check(log_posteriors)
        self._blank = log_posteriors[:, vocabulary.blank]
        pause = np.logaddexp(self._blank, log_posteriors[:, vocabulary.delimiter])
        letter = log_posteriors[:, list(vocabulary.letters.values())].max(axis=1)
        unknown = np.maximum(letter - _UNKNOWN_LETTER_COST, self._blank - _UNKNOWN_BLANK_COST)
        self._all = np.column_stack([log_posteriors, pause, unknown])
        super().__init__(self._all)

    def skipping_blanks(self, threshold: float) -> tuple[MatrixDecodable, Ints]:
        """Make one frame of each run in which blank's probability is above `threshold`.

        That frame has the run's summed scores, so a path costs what it would have cost.

        Returns:
            The shorter scores, and how many frames each of theirs stands for.
        """
        is_blank = self._blank > math.log(threshold)
        is_first = np.ones(len(is_blank), bool)
        is_first[1:] = ~(is_blank[1:] & is_blank[:-1])
        firsts = np.flatnonzero(is_first)
        durations = np.diff(firsts, append=len(is_blank)).astype(np.int32)
        return MatrixDecodable(np.add.reduceat(self._all, firsts)), durations
