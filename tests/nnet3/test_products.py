"""The matrix products, in the forms that other processors get too."""

import numba
import numpy as np
import pytest

from kaldipy.nnet.nnet3 import _products
from kaldipy.nnet.nnet3._products import address, quantise_row
from kaldipy.nnet.nnet3.weights import LEVELS, pack, packed_bytes, quantise

RANDOM = np.random.default_rng(0)


def product(multiply, inputs, weights):
    room = np.zeros(packed_bytes(weights, quantised=weights.dtype == np.int8), np.int8)
    pack(weights, room)
    out = np.zeros((len(inputs), 48), np.float32)
    multiply(inputs, room, out)
    return out[:, : len(weights)]


@pytest.mark.parametrize("features", [None, ["avx512f"]], ids=["own", "portable, 12 rows"])
def test_products_of_any_number_of_rows(monkeypatch, features):
    if features:
        monkeypatch.setattr(_products, "_has", lambda _, feature: feature in features)
    inner = numba.njit(_products.multiply.py_func)

    @numba.njit
    def multiply(inputs, room, out):
        inner(address(inputs, 0), len(out), inputs.shape[1], address(room, 0), address(out, 0), 48)

    weights = RANDOM.normal(size=(35, 64)).astype(np.float32)
    weights[:2] = [[1], [-1]]
    small = quantise(weights)[0].astype(np.int8)
    floats = RANDOM.normal(size=(35, 64)).astype(np.float32)
    worst = ((small > 0) * LEVELS).astype(np.uint8)  # each row makes one output's largest sums
    worst[1] = LEVELS
    whole = product(multiply, floats, weights)
    assert np.allclose(whole, floats @ weights.T, atol=1e-4)
    for rows in [*range(1, 14), 35]:
        assert np.array_equal(product(multiply, floats[:rows], weights), whole[:rows])
        exact = worst[:rows].astype(int) @ small.T.astype(int)
        assert np.array_equal(product(multiply, worst[:rows], small), exact)


def test_inputs_are_rounded_to_the_nearest_level():
    @numba.njit
    def rounded(row, levels, grid):
        quantise_row(address(row, 0), len(row), address(levels, 0), address(grid, 0))

    for row in (RANDOM.normal(size=16), np.arange(37.0) ** 2 - 50, np.full(20, 3.0)):
        levels, grid = np.full(len(row) + 1, 255, np.uint8), np.zeros(2, np.float32)
        rounded(row.astype(np.float32), levels, grid)
        assert levels[-1] == 255 and levels[:-1].max() <= LEVELS
        assert abs(grid[0] + grid[1] * levels[:-1] - row).max() <= 0.501 * np.ptp(row) / LEVELS
