"""Kaldi's tables: values by key, in an archive or behind a script file."""

import io
import logging
import os
import re
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import numpy as np

from kaldipy.errors import FormatError, KaldipyError, MismatchError, UsageError, require_type
from kaldipy.io.codecs import TOKEN, TOKENS, Codec
from kaldipy.io.serial import Reader, Writer
from kaldipy.io.specifiers import Specifier, is_specifier, parse_specifier
from kaldipy.io.streams import Name, describe, open_input, open_output, split_offset, withdraw
from kaldipy.io.text import as_plain, read_lines, stream_lines

T = TypeVar("T")
ErrorHandler = Callable[[str, KaldipyError], None]

_log = logging.getLogger(__name__)
_RANGE = re.compile(r"(.*\S)\[(\d{1,10}:\d{1,10}|:)(?:,(\d{1,10}:\d{1,10}|:))?\]")
_CODEC_CURE = "pass one such as kaldipy.io.MATRIX"
_HEAD = 1 << 12
_ROW_SLACK = 3  # segment ends are rounded, so a range may overshoot the last frame a little


def read_table(
    rspecifier: Name, codec: Codec[T] | None = None, *, on_error: ErrorHandler | None = None
) -> Generator[tuple[str, T], None, None]:
    """Stream ``(key, value)`` from a table: an rspecifier, or an archive's or script file's path.

    Without a `codec`, the first bytes tell what the entries are. Where they can be read in several
    ways, as lines of digits can, that is an error which names the codecs to choose from.

    An entry of a script file that cannot be read raises, or goes to ``on_error(key, error)``
    while the rest go on. With the ``p`` option it is skipped with a warning, and a damaged
    archive ends at the damage.

    >>> with TableWriter("ark,scp:a.ark,a.scp", MATRIX) as writer:
    ...     writer["first"] = np.eye(3)
    >>> [(key, matrix.shape) for key, matrix in read_table("a.scp")]
    [('first', (3, 3))]
    """
    specifier, name = _parse(rspecifier, codec)
    if specifier.has("p"):
        on_error = _warn
    if specifier.has("ark"):
        return _read_archive(specifier, name, codec)
    return _read_scripted(name, codec, on_error)


def read_script(name: Name) -> Iterator[tuple[str, str]]:
    """Stream ``(key, location)`` from a script file, without opening the locations."""
    for line in read_lines(name):
        fields = line.text.split(None, 1)
        if len(fields) < 2:
            raise line.error("expected a key and then a file, 'file:offset' or 'command |'")
        yield fields[0], fields[1]


def read_entry(location: str, codec: Codec[T]) -> T:
    """Read what a script file points to, with its range if it ends in ``[rows,columns]``."""
    if match := _RANGE.fullmatch(location):
        return _select(read_entry(match[1], codec), match[2], match[3], location)
    if codec.load is not None:
        return codec.load(location)
    with open_input(location) as stream:
        whole = codec.marked and not split_offset(location)[1]  # and not one entry of many
        source = describe(location)
        return _read_value(Reader(as_plain(stream, source) if whole else stream, source), codec)


