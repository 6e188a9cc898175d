"""Tree roots (``roots.int``): sets of phones that share a root, and the monophone tree."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kaldipy.hmm.topology import MAX_PHONE, Topology
from kaldipy.io.streams import Name
from kaldipy.io.text import Line, read_lines
from kaldipy.tree.context import ContextDependency, TreeError
from kaldipy.tree.nodes import NO_ANSWER, PDF_CLASS, NodeBuilder


class Root(NamedTuple):
    """Phones whose pdfs grow from one root, and so may be tied."""

    phones: Sequence[int]
    shared: bool = True  # one root for all pdf-classes, rather than one each
    split: bool = True  # whether the root may be split at all


def read_roots(name: Name) -> list[Root]:
    """Read lines such as ``shared split 6 7 8 9``: a lang folder's `phones/roots.int`."""
    roots = []
    for line in read_lines(name):
        fields = line.fields
        kinds = [field.removeprefix("not-") for field in fields[:2]]
        if kinds != ["shared", "split"] or not fields[2:]:
            raise line.error("expected shared or not-shared, split or not-split, then phone-ids")
        roots.append(Root(_phones(line, fields[2:]), fields[0] == "shared", fields[1] == "split"))
    return roots


def read_phone_sets(name: Name) -> list[list[int]]:
    """Read a set of phone-ids from each line, as in `phones/sets.int` or a list of questions."""
    return [_phones(line, line.fields) for line in read_lines(name)]


def _phones(line: Line, fields: list[str]) -> list[int]:
    phones = sorted(map(line.integer, fields))
    if phones[0] < 0 or phones[-1] > MAX_PHONE or len(set(phones)) < len(phones):
        raise line.error(f"phone-ids run from 0 to {MAX_PHONE}, and none may be repeated")
    return phones


def check_disjoint(phone_sets: Sequence[Iterable[int]]) -> None:
    """Refuse sets that are missing, empty or overlapping."""
    if not phone_sets or not all(phone_sets):
        raise TreeError("there must be sets of phones, and none may be empty")
    phone, count = Counter(phone for phones in phone_sets for phone in phones).most_common(1)[0]
    if count > 1:
        raise TreeError(f"phone {phone} is in {count} sets; list it only once")


def monophone_tree(
    topology: Topology, phone_sets: Sequence[Sequence[int]] | None = None
) -> ContextDependency:
    """Make the tree with no context. The phones of each set share their pdfs."""
    sets = [[phone] for phone in topology.phones] if phone_sets is None else phone_sets
    roots = [Root(phones, shared=False, split=False) for phones in sets]
    return tree_of_roots(roots, topology, 1, 0)


def tree_of_roots(
    roots: Sequence[Root], topology: Topology, context_width: int, central_position: int
) -> ContextDependency:
    """Make the tree whose leaves are the roots, numbered in order."""
    check_disjoint([root.phones for root in roots])
    if missing := set(topology.phones).difference(*(root.phones for root in roots)):
        raise TreeError(f"phone {min(missing)} is in the topology but in no root or set of phones")
    builder = NodeBuilder()
    pdfs = iter(range(len(roots) * 2 * max(map(len, topology.hmms))))

    def add(group: Sequence[Root]) -> int:
        if len(group) == 1 and group[0].shared:
            return builder.leaf(next(pdfs))
        if len(group) == 1:
            num_classes = max(map(topology.num_pdf_classes, group[0].phones))
            return builder.table(PDF_CLASS, [builder.leaf(next(pdfs)) for _ in range(num_classes)])
        if all(len(root.phones) == 1 for root in group):
            nodes = {root.phones[0]: add([root]) for root in group}
            children = [nodes.get(phone, NO_ANSWER) for phone in range(max(nodes) + 1)]
            return builder.table(central_position, children)
        first, second = group[: len(group) // 2], group[len(group) // 2 :]
        phones = [phone for root in first for phone in root.phones]
        return builder.split(central_position, phones, add(first), add(second))

    add(roots)
    return ContextDependency(context_width, central_position, builder.finish())
