"""Audio input of commands: a wave table, plain paths, or standard input."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import TypeAlias

from kaldipy.cli._batch import Batch
from kaldipy.io.audio import WAVE, open_audio
from kaldipy.io.pcm import AudioSource
from kaldipy.io.specifiers import is_specifier, parse_specifier
from kaldipy.io.streams import open_input
from kaldipy.io.tables import read_script, read_table

Recording: TypeAlias = Callable[[], AbstractContextManager[AudioSource]]
"""Opens audio when it is called, so that worker threads do the decoding, a block at a time."""

_TYPICAL_SIZE = 200_000  # of what a pipe or an archive's entry gives: six seconds


def recordings(inputs: Sequence[str], batch: Batch) -> Iterator[tuple[str, Recording]]:
    """The entries of one wave table, or else plain files."""
    return table_recordings(inputs[0]) if is_specifier(inputs[0]) else _files(inputs, batch)


def table_recordings(rspecifier: str) -> Iterator[tuple[str, Recording]]:
    """The entries of a wave table."""
    specifier = parse_specifier(rspecifier, writing=False)
    if specifier.has("scp"):
        for key, location in read_script(specifier.name):
            yield key, partial(open_audio, location)
    else:
        for key, audio in read_table(rspecifier, WAVE):
            yield key, partial(_opened, audio.as_source(key))


def _opened(source: AudioSource) -> AbstractContextManager[AudioSource]:
    return nullcontext(source)


def _files(paths: Sequence[str], batch: Batch) -> Iterator[tuple[str, Recording]]:
    """Files keyed by their stems. ``-`` is standard input, with the key ``stdin``."""
    seen: dict[str, str] = {}
    for path in paths:
        key = "stdin" if path == "-" else "_".join(Path(path).stem.split()) or "_"
        if key in seen:
            batch.fail(path, f"{seen[key]} already has the key {key}; list them in a wav.scp")
        else:
            seen[key] = path
            yield key, partial(open_audio, path)


def stored_size(inputs: Sequence[str]) -> int:
    """Estimate the bytes of audio in a table or in plain files, without using up any stream."""
    if is_specifier(inputs[0]):
        specifier = parse_specifier(inputs[0], writing=False)
        is_list = specifier.has("scp") and os.path.isfile(specifier.name)
        inputs = [path for _, path in read_script(specifier.name)] if is_list else [specifier.name]
    return sum(os.path.getsize(path) if os.path.isfile(path) else _TYPICAL_SIZE for path in inputs)


def stdin_is_archive() -> bool:
    """Tell a wave archive on standard input from a single recording, without consuming any."""
    with open_input("-") as stream:
        return re.match(rb"[^\x00-\x20]+ (RIFF|$)", stream.peek(1)) is not None
