"""Transcripts, and the formats that they are written in."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.export.formats import format_transcript
    from kaldipy.export.transcript import Alternative, Interval, Segment, Transcript, Word

__all__ = ["Alternative", "Interval", "Segment", "Transcript", "Word", "format_transcript"]
__getattr__, __dir__ = lazy_exports(__name__)
