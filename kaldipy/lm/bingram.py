"""Julius's binary N-gram: versions 3 to 5 are read, and version 5 is written.

It holds one model of either direction, in base-10 logarithms. Beside a backward model it may
hold forward probabilities for the same bigrams, for the first pass.
"""

import io
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Longs
from kaldipy.errors import FormatError, UsageError
from kaldipy.io.serial import Reader
from kaldipy.io.streams import Name, open_output
from kaldipy.lm.arpa import decode_words, to_log10
from kaldipy.lm.build import MAX_ORDER, Ngrams, build_model, list_levels
from kaldipy.lm.ngram import LN10, LOG_ZERO, NgramModel, longest_matches
from kaldipy.lm.reversal import NgramPair, as_backward

MAGIC = b"julius_bingram_v"
_HEADER_SIZE = 512
_ABSENT = 0xFFFFFFFF
_ABSENT_HIGH_BYTE = 0xFF
_MAX_SHORT_WORDS = 0xFFFE


class _Contents(NamedTuple):
    words: list[bytes]
    is_backward: bool
    orders: list[Ngrams]
    forward_backoff: Doubles | None  # for each word
    forward_log_prob: Doubles | None  # for each bigram


class _Fields:
    """Reads the file's kinds of array, in its byte order and width of word id."""

    def __init__(self, data: bytes, source: str, byte_order: str, word_type: str) -> None:
        self.reader = Reader(io.BufferedReader(io.BytesIO(data)), source, binary=True)
        self.reader.raw(_HEADER_SIZE)
        self._byte_order, self._word_type = byte_order, word_type

    def integers(self, size: int, kind: str = "u4") -> Longs:
        return self.reader.array(self._byte_order + kind, size).astype(np.int64)

    def integer(self, kind: str = "u4") -> int:
        return int(self.integers(1, kind)[0])

    def word_ids(self, size: int) -> Longs:
        return self.integers(size, self._word_type)

    def logs(self, size: int) -> Doubles:
        values = self.reader.array(self._byte_order + "f4", size)
        self.check(not np.isnan(values).any() and values.max(initial=0) < 1e6)
        logs: Doubles = np.multiply(values, LN10, dtype=np.float64)
        return np.maximum(logs, LOG_ZERO, out=logs)

    def optional_logs(self, size: int) -> Doubles | None:
        return self.logs(size) if self.integer() else None

    def indices(self, size: int, *, three_bytes: bool) -> Longs:
        """Read indices, with -1 for none. Those of three bytes are split over two arrays."""
        if not three_bytes:
            values = self.integers(size)
            return np.where(values == _ABSENT, -1, values)
        high, low = self.integers(size, "u1"), self.integers(size, "u2")
        return np.where(high == _ABSENT_HIGH_BYTE, -1, high << 16 | low)

    def spellings(self, size: int) -> list[bytes]:
        words = self.reader.raw(self.integer()).split(b"\0")[:-1]
        self.check(0 < len(words) == size and all(word.split() == [word] for word in words))
        return words

    def check(self, condition: object) -> None:
        if not condition:
            raise self.reader.error("the binary N-gram is corrupt; make it again with mkbingram")

    def spread(self, values: Array, slots: Longs | None, size: int, absent: int) -> Array:
        """Give each of `size` n-grams the value in its slot: files store only those of contexts."""
        if slots is None:
            self.check(len(values) == size)
            return values
        self.check(slots.max(initial=-1) < len(values))
        return np.append(values, absent)[slots]

    def extend(self, contexts: Array, first: Longs, sizes: Longs, last_words: Longs) -> Array:
        """Return n-grams, given the run of `last_words` that follows each context."""
        used = np.flatnonzero((first >= 0) & (sizes > 0))
        used = used[np.argsort(first[used], kind="stable")]
        bounds = np.append(first[used], len(last_words))
        self.check(bounds[0] == 0 and np.array_equal(np.diff(bounds), sizes[used]))
        # Narrow columns, each in one piece: fresh memory is most of what a large model costs.
        ngrams = np.empty((len(last_words), contexts.shape[1] + 1), np.uint32, order="F")
        for place, column in enumerate(contexts.T):
            ngrams[:, place] = np.repeat(column[used].astype(np.uint32), sizes[used])
        ngrams[:, -1] = last_words
        return ngrams


