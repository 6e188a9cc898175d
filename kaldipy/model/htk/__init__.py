"""HTK and Julius acoustic models: their files and their scores."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.model.htk.files import read_hmms
    from kaldipy.model.htk.scoring import HtkScorer

__all__ = ["HtkScorer", "read_hmms"]
__getattr__, __dir__ = lazy_exports(__name__)
