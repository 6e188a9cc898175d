"""Follow a search's best path cheaply, for a stream that asks after every few frames."""

import numpy as np

from kaldipy.arrays import Ints
from kaldipy.decoder._trellis import Trellis, _trace_back

_STRETCH = 1 << 15  # links searched between looks at whether the old path has been met


class Tracer:
    """Traces back only as far as the path that it found last time."""

    def __init__(self, trellis: Trellis) -> None:
        self._trellis = trellis
        self.forget()

    def forget(self) -> None:
        """Begin an utterance."""
        self._path = np.empty(0, np.int64)  # the numbers of its links, rising
        self._last_link = b""

    def trace(self) -> tuple[Ints, Ints]:
        """Return the word-ids and the input labels of the best path so far."""
        trellis, old = self._trellis, self._path
        trellis._require_tokens()
        pool, newest, end = trellis._pool, trellis._newest, trellis._marks[2]
        links = pool.links[:end]
        if len(old) and links[old[-1] :][:1].tobytes() != self._last_link:
            old = old[:0]  # pruning has renumbered the links
        token, pieces = newest.start + int(np.argmin(pool.cost[newest])), [old[:0]]
        while end:
            start = max(0, end - _STRETCH)
            count = _trace_back(pool.cost, links[start:end], token, pool.spare)
            pieces.append(found := start + pool.spare[:count][::-1].astype(np.int64))
            end = start
            if count:
                token, place = int(links["source"][found[0]]), np.searchsorted(old, found[0])
                if place < len(old) and old[place] == found[0]:
                    pieces.append(old[:place])
                    break
        self._path = np.concatenate(pieces[::-1])
        self._last_link = links[self._path[-1:]].tobytes()
        labels, words = trellis._graph.labels(links["cell"][self._path])
        return words[words != 0], labels[labels != 0]
