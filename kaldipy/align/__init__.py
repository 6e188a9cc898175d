"""Forced alignment: when each word and phone of a transcript is said."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.align.aligner import AlignedTranscript, Aligner

__all__ = ["AlignedTranscript", "Aligner"]
__getattr__, __dir__ = lazy_exports(__name__)
