"""The ends of a curve of orbits: the orbits shrink to a point, or their period grows without bound."""

import contextlib
import math

import numpy as np

from dynalyze.bifurcation.curves.detection import marked
from dynalyze.bifurcation.curves.equilibrium_curves import problem_at
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.equations import OrbitProblem
from dynalyze.bifurcation.orbits.limits import AT_SADDLE, History, Shrinking, drift, saddle_passage
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop

_SETTLED = 1e-4  # change of the scaled parameters while the period grows by a third
_ON_SADDLE = 1e-4  # the gap of a `saddle_passage` at which an orbit cannot be told from a homoclinic one
_CRITICAL = 0.02  # distance of a multiplier from its target, within which it confirms the curve
_IN_PLACE = 1e-3  # scaled move of the curve on a finer mesh, within which that confirms it


class CurveEndings:
    """Watches the accepted nodes. `point` is the Hopf point, if any, at which the orbits have ended."""

    def __init__(self, problem: OrbitProblem) -> None:
        self.problem, self.system = problem, problem.system
        self.shrinking, self._history = Shrinking(problem), History()
        self.point: SpecialPoint | None = None
        self.rejected: Node | None = None

    def check(self, node: Node) -> Stop | None:
        may_shrink = not self.problem.common_turns(node.u)
        return (self._collapse(node) if may_shrink else None) or self._divergence(node)

    def _collapse(self, node: Node) -> Stop | None:
        if not (collapse := self.shrinking.collapse(node)):
            return None
        problem, u = self.problem, collapse.u
        place = self.system.describe(u[problem.at.values])
        if collapse.is_doubled:
            return Stop(Reason.BIFURCATION, f"The orbits end near {place}, on those of half their period.")
        centre = meshes.mean(problem.mesh(u), problem.model_pieces(u))
        self.point = self._hopf(np.append(centre, u[problem.at.values]), 2 * math.pi / problem.period(u))
        if self.point is None:
            return Stop(Reason.BIFURCATION, f"The orbits shrink to an equilibrium near {place}.")
        place = self.system.describe([self.point.parameters[name] for name in self.system.free])
        return Stop(Reason.BIFURCATION, f"The orbits end at a {self.point.kind.label} point, {place}.")

    def _hopf(self, u: Array, omega: float) -> SpecialPoint | None:
        """On the Hopf curve near u, the point of the same period, or else the generalised Hopf point."""
        is_fixed = len(self.problem.components) == 1

        def test(node: Node) -> float:
            return node.detail.kappa - omega**2 if is_fixed else node.detail.coefficient

        try:
            hopf = problem_at(self.system, u, self.problem.scale[: self.system.size], omega)
            middle = hopf.first_node(u)
            for half in (1e-4, 1e-3, 1e-2):
                a, b = (hopf.correct(middle, u + side * half * middle.tangent) for side in (-1, 1))
                if test(a) * test(b) < 0:
                    a.tangent, b.distance = middle.tangent, 2 * half
                    node = Step(hopf, a, b, 2 * half).locate(test)
                    if is_fixed:
                        return hopf.point(Kind.HOPF, node)
                    return marked(hopf, Kind.GENERALIZED_HOPF, node).special[0]
        except Rejected:
            pass
        return None

    def _divergence(self, node: Node) -> Stop | None:
        self._history.add(self.problem, node.u)
        visits = self._history.last_third()
        if visits and (_SETTLED * self.problem.extra_scale[self.problem.at.values] > drift(visits)).all():
            place = self.problem.describe(node)
            return Stop(
                Reason.UNBOUNDED, f"The period grows without bound at {place}, as on a homoclinic orbit."
            )
        return None

    def lost_saddle(self, node: Node) -> Stop | None:
        """The end of a homoclinic curve. The node is then `rejected`."""
        if saddle_passage(self.problem, node.u)[1] < AT_SADDLE:
            return None
        self.rejected = node
        return Stop(
            Reason.UNRESOLVED,
            f"The orbit no longer passes close to a saddle at {self.problem.describe(node)}. The curve is "
            "near a Bogdanov-Takens point or a SNIC, or needs a longer period=.",
        )

    def lost_multiplier(self, node: Node, target: complex) -> Stop | None:
        """The end where neither the multipliers, computed apart, nor a finer mesh confirm the curve."""
        problem, place = self.problem, self.problem.describe(node)
        if node.tangent[problem.at.log_period] > 0.1 and saddle_passage(problem, node.u)[1] < _ON_SADDLE:
            message = f"Beyond {place}, the curve lies too near to a homoclinic curve to be told from it."
            return Stop(Reason.UNRESOLVED, message)
        if np.abs(problem.multipliers(node.u).multipliers[1:] - target).min() < _CRITICAL:
            return None
        # A multiplier can be far more sensitive than the place of the curve, so a finer mesh decides.
        with contextlib.suppress(Rejected):
            move = problem.on_halved_mesh(node.u, node.tangent)[0][problem.place] - node.u[problem.place]
            if np.abs(move / problem.extra_scale[problem.place]).max() < _IN_PLACE:
                return None
        self.rejected = node
        return Stop(Reason.UNRESOLVED, f"The multiplier {target:.4g} cannot be resolved at {place}.")
