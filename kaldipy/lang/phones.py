"""How phones are named: marks of their position in a word, and disambiguation symbols."""

from collections.abc import Iterable, Mapping, Sequence

from kaldipy.io.symbols import SymbolTable

POSITIONS = {"_B": "begin", "_E": "end", "_I": "internal", "_S": "singleton"}


def mark_positions(phones: Sequence[str]) -> list[str]:
    """Mark each phone of a word with its position: ``K AE T`` gives ``K_B AE_I T_E``."""
    if len(phones) == 1:
        return [phones[0] + "_S"]
    return [phones[0] + "_B", *(phone + "_I" for phone in phones[1:-1]), phones[-1] + "_E"]


def strip_position(phone: str) -> str:
    """Remove the mark of a phone's position, if it has one."""
    return phone[:-2] if phone[-2:] in POSITIONS else phone


def has_positions(phones: Iterable[str]) -> bool:
    """Say whether a set of phones tells the positions in a word apart."""
    return {phone[-2:] for phone in phones} >= POSITIONS.keys()


def real_phones(phones: SymbolTable) -> dict[str, int]:
    """Leave epsilon and the disambiguation symbols out of a phone table."""
    return {name: number for name, number in phones.items() if number and not is_disambig(name)}


def is_disambig(name: str) -> bool:
    """Say whether a name in a phone table is that of a disambiguation symbol, such as ``#1``."""
    return name.startswith("#")


def word_boundaries(phones: SymbolTable) -> dict[int, str]:
    """Give each phone-id its line of `word_boundary.int`; empty if phones have no positions."""
    real = real_phones(phones) if has_positions(phones) else {}
    return {number: POSITIONS.get(name[-2:], "nonword") for name, number in real.items()}


def base_names(phones: SymbolTable) -> dict[int, str]:
    """Give each real phone-id the name that a lexicon spells it with."""
    name = strip_position if has_positions(phones) else str
    return {number: name(phone) for phone, number in real_phones(phones).items()}


def made_up_phones(phones: Sequence[int], boundaries: Mapping[int, str]) -> SymbolTable:
    """Name phones ``p1``, ``p2``… The positions of a sound, which come in a run, share one."""
    marks = {role: mark for mark, role in POSITIONS.items()}
    table, base = {"<eps>": 0}, ""
    for phone in phones:
        mark = marks.get(boundaries.get(phone, ""), "")
        if not (base and mark) or base + mark in table:
            base = f"p{phone}"
        table[base + mark] = phone
    return SymbolTable(table, source="the model's numbered phones")
