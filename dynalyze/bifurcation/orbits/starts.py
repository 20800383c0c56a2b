"""The first node of a branch of orbits."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.collocation import Constraint
from dynalyze.bifurcation.orbits.endings import hopf_multipliers
from dynalyze.bifurcation.orbits.equations import OrbitProblem, orbit_scale
from dynalyze.bifurcation.orbits.floquet import Floquet
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Rejected
from dynalyze.integration.stepper import integrate
from dynalyze.linalg.condensed import solve_periodic

_FIRST_INTERVALS = 20
_GRACE = 0.03  # see `CycleProblem.grace`
_MOST_APPROACHES = 25
_SAME_TURN = 1e-4  # of the swing: the difference between two turns of one orbit
_LEAST_SWING = 0.05  # of the trajectory's: an orbit that is smaller has shrunk on to an equilibrium


def small_wave(
    system: System, x: Array, values: Sequence[float] | Array, omega: float
) -> tuple[Array, Array, Array]:
    """At a Hopf point: a mesh, the pieces of the critical wave, and the size of each state."""
    form = hopf_form(system, x, values, omega, system.state_sizes(x))
    # The orbits have the size at which the cubic terms matter.
    radius = math.sqrt(omega / form.size) if form.size > omega else 1.0
    swing = 2 * radius * np.abs(form.q) + radius**2 * (np.abs(form.h11) + np.abs(form.h20))
    mesh = meshes.uniform(_FIRST_INTERVALS)
    wave = (np.exp(2j * math.pi * meshes.times(mesh))[..., None] * form.q).real
    return mesh, wave, np.maximum(swing, orbit_scale(system, x))


def from_hopf(system: System, x: Array, value: float, omega: float) -> tuple[CycleProblem, Node]:
    """The equilibrium as an orbit of no size, heading along the critical eigenvector."""
    mesh, wave, scale = small_wave(system, x, [value], omega)
    problem = CycleProblem(system, scale, [value])
    u = problem.join(mesh, x + 0 * wave, [math.log(2 * math.pi / omega), value])
    return problem, Node(
        u,
        problem.unit(problem.widths(u), problem.change(wave)),
        detail=hopf_multipliers(system, x, u[-1:], omega),
    )


def critical_mode(
    problem: OrbitProblem, u: Array, twist: int, moves_mesh: bool = False
) -> tuple[Array, Array]:
    """The perturbation that comes back times `twist`, and its stretch of each interval.

    Its equation is singular, so the response to almost any forcing is that perturbation.
    """
    (pieces, _, extras), h, n = problem.split(u), problem.widths(u), problem.states
    f, matrix = problem.field(pieces[:, 1:], extras)
    probe = problem.scale * np.cos(
        np.arange(1.0, n + 1) ** 2 + 2.3 * meshes.times(problem.mesh(u))[..., None]
    )
    stretches = int(twist > 0 or moves_mesh)  # on a fixed mesh a flip leaves the period alone
    forced = np.concatenate([matrix[..., : n + stretches], probe[:, 1:, :, None]], axis=-1)
    borders = problem.borders(h, [*problem.constraints(u)[:stretches], Constraint(probe)])
    twists = np.full(n + moves_mesh, float(twist))
    v, changes = solve_periodic(meshes.SCHEME, h, 0 * pieces, 0 * f, forced, problem.scale, twists, *borders)
    return v[1], stretches * changes[1, :, 0]


def from_doubling(system: System, orbit: Orbit) -> tuple[CycleProblem, Node]:
    """The orbit run through twice, heading along the perturbation that tells the two turns apart."""
    problem = CycleProblem(system, orbit_scale(system, system.restrict(orbit.pieces)), [orbit.value])
    u = problem.vector(orbit)
    single = meshes.equidistributed(orbit.mesh, problem.errors(u), problem.tolerance / 3)
    (u,) = problem.remeshed(single, u)
    pieces, flip = problem.orbit_pieces(u), critical_mode(problem, u, -1, moves_mesh=True)
    change = problem.change(*(np.concatenate([part, -part]) for part in flip))
    mesh = np.append(single[:-1], 1 + single) / 2
    u = problem.join(mesh, np.concatenate([pieces, pieces]), [math.log(2 * orbit.period), orbit.value])
    logs = 2 * np.log(orbit.multipliers[1:] + (1e-150 + 0j))
    logs.imag = np.angle(np.exp(1j * logs.imag))
    logs[np.argmin(np.abs(logs))] = 0
    problem.grace = _GRACE
    return problem, Node(u, problem.unit(problem.widths(u), change), detail=Floquet(np.sort(logs)[::-1]))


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


def _approached(problem: OrbitProblem, u: Array) -> Array:
    """Damped Newton from a rough guess. A slow state may be far off, and may double at each update."""
    for _ in range(_MOST_APPROACHES):
        holds = [*problem.constraints(u), problem.normal_to(problem.axis(u, -1))]
        update = problem.linearised(u, problem.borders(problem.widths(u), holds))[0]
        pieces, stretch, extras = problem.split(update)
        room = np.maximum(problem.scale, np.abs(problem.orbit_pieces(u)).max(axis=(0, 1)))
        size = max(np.abs(pieces / room).max(), np.abs(stretch).max(), np.abs(extras).max())
        if not size < math.inf:
            break
        u = u + update / max(size, 1)
        problem.scale = np.maximum(problem.scale, orbit_scale(problem.system, problem.orbit_pieces(u)))
        if problem.size(update) < math.sqrt(problem.rule.converged):
            return u
    raise Rejected


def _one_turn(problem: OrbitProblem, u: Array) -> Array:
    """An orbit that is run through k times crosses any level a multiple of k times."""
    mesh, pieces, swing = problem.mesh(u), problem.orbit_pieces(u), problem.swing(u)
    widest = pieces[..., np.argmax(swing)].ravel()
    is_above = widest > (widest.min() + widest.max()) / 2
    crossings = np.count_nonzero(is_above & ~np.roll(is_above, 1))
    for turns in (k for k in range(crossings, 1, -1) if crossings % k == 0):
        later = meshes.evaluate(mesh, pieces, (mesh[:-1] + 1 / turns) % 1)
        if np.abs((later - pieces[:, 0]) / problem.scale).max() < _SAME_TURN * swing.max():
            single = np.append(mesh[mesh < 1 / turns - 1e-9] * turns, 1.0)
            single = meshes.subdivided(single, math.ceil(meshes.FEWEST_INTERVALS / (len(single) - 1)))
            pieces = meshes.evaluate(mesh, pieces, meshes.times(single) / turns)
            return problem.join(single, pieces, [math.log(problem.period(u) / turns), u[-1]])
    return u


def from_guess(problem: CycleProblem, guess: Array) -> Node:
    """The orbit nearest a guess at its value of the parameter, run through once."""
    node = problem.holding(_approached(problem, _one_turn(problem, guess)))
    if problem.swing(node.u).max() < _LEAST_SWING * problem.swing(guess).max():
        raise Rejected
    if (single := _one_turn(problem, node.u)) is not node.u:
        with contextlib.suppress(Rejected):
            node = problem.holding(single)
    node.detail = problem.sharpened(node)
    return node


def from_state(
    system: System, x0: Array, period: float, value: float, sizes: Array | None = None
) -> tuple[CycleProblem, Node]:
    """The orbit near the trajectory from x0. Raises `Rejected` if there is none.

    `sizes` are those of the states, if other solutions have shown them.
    """
    p, least = system.set([value]).copy(), 0.0 if sizes is None else 1e-3 * sizes
    t, x, is_whole = integrate(
        system.kernels, x0, p, period, rtol=1e-8, atol=1e-11 * system.state_sizes(x0), max_steps=100_000
    )
    if not is_whole:
        raise Rejected
    intervals = min(max(len(t) // 3, _FIRST_INTERVALS), meshes.MOST_INTERVALS)
    mesh = np.unique(np.interp(np.linspace(0, len(t) - 1, intervals + 1), np.arange(len(t)), t) / period)
    pieces = _hermite(t, x, system.rhs(x, [value]), meshes.times(mesh) * period)
    problem = CycleProblem(system, np.maximum(orbit_scale(system, x), least), [value])
    return problem, from_guess(problem, problem.join(mesh, pieces, [math.log(period), value]))
