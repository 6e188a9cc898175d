"""From a model and a language to a decoder, its passes and its results."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.search.base import Search
    from kaldipy.search.build import build_search
    from kaldipy.search.language import Language
    from kaldipy.search.passes import DecodingPasses
    from kaldipy.search.two_pass_flags import TwoPassFlags

__all__ = ["DecodingPasses", "Language", "Search", "TwoPassFlags", "build_search"]
__getattr__, __dir__ = lazy_exports(__name__)
