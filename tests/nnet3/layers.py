"""Every kind of layer, as a function that adds one from `DIM` columns to `DIM` columns."""

import numpy as np

from tests.nnet3.made_up import MadeUp, spliced

DIM = 12
RATE = {"LearningRate": 0.001}


def project(net, source, dim, to=DIM):
    return net.affine(source, *net.weights(to, dim))


def around(source):
    return f"Append(Offset({source}, -2), Offset({source}, 1))"


def matrix(net, rows, columns):
    return dict(zip(("LinearParams", "BiasParams"), net.weights(rows, columns)))


def tdnnf(net, x):
    narrow = net.tdnn(x, [-3, 0], net.weights(5, 2 * DIM)[0])
    wide = net.nonlinear("RectifiedLinear", net.tdnn(narrow, [0, 3], *net.weights(DIM, 10)), DIM)
    return net.no_op(f"Sum(Scale(0.66, {x}), {net.batch_norm(wide, DIM, 4)})", DIM)


def convolution(net, x):
    return net.add(
        "TimeHeightConvolution",
        x,
        **RATE,
        Model=(),
        ConvolutionModel=(),
        NumFiltersIn=2,
        NumFiltersOut=4,
        HeightIn=6,
        HeightOut=3,
        HeightSubsampleOut=2,
        Offsets=np.array([(time, rise) for time in (-1, 0, 2) for rise in (-1, 0, 2)]),
        RequiredTimeOffsets=[0],
        **{"/ConvolutionModel": ()},
        **matrix(net, 4, 18),
    )


def attention(net, x):
    return net.add(
        "RestrictedAttention",
        project(net, x, DIM, 2 * (3 + 2 + 3 + 4)),
        NumHeads=2,
        KeyDim=3,
        ValueDim=2,
        NumLeftInputs=2,
        NumRightInputs=1,
        TimeStride=2,
        NumLeftInputsRequired=1,
        NumRightInputsRequired=0,
        OutputContext=True,
        KeyScale=0.5,
    )


def gru(net, x, kind="GruNonlinearity"):
    name, full = f"gru{len(net.components)}", kind == "GruNonlinearity"
    before = f"IfDefined(Offset({name}.{DIM}, -2))"
    gates = project(net, f"Append({x}, {before})", 2 * DIM, (1 + full) * DIM)
    source = f"Append({net.nonlinear('Sigmoid', gates, (1 + full) * DIM)}, {x}, {before})"
    weights = net.weights(DIM, DIM)[not full]
    net.add(kind, source, name, CellDim=DIM, RecurrentDim=DIM, w_h=weights)
    return net.columns(name, DIM, DIM)


def masked_lstm(net, x, mask=None):
    name = f"lstm{len(net.components)}"
    mask = mask or net.add(
        "DropoutMask", f"m{name}", f"m{name}", OutputDim=3, DropoutProportion=0.25
    )
    cell = net.add("BackpropTruncation", net.columns(name, 0, DIM), Dim=DIM, Scale=0.85)
    before = f"IfDefined(Offset({net.columns(cell, 0, DIM)}, -1))"
    source = f"Append({project(net, x, DIM, 4 * DIM)}, {before}, {mask})"
    net.add("LstmNonlinearity", source, name, Params=net.weights(3, DIM)[0], UseDropout=True)
    return net.columns(name, DIM, DIM)


def bidirectional(net, x):
    return project(net, f"Append({net.lstm(x, DIM, 5)}, {net.lstm(x, DIM, 4, delay=2)})", 9)


def normalize(net, x):
    node = net.add("Normalize", x, InputDim=DIM, BlockDim=4, TargetRms=0.5, AddLogStddev=True)
    return project(net, node, DIM + 3)


def constant(net, x):
    name = f"constant{len(net.components)}"
    net.add("Constant", name, name, Output=net.weights(DIM, 1)[1], IsUpdatable=True)
    return net.no_op(f"Sum({x}, Sum({name}, Const(0.5, {DIM})))", DIM)


def _simple(kind, fields, source=str):
    return lambda net, x: net.add(kind, source(x), **fields(net))


def _vector(net, dim):
    return net.random.normal(0, 1, dim)


_HALVED = {"InputDim": 2 * DIM, "OutputDim": DIM}
LAYERS = {
    **{each.__name__: each for each in (tdnnf, convolution, attention, gru, masked_lstm)},
    **{each.__name__: each for each in (bidirectional, normalize, constant)},
    "lstm": lambda net, x: net.lstm(x, DIM, DIM),
    "gated_lstm": lambda net, x: masked_lstm(net, x, project(net, x, DIM, 3)),
    "output_gru": lambda net, x: gru(net, x, "OutputGruNonlinearity"),
    "two_matrices": lambda net, x: project(net, net.batch_norm(project(net, x, DIM, 40), 40), 40),
    "failover": lambda net, x: net.no_op(f"Sum({x}, Failover(Offset({x}, 2), Scale(2, {x})))", DIM),
    "round": lambda net, x: net.no_op(f"Offset(Round({x}, 3), 1)", DIM),
    "switch": lambda net, x: net.no_op(f"Switch({x}, Offset({x}, -1))", DIM),
    **{
        kind: lambda net, x, kind=kind: net.nonlinear(kind, f"Sum({x}, Offset({x}, -1))", DIM)
        for kind in ("Tanh", "Softmax", "LogSoftmax", "RectifiedLinear")
    },
    **{
        kind: _simple(kind, fields)
        for kind, fields in {
            "Dropout": lambda net: {"Dim": DIM, "DropoutProportion": 0.25, "TestMode": False},
            "FixedScale": lambda net: {"Scales": _vector(net, DIM)},
            "PerElementOffset": lambda net: {"Offsets": _vector(net, 4), "Dim": DIM},
            "ScaleAndOffset": lambda net: {
                "Dim": DIM,
                "Scales": _vector(net, 6),
                "Offsets": _vector(net, 6),
            },
            "Permute": lambda net: {"ColumnMap": net.random.permutation(DIM).tolist()},
        }.items()
    },
    **{
        kind: _simple(kind, fields, around)
        for kind, fields in {
            "FixedAffine": lambda net: matrix(net, DIM, 2 * DIM),
            "BlockAffine": lambda net: {"NumBlocks": 3, **matrix(net, DIM, 8)},
            "RepeatedAffine": lambda net: {"NumRepeats": 4, **matrix(net, 3, 6)},
            "Pnorm": lambda net: _HALVED,
            "ElementwiseProduct": lambda net: _HALVED,
            "SumBlock": lambda net: {**_HALVED, "Scale": 0.5},
            "SumGroup": lambda net: {"Sizes": [1, 2, 3] * 4},
        }.items()
    },
}


def stack(names, seed=0, delay=0):
    """Make a network of these layers, from 7 features and i-vectors of 3 to 19 outputs."""
    net = MadeUp(7, 3, seed)
    node = project(net, spliced((-1, 0, 3), 3), 24)
    for name in names:
        node = LAYERS[name](net, node)
    return net.output(f"Offset({project(net, node, DIM, 19)}, {delay})")
