"""Speech recognition in the Kaldi style."""

from typing import TYPE_CHECKING

from kaldipy import _aliases
from kaldipy._exports import lazy_exports
from kaldipy.errors import KaldipyError

if TYPE_CHECKING:
    from kaldipy.align.aligner import AlignedTranscript, Aligner
    from kaldipy.corpus.transcripts import Passage
    from kaldipy.export.formats import format_transcript
    from kaldipy.export.transcript import Alternative, Interval, Segment, Transcript, Word
    from kaldipy.transcribe.options import RecognizerOptions
    from kaldipy.transcribe.recognizer import Recognizer

__all__ = [
    "AlignedTranscript",
    "Aligner",
    "Alternative",
    "Interval",
    "KaldipyError",
    "Passage",
    "Recognizer",
    "RecognizerOptions",
    "Segment",
    "Transcript",
    "Word",
    "__version__",
    "format_transcript",
]

__version__ = "0.1.0"

__getattr__, __dir__ = lazy_exports(__name__)
_aliases.install()
