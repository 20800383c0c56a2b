"""Branches of large models, against closed forms and against dense linear algebra."""

import math

import numpy as np
import pytest

import dynalyze as dz
from dynalyze.bifurcation import system
from dynalyze.bifurcation.conservation import NotIsolated
from dynalyze.bifurcation.equilibria import large as large_equilibria

CELLS = 52


def laplacian(name, k, is_ring=False):
    left, right = ((k - 1) % CELLS, (k + 1) % CELLS) if is_ring else (max(k - 1, 0), min(k + 1, CELLS - 1))
    return f"({name}{left} - 2*{name}{k} + {name}{right})"


def medium(u, v, parameters, initial=(0, 0), is_ring=False):
    """Two fields, in which U and V stand for their Laplacians and K for the place, from 0 to 1."""
    equations = {}
    for k in range(CELLS):
        for name, text in (("u", u), ("v", v)):
            text = text.replace("u", f"u{k}").replace("v", f"v{k}").replace("K", f"{k}/{CELLS}")
            for field in "uv":
                text = text.replace(field.upper(), laplacian(field, k, is_ring))
            equations[f"{name}{k}"] = text
    return dz.Model(equations, parameters, initial={name: initial[name[0] == "v"] for name in equations})


def sparse_branch(model, parameter, span):
    branch = dz.equilibria(model, parameter, span)
    assert branch._system.sparse_order is not None
    assert not any(stop.is_premature for stop in branch.stops)
    return branch


def assert_counts_are_those_of_the_whole_spectrum(branch):
    special = {point.value for point in branch.points}
    for row in (branch[k] for k in range(0, len(branch), 3) if branch.values[k] not in special):
        whole = np.linalg.eigvals(row.model.jacobian(row.state))
        assert np.isfinite(row.eigenvalues).all()
        assert np.count_nonzero(row.eigenvalues.real > 0) == np.count_nonzero(whole.real > 0)
        assert row.stable == (whole.real.max() < 0)


