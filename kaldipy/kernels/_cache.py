"""Keeps kernels' machine code on disk, and never lets that be stale or fatal.

numba watches only a kernel's own file, so it would keep a changed callee's old code, and it raises
on a damaged cache or a full disk. Its private cache object is the best place to mend both. Where
a release lacks the parts that are used here, its public settings do the same at a slower start.
"""

import functools
import hashlib
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from kaldipy.errors import KaldipyError
from kaldipy.io.cache import cache_root, private_temporary_folder

_config: Any = numba.config  # its settings are made at run time


def probe(owner: Any, path: str) -> Any:
    """Return something that numba does not promise, by its dotted path, or None if it is gone."""
    return functools.reduce(lambda found, name: getattr(found, name, None), path.split("."), owner)


def cached(jit: Callable[..., Any], sources: set[str]) -> Any:
    """Return the dispatcher that ``jit(cache=...)`` makes, cached until one of `sources` changes.

    The cache is beside the source, else in the user's cache, else in a private temporary folder.
    """
    stamp = (*sorted(map(_digest, sources)), getattr(_config, "BOUNDSCHECK", None))
    try:
        dispatcher = jit(cache=True)
    except RuntimeError:  # neither the package nor the home folder is writable
        dispatcher = _cached_in(private_temporary_folder("kaldipy-kernels"), jit)
    if dispatcher is not None and not _mend_cache(dispatcher, stamp):
        dispatcher = _cached_by_stamp(jit, f"{dispatcher.py_func.__qualname__} {stamp}")
    return dispatcher or jit(cache=False)


def _cached_in(folder: Path | None, jit: Callable[..., Any]) -> Any:
    """Return a dispatcher that caches in this folder, or None if numba will not."""
    if folder is None:
        return None
    before, _config.CACHE_DIR = _config.CACHE_DIR, str(folder)
    try:
        dispatcher = jit(cache=True)
    except RuntimeError:
        return None
    finally:
        _config.CACHE_DIR = before
    return dispatcher if Path(dispatcher.stats.cache_path).is_relative_to(folder) else None


def _mend_cache(dispatcher: Any, stamp: object) -> bool:
    """Patch the dispatcher's private cache, and say whether it had all that this takes."""
    needed = "_cache_file._source_stamp", "load_overload", "save_overload", "flush"
    if any(probe(dispatcher, f"_cache.{path}") is None for path in needed):
        return False
    cache = dispatcher._cache

    def forgiving(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **keywords: Any) -> Any:
            try:
                return method(*args, **keywords)
            except Exception:  # a damaged pickle can raise anything
                # After a failed save, too: the index would name the file of the older code.
                with suppress(OSError):
                    cache.flush()

        return call

    cache._cache_file._source_stamp = stamp
    cache.load_overload = forgiving(_light_loader(cache) or cache.load_overload)
    cache.save_overload = forgiving(cache.save_overload)
    return True


def _light_loader(cache: Any) -> Callable[..., Any] | None:
    """Load machine code without importing all that compiling needs, which is half of start-up."""
    start, load = probe(numba, "core.runtime.rtsys.initialize"), probe(cache, "_load_overload")

    def load_lightly(signature: Any, context: Any) -> Any:
        start(context)
        return load(signature, context)

    return load_lightly if start and load else None


def _cached_by_stamp(jit: Callable[..., Any], stamp: str) -> Any:
    """Give each version of a kernel's sources its own folder, which any trouble removes."""
    try:
        root = Path(_config.CACHE_DIR or cache_root() / "kernels")
    except KaldipyError:
        return None
    folder = root / hashlib.sha1(stamp.encode()).hexdigest()
    if (dispatcher := _cached_in(folder, jit)) is None:
        return None
    compile_once = dispatcher.compile

    def compile_anyway(signature: Any) -> Any:
        for _ in range(2):  # loading may fail, and then saving, which leaves the code in memory
            try:
                return compile_once(signature)
            except numba.NumbaError:
                raise
            except Exception:
                shutil.rmtree(folder, ignore_errors=True)
        return compile_once(signature)

    dispatcher.compile = compile_anyway
    return dispatcher


@functools.cache
def _digest(path: str) -> str:
    return hashlib.sha1(Path(path).read_bytes()).hexdigest()
