"""A search that is ready to run, of either decoder class, for any number of threads."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

from kaldipy.decodable import Decodable
from kaldipy.decoder.protocol import Decoder, SearchError, decode
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.notes import Notes


class Search(ABC):
    """Makes decoders that share one graph, or one lexicon and language model.

    Attributes:
        notes: What its lattices carry: the spelling of each word-id, and the weights.
    """

    def __init__(self, notes: Notes) -> None:
        self.notes = notes
        self._idle: dict[bool, list[Decoder]] = {False: [], True: []}

    @abstractmethod
    def new_decoder(self, *, rough: bool = False) -> Decoder:
        """Make a decoder. A `rough` one is narrower, for a pass that only serves adaptation."""

    @contextmanager
    def borrow(self, *, rough: bool = False) -> Iterator[Decoder]:
        """Lend a decoder that no other thread is using; its memory is reused afterwards."""
        try:
            decoder = self._idle[rough].pop()
        except IndexError:
            decoder = self.new_decoder(rough=rough)
        try:
            yield decoder
        finally:
            self._idle[rough].append(decoder)

    def run(self, decodable: Decodable, *, rough: bool = False) -> Lattice:
        """Decode a whole utterance."""
        if not decodable.num_frames_ready:
            raise SearchError("it has no frames")
        with self.borrow(rough=rough) as decoder:
            return decode(decoder, decodable).with_notes(self.notes)
