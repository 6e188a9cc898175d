"""Finite-state grammars: JSGF, Julius's, HTK word networks and phrase lists.

>>> grammar = parse_jsgf("public <order> = (tea {T} | coffee {C}) [please];")
>>> grammar.match(["coffee", "please"]).tags, grammar.match(["please"])
(('C',), None)
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.lm.grammar.acceptor import GrammarError
    from kaldipy.lm.grammar.core import Grammar, phrase_grammar
    from kaldipy.lm.grammar.files import read_grammar
    from kaldipy.lm.grammar.jsgf import parse_jsgf
    from kaldipy.lm.grammar.to_fst import grammar_to_fst

__all__ = [
    "Grammar",
    "GrammarError",
    "grammar_to_fst",
    "parse_jsgf",
    "phrase_grammar",
    "read_grammar",
]
__getattr__, __dir__ = lazy_exports(__name__)