@pytest.mark.parametrize("is_ring", [False, True])
def test_every_mode_of_a_brusselator_has_its_hopf_point(is_ring):
    """Mode m oscillates from b = 1 + a² + 2d(2 - 2cos θ_m). On a ring all but the first are double."""
    reaction = ("2 - (b + 1)*u + u**2*v + d*U", "b*u - u**2*v + d*V")
    model = medium(*reaction, {"b": 4, "d": 8}, (1.5, 3), is_ring)
    branch = sparse_branch(model, "b", (4, 7))
    angles = np.arange(CELLS // 2) * math.pi * (1 + is_ring) / CELLS
    expected = 5 + 16 * (2 - 2 * np.cos(angles))
    assert [point.value for point in branch.points] == pytest.approx(expected[expected < 7], abs=1e-8)
    assert {point.kind for point in branch.points} == {"hopf"}
    assert branch.points[0].criticality == "supercritical"
    assert_counts_are_those_of_the_whole_spectrum(branch)


def test_folds_and_hopf_points_are_those_of_dense_algebra(monkeypatch):
    model = medium("u - u**3/3 - v + I*(1 + K) + 400*U", "0.08*(u + 0.7 - 2*v)", {"I": -0.5}, (3, 3))
    branch = sparse_branch(model, "I", (-0.5, 1))
    assert_counts_are_those_of_the_whole_spectrum(branch)
    monkeypatch.setattr(system, "_sparse_order", lambda kernels, size: None)
    twin = dz.equilibria(model, "I", (-0.5, 1))
    assert [point.kind for point in branch.points] == ["hopf", "fold", "fold", "hopf"]
    for ours, theirs in zip(branch.points, twin.points, strict=True):
        assert ours.value == pytest.approx(theirs.value, abs=1e-9)
        assert (ours.kind, ours.criticality) == (theirs.kind, theirs.criticality)
    for ours, theirs in zip(branch.at(0.23), twin.at(0.23), strict=True):
        assert ours.state == pytest.approx(theirs.state, abs=1e-9)
        assert ours.eigenvalues[0] == pytest.approx(theirs.eigenvalues[0], rel=1e-3)  # the edge of a cluster
    assert len(branch.at(0.23)) == 3


def test_branch_points_of_a_state_that_rests_at_zero():
    branch = sparse_branch(medium("r*u - u**3 + 100*U", "u - v", {"r": -1}), "r", (-1, 4))
    expected = 100 * (2 - 2 * np.cos(np.arange(4) * math.pi / CELLS))
    assert [point.value for point in branch.points] == pytest.approx(expected, abs=1e-8)
    assert {point.kind for point in branch.points} == {"branch"}


def test_a_start_on_a_fold():
    branch = sparse_branch(medium("r - (u - 1)**2 + 900*U", "u - v", {"r": 0}, (1, 1)), "r", (-1, 1))
    assert [(point.kind, point.value) for point in branch.points] == [("fold", pytest.approx(0, abs=1e-10))]


@pytest.mark.parametrize("diffusion", ["30*U", "0"])
def test_conserved_totals_keep_their_values(diffusion):
    """One total for the whole medium, or without diffusion one for each cell."""
    model = medium(f"v - r*(1 + K)*u**2 + {diffusion}", "r*(1 + K)*u**2 - v", {"r": 1}, (1, 2))
    model = model.replace(equations={**model.equations, **{f"w{k}": f"u{k} - w{k}" for k in range(CELLS)}})
    branch = sparse_branch(model, "r", (0.5, 2))
    totals = branch.states[:, : 2 * CELLS].reshape(len(branch), CELLS if diffusion == "0" else 1, -1)
    assert totals.mean(axis=2) == pytest.approx(1.5)
    assert np.abs(branch[-1].model.rhs(branch[-1].state)).max() < 1e-9
    assert all(branch.stable)


def test_a_continuum_of_equilibria_is_refused():
    with pytest.raises(NotIsolated):
        dz.equilibria(
            medium("(v - r*u)*(1 + u**2) + U", "(r*u - v)*(2 + v**2)", {"r": 1}, (1, 1)), "r", (0.5, 2)
        )


def test_a_saved_branch_keeps_its_eigenvalues(tmp_path):
    branch = sparse_branch(medium("r*u - u**3 + 100*U", "u - v", {"r": -1}), "r", (-1, 4))
    assert np.isinf(branch.eigenvalues).any()
    branch.save(tmp_path / "branch.nc")
    assert np.array_equal(dz.open(tmp_path / "branch.nc").eigenvalues, branch.eigenvalues)


def test_a_brief_fast_oscillation_behind_slow_modes_is_not_missed():
    """The pair grows only for r within 0.001 of 0.37, and a hundred real eigenvalues are nearer to zero."""
    slow = medium("0.001*(U - u) + x**2", "0.002*(u - v)", {"r": 0, "x": 0})
    growth = "(1e-6 - (r - 0.37)**2 - x**2 - y**2)"
    equations = {**slow.equations, "x": f"{growth}*x - 50*y", "y": f"{growth}*y + 50*x"}
    branch = sparse_branch(dz.Model(equations, {"r": 0}), "r", (0, 1))
    assert [(point.value, point.omega) for point in branch.points] == [
        pytest.approx((0.369, 50), abs=1e-8),
        pytest.approx((0.371, 50), abs=1e-8),
    ]
    assert [row.stable for value in (0.3, 0.37) for row in branch.at(value)] == [True, False]


def test_a_crowded_spectrum_is_computed_whole_up_to_a_limit(monkeypatch):
    """Each cell has its own Hopf point, at r = K."""
    model = medium("(r - K)*u/10 - v - u**3", "u", {"r": -0.01})
    branch = sparse_branch(model, "r", (-0.01, 0.05))
    assert [point.value for point in branch.points] == pytest.approx(np.arange(3) / CELLS, abs=1e-9)
    monkeypatch.setattr(large_equilibria, "MAX_CROWDED_STATES", 100)
    with pytest.raises(dz.DynalyzeError, match="past the limit of 100"):
        dz.equilibria(model, "r", (-0.01, 0.05))
