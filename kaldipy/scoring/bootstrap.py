"""Bootstrap confidence intervals of error rates, over sentences (Bisani and Ney, 2004)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kaldipy.errors import KaldipyError
from kaldipy.scoring.edits import ErrorCounts

_DRAWS_AT_ONCE = 1_000_000
_NORMAL_95 = 1.96


class ConfidenceInterval(NamedTuple):
    """The mean of the resampled error rates and their 95% interval, in percent."""

    mean: float
    low: float
    high: float

    def line(self, name: str = "WER") -> str:
        """Return the interval in the form that Kaldi prints it."""
        return f"%{name} {self.mean:.2f} 95% Conf Interval [ {self.low:.2f}, {self.high:.2f} ]"


def confidence_interval(
    sentences: Sequence[ErrorCounts], replications: int = 10_000
) -> ConfidenceInterval:
    """Return the interval of the error rate. The draws are seeded, so runs repeat."""
    errors, tokens = _resampled_totals(
        [[each.errors for each in sentences], [each.tokens for each in sentences]], replications
    )
    rates = 100 * errors / np.maximum(tokens, 1)
    mean, margin = float(rates.mean()), _NORMAL_95 * float(rates.std())
    return ConfidenceInterval(mean, mean - margin, mean + margin)


def probability_of_improvement(
    first: Sequence[ErrorCounts], second: Sequence[ErrorCounts], replications: int = 10_000
) -> float:
    """Return the share of resamplings of the same sentences in which ``second`` errs less."""
    gains = [old.errors - new.errors for old, new in zip(first, second, strict=True)]
    return float(np.mean(_resampled_totals([gains], replications) > 0))


def _resampled_totals(rows: list[list[int]], replications: int) -> NDArray[np.int64]:
    """Sum each row over columns drawn with replacement; return [rows, replications]."""
    values, size = np.array(rows, np.int64), len(rows[0])
    if size == 0 or replications < 1:
        raise KaldipyError("the bootstrap needs at least one sentence and one replication")
    generator, batch = np.random.default_rng(0), max(_DRAWS_AT_ONCE // size, 1)
    totals = []
    for done in range(0, replications, batch):
        draws = generator.integers(size, size=(min(batch, replications - done), size))
        totals.append([row[draws].sum(axis=1) for row in values])
    return np.concatenate(totals, axis=1)
