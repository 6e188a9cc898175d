"""Copy matrices, vectors and integer vectors between formats."""

from typing import Any

from kaldipy.cli._batch import convert_table
from kaldipy.cli._framework import command, was_given
from kaldipy.io.codecs import ANY_MATRIX, INT_VECTOR, VECTOR, Codec
from kaldipy.io.serial import write_object
from kaldipy.io.specifiers import is_specifier
from kaldipy.io.tables import read_entry
from kaldipy.options import option, require

_BINARY = option(True, "Write a single file in binary; a table takes ark,t: for text instead.")
_SCALE = option(1.0, "Multiply by this.")


@command
def copy_matrix(source: str, target: str, *, binary: bool = _BINARY, scale: float = _SCALE) -> None:
    """Copy a matrix, or a table of them.

    copy-matrix --binary=false final.mat -
    """
    _copy(source, target, ANY_MATRIX, binary, scale)


@command
def copy_vector(source: str, target: str, *, binary: bool = _BINARY, scale: float = _SCALE) -> None:
    """Copy a vector, or a table of them."""
    _copy(source, target, VECTOR, binary, scale)


@command
def copy_int_vector(source: str, target: str, *, binary: bool = _BINARY) -> None:
    """Copy an integer vector, or a table of them such as alignments.

    copy-int-vector ark:ali.1.gz ark,t:-
    """
    _copy(source, target, INT_VECTOR, binary, 1)


def _copy(source: str, target: str, codec: Codec[Any], binary: bool, scale: float) -> None:
    if is_specifier(source):
        require(binary or not was_given("binary"), "write ark,t: for a table in text")
        convert_table(source, codec, lambda key, value: value * scale, target, codec)
    else:
        value = read_entry(source, codec) * scale
        write_object(target, lambda writer: codec.write(writer, value), binary=binary)
