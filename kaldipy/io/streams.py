"""Kaldi's extended file names, and writes that either finish or leave the old file alone.

A name to read is a path, ``-``, ``command |``, ``path:offset`` or a path ending in ``.gz`` or
``.xz``; a name to write is a path, ``-`` or ``| command``.
"""

import contextvars
import errno
import io
import os
import re
import shutil
import signal
import stat
import subprocess
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias, cast

from kaldipy.errors import FormatError, KaldipyError, UsageError

Name: TypeAlias = str | os.PathLike[str]

_BUFFER = 1 << 16
_OFFSET = re.compile(r"(.+):(\d{1,18})", re.ASCII)
_SPECIFIER = re.compile(r"(\w{1,3},)*(ark|scp)(,\w{1,3})*:")
_TEMPORARY = re.compile(r"(?<![^/\\])\.([^/\\]*)\.[0-9a-f]{8}\.tmp([/\\]?)")
_DESCRIPTORS = "/dev/std", "/dev/fd/", "/proc/"
_INSIDE = "new-entries"  # names the temporary folder within one that exists
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_pipes_allowed = contextvars.ContextVar("pipes_allowed", default=False)


@contextmanager
def allow_pipes(allowed: bool = True) -> Iterator[None]:
    """Let names such as ``gunzip -c x.gz |`` run shell commands, as Kaldi's programs do."""
    token = _pipes_allowed.set(allowed)
    try:
        yield
    finally:
        _pipes_allowed.reset(token)


def pipes_allowed() -> bool:
    """Say whether the caller is inside `allow_pipes`."""
    return _pipes_allowed.get()


def is_pipe(name: Name) -> bool:
    """Say whether a name to read is a shell command. A `Path` never is."""
    return isinstance(name, str) and name.rstrip().endswith("|")


def describe(name: Name) -> str:
    """Name an input in a message."""
    return "standard input" if name in ("-", "") else os.fspath(name)


def split_offset(name: str) -> tuple[str, int]:
    """Split ``path:offset``; any other name has offset 0."""
    match = _OFFSET.fullmatch(name)
    return (match[1], int(match[2])) if match and not os.path.exists(name) else (name, 0)


@contextmanager
def open_input(name: Name) -> Iterator[io.BufferedReader]:
    """Open an extended file name for reading. A `Path` is always a plain path."""
    if name in ("-", ""):
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("standard input is a terminal; pipe data in, or see --help")
        yield cast(io.BufferedReader, sys.stdin.buffer)
    elif is_pipe(name):
        with _command(str(name).rstrip()[:-1], stdout=subprocess.PIPE) as stream:
            yield stream
    else:
        path, offset = split_offset(name) if isinstance(name, str) else (os.fspath(name), 0)
        with _open_file(path) as stream:
            if offset:
                stream.seek(offset)
            if path.endswith((".gz", ".xz")):
                stream = decompressed(stream, path)
            yield stream


@contextmanager
def open_output(name: Name) -> Iterator[BinaryIO]:
    """Open an extended file name for writing. A file appears only when the block succeeds."""
    if name in ("-", ""):
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif isinstance(name, str) and name.lstrip().startswith("|"):
        with _command(name.lstrip()[1:], stdin=subprocess.PIPE) as stream:
            yield stream
    elif isinstance(name, str) and _SPECIFIER.match(name):
        raise UsageError(f"{name}: a plain file name belongs here, not a table specifier")
    else:
        with ExitStack() as stack:
            stream = stack.enter_context(atomic_file(name))
            if os.fspath(name).endswith(".gz"):
                import gzip

                stream = stack.enter_context(gzip.GzipFile("", "wb", 4, stream, mtime=0))
            yield stream


def read_bytes(name: Name) -> bytes:
    """Read all of an extended file name."""
    with open_input(name) as stream:
        return stream.read()


def write_text(name: Name, text: str) -> None:
    """Write UTF-8 text to an extended file name."""
    with open_output(name) as stream:
        stream.write(text.encode("utf-8", "surrogateescape"))


def withdraw(name: Name) -> None:
    """Remove the old file that `open_output` is about to replace, since it is no longer true."""
    if name != "-" and not os.fspath(name).startswith(_DESCRIPTORS) and os.path.isfile(name):
        os.unlink(os.path.realpath(name))


@contextmanager
def atomic_file(path: Name) -> Iterator[BinaryIO]:
    """Write beside `path` and rename at the end. Devices and FIFOs are written in place."""
    try:
        mode = os.stat(path).st_mode
    except OSError:
        mode = None
    descriptor = os.fspath(path).startswith(_DESCRIPTORS)
    in_place = descriptor or (mode is not None and not stat.S_ISREG(mode))
    target = Path(path) if in_place else Path(os.path.realpath(path))
    temporary = target if in_place else _sibling(target)
    try:
        with _NamedWriter(temporary, path, "a" if descriptor else "w") as stream:
            yield stream
        if not in_place:
            if mode is not None:
                temporary.chmod(stat.S_IMODE(mode))
            temporary.replace(target)
    finally:
        if not in_place and os.path.lexists(temporary):
            temporary.unlink()


