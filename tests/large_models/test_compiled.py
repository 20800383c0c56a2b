"""Indexing and the masked row operation, against NumPy."""

import numpy as np
import pytest

from dynalyze.compile.compiled import compiled
from dynalyze.linalg.dense import eliminate, factor, substitute


@compiled
def _solve(table):
    return eliminate(table)


@compiled
def _solve_each(matrix, pivots, sides):
    factor(matrix, pivots)
    for k in range(len(sides)):
        substitute(matrix, pivots, sides[k])


@compiled
def _pick(cube, i, out):
    out[0], out[1], out[2] = cube[i, 1, i + 1], cube[-1, i, -2], cube[i][0, 3]
    out[-1] = cube[1, 2, 0]


@pytest.mark.parametrize(("size", "sides"), [(1, 1), (3, 2), (7, 1), (8, 8), (20, 13)])
def test_elimination_solves_and_stays_inside_its_table(size, sides):
    memory = np.random.default_rng(size).normal(size=(3, size, size + sides))
    before = memory.copy()
    assert _solve(memory[1])
    assert np.allclose(memory[1, :, size:], np.linalg.solve(before[1, :, :size], before[1, :, size:]))
    assert np.array_equal(memory[::2], before[::2])


@pytest.mark.parametrize("size", [1, 4, 19])
def test_factors_serve_again(size):
    matrix, sides = np.split(np.random.default_rng(size).normal(size=(size + 2, size)), [size])
    expected = np.linalg.solve(matrix, sides.T).T
    _solve_each(matrix, np.empty(size, np.int64), sides)
    assert np.allclose(sides, expected)


@pytest.mark.parametrize("view", [np.asarray, np.transpose, lambda cube: cube[::-1, ::2]])
def test_indexing_agrees_with_numpy_in_any_layout(view):
    cube, ours, theirs = view(np.arange(210.0).reshape(5, 6, 7)), np.zeros(4), np.zeros(4)
    _pick(cube, 2, ours)
    _pick.__wrapped__(cube, 2, theirs)
    assert np.array_equal(ours, theirs)
