"""Arrays that are slow to derive from a file, kept in the user's cache and mapped from there."""

import hashlib
import logging
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from kaldipy import __version__
from kaldipy.arrays import Array
from kaldipy.errors import KaldipyError
from kaldipy.io.cache import cached_folder

_log = logging.getLogger(__name__)

_INDEX = "index.txt"
_SAMPLE = 1 << 16


def file_stamp(path: Path) -> tuple[object, ...]:
    """Identify a file's contents without reading them all: by its place, times, size and ends."""
    status = path.stat()
    with path.open("rb") as file:
        head = file.read(_SAMPLE)
        file.seek(max(0, status.st_size - _SAMPLE))
        ends = hashlib.sha256(head + file.read()).hexdigest()
    return str(path.resolve()), status.st_size, status.st_mtime_ns, ends


def cached_arrays(
    kind: str, key: object, make: Callable[[], Mapping[str, Array]]
) -> dict[str, Array]:
    """Return the arrays of `make`, which runs only the first time that this `key` is asked for.

    The arrays are mapped, so only the parts in use take memory, and processes share those.

    Args:
        kind: Begins the name of their folder.
        key: All that they depend on, such as `file_stamp` and a layout's number. Its `repr` counts.
    """
    name = f"{kind}-{hashlib.sha256(repr((__version__, key)).encode()).hexdigest()[:24]}"
    made: dict[str, Array] = {}

    def write(folder: Path) -> None:
        made.update(make())
        for label, array in made.items():
            np.save(folder / label, array, allow_pickle=False)
        (folder / _INDEX).write_text("".join(f"{label} {_seal(made[label])}\n" for label in made))

    for _ in range(2):
        try:
            folder = cached_folder(name, write)
        except (OSError, KaldipyError) as error:
            if not made:
                raise
            _log.warning("not keeping %s in the cache: %s", kind, error)
            return made
        try:
            return _mapped(folder)
        except (OSError, ValueError, EOFError):
            shutil.rmtree(folder, ignore_errors=True)
    return made or dict(make())


def _mapped(folder: Path) -> dict[str, Array]:
    """They are writable, though no write reaches the file, so that kernels see one type."""
    arrays = {}
    for label, seal in map(str.split, (folder / _INDEX).read_text().splitlines()):
        arrays[label] = np.asarray(np.load(folder / f"{label}.npy", mmap_mode="c"))
        if _seal(arrays[label]) != seal:
            raise ValueError(label)
    if not arrays:
        raise ValueError(_INDEX)
    return arrays


def _seal(array: Array) -> str:
    """Sum up an array's shape and its two ends, which is enough to notice a cut or blank file."""
    flat = array.reshape(-1)
    ends = np.concatenate([flat[:64], flat[-64:]]).tobytes()
    return hashlib.sha256(repr((array.shape, array.dtype.str, ends)).encode()).hexdigest()[:16]
