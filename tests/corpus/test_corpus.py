import pytest
from praatio import textgrid

from kaldipy.corpus.transcripts import Passage, read_corpus, read_passages
from kaldipy.errors import FormatError, UsageError

AWKWARD = 'She said "item [1]: 2" ! "IntervalTier" é'


def write_grid(path, tiers, form="long_textgrid"):
    grid = textgrid.Textgrid()
    grid.addTier(textgrid.PointTier("bell", [(1.0, "ding")], 0, 9))
    for name, entries in tiers.items():
        grid.addTier(textgrid.IntervalTier(name, entries, 0, 9))
    grid.save(str(path), form, includeBlankSpaces=True)
    return path


def write_files(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(text if isinstance(text, bytes) else text.encode())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
def test_textgrid_tiers_are_speakers(tmp_path, form, encoding):
    tiers = {"Ann": [(0.5, 2, AWKWARD)], "Bo": [(1, 3.25, "yes")], "notes": [(0, 1, "noisy")]}
    tiers["Bo - Translation"] = [(1, 3.25, "oui")]
    path = write_grid(tmp_path / "a.TextGrid", tiers, form)
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert read_passages(path, "a") == (
        Passage(AWKWARD, "a/Ann", 0.5, 2),
        Passage("yes", "a/Bo", 1, 3.25),
    )


def test_an_earlier_alignment_gives_its_words(tmp_path):
    tiers = {"words": [(1, 2, "a"), (2, 3, "b")], "phones": [(1, 2, "AH")]}
    assert read_passages(write_grid(tmp_path / "a.TextGrid", tiers)) == (Passage("a b"),)


def test_a_textgrid_that_is_cut_short_is_refused(tmp_path):
    path = write_grid(tmp_path / "a.TextGrid", {"Ann": [(1, 2, "a")]}, "short_textgrid")
    whole = path.read_text().rstrip()
    for length in range(len(whole)):
        path.write_text(whole[:length])
        with pytest.raises(FormatError, match=r"a\.TextGrid"):
            read_passages(path)


def test_folders_give_speakers_and_every_problem_is_listed(tmp_path):
    audio = ["top.wav", "Zoë K/a.b.FLAC", "Zoë K/in/c_1.wav", "lone.wav", "empty.wav", "old.wav"]
    write_files(tmp_path, dict.fromkeys(audio, ""))
    write_files(
        tmp_path,
        {
            "top.txt": "One\r\n\r\ntwo".encode("utf-16"),
            "Zoë K/a.b.TXT": "three",
            "Zoë K/in/c_1.lab": "0 2000000 sil\n2000000 5000000 four",
            "empty.txt": "\n",
            "old.txt": "café".encode("cp1252"),
            "stray.txt": "five",
        },
    )
    corpus = read_corpus(tmp_path)
    assert {each.name: each.passages for each in corpus.recordings} == {
        "top": (Passage("One\ntwo", "top"),),
        "Zoë K/a.b": (Passage("three", "Zoë K"),),
        "Zoë K/in/c_1": (Passage("four", "Zoë K/in"),),
    }
    problems = {each.place.rpartition("/")[2]: each.fatal for each in corpus.problems}
    assert problems == {"lone.wav": True, "empty.wav": True, "old.wav": True, "stray.txt": False}
    assert read_corpus(tmp_path, speakers="prefix").recordings[-1].passages[0].speaker == "c"


def test_a_data_folder_loses_only_its_bad_utterances(tmp_path):
    files = {
        "wav.scp": "r r.wav\n",
        "segments": "u1 r 2 3\nu2 r 0 1\nu3 r 5 4\n",
        "text": "u1 B\nu2 A\nu3 C\n",
        "utt2spk": "u1 s\nu2 t\nu3 s\n",
    }
    write_files(tmp_path, files)
    corpus = read_corpus(tmp_path)
    assert corpus.recordings[0].passages == (Passage("A", "t", 0, 1), Passage("B", "s", 2, 3))
    assert all("u3" in problem.message for problem in corpus.problems) and corpus.problems


def test_a_folder_without_audio_is_refused(tmp_path):
    with pytest.raises(UsageError, match="no audio"):
        read_corpus(tmp_path)
