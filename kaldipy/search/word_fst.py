"""A user's own G: an FST over words, numbered by any table, and its renumbering for a lexicon."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from kaldipy.errors import MismatchError, UsageError
from kaldipy.fst.core import EPSILON, Fst
from kaldipy.fst.openfst import FstLike, as_fst, symbols_of
from kaldipy.lang.transducer import BACKOFF
from kaldipy.lm.ngram import BOS, EOS

_NOT_SPOKEN = {BACKOFF, BOS, EOS}


class WordFst(NamedTuple):
    """An acceptor, and the word that each of its labels but epsilon stands for."""

    fst: Fst
    words: Mapping[int, str]

    @classmethod
    def of(cls, given: FstLike, table: Mapping[str, int] | None) -> Self:
        """Check G against a word table, by default the one that is attached to it."""
        fst, table = as_fst(given), table or symbols_of(given)
        if not table:
            raise UsageError(
                "G's labels are only numbers; attach its word table with set_output_symbols, "
                "or give Language(fst=G, words=TABLE)"
            )
        spellings = {number: word for word, number in table.items()}
        labels = np.setdiff1d(np.union1d(fst.ilabel, fst.olabel), [EPSILON]).tolist()
        if strange := [label for label in labels if label not in spellings]:
            raise MismatchError(
                f"G has the label {strange[0]}, which its word table lacks; make it with that table"
            )
        backs_off = (fst.ilabel == table.get(BACKOFF, -1)) & (fst.olabel == EPSILON)
        if len(differing := np.flatnonzero((fst.ilabel != fst.olabel) & ~backs_off)):
            said, written = (
                spellings.get(int(side[differing[0]]), "<eps>") for side in (fst.ilabel, fst.olabel)
            )
            raise MismatchError(
                f"G reads {said} and writes {written}, but it must be an acceptor of words; "
                'give G.project("input")'
            )
        return cls(fst, {label: spellings[label] for label in labels})

    @property
    def vocabulary(self) -> list[str]:
        """The words that need a pronunciation."""
        return [word for word in self.words.values() if word not in _NOT_SPOKEN]

    def renumbered(self, table: Mapping[str, int]) -> Fst:
        """Return G over another table. Sentence markers become epsilons."""
        old = np.array([EPSILON, *self.words])
        new = [EPSILON if word in (BOS, EOS) else table[word] for word in self.words.values()]
        labels = np.array([EPSILON, *new], np.int32)
        ilabel, olabel = (
            labels[old.searchsorted(side)] for side in (self.fst.ilabel, self.fst.olabel)
        )
        return self.fst._replace(
            ilabel=ilabel, olabel=np.where(olabel == table[BACKOFF], np.int32(EPSILON), olabel)
        )
