"""Phonetic decision trees: from a phone in context to a pdf-id."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.tree.context import ContextDependency

__all__ = ["ContextDependency"]
__getattr__, __dir__ = lazy_exports(__name__)
