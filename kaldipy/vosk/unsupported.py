"""The parts of Vosk that have no counterpart here. They can be imported, and say so when used."""

import logging

from kaldipy.errors import UsageError

_log = logging.getLogger(__name__)

NO_SPEAKERS = "kaldipy does not identify speakers; leave the speaker model out"
_NO_GPU = "kaldipy does not decode on a GPU; use Model, and a KaldiRecognizer on each thread"


class _Refused:
    _reason: str

    def __init__(self, *args: object, **keywords: object) -> None:
        raise UsageError(f"{type(self).__name__} is not supported: {self._reason}")


class SpkModel(_Refused):
    """Vosk's speaker vectors. Making one raises `UsageError`."""

    _reason = NO_SPEAKERS


class BatchModel(_Refused):
    """Vosk's model for a GPU. Making one raises `UsageError`."""

    _reason = _NO_GPU


class BatchRecognizer(_Refused):
    """Vosk's recogniser for a GPU. Making one raises `UsageError`."""

    _reason = _NO_GPU


class Processor(_Refused):
    """Vosk's inverse text normalisation. Making one raises `UsageError`."""

    _reason = "kaldipy does not turn spoken numbers into digits; use the words as they come"


def GpuInit() -> None:
    """Warn that the processor does the work, as it does in PyPI's Vosk."""
    _log.warning("GpuInit has no effect: %s", _NO_GPU)


def GpuThreadInit() -> None:
    """Warn, as `GpuInit` does."""
    _log.warning("GpuThreadInit has no effect: %s", _NO_GPU)
