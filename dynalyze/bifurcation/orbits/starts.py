"""The first node of a branch of orbits."""

import math
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.equilibria.starting import state_scale
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.condensation import solve_periodic
from dynalyze.bifurcation.orbits.endings import hopf_logs
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Rejected
from dynalyze.integration.stepper import integrate


def orbit_scale(states: Array) -> Array:
    """A size for each state, from its values (last axis) on one or more orbits."""
    flat = states.reshape(-1, states.shape[-1])
    swing = np.ptp(flat, axis=0)
    sizes = np.maximum(swing, 0.2 * np.abs(flat).max(axis=0))
    # A state that has died away, as on an invariant plane, says nothing of its own size.
    is_dead = sizes <= 1e-14 * sizes.max()
    return np.where(is_dead, np.maximum(sizes, 1e-14 * sizes.max()) + (sizes == 0) * sizes.max(), sizes)


def from_hopf(system: System, x: Array, value: float, omega: float) -> tuple[CycleProblem, Node]:
    """The equilibrium as an orbit of no size, heading along the critical eigenvector."""
    system.modes[:] = 0
    sizes = state_scale(system, x, [value])
    form = hopf_form(system, x, [value], omega, sizes)
    # The radius at which the cubic term matters gives every state a size, even one that rests at zero.
    radius = math.sqrt(omega / form.size) if form.size > 0 else 1.0
    if np.abs(x * form.q / sizes**2).max() > 0.1:
        radius = min(radius, 1.0)
    swing = 2 * radius * np.abs(form.q) + radius**2 * (np.abs(form.h11) + np.abs(form.h20))
    scale = np.maximum(swing, 0.2 * np.abs(x))
    problem = CycleProblem(system, np.where(scale > 1e-9 * radius * sizes, scale, radius * sizes))
    mesh = meshes.uniform(20)
    wave = (np.exp(2j * math.pi * meshes.times(mesh))[..., None] * form.q).real
    u = np.concatenate([(x + 0 * wave).ravel(), [math.log(2 * math.pi / omega), value]])
    tangent = problem.unit(mesh, np.append(wave, [0, 0]))
    return problem, problem.critical_node(mesh, u, tangent, hopf_logs(system, x, value, omega))


def flip_mode(problem: CycleProblem, mesh: Array, u: Array) -> Array:
    """At a period doubling, the perturbation that comes back with its sign changed. Shape of the pieces."""
    (pieces, extras), n = problem.split(u), problem.states
    f, matrix = problem.field(pieces[:, 1:], extras)
    # The twisted problem is singular, so its response to almost any forcing is that perturbation.
    probe = np.cos(np.arange(1.0, n + 1) ** 2 + 2.3 * meshes.times(mesh, meshes.GAUSS)[..., None])
    forced = np.concatenate([matrix[..., :n], (probe * problem.scale)[..., None]], axis=-1)
    rows = (probe * meshes.quadrature(mesh) / problem.scale)[None]
    return solve_periodic(
        mesh, 0 * pieces, 0 * f, forced, problem.scale, -np.ones(n), rows, np.zeros((1, 2))
    )[0][1]


def from_doubling(system: System, orbit: Orbit) -> tuple[CycleProblem, Node]:
    """The orbit run through twice, heading along the perturbation that tells the two turns apart."""
    pieces = system.restrict(orbit.pieces)
    problem = CycleProblem(system, orbit_scale(pieces))
    u = problem.vector(orbit)
    single = meshes.equidistributed(orbit.mesh, problem.densities(orbit.mesh, u), problem.tolerance / 3)
    u = problem.transferred(u, orbit.mesh, single)
    pieces, flip = problem.split(u)[0], flip_mode(problem, single, u)
    mesh = np.append(single[:-1], 1 + single) / 2
    u = np.concatenate([pieces.ravel(), pieces.ravel(), [math.log(2 * orbit.period), orbit.value]])
    tangent, detail = problem.comoving(mesh, u, np.concatenate([flip.ravel(), -flip.ravel(), [0, 0]]))
    logs = np.log(orbit.multipliers[1:] ** 2 + (1e-300 + 0j))
    logs[np.argmin(np.abs(logs))] = 0
    problem.first_step, problem.grace = 0.01, 0.03
    node = problem.critical_node(mesh, u, tangent, logs)
    return problem, replace(node, detail=replace(detail, analysis=node.detail.analysis))


