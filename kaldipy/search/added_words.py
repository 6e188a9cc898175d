"""Add words to a model that has no N-gram of its own, but a G.fst beside its graph."""

from collections.abc import Mapping

import numpy as np

from kaldipy.errors import UsageError
from kaldipy.fst.core import EPSILON, Fst
from kaldipy.fst.files import read_fst
from kaldipy.graph.lookahead_files import GRAMMAR, read_graph_words
from kaldipy.lang.transducer import number_lexicon
from kaldipy.model.base import Model
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.search.graph import GraphSearch
from kaldipy.search.language import Language
from kaldipy.search.pronunciations import new_word_log_prob, pronounce_words

_MAX_BACKOFFS = 100


def search_with_words(model: Model, language: Language, options: DecodeOptions) -> GraphSearch:
    """Compose the model's lexicon and G, each with the language's added words."""
    folder, rescoring = model.graph_folder(), model.rescoring_lms or ()
    paths = [
        path for path in (folder / GRAMMAR, folder / "G.fst", *rescoring[:1]) if path.is_file()
    ]
    if not paths:
        raise UsageError(
            f"adding words needs the language model apart from the graph, and {folder} has no "
            "G.fst; put there the one that the graph was made from, or give an N-gram with --lm"
        )
    table = read_graph_words(folder)
    names = {_as_listed(entry.name, table): entry.text for entry in language.added}
    new = pronounce_words(model, language, list(names))
    kept = set(table) - names.keys()
    own = [entry for entry in model.lexicon.entries if entry.word in kept]
    lexicon = new.lexicon.with_entries(own)
    numbered = number_lexicon(lexicon, model.phones, table)
    grammar = read_fst(paths[0])
    labels = np.setdiff1d([numbered.words[name] for name in names], grammar.olabel)
    grammar = _with_unigrams(grammar._replace(ilabel=grammar.olabel), labels.tolist())
    search = GraphSearch.compose(model, numbered, grammar, options)
    search.lexicon, search.outputs, search.guessed = lexicon, names, new.guessed
    search.new_words = frozenset(labels.tolist())
    return search


def _as_listed(word: str, table: Mapping[str, int]) -> str:
    return next((way for way in (word, word.lower(), word.upper()) if way in table), word)


def _with_unigrams(grammar: Fst, labels: list[int]) -> Fst:
    """Give the state that the start backs off to, in the end, a loop for each label."""
    state = grammar.start
    for _ in range(_MAX_BACKOFFS):
        first, end = grammar.offsets[state : state + 2]
        if not len(backoffs := np.flatnonzero(grammar.ilabel[first:end] == EPSILON)):
            break
        state = int(grammar.next_state[first + backoffs[0]])
    place, count = grammar.offsets[state + 1], len(labels)
    cost = -new_word_log_prob(count)
    offsets = grammar.offsets + count * (np.arange(len(grammar.offsets)) > state)
    ilabel = np.insert(grammar.ilabel, place, labels)
    return grammar._replace(
        offsets=offsets,
        ilabel=ilabel,
        olabel=ilabel,
        weight=np.insert(grammar.weight, place, [cost] * count),
        next_state=np.insert(grammar.next_state, place, [state] * count),
    )
