"""Recognition of whole recordings."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.transcribe.options import RecognizerOptions
    from kaldipy.transcribe.recognizer import Recognizer

__all__ = ["Recognizer", "RecognizerOptions"]
__getattr__, __dir__ = lazy_exports(__name__)
