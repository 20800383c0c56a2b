"""Equilibria that may lie on branches not yet known."""

import contextlib
from collections.abc import Iterator

import numpy as np

from dynalyze.bifurcation.equilibria.problem import EquilibriumProblem
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected

_GUESSES = 480

_FARTHEST = 50  # times a state's size


def beside_branch_point(system: System, u: Array, scale: Array) -> Iterator[Array]:
    """Solutions u = (x, value) a short way from a branch point, in many directions of its kernel."""
    problem = EquilibriumProblem(system, scale, u)
    # A row that vanishes at the point is judged by its size nearby.
    matrix, nearby = (
        system.linearise(place[:-1], place[-1:])[1] * problem.scale
        for place in (u, u + 0.01 * problem.scale * np.cos(np.arange(1.0, len(u) + 1) ** 2))
    )
    sizes = np.fmax(np.abs(matrix).max(axis=1), np.abs(nearby).max(axis=1))
    _, values, vectors = np.linalg.svd(matrix / (sizes[:, None] + 1e-300))
    kernel = vectors[min(np.count_nonzero(values > 1e-7), len(u) - 2) :]
    # Branches of a symmetric model lie along the shadows of the axes; the random ones serve the rest.
    mixtures = np.vstack(
        [kernel.T[:24], np.random.default_rng(0).normal(size=(6 * len(kernel) - 6, len(kernel)))]
    )
    for direction in np.vstack([mixtures, -mixtures]) @ kernel:
        if (length := np.linalg.norm(direction)) < 1e-6:
            continue
        heading = direction / length * problem.scale
        for distance in (0.05, 0.005):
            with contextlib.suppress(Rejected):
                yield problem.solve_near(u + distance * heading, heading).u
                break


def far_and_wide(system: System, known: Array, scale: Array, seed: int) -> Array:
    """Rows (x, value) that nearly solve the equations, from guesses scattered round the known states.

    Half of the guesses may also move the parameter, so that they find a loop too narrow for any to hit.
    """
    n, random = system.size, np.random.default_rng(seed)
    count = max(24, min(_GUESSES, 20_000_000 // n**3))
    low, high = system.ranges[system.free[0]]
    spread = random.choice([0.1, 0.3, 1, 3, 10], (count, 1)) * scale
    x = known[random.integers(len(known), size=count)] * random.choice([1, 1, 1, -1], (count, n))
    u = np.column_stack([x + spread * random.normal(size=(count, n)), random.uniform(low, high, count)])
    weights = np.column_stack([np.tile(scale, (count, 1)), (np.arange(count) % 2) * (high - low)])
    (rows, columns), p, found = system.kernels.pattern, np.tile(system.p, (count, 1)), []
    for _ in range(40):
        p[: len(u), system.indices[0]] = u[:, -1]
        out = system.kernels.jacobian(u[:, :-1], p[: len(u)], system.directions[0])
        matrix = np.zeros((len(u), n, n + 1))
        matrix[:, rows, columns], matrix[:, :, n] = out[:, n:-n], out[:, -n:]
        matrix *= weights[:, None, :]
        sizes = np.abs(matrix).max(axis=2, keepdims=True) + 1e-300
        matrix, residual = matrix / sizes, out[:, :n, None] / sizes
        is_finite = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(residual).all(axis=(1, 2))
        u, weights, matrix, residual = (array[is_finite] for array in (u, weights, matrix, residual))
        # Gauss-Newton: the shortest move that solves the linearised equations.
        transposed = matrix.transpose(0, 2, 1)
        move = (transposed @ np.linalg.solve(matrix @ transposed + 1e-13 * np.eye(n), residual))[..., 0]
        length = np.abs(move).max(axis=1, keepdims=True)
        u = u - move * weights / np.maximum(1, length / 2)
        is_done = np.abs(residual).max(axis=(1, 2)) < 1e-9
        found.append(u[is_done])
        goes_on = ~is_done & (np.abs(u[:, :-1]) < _FARTHEST * scale).all(axis=1)
        u, weights = u[goes_on], weights[goes_on]
        if not len(u):
            break
    solutions = np.concatenate(found)
    return solutions[(low <= solutions[:, -1]) & (solutions[:, -1] <= high)]
