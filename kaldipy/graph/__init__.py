"""Decoding and training graphs: context, HMMs and the HCLG recipe.

From a recording to its words, with a graph that allows two sentences:

>>> from kaldipy import decoder, feat, gmm, io, lang, lattice, tree
>>> from kaldipy.lm.grammar import grammar_to_fst, phrase_grammar
>>> transitions, model = gmm.read_model(ENGLISH / "final.alimdl")
>>> contexts = io.read_object(ENGLISH / "tree", tree.ContextDependency.read)
>>> words = lang.read_lexicon(ENGLISH / "lexicon.txt").restricted_to(["GOOD", "MORNING", "NIGHT"])
>>> lexicon = lang.number_lexicon(words, io.SymbolTable.read(ENGLISH / "phones.txt"))
>>> grammar = grammar_to_fst(phrase_grammar(["good morning", "good night"]), lexicon.words)
>>> hclg = compile_graph(lexicon, grammar, contexts, transitions)
>>> raw = feat.Mfcc().compute(io.read_audio("docs/hello.flac").samples)
>>> features = feat.FeaturePipeline.read(ENGLISH).apply(raw[:110], feat.cmvn_stats(raw))
>>> search = decoder.FasterDecoder(decoder.SearchGraph.from_hclg(hclg, transitions))
>>> found = search.decode(gmm.GmmScorer(model).decodable(features))
>>> lexicon.words.symbols(lattice.best_path(found).words)
['GOOD', 'MORNING']
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.graph.folder import make_graph
    from kaldipy.graph.hclg import GraphOptions, compile_graph
    from kaldipy.graph.training import TrainingGraphCompiler

__all__ = ["GraphOptions", "TrainingGraphCompiler", "compile_graph", "make_graph"]
__getattr__, __dir__ = lazy_exports(__name__)
