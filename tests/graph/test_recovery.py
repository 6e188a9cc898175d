"""Lexicons and trees go into a graph, and must come back out of it."""

import itertools

import numpy as np
import pytest

from kaldipy.errors import KaldipyError
from kaldipy.fst.core import Fst
from kaldipy.fst.files import read_fst
from kaldipy.graph.hclg import GraphOptions, compile_graph
from kaldipy.graph.lookahead_files import read_graph_words, read_lexicon_graph
from kaldipy.graph.recover_tree import RecoveredTree, recover_tree
from kaldipy.graph.recover_words import recover_silence, recover_spellings
from kaldipy.graph.training import TrainingGraphCompiler
from kaldipy.hmm.context import ContextHmms, phone_windows
from kaldipy.hmm.topology import Topology
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.lexicon import Lexicon, Pronunciation, read_lexicon
from kaldipy.lang.packed_lexicon import PackedEntries, Spellings, pack_entries
from kaldipy.lang.phones import POSITIONS, base_names, word_boundaries
from kaldipy.lang.transducer import number_lexicon
from kaldipy.lm.kneser_ney import TrainLmOptions, train_lm
from kaldipy.lm.to_fst import lm_to_fst
from kaldipy.text.normalizer import Normalizer
from kaldipy.tree.context import ContextDependency
from kaldipy.tree.nodes import PDF_CLASS, NodeBuilder
from tests.hmm.toys import HMMS

PLAIN = SymbolTable(["<eps>", "SIL", *"abc"])
MARKED = SymbolTable(["<eps>", "SIL", *(p + mark for p in ["SIL", *"abc"] for mark in POSITIONS)])


