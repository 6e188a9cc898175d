import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from kaldipy.errors import KaldipyError
from kaldipy.fst.compose import compose
from kaldipy.fst.core import Fst
from kaldipy.fst.labels import erase_labels
from kaldipy.fst.stochastic import stochasticity
from kaldipy.fst.structure import connect
from kaldipy.graph.context import ContextLabels, compose_context
from kaldipy.graph.hclg import GraphOptions, compile_graph
from kaldipy.graph.self_loops import add_self_loops
from kaldipy.hmm.context import ContextHmms, phone_windows
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object, write_object
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.lexicon import Lexicon, Pronunciation
from kaldipy.lang.topologies import default_topology, read_topology_template
from kaldipy.lang.transducer import number_lexicon
from kaldipy.tree.context import ContextDependency
from kaldipy.tree.nodes import PDF_CLASS, NodeBuilder
from tests.fst.oracles import combine, meaning, paths, random_fst

CONTEXTS = [(1, 0), (2, 0), (2, 1), (3, 1), (5, 2)]
TOPOLOGIES = sorted((Path(__file__).parents[2] / "graphs/topologies").iterdir())
PHONES = SymbolTable(["<eps>", "SIL", "a", "b"])
SPELLINGS = [("A", "a", 1), ("AB", "a b", 0.75), ("AB", "b", 0.25), ("AH", "a", 1)]
LEXICON = number_lexicon(
    Lexicon(
        [Pronunciation(word, tuple(text.split()), p) for word, text, p in SPELLINGS], "SIL", 0.2
    ),
    PHONES,
)


def bigram():
    """A stochastic grammar in which state 1, after the word A, backs off to state 0."""
    a, ab, ah, backoff = (LEXICON.words[word] for word in ("A", "AB", "AH", "#0"))
    arcs = [(0, 1, a, a, 0.4), (0, 0, ab, ab, 0.3), (0, 0, ah, ah, 0.1)]
    arcs += [(1, 0, ab, ab, 0.5), (1, 0, backoff, 0, 0.5)]
    return Fst.from_arcs([(*arc[:4], -math.log(arc[4])) for arc in arcs], {0: -math.log(0.2)})


def system(topology, width, centre):
    """A tree that asks of every neighbour whether it is `a`, and random transitions."""
    builder, pdfs = NodeBuilder(), itertools.count()

    def ask(places):
        if not places:
            return builder.leaf(next(pdfs))
        return builder.split(places[0], [PHONES["a"]], ask(places[1:]), ask(places[1:]))

    def classes(phone):
        others = [place for place in range(width) if place != centre]
        return builder.table(
            PDF_CLASS, [ask(others) for _ in range(topology.num_pdf_classes(phone))]
        )

    builder.table(centre, [-1, *map(classes, (1, 2, 3))])
    tree = ContextDependency(width, centre, builder.finish())
    model = TransitionModel.from_tree(tree, topology)
    odds = np.random.default_rng(0).uniform(0.2, 1, len(model.log_probs))
    totals = np.bincount(model.transition_state, odds)[model.transition_state]
    return tree, model.with_log_probs(np.log(odds / totals))


def ways_through(hmm, first_ids, model, frames, state=0):
    """Yield the transition-ids, each loop after its forward transition, and their cost."""
    if state == len(hmm) - 1:
        yield (), 0.0
    targets = [target for target, _ in hmm[state].transitions]
    for index, (target, probability) in enumerate(hmm[state].transitions):
        if not hmm[state].emits:
            heads = [((), -math.log(probability))]
        elif target != state:
            loop = [first_ids[state] + targets.index(state)] if state in targets else []
            runs = {(first_ids[state] + index, *loop * count) for count in range(frames)}
            heads = [(run, -model.log_probs[list(run)].sum()) for run in runs if len(run) <= frames]
        else:
            continue
        for head, cost in heads:
            for rest, more in ways_through(hmm, first_ids, model, frames - len(head), target):
                yield head + rest, cost + more


def by_brute_force(tree, model, frames, shortest_phone):
    hmms, found = ContextHmms(model, tree), []
    sentences = compose(LEXICON.lexicon_fst, erase_labels(bigram(), [LEXICON.words["#0"]]))
    for phones, words, cost in paths(sentences, frames // shortest_phone):
        partial = [((), cost)]
        windows = phone_windows(np.array(phones), tree.context_width, tree.central_position)
        for phone, first_ids in zip(phones, hmms.first_ids(windows).tolist()):
            hmm = model.topology.hmm(phone)
            partial = [
                (ids + more, cost + extra)
                for ids, cost in partial
                for more, extra in ways_through(hmm, first_ids, model, frames - len(ids))
            ]
        found += [(ids, words, cost) for ids, cost in partial]
    return combine(found)


@pytest.mark.parametrize(("width", "centre"), CONTEXTS)
def test_each_phone_gets_its_window(width, centre):
    for seed in range(15):
        fst = connect(random_fst(seed, cyclic=True))
        result, labels = compose_context(fst, [3], width, centre)
        found, expected = [], []
        for inputs, *rest in paths(result, 4 + width - 1 - centre):
            windows = [row for row in labels.windows[list(inputs)].tolist() if any(row)]
            found.append((windows, labels.disambig[list(inputs)].tolist().count(3), *rest))
        for inputs, *rest in paths(fst, 4):
            phones = np.array([phone for phone in inputs if phone != 3])
            expected.append((phone_windows(phones, width, centre).tolist(), inputs.count(3), *rest))
        assert sorted(found) == sorted(expected)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("width", "centre"), CONTEXTS)
