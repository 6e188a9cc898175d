"""HTK word networks in Standard Lattice Format, as HParse and HBuild write them."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from kaldipy.io.text import Line, split_lines
from kaldipy.lm.grammar.acceptor import NO_LABEL, Acceptor, AcceptorArc, GrammarError
from kaldipy.lm.grammar.core import Grammar, WordLabels

_FIELD = re.compile(r"""(?<!\S)(\w+)=("(?:[^"\\]|\\.)*"(?!\S)|'(?:[^'\\]|\\.)+'(?!\S)|\S*)""")
_ESCAPE = re.compile(rb"\\(?:([0-3][0-7][0-7])|(.))")
_SHORT_NAMES = {"WORD": "W", "START": "S", "END": "E", "language": "l", "LINKS": "L", "NODES": "N"}

_Entry = tuple[Line, dict[str, str]]


def parse_slf(text: str, source: str = "network") -> Grammar:
    """Compile a network with its words on nodes or on links. ``l=`` scores become costs."""
    header, nodes, links = _sort_lines(split_lines(text, source))
    if len(links) < int(header.get("L", 0)):
        raise GrammarError(f"{source} is truncated: it has {len(links)} of {header['L']:.0f} links")
    labels, network = WordLabels(), Acceptor()
    states = {node: network.add_state() for node in nodes}

    def connect(state: int, words: list[str | None], node: int, cost: float) -> None:
        spoken = [labels[word] for word in words if word and word != "!NULL"] or [NO_LABEL]
        for label in spoken[:-1]:
            between = network.add_state()
            network.arcs[state].append(AcceptorArc(label, between))
            state = between
        network.arcs[state].append(AcceptorArc(spoken[-1], states[node], cost))

    entered, left = set(), set()
    for line, fields in links:
        start, end = (line.integer(fields.get(key, "")) for key in "SE")
        if start not in nodes or end not in nodes:
            raise line.error("this link joins a node that no I= line defines")
        cost = _cost(line, fields, header.get("base", math.e))
        connect(states[start], [fields.get("W"), nodes[end]], end, cost)
        left.add(start)
        entered.add(end)
    for node in nodes:
        if header["start"] == node if "start" in header else node not in entered:
            connect(0, [nodes[node]], node, 0.0)
        if header["end"] == node if "end" in header else node not in left:
            network.final[states[node]] = 0.0
    name = Path(source).stem
    return Grammar.compile(name, labels.categories(name), network)


def _sort_lines(
    lines: Iterable[Line],
) -> tuple[dict[str, float], dict[int, str | None], list[_Entry]]:
    """Return the header's numbers, each node's word, and the links."""
    header: dict[str, float] = {}
    nodes, links = {}, []
    for line in lines:
        if line.text.startswith("#"):
            continue
        pairs = _FIELD.findall(line.text)
        fields = {_SHORT_NAMES.get(key, key): _unquote(value, line) for key, value in pairs}
        if not fields:
            raise line.error("expected fields such as I=0 W=yes")
        if "SUBLAT" in fields or {"I", "L"} <= fields.keys():
            raise line.error("sub-networks are not supported; expand them with HBuild -x")
        if "I" in fields:
            nodes[line.integer(fields["I"])] = fields.get("W")
        elif "J" in fields:
            links.append((line, fields))
        else:
            header |= {
                key: line.integer(fields[key]) for key in ("L", "start", "end") if key in fields
            }
            header |= {"base": line.real(fields["base"])} if "base" in fields else {}
    return header, nodes, links


def _unquote(value: str, line: Line) -> str:
    """Undo HTK's quoting, which writes bytes outside ASCII as octal escapes."""
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
        value = value[1:-1]
    data = _ESCAPE.sub(lambda found: found[2] or bytes([int(found[1], 8)]), value.encode())
    try:
        return data.decode()
    except UnicodeError:
        raise line.error(f"{value} is not UTF-8; write the network with NONUMESCAPES=T") from None


def _cost(line: Line, fields: dict[str, str], base: float) -> float:
    """Base 0 means that scores are probabilities, not logarithms."""
    if "l" not in fields:
        return 0.0
    score = line.real(fields["l"])
    try:
        cost = -score * math.log(base) if base else -math.log(score)
    except ValueError:
        cost = math.nan
    if not abs(cost) < 1e30:
        raise line.error(f"l={fields['l']} is no probability in base {base:g}")
    return cost
