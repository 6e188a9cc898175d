"""Turn a grammar into G.fst."""

from kaldipy.fst.core import Fst
from kaldipy.io.symbols import SymbolTable
from kaldipy.lm.grammar.acceptor import MAX_ARCS, NO_LABEL, Acceptor, GrammarError
from kaldipy.lm.grammar.core import Grammar, GrammarWord
from kaldipy.lm.ngram import BOS, EOS


def grammar_to_fst(grammar: Grammar, symbols: SymbolTable) -> Fst:
    """Build a deterministic, sorted acceptor of the grammar's sentences over a word table.

    Words match the table in any letter case. Sentence markers are dropped, and so are silences
    that the table lacks, because a lexicon allows silence between words by itself.
    """
    grammar = grammar.with_optional_pauses().respelled(symbols)
    labels = {word: _label(word, symbols) for word in grammar.words}
    grammar.require_words(lambda word: labels[word] != 0, symbols.source)
    members = [{labels.get(word, 0) for word in category.words} for category in grammar.categories]
    if sum(len(members[arc.label]) for _, arc in grammar.acceptor.all_arcs()) > 2 * MAX_ARCS:
        raise GrammarError(f"{grammar.name} needs over {2 * MAX_ARCS:,} arcs as an FST; split it")
    rows = [
        [arc._replace(label=label) for arc in arcs for label in members[arc.label]]
        for arcs in grammar.acceptor.arcs
    ]
    words = Acceptor(rows, grammar.acceptor.final).optimized()
    arcs = [(state, arc.target, arc.label, arc.label, arc.cost) for state, arc in words.all_arcs()]
    return Fst.from_arcs(arcs, words.final)


def _label(word: GrammarWord, symbols: SymbolTable) -> int:
    """Return the word's label, `NO_LABEL` if it is to be dropped, or 0 if it is missing."""
    if word.text.lower() in (BOS, EOS) or (word.is_silence and word.text not in symbols):
        return NO_LABEL
    is_disambiguation = word.text[0] == "#" and word.text[1:].isdigit()
    return 0 if is_disambiguation else symbols.get(word.text, 0)
