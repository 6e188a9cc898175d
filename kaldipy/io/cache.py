"""The user's cache: folders that are costly to make and can always be made again."""

import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kaldipy.errors import KaldipyError
from kaldipy.io.streams import atomic_folder

_log = logging.getLogger(__name__)


def cache_root() -> Path:
    """Return ``$KALDIPY_CACHE``, else ``~/.cache/kaldipy``, else a private temporary folder."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("KALDIPY_CACHE") or Path(home, "kaldipy")).absolute()
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError as error:
        if fallback := private_temporary_folder("kaldipy-cache"):
            return fallback
        raise KaldipyError(
            f"cannot write to {root}: {error.strerror}; set KALDIPY_CACHE to a writable folder"
        ) from None
    return root


def cached_folder(name: str, make: Callable[[Path], object]) -> Path:
    """Return the cache's folder of this name, after ``make(empty folder)`` if there is none.

    The name must change with whatever the contents depend on. A folder appears only when it is
    whole, and of several processes that want it, one makes it while the others wait.
    """
    folder = cache_root() / name
    if not folder.is_dir():
        with _locked(folder.with_name(f".{name}.lock")):
            if not folder.is_dir():
                with atomic_folder(folder) as staging:
                    make(staging)
    return folder


def private_temporary_folder(name: str) -> Path | None:
    """Return a temporary folder that only this user can write: cached code gets executed."""
    if sys.platform == "win32":
        return None
    try:
        folder = Path(tempfile.gettempdir(), f"{name}-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock that ends with the process. Without locks, work is only done twice."""
    with path.open("a") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                _log.info("Waiting for another process that is filling %s", path.parent)
                fcntl.flock(file, fcntl.LOCK_EX)
            except OSError:
                _log.debug("%s cannot be locked", path)
        yield
