"""Pronunciation lexicons and lang folders.

>>> lexicon = Lexicon([Pronunciation("TEA", ("T", "IY"))])
>>> lexicon = lexicon.with_entries([Pronunciation("EAT", ("IY", "T"))])
>>> "EAT" in lexicon, lexicon.by_word["TEA"][0].phones
(True, ('T', 'IY'))
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.lang.folder import Lang
    from kaldipy.lang.g2p import guess_missing
    from kaldipy.lang.htk_dictionary import DictionaryEntry, parse_dictionary, read_dictionary
    from kaldipy.lang.lexicon import Lexicon, Pronunciation, read_lexicon
    from kaldipy.lang.transducer import NumberedLexicon, number_lexicon

__all__ = [
    "DictionaryEntry",
    "Lang",
    "Lexicon",
    "NumberedLexicon",
    "Pronunciation",
    "guess_missing",
    "number_lexicon",
    "parse_dictionary",
    "read_dictionary",
    "read_lexicon",
]
__getattr__, __dir__ = lazy_exports(__name__)
