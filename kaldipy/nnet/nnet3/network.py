"""An nnet3 network: its file, its nodes, and the steps that its output needs."""

from __future__ import annotations

import graphlib
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError
from kaldipy.io.serial import Reader
from kaldipy.nnet.nnet3.components import KINDS, Component, make_component
from kaldipy.nnet.nnet3.descriptors import Descriptor, Evaluator
from kaldipy.nnet.nnet3.fields import Fields
from kaldipy.nnet.nnet3.schedule import schedule
from kaldipy.nnet.nnet3.steps import (
    MAX_CONTEXT,
    MAX_DIM,
    Context,
    Expression,
    NetworkError,
    Operation,
    Step,
    constant,
)

MAX_NODES = 5000
"""The most nodes, and the most components."""

_MAX_COLUMNS = 30_000_000  # of all nodes together
_MAX_LINE = 1 << 16
_KEY = re.compile(r"\s([a-z-]+)=")
_KEYS = {
    "input-node": {"name", "dim"},
    "component-node": {"name", "component", "input"},
    "dim-range-node": {"name", "input-node", "dim-offset", "dim"},
    "output-node": {"name", "input"},
}


@dataclass(frozen=True)
class _Node:
    kind: str
    settings: dict[str, str]
    input: Descriptor | None

    def size(self, key: str, least: int = 1) -> int:
        text = self.settings[key]
        if not (re.fullmatch("[0-9]{1,9}", text) and least <= int(text) <= MAX_DIM):
            raise NetworkError(f"its {key} is {text[:20]!r}, not from {least} to {MAX_DIM}")
        return int(text)


