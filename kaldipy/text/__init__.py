"""Text normalisation: from words as people type them to those of a lexicon.

>>> Normalizer(["ROOM", "FORTY", "TWO"], "en").words("Room 42!")
['ROOM', 'FORTY', 'TWO']
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.text.normalizer import Normalizer

__all__ = ["Normalizer"]
__getattr__, __dir__ = lazy_exports(__name__)
