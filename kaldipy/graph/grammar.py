"""The check that a grammar's labels are the words of the lexicon that is to spell it."""

import logging

import numpy as np

from kaldipy.arrays import Ints
from kaldipy.fst.core import EPSILON, Fst, GraphError
from kaldipy.fst.openfst import FstLike, renumber
from kaldipy.io.symbols import SymbolTable

_log = logging.getLogger(__name__)


def fit_grammar(grammar: FstLike, spelled: Ints, words: SymbolTable | None) -> Fst:
    """Give a grammar the lexicon's numbering, and report the labels that L cannot spell.

    `spelled` holds L's output labels. A label that `words` lacks is an error. Any other that L
    lacks may be a word with no pronunciation: composition drops its paths, and a warning says so.
    """
    fst = renumber(grammar, words)
    labels = fst.ilabel[fst.ilabel != EPSILON]
    if lost := np.unique(labels[~np.isin(labels, spelled)]).tolist():
        if words is not None and (unknown := set(lost).difference(words.values())):
            raise GraphError(
                f"the grammar has label {min(unknown)}, which is no word of {words.source}; "
                "make the grammar and the lexicon with one words.txt"
            )
        names = map(str, lost[:5]) if words is None else words.symbols(lost[:5])
        _log.warning(
            "the lexicon cannot spell %d of the grammar's words, whose paths are left out: %s",
            len(lost),
            " ".join(names) + " ..." * (len(lost) > 5),
        )
    return fst
