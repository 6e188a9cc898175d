"""Recordings with their transcripts: a folder of both, or one of Kaldi's data folders."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal, TypeAlias

from kaldipy.arrays import Seconds
from kaldipy.corpus.audio_files import AudioFile, find_audio, fold_name, walk_audio
from kaldipy.corpus.data_folder import DERIVED_FILES, announce_commands, specified_folder
from kaldipy.corpus.textgrid import read_textgrid
from kaldipy.errors import FormatError, KaldipyError, LimitError
from kaldipy.io.datadir import Problem, read_usable
from kaldipy.io.streams import Name, is_pipe
from kaldipy.io.text import read_lines
from kaldipy.options import require

Speakers: TypeAlias = Literal["folder", "prefix", "file", "one"]
"""A file's speaker: its folder, its name up to the first ``-`` or ``_``, itself, or one for all.

By folder, each file at the top of the corpus is a speaker of its own.
"""

TRANSCRIPT_SUFFIXES = (".lab", ".txt", ".textgrid")  # in order of preference
_MAX_TRANSCRIPT_BYTES = 50_000_000
_NOT_SPEECH = re.compile(
    r"(.* - )?(phones?|notes?|comments?|translations?|gloss(es)?|doubtful|rejected)", re.IGNORECASE
)
_WORD_TIER = re.compile(r"(?:(.*) - )?words?", re.IGNORECASE)


@dataclass(frozen=True)
class Passage:
    """What one speaker says from `start` to `end`, as typed. An end of -1 is the recording's."""

    text: str
    speaker: str = ""
    start: Seconds = 0.0
    end: Seconds = -1.0


@dataclass(frozen=True)
class Recording:
    """Audio and what is said in it.

    Attributes:
        name: Its place in the corpus, such as ``ann/one``, or its key in ``wav.scp``.
        audio: A path, or an entry of ``wav.scp``.
    """

    name: str
    audio: Name
    passages: tuple[Passage, ...]


@dataclass(frozen=True)
class Corpus:
    """The usable recordings of a folder. The audio has not been opened yet.

    Attributes:
        problems: All that is wrong. What has a fatal problem is not among the recordings.
        files: The audio and transcripts, used or not, which no output may replace.
    """

    recordings: tuple[Recording, ...]
    problems: tuple[Problem, ...] = ()
    files: tuple[Name, ...] = ()


def read_corpus(folder: Name, *, speakers: Speakers = "folder") -> Corpus:
    """Pair each audio file, at any depth, with the ``.lab``, ``.txt`` or TextGrid of its name.

    A folder with ``wav.scp`` and ``text`` is read as a Kaldi data folder, with its own speakers,
    unless ``wav.scp`` has commands and the folder also holds audio with transcripts beside it.
    ``scp:DIR/wav.scp`` is a data folder in any case. Its commands are run, when the audio is read,
    only inside `allow_pipes`.
    """
    specified = specified_folder(folder)
    root = specified or Path(folder)
    require(root.is_dir(), f"{folder} is not a folder; name one with audio and transcripts in it")
    if specified or _is_data_folder(root):
        require(speakers == "folder", f"{folder} names its speakers in utt2spk; drop --speakers")
        return _read_data_folder(root)
    found = find_audio([root])
    require(bool(found), f"{folder} has no audio; put in it files such as one.wav and one.txt")
    listing = cache(_transcripts_in)
    recordings, problems = [], []
    for audio in found:
        try:
            beside = listing(audio.path.parent).get(_stem(audio.path))
            if not beside:
                raise FormatError(f"it has no transcript; write one in {audio.path.stem}.txt")
            passages = read_passages(beside[0], _speaker(audio, speakers))
            recordings.append(Recording(audio.name, audio.path, passages))
        except KaldipyError as error:
            problems.append(Problem(str(audio.path), str(error)))
    files, stems = [audio.path for audio in found], {(a.path.parent, _stem(a.path)) for a in found}
    for parent in sorted({parent for parent, _ in stems}):
        for stem, paths in listing(parent).items():
            if (parent, stem) in stems:
                files += paths
            elif not stem.endswith(".aligned"):
                problems.append(Problem(str(paths[0]), "there is no audio of this name", False))
    return Corpus(tuple(recordings), tuple(problems), tuple(files))


