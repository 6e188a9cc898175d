"""From frames to i-vectors: LDA, the UBM's posteriors, statistics and their solution.

The time goes into reading each Gaussian's terms from memory. So frames are first summed by
Gaussian, and those terms are float32 and read once an estimate. The statistics are float64,
for they run for hours and frames are taken out of them again.
"""

import numpy as np

from kaldipy.arrays import Doubles, Floats, Longs
from kaldipy.ivector.parameters import Parameters
from kaldipy.kernels.jit import kernel
from kaldipy.kernels.lanes import NARROW, load_narrow, repeat_narrow, store

_GROUP = 4  # frames that share a pass over a matrix
_ITERATIONS = 15  # Kaldi stops here even short of the solution, and networks are trained on that
_CLOSE_ENOUGH = 1e-12  # the squared error of an i-vector


@kernel
def estimate(
    parameters: Parameters,
    frames: Floats,
    weights: Floats,
    counted: int,
    ends: Longs,
    num_gselect: int,
    min_post: float,
    posterior_scale: float,
    max_count: float,
    stats: Doubles,
    solution: Doubles,
    results: Floats,
) -> None:
    """Bring `stats` up to each end that lies past `counted`, and fill a row of `results` for it.

    Frame t splices `frames[t:]`, and counts for the difference of its two `weights`.
    """
    lda, ubm, linear, quadratic, prior_mean = parameters
    num_gaussians, lda_dim, dim = len(linear), linear.shape[2], len(solution)
    spliced = np.empty((2 * _GROUP, lda.shape[1]), np.float32)
    projected = np.empty((2 * _GROUP, len(lda) * NARROW), np.float32)
    powers = np.empty((_GROUP, ubm.shape[1]), np.float32)
    scores = np.empty((_GROUP, len(ubm) * NARROW), np.float32)
    group, best = np.empty(_GROUP, np.int64), np.empty(num_gselect, np.int64)
    shares = np.empty(num_gselect, np.float64)
    seen = np.empty(num_gaussians, np.int64)
    seen[:] = 0
    sums = np.empty((num_gaussians, lda_dim + 1), np.float64)  # each ends in its count
    work = np.empty((dim + 3, dim), np.float64)
    frame = 0
    for step in range(len(ends)):
        if ends[step] > counted:
            counted = ends[step]
            while frame < counted:
                size = 0
                while frame < counted and size < _GROUP:
                    group[size] = frame
                    size += weights[frame, 0] != weights[frame, 1]
                    frame += 1
                if size:
                    _splice(frames, group, size, spliced)
                    _multiply(lda, spliced, projected)
                    _expand(projected, powers)
                    _multiply(ubm, powers, scores)
                for place in range(size):
                    weight = weights[group[place], 0] - weights[group[place], 1]
                    weights[group[place], 1] = weights[group[place], 0]
                    least = min(min_post / abs(weight), 0.99)
                    for rank in range(_share(scores[place], num_gaussians, least, best, shares)):
                        share = shares[rank] * weight * posterior_scale
                        _add_frame(projected[_GROUP + place], share, best[rank], seen, sums)
            _add_gaussians(linear, quadratic, seen, sums, dim, stats)
            if step < len(results):
                _solve(stats, prior_mean, max_count, solution, work)
        if step < len(results):
            for index in range(dim):
                results[step, index] = solution[index] - prior_mean[index]