class TableLookup(Generic[T]):
    """A table read by key; threads may share it. It is named and decoded as for `read_table`.

    A script file is indexed, and its entries read on demand. An archive is read only as far as
    needed: with ``s`` (it is sorted) a missing key stops the search early, with ``cs`` (it is
    asked in sorted order) earlier entries are dropped, and with ``o`` each is dropped once used.
    Given `utt2spk`, an rspecifier or a mapping, the table is keyed by speaker and is asked by
    utterance.

    >>> from pathlib import Path
    >>> _ = Path("text").write_text("a good morning\\nb good night\\n")
    >>> with TableLookup("text") as texts:
    ...     texts["b"], "c" in texts
    (['good', 'night'], False)
    """

    def __init__(
        self,
        rspecifier: Name,
        codec: Codec[T] | None = None,
        *,
        utt2spk: Name | Mapping[str, str] | None = None,
    ) -> None:
        self.rspecifier = rspecifier
        self._specifier, name = _parse(rspecifier, codec)
        self._codec = codec
        if isinstance(utt2spk, str | os.PathLike):
            utt2spk = dict(read_table(utt2spk, TOKEN)) if utt2spk else None
        self._speakers = utt2spk
        self._held: dict[str, T] = {}
        self._last_read = self._last_asked = ""
        self._lock = threading.Lock()
        scripted = self._specifier.has("scp")
        self._locations = dict(read_script(name)) if scripted else {}
        self._entries = None if scripted else _read_archive(self._specifier, name, codec)

    def get(self, key: str) -> T | None:
        """Return the entry, or None if the table lacks it."""
        if self._speakers is not None:
            if key not in self._speakers:
                return None
            key = self._speakers[key]
        with self._lock:
            previous, self._last_asked = self._last_asked, key
            if self._entries is None:
                return self._load(key)
            if self._specifier.has("o") and previous != key:
                self._held.pop(previous, None)
            if self._specifier.has("cs"):
                if key < previous:
                    raise self._unsorted("cs", f"was asked for {key} after {previous}")
                self._held = {name: value for name, value in self._held.items() if name >= key}
            return self._search(key, self._entries)

    def __getitem__(self, key: str) -> T:
        if (value := self.get(key)) is None:
            if self._speakers is not None and key not in self._speakers:
                raise MismatchError(f"utt2spk has no speaker for {key}; add a line for it")
            wanted = key if self._speakers is None else f"the speaker {self._speakers[key]}"
            kind = self._codec.name if self._codec else "entry"
            raise MismatchError(f"{self.rspecifier} has no {kind} for {wanted}")
        return value

    def __contains__(self, key: str) -> bool:
        return self.get(key) is not None

    def close(self) -> None:
        if self._entries is not None:
            self._entries.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _load(self, key: str) -> T | None:
        if key not in self._held and key in self._locations:
            try:
                self._codec = self._codec or _codec_at(self._locations[key])
                self._held = {key: read_entry(self._locations[key], self._codec)}
            except KaldipyError as error:
                if not self._specifier.has("p"):
                    raise
                _warn(key, error)
        return self._held.get(key)

    def _search(self, key: str, entries: Iterator[tuple[str, T]]) -> T | None:
        is_sorted, forgetful = self._specifier.has("s"), self._specifier.has("cs")
        while key not in self._held and not (is_sorted and self._last_read > key):
            if (entry := next(entries, None)) is None:
                break
            name, value = entry
            if is_sorted and name < self._last_read:
                raise self._unsorted("s", f"has {name} after {self._last_read}")
            self._last_read = name
            if name >= key or not forgetful:
                self._held[name] = value
        return self._held.get(key)

    def _unsorted(self, option: str, what: str) -> UsageError:
        return UsageError(f"{self.rspecifier} {what}; sort with LC_ALL=C or drop '{option}'")


