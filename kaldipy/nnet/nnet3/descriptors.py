"""Descriptors, such as ``Append(Offset(input, -1), input)``, which say what a node reads."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce

from kaldipy.nnet.nnet3.steps import (
    MAX_CONTEXT,
    MAX_DIM,
    Context,
    Expression,
    NetworkError,
    Operation,
    Step,
    append,
    constant,
    product,
)

MAX_DEPTH = 50
"""How deeply descriptors may nest."""

# Their arguments: a descriptor, an integer, a real number or the name of an index.
_FORMS = {
    "Append": "d+",
    "Sum": "d+",
    "Switch": "d+",
    "Failover": "dd",
    "IfDefined": "d",
    "Offset": "dii?",
    "Round": "di",
    "ReplaceIndex": "dxi",
    "Scale": "[ri]d",
    "Const": "[ri]i",
}
_TOKEN = re.compile(r"[(),]|[^\s(),]+")
_NAME = re.compile(r"[A-Za-z_][\w.-]*")


@dataclass(frozen=True)
class Descriptor:
    """A function and its arguments, or the name of a node alone."""

    name: str
    parts: tuple[Descriptor, ...] = ()
    numbers: tuple[float, ...] = ()

    @classmethod
    def parse(cls, text: str) -> Descriptor:
        tokens = [")", *reversed(_TOKEN.findall(text))]
        descriptor = _parse(tokens, 0)
        if tokens != [")"]:
            raise NetworkError("its descriptor's brackets do not match")
        return descriptor

    @property
    def is_node(self) -> bool:
        return not (self.parts or self.numbers)

    @property
    def modulus(self) -> int:
        """The least shift in time that leaves it the same."""
        own = len(self.parts) if self.name == "Switch" else 1
        if self.name == "Round" and self.parts:
            own = int(self.numbers[0])
        return math.lcm(own or 1, *(part.modulus for part in self.parts))

    def nodes(self, *, optional: bool) -> Iterator[str]:
        """List the nodes that it cannot do without, and with `optional` the others too."""
        if self.is_node:
            yield self.name
        skipped = not optional and self.name in ("IfDefined", "Failover")
        for part in self.parts[skipped:]:
            yield from part.nodes(optional=optional)

    def dim(self, dims: Mapping[str, int]) -> int:
        """Count its columns, given those of each node."""
        if self.is_node:
            if self.name not in dims:
                raise NetworkError(f"it reads {self.name[:40]}, which is no node")
            return dims[self.name]
        widths = [part.dim(dims) for part in self.parts] or [int(self.numbers[1])]
        if self.name != "Append" and len(set(widths)) > 1:
            raise NetworkError(f"the parts of its {self.name} differ in dimension")
        if not 0 < (dim := sum(widths) if self.name == "Append" else widths[0]) <= MAX_DIM:
            raise NetworkError(f"it has {dim} columns, outside 1 to {MAX_DIM}")
        return dim


def _parse(tokens: list[str], depth: int) -> Descriptor:
    """Take one descriptor from the end of the tokens, which are in reverse."""
    if depth > MAX_DEPTH:
        raise NetworkError(f"its descriptor nests more than {MAX_DEPTH} deep")
    name = tokens.pop()
    if not tokens or not _NAME.fullmatch(name):
        raise NetworkError(f"its descriptor has {name[:30]!r} in place of a name")
    if tokens[-1] != "(":
        return Descriptor(name)
    if name not in _FORMS:
        raise NetworkError(f"its descriptor {name[:30]} is not one of {', '.join(_FORMS)}")
    parts, numbers, form = [], [], ""
    while (mark := tokens.pop()) == ("," if form else "(") and len(tokens) > 1:
        if name == "ReplaceIndex" and form == "d" and tokens[-1] in ("t", "x"):
            numbers.append(float(tokens.pop() == "x"))
            form += "x"
        elif _NAME.fullmatch(tokens[-1]):
            parts.append(_parse(tokens, depth + 1))
            form += "d"
        else:
            numbers.append(_number(tokens.pop()))
            form += "i" if numbers[-1].is_integer() else "r"
    if mark != ")" or not tokens or not re.fullmatch(_FORMS[name], form):
        raise NetworkError(f"its {name} has the wrong arguments")
    if name == "Round" and not 1 <= numbers[0] <= MAX_CONTEXT:
        raise NetworkError(f"its Round's period is outside 1 to {MAX_CONTEXT}")
    return Descriptor(name, tuple(parts), tuple(numbers))


def _number(word: str) -> float:
    try:
        if abs(number := float(word)) < 1e30:
            return number
    except ValueError:
        pass
    raise NetworkError(f"its descriptor has {word[:30]!r} in place of a number")


class Evaluator:
    """Turns descriptors into expressions, given those of the nodes that they cannot do without."""

    def __init__(self, dims: Mapping[str, int]) -> None:
        self.values: dict[str, Expression] = {}
        self._dims = dims
        self._postponed: list[tuple[Descriptor, Step, Step | None]] = []

    def __call__(self, descriptor: Descriptor) -> Expression:
        if descriptor.is_node:
            return self.values[descriptor.name]
        name, numbers = descriptor.name, descriptor.numbers
        if name in ("IfDefined", "Failover"):
            return self._optional(*descriptor.parts)
        parts = [self(part) for part in descriptor.parts]
        match name:
            case "Append":
                return append(parts)
            case "Sum":
                return reduce(Expression.__add__, parts)
            case "Scale":
                return parts[0].scaled(numbers[0])
            case "Const":
                return constant(int(numbers[1]), numbers[0])
            case "Switch":
                return _in_turn([part.stored() for part in parts])
            case "Offset" if not any(numbers[1:]):
                return parts[0].shifted(int(numbers[0]))
            case "Round" | "ReplaceIndex" if parts[0].context == Context() and (
                name == "Round" or not numbers[0]
            ):
                return parts[0]  # an i-vector, which the caller gives for every frame
            case "Round":
                rows = parts[0].stored()
                return _in_turn([rows.shifted(-back) for back in range(int(numbers[0]))])
        raise NetworkError(
            f"its {name} moves the x index or fixes the time of features, which is not supported"
        )

    def close_loops(self) -> None:
        """Evaluate the optional descriptors, now that all nodes have values."""
        while self._postponed:
            descriptor, step, presence = self._postponed.pop()
            step.input = self(descriptor)
            if presence:
                presence.input = step.output().scaled(0.0, 1.0)

    def _optional(self, wanted: Descriptor, otherwise: Descriptor | None = None) -> Expression:
        """Stand in for a value that may depend on the node being evaluated."""
        dim = wanted.dim(self._dims)
        step = Step(Operation.COPY, constant(dim), dim)
        presence = Step(Operation.COPY, constant(dim), dim) if otherwise else None
        self._postponed.append((wanted, step, presence))
        if not (otherwise and presence):
            return step.output(optional=True)
        absence = presence.output(optional=True).scaled(-1.0, 1.0)
        return step.output(optional=True) + product(absence, self(otherwise))


def _in_turn(choices: list[Expression]) -> Expression:
    """Give at time t the choice numbered t modulo their count. Each is one whole step."""
    timed = [
        replace(choice, terms=(choice.terms[0]._replace(period=len(choices), phase=phase),))
        for phase, choice in enumerate(choices)
    ]
    return reduce(Expression.__add__, timed).stored()
