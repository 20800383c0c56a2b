"""The ends of a curve of orbits: the orbits shrink to a point, or their period grows without bound."""

import contextlib
import math
from typing import TYPE_CHECKING

import numpy as np

from dynalyze.bifurcation.curves.detection import marked, special_point
from dynalyze.bifurcation.curves.equilibrium_curves import problem_at
from dynalyze.bifurcation.equilibria.starting import newton
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.floquet import floquet
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.spectrum import eigenvalues
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop

if TYPE_CHECKING:
    from dynalyze.bifurcation.curves.cycle_problems import CycleCurveProblem

_SETTLED = 1e-4  # change of the scaled parameters while the period grows by a third
_SMALLEST = 0.01  # size of an orbit, at which its end is extrapolated


class CurveEndings:
    """Watches the accepted nodes. `point` is the Hopf point, if any, at which the orbits have ended."""

    def __init__(self, problem: "CycleCurveProblem") -> None:
        self.problem, self.system = problem, problem.system
        self.reach = math.inf
        self.point: SpecialPoint | None = None
        self.rejected: Node | None = None
        self._history: list[Array] = []

    def check(self, node: Node) -> Stop | None:
        return self._collapse(node) or self._divergence(node)

    def _odd_part(self, mesh: Array, vector: Array) -> Array:
        """What changes sign after half a period, relative to the scale."""
        pieces = self.problem.orbit_pieces(vector) / self.problem.scale[: self.system.size]
        return (pieces - meshes.evaluate(mesh, pieces, (meshes.times(mesh) + 0.5) % 1)) / 2

    def _collapse(self, node: Node) -> Stop | None:
        problem, mesh, self.reach = self.problem, node.detail.mesh, math.inf
        odd = self._odd_part(mesh, node.u)
        size = math.sqrt(meshes.mean(mesh, odd**2).sum())
        rate = meshes.mean(mesh, odd * self._odd_part(mesh, node.detail.plain)).sum() / size
        if not rate < 0:
            return None
        self.reach = 0.6 * size / -rate
        if np.abs(odd).max() > _SMALLEST or rate > -0.1:
            return None
        # Near the end the parameters and the period are even in the size.
        last = node.u[-3:] - 0.5 * size * node.tangent[-3:] / rate
        pieces, place = problem.orbit_pieces(node.u), self.system.describe(last[1:])
        centre = meshes.mean(mesh, pieces)
        if np.abs((pieces - centre) / problem.scale[: self.system.size]).max() > 3 * _SMALLEST:
            return Stop(Reason.BIFURCATION, f"The orbits end near {place}, on those of half their period.")
        self.point = self._hopf(np.append(centre, last[1:]), 2 * math.pi / math.exp(last[0]))
        if self.point is None:
            return Stop(Reason.BIFURCATION, f"The orbits shrink to an equilibrium near {place}.")
        place = self.system.describe([self.point.parameters[name] for name in self.system.free])
        return Stop(Reason.BIFURCATION, f"The orbits end at a {self.point.kind.label} point, {place}.")

    def _hopf(self, u: Array, omega: float) -> SpecialPoint | None:
        """On the Hopf curve near u, the point of the same period, or else the generalised Hopf point."""
        is_fixed = self.problem.copies == 1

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
                        return special_point(hopf, Kind.HOPF, node)
                    return marked(hopf, Kind.GENERALIZED_HOPF, node).special[0]
        except Rejected:
            pass
        finally:
            self.system.modes[:] = 0
        return None

    def _divergence(self, node: Node) -> Stop | None:
        self._history.append(np.append(node.u[-3], node.u[-2:] / self.system.widths))
        history = np.array(self._history)
        shorter = np.flatnonzero(history[:, 0] < node.u[-3] - 0.3)
        if len(shorter) and np.ptp(history[shorter[-1] :, 1:], axis=0).max() < _SETTLED:
            place = self.problem.describe(node)
            return Stop(
                Reason.UNBOUNDED, f"The period grows without bound at {place}, as on a homoclinic orbit."
            )
        return None

    def _saddle_gap(self, node: Node) -> float:
        """How near the orbit's slowest part comes to a saddle, relative to the orbit's size."""
        mesh, pieces, values = node.detail.mesh, self.problem.orbit_pieces(node.u), node.u[-2:]
        scale = self.problem.scale[: self.system.size]
        speeds = np.linalg.norm(meshes.slopes_at_gauss(mesh, pieces) / scale, axis=-1).mean(axis=1)
        x = newton(self.system, pieces[np.argmin(speeds), 2], values, 8)
        if x is None:
            return math.inf
        gaps = np.abs((pieces - x) / scale).max(axis=-1)
        rates = eigenvalues(self.system.linearise(x, values)[1][:, :-2]).real
        return gaps.min() / gaps.max() if rates[0] > 0 > rates[-1] else math.inf

    def lost_saddle(self, node: Node) -> Stop | None:
        """The end of a homoclinic curve. The node is then `rejected`."""
        if self._saddle_gap(node) < 0.01:
            return None
        self.rejected = node
        return Stop(
            Reason.UNRESOLVED,
            f"The orbit no longer passes close to a saddle at {self.problem.describe(node)}. The curve is "
            "near a Bogdanov-Takens point or a SNIC, or needs a longer period=.",
        )

    def lost_multiplier(self, node: Node, target: float) -> Stop | None:
        """The end where neither the multipliers, computed apart, nor a finer mesh confirm the curve."""
        problem, place = self.problem, self.problem.describe(node)
        if node.tangent[-3] > 0.1 and self._saddle_gap(node) < 1e-4:
            message = f"Beyond {place}, the curve lies too near to a homoclinic curve to be told from it."
            return Stop(Reason.UNRESOLVED, message)
        orbit = (node.detail.mesh, problem.orbit_pieces(node.u), math.exp(node.u[-3]), node.u[-2:])
        found = floquet(self.system, *orbit, problem.scale[: self.system.size])
        if np.abs(found.multipliers[1:] - target).min() < 0.02:
            return None
        # A multiplier can be far more sensitive than the place of the curve, so a finer mesh decides.
        mesh, finer = node.detail.mesh, meshes.subdivided(node.detail.mesh, 2)
        with contextlib.suppress(Rejected):
            u = problem.newton(
                finer, *(problem.transferred(v, mesh, finer) for v in (node.u, node.detail.plain))
            )[0]
            if np.abs((u[-3:] - node.u[-3:]) / problem.extra_scale[-3:]).max() < 1e-3:
                return None
        self.rejected = node
        return Stop(Reason.UNRESOLVED, f"The multiplier {target:g} cannot be resolved at {place}.")