class TableWriter(Generic[T]):
    """Writes a table inside a ``with`` block; its files appear when the block succeeds.

    A `Path` names a binary archive. An empty or missing wspecifier gives a writer that is false
    and drops what it is given, for optional outputs.

    >>> from pathlib import Path
    >>> with TableWriter(Path("ali.ark"), INT_VECTOR) as writer:
    ...     writer.write("first", [4, 4, 7])
    >>> dict(read_table(Path("ali.ark")))
    {'first': array([4, 4, 7], dtype=int32)}
    """

    def __init__(self, wspecifier: Name | None, codec: Codec[T]) -> None:
        require_type(codec, Codec, _CODEC_CURE)
        self._codec = codec
        if isinstance(path := wspecifier, os.PathLike):
            if Path(path).suffix == ".scp":
                raise UsageError(f"{path} needs an archive too; use TableWriter.indexed")
            wspecifier = f"ark:{os.fspath(path)}"
        self._specifier = parse_specifier(str(wspecifier), writing=True) if wspecifier else None
        self._files = ExitStack()
        self._archive: Any = None
        self._script: Any = None
        self._archive_name = self._script_name = ""
        if self._specifier is not None:
            both = self._specifier.has("ark") and self._specifier.has("scp")
            names = self._specifier.name.split(",", 1) if both else (self._specifier.name, "")
            self._archive_name, self._script_name = (name.strip() for name in names)
        if isinstance(path, os.PathLike):
            # With its folder in front, no name looks like a command or like standard output.
            self._archive_name = os.path.join(os.curdir, path)
        self._locations: dict[str, str] = {}

    @classmethod
    def indexed(cls, archive: Name, script: Name, codec: Codec[T]) -> Self:
        """Write as ``ark,scp:`` does, to paths that may have commas in them."""
        writer = cls("ark,scp:archive,script", codec)
        writer._archive_name, writer._script_name = os.fspath(archive), os.fspath(script)
        return writer

    def __enter__(self) -> Self:
        if (specifier := self._specifier) is None:
            return self
        if not specifier.has("ark"):
            self._locations = dict(read_script(specifier.name))
            return self
        with ExitStack() as files:
            if specifier.has("scp"):
                if self._archive_name.endswith(".gz") or self._archive_name[:1] in "-|":
                    raise UsageError(f"ark,scp:{specifier.name} needs a plain file to point into")
                self._script = files.enter_context(open_output(self._script_name))
            self._archive = files.enter_context(open_output(self._archive_name))
            self._files = files.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        if exception[0] is not None or self._script is None:
            self._files.__exit__(*exception)
            return
        # The archive is replaced first, and an old script file must not point into the new one.
        with self._files:
            self._archive.flush()
            self._script.flush()
            withdraw(self._script_name)

    def __bool__(self) -> bool:
        return self._specifier is not None

    def write(self, key: str, value: T) -> None:
        """Add an entry."""
        if (specifier := self._specifier) is None:
            return
        if not isinstance(key, str) or key.split() != [key]:
            raise UsageError(f"{key!r} cannot be a key; use a string without white space")
        if not specifier.has("ark"):
            self._write_scripted(specifier, key, value)
            return
        if self._archive is None:
            raise UsageError(f"{specifier.name} is not open; use `with TableWriter(…) as writer:`")
        encoded = key.encode("utf-8", "surrogateescape")
        self._archive.write(encoded + b" ")
        if self._script is not None:
            location = f" {self._archive_name}:{self._archive.tell()}\n"
            self._script.write(encoded + location.encode("utf-8", "surrogateescape"))
        self._write_value(specifier, self._archive, value)
        if not specifier.has("nf") and (specifier.has("f") or self._archive_name[:1] in "-|"):
            self._archive.flush()

    __setitem__ = write

    def _write_scripted(self, specifier: Specifier, key: str, value: T) -> None:
        if key in self._locations:
            with open_output(self._locations[key]) as stream:
                self._write_value(specifier, stream, value)
        elif not specifier.has("p"):
            raise MismatchError(f"{specifier.name} names no file for {key}; add it or use scp,p:")

    def _write_value(self, specifier: Specifier, stream: Any, value: T) -> None:
        writer = Writer(stream, binary=not specifier.has("t"))
        if self._codec.marked:
            writer.mark_mode()
        self._codec.write(writer, value)


def _read_value(reader: Reader, codec: Codec[T]) -> T:
    if codec.marked:
        reader.detect_mode()
    return codec.read(reader)


def _parse(rspecifier: Name, codec: Codec[Any] | None) -> tuple[Specifier, Name]:
    """Give the options, and the name to open. A plain name becomes a `Path`, never a command."""
    if codec is not None:
        require_type(codec, Codec, _CODEC_CURE)
    if isinstance(rspecifier, str) and (is_specifier(rspecifier) or not os.path.isfile(rspecifier)):
        specifier = parse_specifier(rspecifier, writing=False)
        return specifier, specifier.name
    from kaldipy.io.kinds import is_script

    path, is_words = Path(rspecifier), codec in (TOKEN, TOKENS)
    scripted = ".scp" in path.suffixes and not is_words
    if not (scripted or is_words) and path.is_file():
        with open_input(path) as stream:
            scripted = is_script(stream.read(_HEAD))
    return Specifier(("scp" if scripted else "ark",), str(path)), path


