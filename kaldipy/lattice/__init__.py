"""Lattices: their files, paths, pruning, rescoring, word times and confidences."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.lattice.boundaries import read_word_boundaries
    from kaldipy.lattice.confidence import LatticeWord, recognized_words
    from kaldipy.lattice.confusion import ConfusionNetwork, confusion_network
    from kaldipy.lattice.core import END, Lattice, LatticeArc, LatticeError
    from kaldipy.lattice.files import LATTICE
    from kaldipy.lattice.notes import Notes, Weights
    from kaldipy.lattice.oracle import oracle_path
    from kaldipy.lattice.paths import Path, best_path, nbest_paths
    from kaldipy.lattice.posteriors import arc_posteriors, frame_posteriors
    from kaldipy.lattice.pruning import prune
    from kaldipy.lattice.rescoring import LmRescorer

__all__ = [
    "END",
    "LATTICE",
    "ConfusionNetwork",
    "Lattice",
    "LatticeArc",
    "LatticeError",
    "LatticeWord",
    "LmRescorer",
    "Notes",
    "Path",
    "Weights",
    "arc_posteriors",
    "best_path",
    "confusion_network",
    "frame_posteriors",
    "nbest_paths",
    "oracle_path",
    "prune",
    "read_word_boundaries",
    "recognized_words",
]
__getattr__, __dir__ = lazy_exports(__name__)
