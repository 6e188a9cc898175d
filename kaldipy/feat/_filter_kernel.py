"""From samples to mel filter energies in one kernel, with a frame in each SIMD lane.

It is three times as fast as the numpy steps in `Framing`, which are its oracle, but loading it
imports numba. Every buffer is float32 (rows, NARROW): row n holds value n of NARROW frames.
"""

import functools
import threading
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Floats, Longs
from kaldipy.feat.frames import TILE, Framing
from kaldipy.kernels._memory import aligned
from kaldipy.kernels.jit import kernel
from kaldipy.kernels.lanes import NARROW, load_narrow, repeat_narrow, store

_CACHED_POINTS = 128  # complex rows whose transform stays in the first-level cache


class _Plan(NamedTuple):
    length: int
    shift: int
    preemphasis: float
    mean_weight: float  # 1 / length, or 0 to keep the DC offset
    window: Floats
    places: Longs  # the row of each windowed sample: pairs, in bit-reversed order
    cosines: Floats  # of -2 pi k / fft_length
    sines: Floats
    filters: Floats  # (filters, bins)
    bands: Longs  # (filters, 2): the first and the end of each filter's bins


class _Space(NamedTuple):
    frames: Floats  # samples, and later powers
    next_lane: Floats  # the same memory, from its second lane
    points: Floats  # the FFT's, with real and imaginary parts in alternate rows
    sums: Floats  # the two energies and each filter's output


