"""Viterbi search over a static or composed graph: decoders and the forced aligner."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.decoder.align import Alignment, AlignOptions, ViterbiAligner
    from kaldipy.decoder.composed_graph import ComposedGraph
    from kaldipy.decoder.faster import FasterDecoder
    from kaldipy.decoder.options import LatticeOptions, SearchOptions
    from kaldipy.decoder.protocol import Decoder, Hypothesis, SearchError
    from kaldipy.decoder.search_graph import SearchGraph
    from kaldipy.decoder.simple import SimpleDecoder

__all__ = [
    "AlignOptions",
    "Alignment",
    "ComposedGraph",
    "Decoder",
    "FasterDecoder",
    "Hypothesis",
    "LatticeOptions",
    "SearchError",
    "SearchGraph",
    "SearchOptions",
    "SimpleDecoder",
    "ViterbiAligner",
]
__getattr__, __dir__ = lazy_exports(__name__)
