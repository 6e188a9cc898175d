"""Error rates of transcripts and lattices, and the quality of word confidences.

>>> counts = count_errors("the cat sat down".split(), "the hat sat".split())
>>> counts.substitutions, counts.deletions, counts.tokens
(1, 1, 4)
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.scoring.edits import ErrorCounts, count_errors

__all__ = ["ErrorCounts", "count_errors"]
__getattr__, __dir__ = lazy_exports(__name__)
