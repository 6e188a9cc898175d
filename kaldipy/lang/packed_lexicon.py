"""A lexicon's entries in a few arrays, which open at once however many words there are."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from kaldipy.arrays import Array, Ints, Longs
from kaldipy.fst.core import offsets_of
from kaldipy.io.packed_symbols import PackedSymbolTable, pack_symbols
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.lexicon import RESERVED_WORDS, IndexedEntries, Pronunciation
from kaldipy.text.normalizer import WordIndex, spelling_key

_Value = TypeVar("_Value")

_KEYS = "key_"


class Spellings(NamedTuple):
    """Entry `i` is the word-id ``words[i]``, said as ``phones[bounds[i]:bounds[i+1]]``."""

    words: Ints
    bounds: Longs
    phones: Ints


def pack_entries(spellings: Spellings, table: SymbolTable) -> dict[str, Array]:
    """Return the arrays of `PackedEntries`. Labels that are no words, such as ``#0``, drop out."""
    order = np.argsort(spellings.words, kind="stable")
    labels, counts = np.unique(spellings.words, return_counts=True)
    names = table.symbols(labels.tolist())
    is_word = np.array([[name] == name.split() and name not in RESERVED_WORDS for name in names])
    places = {names[at]: at for at in np.flatnonzero(is_word).tolist()}
    index = WordIndex.of(places)
    keys = pack_symbols({key: places[word] for key, word in index.by_key.items()})
    return {
        **pack_symbols(places),
        **{_KEYS + name: array for name, array in keys.items()},
        "is_upper": np.array([index.is_upper]),
        "num_entries": np.array([counts[is_word.astype(bool)].sum()]),
        "first_entry": offsets_of(counts),
        "starts": spellings.bounds[:-1][order],
        "ends": spellings.bounds[1:][order],
        "phones": spellings.phones,
        "used_phones": np.flatnonzero(np.bincount(spellings.phones)),
    }


class PackedEntries(IndexedEntries):
    """Makes only the pronunciations that are asked for. `names` spells each phone-id."""

    def __init__(self, arrays: Mapping[str, Array], names: Mapping[int, str]) -> None:
        self._arrays, self._names = arrays, names
        self._words = words = PackedSymbolTable(arrays, "the lexicon")
        keyed = {name.removeprefix(_KEYS): arrays[name] for name in arrays if _KEYS in name}
        keys = PackedSymbolTable(keyed, "the lexicon")
        by_key = _Lookup(keys, lambda key: words.symbol(keys[key]))
        self.by_word = _Lookup(words, lambda word: self._entries(word, words[word]))
        self.by_folded_word = _Lookup(keys, lambda folded: by_key[spelling_key(folded)])
        self.word_index = WordIndex(words, by_key, bool(arrays["is_upper"][0]))
        self.phones = frozenset(names[phone] for phone in arrays["used_phones"].tolist())

    def sample(self, size: int) -> list[Pronunciation]:
        places = self._arrays["symbol_ids"][:: max(len(self._words) // size, 1)].tolist()
        return [entry for at in places for entry in self._entries(self._words.symbol(at), at)]

    def _entries(self, word: str, place: int) -> list[Pronunciation]:
        arrays, spell = self._arrays, self._names.__getitem__
        starts, ends, phones = arrays["starts"], arrays["ends"], arrays["phones"]
        return [
            Pronunciation(word, tuple(map(spell, phones[starts[at] : ends[at]].tolist())))
            for at in range(*arrays["first_entry"][place : place + 2].tolist())
        ]

    def __iter__(self) -> Iterator[Pronunciation]:
        arrays = self._arrays
        phones = tuple(map(self._names.__getitem__, arrays["phones"].tolist()))
        starts, ends, first = (arrays[name].tolist() for name in ("starts", "ends", "first_entry"))
        for word, place in self._words.items():
            for at in range(first[place], first[place + 1]):
                yield Pronunciation(word, phones[starts[at] : ends[at]])

    def __len__(self) -> int:
        return int(self._arrays["num_entries"][0])

    def __contains__(self, entry: object) -> bool:
        return isinstance(entry, Pronunciation) and entry in self.by_word.get(entry.word, ())

    def __repr__(self) -> str:
        """Tell one content from another, as the names of cached graphs must."""
        digest = hashlib.sha256(repr(self._names).encode())
        for name in sorted(self._arrays):
            digest.update(self._arrays[name].tobytes())
        return f"PackedEntries({digest.hexdigest()[:24]})"


class _Lookup(Mapping[str, _Value]):
    """The symbols of a table, with values that are made on demand."""

    def __init__(self, table: SymbolTable, find: Callable[[str], _Value]) -> None:
        self._table, self._find = table, find

    def __getitem__(self, key: str) -> _Value:
        return self._find(key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)
