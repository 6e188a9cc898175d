"""Kaldi's lang folder: the phones, words, HMM topology and lexicon of a system."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from kaldipy.errors import FormatError, MismatchError
from kaldipy.fst.core import Fst
from kaldipy.fst.files import read_fst
from kaldipy.hmm.topology import Topology
from kaldipy.io.serial import read_object
from kaldipy.io.streams import Name
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.text import read_lines
from kaldipy.lang.lexicon import Lexicon, LexiconError
from kaldipy.lang.transducer import recover_lexicon
from kaldipy.tree.roots import Root, read_phone_sets, read_roots


def read_ids(name: Name) -> list[int]:
    """Read integers that white space or colons separate, as in `disambig.int` or `silence.csl`."""
    lines = read_lines(name)
    return [line.integer(field) for line in lines for field in line.text.replace(":", " ").split()]


@dataclass(frozen=True)
class Lang:
    """A lang folder, whose files are read when they are first asked for. Phones are phone-ids."""

    folder: Path

    @classmethod
    def read(cls, folder: Name) -> Lang:
        """Open a folder that `make_lang` or Kaldi's `prepare_lang.sh` made."""
        for name in ("phones.txt", "words.txt", "phones"):
            if not Path(folder, name).exists():
                raise FormatError(
                    f"{folder} is not a lang folder: it has no {name}; "
                    "make one with graphs/prepare_lang.sh"
                )
        return cls(Path(folder))

    @cached_property
    def phones(self) -> SymbolTable:
        """The phones, then the disambiguation symbols."""
        return SymbolTable.read(self.folder / "phones.txt")

    @cached_property
    def words(self) -> SymbolTable:
        return SymbolTable.read(self.folder / "words.txt")

    @cached_property
    def oov(self) -> int:
        """The word-id that stands for the words that the lexicon lacks."""
        ids = read_ids(self.folder / "oov.int")
        if len(ids) != 1:
            raise FormatError(f"{self.folder / 'oov.int'} must hold one word-id")
        self.words.symbol(ids[0])
        return ids[0]

    @cached_property
    def topology(self) -> Topology:
        return read_object(self.folder / "topo", Topology.read)

    @cached_property
    def lexicon_fst(self) -> Fst:
        """L.fst: phone-ids in, word-ids out."""
        return read_fst(self.folder / "L.fst")

    @cached_property
    def lexicon_disambig_fst(self) -> Fst:
        """L_disambig.fst: L with the disambiguation symbols that a decoding graph needs."""
        return read_fst(self.folder / "L_disambig.fst")

    @cached_property
    def lexicon(self) -> Lexicon:
        """The pronunciations, their probabilities and the optional silence that L.fst holds."""
        try:
            return recover_lexicon(self.lexicon_fst, self.phones, self.words)
        except LexiconError as error:
            raise FormatError(f"{self.folder / 'L.fst'}: {error}") from None

    @cached_property
    def silence(self) -> list[int]:
        """The phones that are not speech."""
        return self._phone_list("silence.csl")

    @cached_property
    def optional_silence(self) -> list[int]:
        """The phone that may come between words, as a list of one."""
        return self._phone_list("optional_silence.int")

    @cached_property
    def context_independent(self) -> list[int]:
        """The phones whose pdfs do not depend on their neighbours."""
        return self._phone_list("context_indep.int")

    @cached_property
    def disambig(self) -> list[int]:
        """The disambiguation symbols."""
        return self._phone_list("disambig.int")

    @cached_property
    def sets(self) -> list[list[int]]:
        """Groups of variants of one phone, which share their pdfs in a monophone system."""
        return self._phone_sets("sets.int")

    @cached_property
    def extra_questions(self) -> list[list[int]]:
        """Sets of phones that a tree may ask about, beside those found by clustering."""
        return self._phone_sets("extra_questions.int")

    @cached_property
    def roots(self) -> list[Root]:
        """Where the trees start."""
        roots = read_roots(self.folder / "phones" / "roots.int")
        self._check("roots.int", (phone for root in roots for phone in root.phones))
        return roots

    def _phone_list(self, name: str) -> list[int]:
        phones = read_ids(self.folder / "phones" / name)
        self._check(name, phones)
        return phones

    def _phone_sets(self, name: str) -> list[list[int]]:
        sets = read_phone_sets(self.folder / "phones" / name)
        self._check(name, (phone for phones in sets for phone in phones))
        return sets

    def _check(self, name: str, phones: Iterable[int]) -> None:
        if unknown := set(phones).difference(self.phones.values()):
            raise MismatchError(
                f"{self.folder / 'phones' / name} has phone {min(unknown)}, which phones.txt "
                "lacks; make the lang folder again"
            )