class CompiledFilters:
    """Filters power spectra, for an FFT length that is a power of two. Threads may share it."""

    def __init__(self, framing: Framing, filters: Floats) -> None:
        size = framing.fft_length
        order = np.zeros(1, np.int64)
        while len(order) < size // 2:
            order = np.concatenate([2 * order, 2 * order + 1])
        angles = -2 * np.pi * np.arange(size // 2) / size
        self._plan = _Plan(
            framing.length,
            framing.shift,
            float(framing.preemphasis),
            framing.remove_dc_offset / framing.length,
            framing.window[0],
            np.add.outer(2 * order, np.arange(2)).ravel(),
            np.cos(angles).astype(np.float32),
            np.sin(angles).astype(np.float32),
            np.ascontiguousarray(filters.T),
            np.array([np.flatnonzero(weights)[[0, -1]] + [0, 1] for weights in filters.T]),
        )

    def __call__(self, span: Floats) -> tuple[Floats, Floats, Floats]:
        """The filter outputs, raw energies and tapered energies of a span, in tiles."""
        plan = self._plan
        num_frames = 1 + (len(span) - plan.length) // plan.shift
        results = np.empty((num_frames, len(plan.filters) + 2), np.float32)
        space = _space(threading.get_ident(), len(plan.window), results.shape[1])
        _filter_span(span, plan, space, results)
        tiles = results.reshape(-1, TILE, results.shape[1])
        return tiles[..., 2:], tiles[..., 0], tiles[..., 1]


@functools.lru_cache(maxsize=64)
def _space(thread: int, fft_length: int, num_sums: int) -> _Space:
    """A thread's work space, whose rows begin on cache lines so that no vector straddles two."""
    sizes = fft_length + 1, fft_length, num_sums
    rows = aligned(sum(sizes) * NARROW, np.float32).reshape(-1, NARROW)
    frames, points, sums = (rows[end - size : end] for size, end in zip(sizes, accumulate(sizes)))
    return _Space(frames, frames.ravel()[1 : 1 - NARROW].reshape(-1, NARROW), points, sums)


@kernel
def _filter_span(span: Floats, plan: _Plan, space: _Space, results: Floats) -> None:
    """Give each row of `results` two energies and the filter outputs."""
    frames, next_lane, points, sums = space
    for first in range(0, len(results), NARROW):
        count = min(NARROW, len(results) - first)
        _gather(span[first * plan.shift :], count, plan, frames, next_lane)
        _taper(frames, plan, points, sums)
        _transform(points, plan)
        _power_spectrum(points, plan, frames)
        for index in range(len(plan.filters)):
            total = repeat_narrow(0.0)
            for bin_ in range(plan.bands[index, 0], plan.bands[index, 1]):
                total += repeat_narrow(plan.filters[index, bin_]) * load_narrow(frames, bin_)
            store(sums, 2 + index, total)
        for lane in range(count):
            for column in range(len(sums)):
                results[first + lane, column] = sums[column, lane]


@kernel
def _gather(samples: Floats, count: int, plan: _Plan, frames: Floats, next_lane: Floats) -> None:
    """Put `count` frames in the lanes. Spare lanes repeat the last."""
    fresh = min(plan.shift, plan.length)
    for lane in range(NARROW):
        frame = samples[min(lane, count - 1) * plan.shift :]
        for row in range(fresh):
            frames[row, lane] = frame[row]
    # Past the shift, a frame continues as the next one begins: one lane further along.
    for row in range(fresh, plan.length):
        store(frames, row, load_narrow(next_lane, row - plan.shift))
        frames[row, count - 1] = frames[row, NARROW - 1] = samples[(count - 1) * plan.shift + row]


@kernel
def _taper(frames: Floats, plan: _Plan, points: Floats, energies: Floats) -> None:
    """Centre, pre-emphasise and window, noting the energy before and after."""
    total = raw_energy = tapered_energy = repeat_narrow(0.0)
    for row in range(plan.length):
        total += load_narrow(frames, row)
    mean = total * repeat_narrow(plan.mean_weight)
    previous = load_narrow(frames, 0) - mean
    for row in range(plan.length):
        sample = load_narrow(frames, row) - mean
        tapered = (sample - repeat_narrow(plan.preemphasis) * previous) * repeat_narrow(
            plan.window[row]
        )
        store(points, plan.places[row], tapered)
        raw_energy += sample * sample
        tapered_energy += tapered * tapered
        previous = sample
    for row in range(plan.length, len(points)):
        store(points, plan.places[row], repeat_narrow(0.0))
    store(energies, 0, raw_energy)
    store(energies, 1, tapered_energy)


@kernel
def _transform(points: Floats, plan: _Plan) -> None:
    """A radix-2 FFT, in place, of complex points whose parts are in alternate rows."""
    size = len(points) // 2
    cached = min(size, _CACHED_POINTS)
    for start in range(0, size, cached):
        _merge(points[2 * start : 2 * (start + cached)], 1, plan)
    _merge(points, cached, plan)


@kernel
def _merge(points: Floats, half: int, plan: _Plan) -> None:
    """Join transforms of `half` points two by two, until one is left."""
    while 4 * half <= len(points):
        step = len(plan.cosines) // half
        for k in range(half):
            cosine, sine = (
                repeat_narrow(plan.cosines[k * step]),
                repeat_narrow(plan.sines[k * step]),
            )
            for low in range(2 * k, len(points), 4 * half):
                high = low + 2 * half
                real, imaginary = load_narrow(points, high), load_narrow(points, high + 1)
                turned_real = real * cosine - imaginary * sine
                turned_imaginary = real * sine + imaginary * cosine
                real, imaginary = load_narrow(points, low), load_narrow(points, low + 1)
                store(points, low, real + turned_real)
                store(points, low + 1, imaginary + turned_imaginary)
                store(points, high, real - turned_real)
                store(points, high + 1, imaginary - turned_imaginary)
        half *= 2


@kernel
def _power_spectrum(points: Floats, plan: _Plan, powers: Floats) -> None:
    """Untangle the transforms of the even and odd samples, which went in as one signal."""
    size = len(points) // 2
    for k in range(size // 2 + 1):
        mirror = (size - k) % size
        a, b = load_narrow(points, 2 * k), load_narrow(points, 2 * k + 1)
        c, d = load_narrow(points, 2 * mirror), load_narrow(points, 2 * mirror + 1)
        cosine, sine = repeat_narrow(plan.cosines[k]), repeat_narrow(plan.sines[k])
        odd_real = (b + d) * cosine - (c - a) * sine
        odd_imaginary = (b + d) * sine + (c - a) * cosine
        real, imaginary = a + c + odd_real, b - d + odd_imaginary
        store(powers, k, repeat_narrow(0.25) * (real * real + imaginary * imaginary))
        real, imaginary = a + c - odd_real, b - d - odd_imaginary
        store(powers, size - k, repeat_narrow(0.25) * (real * real + imaginary * imaginary))
