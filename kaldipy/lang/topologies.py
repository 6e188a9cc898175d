"""The HMM topology of a new lang folder: Kaldi's usual one, or one from a template."""

import re
from collections.abc import Sequence

from kaldipy.errors import FormatError, MismatchError
from kaldipy.hmm.topology import HmmState, Topology
from kaldipy.io.serial import Reader
from kaldipy.io.streams import Name, describe
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.text import read_text
from kaldipy.lang.phones import real_phones, strip_position

_PHONE_LIST = re.compile(r"(?<=<ForPhones>)[^<]*")
_COMMENT = re.compile(r"^\s*#.*", re.MULTILINE)


def default_topology(
    speech: Sequence[int], silence: Sequence[int], speech_states: int, silence_states: int
) -> Topology:
    """Give speech a chain of states, and silence states that may come in any order in between."""
    last = silence_states - 1
    free = [range(last)] + [range(1, last + 1)] * (last - 1) if last else []
    inner = [HmmState(n, n, tuple((to, 1 / last) for to in free[n])) for n in range(last)]
    return Topology.from_entries(
        [
            (speech, [*map(_stay_or_go_on, range(speech_states)), HmmState()]),
            (silence, [*inner, _stay_or_go_on(last), HmmState()]),
        ]
    )


def _stay_or_go_on(state: int) -> HmmState:
    return HmmState(state, state, ((state, 0.75), (state + 1, 0.25)))


def read_topology_template(
    name: Name, phones: SymbolTable, speech: Sequence[int], silence: Sequence[int]
) -> Topology:
    """Read a `topo` file that may have comment lines, and may name the phones of its entries.

    ``<ForPhones>`` takes phone-ids, the names of phones, and the words ``NONSILENCEPHONES`` and
    ``SILENCEPHONES``, which stand for those of their kind that no entry names.
    """
    source, text = describe(name), _COMMENT.sub("", read_text(name))
    by_name: dict[str, list[int]] = {}
    for phone, number in real_phones(phones).items():
        for spelling in {phone, strip_position(phone)}:
            by_name.setdefault(spelling, []).append(number)
    by_name |= {str(number): [number] for number in (*speech, *silence)}
    words = " ".join(_PHONE_LIST.findall(text)).split()
    named = {number for word in words for number in by_name.get(word, ())}
    by_name["NONSILENCEPHONES"] = [number for number in speech if number not in named]
    by_name["SILENCEPHONES"] = [number for number in silence if number not in named]
    if unknown := [word for word in words if word not in by_name]:
        raise FormatError(f"{source}: {unknown[0][:40]} is not a phone of the dictionary")

    def numbered(match: re.Match[str]) -> str:
        return " " + "".join(f"{number} " for word in match[0].split() for number in by_name[word])

    text = re.sub(r"\s", " ", _PHONE_LIST.sub(numbered, text))  # no-break spaces too
    topology = Topology.read(Reader.from_bytes(text.encode(), source))
    if missing := {*speech, *silence}.difference(topology.phones):
        raise MismatchError(
            f"{source} has no HMM for {phones.symbol(min(missing))}; "
            "list it, or NONSILENCEPHONES and SILENCEPHONES, under <ForPhones>"
        )
    return topology
