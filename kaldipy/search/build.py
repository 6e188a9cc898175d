"""The one route from a model and a language to a search, for either decoder class."""

from kaldipy.errors import UsageError
from kaldipy.io.streams import Name
from kaldipy.lang.transducer import number_lexicon
from kaldipy.lm.grammar.core import union
from kaldipy.lm.grammar.to_fst import grammar_to_fst
from kaldipy.lm.ngram import NgramModel
from kaldipy.lm.reversal import NgramPair
from kaldipy.model.base import DecoderName, Model
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.options import require
from kaldipy.search.added_words import search_with_words
from kaldipy.search.base import Search
from kaldipy.search.graph import GraphSearch
from kaldipy.search.language import Language
from kaldipy.search.pronunciations import (
    pronounce_grammar,
    pronounce_ngram,
    pronounce_words,
)
from kaldipy.search.two_pass_flags import TwoPassFlags
from kaldipy.search.word_fst import WordFst

_LARGE_FST = 20_000  # arcs, which take about a second to compile into a static graph


def build_search(
    model: Model,
    language: Language | None = None,
    *,
    decoder: DecoderName | None = None,
    options: DecodeOptions | None = None,
    flags: TwoPassFlags | None = None,
    graph: Name | None = None,
) -> Search:
    """Compile a search for what may be said. The model pronounces words that nothing else does.

    Args:
        model: Its beams and weights serve where `options` has none.
        language: By default the model's own.
        decoder: ``graph``, or ``two-pass``, which compiles faster. By default the model's.
        options: Beams and weights, for either decoder.
        flags: The two-pass search's weights, `network` and `search`; not its files.
        graph: A graph folder, in place of a language.

    Example:
        >>> from kaldipy.lm.grammar import phrase_grammar
        >>> from kaldipy.model import Model
        >>> language = Language().with_grammar(phrase_grammar(["room 42", "well-lit room"]))
        >>> search = build_search(Model.open(), language)
        >>> sorted(search.outputs)
        ['42', 'room', 'well-lit']
    """
    require(isinstance(model, Model), "the first argument is a Model; get one from Model.open")
    require(
        isinstance(language, Language | None),
        f"this {type(language).__name__} is no Language; give Language(ngram=...), "
        "Language(fst=...) or Language().with_grammar(...)",
    )
    require(decoder in (None, "graph", "two-pass"), f"there is no decoder {decoder!r}")
    language, options = language or Language(), options or DecodeOptions()
    require(language.grammars is None or bool(language.active_grammars), "no grammar is active")
    if (decoder or ("graph" if graph else model.default_decoder)) == "graph":
        return graph_search(model, language, options, graph)
    require(not graph, "the two-pass search takes no --graph; give --dictionary and --lm")
    from kaldipy.search.two_pass import two_pass_search

    return two_pass_search(model, language, options, flags or TwoPassFlags())


def graph_search(
    model: Model, language: Language, options: DecodeOptions, graph: Name | None = None
) -> GraphSearch:
    """Open a graph, or compile one. An N-gram or a large FST is composed during the search."""
    model.transitions  # noqa: B018 (a model that can have no graph says so first)
    if graph or language.is_models_own:
        require(language.is_models_own, f"{graph} has its own words; give it, or the language")
        return GraphSearch.open(model, graph, options)
    if language.fst is not None:
        given = WordFst.of(language.fst, language.words)
        words = pronounce_words(model, language, given.vocabulary)
        numbered = number_lexicon(words.lexicon, model.phones)
        make = GraphSearch.compose if given.fst.num_arcs > _LARGE_FST else GraphSearch.compile
        search = make(model, numbered, given.renumbered(numbered.words), options)
    elif language.grammars:
        grammar, words = pronounce_grammar(model, language, union(language.active_grammars))
        numbered = number_lexicon(words.lexicon, model.phones)
        fst = grammar_to_fst(grammar, numbered.words)
        search = GraphSearch.compile(model, numbered, fst, options)
    elif language.ngram is None and not language.dictionary and not _has_ngram(model):
        return search_with_words(model, language, options)
    else:
        lm, words = pronounce_ngram(model, language, _forward(language) or model.lm)
        search = GraphSearch.compose(
            model, number_lexicon(words.lexicon, model.phones), lm, options
        )
    search.lexicon, search.outputs, search.guessed = words
    return search


def _forward(language: Language) -> NgramModel | None:
    ngram = language.ngram
    if ngram is None or isinstance(ngram, NgramModel):
        return ngram
    if not isinstance(ngram, NgramPair) or ngram.is_backward:
        raise UsageError("a graph is made from a forward N-gram alone; use the two-pass search")
    return ngram.main


def _has_ngram(model: Model) -> bool:
    try:
        return model.lm_path.exists()
    except UsageError:
        return False
