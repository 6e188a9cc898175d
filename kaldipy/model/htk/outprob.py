"""State scores computed elsewhere, as by a neural network: Julius's output-probability vectors.

They are log₁₀ likelihoods, one column for each state id, in HTK parameter files of kind USER.
"""

import math

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.errors import MismatchError
from kaldipy.io.htk import HtkFeatures, write_htk
from kaldipy.io.streams import Name

_LOG_TEN = np.float32(math.log(10))


def from_outprob(vectors: Array, num_states: int) -> Floats:
    """Turn (frames, states) vectors into the natural logs of a `MatrixDecodable`."""
    if vectors.shape[1:] != (num_states,):
        raise MismatchError(
            f"there are {vectors.shape[-1]} scores a frame, but the model has "
            f"{num_states} states; give one for each, in the order of their ids"
        )
    return np.asarray(vectors, np.float32) * _LOG_TEN


def write_outprob(name: Name, log_likelihoods: Floats, *, period: int = 100_000) -> None:
    """Write natural-log scores (frames, states). `period` is the frame shift, in 100 ns."""
    write_htk(name, HtkFeatures(log_likelihoods / _LOG_TEN, period=period))
