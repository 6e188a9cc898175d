"""Kaldi's data folders: ``wav.scp``, ``text``, ``utt2spk``, ``segments`` and their kin."""

import logging
import math
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple, Self

from kaldipy.arrays import Seconds
from kaldipy.errors import FormatError, UsageError
from kaldipy.io.settings import Settings
from kaldipy.io.streams import Name, atomic_folder, write_text
from kaldipy.io.text import Line, read_lines
from kaldipy.options import require

_log = logging.getLogger(__name__)

_BY_UTTERANCE = (
    *("utt2spk", "text", "segments", "feats.scp", "utt2dur", "utt2num_frames"),
    *("utt2warp", "utt2lang", "utt2uniq", "vad.scp"),
)
_BY_RECORDING = ("wav.scp", "reco2file_and_channel", "reco2dur")
_BY_SPEAKER = ("cmvn.scp", "spk2gender", "spk2warp")
_FILES = (*_BY_UTTERANCE, *_BY_RECORDING, *_BY_SPEAKER)
_ESSENTIAL = ("utt2spk", "text", "segments", "feats.scp", "wav.scp")
_RESERVED_WORDS = {"<s>", "</s>", "<eps>", "#0"}

_Lines = dict[str, dict[str, Line]]


class UtteranceSegment(NamedTuple):
    """A stretch of a recording; an end of -1 is the recording's."""

    recording: str
    start: Seconds = 0.0
    end: Seconds = -1.0


class Problem(NamedTuple):
    """Something wrong at ``file:line``. One that is not `fatal` leaves the folder usable."""

    place: str
    message: str
    fatal: bool = True

    def __str__(self) -> str:
        return f"{self.place}: {self.message}"


@dataclass(frozen=True)
class DataDir:
    """A data folder in memory: for each file, ``{key: the rest of the line}``.

    The files may be in any order; they are written sorted, as Kaldi needs them. ``spk2utt`` is
    always derived, and without ``utt2spk`` each utterance is its own speaker.
    """

    tables: Mapping[str, Mapping[str, str]]
    settings: Settings = field(default_factory=Settings)
    source: str = "the data folder"

    @classmethod
    def read(cls, folder: Name, *, ignore: Collection[str] = ()) -> Self:
        """Read a folder, less the files in `ignore`. If it has problems, log each and raise."""
        lines, problems = _inspect(Path(folder), ignore)
        if fatal := [problem for problem in problems if problem.fatal]:
            for problem in fatal:
                _log.warning("%s", problem)
            raise FormatError(
                f"{folder} has {len(fatal)} problem(s), the first at {fatal[0].place}; "
                "correct them, or let fix-data-dir drop those utterances"
            )
        return cls(_values(lines), Settings.read(folder), str(folder))

    def write(self, folder: Name) -> None:
        """Write every table, and remove those of an earlier version that this one lacks."""
        spk2utt = {speaker: " ".join(keys) for speaker, keys in self.spk2utt.items()}
        tables = {**self.tables, "utt2spk": self.utt2spk, "spk2utt": spk2utt}
        with atomic_folder(folder, mixable=True) as fresh:  # they may be the user's only copy
            for name, table in tables.items():
                lines = (f"{key} {table[key]}".rstrip() + "\n" for key in sorted(table))
                write_text(fresh / name, "".join(lines))
            if self.settings.sections or Settings.read(folder).sections:
                self.settings.write(fresh)
        for name in set(_FILES) - set(tables):
            Path(folder, name).unlink(missing_ok=True)

    @cached_property
    def utt2spk(self) -> dict[str, str]:
        """Each utterance's speaker, in sorted order."""
        table = self.tables[next(name for name in _ESSENTIAL if name in self.tables)]
        known = "utt2spk" in self.tables
        return {key: table[key] if known else key for key in sorted(table)}

    @cached_property
    def spk2utt(self) -> dict[str, list[str]]:
        """Each speaker's utterances, both in sorted order."""
        speakers: dict[str, list[str]] = {name: [] for name in sorted(self.utt2spk.values())}
        for key, speaker in self.utt2spk.items():
            speakers[speaker].append(key)
        return speakers

    @property
    def text(self) -> dict[str, list[str]]:
        """Each utterance's words."""
        return {key: words.split() for key, words in self.table("text").items()}

    @property
    def segments(self) -> dict[str, UtteranceSegment]:
        """Where each utterance is in ``wav.scp``'s recordings, with or without ``segments``."""
        if "segments" not in self.tables:
            return {key: UtteranceSegment(key) for key in self.utt2spk}
        rows = ((key, self.tables["segments"][key].split()) for key in self.utt2spk)
        return {key: UtteranceSegment(row[0], float(row[1]), float(row[2])) for key, row in rows}

    def table(self, name: str) -> Mapping[str, str]:
        """Return one file's table, which must exist."""
        if name not in self.tables:
            made = name in ("feats.scp", "cmvn.scp")
            cure = f"run make-features {self.source} first" if made else "add it"
            raise UsageError(f"{self.source} has no {name}; {cure}")
        return self.tables[name]

    def subset(self, utterances: Iterable[str]) -> Self:
        """Keep these utterances, with their speakers and recordings."""
        kept, segments = set(utterances) & set(self.utt2spk), self.segments
        speakers = {self.utt2spk[key] for key in kept}
        recordings = {segments[key].recording for key in kept}
        tables = {}
        for name, table in self.tables.items():
            keys = (
                speakers if name in _BY_SPEAKER else recordings if name in _BY_RECORDING else kept
            )
            tables[name] = {key: value for key, value in table.items() if key in keys}
        return type(self)(tables, self.settings, self.source)

    def split(self, parts: int, *, per_utterance: bool = False) -> list[Self]:
        """Cut into runs of whole speakers where Kaldi does, so that its ``ali.N.gz`` match."""
        groups = [[key] for key in self.utt2spk] if per_utterance else list(self.spk2utt.values())
        unit = "utterances" if per_utterance else "speakers"
        require(
            1 <= parts <= len(groups),
            f"cannot split the {len(groups)} {unit} of {self.source} into {parts} parts",
        )
        cuts = _balanced_cuts([len(group) for group in groups], parts)
        runs = (groups[start:end] for start, end in pairwise(cuts))
        return [self.subset(key for group in run for key in group) for run in runs]


