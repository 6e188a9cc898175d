"""Audio file discovery, unique recording names, and the output folder."""

import logging
import os
import shlex
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from kaldipy.errors import UsageError
from kaldipy.io.streams import Name, write_text

_log = logging.getLogger(__name__)

_SUFFIXES = {
    *(".wav", ".wave", ".flac", ".opus", ".ogg", ".oga", ".mp3", ".sph", ".wv1", ".wv2"),
    *(".aif", ".aiff", ".aifc", ".au", ".snd", ".caf", ".w64", ".rf64"),
}
# These cannot be read, which is better said than passed over, unless they have been converted.
_UNREADABLE = {
    *(".m4a", ".aac", ".wma", ".amr", ".3gp"),
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".mpg", ".mts", ".wmv"),
}


@dataclass(frozen=True)
class AudioFile:
    """A recording, and a name that no other has: its place in its folder, such as ``ann/one``."""

    path: Path
    name: str


def find_audio(names: Iterable[Name]) -> list[AudioFile]:
    """List each file that is named, and the audio files at any depth in each folder, once each.

    A name that does not exist is listed too, and fails when it is read. A ``wav.scp`` that is
    met on the way is never read; a warning says how to have it used.
    """
    places: dict[str, tuple[Path, Path]] = {}
    ignored: list[Path] = []
    for root in map(Path, names):
        inside = os.path.isdir(root)
        for path in walk_audio(root, ignored.append) if inside else [root]:
            if path.name == "wav.scp":  # as from a shell's *
                ignored.append(path)
            place = path.relative_to(root if inside else root.parent)
            places.setdefault(os.path.abspath(path), (path, place))
    if ignored:
        _log.warning(
            "ignoring %s%s; to use its recordings and run any commands in it, name only %s",
            ignored[0],
            f" and {len(ignored) - 1} more of that name" if ignored[1:] else "",
            shlex.quote(f"scp:{ignored[0]}"),
        )
    found = list(places.values())
    return list(map(AudioFile, (path for path, _ in found), _distinct_names(found)))


def walk_audio(root: Path, on_scp: Callable[[Path], None] = lambda path: None) -> Iterator[Path]:
    """Yield a folder's audio files in order, skipping what is hidden and folders already seen."""
    seen = set()
    for folder, folders, files in os.walk(root, followlinks=True):
        seen.add(os.path.realpath(folder))
        folders[:] = [
            name
            for name in sorted(folders)
            if name[0] != "." and os.path.realpath(Path(folder, name)) not in seen
        ]
        if "wav.scp" in files:
            on_scp(Path(folder, "wav.scp"))
        paths = [Path(folder, name) for name in sorted(files) if name[0] != "."]
        readable = {fold_name(path.stem) for path in paths if path.suffix.lower() in _SUFFIXES}
        for path in paths:
            suffix = path.suffix.lower()
            if suffix in _SUFFIXES or (
                suffix in _UNREADABLE and fold_name(path.stem) not in readable
            ):
                yield path


def _distinct_names(found: list[tuple[Path, Path]]) -> list[str]:
    """Drop each suffix. Names that clash take their folder's name, or else a number."""
    names = [(place.parent / place.stem).as_posix() for _, place in found]
    counts = Counter(map(fold_name, names))
    for index, (path, place) in enumerate(found):
        if counts[fold_name(names[index])] > 1:
            parents = Path(os.path.abspath(path)).parents
            names[index] = Path(parents[len(place.parts) - 1].name, names[index]).as_posix()
    counts, used = Counter(map(fold_name, names)), set()
    for index, name in enumerate(names):
        number = 1
        while fold_name(names[index]) in used or (number > 1 and fold_name(names[index]) in counts):
            number += 1
            names[index] = f"{name}-{number}"
        used.add(fold_name(names[index]))
    return names


def fold_name(name: str) -> str:
    """Fold case and the composition of accents, which some file systems ignore."""
    return unicodedata.normalize("NFC", name).casefold()


class OutputFolder:
    """A folder to write into, which refuses to replace any of `inputs`."""

    def __init__(self, folder: Name, inputs: Iterable[Name] = ()) -> None:
        self.folder = Path(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise UsageError(f"{folder} is a file; name a folder to write into")
        self._inputs = {_identity(path) for path in inputs} - {None}

    def path(self, name: str) -> Path:
        """Return the path for a name such as ``ann/one.TextGrid``. No name leaves the folder."""
        path = self.folder.joinpath(*(part if part.strip(".") else "_" for part in name.split("/")))
        if _identity(path) in self._inputs:
            raise UsageError(f"{path} is an input, and would be replaced; write somewhere else")
        return path

    def write(self, name: str, text: str) -> Path:
        """Write a whole file, making the folders that it needs."""
        path = self.path(name)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(f"cannot make {path.parent}: {error.strerror}") from None
        write_text(path, text)
        return path


def _identity(path: Name) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino
