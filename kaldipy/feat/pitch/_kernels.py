"""The pitch tracker's loops: the low-pass filter, correlations, Viterbi and its traceback."""

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Longs
from kaldipy.kernels.jit import kernel

_LEAST_ENERGY = 1e-37  # so that digital silence has an NCCF of 0


@kernel(fastmath=True, inline=True)
def _dot(left: Floats, right: Floats) -> np.float32:
    total = np.float32(0.0)
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@kernel
def downsample(
    samples: Floats, taps: Floats, starts: Longs, period: int, phase: int, output: Floats
) -> None:
    """Apply a `Lowpass` to `samples`, which begin with the input of an output at `phase`."""
    origin = -starts[phase]
    for index in range(len(output)):
        output[index] = _dot(taps[phase], samples[origin + starts[phase] :])
        phase += 1
        if phase == len(taps):
            phase, origin = 0, origin + period


@kernel
def correlate(
    signal: Floats,
    starts: Longs,
    length: int,
    first_lag: int,
    preemphasis: np.float32,
    ballasts: Doubles,
    weights: Floats,
    bands: Longs,
    voicing: Floats,
    nccf: Floats,
    energies: Doubles,
) -> None:
    """Correlate each frame with its copies from `first_lag` on. Outside the signal it has zeros.

    `voicing` gets the NCCF at each lag. Each pitch's, with ballast, is added to `nccf`, and the
    mean product of the two energies to `energies`.
    """
    num_lags = len(weights)
    window = np.empty(length + first_lag + num_lags, np.float32)
    for frame in range(len(starts)):
        start, total = starts[frame], 0.0
        for index in range(len(window)):
            place = start + index
            if 0 <= place < len(signal):
                before = signal[place - 1 if index and place else place]
                window[index] = signal[place] - preemphasis * before
            else:
                window[index] = 0.0
        for index in range(length):
            total += window[index]
        mean = np.float32(total / length)
        for index in range(len(window)):
            window[index] -= mean
        own = window[:length]
        energy, least = _dot(own, own), np.float32(_LEAST_ENERGY)
        ballast = np.float32(ballasts[frame])
        for lag in range(num_lags):
            copy = window[first_lag + lag : first_lag + lag + length]
            product, both = _dot(own, copy), energy * _dot(copy, copy) + least
            energies[frame] += both / num_lags
            voicing[frame, lag] = product / np.sqrt(both)
            match = product / np.sqrt(both + ballast)
            shares = weights[lag, bands[lag, 0] : bands[lag, 1]]
            pitches = nccf[frame, bands[lag, 0] :]
            for index in range(len(shares)):
                pitches[index] += match * shares[index]


@kernel
def search(
    nccf: Floats, shortfalls: Floats, penalty: np.float32, costs: Floats, sources: Array
) -> None:
    """Take `costs` through frames of `nccf`, noting in `sources` where each pitch came from.

    A step from pitch j to i costs `penalty * (i - j)**2`. So the best j is a corner of the lower
    hull of the points `(j, costs[j] + penalty * j**2)`, and rises with i. Costs are rounded to
    float32 as Kaldi's are, since in silence the rounding chooses the track.
    """
    count, curve = len(costs), np.float64(penalty)
    corners, heights = np.empty(count, np.int64), np.empty(count, np.float64)
    new = np.empty(count, np.float32)
    for frame in range(len(nccf)):
        size = 0
        for pitch in range(count):
            height = costs[pitch] + curve * (pitch * pitch)
            while size > 1:
                rise, run = (
                    heights[size - 1] - heights[size - 2],
                    corners[size - 1] - corners[size - 2],
                )
                if rise * (pitch - corners[size - 1]) < (height - heights[size - 1]) * run:
                    break
                size -= 1
            corners[size], heights[size] = pitch, height
            size += 1
        corner = source = 0
        least = np.float32(np.inf)
        for pitch in range(count):
            while corner + 1 < size:
                run = corners[corner + 1] - corners[corner]
                if not heights[corner + 1] - heights[corner] < 2 * curve * pitch * run:
                    break
                corner += 1
            earliest, source = source, corners[corner]
            cost = _arrival(costs, source, pitch, penalty)
            while source > earliest and _arrival(costs, source - 1, pitch, penalty) <= cost:
                source -= 1
            sources[frame, pitch] = source
            match = nccf[frame, pitch]
            new[pitch] = cost + (np.float32(1.0) - match + shortfalls[pitch] * match)
            least = min(least, new[pitch])
        for pitch in range(count):
            costs[pitch] = new[pitch] - least


@kernel(inline=True)
def _arrival(costs: Floats, source: int, pitch: int, penalty: np.float32) -> np.float32:
    cost: np.float32 = np.float32((source - pitch) * (source - pitch)) * penalty + costs[source]
    return cost


@kernel
def trace(
    sources: Array,
    pitch: int,
    voicing: Floats,
    weights: Floats,
    periods: Floats,
    chosen: Array,
    track: Floats,
) -> int:
    """Mend `chosen` and `track` back from the last frame's `pitch`.

    Returns how many frames come after the last at which all tracks have one source.
    """
    for frame in range(len(sources) - 1, -1, -1):
        if chosen[frame] == pitch:
            break
        chosen[frame] = pitch
        match = 0.0
        for lag in range(len(weights)):
            match += voicing[frame, lag] * weights[lag, pitch]
        track[frame, 0], track[frame, 1] = match, 1.0 / periods[pitch]
        pitch = sources[frame, pitch]
    lowest, highest = 0, len(periods) - 1
    for frame in range(len(sources) - 1, -1, -1):
        lowest, highest = sources[frame, lowest], sources[frame, highest]
        if lowest == highest:
            return len(sources) - 1 - frame
    return len(sources)
