"""Tables, audio, text decoding and atomic files."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.io.audio import WAVE, Audio, read_audio, write_wav
    from kaldipy.io.codecs import (
        DOUBLE_MATRIX,
        FLOAT,
        INT,
        INT_VECTOR,
        INT_VECTORS,
        MATRIX,
        POSTERIOR,
        TOKEN,
        TOKENS,
        VECTOR,
        Codec,
        Posterior,
    )
    from kaldipy.io.datadir import DataDir
    from kaldipy.io.serial import read_object
    from kaldipy.io.streams import allow_pipes
    from kaldipy.io.symbols import SymbolTable
    from kaldipy.io.tables import TableLookup, TableWriter, read_table

__all__ = [
    "DOUBLE_MATRIX",
    "FLOAT",
    "INT",
    "INT_VECTOR",
    "INT_VECTORS",
    "MATRIX",
    "POSTERIOR",
    "TOKEN",
    "TOKENS",
    "VECTOR",
    "WAVE",
    "Audio",
    "Codec",
    "DataDir",
    "Posterior",
    "SymbolTable",
    "TableLookup",
    "TableWriter",
    "allow_pipes",
    "read_audio",
    "read_object",
    "read_table",
    "write_wav",
]
__getattr__, __dir__ = lazy_exports(__name__)
