"""HTK parameter files and parameter kinds such as ``MFCC_E_D_N_Z``."""

import logging
import struct
from dataclasses import dataclass, replace

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError, LimitError, MismatchError
from kaldipy.io.codecs import Codec
from kaldipy.io.serial import Reader, Writer
from kaldipy.io.streams import Name, describe, open_input, open_output

_log = logging.getLogger(__name__)

_BASES = (
    *("WAVEFORM", "LPC", "LPREFC", "LPCEPSTRA", "LPDELCEP", "IREFC"),
    *("MFCC", "FBANK", "MELSPEC", "USER", "DISCRETE", "PLP"),
)
_BASE_MASK = 0o77
_QUALIFIER_BITS = {
    "0": 0o20000,  # C0
    "E": 0o100,  # log energy
    "D": 0o400,  # deltas
    "A": 0o1000,  # accelerations
    "T": 0o100000,  # third differences
    "N": 0o200,  # the last static value is left out
    "Z": 0o4000,  # mean normalised
    "C": 0o2000,  # stored compressed
    "K": 0o10000,  # stored with a checksum
    "V": 0o40000,  # stored with quantiser indices
}
_CHECKSUM_MODULUS = 36897
_COMPRESSION_ROWS = 4  # the header counts the two float vectors as four rows of shorts


@dataclass(frozen=True)
class ParameterKind:
    """A base kind and its qualifier letters: ``"D" in ParameterKind.parse("MFCC_E_D")``."""

    base: str
    qualifiers: frozenset[str] = frozenset()

    @classmethod
    def parse(cls, text: str) -> "ParameterKind":
        """Read a kind's name, in either case and with its qualifiers in any order."""
        base, *qualifiers = text.upper().split("_")
        if base not in _BASES or not set(qualifiers) <= _QUALIFIER_BITS.keys():
            raise FormatError(f"{text[:40]!r} is not an HTK parameter kind, such as MFCC_0_D_A")
        return cls(base, frozenset(qualifiers))

    @classmethod
    def from_code(cls, code: int) -> "ParameterKind":
        """Read the 16-bit form that files hold."""
        if code & _BASE_MASK >= len(_BASES):
            raise FormatError(f"{code} is not the code of an HTK parameter kind")
        qualifiers = (letter for letter, bit in _QUALIFIER_BITS.items() if code & bit)
        return cls(_BASES[code & _BASE_MASK], frozenset(qualifiers))

    @property
    def code(self) -> int:
        return _BASES.index(self.base) + sum(_QUALIFIER_BITS[letter] for letter in self.qualifiers)

    def __str__(self) -> str:
        return "_".join([self.base, *(letter for letter in _QUALIFIER_BITS if letter in self)])

    def __contains__(self, qualifier: str) -> bool:
        return qualifier in self.qualifiers

    def columns(self, num_coefficients: int) -> list[tuple[str, int | str]]:
        """Name a vector's columns: a derivative's letter or "", and an index, "0" or "E"."""
        static: list[int | str] = [*range(num_coefficients), *(q for q in "0E" if q in self)]
        kept = static[:-1] if "N" in self else static
        derived = [(order, name) for order in "DAT" if order in self for name in static]
        return [*(("", name) for name in kept), *derived]

    def num_coefficients(self, vector_size: int) -> int:
        """How many cepstra or filters, C0 and energy aside, make vectors of this size."""
        static, rest = divmod(vector_size + ("N" in self), 1 + len(self.qualifiers & set("DAT")))
        count = static - len(self.qualifiers & set("0E"))
        if rest or count < 0:
            raise MismatchError(f"vectors of kind {self} cannot have {vector_size} values")
        return count


