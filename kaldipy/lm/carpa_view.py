"""Look n-grams up in Kaldi's ``G.carpa`` where it lies, so that gigabytes open at once.

`kaldipy.lm.carpa` describes the records. Only the pages that are asked for are ever read.
"""

import math
import mmap
from bisect import bisect_left
from pathlib import Path
from typing import TypeAlias

from kaldipy.errors import FormatError
from kaldipy.io.serial import Reader
from kaldipy.lm.build import MAX_ORDER
from kaldipy.lm.carpa import MAGICS

History: TypeAlias = tuple[int, ...]
"""The word-ids that bear on the next word, the oldest first."""

_BACKOFF, _NUM_CHILDREN, _CHILDREN = 1, 2, 3  # the fields of a record after its log probability


def can_map(path: Path) -> bool:
    """Say whether a file is a ``G.carpa`` of the present layout, and not compressed."""
    with path.open("rb") as file:
        return file.read(len(MAGICS[0])) == MAGICS[0]


class CarpaView:
    """A language model over word-ids, as a deterministic machine. Threads can share it.

    Attributes:
        start: The history at the beginning of a sentence.
        num_labels: One more than its largest word-id.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
            reader = Reader(file, str(path))

            def skip(size: int) -> memoryview:
                if not 0 <= size <= len(data) - (at := file.tell()):
                    raise reader.error("the language model is cut short; copy it again")
                return data[at : file.seek(at + size)]

            reader.detect_mode()
            reader.expect("<ConstArpaLm>", "<LmInfo>")
            bos, self._eos, self._unk, self._order = (reader.int32() for _ in range(4))
            reader.expect("</LmInfo>", "<LmStates>")
            records = skip(4 * int.from_bytes(reader.raw(9)[1:], "little"))
            reader.expect("</LmStates>", "<LmUnigram>")
            self._unigrams = skip(8 * reader.size()).cast("q")
            reader.expect("</LmUnigram>", "<LmOverflow>")
            self._far = skip(8 * reader.size()).cast("q")
            reader.expect("</LmOverflow>", "</ConstArpaLm>")
        self._fields, self._reals = records.cast("i"), records.cast("f")
        self.start: History = (bos,)[: self._order - 1]
        self.num_labels = len(self._unigrams)
        if not 1 <= self._order <= MAX_ORDER or self._unigram(self._eos) is None:
            raise self._corrupt()

    def step(self, history: History, word: int) -> tuple[float, History]:
        """Return a word's cost and the history after it. An unknown word counts as ``<unk>``."""
        word = word if self._unigram(word) is not None else self._unk
        try:
            cost = -self._log_prob(history, word)
            after = (*history, word)[max(len(history) + 2 - self._order, 0) :]
            while after and self._record(after) is None:
                after = after[1:]
        except IndexError:
            raise self._corrupt() from None
        if not cost > -math.inf:
            raise self._corrupt()
        return cost, after

    def final(self, history: History) -> float:
        """Return the cost of ending the sentence."""
        return self.step(history, self._eos)[0]

    def _log_prob(self, history: History, word: int) -> float:
        backoff = 0.0
        for first in range(len(history)):
            if (record := self._record(history[first:])) is None:
                continue
            if (link := self._link(record, word)) is not None:
                child = self._child(record, link)
                return backoff + self._reals[link if child is None else child]
            backoff += self._reals[record + _BACKOFF]
        record = self._unigram(word)
        return -math.inf if record is None else backoff + self._reals[record]

    def _record(self, words: History) -> int | None:
        record = self._unigram(words[0])
        for word in words[1:]:
            if record is None or (link := self._link(record, word)) is None:
                return None
            record = self._child(record, link)
        return record

    def _unigram(self, word: int) -> int | None:
        is_known = 0 <= word < self.num_labels and self._unigrams[word] > 0
        return self._unigrams[word] - 1 if is_known else None

    def _link(self, record: int, word: int) -> int | None:
        """Return the address of the link to a record's child."""
        first = record + _CHILDREN
        words = self._fields[first : first + 2 * self._fields[record + _NUM_CHILDREN] : 2]
        place = bisect_left(words, word)
        return first + 2 * place + 1 if place < len(words) and words[place] == word else None

    def _child(self, record: int, link: int) -> int | None:
        """Return the record that a link leads to; None if it is a log probability itself."""
        if not (jump := self._fields[link]) & 1:
            return None
        return record + jump // 2 if jump > 0 else self._far[-jump // 2] - 1

    def _corrupt(self) -> FormatError:
        return FormatError(f"{self._path}: the language model is corrupt; copy or make it again")
