"""Tables read without a codec, and by a plain name."""

import gzip
import os
import threading
from pathlib import Path

import numpy as np
import pytest

from kaldipy import io
from kaldipy.errors import FormatError, MismatchError, UsageError
from kaldipy.fst import FST, Fst
from kaldipy.io import TableLookup, TableWriter, read_table
from kaldipy.io.codecs import DOUBLE_VECTOR
from kaldipy.lattice import LATTICE, Lattice

RANDOM = np.random.default_rng(0)
LONG = RANDOM.integers(1, 5000, 30_000, dtype=np.int32)  # longer than the first samples
KINDS = {
    "matrix": (io.MATRIX, RANDOM.random((900, 3))),
    "doubles": (io.DOUBLE_MATRIX, np.array([[1.5, 2.0]])),
    "vector": (io.VECTOR, [1.5, 2.5]),
    "double vector": (DOUBLE_VECTOR, [1.5, 2.5]),
    "alignment": (io.INT_VECTOR, [1, 1, 2]),
    "long alignment": (io.INT_VECTOR, LONG),
    "lists": (io.INT_VECTORS, [[3, 1], [2]]),
    "posterior": (io.POSTERIOR, io.Posterior.from_lists([[(1, 0.5), (2, 0.5)], [(3, 1.0)]])),
    "long posterior": (io.POSTERIOR, io.Posterior.from_alignment(LONG)),
    "audio": (io.WAVE, io.Audio(np.arange(9, dtype=np.float32), 8000)),
    "lattice": (LATTICE, Lattice.linear([4, 5], [1, 2, 3], graph_cost=1.5)),
    "fst": (FST, Fst.linear([4, 5])),
}
NO_TEXT = {"doubles", "double vector", "alignment", "long alignment", "audio"}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(wspecifier, codec, *values):
    with TableWriter(wspecifier, codec) as writer:
        for key, value in enumerate(values):
            writer[str(key)] = value


@pytest.mark.parametrize("source", ["a.ark", "a.scp"])
@pytest.mark.parametrize(
    ("kind", "mode"), [(k, m) for k in KINDS for m in "bt" if m == "b" or k not in NO_TEXT]
)
def test_entries_are_told_from_their_bytes(kind, mode, source):
    codec, value = KINDS[kind]
    write(f"ark,scp,{mode}:a.ark,a.scp", codec, value, value)
    found, wanted = dict(read_table(source)), dict(read_table("ark:a.ark", codec))
    assert type(found["1"]) is type(wanted["1"])
    assert getattr(found["1"], "dtype", None) == getattr(wanted["1"], "dtype", None)
    write(f"ark,{mode}:again.ark", codec, found["0"], TableLookup(Path(source))["1"])
    assert Path("again.ark").read_bytes() == Path("a.ark").read_bytes()


@pytest.mark.parametrize(
    "text", ["a [noise] hi\nb\n", "a\n1-2 hi\n", "a 1 2\nb 3 four\n", "a ann\r\nb bo\r\n", ""]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_words(text, encoding):
    Path("text").write_bytes(text.encode(encoding))
    wanted = {key: words for key, *words in map(str.split, text.splitlines())}
    assert dict(read_table("text")) == wanted


@pytest.mark.parametrize(
    ("mode", "codec", "value", "choices"),
    [
        ("b", io.INT, 7, "INT or FLOAT,"),
        ("b", io.FLOAT, 0.5, "INT or FLOAT,"),
        ("t", io.INT_VECTOR, [1, 2], "INT_VECTOR or TOKENS,"),
        ("t", io.TOKEN, "007", "INT or FLOAT or INT_VECTOR or TOKENS,"),
        ("t", io.VECTOR, [1, 0.5], "VECTOR or POSTERIOR,"),
    ],
)
def test_what_can_be_read_in_several_ways_is_refused(mode, codec, value, choices):
    write(f"ark,{mode}:a.ark", codec, value, value)
    with pytest.raises(UsageError, match=f"a.ark: .* {choices}"):
        list(read_table("a.ark"))


def test_damage_is_not_taken_for_another_kind():
    Path("a.ark").write_text("a [ 1.5 2.5 ]\nb [ 1.5 oops ]\n")
    with pytest.raises(FormatError, match="entry b"):
        list(read_table("a.ark"))
    Path("a.ark").write_bytes(b"\0B<TransitionModel> ")
    with pytest.raises(UsageError, match="cannot tell"):
        list(read_table("a.ark"))


def test_streams_that_cannot_rewind():
    write("ark:a.ark", io.INT_VECTOR, *[LONG] * 9)
    data = Path("a.ark").read_bytes()
    Path("a.gz").write_bytes(gzip.compress(data, 1))
    os.mkfifo("fifo")
    (feeder := threading.Thread(target=Path("fifo").write_bytes, args=[data], daemon=True)).start()
    for name in (Path("fifo"), "a.gz"):
        np.testing.assert_array_equal([value for _, value in read_table(name)], [LONG] * 9)
    feeder.join()


def test_a_script_file_is_known_by_its_content():
    write("ark,scp:a.ark,index", io.MATRIX, np.eye(3))
    assert dict(read_table("index"))["0"].shape == (3, 3)
    assert dict(read_table("index", io.TOKEN)) == {"0": "a.ark:2"}
    Path("index").write_text("0 a.ark:2[0:1]\n")
    Path("utt2spk").write_text("u 0\nv 1\n")
    lookup = TableLookup("index", utt2spk=Path("utt2spk"))
    assert lookup["u"].shape == (2, 3)
    with pytest.raises(MismatchError, match="index has no matrix for the speaker 1"):
        lookup["v"]


@pytest.mark.parametrize("name", ["touch ran |", "| touch ran", "-", "ark:a", " a "])
def test_a_path_is_only_ever_a_file(name):
    with io.allow_pipes():
        write(Path(name), io.MATRIX, np.eye(2))
        assert list(dict(read_table(Path(name)))) == ["0"]
        assert name == "ark:a" or "0" in TableLookup(name)
    assert os.listdir() == [name]


def test_misuse_names_the_cure():
    with pytest.raises(UsageError, match="expected Codec, not str"):
        read_table("ark:a.ark", "matrix")
    with pytest.raises(UsageError, match="with TableWriter"):
        TableWriter("ark:a.ark", io.MATRIX).write("a", np.eye(2))
    with pytest.raises(UsageError, match="indexed"):
        TableWriter(Path("a.scp"), io.MATRIX)


def test_kaldis_own_archives(kaldi_ref):
    """Every archive that Kaldi wrote is read to its end as one type, or is refused as unclear."""
    read = 0
    for path in sorted(kaldi_ref.rglob("*.ark")):
        try:
            read += len({type(value) for _, value in read_table(path)}) == 1
        except UsageError as error:
            assert "codec" in str(error)
    assert read > 5
