"""Move along a branch of orbits, in the first parameter, to the orbit of a given period."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.orbits.births import from_hopf
from dynalyze.bifurcation.orbits.equations import orbit_scale
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.bifurcation.system import System
from dynalyze.continuation.driver import follow
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Rejected
from dynalyze.errors import DynalyzeError


class _Search(CycleProblem):
    """Its only special point is the orbit of the period that is sought."""

    def __init__(self, system: System, scale: Array, value: float, period: float) -> None:
        super().__init__(system, scale, [value])
        self.target = math.log(period)

    def miss(self, node: Node) -> float:
        return node.u[self.at.log_period] - self.target

    def special_nodes(self, step: Step) -> list[Node]:
        return [] if self.miss(step.a) * self.miss(step.b) > 0 else [step.locate(self.miss)]


def _starts(system: System, start: Orbit | SpecialPoint, period: float) -> Iterator[tuple[_Search, Node]]:
    if isinstance(start, SpecialPoint):
        plain, node = from_hopf(system, system.restrict(start.state), start.value, start.omega or 0.0)
        yield _Search(system, plain.scale, start.value, period), node
        return
    scale = orbit_scale(system, system.restrict(start.pieces))
    problem = _Search(system, scale, start.value, period)
    u = problem.vector(start)
    try:
        node = problem.settle(u, (period - start.period) * problem.axis(u, problem.at.log_period))
    except Rejected:  # the period does not change here
        node = problem.holding(u)
    yield problem, node
    yield _Search(system, scale, start.value, period), replace(node, tangent=-node.tangent)


def orbit_of_period(system: System, start: Orbit | SpecialPoint, period: float, past_end: bool) -> Orbit:
    """The nearest such orbit on the branch through an orbit, or born at a Hopf point.

    With `past_end`, the period may be longer than that at which a branch is taken to have reached its end.
    """
    if isinstance(start, Orbit) and math.isclose(start.period, period, rel_tol=1e-9):
        return replace(start, period=period)
    seen = [start.period or period]
    with np.errstate(all="ignore"):
        try:
            for problem, first in _starts(system, start, period):
                if past_end and period > (start.period or 0):
                    problem.endings.is_endless, past_end = True, False
                for node in follow(problem, first):
                    if isinstance(node, Node):
                        if abs(problem.miss(node)) < 1e-8:
                            return replace(problem.orbit(node), period=period)
                        seen.append(problem.period(node.u))
        except Rejected:
            pass
    raise DynalyzeError(
        f"No orbit of period {period:g} was found on this branch within the range of {system.free[0]}. Its "
        f"periods run from {min(seen):.6g} to {max(seen):.6g}."
    )
