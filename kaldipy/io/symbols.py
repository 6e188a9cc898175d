"""Symbol tables such as ``words.txt`` and ``phones.txt``."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Self

from kaldipy.errors import MismatchError, warn_if_string
from kaldipy.io.streams import Name, describe, write_text
from kaldipy.io.text import read_lines


class SymbolTable(Mapping[str, int]):
    """A mapping from symbols to integer ids, and back through `symbol`.

    >>> words = SymbolTable(["<eps>", "yes", "no"])
    >>> words["no"], words.symbols([1, 2])
    (2, ['yes', 'no'])
    """

    def __init__(
        self, symbols: Iterable[str] | Mapping[str, int] = (), *, source: str = "the symbol table"
    ) -> None:
        """Take ``{symbol: id}``, or symbols to be numbered from 0."""
        warn_if_string(symbols, "give a list, or read a file with SymbolTable.read")
        if isinstance(symbols, Mapping):
            self._ids = dict(symbols)
        else:
            self._ids = {symbol: index for index, symbol in enumerate(dict.fromkeys(symbols))}
        self._symbols = {index: symbol for symbol, index in reversed(self._ids.items())}
        self.source = source
        self.next_id = max(self._symbols, default=-1) + 1
        """One more than the largest id."""

    @classmethod
    def read(cls, name: Name) -> Self:
        """Read lines of ``symbol id``."""
        ids: dict[str, int] = {}
        for line in read_lines(name):
            try:
                symbol, number = line.text.rsplit(None, 1)
            except ValueError:
                raise line.error("expected a symbol and its number") from None
            index = int(number) if number.isdecimal() and len(number) < 10 else line.integer(number)
            if index < 0 or " " in symbol or "\t" in symbol:
                raise line.error("expected a symbol and its number, which is 0 or more")
            if ids.setdefault(symbol, index) != index:
                raise line.error(f"{symbol} already has the number {ids[symbol]}; keep one line")
        return cls(ids, source=describe(name))

    def write(self, name: Name) -> None:
        write_text(name, "".join(f"{symbol} {index}\n" for symbol, index in self._ids.items()))

    def add(self, symbol: str) -> int:
        """Return the symbol's id, giving it the next one if it is new."""
        if symbol not in self._ids:
            self._ids[symbol] = self.next_id
            self._symbols[self.next_id] = symbol
            self.next_id += 1
        return self._ids[symbol]

    def symbol(self, index: int) -> str:
        """Return the symbol that has this id."""
        try:
            return self._symbols[index]
        except KeyError:
            raise MismatchError(
                f"{self.source} has no symbol number {index}; use the table made with this data"
            ) from None

    def symbols(self, indices: Iterable[int]) -> list[str]:
        """Return the symbol of each id."""
        return [self.symbol(int(index)) for index in indices]

    @property
    def spellings(self) -> Mapping[int, str]:
        """The symbol of each id."""
        return self._symbols

    def __getitem__(self, symbol: str) -> int:
        return self._ids[symbol]

    def __contains__(self, symbol: object) -> bool:
        return symbol in self._ids

    def __iter__(self) -> Iterator[str]:
        return iter(self._ids)

    def __len__(self) -> int:
        return len(self._ids)
