"""Kaldi's components as they act at test time, each written in terms of `steps`."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.nnet.nnet3.fields import Fields
from kaldipy.nnet.nnet3.steps import (
    MAX_CONTEXT,
    MAX_DIM,
    MAX_TERMS,
    Activation,
    Expression,
    NetworkError,
    Operation,
    Step,
    affine,
    append,
    constant,
    product,
    sum_groups,
)

_log = logging.getLogger(__name__)

_SMALLEST_SCALE = 1e-4  # of a ScaleAndOffsetComponent


@dataclass(frozen=True)
class Component:
    """A layer's sizes, and the function from its input to its output."""

    input_dim: int
    output_dim: int
    apply: Callable[[Expression], Expression]
    num_parameters: int = 0
    reads_input: bool = True


def _check(condition: object, problem: str = "its sizes do not fit together") -> None:
    if not condition:
        raise NetworkError(problem)


def _blocks(dim: int, block_dim: int) -> int:
    _check(dim % block_dim == 0)
    return dim // block_dim


def _scaling(
    dim: int, scale: Array | float = 1.0, offset: Array | float = 0.0, num_parameters: int = 0
) -> Component:
    """Scale and shift each column. A short vector serves each block of columns."""
    scales, offsets = (np.tile(each, _blocks(dim, np.size(each))) for each in (scale, offset))

    def apply(rows: Expression) -> Expression:
        return (rows.stored() if rows.is_sum else rows).scaled(scales, offsets)

    return Component(dim, dim, apply, num_parameters)


def _identity(fields: Fields) -> Component:
    return _scaling(fields.size("Dim"), fields.real("Scale", 1.0))


def _dropout(fields: Fields) -> Component:
    return _scaling(fields.size("Dim"), 1 - fields.real("DropoutProportion"))


def _batch_norm(fields: Fields) -> Component:
    block_dim = fields.size("BlockDim")
    mean, variance = (fields.vector(tag, block_dim) for tag in ("StatsMean", "StatsVar"))
    if fields.real("Count") == 0:
        _log.warning("a BatchNormComponent is untrained; taking its means as 0 and variances as 1")
        mean, variance = np.zeros_like(mean), np.ones_like(mean)
    _check(fields.real("Epsilon") > 0, "its epsilon is not positive")
    scale = fields.real("TargetRms") / np.sqrt(variance.clip(0.0) + fields.real("Epsilon"))
    return _scaling(fields.size("Dim"), scale, -mean * scale)


def _scale(fields: Fields) -> Component:
    learned = "Params" in fields
    scale = fields.vector("Params" if learned else "Scales")
    return _scaling(len(scale), scale, num_parameters=learned * len(scale))


def _offset(fields: Fields) -> Component:
    learned = "Offsets" in fields
    offset = fields.vector("Offsets" if learned else "Bias")
    return _scaling(fields.size("Dim", len(offset)), 1.0, offset, learned * len(offset))


def _scale_and_offset(fields: Fields) -> Component:
    scale = fields.vector("Scales")
    scale = np.where(scale < 0, -1, 1) * np.maximum(abs(scale), _SMALLEST_SCALE)
    return _scaling(fields.size("Dim"), scale, fields.vector("Offsets", len(scale)), 2 * len(scale))


def _constant(fields: Fields) -> Component:
    row = fields.vector("Output")
    num_parameters = len(row) * fields.get("IsUpdatable")
    if "InputDim" not in fields:
        return Component(len(row), len(row), lambda _: Expression(row), num_parameters, False)

    def apply(rows: Expression) -> Expression:
        return Expression(row, (), rows.context)

    return Component(fields.size("InputDim"), len(row), apply, num_parameters)


def _dropout_mask(fields: Fields) -> Component:
    dim = fields.size("OutputDim")
    kept = 1.0 if "Continuous" in fields else 1 - fields.real("DropoutProportion")
    return Component(dim, dim, lambda _: constant(dim, kept), reads_input=False)


def _nonlinearity(activation: Activation, fields: Fields) -> Component:
    return Component(fields.size("Dim"), fields.size("Dim"), lambda rows: rows.stored(activation))


def _normalize(fields: Fields) -> Component:
    dim = fields.size("Dim" if "Dim" in fields else "InputDim")
    block_dim, target = fields.size("BlockDim", dim), fields.real("TargetRms", 1.0)
    _check(target > 0, "its target RMS is not positive")
    output_dim = _blocks(dim, block_dim) * (block_dim + fields.get("AddLogStddev", False))

    def apply(rows: Expression) -> Expression:
        step = Step(Operation.NORMALIZE, rows, output_dim, sizes=[block_dim], factor=target)
        return step.output()

    return Component(dim, output_dim, apply)


