"""Julius's binary HMM: versions 1 and 2 are read, and version 2 is written.

It is big-endian. After the header come tables of transition matrices, variances, Gaussians,
stream weights, codebooks, mixtures, states and HMMs; each entry has a name, which may be empty,
and refers to earlier tables by number. Transitions are log₁₀, and mixture weights natural logs.
"""

import struct
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError, KaldipyError, LimitError
from kaldipy.feat.htk_options import TICKS, HtkOptions
from kaldipy.io.htk import ParameterKind
from kaldipy.model.htk._bytes import Cursor
from kaldipy.model.htk._formatting import codebooks, gconst
from kaldipy.model.htk.model import MAX_STATES, MAX_STREAMS, Gaussian, Hmm, HmmSet, Mixture, State

T = TypeVar("T")

MAGIC = b"JBINHMM"
_LOG_ZERO = -1e6
_TIED = -1  # in place of a mixture's size
_OPTIONS_VERSION = 3
_OPTIONS = {
    "preemphasis": "f",
    "lifter": "i",
    "num_channels": "i",
    "delta_window": "i",
    "acceleration_window": "i",
    "silence_floor": "f",
    "energy_scale": "f",
    "high_freq": "i",
    "low_freq": "i",
    "normalize_energy": "i",
    "raw_energy": "i",
    "zero_mean_frame": "i",
    "use_power": "i",
}


def parse_binhmm(data: bytes, source: str) -> HmmSet:
    """Parse the contents of the file `source`."""
    with np.errstate(all="ignore"):
        return _Reader(data, source).model()


class _Reader(Cursor):
    def __init__(self, data: bytes, source: str) -> None:
        super().__init__(data, source, ">")
        self.gaussians: list[Gaussian] = []
        self.codebooks: list[tuple[str, tuple[int, ...], list[int], int]] = []

    def model(self) -> HmmSet:
        flags = self.flags()
        embedded = self.options() if "P" in flags else None
        num_streams, *sizes, dim, _, _, code, is_tied, _ = self.fields(f"h{MAX_STREAMS}HHhhHBi")
        stream_sizes = tuple(sizes[:num_streams])
        if num_streams < 1 or 0 in stream_sizes or sum(stream_sizes) != dim:
            raise self.error(f"the streams do not add up to the vector size, {dim}")
        try:
            kind = ParameterKind.from_code(code)
        except FormatError as error:
            raise self.error(str(error)) from None
        matrices = self.records(self.matrix)
        variances = self.records(
            lambda: np.reciprocal(self.vector()) if "V" in flags else self.vector()
        )
        self.gaussians = self.records(lambda: self.gaussian(variances))
        weights = self.records(self.vector) if num_streams > 1 else []
        self.codebooks = self.records(self.codebook) if is_tied else []
        shared = self.records(self.named_mixture) if "M" in flags else None
        states = self.records(lambda: self.state(num_streams, weights, shared))
        hmms = dict(self.records(lambda: self.hmm(states, matrices)))
        return HmmSet(
            kind, stream_sizes, self.gaussians, states, matrices, hmms, embedded, self.source
        )

    def flags(self) -> set[str]:
        """P: options are embedded. V: variances are inverted. M: mixtures have their own table."""
        version = self.string()
        flags = set(self.string()) if version == "JBINHMMV2" else set()
        if version not in ("JBINHMM\n", "JBINHMMV2") or flags - set("_PVM"):
            raise self.error("this version of the binary HMM is unknown")
        return flags

    def options(self) -> HtkOptions:
        version, period, rate, size, step = self.fields("h4i")
        if period == 0 == size:  # old 64-bit builds wrote the first two as longs
            rate, size, step = step, *self.fields("2i")
        if not 1 <= version <= _OPTIONS_VERSION:
            raise self.error(f"version {version} of the embedded options is unknown")
        values: dict[str, Any] = {}
        for name, letter in list(_OPTIONS.items())[: None if version >= 3 else -1]:
            if version == 1 and name == "zero_mean_frame":
                self.raw(8)  # spectral subtraction's factors
            # Through seven digits, so that the float32 nearest to 0.97 is 0.97 again.
            values[name] = type(getattr(HtkOptions, name))(float(f"{self.count(letter):.7g}"))
        # What an HTK configuration leaves open is stored as -1.
        timing = {"sample_frequency": float(rate), "frame_size": size, "frame_step": step}
        try:
            return HtkOptions(**values, **{name: v for name, v in timing.items() if v > 0})
        except KaldipyError as error:
            raise self.error(f"among the embedded options, {error}") from None

    def vector(self) -> Floats:
        self.string()
        return self.floats(self.count("H"))

    def matrix(self) -> Floats:
        self.string()
        if not 3 <= (size := self.count("H")) <= MAX_STATES:
            raise self.error(f"an HMM has 3 to {MAX_STATES} states, not {size}")
        return np.power(np.float32(10), self.floats(size * size)).reshape(size, size)

    def gaussian(self, variances: list[Floats]) -> Gaussian:
        gaussian = Gaussian(self.vector(), variances[self.index(variances)])
        self.raw(4)  # the constant, which follows from the variance
        return gaussian

    def members(self, size: int) -> tuple[tuple[int, ...], list[int]]:
        """The Gaussians that exist among `size`, and the place of each among the weights."""
        numbers = self.fields(f"{size}I")
        places = [place for place, number in enumerate(numbers) if number < len(self.gaussians)]
        return tuple(numbers[place] for place in places), places

    def codebook(self) -> tuple[str, tuple[int, ...], list[int], int]:
        name, size = self.string(), self.count("I")
        return name, *self.members(size), size

    def mixture(self) -> Mixture:
        if (size := self.count("h")) == _TIED:
            name, members, places, size = self.codebooks[self.index(self.codebooks)]
        else:
            name, (members, places) = "", self.members(max(size, 0))
        weights = np.exp(self.floats(size))
        return Mixture(members, weights if len(places) == size else weights[places], name)

    def named_mixture(self) -> Mixture:
        self.string()
        self.count("h")  # its stream
        return self.mixture()

    def state(self, count: int, weights: list[Floats], shared: list[Mixture] | None) -> State:
        name = self.string()
        mixtures = [
            self.mixture() if shared is None else shared[self.index(shared)] for _ in range(count)
        ]
        number = self.count("I") if count > 1 else 0
        scales = weights[number].tolist() if number < len(weights) else [1.0] * count
        if len(scales) != count:
            raise self.error(f"there are {len(scales)} stream weights for {count} streams")
        return State(tuple(mixtures), tuple(scales), name)

    def hmm(self, states: list[State], matrices: list[Floats]) -> tuple[str, Hmm]:
        name = self.string()
        emitting = self.fields(f"{self.count('H')}I")[1:-1]
        if max(emitting, default=0) >= len(states):
            raise self.error(f"{name[:40]!r} lacks a state")
        return name, Hmm(emitting, self.index(matrices))