def check_data_dir(folder: Name) -> list[Problem]:
    """List everything that is wrong with a folder."""
    return _inspect(Path(folder))[1]


def read_usable(folder: Name, ignore: Collection[str] = ()) -> tuple[DataDir, list[Problem]]:
    """Read a folder without the utterances that have a fatal problem, and list the problems."""
    lines, problems = _inspect(Path(folder), ignore)
    if unreadable := [problem for problem in problems if problem.message.startswith("unreadable")]:
        raise FormatError(str(unreadable[0]))
    whole = DataDir(_values(lines), Settings.read(folder), str(folder))
    complete = set(whole.utt2spk).intersection(*(lines[name] for name in _keyed_alike(lines)))
    if "segments" in lines and "wav.scp" in lines:
        rows = lines["segments"]
        complete = {key for key in complete if rows[key].fields[1] in lines["wav.scp"]}
    if "cmvn.scp" in lines:
        complete = {key for key in complete if whole.utt2spk[key] in lines["cmvn.scp"]}
    require(bool(complete), f"no utterance is in all the files of {folder}; see validate-data-dir")
    speakers = {key: whole.utt2spk[key] for key in complete}
    return DataDir({**whole.tables, "utt2spk": speakers}, whole.settings).subset(complete), problems


def fix_data_dir(folder: Name) -> tuple[DataDir, list[Problem]]:
    """Sort and clean a folder's files, and drop the utterances that have a fatal problem.

    The files as they were are copied to a new ``.backup`` folder if that changes any.
    """
    folder = Path(folder)
    fixed, problems = read_usable(folder)
    if problems:
        backups = (folder / f".backup{number or ''}" for number in range(10**6))
        (backup := next(path for path in backups if not path.exists())).mkdir()
        for name in (*_FILES, "spk2utt"):
            if (folder / name).exists():
                shutil.copy(folder / name, backup)
    fixed.write(folder)
    return fixed, problems


