"""Small nnet3 networks for tests, in files that Kaldi reads too.

    net = tdnnf(input_dim=13, output_dim=40, ivector_dim=5)  # random weights
    net = feedforward([(weights, bias), (more, bias)], ivector_dim=5)  # given ones, with ReLUs
    net.write("final.mdl", transitions, priors=None)  # without transitions, a raw network

`MadeUp` builds any other network, a layer at a time.
"""

import numpy as np

from kaldipy.io.serial import write_object

_NO_STATS = {"ValueAvg": np.zeros(0), "DerivAvg": np.zeros(0), "Count": 0.0}
_RATE = {"LearningRate": 0.001}


class MadeUp:
    """Each method that adds a node takes a descriptor, and returns the node's name."""

    def __init__(self, input_dim, ivector_dim=0, seed=0):
        self.random = np.random.default_rng(seed)
        self.lines = [f"input-node name=ivector dim={ivector_dim}"] if ivector_dim else []
        self.lines.append(f"input-node name=input dim={input_dim}")
        self.components = {}

    def add(self, kind, source, name=None, **fields):
        """Add a component, whose fields are named as in its file. A tuple is several values."""
        name = name or f"{kind.lower()}{len(self.components)}"
        self.components[name] = f"{kind}Component", fields
        self.lines.append(f"component-node name={name} component={name} input={source}")
        return name

    def columns(self, source, first, dim, name=None):
        name = name or f"{source}.{first}"
        self.lines.append(
            f"dim-range-node name={name} input-node={source} dim-offset={first} dim={dim}"
        )
        return name

    def output(self, source):
        self.lines.append(f"output-node name=output input={source} objective=linear")
        return self

    def weights(self, rows, columns):
        """Return a random matrix and bias that keep values near 1."""
        return self.random.normal(0, columns**-0.5, (rows, columns)), self.random.normal(
            0, 0.3, rows
        )

    def affine(self, source, weights, bias, name=None):
        return self.add("Affine", source, name, **_RATE, LinearParams=weights, BiasParams=bias)

    def tdnn(self, source, offsets, weights, bias=()):
        return self.add(
            "Tdnn",
            source,
            **_RATE,
            TimeOffsets=list(offsets),
            LinearParams=weights,
            BiasParams=np.asarray(bias, float),
            OrthonormalConstraint=0.0,
            UseNaturalGradient=True,
            NumSamplesHistory=2000.0,
            AlphaInOut=(4.0, 4.0),
            RankInOut=(2, 2),
        )

    def nonlinear(self, kind, source, dim):
        """Add a RectifiedLinear, Sigmoid, Tanh, Softmax or LogSoftmax."""
        return self.add(kind, source, Dim=dim, **_NO_STATS)

    def batch_norm(self, source, dim, block_dim=None):
        block_dim = block_dim or dim
        return self.add(
            "BatchNorm",
            source,
            Dim=dim,
            BlockDim=block_dim,
            Epsilon=0.001,
            TargetRms=1.0,
            TestMode=False,
            Count=100.0,
            StatsMean=self.random.uniform(0, 1, block_dim),
            StatsVar=self.random.uniform(0.5, 2, block_dim),
        )

    def no_op(self, source, dim, name=None):
        return self.add("NoOp", source, name, Dim=dim, BackpropScale=1.0)

    def lstm(self, source, input_dim, dim, delay=-3):
        """Add an LSTM layer with `dim` cells and outputs."""
        name = f"lstm{len(self.components)}"
        cell, output = (f"IfDefined(Offset({name}.{first}, {delay}))" for first in (0, dim))
        gates = self.affine(f"Append({source}, {output})", *self.weights(4 * dim, input_dim + dim))
        self.add(
            "LstmNonlinearity",
            f"Append({gates}, {cell})",
            name,
            **_RATE,
            Params=self.random.normal(0, 0.5, (3, dim)),
            ValueAvg=np.zeros((5, dim)),
            DerivAvg=np.zeros((5, dim)),
            SelfRepairConfig=np.zeros(10),
            SelfRepairProb=np.zeros(5),
            Count=0.0,
        )
        self.columns(name, 0, dim)
        return self.columns(name, dim, dim)

    def write(self, path, transitions=None, priors=None, binary=True):
        def write(writer):
            if transitions is not None:
                transitions.write(writer)
            writer.raw("\n".join(["<Nnet3> ", *self.lines, "", ""]).encode())
            _write_fields(writer, {"NumComponents": len(self.components)})
            for name, (kind, fields) in self.components.items():
                writer.token("<ComponentName>", name, f"<{kind}>")
                _write_fields(writer, fields)
                writer.token(f"</{kind}>")
            writer.token("</Nnet3>")
            if transitions is not None:
                stored = np.zeros(0) if priors is None else np.asarray(priors)
                _write_fields(writer, {"LeftContext": 0, "RightContext": 0, "Priors": stored})

        write_object(str(path), write, binary=binary)
        return path


