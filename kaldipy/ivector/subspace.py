"""``final.ie``: how an i-vector moves the mean of each Gaussian of the UBM."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats
from kaldipy.errors import LimitError
from kaldipy.io.array_cache import cached_arrays, file_stamp
from kaldipy.io.serial import Reader, read_object
from kaldipy.io.streams import Name
from kaldipy.ivector.parameters import in_panels

MAX_DIM = 1000
MAX_NUMBERS = 1 << 29  # in the terms of all Gaussians together

_LAYOUT = 2
_WORTH_CACHING = 1 << 19  # bytes


class Subspace(NamedTuple):
    """What a frame adds to the equations of the i-vector, given each Gaussian's mean `M @ ivector`.

    Attributes:
        linear: For each Gaussian, M' times the precision, `in_panels`.
        quadratic: (gaussians, dim * (dim + 1) / 2), the lower triangle of that times M.
        prior_mean: (dim,). Only its first number is not 0.
    """

    linear: Floats
    quadratic: Floats
    prior_mean: Doubles


def read_subspace(name: Name) -> Subspace:
    """Read ``final.ie``. What is derived from a large one is kept in the user's cache."""

    def derive() -> dict[str, Array]:
        return read_object(name, _read)._asdict()

    if (
        name != "-"
        and os.path.isfile(name)
        and (path := Path(name)).stat().st_size > _WORTH_CACHING
    ):
        return Subspace(**cached_arrays("ivector", (_LAYOUT, file_stamp(path)), derive))
    return Subspace(**derive())


def _read(reader: Reader) -> Subspace:
    reader.expect("<IvectorExtractor>", "<w>")
    if reader.matrix().size:
        raise reader.error(
            "this extractor's weights depend on the i-vector, which rules out online use; "
            "take one from steps/online/nnet2/train_ivector_extractor.sh"
        )
    reader.expect("<w_vec>")
    reader.vector()
    reader.expect("<M>")
    means = [reader.matrix(np.float64) for _ in range(reader.size())]
    if len({mean.shape for mean in means}) != 1 or not means[0].size:
        raise reader.error("the projections are missing or differ in shape; the file is corrupt")
    feature_dim, dim = means[0].shape
    if dim > MAX_DIM or len(means) * dim * (dim + 1) // 2 > MAX_NUMBERS:
        raise LimitError(
            f"{reader.source}: {len(means)} Gaussians with i-vectors of {dim} dimensions are too "
            f"many; the limits are {MAX_DIM} dimensions and {MAX_NUMBERS >> 28} GB of derived terms"
        )
    linear = np.empty((len(means), *in_panels(means[0].T).shape), np.float32)
    quadratic = np.empty((len(means), dim * (dim + 1) // 2), np.float32)
    triangle = np.tri(dim, dtype=bool)
    reader.expect("<SigmaInv>")
    for gaussian, mean in enumerate(means):
        precision = reader.symmetric(np.float64)
        if len(precision) != feature_dim or not _is_positive_definite(precision):
            raise reader.error(f"Gaussian {gaussian} has a bad covariance; the file is corrupt")
        with np.errstate(all="ignore"):
            product = mean.T @ precision
            linear[gaussian], quadratic[gaussian] = in_panels(product), (product @ mean)[triangle]
    reader.expect("<IvectorOffset>")
    prior_mean = np.zeros(dim)
    prior_mean[0] = reader.real()
    reader.expect("</IvectorExtractor>")
    subspace = Subspace(linear, quadratic, prior_mean)
    if not all(part.min() > -1e15 and part.max() < 1e15 for part in subspace):
        raise reader.error("a parameter is huge or not a number; the file is corrupt")
    return subspace


def _is_positive_definite(matrix: Doubles) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