def _inspect(folder: Path, ignore: Collection[str] = ()) -> tuple[_Lines, list[Problem]]:
    """Read the lines that are well formed, and describe those that are not."""
    require(folder.is_dir(), f"{folder} is not a folder; name the one that holds wav.scp and text")
    present = [name for name in _FILES if name not in ignore and (folder / name).exists()]
    require(bool(set(present) & set(_ESSENTIAL)), f"{folder} has no wav.scp, text or utt2spk")
    lines: _Lines = {}
    problems: list[Problem] = []
    for name in present:
        try:
            lines[name] = _read_table(folder / name, problems)
        except FormatError as error:
            place, _, message = str(error).partition(": ")
            problems.append(Problem(place, f"unreadable: {message}"))
    problems += _disagreements(lines)
    if not problems and not any(lines.values()):
        problems.append(Problem(str(folder), "there are no utterances"))
    return lines, problems


def _read_table(path: Path, problems: list[Problem]) -> dict[str, Line]:
    table: dict[str, Line] = {}
    for line in read_lines(path):
        key, *values = line.fields
        if key in table:
            same = table[key].fields == line.fields
            message = f"{key} is already on line {table[key].number}; keep one"
            problems.append(Problem(line.place, message, fatal=not same))
        elif fault := _fault(path.name, values):
            problems.append(Problem(line.place, f"{key} {fault}"))
        else:
            table[key] = line
            if not values:
                message = f"{key} has an empty transcript, which is taken as silence"
                problems.append(Problem(line.place, message, fatal=False))
    return table


def _fault(name: str, values: list[str]) -> str | None:
    """Say what is wrong with the fields after a key."""
    if name == "text":
        reserved = _RESERVED_WORDS.intersection(values)
        return f"has the reserved word {min(reserved)}; remove it" if reserved else None
    if not values:
        return "has nothing after it"
    if name == "utt2spk" and len(values) > 1:
        return "needs one speaker, without spaces in the name"
    if name in ("segments", "utt2dur", "utt2num_frames", "utt2warp", "spk2warp"):
        try:
            numbers = [float(text) for text in values[name == "segments" :]]
        except ValueError:
            return "has a value that is not a number such as 1.5"
        if name != "segments":
            return None if len(numbers) == 1 and 0 <= numbers[0] < math.inf else "needs one number"
        if len(numbers) not in (2, 3):
            return "needs a recording, a start and an end"
        if not (0 <= numbers[0] < math.inf and (numbers[0] < numbers[1] or numbers[1] == -1)):
            return "must start at 0 or later, and end after that or at -1"
    return None


def _keyed_alike(lines: _Lines) -> list[str]:
    """The essential files that must list the same utterances."""
    by_recording = "wav.scp" if "segments" in lines else ""
    return [name for name in _ESSENTIAL if name in lines and name != by_recording]


def _disagreements(lines: _Lines) -> Iterator[Problem]:
    names = _keyed_alike(lines)
    seen = {key: line for name in reversed(names) for key, line in lines[name].items()}
    for key, line in seen.items():
        if lacking := [name for name in names if key not in lines[name]]:
            yield Problem(line.place, f"{key} has no usable line in {' or '.join(lacking)}")
    for name, target in (("segments", "wav.scp"), ("utt2spk", "cmvn.scp")):
        named = {line.fields[1]: line for line in reversed(lines.get(name, {}).values())}
        for key, line in named.items():
            if target in lines and key not in lines[target]:
                yield Problem(line.place, f"{key} is not in {target}")


def _values(lines: _Lines) -> dict[str, dict[str, str]]:
    def value(name: str, key: str, line: Line) -> str:
        # Paths and commands keep their spacing.
        return line.text[len(key) :].strip() if name.endswith(".scp") else " ".join(line.fields[1:])

    return {
        name: {key: value(name, key, line) for key, line in table.items()}
        for name, table in lines.items()
    }


def _balanced_cuts(sizes: list[int], parts: int) -> list[int]:
    """Start from equal numbers of groups, and move a cut while that evens out its two sides."""
    ends = [0, *accumulate(sizes)]
    cuts = [-(-part * len(sizes) // parts) for part in range(parts + 1)]

    def imbalance(index: int, cut: int) -> int:
        return abs(2 * ends[cut] - ends[cuts[index - 1]] - ends[cuts[index + 1]])

    moves = [(index, step) for part in range(parts) for index, step in ((part + 1, -1), (part, 1))]
    moved = True
    while moved:
        moved = False
        for index, step in moves:
            if 0 < index < parts and (
                imbalance(index, cuts[index] + step) < imbalance(index, cuts[index])
            ):
                cuts[index] += step
                moved = True
    return cuts
