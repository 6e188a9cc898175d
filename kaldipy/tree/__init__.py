"""Phonetic decision trees: from a phone in context to a pdf-id.

>>> from kaldipy.io import read_object
>>> tree = read_object(ENGLISH / "tree", ContextDependency.read)
>>> tree.context_width, tree.pdf([0, 1, 0], pdf_class=0)
(3, 0)
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.tree.context import ContextDependency

__all__ = ["ContextDependency"]
__getattr__, __dir__ = lazy_exports(__name__)
