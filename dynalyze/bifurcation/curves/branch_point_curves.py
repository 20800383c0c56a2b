"""Curves of pitchforks and transcritical points, which a symmetry or an invariant plane keeps in being.

The equilibria lie in a subspace that the left null vector ψ annihilates. Holding them to it, and adding a
force that must come out as zero, makes the equations regular (Werner and Spence 1984).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynalyze.bifurcation.curves.curve import Curve, CurveKind
from dynalyze.bifurcation.curves.subspace import null_frame
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.spectrum import REPEATED, eigenvalues, growth_rates, is_real
from dynalyze.bifurcation.steady import SteadyProblem
from dynalyze.bifurcation.system import System
from dynalyze.compile.terms import derivative
from dynalyze.continuation.corrector import STRICT
from dynalyze.continuation.driver import trace_both_ways
from dynalyze.continuation.equations import Unknowns
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Rejected
from dynalyze.errors import DynalyzeError


def _unfolded(flow: Any, states: Any, mode: Any, force: Any, values: Any, frame: Any, origin: Any) -> list:
    f, (push, normal, gauge) = flow(states, values), frame
    return [f + force * push, derivative(f, states, mode), gauge @ mode - 1, normal @ (states - origin)]


class _BranchPointProblem(SteadyProblem):
    """Signals are the other eigenvalues' real parts."""

    may_be_sparse = False

    def __init__(self, system: System, x: Array, values: Array) -> None:
        sizes = system.state_sizes(x)
        A = system.linearise(x, values)[1][:, : system.size] * sizes / sizes[:, None]
        (v,), (w,) = null_frame(A)
        at = Unknowns(states=system.size, mode=system.size, force=None, values=2)
        rate = np.abs(A).max() or 1.0
        frame = np.array([rate * w * sizes / np.linalg.norm(w), w / sizes, v / sizes])
        self.start = at.join(states=x, mode=v * sizes, force=0, values=values)
        like = at.join(states=x, mode=sizes, force=1, values=values)
        super().__init__(system, system.declare(_unfolded, at, frame=frame, origin=x), sizes, like)

    def node(self, u: Array, tangent: Array) -> Node:
        values = eigenvalues(self.solver.work.matrix[: self.system.size, self.at.states])
        others = np.delete(values, np.abs(values).argmin())
        return Node(u, tangent, growth_rates(others), detail=others)

    def details(self, node: Node, omega: float | None) -> dict[str, Any]:
        return {"omega": omega}

    def special_nodes(self, step: Step) -> list[Node]:
        if abs(step.b.u[self.at.force]) > STRICT.rounding:
            raise DynalyzeError(
                f"The branch point does not last as {self.system.free[1]} changes, which breaks its "
                "symmetry. Follow the folds that it splits into."
            )
        nodes = step.turning(self.first + 1, self.scale[self.first + 1])
        for index in step.crossings(len(step.a.signals)):
            if not is_real(step.a.detail[index], step.a.detail):
                node = step.locate(lambda node, index=index: node.signals[index])  # type: ignore[misc]
                if (omega := abs(node.detail[index].imag)) > REPEATED * np.abs(step.a.detail).max():
                    nodes.append(replace(node, special=[self.point(Kind.ZERO_HOPF, node, omega)]))
        return nodes

    def next_length(self, step: Step, slopes: Sequence[float], proposed: float) -> float:
        return proposed  # a second zero eigenvalue may make the equations singular: step across it

    def may_hide_zeros(self, step: Step) -> bool:
        return False


def branch_point_curve(system: System, point: SpecialPoint, values: Array) -> Curve:
    """Follow a branch point of equilibria both ways."""
    x = system.restrict(point.state)

    def begin(direction: int) -> tuple[SteadyProblem, Node]:
        problem = _BranchPointProblem(system, x, values)
        problem.hold(problem.start)
        start = problem.first_node(problem.start)
        problem.correct(start, start.u + problem.fine_step * start.tangent)
        return problem, replace(start, tangent=direction * start.tangent)

    with np.errstate(all="ignore"):
        try:
            return Curve.from_path(system, CurveKind.BRANCH, trace_both_ways(begin))
        except Rejected:
            raise DynalyzeError(
                f"The branch point at {system.describe(values)} is not a simple one."
            ) from None


def branch_point_between(system: System, curve: Curve, row: int, value: float) -> SpecialPoint:
    """The point at a row, or between it and the next, at which the second parameter has this value."""
    x, other = system.restrict(curve.states), min(row + 1, len(curve) - 1)
    problem = _BranchPointProblem(system, x[row], curve.values[row])
    if curve.values[row, 1] == value:
        return problem.point(Kind.BRANCH, Node(problem.start, problem.start))
    end = problem.start.copy()
    end[problem.at.states], end[problem.at.values] = x[other], curve.values[other]
    return problem.point(Kind.BRANCH, problem.between(problem.start, end, value))
