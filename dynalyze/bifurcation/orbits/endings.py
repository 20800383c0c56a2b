"""Where a branch of orbits ends by itself: it shrinks, its two halves merge, or its period diverges."""

import contextlib
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dynalyze.bifurcation.equilibria.problem import EquilibriumProblem
from dynalyze.bifurcation.equilibria.starting import newton
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.spectrum import eigenvalues
from dynalyze.bifurcation.system import System
from dynalyze.continuation.driver import follow
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Reason, Rejected, Stop

if TYPE_CHECKING:
    from dynalyze.bifurcation.orbits.problem import CycleProblem

_SETTLED = 1e-6  # relative change of the parameter while the period grows by a third
_PATIENCE = 100  # steps on a vertical branch
_LONGEST = 1e5  # times the shortest period on the branch


def hopf_logs(system: System, x: Array, value: float, omega: float) -> Array:
    """The logarithms of the non-trivial multipliers of the vanishing orbit at a Hopf point."""
    values = eigenvalues(system.linearise(x, [value])[1][:, :-1])
    others = values[np.argsort(np.abs(values.real) + np.abs(np.abs(values.imag) - omega))[2:]]
    return np.append(0, others * 2 * math.pi / omega)


def _points_near(system: System, scale: Array, u: Array, heading: Array, kind: Kind) -> list[SpecialPoint]:
    """Special points of the equilibria close to u = (x, value), found from the plane normal to `heading`."""
    found = []
    for direction in (1, -1):
        problem = EquilibriumProblem(system, scale)
        problem.smallest_step, problem.most_steps = 1e-8, 60
        with contextlib.suppress(Rejected):
            start = problem.correct(Node(u, direction * heading / problem.norm(heading)), u)
            for node in follow(problem, start):
                if isinstance(node, Stop) or problem.norm(node.u - u) > 0.05:
                    break
                found += [point for point in node.special if point.kind is kind]
    system.modes[:] = 0
    return found


