"""Decoding and training graphs: context, HMMs and the HCLG recipe."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.graph.folder import make_graph
    from kaldipy.graph.hclg import GraphOptions, compile_graph
    from kaldipy.graph.training import TrainingGraphCompiler

__all__ = ["GraphOptions", "TrainingGraphCompiler", "compile_graph", "make_graph"]
__getattr__, __dir__ = lazy_exports(__name__)