def _weights(fields: Fields) -> tuple[Floats, Floats | None, int]:
    """Return a component's matrix, its bias if it has one, and how many of those are learned."""
    weights = fields.matrix("Params" if "Params" in fields else "LinearParams")
    has_bias = fields.get("BiasParams", np.empty(0)).size > 0
    bias = fields.vector("BiasParams", len(weights)) if has_bias else None
    count = weights.size + has_bias * len(weights)
    return weights, bias, 0 if fields.kind == "FixedAffineComponent" else count


def _affine(fields: Fields) -> Component:
    weights, bias, count = _weights(fields)
    outputs, inputs = (fields.size("NumRepeats", 1) * size for size in weights.shape)
    return Component(inputs, outputs, lambda rows: affine(rows, weights, bias), count)


def _block_affine(fields: Fields) -> Component:
    weights, blocks = fields.matrix("LinearParams"), fields.size("NumBlocks")
    bias, width = fields.vector("BiasParams", len(weights)), weights.shape[1]
    _check(len(weights) % blocks == 0 and blocks <= MAX_TERMS)

    def apply(rows: Expression) -> Expression:
        inputs = rows.split(*[width] * (blocks - 1))
        return append(list(map(affine, inputs, np.split(weights, blocks), np.split(bias, blocks))))

    return Component(blocks * width, len(weights), apply, weights.size + len(bias))


def _tdnn(fields: Fields) -> Component:
    weights, bias, count = _weights(fields)
    offsets = fields.integers("TimeOffsets").tolist()

    def apply(rows: Expression) -> Expression:
        rows = rows.stored() if rows.is_sum else rows
        return affine(append([rows.shifted(offset) for offset in offsets]), weights, bias)

    return Component(_blocks(weights.shape[1], len(offsets)), len(weights), apply, count)


def _frames(rows: Expression, offsets: list[int], required: list[int]) -> dict[int, Expression]:
    """Give the rows at each offset. Those that are not required are zero past the input's edge."""
    _check(required and set(required) <= set(offsets), "its required time offsets make no sense")
    optional = rows.if_defined()
    return {
        offset: (rows if offset in required else optional).shifted(offset) for offset in offsets
    }


def _convolution(fields: Fields) -> Component:
    weights, bias, count = _weights(fields)
    filters, height = fields.size("NumFiltersIn"), fields.size("HeightIn")
    height_out, stride = fields.size("HeightOut"), fields.size("HeightSubsampleOut")
    offsets = fields.integers("Offsets").tolist()
    _check(weights.shape == (fields.size("NumFiltersOut"), len(offsets) * filters))
    _check(height_out * len(offsets) <= MAX_TERMS, "it passes the limit on a layer's size")
    required = fields.integers("RequiredTimeOffsets").tolist()

    def apply(rows: Expression) -> Expression:
        frames = _frames(rows, [time for time, _ in offsets], required)
        padding = constant(filters)
        patches = [
            frames[time][at * filters : (at + 1) * filters]
            if 0 <= (at := output * stride + rise) < height
            else padding
            for output in range(height_out)
            for time, rise in offsets
        ]
        return affine(append(patches), weights, bias)

    return Component(height * filters, height_out * len(weights), apply, count)


def _attention(fields: Fields) -> Component:
    heads, key, value, stride = map(fields.size, ("NumHeads", "KeyDim", "ValueDim", "TimeStride"))
    left, right, least_left, least_right = (
        fields.size(f"Num{side}Inputs{need}", least=0)
        for need in ("", "Required")
        for side in ("Left", "Right")
    )
    _check(max(left, right, least_left, least_right) <= MAX_CONTEXT)
    offsets = [stride * place for place in range(-left, right + 1)]
    required = [stride * place for place in range(-least_left, least_right + 1)]
    output_dim = heads * (value + fields.get("OutputContext") * len(offsets))
    sizes, scale = [heads, key, value, len(offsets), left], fields.real("KeyScale")

    def apply(rows: Expression) -> Expression:
        window = append(list(_frames(rows, offsets, required).values()))
        return Step(Operation.ATTENTION, window, output_dim, sizes=sizes, factor=scale).output()

    return Component(heads * (2 * key + value + len(offsets)), output_dim, apply)


def _permute(fields: Fields) -> Component:
    columns = fields.integers("ColumnMap")
    dim = len(columns)
    _check(np.array_equal(np.sort(columns), np.arange(dim)), "its column map is no permutation")
    return Component(dim, dim, lambda rows: sum_groups(rows, columns, np.ones(dim, int)))


def _sum_group(fields: Fields) -> Component:
    sizes = fields.integers("Sizes")
    dim = int(sizes.sum())
    _check(sizes.min() > 0 and dim <= MAX_DIM)
    return Component(dim, len(sizes), lambda rows: sum_groups(rows, np.arange(dim), sizes))


