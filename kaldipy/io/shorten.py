"""A decoder for shorten, versions 1 and 2: the compression inside the LDC's SPHERE files.

The stream is a series of commands. Most give one block of one channel, as the Rice-coded errors
of a predictor: a fixed polynomial, or linear prediction with coefficients of its own.
"""

import functools
from collections import deque
from collections.abc import Iterator

import numpy as np

from kaldipy.arrays import Bytes, Floats, Longs
from kaldipy.errors import FormatError
from kaldipy.io.pcm import BLOCK_SAMPLES, BYTE_VALUES
from kaldipy.kernels.jit import kernel

_QUIT, _SET_BLOCK_SIZE, _SET_SHIFT, _LINEAR_PREDICTION, _SILENCE = range(4, 9)
_POLYNOMIALS = [np.array(taps, np.int64) for taps in ([], [1], [2, -1], [3, -3, 1])]  # commands 0-3
_FRACTION_BITS = 5  # of a linear prediction coefficient

_MU_LAW, _MU_LAW_WITH_TWO_ZEROS = 0, 8
_SIGNED_16 = (3, 5)

_MAX_BLOCK_SIZE = 65535
_MAX_ORDER = 1024
_MAX_EXPANSION = 4096  # samples a byte: ten times what silence gives in blocks of the usual size


def decode_shorten(
    data: bytes, name: str, num_channels: int, num_samples: int | None
) -> Iterator[Floats]:
    """Yield float32 (samples, channels) blocks: `num_samples` in all, if that is given."""
    remaining = num_samples or _MAX_EXPANSION * len(data)
    waiting: list[Floats] = []
    for block in _Decoder(_Bits(data, name), num_channels).blocks():
        waiting.append(block[:remaining])
        remaining -= len(waiting[-1])
        if len(waiting) * block.size >= BLOCK_SAMPLES:
            yield np.concatenate(waiting)
            waiting.clear()
        if remaining == 0:
            break
    if waiting:
        yield np.concatenate(waiting)


class _Bits:
    """A reader of Rice codes, most significant bit first."""

    def __init__(self, data: bytes, name: str) -> None:
        self._name = name
        self.require(data[:5] in (b"ajkg\1", b"ajkg\2"))
        self.version = data[4]
        self.size = len(data)
        self._data = np.frombuffer(data, np.uint8)
        self._position = 40

    def require(self, condition: bool) -> None:
        if not condition:
            raise FormatError(f"{self._name}: the shorten data is corrupt or cut short")

    def codes(self, low_bits: int, count: int) -> Longs:
        self.require(low_bits <= 32)
        values = np.empty(count, np.int64)
        self._position = _read_rice_codes(self._data, self._position, low_bits, values)
        self.require(self._position >= 0)
        return values

    def unsigned(self, low_bits: int) -> int:
        return int(self.codes(low_bits, 1)[0])

    def signed(self, low_bits: int, count: int) -> Longs:
        folded = self.codes(low_bits + 1, count)
        return (folded >> 1) ^ -(folded & 1)

    def bounded(self, least: int, most: int) -> int:
        """A number that is preceded by its own count of low bits."""
        value = self.unsigned(self.unsigned(2))
        self.require(least <= value <= most)
        return value


