"""The two files of a lang folder that tell where words begin and end among the phones."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from kaldipy.arrays import Bytes
from kaldipy.errors import FormatError, MismatchError
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.streams import Name, describe
from kaldipy.io.text import read_lines

WordBoundaries: TypeAlias = Mapping[int, str]
"""By phone-id: ``nonword``, ``begin``, ``internal``, ``end`` or ``singleton``."""

AlignLexicon: TypeAlias = Mapping[int, Sequence[tuple[int, tuple[int, ...]]]]
"""By word-id, 0 for a pause: the label to write and the phone-ids, for each pronunciation."""

PAUSE, INSIDE, CLOSING = range(3)
_ROLES = {
    "nonword": PAUSE,
    "begin": INSIDE,
    "internal": INSIDE,
    "end": CLOSING,
    "singleton": CLOSING,
}


def read_word_boundaries(name: Name) -> WordBoundaries:
    """Read ``phones/word_boundary.int``."""
    boundaries = {}
    for line in read_lines(name):
        if len(line.fields) != 2 or line.fields[1] not in _ROLES:
            raise line.error(f"expected a phone-id and one of {', '.join(_ROLES)}")
        boundaries[line.integer(line.fields[0])] = line.fields[1]
    return boundaries


def read_align_lexicon(name: Name) -> AlignLexicon:
    """Read ``phones/align_lexicon.int``."""
    lexicon: dict[int, list[tuple[int, tuple[int, ...]]]] = {}
    for line in read_lines(name):
        if len(line.fields) < 2:
            raise line.error("expected a word-id, the id to write for it, and phone-ids")
        word, label, *phones = map(line.integer, line.fields)
        entries, entry = lexicon.setdefault(word, []), (label, tuple(phones))
        if (word or phones) and entry not in entries:
            entries.append(entry)
    if not lexicon:
        raise FormatError(f"{describe(name)} is empty; give phones/align_lexicon.int")
    return lexicon


def phone_roles(transitions: TransitionModel, boundaries: WordBoundaries) -> Bytes:
    """Return, by phone-id, whether the phone is a `PAUSE`, `INSIDE` a word or `CLOSING` one."""
    phones = transitions.topology.phones
    if missing := set(phones) - set(boundaries):
        raise MismatchError(
            f"the word boundaries lack the model's phone {min(missing)}; use its own lang folder"
        )
    roles = np.zeros(max(phones) + 1, np.uint8)
    roles[list(phones)] = [_ROLES[boundaries[phone]] for phone in phones]
    return roles