def _reduction(fields: Fields) -> Component:
    """Make one of the components that combine several columns into each of their own."""
    inputs, outputs = fields.size("InputDim"), fields.size("OutputDim")
    columns, sizes = np.arange(inputs), np.full(outputs, _blocks(inputs, outputs))
    kind, scale = fields.kind, fields.real("Scale", 1.0)

    def apply(rows: Expression) -> Expression:
        if kind == "PnormComponent":
            return sum_groups(product(rows, rows), columns, sizes).stored(Activation.SQRT)
        if kind == "SumBlockComponent":
            return sum_groups(rows, columns.reshape(-1, outputs).T.ravel(), sizes).scaled(scale)
        return Step(Operation.PRODUCT, rows, outputs).output()

    return Component(inputs, outputs, apply)


def _lstm(fields: Fields) -> Component:
    peepholes, masks = fields.matrix("Params"), 3 * fields.get("UseDropout", False)
    _check(len(peepholes) == 3)
    dim = peepholes.shape[1]

    def apply(rows: Expression) -> Expression:
        *inputs, candidate, output, before, mask = rows.split(*[dim] * 5)

        def gate(index: int, part: Expression, cell: Expression) -> Expression:
            opening = (part + cell.scaled(peepholes[index])).stored(Activation.SIGMOID)
            if not mask.terms:
                return opening.scaled(mask.constant[index]) if masks else opening
            return product(opening, sum_groups(mask, np.full(dim, index), np.ones(dim, int)))

        added = product(gate(0, inputs[0], before), candidate.stored(Activation.TANH))
        cell = (added + product(gate(1, inputs[1], before), before)).stored()
        return append([cell, product(gate(2, output, cell), cell.stored(Activation.TANH))])

    return Component(5 * dim + masks, 2 * dim, apply, peepholes.size)


def _gru_output(update: Expression, candidate: Expression, before: Expression) -> Expression:
    hidden = candidate.stored(Activation.TANH)
    return append([hidden, (hidden + product(update, before + hidden.scaled(-1.0))).stored()])


def _gru(fields: Fields) -> Component:
    dim, recurrent = fields.size("CellDim"), fields.size("RecurrentDim")
    weights = fields.matrix("w_h")
    _check(weights.shape == (dim, recurrent))

    def apply(rows: Expression) -> Expression:
        update, reset, candidate, before, _ = rows.split(dim, recurrent, dim, dim)
        fed_back = affine(product(reset, rows[-recurrent:]), weights)
        return _gru_output(update, candidate + fed_back, before)

    return Component(3 * dim + recurrent * (1 + (recurrent != dim)), 2 * dim, apply, weights.size)


def _output_gru(fields: Fields) -> Component:
    dim = fields.size("CellDim")
    weights = fields.vector("w_h", dim)

    def apply(rows: Expression) -> Expression:
        update, candidate, before = rows.split(dim, dim)
        return _gru_output(update, candidate + before.scaled(weights), before)

    return Component(3 * dim, 2 * dim, apply, dim)


_MAKERS: dict[str, Callable[[Fields], Component]] = {
    "Affine": _affine,
    "BackpropTruncation": _identity,
    "BatchNorm": _batch_norm,
    "BlockAffine": _block_affine,
    "ClipGradient": _identity,
    "Constant": _constant,
    "ConstantFunction": _constant,
    "Dropout": _dropout,
    "DropoutMask": _dropout_mask,
    "ElementwiseProduct": _reduction,
    "FixedAffine": _affine,
    "FixedBias": _offset,
    "FixedScale": _scale,
    "GeneralDropout": _identity,
    "GruNonlinearity": _gru,
    "Linear": _affine,
    "LogSoftmax": partial(_nonlinearity, Activation.LOG_SOFTMAX),
    "LstmNonlinearity": _lstm,
    "NaturalGradientAffine": _affine,
    "NaturalGradientPerElementScale": _scale,
    "NaturalGradientRepeatedAffine": _affine,
    "NoOp": _identity,
    "Normalize": _normalize,
    "OutputGruNonlinearity": _output_gru,
    "PerElementOffset": _offset,
    "PerElementScale": _scale,
    "Permute": _permute,
    "Pnorm": _reduction,
    "RectifiedLinear": partial(_nonlinearity, Activation.RELU),
    "RepeatedAffine": _affine,
    "RestrictedAttention": _attention,
    "ScaleAndOffset": _scale_and_offset,
    "Sigmoid": partial(_nonlinearity, Activation.SIGMOID),
    "Softmax": partial(_nonlinearity, Activation.SOFTMAX),
    "SpecAugmentTimeMask": _identity,
    "SumBlock": _reduction,
    "SumGroup": _sum_group,
    "Tanh": partial(_nonlinearity, Activation.TANH),
    "Tdnn": _tdnn,
    "TimeHeightConvolution": _convolution,
}
KINDS = frozenset(f"{name}Component" for name in _MAKERS)
"""The types of component that can be run."""


def make_component(fields: Fields) -> Component:
    """Check the stored values of a component of one of the `KINDS`, and give it."""
    component = _MAKERS[fields.kind.removesuffix("Component")](fields)
    if max(component.input_dim, component.output_dim) > MAX_DIM:
        raise NetworkError(f"it has more than {MAX_DIM} columns")
    return component
