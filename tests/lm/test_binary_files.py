import struct

import numpy as np
import pytest

from kaldipy.errors import KaldipyError
from kaldipy.io.symbols import SymbolTable
from kaldipy.lm.bingram import write_bingram
from kaldipy.lm.build import Ngrams, build_model
from kaldipy.lm.files import read_lm, read_ngram_pair
from kaldipy.lm.reversal import NgramPair
from tests.lm.oracles import (
    LN10,
    WORDS,
    damaged,
    random_ngrams,
    some_sentences,
    word_scores,
    write_ngrams,
)

SYMBOLS = SymbolTable(["<eps>", "unused", *reversed(WORDS), "#0", "<s>", "</s>"])


def convert(run, folder, ngrams, kind):
    source, target = write_ngrams(folder, ngrams), folder / f"lm.{kind}"
    SYMBOLS.write(folder / "words.txt")
    if kind == "bingram":
        run("mkbingram", "-nlr", source, target)
    else:
        run("copy-lm", f"--words={folder}/words.txt", source, target)
    return target


@pytest.mark.parametrize("kind", ["bin", "bin.gz", "carpa", "bingram"])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_conversion_keeps_the_scores(run, tmp_path, kind, order):
    ngrams = random_ngrams(7, order, holes=True)
    model = read_lm(convert(run, tmp_path, ngrams, kind), symbols=SYMBOLS)
    for sentence in some_sentences():
        assert model.word_scores(sentence) == pytest.approx(word_scores(ngrams, sentence), abs=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["bin", "carpa", "bingram", "arpa"])
def test_a_damaged_file_is_refused_or_safe_to_use(run, tmp_path, kind):
    path = convert(run, tmp_path, random_ngrams(3, 4), kind)
    refused = 0
    for data in damaged(path.read_bytes(), 200):
        path.unlink()
        path.write_bytes(data)
        try:
            model = read_lm(path)
        except KaldipyError:
            refused += 1
        else:
            assert not np.isnan(model.word_scores(model.words * 2)).any()
    assert refused > 40


def test_a_later_version_of_the_mapped_file_is_named(run, tmp_path):
    path = convert(run, tmp_path, random_ngrams(0, 2), "bin")
    path.write_bytes(path.read_bytes().replace(b"lm\n\1", b"lm\n\2", 1))
    with pytest.raises(KaldipyError, match="version 2"):
        read_lm(path)


def bits(log10):
    return int(np.float32(log10 * LN10).view(np.int32))


# Words 1 (<s>), 2 (</s>) and 4; the bigram "1 4" has a record, because "1 4 2" extends it.
NUMBERED = {
    ("1",): (-9, -0.5),
    ("2",): (-1, 0),
    ("4",): (-2, -0.25),
    ("1", "4"): (-0.75, -0.125),
    ("4", "4"): (-1.5, 0),
    ("1", "4", "2"): (-0.3, 0),
}
RECORDS = [
    *(bits(-9), bits(-0.5), 1, 4, 2 * 5 + 1),
    *(bits(-0.75), bits(-0.125), 1, 2, bits(-0.3) & ~1),
    *(bits(-1), 0, 0),
    *(bits(-2), bits(-0.25), 1, 4, bits(-1.5) & ~1),
]
UNIGRAM_ADDRESSES = [0, 1, 11, 0, 14]


def sized(kind, *values):
    return b"".join(struct.pack(f"<b{kind}", struct.calcsize(kind), value) for value in values)


def test_arpa_to_const_arpa_writes_kaldis_layout(run, tmp_path):
    source = write_ngrams(tmp_path, NUMBERED)
    written = run("arpa-to-const-arpa", "--bos-symbol=1", "--eos-symbol=2", source, "-").stdout
    assert written == b"".join(
        [
            b"\0B<ConstArpaLm> <LmInfo> " + sized("i", 1, 2, -1, 3) + b"</LmInfo> ",
            b"<LmStates> " + sized("q", 18) + struct.pack("<18i", *RECORDS) + b"</LmStates> ",
            b"<LmUnigram> " + sized("i", 5) + struct.pack("<5q", *UNIGRAM_ADDRESSES),
            b"</LmUnigram> <LmOverflow> " + sized("i", 0) + b"</LmOverflow> </ConstArpaLm> ",
        ]
    )


