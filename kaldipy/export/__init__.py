"""Transcripts, and the formats that they are written in.

>>> words = Word("good", 0.0, 0.25), Word("morning", 0.25, 0.75)
>>> print(format_transcript(Transcript((Segment(0.0, 0.75, words),), duration=1.0), "srt").strip())
1
00:00:00,000 --> 00:00:00,750
good morning
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.export.formats import format_transcript
    from kaldipy.export.transcript import Alternative, Interval, Segment, Transcript, Word

__all__ = ["Alternative", "Interval", "Segment", "Transcript", "Word", "format_transcript"]
__getattr__, __dir__ = lazy_exports(__name__)