def read_passages(path: Name, speaker: str = "") -> tuple[Passage, ...]:
    """Read a transcript: all of a text file as one passage, or the intervals of a TextGrid.

    Where several tiers have text, each is a speaker, called ``SPEAKER/TIER``.
    """
    path = Path(path)
    if os.path.isfile(path) and path.stat().st_size > _MAX_TRANSCRIPT_BYTES:
        raise LimitError(f"{path} passes {_MAX_TRANSCRIPT_BYTES:,} bytes; split the recording")
    if path.suffix.lower() == ".textgrid":
        passages = tuple(_tier_passages(path, speaker))
    else:
        text = "\n".join(_without_times([line.text for line in read_lines(path)]))
        passages = (Passage(text, speaker),) if text else ()
    if not passages:
        raise FormatError(f"{path} has no text; write in it what is said")
    return passages


def _without_times(lines: Sequence[str]) -> Sequence[str]:
    """Take the labels from HTK's ``START END LABEL`` and TIMIT's ``0 END TEXT``."""
    matches = [re.fullmatch(r"(\d+)\s+(\d{4,})\s+(.+)", line) for line in lines]
    timed = [match for match in matches if match]
    if len(timed) < len(lines) or (len(timed) == 1 and timed[0][1] != "0"):
        return lines
    return [match[3] for match in timed if match[3] not in ("sil", "sp")]


def _tier_passages(path: Path, speaker: str) -> Iterator[Passage]:
    tiers = [each for each in read_textgrid(path) if each[1] and not _NOT_SPEECH.fullmatch(each[0])]
    # A tier of single words is an earlier alignment: a last resort, and its times are not binding.
    tiers = [tier for tier in tiers if not _WORD_TIER.fullmatch(tier[0])] or tiers
    for name, intervals in tiers:
        aligned = _WORD_TIER.fullmatch(name)
        own = (aligned and aligned[1]) or name
        who = speaker if len(tiers) == 1 else "/".join(filter(None, (speaker, own)))
        if aligned and len(tiers) == 1 and all(len(each.text.split()) == 1 for each in intervals):
            yield Passage(" ".join(interval.text for interval in intervals), who)
        else:
            yield from (Passage(text, who, max(start, 0), end) for start, end, text in intervals)


def _speaker(audio: AudioFile, speakers: Speakers) -> str:
    folder, _, stem = audio.name.rpartition("/")
    prefix = re.split("[-_]", stem)[0] or stem
    choices = {"folder": folder or stem, "prefix": prefix, "file": audio.name, "one": "speaker"}
    return choices[speakers]


def _stem(path: Path) -> str:
    return fold_name(path.stem)


def _transcripts_in(folder: Path) -> dict[str, list[Path]]:
    """The files that may be transcripts, by stem, the preferred kind first."""
    by_stem: dict[str, list[Path]] = {}
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    for suffix in TRANSCRIPT_SUFFIXES:
        for path in paths:
            if path.suffix.lower() == suffix:
                by_stem.setdefault(_stem(path), []).append(path)
    return by_stem


def _is_data_folder(root: Path) -> bool:
    if not (scp := root / "wav.scp").is_file():
        return False
    listing = cache(_transcripts_in)
    if not any(_stem(path) in listing(path.parent) for path in walk_audio(root)):
        return True
    return (root / "text").is_file() and not any(is_pipe(line.text) for line in read_lines(scp))


def _read_data_folder(folder: Path) -> Corpus:
    data, problems = read_usable(folder, DERIVED_FILES)
    text, locations = data.table("text"), data.table("wav.scp")
    announce_commands(folder, locations.values())
    passages: dict[str, list[Passage]] = {}
    for key, (recording, start, end) in data.segments.items():
        passages.setdefault(recording, []).append(Passage(text[key], data.utt2spk[key], start, end))
    recordings = tuple(
        Recording(name, locations[name], tuple(sorted(each, key=lambda passage: passage.start)))
        for name, each in passages.items()
    )
    # The audio may have transcripts of its own beside it, which are no output's to replace either.
    beside = (f"{os.path.splitext(audio)[0]}.TextGrid" for audio in locations.values())
    files = (*(str(folder / name) for name in data.tables), *locations.values(), *beside)
    return Corpus(recordings, tuple(problems), files)