def test_the_old_carpa_layout_with_a_far_link(tmp_path):
    records = [*RECORDS[:4], -1, *RECORDS[5:]]
    data = sized("i", 1, 2, -1, 3, 18, *records, 5) + sized("q", *UNIGRAM_ADDRESSES)
    (tmp_path / "G.carpa").write_bytes(b"\0B" + data + sized("i", 1) + sized("q", 6))
    model = read_lm(tmp_path / "G.carpa")
    assert model.word_scores(["4"]) / LN10 == pytest.approx([-0.75, -0.3])
    assert model.words[model.word_map(SymbolTable([*"abcde"]))[4]] == "4"


def test_juliuss_own_bingram_equals_its_arpa_source(shared, julius_ref):
    binary, text = (
        read_lm(julius_ref / "voxforge/an4.bingram"),
        read_lm(shared / "data/an4/etc/an4.lm"),
    )
    assert binary.words == text.words
    for ours, theirs in zip(binary.tables, text.tables):
        assert ours == pytest.approx(theirs)


def test_a_bingram_keeps_the_bytes_of_its_words_unless_told(run, tmp_path):
    source = write_ngrams(tmp_path, random_ngrams(0, 2))
    source.write_bytes(source.read_text().replace("dé", "表示").encode("cp932"))
    assert "表示\0".encode("cp932") in run("mkbingram", "-nlr", source, "-").stdout
    assert "表示\0".encode() in run("mkbingram", "-c", "sjis", "utf8", "-nlr", source, "-").stdout


def test_a_vocabulary_beyond_two_byte_ids(tmp_path):
    words = ["<s>", "</s>", *map(str, range(70_000))]
    unigrams = Ngrams(np.arange(len(words))[:, None], *np.full((2, len(words)), -5.0))
    model = build_model(words, [unigrams, Ngrams(np.array([[0, 70_001]]), *np.full((2, 1), -1.0))])
    write_bingram(NgramPair.of(model), tmp_path / "wide")
    assert read_lm(tmp_path / "wide").word_scores(["69999"]) == pytest.approx([-1, -10])


@pytest.mark.parametrize(("version", "word"), [(3, "H"), (3, "I"), (4, "H")])
def test_bingrams_of_julius_3(tmp_path, version, word):
    def pack(kind, *values):
        return struct.pack(f"{'>' if version == 3 else '<'}{len(values)}{kind}", *values)

    # Forwards the bigrams are "<s> a" and "a </s>"; backwards the trigram is "</s> a <s>".
    none, layout = 2**32 - 1, "word=2byte(unsigned short) byteorder=LE\n" * (version == 4)
    data = f"julius_bingram_v{version}\n{layout}".encode().ljust(512, b"\0")
    data += pack("I", 3, 2, 1, *[1] * (version == 4), 11) + b"<s>\0</s>\0a\0"
    data += pack("f", -1, -2, -3) + pack("f", -0.1, -0.2, -0.3) + pack("f", -0.4, -0.5, -0.6)
    data += pack("I", 0, none, 1) + pack(word, 1, 0, 1)
    data += pack(word, 2, 1) + pack("f", -1.1, -1.2) + pack("f", -1.3, -1.4)
    if version == 3:
        data += pack("f", 0, -0.7) + pack("I", none, 0) + pack(word, 0, 1)
    else:
        data += b"\xff\0" + pack("H", 0, 0) + pack("f", -0.7) + b"\0" + pack("H", 0, 1)
    (tmp_path / "old").write_bytes(data + pack(word, 0) + pack("f", -0.05))
    pair = read_ngram_pair(tmp_path / "old")
    assert pair.first_pass.word_scores(["a", "a"]) / LN10 == pytest.approx([-1.1, -3.3, -1.2])
    assert pair.second_pass.word_scores(["a"]) / LN10 == pytest.approx([-1.4, -0.05])
    assert pair.second_pass.word_scores(["a", "a"]) / LN10 == pytest.approx([-1.4, -4.3, -1.3])