@kernel
def _splice(frames: Floats, group: Longs, size: int, spliced: Floats) -> None:
    """Fill the rows with the group's two views, each followed by a 1. Spare rows repeat."""
    dim = frames.shape[2]
    for row in range(2 * _GROUP):
        first, target = group[row % _GROUP % size], spliced[row]
        for offset in range((len(target) - 1) // dim):
            source, part = frames[first + offset, row // _GROUP], target[offset * dim :]
            for index in range(dim):
                part[index] = source[index]
        target[-1] = 1.0


@kernel
def _multiply(panels: Floats, rows: Floats, products: Floats) -> None:
    count = len(panels)
    for panel in range(count):
        weights = panels[panel]
        for row in range(0, len(rows), _GROUP):
            a = b = c = d = repeat_narrow(0.0)
            for index in range(len(weights)):
                column = load_narrow(weights, index)
                a += column * rows[row, index]
                b += column * rows[row + 1, index]
                c += column * rows[row + 2, index]
                d += column * rows[row + 3, index]
            store(products, row * count + panel, a)
            store(products, (row + 1) * count + panel, b)
            store(products, (row + 2) * count + panel, c)
            store(products, (row + 3) * count + panel, d)


@kernel
def _expand(projected: Floats, powers: Floats) -> None:
    dim = powers.shape[1] // 2
    for row in range(_GROUP):
        for index in range(dim):
            powers[row, index] = value = projected[row, index]
            powers[row, dim + index] = value * value
        powers[row, 2 * dim] = 1.0


@kernel
def _share(scores: Floats, count: int, least: float, best: Longs, shares: Doubles) -> int:
    """Find the best Gaussians with a share of `least` or more, and return how many they are."""
    size, margin, floor = 0, np.log(least), -np.inf
    for gaussian in range(count):
        if scores[gaussian] > floor:
            size = min(size + 1, len(best))
            place = size - 1
            while place and scores[gaussian] > shares[place - 1]:
                best[place], shares[place] = best[place - 1], shares[place - 1]
                place -= 1
            best[place], shares[place] = gaussian, scores[gaussian]
            floor = shares[0] + margin
            if size == len(best):
                floor = max(floor, shares[size - 1])
    top, total = shares[0], 0.0
    while size > 1 and shares[size - 1] <= top + margin:
        size -= 1
    for place in range(size):
        shares[place] = np.exp(shares[place] - top)
        total += shares[place]
    cutoff = least * total
    while size > 1 and shares[size - 1] < cutoff:
        size -= 1
        total -= shares[size]
    for place in range(size):
        shares[place] /= total
    return size


@kernel
def _add_frame(frame: Floats, share: float, gaussian: int, seen: Longs, sums: Doubles) -> None:
    row = sums[gaussian]
    if not seen[gaussian]:
        seen[gaussian] = 1
        for index in range(len(row)):
            row[index] = 0.0
    for index in range(len(row) - 1):
        row[index] += share * frame[index]
    row[-1] += share


@kernel(fastmath={"contract"})
def _add_gaussians(
    linear: Floats, quadratic: Floats, seen: Longs, sums: Doubles, dim: int, stats: Doubles
) -> None:
    vector = np.empty((linear.shape[1], NARROW), np.float32)
    triangle = np.empty(quadratic.shape[1], np.float32)
    vector[:] = triangle[:] = 0.0
    for gaussian in range(len(seen)):
        if not seen[gaussian]:
            continue
        seen[gaussian] = 0
        stats[0] += sums[gaussian, -1]
        for panel in range(len(vector)):
            total, terms = load_narrow(vector, panel), linear[gaussian, panel]
            for index in range(len(terms)):
                total += load_narrow(terms, index) * sums[gaussian, index]
            store(vector, panel, total)
        count, terms = np.float32(sums[gaussian, -1]), quadratic[gaussian]
        for index in range(len(terms)):
            triangle[index] += count * terms[index]
    for index in range(dim):
        stats[1 + index] += vector[index // NARROW, index % NARROW]
    rest = stats[1 + dim :]
    for index in range(len(triangle)):
        rest[index] += triangle[index]


@kernel
def _solve(
    stats: Doubles, prior_mean: Doubles, max_count: float, solution: Doubles, work: Doubles
) -> None:
    """Improve the last `solution` by conjugate gradients."""
    dim = len(solution)
    if not stats[0] > 0:
        for index in range(dim):
            solution[index] = prior_mean[index]
        return
    # A stronger prior has the effect of scaling the statistics down.
    prior = max(stats[0] / max_count, 1.0) if max_count else 1.0
    residual, direction, image = work[dim], work[dim + 1], work[dim + 2]
    place = 1 + dim
    for row in range(dim):
        for column in range(row + 1):
            work[row, column] = work[column, row] = stats[place + column]
        work[row, row] += prior
        place += row + 1
    _apply(work, solution, image)
    for row in range(dim):
        direction[row] = residual[row] = stats[1 + row] + prior * prior_mean[row] - image[row]
    error = first_error = _dot(residual, residual)
    limit = _ITERATIONS
    for iteration in range(1, _ITERATIONS + 4 * dim):
        if iteration > limit or not error > _CLOSE_ENOUGH * prior * prior:
            break
        _apply(work, direction, image)
        step = _dot(direction, residual) / _dot(direction, image)
        for row in range(dim):
            solution[row] += step * direction[row]
            residual[row] -= step * image[row]
        last_error, error = error, _dot(residual, residual)
        kept = error / last_error
        for row in range(dim):
            direction[row] = residual[row] + kept * direction[row]
        if iteration == _ITERATIONS and error > first_error:  # worse than before: solve it outright
            limit += 4 * dim


@kernel(fastmath=True)
def _apply(rows: Doubles, vector: Doubles, image: Doubles) -> None:
    """Multiply by a matrix, four rows at a time. The last few may be done twice."""
    last = len(vector) - 1
    for first in range(0, len(vector), 4):
        second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
        a = b = c = d = 0.0
        for index in range(len(vector)):
            a += rows[first, index] * vector[index]
            b += rows[second, index] * vector[index]
            c += rows[third, index] * vector[index]
            d += rows[fourth, index] * vector[index]
        image[first], image[second], image[third], image[fourth] = a, b, c, d


@kernel(fastmath=True, inline=True)
def _dot(left: Doubles, right: Doubles) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total