class Nnet3Network:
    """A network that takes ``input``, and perhaps ``ivector``, and gives ``output``.

    Attributes:
        source: The name of its file.
        input_dim: How many features a frame has.
        ivector_dim: The size of its i-vectors; 0 if it takes none.
        output_dim: How many scores a frame gets.
        left_context: The frames of input that a score needs before its own.
        right_context: Those that it needs after.
        modulus: The least shift in time that leaves the network the same; nearly always 1.
        num_parameters: How many numbers were learned, in all its outputs.
        is_recurrent: Whether some layer reads its own output at another time.
        priors: The probability of each pdf, if the file has them.
    """

    def __init__(self, reader: Reader) -> None:
        """Read a raw network, text or binary."""
        self.source = reader.source
        self.priors: Floats | None = None
        reader.expect("<Nnet3>")
        self._nodes = self._read_nodes(reader)
        with np.errstate(all="ignore"):
            self._components, self._kinds = _read_components(reader)
            self._dims = self._node_dims()
            self._output = self._evaluate()
        self.input_dim, self.output_dim = self._dims["input"], self._output.dim
        self.ivector_dim = self._dims["ivector"] if self._is("ivector", "input-node") else 0
        self.num_parameters = sum(each.num_parameters for each in self._components.values())
        with self._blaming("output"):
            self.modulus = math.lcm(*(n.input.modulus for n in self._nodes.values() if n.input))
            if max(*self._output.context, self.modulus) > MAX_CONTEXT:
                raise NetworkError(f"its context passes the limit of {MAX_CONTEXT} frames")
            self.is_recurrent = any(group.stride for group in schedule(self.last_step()).groups)
        self.left_context, self.right_context = (int(max(0, n)) for n in self._output.context)

    @classmethod
    def read_acoustic(cls, reader: Reader) -> Nnet3Network:
        """Read a network and its priors, as they follow the transition model in ``final.mdl``."""
        network = cls(reader)
        for tag in ("<LeftContext>", "<RightContext>"):
            reader.expect(tag)
            reader.int32()
        reader.expect("<Priors>")
        if len(priors := reader.vector()):
            if len(priors) != network.output_dim or not 0 <= priors.min() <= priors.max() < np.inf:
                raise reader.error("the priors do not fit the network; the file is corrupt")
            network.priors = priors
        return network

    def last_step(self, scale: float = 1.0, offset: Floats | float = 0.0) -> Step:
        """Return a step that gives the output, scaled and then offset, and leads to all others."""
        return Step(Operation.COPY, self._output.scaled(scale, offset), self.output_dim)

    def describe(self) -> Iterator[str]:
        """Give the lines of ``nnet3-info``."""
        yield f"left-context: {self.left_context}"
        yield f"right-context: {self.right_context}"
        yield f"num-parameters: {self.num_parameters}"
        yield f"modulus: {self.modulus}"
        for name, node in self._nodes.items():
            settings = dict(node.settings)
            if node.kind == "component-node":
                settings["input-dim"] = str(self._component(node).input_dim)
                settings["output-dim"] = str(self._dims[name])
            elif node.kind == "output-node" and node.input:
                objective = settings.pop("objective", "linear")
                settings.update(dim=str(node.input.dim(self._dims)), objective=objective)
            yield " ".join([node.kind, *map("=".join, settings.items())])
        for name, component in self._components.items():
            yield (
                f"component name={name} type={self._kinds[name]}, "
                f"input-dim={component.input_dim}, output-dim={component.output_dim}"
            )

    @contextmanager
    def _blaming(self, name: str) -> Iterator[None]:
        try:
            yield
        except NetworkError as error:
            raise FormatError(
                f"{self.source}: node {name[:60]!r}: {error}; correct it, or copy the file again"
            ) from None

    def _read_nodes(self, reader: Reader) -> dict[str, _Node]:
        nodes: dict[str, _Node] = {}
        if reader.stream.readline(_MAX_LINE).strip():
            raise reader.error("expected a new line after <Nnet3>; the file is corrupt")
        while line := reader.stream.readline(_MAX_LINE).decode(errors="replace").strip():
            kind, *rest = map(str.strip, _KEY.split(line.partition("#")[0]))
            if not kind:
                continue
            settings = dict(zip(rest[::2], (value.strip("\"'") for value in rest[1::2])))
            if settings.keys() - {"objective"} != _KEYS.get(kind) or settings["name"] in nodes:
                raise reader.error(f"{line[:60]!r} is no new node; the file is corrupt")
            if len(nodes) == MAX_NODES:
                raise reader.error(f"the network passes the limit of {MAX_NODES} nodes")
            with self._blaming(settings["name"]):
                text = settings.get("input", settings.get("input-node"))
                descriptor = None if text is None else Descriptor.parse(text)
            nodes[settings["name"]] = _Node(kind, settings, descriptor)
        return nodes

    def _is(self, name: str, kind: str) -> bool:
        return name in self._nodes and self._nodes[name].kind == kind

    def _component(self, node: _Node) -> Component:
        if (name := node.settings["component"]) not in self._components:
            raise NetworkError(f"its component {name[:60]!r} is missing")
        return self._components[name]

    def _node_dims(self) -> dict[str, int]:
        """Find the dimension of each node that others may read, and check what each one reads."""
        if not (self._is("input", "input-node") and self._is("output", "output-node")):
            raise FormatError(
                f"{self.source}: the network lacks a node named input or output; "
                "rename one with Kaldi's nnet3-copy --edits"
            )
        dims = {}
        for name, node in self._nodes.items():
            with self._blaming(name):
                if node.kind == "component-node":
                    dims[name] = self._component(node).output_dim
                elif node.kind != "output-node":
                    dims[name] = node.size("dim")
        for name, node in self._nodes.items():
            with self._blaming(name):
                given = node.input.dim(dims) if node.input else 0
                if node.kind == "component-node" and given != self._component(node).input_dim:
                    wanted = self._component(node).input_dim
                    raise NetworkError(
                        f"it reads {given} columns, but its component takes {wanted}"
                    )
                if (
                    node.kind == "dim-range-node"
                    and node.size("dim-offset", 0) + dims[name] > given
                ):
                    raise NetworkError(f"its range passes the {given} columns of its input")
        return dims

    def _reads(self, node: _Node) -> Descriptor | None:
        is_constant = node.kind == "component-node" and not self._component(node).reads_input
        return None if is_constant else node.input

    def _evaluate(self) -> Expression:
        """Reduce the nodes that the output depends on, and no others, to steps."""
        required: dict[str, list[str]] = {}
        pending = ["output"]
        while pending:
            if (name := pending.pop()) not in required:
                descriptor = self._reads(self._nodes[name])
                required[name] = list(descriptor.nodes(optional=False)) if descriptor else []
                pending += descriptor.nodes(optional=True) if descriptor else []
        try:
            order = list(graphlib.TopologicalSorter(required).static_order())
        except graphlib.CycleError as error:
            with self._blaming(error.args[1][0]):
                raise NetworkError("it depends on itself without IfDefined") from None
        evaluate, columns = Evaluator(self._dims), 0
        for name in order:
            with self._blaming(name):
                evaluate.values[name] = value = self._value(name, evaluate)
                columns += value.dim + sum(term.step.input.dim for term in value.terms[:1])
                if columns > _MAX_COLUMNS:
                    raise NetworkError(f"the network passes the limit of {_MAX_COLUMNS} columns")
        with self._blaming("output"):
            evaluate.close_loops()
        return evaluate.values["output"]

    def _value(self, name: str, evaluate: Evaluator) -> Expression:
        node = self._nodes[name]
        descriptor = self._reads(node)
        rows = evaluate(descriptor) if descriptor else constant(0)
        if node.kind == "component-node":
            return self._component(node).apply(rows)
        if node.kind == "dim-range-node":
            return rows[node.size("dim-offset", 0) :][: self._dims[name]]
        if node.kind == "output-node":
            return rows
        if name == "input":
            rows = replace(rows, context=Context(0, 0))
            return Step(Operation.FEATURES, rows, self._dims[name]).output()
        if name == "ivector":
            return Step(Operation.IVECTORS, rows, self._dims[name]).output()
        raise FormatError(
            f"{self.source}: the output needs the input {name[:60]!r}; "
            "use a network that takes only input and ivector"
        )


def _read_components(reader: Reader) -> tuple[dict[str, Component], dict[str, str]]:
    components, kinds = {}, {}
    reader.expect("<NumComponents>")
    for _ in range(reader.size(MAX_NODES)):
        reader.expect("<ComponentName>")
        name, kind = reader.token(), reader.token()[1:-1]
        if kind not in KINDS:
            raise reader.error(
                f"component {name[:60]!r} is a {kind[:60]!r}, which is not supported; "
                "use a network without one"
            )
        try:
            if name in components:
                raise NetworkError("its name is taken")
            components[name], kinds[name] = make_component(Fields(reader, kind)), kind
        except NetworkError as error:
            raise reader.error(
                f"component {name[:60]!r}: {error}; correct it, or copy the file again"
            ) from None
    reader.expect("</Nnet3>")
    return components, kinds
