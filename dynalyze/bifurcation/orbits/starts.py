"""The orbit near a trajectory, or near a rough guess."""

import contextlib
import math

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.endings import first_part
from dynalyze.bifurcation.orbits.equations import OrbitProblem, orbit_scale
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Rejected
from dynalyze.integration.recurrence import brisk_row, hermite, returns
from dynalyze.integration.stepper import integrate

_LONGEST_GUESS = 3 * meshes.MOST_INTERVALS  # a simulation's mesh has room to spare, but not this much
_MOST_APPROACHES = 25
_SAME_TURN = 1e-4  # of the swing: the difference between two turns of one orbit
_LEAST_SWING = 0.05  # of the trajectory's: an orbit that is smaller has shrunk on to an equilibrium
_STILL = 1e-6  # of a state's size: a trajectory in which none moves more is at rest
_FAINT = 1e-3  # of a state's size: the least that is taken for its swing
_CLOSE = 0.1  # of the swing: how near a trajectory must come back to itself
_STEPS_PER_INTERVAL = 3  # of the simulation, for the first mesh


def last_cycle(system: System, t: Array, x: Array, value: float) -> tuple[Array, float] | None:
    """A state and a period, if the end of a trajectory repeats itself."""
    swing, sizes = np.ptp(x[t >= (t[0] + t[-1]) / 2], axis=0), system.state_sizes(np.abs(x).max(axis=0))
    if len(t) < 4 or not (swing > _STILL * sizes).any():
        return None
    sizes = np.maximum(swing, _CLOSE * (swing / sizes).max() * sizes)  # a slow drift does not spoil a return
    row = brisk_row(t, x, sizes)
    found = returns(t[:row], x[:row], x[row], lambda x: system.rhs(x, [value]), sizes)
    if not found.gaps.min(initial=math.inf) < _CLOSE:
        return None
    # The latest return that is about as close as the closest: earlier ones are further turns.
    latest = np.argmax(found.gaps <= max(5 * found.gaps.min(), _CLOSE / 10))
    return x[row], float(t[row] - found.times[latest])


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
    """An orbit that is run through k times meets a section at the same states k times."""
    mesh, pieces, swing = problem.mesh(u), problem.orbit_pieces(u), problem.swing(u)
    widest = pieces[..., np.argmax(swing), None]
    widest, times = widest - (widest.min() + widest.max()) / 2, meshes.times(mesh).ravel()
    rises = times[(widest.ravel() < 0) & (np.roll(widest, -1).ravel() >= 0)]
    for _ in range(4):
        rises = (
            rises - (meshes.evaluate(mesh, widest, rises) / meshes.evaluate(mesh, widest, rises, True))[:, 0]
        ) % 1
    states = meshes.evaluate(mesh, pieces, rises) / problem.scale
    for count in (count for count in range(1, len(rises)) if len(rises) % count == 0):
        if np.abs(states[count:] - states[:-count]).max() < _SAME_TURN * swing.max():
            return first_part(problem, u, (rises[count] - rises[0]) % 1)
    return u


def from_guess(problem: CycleProblem, guess: Array) -> Node:
    """The orbit nearest a guess at its value of the parameter, run through once."""
    u = _one_turn(problem, guess)
    if len(problem.split(u).pieces) > _LONGEST_GUESS:
        raise Rejected
    node = problem.holding(_approached(problem, u))
    if problem.swing(node.u).max() < _LEAST_SWING * problem.swing(guess).max():
        raise Rejected
    if (single := _one_turn(problem, node.u)) is not node.u:
        with contextlib.suppress(Rejected):
            node = problem.holding(single)
    node.detail = problem.sharpened(node)
    return node


def _simulated(system: System, x0: Array, duration: float, value: float) -> tuple[Array, Array]:
    p, atol = system.set([value]).copy(), 1e-11 * system.state_sizes(x0)
    t, x, is_whole = integrate(system.kernels, x0, p, duration, rtol=1e-8, atol=atol, max_steps=100_000)
    system.work += len(t)
    if not is_whole:
        raise Rejected
    return t, x


def from_state(
    system: System, x0: Array, period: float, value: float, sizes: Array | None = None
) -> tuple[CycleProblem, Node]:
    """The orbit near the trajectory from x0. Raises `Rejected` if there is none.

    `sizes` are those of the states, if other solutions have shown them.
    """
    t, x = _simulated(system, x0, period, value)
    scale = np.maximum(orbit_scale(system, x), 0.0 if sizes is None else _FAINT * sizes)
    # An error in the period leaves the smallest gap where the motion is slowest.
    slowest = np.argmin(np.abs(system.rhs(x, [value]) / scale).max(axis=1)[:-1])
    if slowest:
        later, more = _simulated(system, x[-1], t[slowest], value)
        t, x = (
            np.append(t[slowest:] - t[slowest], later[1:] + (period - t[slowest])),
            np.vstack([x[slowest:], more[1:]]),
        )
    rows = np.linspace(0, len(t) - 1, max(len(t) // _STEPS_PER_INTERVAL, 2 * meshes.FEWEST_INTERVALS))
    mesh = np.unique(np.interp(rows, np.arange(len(t)), t / t[-1]))
    at, f = meshes.times(mesh) * t[-1], system.rhs(x, [value])
    step = np.clip(np.searchsorted(t, at) - 1, 0, len(t) - 2)
    h = t[step + 1] - t[step]
    pieces = hermite((at - t[step]) / h, h, (x[step], x[step + 1]), (f[step], f[step + 1]))
    problem = CycleProblem(system, scale, [value])
    return problem, from_guess(problem, problem.join(mesh, pieces, [math.log(period), value]))
