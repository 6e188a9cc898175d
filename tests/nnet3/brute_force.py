"""A `MadeUp` network's output, straight from the definitions: one node and one time at once."""

import ast
import functools
import re

import numpy as np
from scipy.special import expit, log_softmax, softmax


class Undefined(Exception):
    """There is too little input for this value."""


def _or_else(compute, otherwise):
    try:
        return compute()
    except Undefined:
        return otherwise()


def chunk_output(net, features, times, context, ivectors=None):
    """Compute the output at `times`, from so many frames around them. Edges repeat."""
    nodes, dims = {}, {}
    for line in net.lines:
        settings = dict(re.findall(r"([a-z-]+)=(.*?)(?= [a-z-]+=|$)", line))
        nodes[settings["name"]] = settings
        if "dim" in settings:
            dims[settings["name"]] = int(settings["dim"])

    @functools.cache
    def tree(text):
        return ast.parse(re.sub(r"\b([a-z][\w.]*)", r"'\1'", text), mode="eval").body

    def read(call, t):
        if isinstance(call, ast.Constant):
            return node(call.value, t)
        first, *rest = call.args
        match call.func.id:
            case "Append":
                return np.concatenate([read(part, t) for part in call.args])
            case "Sum":
                return sum(read(part, t) for part in call.args)
            case "Offset":
                return read(first, t + ast.literal_eval(rest[0]))
            case "Scale":
                return ast.literal_eval(first) * read(rest[0], t)
            case "Const":
                return np.full(rest[0].value, first.value)
            case "Round":
                return read(first, t - t % rest[0].value)
            case "Switch":
                return read(call.args[t % len(call.args)], t)
            case "Failover":
                return _or_else(lambda: read(first, t), lambda: read(rest[0], t))
            case "IfDefined":  # of an Offset of a node whose line has its dimension
                return _or_else(lambda: read(first, t), lambda: np.zeros(dims[first.args[0].value]))
        return read(first, t)

    @functools.cache
    def node(name, t):
        settings = nodes[name]
        if name == "ivector":
            return ivectors[np.clip(t, 0, len(ivectors) - 1)]
        if name == "input":
            if not times[0] - context[0] <= t <= times[-1] + context[1]:
                raise Undefined
            return features[np.clip(t, 0, len(features) - 1)].astype(float)
        if "input-node" in settings:
            return node(settings["input-node"], t)[int(settings["dim-offset"]) :][: dims[name]]
        if name == "output":
            return read(tree(settings["input"]), t)
        kind, fields = net.components[name]
        return _apply(kind[:-9], fields, lambda by=0: read(tree(settings["input"]), t + by))

    return np.array([node("output", t) for t in times])


def _apply(kind, f, at):
    if kind in ("Constant", "DropoutMask"):
        return f["Output"] if "Output" in f else np.full(f["OutputDim"], 1 - f["DropoutProportion"])
    x = at()
    match kind:
        case "Affine" | "FixedAffine" | "RepeatedAffine":
            blocks = x.reshape(f.get("NumRepeats", 1), -1)
            return (blocks @ f["LinearParams"].T + f["BiasParams"]).ravel()
        case "BlockAffine":
            pairs = zip(*(np.split(each, f["NumBlocks"]) for each in (f["LinearParams"], x)))
            return np.concatenate([weights @ part for weights, part in pairs]) + f["BiasParams"]
        case "Tdnn":
            spliced = np.concatenate([at(by) for by in f["TimeOffsets"]])
            return f["LinearParams"] @ spliced + (f["BiasParams"] if len(f["BiasParams"]) else 0)
        case "BatchNorm":
            centred = x.reshape(-1, f["BlockDim"]) - f["StatsMean"]
            return (centred / np.sqrt(f["StatsVar"] + f["Epsilon"])).ravel()
        case "Normalize":
            blocks = x.reshape(-1, f["BlockDim"])
            rms = np.sqrt((blocks**2).mean(1, keepdims=True))
            return np.hstack([blocks / rms * f["TargetRms"], np.log(rms)]).ravel()
        case "LstmNonlinearity":
            i, forget, candidate, o, before = np.split(x[: 5 * f["Params"].shape[1]], 5)
            masks, peepholes = x[-3:] if f.get("UseDropout") else np.ones(3), f["Params"]
            cell = masks[0] * expit(i + peepholes[0] * before) * np.tanh(candidate)
            cell += masks[1] * expit(forget + peepholes[1] * before) * before
            return np.append(cell, masks[2] * expit(o + peepholes[2] * cell) * np.tanh(cell))
        case "GruNonlinearity":
            z, reset, candidate, before = np.split(x, 4)
            hidden = np.tanh(candidate + f["w_h"] @ (reset * before))
            return np.append(hidden, (1 - z) * hidden + z * before)
        case "OutputGruNonlinearity":
            z, candidate, before = np.split(x, 3)
            hidden = np.tanh(candidate + f["w_h"] * before)
            return np.append(hidden, (1 - z) * hidden + z * before)
        case "TimeHeightConvolution":
            return _convolve(f, at, 0 * x)
        case "RestrictedAttention":
            return _attend(f, at, 0 * x)
    return {
        "RectifiedLinear": lambda: x.clip(0),
        "Sigmoid": lambda: expit(x),
        "Tanh": lambda: np.tanh(x),
        "Softmax": lambda: softmax(x),
        "LogSoftmax": lambda: log_softmax(x),
        "NoOp": lambda: x,
        "Dropout": lambda: x * (1 - f["DropoutProportion"]),
        "BackpropTruncation": lambda: x * f["Scale"],
        "FixedScale": lambda: x * f["Scales"],
        "PerElementOffset": lambda: x + np.resize(f["Offsets"], len(x)),
        "ScaleAndOffset": lambda: (x.reshape(2, -1) * f["Scales"] + f["Offsets"]).ravel(),
        "Permute": lambda: x[f["ColumnMap"]],
        "Pnorm": lambda: np.linalg.norm(x.reshape(f["OutputDim"], -1), axis=1),
        "SumBlock": lambda: x.reshape(-1, f["OutputDim"]).sum(0) * f["Scale"],
        "SumGroup": lambda: np.add.reduceat(x, np.cumsum([0, *f["Sizes"][:-1]])),
        "ElementwiseProduct": lambda: x.reshape(-1, f["OutputDim"]).prod(0),
    }[kind]()


def _convolve(f, at, zeros):
    def patch(height):
        for by, rise in f["Offsets"]:
            frame = (
                at(by)
                if by in f["RequiredTimeOffsets"]
                else _or_else(lambda by=by: at(by), lambda: zeros)
            )
            inside = 0 <= height + rise < f["HeightIn"]
            yield frame.reshape(f["HeightIn"], -1)[(height + rise) * inside] * inside

    heights = np.arange(f["HeightOut"]) * f["HeightSubsampleOut"]
    patches = np.array([np.concatenate(list(patch(height))) for height in heights])
    return (patches @ f["LinearParams"].T + f["BiasParams"]).ravel()


def _attend(f, at, zeros):
    places = range(-f["NumLeftInputs"], f["NumRightInputs"] + 1)
    window = [_or_else(lambda p=p: at(p * f["TimeStride"]), lambda: zeros) for p in places]
    key, value, results = f["KeyDim"], f["ValueDim"], []
    for head in np.split(np.array(window), f["NumHeads"], axis=1):
        query = head[f["NumLeftInputs"], key + value :]
        weights = softmax(f["KeyScale"] * head[:, :key] @ query[:key] + query[key:])
        results += [weights @ head[:, key : key + value], weights]
    return np.concatenate(results)
