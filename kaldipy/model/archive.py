"""A model as it is downloaded: a ``.zip``, which is unpacked once into the user's cache."""

from __future__ import annotations

import hashlib
import logging
import shutil
import stat
import zlib
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from kaldipy.errors import FormatError, KaldipyError, LimitError
from kaldipy.io.cache import cached_folder

if TYPE_CHECKING:
    from zipfile import ZipFile, ZipInfo

_log = logging.getLogger(__name__)

MAX_FILES = 10_000
MAX_DEPTH = 32
MAX_GROWTH = 100
"""How many times its own size an archive may unpack to. Models come to two or three."""

_SMALL = 1 << 24  # bytes that any archive may unpack to
_DAMAGE = (EOFError, OSError, OverflowError, ValueError, zlib.error)


def is_archive(path: Path) -> bool:
    """Say whether a model's name is that of a zip file, whole or not."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PK\3\4" or path.suffix.lower() == ".zip"


def is_tar(path: Path) -> bool:
    """Say whether a model's name is that of a tar file, as Kaldi's downloads are."""
    return path.is_file() and not {".tar", ".tgz"}.isdisjoint(path.suffixes[-2:])


def unpacked(path: Path) -> Path:
    """Return the folder in the cache that holds an archive's files, inside any wrapping folders."""
    from lzma import LZMAError
    from zipfile import BadZipFile, ZipFile

    try:
        with ZipFile(path) as archive:
            files = _files(archive, path)
            contents = [(str(name), each.file_size, each.CRC) for name, each in files.items()]
            name = f"unzipped-{hashlib.sha256(repr(contents).encode()).hexdigest()[:24]}"
            folder = cached_folder(name, lambda new: _extract(archive, files, new, path))
            if not all(_has_size(folder / name, each.file_size) for name, each in files.items()):
                shutil.rmtree(folder, ignore_errors=True)
                folder = cached_folder(name, lambda new: _extract(archive, files, new, path))
    except (BadZipFile, LZMAError, *_DAMAGE) as error:
        raise FormatError(
            f"{path} is no whole zip file ({str(error)[:80]}); download it again"
        ) from None
    except RuntimeError as error:  # a password, or a method of compression that Python lacks
        raise FormatError(
            f"cannot unpack {path} ({str(error)[:80]}); unzip it, and name its folder"
        ) from None
    while len(entries := list(folder.iterdir())) == 1 and entries[0].is_dir():
        folder = entries[0]
    return folder


def _files(archive: ZipFile, path: Path) -> dict[PurePosixPath, ZipInfo]:
    """Check every entry before any is unpacked. zipfile reads no more than the size claimed."""
    entries, files = archive.infolist(), {}
    if len(entries) > MAX_FILES:
        raise LimitError(f"{path} has over {MAX_FILES:,} files; is it a model?")
    for entry in entries:
        spelled = entry.filename.replace("\\", "/")
        name = PurePosixPath(spelled)
        where = f"{path} has the entry {entry.filename[:80]!r}"
        if name.is_absolute() or ".." in name.parts or ":" in spelled.partition("/")[0]:
            raise FormatError(f"{where}, which lies outside its folder; do not trust this file")
        if len(name.parts) > MAX_DEPTH:
            raise LimitError(f"{where}, over {MAX_DEPTH} folders deep; is it a model?")
        if spelled.endswith("/") or any(map(is_litter, name.parts)):
            continue
        if stat.S_IFMT(entry.external_attr >> 16) not in (0, stat.S_IFREG):
            raise FormatError(f"{where}, which is a link or a device; zip the files themselves")
        if name in files or not name.parts:
            raise FormatError(f"{where} twice, or with no name; zip the model again")
        files[name] = entry
    if not files:
        raise FormatError(f"{path} holds no files; download it again")
    size = sum(entry.file_size for entry in files.values())
    if size > max(_SMALL, MAX_GROWTH * path.stat().st_size):
        raise LimitError(
            f"{path} would unpack to {size:,} bytes, over {MAX_GROWTH} times its size; "
            "if you trust it, unzip it and name its folder"
        )
    return files


def is_litter(name: str) -> bool:
    """Say whether a file or folder is one that a file manager leaves behind."""
    return name in ("__MACOSX", ".DS_Store", "Thumbs.db", "desktop.ini") or name.startswith("._")


def _extract(
    archive: ZipFile, files: dict[PurePosixPath, ZipInfo], folder: Path, path: Path
) -> None:
    if (size := sum(each.file_size for each in files.values())) > shutil.disk_usage(folder).free:
        raise KaldipyError(
            f"{path} needs {size:,} bytes in {folder.parent}; "
            "free some space, or set KALDIPY_CACHE to another folder"
        )
    _log.info("Unpacking %s into %s. This is needed only once.", path, folder.parent)
    for name, entry in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with archive.open(entry) as source, (folder / name).open("xb") as target:
            shutil.copyfileobj(source, target, 1 << 20)


def _has_size(path: Path, size: int) -> bool:
    return path.is_file() and path.stat().st_size == size
