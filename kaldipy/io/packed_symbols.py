"""A symbol table in a few arrays, which opens at once however many words it has."""

import zlib
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from kaldipy.arrays import Array
from kaldipy.io.symbols import SymbolTable

_ERRORS = "surrogateescape"


def pack_symbols(table: Mapping[str, int]) -> dict[str, Array]:
    """Return the arrays of a `PackedSymbolTable`."""
    symbols = sorted(table, key=table.__getitem__)
    encoded = [symbol.encode(errors=_ERRORS) for symbol in symbols]
    hashes = np.array([zlib.crc32(text) for text in encoded], np.uint32)
    by_hash = np.argsort(hashes, kind="stable").astype(np.int32)
    return {
        "symbol_ids": np.array([table[symbol] for symbol in symbols], np.int64),
        "symbol_text": np.frombuffer(b"".join(encoded), np.uint8),
        "symbol_bounds": np.cumsum([0, *map(len, encoded)]),
        "symbol_hashes": hashes[by_hash],
        "symbols_by_hash": by_hash,
    }


class PackedSymbolTable(SymbolTable):
    """Decodes only the symbols that are asked for, until one is added."""

    def __init__(self, arrays: Mapping[str, Array], source: str) -> None:
        packed = _Packed(arrays)
        self._ids, self._symbols = _Ids(packed), _Symbols(packed)  # type: ignore[assignment]
        self.source, self.next_id = source, int(packed.ids[-1:].sum()) + bool(len(packed.ids))

    def add(self, symbol: str) -> int:
        if symbol not in self and isinstance(self._ids, _Ids):
            super().__init__(self._ids, source=self.source)
        return super().add(symbol)


class _Packed:
    """The entries, in the order of their ids."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self.ids, self.text = arrays["symbol_ids"], arrays["symbol_text"]
        self.bounds = arrays["symbol_bounds"]
        self.hashes, self.by_hash = arrays["symbol_hashes"], arrays["symbols_by_hash"]

    def symbol(self, entry: int) -> str:
        text = self.text[self.bounds[entry] : self.bounds[entry + 1]]
        return text.tobytes().decode(errors=_ERRORS)


class _Ids(Mapping[str, int]):
    def __init__(self, packed: _Packed) -> None:
        self._packed = packed
        self._all: dict[str, int] = {}

    def __getitem__(self, symbol: str) -> int:
        if self._all or not isinstance(symbol, str):
            return self._all[symbol]
        packed = self._packed
        try:
            code = np.uint32(zlib.crc32(symbol.encode(errors=_ERRORS)))
        except UnicodeError:
            raise KeyError(symbol) from None
        first, end = packed.hashes.searchsorted(code), packed.hashes.searchsorted(code, "right")
        for entry in packed.by_hash[first:end].tolist():
            if packed.symbol(entry) == symbol:
                return int(packed.ids[entry])
        raise KeyError(symbol)

    def __iter__(self) -> Iterator[str]:
        """Whoever goes through them all is likely to look them all up."""
        if not self._all:
            packed, text = self._packed, self._packed.text.tobytes()
            bounds = pairwise(packed.bounds.tolist())
            symbols = (text[start:end].decode(errors=_ERRORS) for start, end in bounds)
            self._all = dict(zip(symbols, packed.ids.tolist()))
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._packed.ids)


class _Symbols(Mapping[int, str]):
    def __init__(self, packed: _Packed) -> None:
        self._packed = packed

    def __getitem__(self, index: int) -> str:
        ids = self._packed.ids
        entry = int(ids.searchsorted(index))
        if entry == len(ids) or ids[entry] != index:
            raise KeyError(index)
        return self._packed.symbol(entry)

    def __iter__(self) -> Iterator[int]:
        return iter(np.unique(self._packed.ids).tolist())

    def __len__(self) -> int:
        ids = self._packed.ids
        return int(np.count_nonzero(ids[1:] != ids[:-1])) + bool(len(ids))