class _Decoder:
    """The state that lasts from block to block."""

    def __init__(self, bits: _Bits, num_channels: int) -> None:
        self._bits = bits
        self._sample_type = bits.bounded(0, 8)
        bits.require(self._sample_type in (_MU_LAW, _MU_LAW_WITH_TWO_ZEROS, *_SIGNED_16))
        bits.bounded(num_channels, num_channels)
        self._block_size = bits.bounded(1, _MAX_BLOCK_SIZE)
        self._max_order = max(3, bits.bounded(0, _MAX_ORDER))
        num_means = bits.bounded(0, _MAX_ORDER)
        bits.codes(7, bits.bounded(0, bits.size))  # bytes of some other file format's header
        self._shift = 0  # low bits that are zero in every sample
        self._histories = np.zeros((num_channels, self._max_order), np.int64)
        self._means = [deque([0] * num_means, num_means) for _ in range(num_channels)]

    def blocks(self) -> Iterator[Floats]:
        """Each block, once every channel has given its part."""
        channels: list[Floats] = []
        total = 0
        while (command := self._bits.unsigned(2)) != _QUIT:
            if command == _SET_BLOCK_SIZE:
                self._bits.require(not channels)
                self._block_size = self._bits.bounded(1, _MAX_BLOCK_SIZE)
            elif command == _SET_SHIFT:
                self._shift = self._bits.unsigned(2)
                self._bits.require(self._shift <= 32)
            else:
                channels.append(self._to_samples(self._read_block(command, len(channels))))
                total += self._block_size
                self._bits.require(total <= _MAX_EXPANSION * self._bits.size)
            if len(channels) == len(self._histories):
                yield np.stack(channels, axis=1)
                channels.clear()

    def _read_block(self, command: int, channel: int) -> Longs:
        bits, history = self._bits, self._histories[channel]
        bits.require(command <= _SILENCE)
        values = np.concatenate([history, np.zeros(self._block_size, np.int64)])
        block = values[len(history) :]
        if command != _SILENCE:
            low_bits = bits.unsigned(3)
            taps, fraction_bits, rounding = self._read_predictor(command)
            block[:] = bits.signed(low_bits, len(block))
            mean = self._running_mean(channel) if command in (0, _LINEAR_PREDICTION) else 0
            _add_predictions(values, len(history), taps, fraction_bits, rounding, mean)
        history[:] = values[-len(history) :]
        block_mean = self._average(int(block.sum()), len(block))
        self._means[channel].append(block_mean << self._shift if bits.version > 1 else block_mean)
        return block

    def _read_predictor(self, command: int) -> tuple[Longs, int, int]:
        if command != _LINEAR_PREDICTION:
            return _POLYNOMIALS[command], 0, 0
        order = self._bits.unsigned(2)
        self._bits.require(order <= self._max_order)
        rounding = 1 << _FRACTION_BITS if self._bits.version > 1 else 0
        return self._bits.signed(_FRACTION_BITS, order), _FRACTION_BITS, rounding

    def _running_mean(self, channel: int) -> int:
        means = self._means[channel]
        mean = self._average(sum(means), len(means)) if means else 0
        self._bits.require(abs(mean) < 1 << 32)
        return mean >> self._shift if self._bits.version > 1 else mean

    def _average(self, total: int, count: int) -> int:
        """The format's division: towards zero, after version 2 has added a half."""
        return int((total + (count // 2 if self._bits.version > 1 else 0)) / count)

    def _to_samples(self, block: Longs) -> Floats:
        if self._sample_type in _SIGNED_16:
            return (block << self._shift).astype(np.int16).astype(np.float32)
        # µ-law is coded as a signed rank among the levels that the shift leaves possible.
        if self._sample_type == _MU_LAW_WITH_TWO_ZEROS:
            ranks = block + (block < 0)
        else:
            ranks = np.where(block == -128, 0, block)
        levels = _mu_law_levels(self._shift).take(np.abs(ranks), mode="clip")
        return np.where(ranks < 0, -levels, levels)


@functools.cache
def _mu_law_levels(shift: int) -> Floats:
    """The µ-law magnitudes to which multiples of ``8 << shift`` are quantised."""
    levels = BYTE_VALUES["mu-law"][:127:-1]
    steps = 8 << (np.arange(128) // 16)
    ranks = np.searchsorted(levels - steps // 2, np.arange(0, 32769, 8 << shift), "right") - 1
    return levels[np.unique(ranks)]


@kernel
def _read_rice_codes(data: Bytes, position: int, low_bits: int, values: Longs) -> int:
    """Fill `values`; give the next bit's position, or -1 if the data ends first.

    A code is its high part, as that many zeros and a one, and then its low bits.
    """
    end = 8 * len(data)
    for index in range(len(values)):
        value = 0
        while position < end and not (data[position >> 3] >> (7 - (position & 7))) & 1:
            value += 1
            position += 1
        position += 1
        if position + low_bits > end:
            return -1
        for _ in range(low_bits):
            value = 2 * value + ((data[position >> 3] >> (7 - (position & 7))) & 1)
            position += 1
        values[index] = value
    return position


@kernel
def _add_predictions(
    values: Longs, start: int, taps: Longs, fraction_bits: int, rounding: int, mean: int
) -> None:
    """Turn the prediction errors from `start` onwards into samples, in place."""
    for index in range(start, len(values)):
        prediction = rounding
        for lag in range(len(taps)):
            prediction += taps[lag] * (values[index - 1 - lag] - mean)
        values[index] += (prediction >> fraction_bits) + mean