def system(phones, kind, width, random):
    topology = Topology.from_entries([(range(1, len(phones)), HMMS[kind])])
    builder, pdfs = NodeBuilder(), itertools.count()

    def ask(places):
        if not places:
            return builder.leaf(next(pdfs))
        some = random.choice(len(phones), len(phones) // 2, replace=False).tolist()
        return builder.split(places[0], some, ask(places[1:]), ask(places[1:]))

    others = [place for place in range(width) if place != width // 2]
    roots = [builder.table(PDF_CLASS, [ask(others), ask(others)]) for _ in topology.phones]
    builder.table(width // 2, [-1, *roots])
    tree = ContextDependency(width, width // 2, builder.finish())
    return tree, TransitionModel.from_tree(tree, topology)


def random_words(random, count):
    """With so few phones, many are homophones or begin another."""
    return [
        Pronunciation(f"w{random.integers(count)}", tuple(random.choice([*"abc"], size).tolist()))
        for size in random.integers(1, 5, count)
    ]


def recovered_lexicon(graph, model, phones, words, costs):
    silence, probability = recover_silence(graph, model, costs)
    closing = [n for n, role in word_boundaries(phones).items() if role in ("end", "singleton")]
    arrays = pack_entries(recover_spellings(graph, model, silence, closing), words)
    return Lexicon(PackedEntries(arrays, base_names(phones)), phones.symbol(silence), probability)


def hmms_of(phones, model, tree):
    windows = phone_windows(np.array(phones), tree.context_width, tree.central_position)
    return ContextHmms(model, tree).first_ids(windows).tolist()


def sentences(spellings, random, count=60):
    for _ in range(count):
        chosen = [spellings[at] for at in random.integers(len(spellings), size=3)]
        pauses = [[1] * random.integers(2) for _ in range(4)]
        yield [*itertools.chain(*itertools.chain(*zip(pauses, chosen))), *pauses[-1]]


@pytest.mark.parametrize("phones", [PLAIN, MARKED], ids=["plain", "marked"])
@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("kind", HMMS)
def test_round_trip(phones, order, width, kind):
    random = np.random.default_rng([order, width, len(kind)])
    tree, model = system(phones, kind, width, random)
    lexicon = number_lexicon(Lexicon(random_words(random, 14), "SIL", 0.3), phones)
    names = list(lexicon.lexicon.by_word)
    text = [names, *random.choice(names, (20, 4)).tolist()]
    grammar = lm_to_fst(train_lm(text, TrainLmOptions(order)), lexicon.words)
    graph = compile_graph(lexicon, grammar, tree, model, GraphOptions(1, 1))

    found = recovered_lexicon(graph, model, phones, lexicon.words, model.scaled_costs(1, 1))
    assert sorted(found.entries) == sorted(lexicon.lexicon.entries)
    assert found.optional_silence == "SIL"
    if "non-emitting" not in kind:  # whose forks would count as the silence's
        assert found.silence_probability == pytest.approx(0.3, abs=0.02)

    table = RecoveredTree.from_arrays(recover_tree(graph, model, {}).to_arrays())
    assert table.tree.context_width == width
    new = number_lexicon(Lexicon(random_words(random, 30)), phones).spellings
    exact = list(itertools.compress(new, table.shows(new)))
    assert table.shows(lexicon.spellings).all()
    for sentence in sentences([*lexicon.spellings, *exact], random):
        assert hmms_of(sentence, model, table.tree) == hmms_of(sentence, model, tree)
    for spelling in new:  # the rest have stand-ins, of the right phones
        ids = np.array(hmms_of(spelling, model, table.tree))[:, 0]
        assert tuple(model.phone[ids]) == spelling


@pytest.mark.parametrize(
    ("folder", "tree"),
    [
        ("kaldi/an4/mono", "kaldi/an4/mono"),
        ("kaldi/an4/tri1", "kaldi/an4/tri1"),
        ("chain/an4-chain", "chain/an4-chain/training"),
        ("chain/an4-chain-lookahead", "chain/an4-chain/training"),
    ],
)
def test_kaldis_own_graphs(shared, folder, tree):
    folder, root = shared / "reference" / folder, shared / "reference"
    model = read_object(next(folder.glob("**/final.mdl")), TransitionModel.read)
    tree = read_object(root / tree / "tree", ContextDependency.read)
    static = folder / "graph/HCLG.fst"
    graph = read_fst(static) if static.exists() else read_lexicon_graph(folder / "graph")
    phones = SymbolTable.read(root / "kaldi/an4/lang/phones.txt")
    costs = model.scaled_costs(1, 1 if "chain" in folder.name else 0.1)
    found = recovered_lexicon(graph, model, phones, read_graph_words(folder / "graph"), costs)
    real = read_lexicon(root / "kaldi/an4/dict/lexicon.txt").restricted_to(found.by_word)
    assert len(found.by_word) >= 99
    assert sorted(found.entries) == sorted(real.entries)
    assert (found.optional_silence, found.silence_probability) == ("SIL", 0.5)
    kin = {phone: phone - (phone - 2) % 4 for phone in range(2, max(model.topology.phones) + 1)}
    table = recover_tree(graph, model, kin).tree
    for sentence in sentences(number_lexicon(real, phones).spellings, np.random.default_rng(0)):
        assert hmms_of(sentence, model, table) == hmms_of(sentence, model, tree)


def test_a_word_of_any_phones_is_left_out():
    tree, model = system(PLAIN, "two pdfs a state", 1, np.random.default_rng(0))
    arcs = [(0, 0, 2, 1, 0), (0, 1, 3, 2, 0), (1, 1, 3, 0, 0), (1, 1, 4, 0, 0), (1, 0, 2, 0, 0)]
    compiler = TrainingGraphCompiler(model, tree, Fst.from_arcs(arcs, {0: 0}))
    graph = compiler.compile_fst(Fst.from_arcs([(0, 0, 1, 1, 0), (0, 0, 2, 2, 0)], {0: 0}))
    words, _, phones = recover_spellings(graph, model, 1)
    assert (words.tolist(), phones.tolist()) == ([1], [2])


def test_graphs_that_do_not_tell():
    random = np.random.default_rng(0)
    lexicon = number_lexicon(Lexicon(random_words(random, 8)), PLAIN)
    labels = [lexicon.words[word] for word in lexicon.lexicon.by_word]
    loop = Fst.from_arcs([(0, 0, label, label, 1) for label in labels], {0: 0})
    tree, model = system(PLAIN, "plain", 5, random)
    with pytest.raises(KaldipyError, match="more context"):
        recover_tree(compile_graph(lexicon, loop, tree, model), model, {})
    with pytest.raises(KaldipyError, match="transition-id 9999"):
        recover_spellings(Fst.linear([9999]), model, 1)
    tree, model = system(PLAIN, "plain", 2, random)
    alone = compile_graph(lexicon, Fst.linear(labels[:1]), tree, model)
    table = recover_tree(alone, model, {})
    assert not table.shows(lexicon.spellings).all()


def test_packed_entries_answer_as_listed_ones_do():
    entries = [("Éa", "ab"), ("b", "b"), ("b", "ba"), ("DON'T", "c"), ("가", "cc")]
    listed = Lexicon([Pronunciation(word, tuple(phones)) for word, phones in entries])
    numbered = number_lexicon(listed, PLAIN)
    words = np.array([numbered.words[word] for word, _ in [*entries, ("#0", "")]])
    spellings = [*numbered.spellings, (2,)]
    bounds, phones = np.cumsum([0, *map(len, spellings)]), np.concatenate(spellings)
    arrays = pack_entries(Spellings(words, bounds, phones), numbered.words)
    packed = Lexicon(PackedEntries(arrays, base_names(PLAIN)))
    assert (dict(packed.by_word), packed.phones) == (listed.by_word, listed.phones)
    assert dict(packed.by_folded_word) == listed.by_folded_word
    assert len(packed.entries) == 5
    text = "éA, don’t B 가 none"
    assert Normalizer(packed.word_index).tokens(text) == Normalizer(listed.by_word).tokens(text)
    assert sorted(packed.with_entries(listed.entries).entries) == sorted(listed.entries)
