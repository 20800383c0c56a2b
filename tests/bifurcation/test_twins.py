"""The compiled parts of an orbit's step and of the census, each beside a plain way to the same result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dynalyze as dz
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.collocation import CollocationProblem
from dynalyze.bifurcation.orbits.equations import OrbitProblem, orbit_scale, system_of
from dynalyze.bifurcation.search.attractors import Behaviour
from dynalyze.bifurcation.search.motion import Motion
from dynalyze.linalg import matrices
from dynalyze.linalg.products import Cycle, logarithms
from dynalyze.linalg.stages import Field, transfers

seeded = settings(max_examples=60, deadline=None, derandomize=True)


def plain_transfers(h, jacobians):
    stages, n = jacobians.shape[1:3]
    blocks = np.einsum("j,is,jsrc->jirsc", h, meshes.RADAU_MATRIX, jacobians).reshape(len(h), stages * n, -1)
    return np.linalg.solve(np.eye(stages * n) - blocks, np.tile(np.eye(n), (stages, 1)))[:, -n:]


@seeded
@given(st.integers(1, 7), st.integers(1, 20), st.integers(-2, 6), st.integers(0))
def test_stages_in_lanes(n, count, stiffness, seed):
    random = np.random.default_rng(seed)
    jacobians = random.normal(size=(count, 4, n, n)) * (random.random((n, n)) < 0.5) * 10.0**stiffness
    h, scale = random.uniform(0.1, 1, count), 10 ** random.uniform(-3, 3, n)
    field = Field.of(np.zeros((count, 4, n)), jacobians * scale[:, None] / scale)
    for found, true in zip(
        transfers(meshes.RADAU_MATRIX, h, field, scale), plain_transfers(h, jacobians), strict=True
    ):
        assert np.abs(found - true).max() < 1e-7 * (1 + np.abs(true).max())


@pytest.mark.parametrize("pivot", [0, 1e-14])
def test_a_lane_with_a_vanishing_pivot_is_solved_by_itself(pivot):
    jacobians, h = np.random.default_rng(0).normal(size=(11, 4, 2, 2)), np.ones(11)
    jacobians[9, 0, 0, 0] = (1 - pivot) / meshes.RADAU_MATRIX[0, 0]
    found = transfers(meshes.RADAU_MATRIX, h, Field.of(np.zeros((11, 4, 2)), jacobians), np.ones(2))
    assert found == pytest.approx(plain_transfers(h, jacobians), rel=1e-10)


def test_a_product_with_eigenvalues_of_every_size():
    random, count = np.random.default_rng(1), 40
    frames = np.linalg.qr(random.normal(size=(count, 5, 5)))[0]
    factor = np.triu(random.normal(size=(5, 5)), 1) + np.diag(np.exp([0, 2, 0, 0, -5]))
    factor[2:4, 2:4] = np.exp(-0.01) * np.array([[np.cos(0.05), -np.sin(0.05)], [np.sin(0.05), np.cos(0.05)]])
    factors = frames @ factor @ np.roll(frames, 1, axis=0).swapaxes(1, 2)
    known, logs, _ = logarithms(Cycle(factors, frames[..., 0].copy(), np.zeros(count), 7), -np.inf)
    assert known == pytest.approx(0, abs=1e-12)
    assert logs == pytest.approx([80, -0.4 + 2j, -0.4 - 2j, -200], abs=1e-8)


@pytest.fixture(scope="module")
def spiking():
    hopf = dz.equilibria(dz.cells.hodgkin_huxley(), "I", (100, 200)).points[0]
    orbit = dz.cycles(hopf).orbits[-1]
    system = system_of(orbit, orbit.ranges)
    problem = OrbitProblem(system, orbit_scale(system, orbit.pieces), [orbit.value])
    return problem, problem.vector(orbit)


def test_newton_in_compiled_code(spiking, monkeypatch):
    problem, u = spiking
    normal = problem.axis(u, -1)
    quick = problem.newton(u - 0.05 * normal, normal)
    monkeypatch.setattr(OrbitProblem, "iterate", CollocationProblem.iterate)
    slow = problem.newton(u - 0.05 * normal, normal)
    assert quick[2] == slow[2] > 2
    assert np.array(quick[:2]) == pytest.approx(np.array(slow[:2]), rel=1e-9, abs=1e-9)


def test_a_change_on_another_mesh(spiking):
    problem, u = spiking
    change, mesh = np.random.default_rng(0).normal(size=len(u)), problem.mesh(u)
    new_mesh = np.linspace(0, 1, 14) ** 2
    pieces, stretch, extras = problem.split(problem.remeshed(new_mesh, u, change)[1])
    old = problem.split(change)
    assert pieces == pytest.approx(meshes.evaluate(mesh, old.pieces, meshes.times(new_mesh)))
    velocity = np.interp(new_mesh, mesh, meshes.running_total(np.diff(mesh) * old.log_widths))
    assert stretch == pytest.approx(np.diff(velocity) / np.diff(new_mesh)) and (extras == old.extras).all()


@seeded
@given(st.integers(1, 5), st.integers(2, 200), st.integers(0))
def test_distances_to_a_path(n, rows, seed):
    random = np.random.default_rng(seed)
    path = (random.normal(size=(rows, n)) * (random.random((rows, 1)) < 0.9)).cumsum(axis=0)
    motion = Motion(Behaviour.PERIODIC, 0.0, path, np.ones(n), np.zeros(n), 1.0)
    points = path[random.integers(rows, size=9)] + random.normal(size=(9, n))
    offsets, chords = (points[:, None] - path[:-1]) / motion.unit, np.diff(path, axis=0) / motion.unit
    fractions = ((offsets * chords).sum(axis=-1) / ((chords**2).sum(axis=-1) + 1e-300)).clip(0, 1)
    true = np.linalg.norm(offsets - fractions[..., None] * chords, axis=-1).min(axis=1)
    assert motion.distances(points) == pytest.approx(true, rel=1e-7, abs=1e-6)


@seeded
@given(st.integers(1, 13), st.sampled_from([0, 1j]), st.sampled_from([0, 1j]), st.integers(0))
def test_small_solves(n, left, right, seed):
    random = np.random.default_rng(seed)
    matrix = np.eye(n) * n + random.uniform(-0.5, 0.5, (n, n)) + left * random.uniform(-0.5, 0.5, (n, n))
    true = (random.normal(size=(n, 3)) + right * random.normal(size=(n, 3)))[
        :, 0 if seed % 2 else slice(None)
    ]
    matrix *= 10 ** random.uniform(-50, 50, (n, 1))
    assert matrices.solve(matrix, matrix @ true) == pytest.approx(true, abs=1e-12)
