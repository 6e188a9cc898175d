"""Two-pass search on a tree lexicon, with no compiled graph."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.twopass.decoder import TwoPassDecoder
    from kaldipy.twopass.network import Network, compile_network
    from kaldipy.twopass.options import TwoPassOptions
    from kaldipy.twopass.results import Result, Sentence

__all__ = ["Network", "Result", "Sentence", "TwoPassDecoder", "TwoPassOptions", "compile_network"]
__getattr__, __dir__ = lazy_exports(__name__)
