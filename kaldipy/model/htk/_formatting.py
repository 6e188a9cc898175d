"""Write an HMM set in HTK's text form."""

import math
from collections.abc import Iterator

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.model.htk.model import Gaussian, HmmSet, Mixture


def format_hmmdefs(model: HmmSet) -> Iterator[str]:
    """Give the lines. Every state is a macro, in the order of the ids, so none needs a <SID>."""
    sizes = model.stream_sizes
    yield f"~o\n<STREAMINFO> {len(sizes)} {' '.join(map(str, sizes))}"
    yield f"<VECSIZE> {model.dim}<NULLD><{model.kind}><DIAGC>"
    for number, matrix in enumerate(model.matrices):
        yield f'~t "T_{number}"\n<TRANSP> {len(matrix)}'
        yield from map(_numbers, matrix)
    for name, members in codebooks(model).items():
        for number, member in enumerate(members, 1):
            yield f'~m "{name}{number}"\n{_gaussian(model.gaussians[member])}'
    names = [state.name or f"state_{number}" for number, state in enumerate(model.states)]
    for name, state in zip(names, model.states):
        yield f'~s "{name}"\n<NUMMIXES> {" ".join(str(len(m.weights)) for m in state.mixtures)}'
        if set(state.stream_weights) != {1.0}:
            yield _vector("SWEIGHTS", np.array(state.stream_weights, np.float32))
        for stream, mixture in enumerate(state.mixtures, 1):
            if len(sizes) > 1:
                yield f"<STREAM> {stream}"
            yield from _mixture(model, mixture)
    for name, hmm in model.hmms.items():
        yield f'~h "{name}"\n<BEGINHMM>\n<NUMSTATES> {len(hmm.states) + 2}'
        yield from (f'<STATE> {n}\n~s "{names[state]}"' for n, state in enumerate(hmm.states, 2))
        yield f'~t "T_{hmm.matrix}"\n<ENDHMM>'


def codebooks(model: HmmSet) -> dict[str, tuple[int, ...]]:
    """The Gaussians of each codebook, by name."""
    return {m.codebook: m.gaussians for s in model.states for m in s.mixtures if m.codebook}


def gconst(gaussian: Gaussian) -> float:
    """HTK's stored constant: the logarithm of (2π)ⁿ times the product of the variances."""
    return float(np.log(gaussian.variance * (2 * math.pi), dtype=np.float64).sum())


def _mixture(model: HmmSet, mixture: Mixture) -> Iterator[str]:
    if mixture.codebook:
        yield f'<TMIX> "{mixture.codebook}"\n{_numbers(mixture.weights)}'
        return
    for number, (member, weight) in enumerate(zip(mixture.gaussians, mixture.weights), 1):
        yield f"<MIXTURE> {number} {weight:e}\n{_gaussian(model.gaussians[member])}"


def _gaussian(gaussian: Gaussian) -> str:
    mean, variance = _vector("MEAN", gaussian.mean), _vector("VARIANCE", gaussian.variance)
    return f"{mean}\n{variance}\n<GCONST> {gconst(gaussian):e}"


def _vector(tag: str, values: Floats) -> str:
    return f"<{tag}> {len(values)}\n{_numbers(values)}"


def _numbers(values: Floats) -> str:
    return "".join(f" {value:e}" for value in values.tolist())