def parse_bingram(stream: io.BufferedReader, source: str, encoding: str | None) -> NgramPair:
    """Read a binary N-gram from an open stream."""
    data = stream.read()
    head = data[:_HEADER_SIZE].split(b"\n")[:2]
    version, layout = head[0].removeprefix(MAGIC), head[-1]
    if version not in (b"3", b"4", b"5"):
        raise FormatError(f"{source}: only versions 3 to 5 of Julius's binary N-gram are known")
    byte_order = "<" if version != b"3" and b"byteorder=LE" in layout else ">"

    def read(word_type: str) -> _Contents:
        fields = _Fields(data, source, byte_order, word_type)
        contents = _read_current(fields) if version == b"5" else _read_old(fields, version == b"4")
        fields.check(all(one.words.max(initial=0) < len(contents.words) for one in contents.orders))
        return contents

    try:
        contents = read("u4" if layout.startswith(b"word=4") else "u2")
    except FormatError:
        if layout.startswith(b"word="):
            raise
        contents = read("u4")  # the oldest files do not say how wide a word id is
    return _build(contents, decode_words(contents.words, source, encoding))


def _read_current(fields: _Fields) -> _Contents:
    order, is_backward, indexed_forward = fields.integer(), fields.integer(), fields.integer("u1")
    fields.check(1 <= order <= MAX_ORDER)
    counts = fields.integers(order).tolist()
    words = fields.spellings(counts[0])
    orders: list[Ngrams] = []
    ngrams, slots = np.arange(len(words))[:, None], None
    for size in counts:
        three_bytes, _ = fields.integers(2, "u1")
        num_runs, num_contexts = fields.integers(2).tolist()
        if orders:
            first = fields.indices(num_runs, three_bytes=bool(three_bytes))
            runs = (first, fields.word_ids(num_runs))
            first, sizes = (fields.spread(values, slots, len(ngrams), 0) for values in runs)
            ngrams = fields.extend(ngrams, first, sizes, fields.word_ids(size))
        if indexed_forward and len(orders) == 1:  # converted from an old file
            ngrams = ngrams[:, ::-1]
        log_prob, stored = fields.logs(size), fields.optional_logs(num_contexts)
        slots = fields.indices(size, three_bytes=True) if fields.integer() else None
        backoff = np.zeros(size) if stored is None else fields.spread(stored, slots, size, 0)
        orders.append(Ngrams(ngrams, log_prob, backoff))
    forward_backoff = fields.optional_logs(counts[0])
    forward_log_prob = fields.optional_logs(counts[1]) if order > 1 else None
    return _Contents(words, bool(is_backward), orders, forward_backoff, forward_log_prob)


def _read_old(fields: _Fields, compacted: bool) -> _Contents:
    """Read what Julius 3 wrote: always a backward trigram, with its bigrams indexed forwards."""
    size, num_bigrams, num_trigrams = fields.integers(3).tolist()
    num_contexts = fields.integer() if compacted else num_bigrams
    words = fields.spellings(size)
    log_prob, forward_backoff, backoff = (fields.logs(size) for _ in range(3))
    unigrams = Ngrams(np.arange(size)[:, None], log_prob, backoff)

    runs = (fields.indices(size, three_bytes=False), fields.word_ids(size))
    pairs = fields.extend(unigrams.words, *runs, fields.word_ids(num_bigrams))[:, ::-1]
    forward_log_prob, log_prob = fields.logs(num_bigrams), fields.logs(num_bigrams)
    slots = fields.indices(num_bigrams, three_bytes=True) if compacted else None
    bigrams = Ngrams(
        pairs, log_prob, fields.spread(fields.logs(num_contexts), slots, num_bigrams, 0)
    )

    runs = (fields.indices(num_contexts, three_bytes=compacted), fields.word_ids(num_contexts))
    first, sizes = (fields.spread(values, slots, num_bigrams, 0) for values in runs)
    triples = fields.extend(pairs, first, sizes, fields.word_ids(num_trigrams))
    trigrams = Ngrams(triples, fields.logs(num_trigrams), np.zeros(num_trigrams))
    return _Contents(words, True, [unigrams, bigrams, trigrams], forward_backoff, forward_log_prob)


