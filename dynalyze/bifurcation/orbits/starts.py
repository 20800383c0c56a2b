"""The orbit near a trajectory, or near a rough guess."""

import contextlib
import math

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.endings import first_part
from dynalyze.bifurcation.orbits.equations import OrbitProblem, orbit_scale
from dynalyze.bifurcation.orbits.guesses import rough_orbit
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Rejected

_LONGEST_GUESS = 3 * meshes.MOST_INTERVALS  # a simulation's mesh has room to spare, but not this much
_MOST_APPROACHES = 25
_SAME_TURN = 1e-4  # of the swing: the difference between two turns of one orbit
_LEAST_SWING = 0.05  # of the trajectory's: an orbit that is smaller has shrunk on to an equilibrium
_FAINT = 1e-3  # of a state's size: the least that is taken for its swing


def _approached(problem: OrbitProblem, u: Array) -> Array:
    """Damped Newton from a rough guess. A slow state may be far off, and may double at each update."""
    for _ in range(_MOST_APPROACHES):
        update = problem.linearised_at_value(u)[0]
        pieces, stretch, extras = problem.split(update)
        room = np.maximum(problem.scale, np.abs(problem.orbit_pieces(u)).max(axis=(0, 1)))
        size = max(np.abs(pieces / room).max(), np.abs(stretch).max(), np.abs(extras).max())
        if not size < math.inf:
            break
        u = u + update / max(size, 1)
        own = problem.scale[: problem.system.size]
        own[:] = np.maximum(own, orbit_scale(problem.system, problem.model_pieces(u)))
        if problem.size(update) < math.sqrt(problem.rule.converged):
            return u
    raise Rejected


def _one_turn(problem: OrbitProblem, u: Array) -> Array:
    """An orbit that is run through k times meets a section at the same states k times."""
    mesh, pieces, swing = problem.mesh(u), problem.orbit_pieces(u), problem.swing(u)
    if most := problem.common_turns(u):
        for turns in (turns for turns in range(most, 1, -1) if most % turns == 0):
            if meshes.mismatch(mesh, problem.periodic_pieces(u), turns) < _SAME_TURN * swing.max():
                return first_part(problem, u, 1 / turns)
        return u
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


def _posed(system: System, orbit: Orbit, sizes: Array | float = 0.0) -> tuple[CycleProblem, Array]:
    system.check_resets()
    scale = np.maximum(orbit_scale(system, system.restrict(orbit.pieces)), _FAINT * sizes)
    problem = CycleProblem(system, scale, [orbit.model.parameters[system.free[0]]])
    return problem, problem.vector(orbit)


def from_orbit(system: System, orbit: Orbit) -> tuple[CycleProblem, Node]:
    """The node at an orbit. That may be at a fold or in a canard, where the parameter does not fix it."""
    problem, u = _posed(system, orbit)
    u = _one_turn(problem, u)
    node = problem.settle(u, problem.linearised_at_value(u)[1])
    if abs(node.u[-1] - u[-1]) < problem.tolerance * problem.extra_scale[-1]:
        node.u[-1] = u[-1]
    node.detail = problem.sharpened(node)
    return problem, node


def from_state(
    system: System, x0: Array, period: float, value: float, sizes: Array | None = None
) -> tuple[CycleProblem, Node]:
    """The orbit near the trajectory from x0, run through once. Raises `Rejected` if there is none.

    `sizes` are those of the states, if other solutions have shown them. In a forced model x0 is the state
    at a whole number of the forcing's periods.
    """
    problem, guess = _posed(system, rough_orbit(system, x0, period, value), 0.0 if sizes is None else sizes)
    u = _one_turn(problem, guess)
    if len(problem.split(u).pieces) > _LONGEST_GUESS:
        raise Rejected
    node = problem.holding(_approached(problem, u))
    if problem.swing(node.u).max() < _LEAST_SWING * problem.swing(guess).max():
        raise Rejected
    if (single := _one_turn(problem, node.u)) is not node.u:
        with contextlib.suppress(Rejected):
            node = problem.holding(single)
    if problem.has_actions and problem.clearance(node.u) < 0:
        raise Rejected
    node.detail = problem.sharpened(node)
    return problem, node
