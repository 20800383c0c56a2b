"""Compiled runs of uneventful steps, and the eigenvalues that they use, beside their slow twins."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import dynalyze as dz
from dynalyze.bifurcation.equilibria.problem import EquilibriumProblem
from dynalyze.bifurcation.spectrum import eigenvalues

LOOP = dz.Model({"x": "1 - x**2 - p**2", "y": "x - y"}, {"p": 0}, initial={"x": 1})
KINK = dz.Model({"x": "p - x + 2*max(x - 1, 0) - 3*max(x - 2, 0)", "y": "x - 3*y"}, {"p": 0})
PITCHFORK = dz.Model({"x": "p*x - x**3", "y": "x**2 - y"}, {"p": 1}, initial={"x": 1})
RUNAWAY = dz.Model({"x": "1 - p*x"}, {"p": 1}, initial={"x": 1})
CASES = {
    "folds": (dz.cells.interneuron(), "I_assemble", (-10, 40), None),
    "hopf": (dz.cells.hodgkin_huxley(), "I", (-5, 200), None),
    "bound": (dz.cells.hodgkin_huxley(), "I", (-5, 200), {"V": (None, -50), "n": (0.3, None)}),
    "loop": (LOOP, "p", (-2, 2), None),
    "kink": (KINK, "p", (-3, 6), None),
    "pitchfork": (PITCHFORK, "p", (-1, 2), None),
    "runaway": (RUNAWAY, "p", (-1, 2), None),
}


@pytest.mark.parametrize("name", CASES)
def test_coasting_takes_the_steps_of_the_driver(name, monkeypatch):
    *arguments, bounds = CASES[name]
    coasted, coast = [], EquilibriumProblem.coast
    monkeypatch.setattr(EquilibriumProblem, "coast", lambda *a: coasted.append(coast(*a)) or coasted[-1])
    quick = dz.equilibria(*arguments, bounds=bounds)
    monkeypatch.setattr(EquilibriumProblem, "coast", lambda *_: [])
    slow = dz.equilibria(*arguments, bounds=bounds)
    assert sum(map(len, coasted)) > len(slow) / 2
    assert quick.stable == slow.stable
    assert [stop.reason for stop in quick.stops] == [stop.reason for stop in slow.stops]
    assert [point.kind for point in quick.points] == [point.kind for point in slow.points]
    np.testing.assert_allclose(quick.states, slow.states, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(quick.eigenvalues, slow.eigenvalues, rtol=1e-6, atol=1e-7)


def _gap(found, true, sizes):
    gaps = np.abs(found[:, None] - true) / sizes
    return gaps[linear_sum_assignment(gaps)].max()


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.integers(1, 26), st.sampled_from(["full", "sparse", "symmetric", "skew", "ring"]), st.integers(0))
def test_eigenvalues_agree_with_lapack_in_any_units(n, kind, seed):
    random = np.random.default_rng(seed)
    full, whole = random.normal(size=(n, n)), random.integers(-1, 2, (n, n)).astype(float)
    matrix = {
        "full": full,
        "sparse": full * (np.eye(n) + (random.random((n, n)) < 2 / n)),
        "symmetric": whole + whole.T,
        "skew": whole - whole.T,
        "ring": np.roll(np.eye(n), 1, axis=0) - seed % 3 * np.eye(n),
    }[kind]
    units, time = 10 ** random.uniform(-6, 6, n), 10 ** random.uniform(-100, 100)
    found = eigenvalues(matrix * units / units[:, None] * time)
    assert _gap(found / time, np.linalg.eigvals(matrix), 1 + np.abs(matrix).sum()) < 1e-11
    assert (found == np.sort(found)[::-1]).all()


def test_a_chain_without_feedback_has_exact_eigenvalues():
    order = [3, 0, 4, 1, 2]
    assert (eigenvalues((np.eye(5, k=-1) - np.eye(5))[order][:, order]) == -1).all()


def test_each_eigenvalue_of_a_stiff_matrix_is_accurate():
    matrix = np.random.default_rng(0).normal(size=(5, 5)) * 10.0 ** np.array([[0], [30], [3], [12], [-9]])
    with mpmath.workdps(100):
        true = np.array(mpmath.eig(mpmath.matrix(matrix.tolist()), right=False), complex)
    assert _gap(eigenvalues(matrix), true, np.abs(true)) < 1e-10