def _build(contents: _Contents, words: list[str]) -> NgramPair:
    main = build_model(words, contents.orders)
    if not contents.is_backward:
        return NgramPair.of(main)
    if contents.forward_backoff is None or contents.forward_log_prob is None:
        return NgramPair.of(None, as_backward(main))
    unigrams, bigrams = contents.orders[:2]
    log_prob = unigrams.log_prob.copy()
    if min(main.bos, main.eos) >= 0:  # read forwards, it is the other marker that is predicted
        log_prob[main.eos] = log_prob[[main.bos, main.eos]].max()
    forward = [
        Ngrams(unigrams.words, log_prob, contents.forward_backoff),
        bigrams._replace(words=bigrams.words[:, ::-1], log_prob=contents.forward_log_prob),
    ]
    return NgramPair.of(build_model(words, forward), as_backward(main))


def write_bingram(pair: NgramPair, name: Name, *, encoding: str = "utf-8") -> None:
    """Write a file for Julius 4. Beyond 65,534 words, it needs ``--enable-words-int``."""
    model = pair.main
    wide = len(model.words) > _MAX_SHORT_WORDS
    width, word_type = ("4byte(int)", "<u4") if wide else ("2byte(unsigned short)", "<u2")
    header = MAGIC + f"5\nword={width} byteorder=LE\nwritten by kaldipy\n".encode()
    try:
        words = b"".join(word.encode(encoding) + b"\0" for word in model.words)
    except (UnicodeError, LookupError) as error:
        raise UsageError(f"cannot write the words in {encoding} ({error}); try utf-8") from None
    parts = [header.ljust(_HEADER_SIZE, b"\0"), _integers(model.order, pair.is_backward), b"\0"]
    parts += [_integers(*model.counts, len(words)), words]
    for order, level in enumerate(list_levels(model), 1):
        num_runs = model.counts[order - 2] if order > 1 else 0
        parts += [b"\0\0", _integers(num_runs, len(level.word))]  # plain, four-byte indices
        if order > 1:
            sizes = np.bincount(level.context, minlength=num_runs)
            first = np.where(sizes > 0, np.cumsum(sizes) - sizes, _ABSENT).astype("<u4")
            parts += [first.tobytes(), np.append(sizes, level.word).astype(word_type).tobytes()]
        backoff = level.backoff if order < max(model.order, 2) else None
        parts += [_logs(level.log_prob), _optional_logs(backoff), _integers(0)]
    parts += map(_optional_logs, _forward_part(model, pair.helper))
    with open_output(name) as stream:
        stream.writelines(parts)


def _forward_part(
    main: NgramModel, forward: NgramModel | None
) -> tuple[Array | None, Array | None]:
    """Return the forward back-off weights, and the forward score of each backward bigram."""
    if forward is None or main.order < 2:
        return None, None
    bigrams = main.nodes(2)
    earlier, later = main.tables.word[bigrams], main.parents()[bigrams] - 1
    log_prob = longest_matches(forward.tables, earlier + 1, later)[0]
    return forward.tables.backoff[forward.nodes(1)], log_prob


def _integers(*values: int) -> bytes:
    return np.array(values, "<u4").tobytes()


def _logs(values: Array) -> bytes:
    return to_log10(values).astype("<f4").tobytes()


def _optional_logs(values: Array | None) -> bytes:
    return _integers(0) if values is None else _integers(1) + _logs(values)
