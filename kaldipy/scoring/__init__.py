"""Error rates of transcripts and lattices, and the quality of word confidences."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.scoring.edits import ErrorCounts, count_errors

__all__ = ["ErrorCounts", "count_errors"]
__getattr__, __dir__ = lazy_exports(__name__)
