import io
import struct

import numpy as np
import pytest

from kaldipy.errors import FormatError, KaldipyError
from kaldipy.fst.binary import Header, HeaderSymbols, write_binary
from kaldipy.fst.core import Fst
from kaldipy.fst.files import read_fst
from kaldipy.graph import lookahead_files
from kaldipy.io.packed_symbols import PackedSymbolTable, pack_symbols
from kaldipy.io.symbols import SymbolTable
from tests.fst.oracles import random_fst, same
from tests.lm.oracles import damaged


def random_histories(seed):
    """Map histories, latest word first, to their words' costs. 0 opens the sentence."""
    rng, model = np.random.default_rng(seed), {(): None, (0,): None}
    for _ in range(40):
        history = list(model)[rng.integers(len(model))]
        if 0 not in history and len(history) < 4:
            model[(*history, int(rng.integers(5)))] = None
    order = sorted(model, key=lambda history: (len(history), history))
    return {h: {w: rng.integers(9) / 2 for w in range(1, 6) if rng.random() < 0.6} for h in order}


def ngram_file(model, symbols=None):
    """Each history backs off at the cost of its length, and is final if that is even."""

    def bits(text):
        return int(text[::-1], 2).to_bytes(-(-len(text) // 64) * 8, "little")

    def numbers(kind, values):
        return np.array(list(values), kind).tobytes()

    stream, finals = io.BytesIO(), [len(h) + 0.5 for h in model if len(h) % 2 == 0]
    Header(
        fst_type="ngram", version=4, start=1, num_states=len(model), output_symbols=symbols
    ).write(stream)
    children = ("1" * sum(h[:-1] == one for h in model if h) + "0" for one in model)
    return b"".join(
        [
            stream.getvalue(),
            struct.pack("<3Q", len(model), sum(map(len, model.values())), len(finals)),
            bits("10" + "".join(children)),
            bits("0" + "".join("1" * len(words) + "0" for words in model.values())),
            bits("".join("10"[len(history) % 2] for history in model)),
            numbers("<i4", [*(history[-1] if history else -1 for history in model), 0]),
            numbers("<i4", (word for words in model.values() for word in words)),
            numbers("<f4", [*map(len, model), 0]),
            numbers("<f4", finals),
            numbers("<f4", [*(cost for words in model.values() for cost in words.values()), 0]),
        ]
    )


def lookahead_file(fst):
    stream = io.BytesIO()
    Header(fst_type="olabel_lookahead", version=1, start=-1, num_states=0).write(stream)
    stream.write(struct.pack("<i", 446681434))
    write_binary(fst, stream, const=True)
    return stream.getvalue() + b"\0"


@pytest.mark.parametrize("seed", range(10))
def test_an_ngram_arc_leads_to_the_longest_history(seed):
    model = random_histories(seed)
    fst, number = read_fst(ngram_file(model)), {history: n for n, history in enumerate(model)}
    for state, (history, words) in enumerate(model.items()):
        wanted = [(state, number[history[:-1]], 0, 0, len(history))] if history else []
        for word, cost in words.items():
            longest = max((h for h in model if (word, *history)[: len(h)] == h), key=len)
            wanted.append((state, number[longest], word, word, cost))
        assert fst.arcs(state) == wanted
        assert fst.final[state] == (np.inf if len(history) % 2 else len(history) + 0.5)
    assert fst.start == number[0,]


def test_openfsts_ngram_file_reads_as_fstprint_shows_it(shared):
    folder = shared / "reference/chain/an4-chain-lookahead"
    fst, words = (
        read_fst(folder / "other/Gr-trigram.fst"),
        lookahead_files.read_graph_words(folder / "graph"),
    )
    assert words == SymbolTable.read(folder / "other/words-relabelled.txt")
    rows = [line.split() for line in (folder / "other/Gr-trigram.txt").read_text().splitlines()]
    printed = sorted(
        (int(r[0]), int(r[1]), words[r[2]], float([*r, 0][4])) for r in rows if len(r) > 2
    )
    found = sorted(zip(fst.sources(), fst.next_state, fst.ilabel, fst.weight))
    np.testing.assert_allclose(found, printed, atol=1e-5)


def test_a_lookahead_file_reads_as_the_fst_in_it():
    assert same(read_fst(lookahead_file(fst := random_fst(3))), fst)


@pytest.mark.parametrize(
    "data",
    [ngram_file(random_histories(1)), lookahead_file(random_fst(1))],
    ids=["ngram", "lookahead"],
)
def test_damage_is_refused_or_leaves_a_valid_fst(data):
    refused = 0
    for variant in damaged(data, 600):
        try:
            read_fst(variant).validate()
        except KaldipyError:
            refused += 1
    assert refused > 100


def test_a_packed_table_behaves_as_a_plain_one():
    plain = SymbolTable({"<eps>": 0, "기차": 7, "a\udcff": 3, "plumless": 4, "buckeroo": 5, "b": 7})
    packed = PackedSymbolTable(pack_symbols(plain), "words")  # two of these have one CRC-32
    assert [packed.get(word) for word in [*plain, "c", 1]] == [*plain.values(), None, None]
    assert (packed.spellings, packed.next_id) == (plain.spellings, plain.next_id)
    assert 6 not in packed.spellings and 9 not in packed.spellings
    assert (packed.add("new"), packed.add("b")) == (plain.add("new"), 7)
    assert packed == plain


def test_the_words_in_gs_header_win_and_survive_a_damaged_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("KALDIPY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(lookahead_files, "_WORTH_CACHING", 0)
    (tmp_path / "HCLr.fst").write_bytes(lookahead_file(Fst.linear([1])))
    (tmp_path / "Gr.fst").write_bytes(ngram_file(random_histories(1)))
    with pytest.raises(FormatError, match=r"no words\.txt"):
        lookahead_files.read_graph_words(tmp_path)
    (tmp_path / "words.txt").write_text("<eps> 0\nstale 1\n")
    symbols = HeaderSymbols("words", {0: "<eps>", 1: "기차"})
    (tmp_path / "Gr.fst").write_bytes(ngram_file(random_histories(1), symbols))
    assert dict(lookahead_files.read_graph_words(tmp_path)) == {"<eps>": 0, "기차": 1}
    for path in sorted(tmp_path.glob("cache/words-*/*")):
        for size in (0, path.stat().st_size - 1):
            path.write_bytes(path.read_bytes()[:size])
            assert dict(lookahead_files.read_graph_words(tmp_path)) == {"<eps>": 0, "기차": 1}


@pytest.mark.parametrize("loop", [[(0, 0, 9, 7, 0)], [(0, 2, 9, 7, 0), (2, 0, 0, 0, 0)]])
def test_the_back_off_label_is_found_on_a_loop_of_any_length(loop):
    hcl = Fst.from_arcs([(0, 1, 1, 0, 0), (1, 0, 8, 5, 0), *loop], {0: 0.0})
    plain, backoff = lookahead_files.without_disambig(hcl, [8, 9])
    assert (backoff.tolist(), set(plain.olabel), set(plain.ilabel)) == ([7], {0, 5}, {0, 1})