def _codec_at(location: str) -> Codec[Any]:
    from kaldipy.io.kinds import RANGE, guess_codec

    with open_input(RANGE.sub("", location)) as stream:
        return guess_codec(stream, describe(location), _archive_entries, b"key ")[0]


def _archive_entries(stream: io.BufferedReader, source: str, codec: Codec[T]) -> Iterator[Any]:
    if codec in (TOKEN, TOKENS):
        return _text_entries(stream, source, codec)
    return _entries(as_plain(stream, source), source, codec)


def _read_archive(
    specifier: Specifier, name: Name, codec: Codec[T] | None
) -> Generator[tuple[str, T], None, None]:
    source = describe(name)
    with open_input(name) as stream:
        try:
            if codec is None:
                from kaldipy.io.kinds import guess_codec

                codec, stream = guess_codec(as_plain(stream, source), source, _archive_entries)
            yield from _archive_entries(stream, source, codec)
        except FormatError as error:
            if not specifier.has("p"):
                raise
            _log.warning("%s (the rest is skipped)", error)


def _entries(stream: io.BufferedReader, source: str, codec: Codec[T]) -> Iterator[tuple[str, T]]:
    keys = Reader(stream, source)
    while True:
        word, after = keys.word()
        key = word.decode("utf-8", "surrogateescape").lstrip("\ufeff\x1a")
        if not key:
            return
        if not key.isprintable() and re.search("[\0-\x1f]", key):
            raise keys.error(f"found {key[:20]!r} where a key belongs; is this an archive?")
        reader = Reader(stream, f"{source}, entry {key[:200]}")
        if after in b"\r\n" and codec.marked:  # a key alone on its line has an empty value
            reader = Reader.from_bytes(b"\n", reader.source)
        yield key, _read_value(reader, codec)


def _text_entries(stream: io.BufferedReader, source: str, codec: Any) -> Iterator[tuple[str, Any]]:
    """Read tables that people write by hand, where an error should give the line."""
    for line in stream_lines(stream, source):
        key, *words = line.fields
        if codec is TOKEN and len(words) != 1:
            raise line.error(f"expected a key and one value, found {len(words)} values")
        yield key, words[0] if codec is TOKEN else words


def _read_scripted(
    name: Name, codec: Codec[T] | None, on_error: ErrorHandler | None
) -> Generator[tuple[str, T], None, None]:
    for key, location in read_script(name):
        try:
            codec = codec or _codec_at(location)
            value = read_entry(location, codec)
        except KaldipyError as error:
            if on_error is None:
                raise type(error)(f"{describe(name)}, entry {key}: {error}") from None
            on_error(key, error)
        else:
            yield key, value


def _select(value: Any, rows: str, columns: str | None, location: str) -> Any:
    """Apply an inclusive range such as ``[0:9,3:5]``."""
    ranges = [rows] if columns is None else [rows, columns]
    if not isinstance(value, np.ndarray) or value.ndim < len(ranges):
        raise FormatError(f"{location}: this kind of entry cannot take that range; remove it")
    slices = []
    for text, size, slack in zip(ranges, value.shape, (_ROW_SLACK, 0)):
        first, last = (0, size - 1) if text == ":" else map(int, text.split(":"))
        if text != ":" and not (first <= last < size + slack and first < size):
            raise FormatError(f"{location}: the range {text} is outside 0:{size - 1}")
        slices.append(slice(first, last + 1))
    return np.ascontiguousarray(value[tuple(slices)])


def _warn(key: str, error: KaldipyError) -> None:
    _log.warning("%s: %s", key, error)
