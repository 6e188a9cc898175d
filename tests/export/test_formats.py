import html
import json
import re

import pytest
from praatio import textgrid

from kaldipy import Alternative, Interval, Segment, Transcript, Word, format_transcript
from kaldipy.corpus.audio_files import OutputFolder, find_audio
from kaldipy.errors import UsageError
from kaldipy.export.formats import EXTENSIONS

AWKWARD = ['"quoted"', 'a""b', '"', "<i>", "-->", "R&D", "{\\an8}", "naïve", "日本", "!x"]


def transcript(texts, **more):
    words = tuple(
        Word(text, 1 + i / 4, 1.25 + i / 4, 0.5, (), (Interval("p", 1 + i / 4, 1.25 + i / 4),))
        for i, text in enumerate(texts)
    )
    return Transcript((Segment(1, words[-1].end, words),), words[-1].end + 1, **more)


def open_grid(value, tmp_path):
    path = tmp_path / "x.TextGrid"
    path.write_text(format_transcript(value, "textgrid"), encoding="utf-8")
    return textgrid.openTextgrid(str(path), includeEmptyIntervals=False, reportingMode="error")


def test_praatio_reads_back_awkward_words_and_extra_tiers(tmp_path):
    grid = open_grid(transcript(AWKWARD, tiers={"doubt": (Interval("?", 0.00001, 2),)}), tmp_path)
    assert grid.tierNames == ("words", "phones", "doubt")
    assert [entry.label for entry in grid.getTier("words").entries] == AWKWARD
    assert tuple(grid.getTier("phones").entries[1]) == (1.25, 1.5, "p")


def test_a_textgrid_has_tiers_for_each_speaker_and_no_overlap(tmp_path):
    ann = Segment(0, 2, (Word("a", 0, 1.2), Word("b", 1, 2), Word("c", 2, 2)), "ann")
    segments = ann, Segment(1, 3, (Word("d", 1, 3),), "bo"), Segment(3, 4, (), "bo", rejected=True)
    grid = open_grid(Transcript(segments, 2.5), tmp_path)
    assert [tuple(e) for e in grid.getTier("ann - words").entries] == [(0, 1.2, "a"), (1.2, 2, "b")]
    assert len(grid.getTier("bo - words").entries) == len(grid.getTier("rejected").entries) == 1


def test_nothing_heard_is_still_a_valid_file(tmp_path):
    empty = Transcript((), 0.0)
    assert open_grid(empty, tmp_path).tierNames == ("words", "phones")
    texts = {kind: format_transcript(empty, kind) for kind in EXTENSIONS}
    assert json.loads(texts["json"])["segments"] == []
    assert [texts[kind] for kind in ("text", "ctm", "srt", "vtt")] == ["", "", "", "WEBVTT\n"]


def test_json_and_ctm_keep_times_and_confidences():
    word = Word('a"b', 0.1 + 0.2, 1.0, 0.876, (Alternative("c", 0.1),))
    value = Transcript((Segment(0.3, 1.0, (word,)),), 2.0, "my file")
    assert format_transcript(value, "ctm") == 'my_file 1 0.30 0.70 a"b 0.88\n'
    (read,) = json.loads(format_transcript(value, "json"))["segments"][0]["words"]
    assert (read["text"], read["start"], read["confidence"]) == ('a"b', 0.3, 0.876)
    assert read["alternatives"] == [{"text": "c", "probability": 0.1}]


def test_words_are_never_markup_in_subtitles():
    cue = format_transcript(transcript(AWKWARD), "vtt").split("\n", 3)[3]
    assert not re.search("[<>]", cue) and html.unescape(cue).split() == AWKWARD
    cue = format_transcript(transcript(AWKWARD), "srt").split("\n", 2)[2]
    assert not re.search(r"<i>|-->|\{\\", cue) and cue.replace("\u2060", "").split() == AWKWARD


def test_subtitles_are_short_and_lose_no_word():
    texts = [f"word{number}" for number in range(15000)]
    cues = [cue.split("\n") for cue in format_transcript(transcript(texts), "srt").split("\n\n")]
    assert [word for cue in cues for line in cue[2:] for word in line.split()] == texts
    assert max(len(line) for cue in cues for line in cue) <= 42 and max(map(len, cues)) <= 4
    assert cues[-2][0] == str(len(cues) - 1) and cues[-2][1].endswith(" --> 01:02:31,000")


def test_each_recording_gets_a_name_of_its_own(tmp_path):
    for name in ["a/x.wav", "a/x.FLAC", "a/s/é y.mp3", "a/x.txt", "a/._x.wav", "b/x.wav", "b/z.au"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a/s/loop").symlink_to(tmp_path / "a")
    found = find_audio([tmp_path / "a", tmp_path / "b", tmp_path / "b/z.au", tmp_path / "no.wav"])
    assert [file.name for file in found] == ["a/x", "a/x-2", "s/é y", "b/x", "z", "no"]


def test_an_input_is_not_replaced_even_through_a_link(tmp_path):
    (tmp_path / "in.txt").write_text("mine")
    (tmp_path / "link.txt").symlink_to(tmp_path / "in.txt")
    with pytest.raises(UsageError, match="is an input"):
        OutputFolder(tmp_path, [tmp_path / "in.txt"]).write("link.txt", "theirs")
    assert (tmp_path / "in.txt").read_text() == "mine"