def _write_fields(writer, fields):
    writers = {bool: writer.boolean, int: writer.int32, float: writer.real, list: writer.int_vector}
    for tag, values in fields.items():
        writer.token(f"<{tag}>")
        for value in values if isinstance(values, tuple) else [values]:
            if callable(value):
                value(writer)
            elif isinstance(value, np.ndarray) and value.dtype.kind == "i":
                _write_pairs(writer, value)
            elif isinstance(value, np.ndarray):
                (writer.matrix if value.ndim == 2 else writer.vector)(value.astype(np.float32))
            else:
                writers[type(value)](value)


def _write_pairs(writer, pairs):
    if writer.binary:
        writer.int32(len(pairs))
        writer.raw(pairs.astype("<i4"))
    else:
        writer.token("[", *(f"{first},{second}" for first, second in pairs), "]")


def spliced(offsets, ivector_dim=0):
    """Return the descriptor of the input at these offsets, and then the i-vector."""
    parts = [f"Offset(input, {offset})" for offset in offsets]
    return f"Append({', '.join(parts + ['ReplaceIndex(ivector, t, 0)'] * bool(ivector_dim))})"


def feedforward(layers, offsets=(0,), ivector_dim=0, log_softmax=False):
    """Make a network of given (weights (out, in), bias) layers, with a ReLU between each two.

    The first layer's columns are the features at each of `offsets`, and then the i-vector.
    """
    net = MadeUp((layers[0][0].shape[1] - ivector_dim) // len(offsets), ivector_dim)
    node = spliced(offsets, ivector_dim)
    for index, (weights, bias) in enumerate(layers):
        if index:
            node = net.nonlinear("RectifiedLinear", node, weights.shape[1])
        node = net.affine(node, weights, bias)
    return net.output(net.nonlinear("LogSoftmax", node, len(bias)) if log_softmax else node)


def tdnnf(input_dim, output_dim, ivector_dim=0, dim=24, strides=(1, 0, 3), lstm=False, seed=0):
    """Make a random chain-style TDNN-F. Its context is 1 + sum(strides) on each side."""
    net = MadeUp(input_dim, ivector_dim, seed)

    def relu_batch_norm(node):
        return net.batch_norm(net.nonlinear("RectifiedLinear", node, dim), dim)

    first = net.weights(dim, 3 * input_dim + ivector_dim)
    node = relu_batch_norm(net.affine(spliced((-1, 0, 1), ivector_dim), *first))
    for stride in strides:
        before, after = sorted({-stride, 0}), sorted({0, stride})
        narrow = net.tdnn(node, before, net.weights(dim // 3, dim * len(before))[0])
        wide = net.tdnn(narrow, after, *net.weights(dim, dim // 3 * len(after)))
        node = net.no_op(f"Sum(Scale(0.66, {node}), {relu_batch_norm(wide)})", dim)
    if lstm:
        node = net.lstm(node, dim, dim)
    return net.output(net.affine(node, *net.weights(output_dim, dim)))