@contextmanager
def atomic_folder(path: Name, *, mixable: bool = False) -> Iterator[Path]:
    """Give an empty folder whose entries move into `path` when the block succeeds.

    A new folder appears whole. In an existing one, entries of the same name are replaced and
    all else is kept, so that a mistyped output path loses nothing unrelated. The old entries
    all leave before a new one comes, so that a kill cannot leave a folder that looks whole and is
    half of each. If they are `mixable`, each is replaced in one step instead, and is never absent.
    """
    target = Path(os.path.realpath(path))
    temporary = _sibling(target / _INSIDE) if target.is_dir() else _sibling(target)
    try:
        if target.exists() and not target.is_dir():
            raise UsageError(f"{path} is a file; name a folder to write into")
        try:
            temporary.mkdir(parents=True)
        except OSError as error:
            raise _cannot_write(path, error) from None
        yield temporary
        _move_entries(temporary, target, mixable)
    except OSError as error:
        if error.errno in _NO_ROOM:  # from a plain copy, whose message would blame the source
            raise _cannot_write(path, error) from None
        raise
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def _move_entries(source: Path, target: Path, mixable: bool) -> None:
    if not target.exists():
        try:
            source.rename(target)
            return
        except OSError:
            if not target.is_dir():  # else another process has just made it
                raise
    entries = sorted(source.iterdir())
    for entry in entries:
        old = target / entry.name
        if old.is_dir() or entry.is_dir() or (len(entries) > 1 and not mixable):
            with suppress(FileNotFoundError):
                old.rename(_sibling(entry))
    for entry in entries:
        entry.replace(target / entry.name)


def _sibling(path: Path) -> Path:
    return path.with_name(f".{path.name[:50]}.{os.urandom(4).hex()}.tmp")


def _cannot_write(name: Name, error: OSError) -> KaldipyError:
    cure = {
        FileNotFoundError: "make its folder first",
        IsADirectoryError: "name a file",
    }.get(
        type(error),
        "free some space or write elsewhere" if error.errno in _NO_ROOM else "write elsewhere",
    )
    # A file in a temporary folder is named as it would have been in the end.
    final = _TEMPORARY.sub(lambda m: "" if m[1] == _INSIDE else m[1] + m[2], os.fspath(name))
    return KaldipyError(f"cannot write {final}: {error.strerror}; {cure}")


class _NamedWriter(io.BufferedWriter):
    """A file whose errors name what the user asked for, not the temporary file."""

    def __init__(self, path: Path, label: Name, mode: str) -> None:
        self._label = label
        super().__init__(self._checked(io.FileIO, path, mode), _BUFFER)

    def write(self, data: Any) -> int:
        return self._checked(super().write, data)

    def flush(self) -> None:
        self._checked(super().flush)

    def _checked(self, action: Any, *args: Any) -> Any:
        try:
            return action(*args)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise _cannot_write(self._label, error) from None


def _open_file(path: str) -> io.BufferedReader:
    try:
        return io.BufferedReader(io.FileIO(path), _BUFFER)
    except OSError as error:
        cure = "check the path"
        if _SPECIFIER.match(path):
            cure = "a plain file name belongs here, not a table specifier"
        raise KaldipyError(f"cannot read {path}: {error.strerror}; {cure}") from None
    except ValueError:
        raise FormatError(f"cannot read {path[:80]!r}: that is not a file name") from None


def decompressed(stream: io.BufferedReader, path: str) -> io.BufferedReader:
    """Unpack a stream that starts as gzip or xz does; give any other back as it is."""
    import gzip
    import lzma

    head = stream.peek(6)
    if head.startswith(b"\x1f\x8b"):
        inner: Any = gzip.GzipFile(fileobj=stream)
    elif head.startswith(b"\xfd7zXZ"):
        inner = lzma.LZMAFile(stream)  # noqa: SIM115 (closing the outer stream is enough)
    else:
        return stream

    class Checked(io.RawIOBase):
        def readable(self) -> bool:
            return True

        def readinto(self, buffer: Any) -> int:
            try:
                return inner.readinto(buffer)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise FormatError(f"{path}: damaged ({error}); copy or make it again") from None

    return io.BufferedReader(Checked(), _BUFFER)


@contextmanager
def _command(command: str, **pipe: Any) -> Iterator[Any]:
    """Run a shell command with one end piped, and report its failure."""
    command = command.strip()
    if not pipes_allowed():
        raise UsageError(
            f"'{command}' is a shell command, and none may run here; "
            "name a file or, in Python, use `with allow_pipes():`"
        )
    if "\0" in command:
        raise FormatError(f"{command[:80]!r} is not a shell command")
    process = subprocess.Popen(command, shell=True, bufsize=_BUFFER, **pipe)
    stream: Any = process.stdout or process.stdin

    def check() -> None:
        try:
            stream.close()
        except BrokenPipeError:
            process.wait()
        # A producer dies of SIGPIPE when we have read all that we need.
        if process.wait() not in (0, -signal.SIGPIPE, 128 + signal.SIGPIPE):
            raise KaldipyError(f"the command '{command}' failed with status {process.returncode}")

    try:
        yield stream
    except (FormatError, BrokenPipeError):
        check()  # the command's failure is the cause of a short read or write
        raise
    except BaseException:
        process.terminate()
        process.wait()
        raise
    check()
