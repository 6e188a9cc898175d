"""Language models: back-off n-grams and grammars, their files, and their G.fst."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.lm.arpa import write_arpa
    from kaldipy.lm.files import read_lm
    from kaldipy.lm.kneser_ney import TrainLmOptions, train_lm
    from kaldipy.lm.ngram import NgramModel
    from kaldipy.lm.to_fst import lm_to_fst

__all__ = ["NgramModel", "TrainLmOptions", "lm_to_fst", "read_lm", "train_lm", "write_arpa"]
__getattr__, __dir__ = lazy_exports(__name__)
