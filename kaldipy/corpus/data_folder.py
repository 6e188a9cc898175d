"""A Kaldi data folder given in place of a folder of audio. Its ``wav.scp`` may hold commands."""

import logging
import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from kaldipy.corpus.audio_files import AudioFile
from kaldipy.io.audio import Audio, open_audio, read_audio
from kaldipy.io.datadir import Problem, UtteranceSegment, read_usable
from kaldipy.io.pcm import AudioSource
from kaldipy.io.streams import Name, is_pipe, pipes_allowed
from kaldipy.options import require

_log = logging.getLogger(__name__)

DERIVED_FILES = ("feats.scp", "cmvn.scp", "utt2dur", "utt2num_frames", "vad.scp")
"""What is made from the audio. These are not read, so their commands are never run."""


@dataclass(frozen=True)
class ScpUtterance(AudioFile):
    """An utterance of a data folder. Its `path` is the audio file, or ``wav.scp`` for a command.

    Attributes:
        location: Its recording's entry in ``wav.scp``.
        speaker: Empty without ``utt2spk``.
        read: Reads a whole recording, and keeps it for the segments that follow.
    """

    location: str
    segment: UtteranceSegment
    speaker: str
    read: Callable[[str], Audio]

    def __str__(self) -> str:
        return self.name

    def open(self) -> AbstractContextManager[AudioSource]:
        """Open its audio. A command is run only inside `allow_pipes`."""
        _, start, end = self.segment
        if (start, end) == (0, -1):
            return open_audio(self.location)
        return nullcontext(self.read(self.location).segment(start, end).as_source(self.name))


def specified_folder(name: Name) -> Path | None:
    """Return DIR for ``scp:DIR/wav.scp``, and None for a path.

    The prefix asks for a data folder outright, which a shell's ``*`` cannot do by accident.
    """
    if not isinstance(name, str) or not name.startswith("scp:") or os.path.lexists(name):
        return None
    path = Path(name.removeprefix("scp:"))
    require(
        path.name == "wav.scp" and path.is_file(),
        f"{name} does not name a data folder's wav.scp; write it like scp:data/test/wav.scp",
    )
    return path.parent


def announce_commands(folder: Path, locations: Iterable[str]) -> None:
    """Warn once that the commands among these entries of ``wav.scp`` are about to be run."""
    commands = list(dict.fromkeys(filter(is_pipe, locations)))
    if commands and pipes_allowed():
        scp, example = folder / "wav.scp", commands[0][:200]
        _log.warning("running %d shell command(s) from %s, such as %r", len(commands), scp, example)


def read_utterances(folder: Path) -> tuple[list[ScpUtterance], list[Problem]]:
    """List a data folder's usable utterances, with or without transcripts, and its problems."""
    data, problems = read_usable(folder, (*DERIVED_FILES, "text"))
    locations, read = data.table("wav.scp"), lru_cache(1)(read_audio)
    speakers = data.utt2spk if (folder / "utt2spk").exists() else {}
    utterances = []
    for key, segment in data.segments.items():
        location = locations[segment.recording]
        path = folder / "wav.scp" if is_pipe(location) else Path(location)
        utterances.append(ScpUtterance(path, key, location, segment, speakers.get(key, ""), read))
    return utterances, problems
