"""Voice activity detectors for streams. Each marks the hops of a block, True for speech.

The marks end with the block, and may reach further back to revise earlier ones.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from kaldipy.arrays import Array, Bools, Doubles, Floats, Seconds

HOP = 0.01  # seconds
HOPS_IN_BLOCK = 10
REVISED_HOPS = 150

Detector: TypeAlias = Callable[[Floats], Bools]


class EnergyDetector:
    """Speech is what stands clear of the recent noise floor, and is not far below recent peaks."""

    _MEMORY = 800  # hops
    _OVER_FLOOR, _UNDER_PEAK, _QUIETEST = 10.0, 40.0, 12.0  # dB; 0 is the least 16-bit step

    def __init__(self) -> None:
        self._levels = np.empty(0)

    def __call__(self, block: Floats) -> Bools:
        hops = block.reshape(HOPS_IN_BLOCK, -1)
        lifted = hops[:, 1:] - 0.9 * hops[:, :-1]  # less hum and rumble, more consonants
        levels = 10 * np.log10(lifted.var(axis=1, dtype=np.float64) + 1e-3)
        self._levels = np.append(self._levels[-self._MEMORY :], levels)
        # Digital silence, as from a muted microphone, says nothing of the noise.
        ranked = np.sort(self._levels[self._levels > -20])
        if not len(ranked):
            return np.zeros(HOPS_IN_BLOCK, bool)
        floor, peak = ranked[len(ranked) // 30], ranked[-1 - len(ranked) // 30]
        threshold = max(floor + self._OVER_FLOOR, peak - self._UNDER_PEAK, self._QUIETEST)
        loud = self._levels[-REVISED_HOPS:] > threshold
        marks: Bools = loud[2:] & loud[1:-1] & loud[:-2]  # a click is shorter
        return marks


class ZeroCrossingDetector:
    """Julius's rule: count the crossings of zero that follow a swing past the level."""

    def __init__(self, level: float, crossings_a_second: float, window: Seconds) -> None:
        window = max(window, HOP * HOPS_IN_BLOCK)
        self._level, self._needed = level, crossings_a_second * window
        self._counts: Array = np.zeros(round(window / HOP) - 1)
        self._positive, self._armed = True, False  # of the half wave that is under way

    def __call__(self, block: Floats) -> Bools:
        places = np.flatnonzero(block)
        positive = np.append(self._positive, block[places] > 0)
        starts = np.flatnonzero(positive[1:] != positive[:-1])
        loud = np.append(self._armed, np.abs(block[places]) > self._level)
        armed = np.logical_or.reduceat(loud, np.append(0, starts + 1))
        self._positive, self._armed = positive[-1], armed[-1]
        hops = places[starts[armed[:-1]]] * HOPS_IN_BLOCK // len(block)
        counts = np.append(self._counts, np.bincount(hops, minlength=HOPS_IN_BLOCK))
        totals = np.convolve(counts, np.ones(len(self._counts) + 1), "valid")
        self._counts = counts[HOPS_IN_BLOCK:]
        marks: Bools = totals > self._needed
        return marks


class LikelihoodDetector:
    """Speech starts when its mean lead over `margin` frames rises to `up`, and ends at `down`.

    `lead` takes a block, and gives the log-likelihood ratio of speech on each frame that it ends.
    """

    def __init__(
        self, lead: Callable[[Floats], Doubles], margin: int, up: float, down: float
    ) -> None:
        self._lead, self._up, self._down = lead, up, down
        self._leads: Doubles = np.zeros(margin)
        self._speaking = False

    def __call__(self, block: Floats) -> Bools:
        margin, marks = len(self._leads), [self._speaking]
        if len(latest := self._lead(block)):
            leads = np.append(self._leads[1:], latest)
            self._leads = leads[-margin:]
            for mean in np.convolve(leads, np.ones(margin), "valid") / margin:
                marks.append(mean > self._down if marks[-1] else mean >= self._up)
        self._speaking = marks[-1]
        hops = np.linspace(0, len(marks) - 1, HOPS_IN_BLOCK + 1)[1:]
        return np.array(marks)[np.ceil(hops).astype(int)]
