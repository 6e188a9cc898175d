"""A component as it is stored: tagged values, from its opening tag to its closing one.

Kaldi has added, dropped and moved tags over the years, but each has kept its type. So one reader
that knows the types takes every version of every component.
"""

from typing import Any

import numpy as np

from kaldipy.arrays import Array, Floats, Longs
from kaldipy.io.serial import Reader
from kaldipy.nnet.nnet3.steps import MAX_DIM, NetworkError

_TAGS = {
    "integer": """
        Dim InputDim OutputDim BlockDim CellDim RecurrentDim NumBlocks NumRepeats TimePeriod
        NumFiltersIn NumFiltersOut HeightIn HeightOut HeightSubsampleOut NumHeads KeyDim ValueDim
        NumLeftInputs NumRightInputs TimeStride NumLeftInputsRequired NumRightInputsRequired""",
    "real": "Count DropoutProportion Epsilon KeyScale Scale TargetRms",
    "boolean": """
        AddLogStddev DropoutPerFrame IsGradient IsUpdatable NormBasedClipping OutputContext
        TestMode UseDropout UseNaturalGradient""",
    "array": """
        Bias BiasParams LinearParams Offsets Output Params Scales StatsMean StatsVar w_h
        DerivAvg EntropyStats OderivRms PosteriorStats SelfRepairConfig SelfRepairProb ValueAvg""",
    "integers": "ColumnMap RequiredTimeOffsets Sizes TimeOffsets",
    "flag": "Continuous Model ConvolutionModel /ConvolutionModel",
    "two unused numbers": "AlphaInOut RankInOut",
    "unused number": """
        ActiveScalingCount Alpha BackpropScale ClippingThreshold L2Regularize LearningRate
        LearningRateFactor MaxChange MaxChangePerMinibatch MaxChangePerSample MaxChangeScaleStats
        MaxMemoryMb NumBackpropped NumDimsProcessed NumDimsSelfRepaired NumElementsClipped
        NumElementsProcessed NumElementsZeroed NumMinibatchesHistory NumSamplesHistory
        NumSelfRepaired NumZeroingBoundaries OderivCount OrthonormalConstraint Rank RankIn RankOut
        RecurrenceInterval SelfRepairClippedProportionThreshold SelfRepairLowerThreshold
        SelfRepairScale SelfRepairTarget SelfRepairThreshold SelfRepairTotal
        SelfRepairUpperThreshold SpecAugmentMaxProportion SpecAugmentMaxRegions StatsCount
        TimeMaskMaxFrames UpdateCount UpdatePeriod ZeroedProportion ZeroingInterval
        ZeroingThreshold""",
}
_TYPES = {f"<{tag}>": kind for kind, tags in _TAGS.items() for tag in tags.split()}
_EXCEPTIONS = {
    ("GeneralDropoutComponent", "<TestMode>"): "flag",
    ("SpecAugmentTimeMaskComponent", "<TestMode>"): "flag",
    ("TimeHeightConvolutionComponent", "<Offsets>"): "pairs",
}


class Fields:
    """Reads a component whose opening tag has been taken, and gives its values, checked."""

    def __init__(self, reader: Reader, kind: str) -> None:
        self.kind = kind
        self._values: dict[str, Any] = {}
        # Some old writers closed a component with its opening tag.
        while (tag := reader.token()) not in (f"</{kind}>", f"<{kind}>"):
            form = _EXCEPTIONS.get((kind, tag)) or _TYPES.get(tag)
            if form is None or tag[1:-1] in self._values:
                raise NetworkError(f"{tag[:30]!r} does not belong here")
            self._values[tag[1:-1]] = _read(reader, form)

    def __contains__(self, tag: str) -> bool:
        return tag in self._values

    def get(self, tag: str, default: Any = None) -> Any:
        """Return a value, which must be there unless it has a default."""
        if (value := self._values.get(tag, default)) is None:
            raise NetworkError(f"<{tag}> is missing")
        return value

    def size(self, tag: str, default: int | None = None, least: int = 1) -> int:
        if not least <= (value := self.get(tag, default)) <= MAX_DIM:
            raise NetworkError(f"<{tag}> is {value}, outside {least} to {MAX_DIM}")
        return value

    def real(self, tag: str, default: float | None = None) -> float:
        if not abs(value := self.get(tag, default)) < 1e30:
            raise NetworkError(f"<{tag}> is {value}")
        return value

    def integers(self, tag: str) -> Longs:
        if not 0 < len(values := self.get(tag)) <= MAX_DIM:
            raise NetworkError(f"<{tag}> has {len(values)} numbers")
        return values.astype(np.int64)

    def matrix(self, tag: str) -> Floats:
        values = self.get(tag)
        if not values.size or not np.isfinite(np.vdot(values, values)):
            raise NetworkError(f"<{tag}> is empty, or holds NaN or huge numbers")
        return values

    def vector(self, tag: str, dim: int | None = None) -> Floats:
        values = self.matrix(tag)
        if len(values) != 1 or dim not in (None, values.size):
            raise NetworkError(f"<{tag}> has {values.size} numbers, which does not fit the rest")
        return values[0]


def _read(reader: Reader, form: str) -> Any:
    match form:
        case "integer":
            return reader.int32()
        case "real" | "unused number":
            return reader.real()
        case "two unused numbers":
            return reader.real(), reader.real()
        case "boolean":
            return reader.boolean()
        case "integers" if reader.binary and reader.peek_byte() == b"F":
            return _old_column_map(reader.vector())
        case "integers":
            return reader.int_vector()
        case "pairs":
            return _pairs(reader)
        case "array" if reader.binary and reader.peek_token() in ("FV", "DV"):
            return reader.vector()[None]
        case "array":
            return reader.matrix()
    return True


def _old_column_map(columns: Floats) -> Array:
    """These were once stored as floats, with the last one lost."""
    whole = np.rint(np.nan_to_num(columns).clip(-1, MAX_DIM)).astype(np.int32)
    whole[-1:] = len(whole) - 1
    return whole


def _pairs(reader: Reader) -> Array:
    if reader.binary:
        return reader.array("<i4", 2 * reader.size(MAX_DIM)).reshape(-1, 2)
    reader.expect("[")
    pairs = [word.partition(",")[::2] for word in iter(reader.token, "]")]
    return reader.numbers(pairs, np.int32).reshape(-1, 2)