class Endings:
    """Watches the accepted nodes. After an end, `point` is what happens, and `last` its node if any."""

    def __init__(self, problem: "CycleProblem") -> None:
        self.problem, self.system = problem, problem.system
        self.reach = math.inf
        self.last: Node | None = None
        self.point: SpecialPoint | None = None
        self._widest = 0.0
        self._history: list[tuple[float, float]] = []
        self._first_scale = problem.scale.copy()

    def check(self, node: Node) -> Stop | None:
        self._history.append((node.u[-2], node.u[-1]))
        self.point = self._collapse(node) or self._divergence(node)
        if self.point:
            place = self.system.describe([self.point.value])
            return Stop(Reason.BIFURCATION, f"The orbits end at {_PHRASES[self.point.kind]}, {place}.")
        if node.u[-2] > min(self._history)[0] + math.log(_LONGEST):
            message = f"The period grows without bound at {self.problem.describe(node)}, near no equilibrium."
            return Stop(Reason.UNBOUNDED, message)
        recent = [value for _, value in self._history[-_PATIENCE:]]
        if len(recent) == _PATIENCE and max(recent) - min(recent) < 1e-7 * self.system.widths[0]:
            message = (
                f"The orbits went on changing for {_PATIENCE} steps while the parameter stood still, at "
                f"{self.problem.describe(node)}. This is typical of canards, and of neutral orbits."
            )
            return Stop(Reason.UNRESOLVED, message)
        if (self.problem.scale / self._first_scale).min() > 1e6:
            return Stop(
                Reason.UNBOUNDED, f"The orbits grow without bound near {self.problem.describe(node)}."
            )
        return None

    def _odd_part(self, mesh: Array, vector: Array) -> Array:
        """What changes sign after half a period. It is zero at a Hopf point and at a period doubling."""
        pieces, extras = self.problem.split(vector)
        odd = (pieces - meshes.evaluate(mesh, pieces, (meshes.times(mesh) + 0.5) % 1)) / 2
        return np.concatenate([odd.ravel(), 0 * extras])

    def _collapse(self, node: Node) -> SpecialPoint | None:
        problem, mesh = self.problem, node.detail.mesh
        odd = self._odd_part(mesh, node.u)
        size = math.sqrt(problem.inner(mesh, odd, odd))
        self._widest = max(self._widest, size)
        self.reach = math.inf
        # A long orbit that rests at an equilibrium also has a small odd part, but only on average.
        if node.tangent[-2] > 0.5 or size > 1.5 * problem.largest_step:
            return None
        rate = problem.inner(mesh, odd, self._odd_part(mesh, node.detail.plain)) / size
        if rate < 0:
            self.reach = 0.7 * size / -rate
        if not rate < -0.1:
            return None
        is_doubled = (
            np.abs(np.ptp(problem.split(node.u - odd)[0][:, 0], axis=0) / problem.scale).max() > 3 * size
        )
        if size > min(0.1 * self._widest, 0.01) if is_doubled else size > min(0.03 * self._widest, 0.003):
            return None
        # Near the end the parameter and the period are even in the size.
        u = node.u - odd
        u[-2:] -= 0.5 * size * node.tangent[-2:] / rate
        if not is_doubled:
            return self._hopf(node, meshes.mean(mesh, problem.split(u)[0]), u)
        logs = node.detail.analysis.logs.copy()
        logs[np.argmin(np.abs(logs))] = 0
        self.last = problem.critical_node(mesh, u, node.tangent, logs)
        single = np.append(mesh[mesh < 0.5 - 1e-9] * 2, 1.0)
        pieces = meshes.evaluate(mesh, problem.split(u)[0], meshes.times(single) / 2)
        half = np.append(pieces, [u[-2] - math.log(2), u[-1]])
        return problem.point(
            Kind.PERIOD_DOUBLING, problem.examine(single, half, half), abs(u[-1] - node.u[-1])
        )

    def _hopf(self, node: Node, centre: Array, u: Array) -> SpecialPoint | None:
        upwards = np.append(0 * centre, 1.0)
        points = _points_near(
            self.system, self.problem.scale, np.append(centre, node.u[-1]), upwards, Kind.HOPF
        )
        alike = [point for point in points if abs(math.log(point.period or 0) - u[-2]) < 0.01]
        point = min(alike, key=lambda point: abs(point.value - u[-1]), default=None)
        if point is not None and point.omega and point.period:
            x = self.system.restrict(point.state)
            self.problem.split(u)[0][:], u[-2:] = x, (math.log(point.period), point.value)
            logs = hopf_logs(self.system, x, point.value, point.omega)
            self.last = self.problem.critical_node(node.detail.mesh, u, node.tangent, logs)
        return point

    def _divergence(self, node: Node) -> SpecialPoint | None:
        """The parameter settles exponentially in the period at a homoclinic orbit; at a SNIC, as 1/T²."""
        problem, system, (log_period, value) = self.problem, self.system, node.u[-2:]
        since = next(
            (i for i in reversed(range(len(self._history))) if self._history[i][0] < log_period - 0.3), None
        )
        if since is None or node.tangent[-2] <= 0:
            return None
        values = [value for _, value in self._history]
        drift = max(values[since:]) - min(values[since:])
        # Very close to a slow saddle the equations become singular before the parameter has fully settled.
        is_last_chance = node.distance < 3e-4 and node.strain > 0.5
        if drift > _SETTLED * (3e3 if is_last_chance else 1) * min(
            system.widths[0], max(values) - min(values) + abs(value)
        ):
            return None
        mesh, orbit = node.detail.mesh, problem.split(node.u)[0]
        speeds = np.linalg.norm(meshes.slopes_at_gauss(mesh, orbit) / problem.scale, axis=-1).mean(axis=1)
        slowest = orbit[np.argmin(speeds), 2]
        x = newton(system, slowest, [value], 20)
        if x is not None and np.abs((x - slowest) / problem.scale).max() < 0.01:
            rates = eigenvalues(system.linearise(x, [value])[1][:, :-1]).real
            dwell = meshes.widths(mesh) @ (np.abs((orbit[:, 2] - x) / problem.scale).max(axis=1) < 0.05)
            if not (rates[0] > 0 > rates[-1] and dwell > 0.2):
                return None
            return replace(problem.point(Kind.HOMOCLINIC, node, drift, value), state=system.state(x))
        flow = np.append(meshes.slopes_at_gauss(mesh, orbit)[np.argmin(speeds)].mean(axis=0), 0.0)
        folds = _points_near(system, problem.scale, np.append(slowest, value), flow, Kind.FOLD)
        remaining = 0.5 * node.tangent[-1] / node.tangent[-2]
        for fold in folds:
            if 0.6 < (fold.value - value) / remaining < 1.5:
                return replace(fold, kind=Kind.SNIC, orbit=problem.orbit(node))
        return None


_PHRASES = {
    Kind.HOPF: "a Hopf point",
    Kind.PERIOD_DOUBLING: "a period doubling",
    Kind.HOMOCLINIC: "a homoclinic orbit",
    Kind.SNIC: "a saddle-node on an invariant circle (SNIC)",
}