@dataclass(frozen=True, eq=False)
class HtkFeatures:
    """Float32 (frames, dim) `frames`, their kind, and the frame `period` in units of 100 ns."""

    frames: Floats
    kind: ParameterKind = ParameterKind("USER")
    period: int = 100_000

    def select(self, kind: ParameterKind) -> "HtkFeatures":
        """Keep the columns that a model of another kind needs.

        As in Julius, nothing is computed: energy, C0 and derivatives can only be dropped, and
        _Z must agree.
        """
        count = self.kind.num_coefficients(self.frames.shape[1])
        places = {column: index for index, column in enumerate(self.kind.columns(count))}
        wanted = kind.columns(count)
        alike = kind.base == self.kind.base and ("Z" in kind) == ("Z" in self.kind)
        if not (alike and places.keys() >= set(wanted)):
            raise MismatchError(
                f"the features are {self.kind}, from which {kind} cannot be had by dropping "
                f"columns; make them with TARGETKIND = {kind}"
            )
        frames = self.frames.take([places[column] for column in wanted], axis=1)
        return replace(self, frames=frames, kind=kind)

    @classmethod
    def read(cls, reader: Reader) -> "HtkFeatures":
        """Read one file's worth, in either byte order, and undo any compression."""
        order, num_rows, period, row_size, kind = _read_header(reader)
        body = reader.array(np.uint8, num_rows * row_size)
        if "K" in kind:
            _verify_checksum(body.tobytes(), reader, order)
        if "C" in kind:
            rows = body.view(order + "i2").reshape(num_rows, row_size // 2)
            scale, offset = rows[:_COMPRESSION_ROWS].ravel().view(order + "f4").reshape(2, -1)
            with np.errstate(all="ignore"):
                frames = (rows[_COMPRESSION_ROWS:] + offset) / scale
        else:
            frames = body.view(order + "f4").reshape(num_rows, row_size // 4)
        plain_kind = replace(kind, qualifiers=kind.qualifiers - set("CK"))
        return cls(frames.astype(np.float32), plain_kind, period)

    def write(self, writer: Writer) -> None:
        """Write big-endian floats, without compression or checksum."""
        num_frames, dim = self.frames.shape
        if dim >= 1 << 14 or not 0 <= self.period < 1 << 31:
            raise LimitError(f"an HTK header cannot hold {dim} columns with period {self.period}")
        kind = replace(self.kind, qualifiers=self.kind.qualifiers - set("CKV"))
        writer.raw(struct.pack(">iiHH", num_frames, self.period, 4 * dim, kind.code))
        writer.raw(self.frames.astype(">f4"))


HTK: Codec[HtkFeatures] = Codec(
    "HTK features", HtkFeatures.read, lambda writer, features: features.write(writer), marked=False
)


def read_htk(name: Name) -> HtkFeatures:
    """Read an HTK parameter file."""
    with open_input(name) as stream:
        return HtkFeatures.read(Reader(stream, describe(name)))


def write_htk(name: Name, features: HtkFeatures) -> None:
    """Write an HTK parameter file."""
    with open_output(name) as stream:
        features.write(Writer(stream))


def _read_header(reader: Reader) -> tuple[str, int, int, int, ParameterKind]:
    """The byte order, rows, period, bytes a row and kind.

    No mark tells the byte order. It is big-endian unless the other implies a smaller file.
    """
    header = reader.raw(12)
    if header[:4] in (b"RIFF", b"NIST", b"fLaC", b"OggS"):
        raise FormatError(f"{reader.source} is audio, not an HTK parameter file")
    readings = []
    for order in "><":
        num_rows, period, row_size, code = struct.unpack(order + "IIHH", header)
        if code & _BASE_MASK < len(_BASES) and row_size:
            kind = ParameterKind.from_code(code)
            if num_rows >= _COMPRESSION_ROWS * ("C" in kind) and row_size % _item_size(kind) == 0:
                readings.append((order, num_rows, period, row_size, kind))
    if not readings:
        raise FormatError(f"{reader.source} is not an HTK parameter file; check the path")
    best = min(readings, key=lambda reading: reading[1] * reading[3])
    if best[-1].base in ("WAVEFORM", "DISCRETE", "IREFC") or "V" in best[-1]:
        raise FormatError(f"{reader.source} holds {best[-1]} data, not vectors of real numbers")
    return best


def _item_size(kind: ParameterKind) -> int:
    return 2 if "C" in kind or kind.base in ("WAVEFORM", "DISCRETE", "IREFC") else 4


def _verify_checksum(body: bytes, reader: Reader, order: str) -> None:
    """The checksum is the remainder of the whole body, taken as one number in 16-bit digits."""
    digits = np.frombuffer(body, order + "u2").astype(">u2").tobytes()
    stored = reader.stream.read(2)
    if stored != struct.pack(order + "H", int.from_bytes(digits) % _CHECKSUM_MODULUS):
        _log.warning("%s: the checksum does not match; the file may be damaged", reader.source)
