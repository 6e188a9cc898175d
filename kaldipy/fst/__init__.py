"""Weighted finite-state transducers as flat arrays: OpenFst files and the algorithms on them.

>>> fst = Fst.from_arcs([Arc(0, 1, ilabel=3, olabel=7, weight=0.5)], final={1: 0.0})
>>> write_fst(fst, "small.fst")
>>> read_fst("small.fst").arcs(fst.start)
[Arc(source=0, next_state=1, ilabel=3, olabel=7, weight=0.5)]
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.fst.core import Arc, Fst, GraphError
    from kaldipy.fst.files import FST, read_fst, write_fst
    from kaldipy.fst.openfst import as_fst, to_pywrapfst

__all__ = ["FST", "Arc", "Fst", "GraphError", "as_fst", "read_fst", "to_pywrapfst", "write_fst"]
__getattr__, __dir__ = lazy_exports(__name__)