def format_binhmm(model: HmmSet) -> Iterator[bytes]:
    """Give the file's contents, in pieces."""
    sizes, books = model.stream_sizes, codebooks(model)
    yield _string("JBINHMMV2") + _string("_P_V" if model.embedded else "_V")
    if model.embedded:
        yield _options(model.embedded)
    largest = max(len(mixture.weights) for state in model.states for mixture in state.mixtures)
    padded = sizes + (0,) * (MAX_STREAMS - len(sizes))
    header = len(sizes), *padded, model.dim, 0, 0, model.kind.code, bool(books), largest
    yield _pack(f"h{MAX_STREAMS}hhhhHBi", *header)
    yield from _table(model.matrices, lambda m: b"\0" + _pack("h", len(m)) + _logs(m, np.log10))
    yield from _table(model.gaussians, lambda gaussian: _vector(np.reciprocal(gaussian.variance)))
    yield from _table(
        list(enumerate(model.gaussians)),
        lambda entry: _vector(entry[1].mean) + _pack("If", entry[0], gconst(entry[1])),
    )
    weights = _numbered([state.stream_weights for state in model.states])
    if len(sizes) > 1:
        yield from _table(weights, lambda values: _vector(np.array(values, np.float32)))
    if books:
        yield from _table(books, lambda name: _string(name) + _numbers("i", books[name]))
    book_numbers = _numbered(books)

    def state(state: State) -> bytes:
        pieces = [_string(state.name)]
        for members, shares, book in state.mixtures:
            pieces.append(
                _pack("hI", _TIED, book_numbers[book]) if book else _numbers("h", members)
            )
            pieces.append(_logs(shares, np.log))
        return b"".join(pieces) + _pack("I", weights[state.stream_weights]) * (len(sizes) > 1)

    def hmm(name: str) -> bytes:
        states, matrix = model.hmms[name]
        silent = len(model.states) + 1
        return _string(name) + _numbers("h", (silent, *states, silent)) + _pack("I", matrix)

    yield from _table(model.states, state)
    yield from _table(model.hmms, hmm)


def _options(options: HtkOptions) -> bytes:
    rate = round(options.sample_frequency)
    timing = _pack(
        "h4i", _OPTIONS_VERSION, TICKS // rate, rate, options.frame_size, options.frame_step
    )
    values = (
        getattr(options, name) if letter == "f" else int(getattr(options, name))
        for name, letter in _OPTIONS.items()
    )
    return timing + _pack("".join(_OPTIONS.values()), *values)


def _numbered(items: Collection[T]) -> dict[T, int]:
    return {item: number for number, item in enumerate(dict.fromkeys(items))}


def _table(items: Collection[T], write: Callable[[T], bytes]) -> Iterator[bytes]:
    yield _pack("I", len(items))
    yield from map(write, items)


def _pack(layout: str, *values: Any) -> bytes:
    try:
        return struct.pack(">" + layout, *values)
    except struct.error as error:
        raise LimitError(f"a binary HMM cannot hold this model: {error}") from None


def _string(text: str) -> bytes:
    return text.encode() + b"\0"


def _numbers(count_letter: str, numbers: tuple[int, ...]) -> bytes:
    return _pack(f"{count_letter}{len(numbers)}I", len(numbers), *numbers)


def _vector(values: Floats) -> bytes:
    return b"\0" + _pack("h", len(values)) + values.astype(">f4").tobytes()


def _logs(values: Floats, logarithm: np.ufunc) -> bytes:
    with np.errstate(divide="ignore"):
        return np.maximum(logarithm(values, dtype=np.float64), _LOG_ZERO).astype(">f4").tobytes()
