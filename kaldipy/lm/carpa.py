"""Kaldi's ``G.carpa``: a trie of records in one int32 array, over the ids of a word table.

A record is a log probability, a back-off weight, a number of children, and a (word, link) pair
for each child. An even link is the child's log probability itself. An odd one leads to the
child's record: ``link // 2`` places further on, or if negative through a table of far addresses.
"""

import io
from dataclasses import replace

import numpy as np

from kaldipy.arrays import Array, Ints, Longs
from kaldipy.errors import LimitError, UsageError
from kaldipy.io.serial import Reader, Writer, write_object
from kaldipy.io.streams import Name
from kaldipy.lm.build import MAX_ORDER, Level, assemble, checked, renumber
from kaldipy.lm.ngram import NgramModel

MAGICS = (b"\0B<ConstArpaLm>", b"\0B\x04")
_HEAD = 3  # the fields of a record before its children
_MAX_LINK = 2**30 - 1
_MAX_LABEL = 100_000_000  # the file has eight bytes for every id up to the largest


def parse_carpa(stream: io.BufferedReader, source: str) -> NgramModel:
    """Read a model from an open stream. Its words are numbers until a word table names them."""
    reader = Reader(stream, source)
    reader.detect_mode()
    read = _read_untagged if reader.peek_byte() == b"\x04" else _read_tagged
    (*special, order), records, unigrams, far = read(reader)
    labels = np.flatnonzero(unigrams)
    if not 1 <= order <= MAX_ORDER or len(labels) == 0:
        raise reader.error("not a language model, or a corrupt one")
    word_of = np.full(len(unigrams) + 1, -1, np.int32)  # the last stands for all others
    word_of[labels] = np.arange(len(labels))
    try:
        levels = _walk(records, unigrams[labels] - 1, far - 1, word_of, order)
    except IndexError:
        raise reader.error("the language model's index is corrupt; make it again") from None
    model = assemble([str(label) for label in labels.tolist()], levels)
    bos, eos, unk = word_of[np.clip(special, -1, len(unigrams))].tolist()
    return checked(replace(model, bos=bos, eos=eos, unk=unk, numbered=True), source)


def _read_tagged(reader: Reader) -> tuple[list[int], Ints, Longs, Longs]:
    reader.expect("<ConstArpaLm>", "<LmInfo>")
    info = [reader.int32() for _ in range(4)]
    reader.expect("</LmInfo>", "<LmStates>")
    records = reader.array("<i4", int(_sized(reader, "<i8", 1)[0]))
    reader.expect("</LmStates>", "<LmUnigram>")
    unigrams = reader.array("<i8", reader.size())
    reader.expect("</LmUnigram>", "<LmOverflow>")
    far = reader.array("<i8", reader.size())
    reader.expect("</LmOverflow>", "</ConstArpaLm>")
    return info, records, unigrams, far


def _read_untagged(reader: Reader) -> tuple[list[int], Ints, Longs, Longs]:
    """Read Kaldi's older layout, which has no tokens."""
    info = [reader.int32() for _ in range(4)]
    records, unigrams, far = (_sized(reader, kind, reader.size()) for kind in ("<i4", "<i8", "<i8"))
    return info, records, unigrams, far


def _sized(reader: Reader, dtype: str, size: int) -> Array:
    """Read numbers that each follow a byte with their width."""
    return reader.array(np.dtype([("width", "u1"), ("value", dtype)]), size)["value"].copy()


