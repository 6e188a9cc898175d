"""A set of HTK's HMMs, with the sharing that its macros declare."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError, MismatchError
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.io.htk import ParameterKind

MAX_STREAMS = 50
MAX_COUNT = 32_767  # of dimensions or components: the binary forms count them in 16 bits
MAX_STATES = 256  # in one HMM


class Gaussian(NamedTuple):
    """A diagonal Gaussian. In a multi-space (MSD) stream it may be shorter than the stream."""

    mean: Floats
    variance: Floats


class Mixture(NamedTuple):
    """One stream's output distribution.

    `gaussians` index `HmmSet.gaussians`. Tied mixtures name the `codebook` that they share.
    """

    gaussians: tuple[int, ...]
    weights: Floats
    codebook: str = ""


class State(NamedTuple):
    """An emitting state: its score is the weighted sum of its streams' log-likelihoods."""

    mixtures: tuple[Mixture, ...]
    stream_weights: tuple[float, ...]
    name: str = ""


class Hmm(NamedTuple):
    """A physical HMM: the ids of its emitting `states`, and an index of `HmmSet.matrices`."""

    states: tuple[int, ...]
    matrix: int


@dataclass(frozen=True, eq=False)
class HmmSet:
    """What ``hmmdefs`` holds.

    Attributes:
        kind: of the features.
        stream_sizes: how many columns of the features each stream takes, in order.
        states: by state id, which is the ``<SID>`` or else the order of appearance. It is the
            pdf-id, and the column of an outside score.
        matrices: float32 (n + 2, n + 2) transition probabilities of HMMs with n emitting states;
            the first state is the entry and the last the exit.
        embedded: the front end's options, if a binary HMM has them.
        source: the file, for messages.
    """

    kind: ParameterKind
    stream_sizes: tuple[int, ...]
    gaussians: Sequence[Gaussian]
    states: Sequence[State]
    matrices: Sequence[Floats]
    hmms: Mapping[str, Hmm]
    embedded: HtkOptions | None = None
    source: str = "the HMM set"

    def __post_init__(self) -> None:
        if problem := self._hmm_problem() or self._state_problem() or self._gaussian_problem():
            raise FormatError(f"{self.source}: {problem}")

    @property
    def dim(self) -> int:
        """The feature dimension."""
        return sum(self.stream_sizes)

    @property
    def is_tied(self) -> bool:
        """Whether any state draws on a codebook."""
        return any(mixture.codebook for state in self.states for mixture in state.mixtures)

    @property
    def is_single_stream(self) -> bool:
        """Whether each state is one mixture over the whole vector, as in a Kaldi model."""
        return all(state.stream_weights == (1.0,) for state in self.states) and all(
            len(gaussian.mean) == self.dim for gaussian in self.gaussians
        )

    def front_end(self, options: HtkOptions | None = None) -> HtkOptions:
        """Fit `options`, else the embedded ones, else Julius's defaults, to the model's header."""
        return (options or self.embedded or HtkOptions()).for_model(self.kind, self.dim)

    def to_gmm(self) -> AmDiagGmm:
        """Give each state's mixture as a pdf. A tied mixture gets its own copy of the codebook."""
        if not self.is_single_stream:
            raise MismatchError(
                f"{self.source} has several streams, stream weights or multi-space distributions, "
                "which a Kaldi model cannot hold; decode it with --decoder=two-pass"
            )
        return self.gather([state.mixtures[0] for state in self.states])

    def gather(self, mixtures: Sequence[Mixture]) -> AmDiagGmm:
        """Make pdfs of mixtures whose Gaussians all have one length."""
        members = [self.gaussians[index] for mixture in mixtures for index in mixture.gaussians]
        return AmDiagGmm.from_moments(
            np.cumsum([0, *(len(mixture.weights) for mixture in mixtures)]),
            np.concatenate([mixture.weights for mixture in mixtures]),
            np.array([gaussian.mean for gaussian in members]),
            np.array([gaussian.variance for gaussian in members]),
        )

    def _hmm_problem(self) -> str | None:
        if not self.hmms:
            return "no HMM is defined; if these are only macros, add the file with the ~h entries"
        problems = [_matrix_problem(matrix) for matrix in self.matrices]
        for name, (states, matrix) in self.hmms.items():
            if len(self.matrices[matrix]) != len(states) + 2:
                return f"{name} has {len(states) + 2} states, but its transition matrix does not"
            if problems[matrix]:
                return f"the transition matrix of {name} {problems[matrix]}"
        return None

    def _state_problem(self) -> str | None:
        longest: dict[tuple[int, ...], int] = {}
        for number, state in enumerate(self.states):
            for size, (members, weights, _) in zip(self.stream_sizes, state.mixtures, strict=True):
                if members not in longest:
                    longest[members] = max(
                        (len(self.gaussians[g].mean) for g in members), default=0
                    )
                values = [*weights.tolist(), *state.stream_weights]
                if not (members and min(values) >= 0 and sum(values) < np.inf):
                    return f"state {state.name or number} has no Gaussian, or an impossible weight"
                if longest[members] > size:
                    return f"state {state.name or number} has a mean longer than its stream, {size}"
        return None

    def _gaussian_problem(self) -> str | None:
        if any(len(mean) != len(variance) for mean, variance in self.gaussians):
            return "a Gaussian's mean and variance differ in length"
        means, variances = (np.concatenate(vectors) for vectors in zip(*self.gaussians))
        if not (
            np.all(np.abs(means) < 1e18) and np.all((variances > 1e-30) & (variances < np.inf))
        ):
            return (
                "a mean is not finite, or a variance is not positive; train with a variance floor"
            )
        return None


def central_phone(name: str) -> str:
    """Take the contexts off a name: ``a-k+i`` is ``k``."""
    return name.rpartition("-")[2].partition("+")[0] or name


def _matrix_problem(matrix: Floats) -> str | None:
    rows = matrix.tolist()
    if not all(0 <= value <= 1.001 for row in rows for value in row):
        return "has a value that is not a probability"
    if any(row[0] for row in rows[:-1]):
        return "leads back to the entry state"
    if not any(rows[0][1:-1]) or not any(row[-1] for row in rows[1:-1]):
        return "has no way into its emitting states, or none out of them"
    return None