def test_labels_are_written_and_read_again(tmp_path, width, centre, binary):
    _, labels = compose_context(Fst.linear([1, 3, 2]), [3], width, centre)
    write_object(tmp_path / "ilabels", labels.write, binary=binary)
    again = read_object(tmp_path / "ilabels", ContextLabels.read)
    assert all(map(np.array_equal, again, labels))


def check_against_brute_force(tree, model, frames, shortest_phone=1):
    graph = compile_graph(LEXICON, bigram(), tree, model, GraphOptions(self_loop_scale=1.0))
    expected = by_brute_force(tree, model, frames, shortest_phone)
    assert len(expected) > 50
    assert meaning(graph, frames) == approx(expected, abs=5e-3)
    assert stochasticity(graph) == approx((0, 0), abs=2e-3)


@pytest.mark.parametrize(("width", "centre"), CONTEXTS)
def test_the_graph_holds_every_alignment_at_its_cost(width, centre):
    check_against_brute_force(*system(default_topology([2, 3], [1], 1, 1), width, centre), 4)


@pytest.mark.parametrize("path", TOPOLOGIES, ids=lambda path: path.stem)
def test_other_topologies(path):
    topology = read_topology_template(path, PHONES, [2, 3], [1])
    check_against_brute_force(
        *system(topology, 3, 1), *((4, 1) if path.stem == "one_frame" else (6, 2))
    )


@pytest.mark.parametrize("reorder", [False, True])
def test_self_loops_come_before_or_after_their_transition(reorder):
    _, model = system(default_topology([2, 3], [1], 1, 1), 1, 0)
    forward = np.r_[0, np.flatnonzero(model.is_final)].astype(np.int32)
    costs = model.scaled_costs(0.0, 0.5)
    for seed in range(20):
        fst = connect(random_fst(seed, cyclic=True))
        fst = fst._replace(ilabel=forward[fst.ilabel])
        expected = []
        for ids, words, cost in paths(fst, 4):
            for counts in itertools.product(range(5 - len(ids)), repeat=len(ids)):
                runs = [[step, *[step - 1] * count] for step, count in zip(ids, counts)]
                longer = [step for run in runs for step in (run if reorder else run[::-1])]
                if len(longer) <= 4:
                    expected.append((tuple(longer), words, cost + costs[longer].sum()))
        result = add_self_loops(fst, model, 0.5, reorder=reorder)
        assert meaning(result, 4) == approx(combine(expected), abs=1e-4)


@pytest.mark.parametrize("reorder", [False, True])
def test_self_loops_keep_a_choice_of_phones_stochastic(reorder):
    _, model = system(default_topology([2, 3], [1], 1, 1), 1, 0)
    choice = Fst.from_arrays(
        source=np.zeros(3),
        next_state=np.ones(3),
        ilabel=np.flatnonzero(model.is_final),
        olabel=np.zeros(3),
        weight=-np.log([0.5, 0.3, 0.2]),
        final=np.array([np.inf, 0]),
        start=0,
    )
    assert stochasticity(add_self_loops(choice, model, reorder=reorder)) == approx((0, 0), abs=1e-5)


@pytest.mark.parametrize(("label", "message"), [(1, "already"), (99, "only 6 transition-ids")])
def test_self_loops_need_the_graphs_own_model(label, message):
    _, model = system(default_topology([2, 3], [1], 1, 1), 1, 0)
    with pytest.raises(KaldipyError, match=message):
        add_self_loops(Fst.linear([label]), model)


def test_progress_rises_to_the_whole():
    shares = []
    tree, model = system(default_topology([2, 3], [1], 3, 5), 3, 1)
    compile_graph(LEXICON, bigram(), tree, model, progress=lambda _, share: shares.append(share))
    assert shares == sorted(set(shares)) and shares[-1] == 1


def test_grammars_with_nothing_to_say():
    tree, model = system(default_topology([2, 3], [1], 1, 1), 3, 1)
    silent = compile_graph(LEXICON, Fst.linear([]), tree, model)
    assert {words for _, words in meaning(silent, 2)} == {()}
    with pytest.raises(KaldipyError, match="label 99, which is no word"):
        compile_graph(LEXICON, Fst.linear([99]), tree, model)
