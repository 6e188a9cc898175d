"""Our own binary n-gram file: the model's arrays as they are in memory, to be mapped.

After the header come the counts, the five `NgramTables` arrays, and the words in UTF-8, each
ending in a line feed. All numbers are four bytes, little-endian.
"""

import io
import mmap
import struct

import numpy as np

from kaldipy.arrays import Array
from kaldipy.errors import FormatError
from kaldipy.io.streams import Name, open_output
from kaldipy.lm.build import MAX_ORDER, checked, count_states
from kaldipy.lm.ngram import NgramModel, NgramTables

MAGIC = b"\x89kaldipy-lm\n"
_VERSION = 1
_HEADER = struct.Struct("<12s6i")  # magic, version, order, bos, eos, unk, numbered


def write_mapped(model: NgramModel, name: Name) -> None:
    """Write the form that `kaldipy.lm.files.read_lm` opens at once, and that processes share."""
    fields = (_VERSION, model.order, model.bos, model.eos, model.unk, model.numbered)
    with open_output(name) as stream:
        stream.write(_HEADER.pack(MAGIC, *fields))
        for array in (np.array(model.counts, np.int32), *model.tables):
            stream.write(array.data)
        stream.write("".join(f"{word}\n" for word in model.words).encode())


def parse_mapped(stream: io.BufferedReader, source: str) -> NgramModel:
    """Map the model in an open file, or read it where the stream is not a plain file."""
    data = _contents(stream)
    damaged = FormatError(f"{source}: the language model is truncated or corrupt; make it again")
    if len(data) < _HEADER.size:
        raise damaged
    _, version, order, bos, eos, unk, numbered = _HEADER.unpack_from(data)
    if version != _VERSION:
        raise FormatError(f"{source} has format version {version}, not {_VERSION}; upgrade kaldipy")
    position = _HEADER.size

    def take(dtype: str, size: int) -> Array:
        nonlocal position
        start, position = position, position + 4 * size
        if not start <= position <= len(data):
            raise damaged
        return np.frombuffer(data, dtype, size, start)

    counts = tuple(take("<i4", order).tolist())
    if not 1 <= order <= MAX_ORDER or min(counts) < 0:
        raise damaged
    nodes, states = 1 + sum(counts), count_states(counts)
    tables = NgramTables(
        word=take("<i4", nodes),
        log_prob=take("<f4", nodes),
        children=take("<i4", states + 1),
        backoff=take("<f4", states),
        suffix=take("<i4", states),
    )
    words = tuple(data[position:].decode(errors="replace").split("\n")[:-1])
    return checked(NgramModel(words, counts, tables, bos, eos, unk, bool(numbered)), source)


def _contents(stream: io.BufferedReader) -> mmap.mmap | bytearray:
    """Either way the result is writable, so that kernels see one type of array."""
    try:
        if stream.tell() == 0:
            return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
    except (OSError, ValueError):
        pass  # a pipe, or compressed
    return bytearray(stream.read())