def _hermite(t: Array, x: Array, f: Array, at: Array) -> Array:
    step = np.clip(np.searchsorted(t, at) - 1, 0, len(t) - 2)
    h = (t[step + 1] - t[step])[..., None]
    s = (at - t[step])[..., None] / h
    chord = x[step + 1] - x[step]
    return (
        x[step] + s * chord + s * (1 - s) * ((1 - s) * (h * f[step] - chord) - s * (h * f[step + 1] - chord))
    )


def last_cycle(
    system: System, t: Array, x: Array, value: float, closeness: float
) -> tuple[Array, float] | None:
    """A state and a period, if the end of a trajectory comes back to within `closeness` of its swing."""
    late = t >= (t[0] + t[-1]) / 2
    swing = np.ptp(x[late], axis=0)
    if not (swing > 1e-6 * np.abs(x).max(axis=0)).any():
        return None
    swing = np.maximum(swing, 1e-4 * np.abs(x).max(axis=0)) + 1e-300
    f = system.rhs(x, [value])
    speed = np.linalg.norm(f / swing, axis=1)
    if not 0 < speed[late].max() < math.inf:
        return None
    mark = np.flatnonzero(late & (speed > 0.7 * speed[late].max()))[-1]
    side = (x[:mark] - x[mark]) / swing @ (f[mark] / swing)
    steps = np.flatnonzero((side[:-1] < 0) & (side[1:] >= 0))[::-1]
    if not len(steps):
        return None
    returns = t[steps] - side[steps] * (t[steps + 1] - t[steps]) / (side[steps + 1] - side[steps])
    offsets = (_hermite(t, x, f, returns) - x[mark]) / swing
    direction = f[mark] / swing / speed[mark]
    gaps = np.abs(offsets - np.outer(offsets @ direction, direction)).max(axis=1)
    if gaps.min() > closeness:
        return None
    first = np.argmax(gaps <= max(5 * gaps.min(), closeness / 10))
    return x[mark], float(t[mark] - returns[first])


def from_state(
    system: System, x0: Array, period: float, value: float, sizes: Array | None = None
) -> tuple[CycleProblem, Node]:
    """The orbit near the trajectory from x0. Raises `Rejected` if there is none.

    `sizes` are those of the states, if other solutions have shown them.
    """
    system.modes[:] = 0
    p = system.set([value]).copy()
    t, x, is_whole = integrate(
        system.kernels, x0, p, period, rtol=1e-8, atol=1e-11 * np.abs(x0), max_steps=100_000
    )
    if not is_whole:
        raise Rejected
    intervals = min(max(len(t) // 3, 20), 600)
    mesh = np.interp(np.linspace(0, len(t) - 1, intervals + 1), np.arange(len(t)), t) / period
    pieces = _hermite(t, x, system.rhs(x, [value]), meshes.times(mesh) * period)
    problem = CycleProblem(system, np.maximum(orbit_scale(x), 0 if sizes is None else 1e-3 * sizes))
    node = problem.at_fixed_value(mesh, np.append(pieces, [math.log(period), value]))
    mesh, pieces = node.detail.mesh, problem.split(node.u)[0]
    swing = (np.ptp(pieces[:, 0], axis=0) / problem.scale).max()
    if swing < 0.05 * (np.ptp(x, axis=0) / problem.scale).max():
        raise Rejected  # it shrank on to an equilibrium
    for turns in (2, 3, 5, 7):
        later = meshes.evaluate(mesh, pieces, (mesh[:-1] + 1 / turns) % 1)
        if np.abs((later - pieces[:, 0]) / problem.scale).max() < 1e-4 * swing:
            return from_state(system, pieces[0, 0], math.exp(node.u[-2]) / turns, value, sizes)
    return problem, node
