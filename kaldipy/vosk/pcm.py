"""From the bytes of a caller's chunks to blocks of samples at the model's rate."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kaldipy.arrays import Floats, Seconds
from kaldipy.errors import UsageError
from kaldipy.io.audio import warn_of_narrow_band

_BLOCK_SECONDS = 0.2
_SAMPLE = np.dtype("<i2")
_FORMATS = ("B", "b", "c", "h")


class PcmBlocks:
    """Cuts 16-bit audio into blocks of 0.2 s, so that nothing later sees where the chunks ended."""

    def __init__(self, rate: float, model_rate: float) -> None:
        self._rate, self._num_bytes = rate, 0
        self._block_size = _SAMPLE.itemsize * round(_BLOCK_SECONDS * rate)
        self._waiting = bytearray()
        self._resampler = None
        if rate != model_rate:
            import soxr

            warn_of_narrow_band(rate, model_rate)
            self._resampler = soxr.ResampleStream(rate, model_rate, 1)

    @property
    def seconds(self) -> Seconds:
        """How much audio has come."""
        return self._num_bytes // _SAMPLE.itemsize / self._rate

    def accept(self, data: memoryview) -> Iterator[Floats]:
        """Yield the blocks that `data` completes. It may end in the middle of a sample."""
        self._num_bytes += len(data)
        while len(data) >= (lacking := self._block_size - len(self._waiting)):
            self._waiting += data[:lacking]
            data = data[lacking:]
            yield self._take(last=False)
        self._waiting += data

    def finish(self) -> Floats:
        """Return the rest."""
        return self._take(last=True)

    def _take(self, *, last: bool) -> Floats:
        block, self._waiting = self._waiting, bytearray()
        samples = np.frombuffer(block, _SAMPLE, len(block) // _SAMPLE.itemsize).astype(np.float32)
        return self._resampler.resample_chunk(samples, last) if self._resampler else samples


def as_bytes(data: Any) -> memoryview:
    """View any buffer of bytes, or of one channel of 16-bit samples, as bytes."""
    try:
        view = memoryview(data)
    except (TypeError, ValueError):
        raise UsageError(f"expected bytes of 16-bit audio, not {type(data).__name__}") from None
    if view.format.lstrip("@=<") not in _FORMATS:
        raise UsageError(
            f"expected bytes of 16-bit audio, not a buffer of the type {view.format!r}; "
            'scale it to ±32767 and convert it with astype("<i2")'
        )
    if sum(size > 1 for size in view.shape or ()) > 1:
        raise UsageError(f"expected one channel of audio, not the shape {view.shape}")
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
