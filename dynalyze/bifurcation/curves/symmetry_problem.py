"""Curves on which orbits lose a symmetry, as `branch_point_curves` does for equilibria."""

from typing import Any, ClassVar

import numpy as np

from dynalyze.bifurcation.curves.cycle_problems import CriticalProblem
from dynalyze.bifurcation.orbits.collocation import Constraint
from dynalyze.compile.terms import derivative
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Reason, Stop


class SymmetryProblem(CriticalProblem):
    """The orbit is held normal to v, which breaks its symmetry, by a force that must come out as zero."""

    more_extras: ClassVar = {"beta": 1e6, "force": 1e6}  # neither has weight in lengths

    @staticmethod
    def equations(
        flow: Any, x: Any, v: Any, log_period: Any, beta: Any, force: Any, values: Any
    ) -> list[Any]:
        f = np.exp(log_period) * flow(x, values)
        return [f + np.exp(log_period) * force * v, derivative(f, x, v) + beta * f]

    def constraints(self, guess: Array) -> list[Constraint]:
        held = Constraint(self.split(guess).pieces[..., self.v], slice(self.states))
        return [*super().constraints(guess), self.across_flow(guess, self.v), held]

    def accept(self, node: Node) -> Node | Stop:
        if abs(node.u[self.at.force]) * self.period(node.u) < self.tolerance:
            return super().accept(node)
        self.endings.rejected = node
        message = f"No symmetry keeps the branch point in being as far as {self.describe(node)}."
        return Stop(Reason.UNRESOLVED, message)
