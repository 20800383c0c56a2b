"""The sparse solver and the rightmost eigenvalues, against dense results and spectra built by hand."""

import numpy as np
import pytest
from scipy import sparse

from dynalyze.continuation.stops import Rejected
from dynalyze.linalg.rightmost import rightmost
from dynalyze.linalg.sparse import Pattern, ordering


def arranged(matrix):
    matrix = sparse.coo_array(matrix)
    rows, columns = (index.astype(np.int64) for index in matrix.coords)
    return Pattern(rows, columns, ordering(rows, columns, matrix.shape[0])[0]), matrix.data


def with_spectrum(reals, pairs, seed=0):
    """Block triangular, so far from normal, with shuffled states in units that span twelve decades."""
    random = np.random.default_rng(seed)
    blocks = [[[z.real, z.imag], [-z.imag, z.real]] for z in pairs] + [[[value]] for value in reals]
    matrix = sparse.block_diag([blocks[k] for k in random.permutation(len(blocks))]).tocsr()
    size, rates = matrix.shape[0], np.abs(matrix.diagonal())
    matrix += sparse.diags_array(0.4 * np.minimum(rates[3:], rates[:-3]), offsets=3)
    order, units = random.permutation(size), 10 ** random.uniform(-6, 6, size)
    return (sparse.diags_array(units) @ matrix @ sparse.diags_array(1 / units)).tocsr()[order][:, order]


def assert_same(found, expected, tolerance=1e-8):
    assert len(found) == len(expected)
    for ours, theirs in ((found, expected), (expected, found)):
        assert all(np.abs(np.array(theirs) - z).min() < tolerance * abs(z) for z in ours)


@pytest.mark.parametrize("seed", range(5))
def test_solves_agree_with_dense_ones_where_pivoting_is_needed(seed):
    random, n = np.random.default_rng(seed), 80
    matrix = random.normal(size=(n, n)) * (random.random((n, n)) < 0.04) + np.eye(n)[random.permutation(n)]
    pattern, entries = arranged(matrix)
    rights = random.normal(size=(2, n))
    assert np.allclose(pattern.solve(entries, rights), np.linalg.solve(matrix, rights.T).T, rtol=1e-7)


def test_a_singular_matrix_is_rejected():
    pattern, entries = arranged(np.array([[1.0, 2], [2, 4]]))
    with pytest.raises(Rejected):
        pattern.solve(entries, np.ones((1, 2)))


@pytest.mark.parametrize("omega", [1e-3, 1.0, 300.0, 1e5])
@pytest.mark.parametrize("growth", [1e-7, -1e-7, 0.2])
def test_a_pair_of_any_frequency_is_found_behind_many_slow_real_eigenvalues(omega, growth):
    pair = omega * complex(growth, 1)
    reals = -np.concatenate([np.linspace(1e-4, 1e-2, 800), np.geomspace(1e-2, 1e4, 200)])
    found = rightmost(*arranged(with_spectrum(reals, [pair])))
    assert_same(found[found.imag > 0.5 * omega], [pair], 1e-9)
    assert np.count_nonzero(found.real > 0) == 2 * (growth > 0)
    assert found[np.abs(found).argmin()] == pytest.approx(-1e-4, rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_many_unstable_eigenvalues_are_all_found(seed):
    random = np.random.default_rng(seed)
    pairs = 10 ** random.uniform(-1, 2, 30) * np.exp(1j * random.uniform(0.3, 1.7, 30))
    reals = np.concatenate([10 ** random.uniform(-3, 2, 20), -(10 ** random.uniform(-3, 3, 900))])
    found = rightmost(*arranged(with_spectrum(reals, pairs, seed)))
    expected = np.concatenate([reals, pairs, pairs.conj()])
    assert_same(found[found.real > 0], expected[expected.real > 0])


def test_repeated_eigenvalues_are_counted_as_often_as_they_occur():
    blocks = (
        [[[0.01, 2], [-2, 0.01]]] * 5 + [[[0.3]]] * 3 + [[[-value]] for value in np.geomspace(0.01, 50, 300)]
    )
    found = rightmost(*arranged(sparse.block_diag(blocks)))
    assert_same(found[found.real > 0], [0.01 + 2j, 0.01 - 2j] * 5 + [0.3] * 3)


def test_a_spectrum_that_lies_along_the_axis_is_declined():
    pairs = np.linspace(1, 2, 100) * (1j + 1e-3 * np.cos(np.arange(100)))
    assert rightmost(*arranged(with_spectrum([], pairs))) is None