def _walk(records: Ints, address: Longs, far: Longs, word_of: Ints, order: int) -> list[Level]:
    """Read the trie breadth first. A link that leads astray raises `IndexError`."""
    reals, size = records.view(np.float32), len(address)
    levels = [Level(np.zeros(size, np.int32), np.arange(size), reals[address], reals[address + 1])]
    owners = np.arange(size)  # the n-grams of the last level that have a record
    room = len(records) // 2  # bounds the memory that shared records could claim
    for _ in range(1, order):
        fan_out = records[address + 2]
        room -= int(fan_out.sum())
        if room < 0 or fan_out.min(initial=0) < 0:
            raise IndexError
        pairs = _pair_addresses(address, fan_out)
        word, link = word_of[records[pairs]], records[pairs + 1]
        if word.min(initial=0) < 0:
            raise IndexError
        context = np.repeat(owners, fan_out)
        owners, home = np.flatnonzero(link & 1), np.repeat(address, fan_out)
        jump = link[owners].astype(np.int64)
        address = home[owners] + jump // 2
        address[jump < 0] = far[-jump[jump < 0] // 2]
        log_prob, backoff = link.view(np.float32), np.zeros(len(link), np.float32)
        log_prob[owners], backoff[owners] = reals[address], reals[address + 1]
        levels.append(Level(context, word, log_prob, backoff))
    if not all(np.isfinite(column).all() for level in levels for column in level[2:]):
        raise IndexError
    return levels


def _pair_addresses(address: Longs, fan_out: Array) -> Longs:
    """Return where each (word, link) pair of the records at `address` lies."""
    before = np.cumsum(fan_out) - fan_out
    return np.repeat(address + _HEAD - 2 * before, fan_out) + np.arange(0, 2 * fan_out.sum(), 2)


def write_carpa(model: NgramModel, labels: Ints, name: Name) -> None:
    """Write Kaldi's format. `labels` has each word's id in the word table, or -1 to drop it."""
    if min(model.bos, model.eos) < 0 or min(labels[model.bos], labels[model.eos]) <= 0:
        raise UsageError("G.carpa needs <s> and </s> in both the model and the word table")
    if labels.max() > _MAX_LABEL:
        raise LimitError(f"G.carpa takes word ids up to {_MAX_LABEL:,}, not {labels.max():,}")
    used = np.unique(labels[labels >= 0])
    new_ids = np.where(labels >= 0, np.searchsorted(used, labels), -1)
    model = renumber(model, new_ids, [str(label) for label in used.tolist()])
    records, address = _lay_out(model, used)
    unigrams = np.zeros(used[-1] + 1, "<i8")
    unigrams[used] = address[model.nodes(1)] + 1

    def write(writer: Writer) -> None:
        writer.token("<ConstArpaLm>", "<LmInfo>")
        for word in (model.bos, model.eos, model.unk):
            writer.int32(int(used[word]) if word >= 0 else -1)
        writer.int32(model.order)
        writer.token("</LmInfo>", "<LmStates>")
        writer.raw(b"\x08" + len(records).to_bytes(8, "little"))
        writer.raw(records)
        writer.token("</LmStates>", "<LmUnigram>")
        writer.int32(len(unigrams))
        writer.raw(unigrams)
        writer.token("</LmUnigram>", "<LmOverflow>")
        writer.int32(0)
        writer.token("</LmOverflow>", "</ConstArpaLm>")

    write_object(name, write)


def _lay_out(model: NgramModel, labels: Ints) -> tuple[Ints, Longs]:
    """Return the records in depth-first order, and each state's address among them."""
    tables, parents = model.tables, model.parents()
    fan_out = np.diff(tables.children).astype(np.int64)
    sizes = np.where((fan_out > 0) | (tables.backoff != 0), _HEAD + 2 * fan_out, 0)
    sizes[0], sizes[model.nodes(1)] = 0, _HEAD + 2 * fan_out[model.nodes(1)]
    address = _depth_first_addresses(model, sizes, parents)
    records = np.zeros(sizes.sum(), "<i4")
    stored = np.flatnonzero(sizes)
    records[address[stored]] = tables.log_prob[stored].view(np.int32)
    records[address[stored] + 1] = tables.backoff[stored].view(np.int32)
    records[address[stored] + 2] = fan_out[stored]

    jumps = address[stored] - address[parents[stored]]
    if jumps[model.counts[0] :].max(initial=0) > _MAX_LINK:
        raise LimitError("one word starts too many n-grams for G.carpa; use copy-lm instead")
    links = tables.log_prob.view(np.int32) & ~1
    links[stored] = 2 * jumps + 1
    pairs, longer = _pair_addresses(address[1:], fan_out[1:]), slice(model.nodes(1).stop, None)
    records[pairs], records[pairs + 1] = labels[tables.word[longer]], links[longer]
    return records, address


def _depth_first_addresses(model: NgramModel, sizes: Longs, parents: Ints) -> Longs:
    """Place each record after its parent's, and after its elder siblings with all below them."""
    levels = [model.nodes(order) for order in range(1, max(model.order, 2))]
    with_descendants = sizes.copy()
    for nodes in reversed(levels):
        np.add.at(with_descendants, parents[nodes], with_descendants[nodes].copy())
    before = np.cumsum(with_descendants) - with_descendants
    address = np.zeros_like(sizes)
    for nodes in levels:
        parent = parents[nodes]
        elder = before[nodes] - before[model.tables.children[parent]]
        address[nodes] = address[parent] + sizes[parent] + elder
    return address
