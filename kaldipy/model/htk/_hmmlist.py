"""The HMMList, which maps logical names such as ``a-k+i`` to physical HMMs: text and binary."""

import bisect
import struct
from collections.abc import Iterator, Mapping
from itertools import zip_longest

from kaldipy.io.text import JAPANESE, decode_text, split_lines
from kaldipy.model.htk._bytes import Cursor
from kaldipy.model.htk.model import Hmm, HmmSet, central_phone

MAGIC = b"\0\0\0\0"


def parse_hmm_list(data: bytes, source: str) -> dict[str, str]:
    """Parse the contents of the file `source`, and give each logical name's physical name."""
    if data.startswith(MAGIC):
        return _parse_binary(Cursor(data, source, "<"))
    names: dict[str, str] = {}
    for line in split_lines(decode_text(data, source, encoding=JAPANESE), source):
        fields = line.text.replace('"', "").split()
        if not 1 <= len(fields) <= 2:
            raise line.error("expected a logical name, and perhaps its physical name")
        if names.setdefault(fields[0], fields[-1]) != fields[-1]:
            raise line.error(f"{fields[0]} is already mapped to {names[fields[0]]}; remove one")
    return names


def _parse_binary(cursor: Cursor) -> dict[str, str]:
    """Only the leaves of the search tree matter. The sets of states after them are derived."""
    _, num_nodes, num_leaves = cursor.fields("3I")
    cursor.raw(12 * num_nodes)
    names = {}
    for _ in range(num_leaves):
        cursor.raw(5)  # a flag, and the length of the name
        logical = cursor.string()
        cursor.raw(4)
        names[logical] = cursor.string()
    return names


def format_binary_list(names: Mapping[str, str], model: HmmSet) -> Iterator[bytes]:
    """Give the contents of a binary list: one index of the names, and one of sets of states."""
    yield MAGIC
    yield from _index({name: b"\0" + _string(name) + _string(names[name]) for name in names})
    groups: dict[str, list[Hmm]] = {}
    for logical, physical in reversed(list(names.items())):
        for group in {logical.partition("+")[0], logical.split("-", 1)[-1], central_phone(logical)}:
            groups.setdefault(group, []).append(model.hmms[physical])
    yield from _index({name: _string(name) + _state_sets(groups[name], model) for name in groups})


def _state_sets(hmms: list[Hmm], model: HmmSet) -> bytes:
    """What Julius scores while a context is unknown: in each place, the states of all the HMMs."""
    longest = max(hmms, key=lambda hmm: len(hmm.states))
    places = zip_longest(*(hmm.states for hmm in hmms))
    sets = [[], *([s for s in dict.fromkeys(place) if s is not None] for place in places), []]
    header = struct.pack("<iH", len(model.matrices) - 1 - longest.matrix, len(sets))  # last first
    return header + b"".join(struct.pack(f"<H{len(ids)}i", len(ids), *ids) for ids in sets)


def _string(text: str) -> bytes:
    return struct.pack("<i", len(text.encode()) + 1) + text.encode() + b"\0"


def _index(records: Mapping[str, bytes]) -> Iterator[bytes]:
    """A search tree that branches on single bits of the names, and then the records in order."""
    names = sorted(records)
    nodes = _bit_tree([name.encode() for name in names])
    yield struct.pack("<2i", len(nodes), len(names))
    for column in zip(*nodes):
        yield struct.pack(f"<{len(column)}i", *column)
    yield from (records[name] for name in names)


def _bit_tree(names: list[bytes]) -> list[list[int]]:
    """Nodes in preorder: the children for 0 and 1 and the bit to test, or -1, -1 and a leaf."""
    width = max(map(len, names))
    keys = [int.from_bytes(name.ljust(width, b"\0")) for name in names]
    nodes: list[list[int]] = []
    pending = [(0, len(keys), [0], 0)]  # a run of keys, and where its node's number belongs
    while pending:
        begin, end, parent, side = pending.pop()
        parent[side] = len(nodes)
        nodes.append(node := [-1, -1, begin])
        if end - begin > 1:
            below = (keys[begin] ^ keys[end - 1]).bit_length() - 1
            node[2] = 8 * width - 1 - below
            middle = bisect.bisect_left(keys, keys[end - 1] >> below << below, begin, end)
            pending += [(middle, end, node, 1), (begin, middle, node, 0)]
    return nodes
