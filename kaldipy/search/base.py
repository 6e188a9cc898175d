"""A search that is ready to run, of either decoder class, for any number of threads."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import MappingProxyType

from kaldipy._aliases import accept_released_keywords
from kaldipy.decodable import Decodable, check_decodable
from kaldipy.decoder.protocol import Decoder, SearchError, decode
from kaldipy.lang.lexicon import Pronunciation
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.notes import Notes


@accept_released_keywords
class Search(ABC):
    """Makes decoders that share one graph, or one lexicon and language model.

    `build_search` makes one. Threads can share it.

    Attributes:
        notes: What its lattices carry: the spelling of each word-id, weights and the frame shift.
        outputs: What to print for a word, where that is not its spelling.
        guessed: The pronunciations that no lexicon had.
    """

    outputs: Mapping[str, str] = MappingProxyType({})
    guessed: Sequence[Pronunciation] = ()

    def __init__(self, notes: Notes) -> None:
        self.notes = notes
        self._idle: dict[bool, list[Decoder]] = {False: [], True: []}

    def __init_subclass__(cls) -> None:
        accept_released_keywords(cls)

    @abstractmethod
    def new_decoder(self, *, first_pass: bool = False) -> Decoder:
        """Make a decoder. That of a `first_pass`, which only serves adaptation, is narrower."""

    @contextmanager
    def borrow(self, *, first_pass: bool = False) -> Iterator[Decoder]:
        """Lend a decoder that no other thread is using; its memory is reused afterwards."""
        try:
            decoder = self._idle[first_pass].pop()
        except IndexError:
            decoder = self.new_decoder(first_pass=first_pass)
        try:
            yield decoder
        finally:
            self._idle[first_pass].append(decoder)

    def run(self, decodable: Decodable, *, first_pass: bool = False, key: str = "") -> Lattice:
        """Decode a whole utterance. Any warning about it names its `key`."""
        check_decodable(decodable)
        if not decodable.num_frames_ready:
            raise SearchError("it has no frames")
        with self.borrow(first_pass=first_pass) as decoder:
            return decode(decoder, decodable).with_notes(self.notes)
