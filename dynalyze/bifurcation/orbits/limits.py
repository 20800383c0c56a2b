"""What an orbit, or the last stretch of a curve of orbits, says of the limit for which it is heading."""

import math
from typing import NamedTuple

import numpy as np

from dynalyze.bifurcation.equilibria.starting import newton
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.equations import OrbitProblem
from dynalyze.bifurcation.spectrum import eigenvalues
from dynalyze.continuation.problem import Array, Node

AT_SADDLE = 0.01  # the widest gap of a `saddle_passage` on a homoclinic orbit
_NUDGE = 1e-6  # for a difference along the tangent
_APPROACH = 0.7  # of the way to the end in one step. Beyond it the same orbits come again, in another phase
_ARRIVED = 0.005  # distance from which the end is extrapolated, with an error of about its square
_SHRUNK = 0.05  # of the wave's largest size, so that a branch that never grew is not ended at once
_ALIKE = 0.01  # of the swing: the mean difference between two halves of an orbit that is run through twice
_SINUSOID = 5.0  # the most swing for a wave of size 1. A pure sine has √8
_THIRD = 0.3  # logarithm of the growth of the period over which the parameters must have settled


def _wave(problem: OrbitProblem, u: Array, gains: Array) -> float:
    """The size of the first harmonic, which is zero at a Hopf point and where a doubled orbit ends."""
    pieces, sums = problem.split(u).pieces, np.zeros((2, problem.states))
    return meshes.first_harmonic(problem.widths(u), pieces, gains, problem.scale, sums)


class Collapse(NamedTuple):
    """The u at which orbits shrink to a point or, if `is_doubled`, lie on those of half their period."""

    u: Array
    is_doubled: bool


class Shrinking:
    """Watches the first harmonic. `reach` is the longest step that does not pass its zero."""

    def __init__(self, problem: OrbitProblem) -> None:
        self.problem, self.reach, self._widest = problem, math.inf, 0.0

    def collapse(self, node: Node) -> Collapse | None:
        problem = self.problem
        if (turns := problem.common_turns(node.u)) % 2:
            return None
        gains = problem.gains(node.u)
        size, ahead = _wave(problem, node.u, gains), _wave(problem, node.u + _NUDGE * node.tangent, gains)
        distance = _NUDGE * size / (size - ahead) if ahead < size else math.inf
        self.reach, self._widest = _APPROACH * distance, max(self._widest, size)
        if distance > _ARRIVED or size > _SHRUNK * self._widest:
            return None
        u = node.u + distance * node.tangent
        u[problem.place] -= distance * node.tangent[problem.place] / 2  # these are even in the distance
        swing = problem.swing(node.u).max()
        if not turns and swing < _SINUSOID * size:
            return Collapse(u, False)
        is_doubled = meshes.mismatch(problem.mesh(u), problem.periodic_pieces(u), 2) < _ALIKE * swing
        return Collapse(u, True) if is_doubled else None


class Visit(NamedTuple):
    log_period: float
    values: list[float]
    swing: Array  # of each state, in its own unit
    intervals: int


class History(list[Visit]):
    """The accepted nodes so far."""

    def add(self, problem: OrbitProblem, u: Array) -> None:
        swing = problem.swing(u) * problem.scale[: problem.states]
        self.append(
            Visit(u.item(problem.at.log_period), u[problem.at.values].tolist(), swing, problem.count(u))
        )

    def last_third(self) -> list[Visit]:
        """The visits over which the period has grown by a third; none if it has not."""
        limit = self[-1].log_period - _THIRD
        return next((self[i:] for i in reversed(range(len(self))) if self[i].log_period < limit), [])


def drift(visits: list[Visit]) -> list[float]:
    """How far each parameter has moved."""
    return [max(values) - min(values) for values in zip(*(visit.values for visit in visits), strict=True)]


def slowest_part(problem: OrbitProblem, u: Array) -> tuple[Array, Array]:
    """The state and the direction of the flow where the orbit is slowest."""
    pieces = problem.model_pieces(u)
    slopes = meshes.slopes(problem.widths(u), pieces)[:, 1:]
    speeds = np.linalg.norm(slopes / problem.scale[: problem.system.size], axis=-1).mean(axis=1)
    is_held = ~problem.course.moving(problem.actions(u))[:, : problem.system.size].all(axis=1)
    index = np.argmin(np.where(is_held, math.inf, speeds))
    return pieces[index, 2], slopes[index].mean(axis=0)


def passage(problem: OrbitProblem, u: Array) -> tuple[Array, float]:
    """The equilibrium by the orbit's slowest part, and its least distance over its greatest; or infinity."""
    system, slowest = problem.system, slowest_part(problem, u)[0]
    if problem.course.is_forced or (x := newton(system, slowest, u[problem.at.values], 20)) is None:
        return slowest, math.inf
    gaps = np.abs((problem.model_pieces(u) - x) / problem.scale[: system.size]).max(axis=-1)
    return x, gaps.min() / gaps.max()


def saddle_passage(problem: OrbitProblem, u: Array) -> tuple[Array, float]:
    """The same, if the equilibrium is a saddle. With a reset, one that only repels will do."""
    x, gap = passage(problem, u)
    matrix = problem.system.linearise(x, u[problem.at.values])[1][:, : len(x)]
    if not (gap < math.inf and np.isfinite(matrix).all()):
        return x, math.inf
    rates = eigenvalues(matrix).real
    return x, gap if rates[0] > 0 and (rates[-1] < 0 or problem.has_actions) else math.inf
