"""Where a branch of orbits ends by itself: one test for each ending."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from dynalyze.bifurcation.equilibria.problem import EquilibriumProblem
from dynalyze.bifurcation.equilibria.starting import newton
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.detection import mesh_error, orbit_point
from dynalyze.bifurcation.orbits.equations import OrbitProblem
from dynalyze.bifurcation.orbits.floquet import Floquet
from dynalyze.bifurcation.orbits.leading import LEADING, MOST_DENSE_ORBIT
from dynalyze.bifurcation.orbits.limits import (
    AT_SADDLE,
    History,
    Shrinking,
    Visit,
    drift,
    passage,
    saddle_passage,
    slowest_part,
)
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.spectrum import eigenvalues
from dynalyze.bifurcation.system import System
from dynalyze.continuation.driver import follow
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Reason, Rejected, Stop

_NEARBY = 0.05  # scaled distance along the equilibria within which the ending's own point is sought
_SAME_PERIOD = 0.01  # relative
# Relative drift of the parameter while the period grows by a third; and the same where no step succeeds, as
# happens beside a slow saddle.
_SETTLED, _NEARLY_SETTLED = 1e-6, 3e-3
_SAME_SHAPE = 0.02  # relative change of a swing. A canard also slows down at one value, but it grows
_AT_THRESHOLD = 1e-3  # the widest gap of a `passage` at the onset of firing
_SECANTS, _REMAINING = 8, 3.0  # steps to locate that, and how many drifts away it may lie
_LAW = (0.6, 1.5)  # distance to the fold, over that which the period's law predicts at a SNIC
_LONGEST = 1e5  # times the shortest period on the branch
_LARGEST = 1e6  # times the first size of every state
_PATIENCE, _MOST_EFFORT = 100, 10_000  # steps on a vertical stretch, and the sum of their mesh intervals


@dataclass(frozen=True)
class Ending:
    """The point at which the orbits end, and the last row, unless the period is infinite."""

    point: SpecialPoint
    last: Orbit | None = None


def hopf_multipliers(system: System, x: Array, values: Array, omega: float) -> Floquet:
    """Those of the orbit of no size at a Hopf point."""
    rates = eigenvalues(system.linearise(x, values)[1][:, : system.size])
    others = rates[np.argsort(np.abs(rates.real) + np.abs(np.abs(rates.imag) - omega))[2:]]
    return Floquet(
        np.sort(np.append(0, others * 2 * math.pi / omega))[::-1][
            : LEADING if system.size > MOST_DENSE_ORBIT else None
        ]
    )


def vanishing_orbit(system: System, point: SpecialPoint) -> Orbit:
    """A Hopf point as an orbit of no size."""
    assert point.omega and point.period
    x, mesh = system.restrict(point.state), meshes.uniform(meshes.FEWEST_INTERVALS)
    found = hopf_multipliers(
        system, x, np.array([point.parameters[name] for name in system.free]), point.omega
    )
    pieces = np.tile(system.expand(x), (*meshes.times(mesh).shape, 1))
    details = (point.period, found.multipliers, found.stable, mesh, pieces, system.ranges)
    return Orbit(point.model, system.free[0], *details)


def first_part(problem: OrbitProblem, u: Array, share: float) -> Array:
    """The first share of an orbit, as an orbit of its own."""
    mesh, breaks = problem.mesh(u), problem.breaks(u)
    if len(breaks):
        count = breaks[np.abs(mesh[breaks + 1] - share).argmin()] + 1
        extras, pieces = [math.log(problem.period(u) * mesh[count]), u[-1]], problem.orbit_pieces(u)[:count]
        return problem.join(mesh[: count + 1] / mesh[count], pieces, extras, problem.actions(u)[:count])
    part = np.append(mesh[mesh < share * (1 - 1e-9)] / share, 1.0)
    part = meshes.subdivided(part, math.ceil(meshes.FEWEST_INTERVALS / (len(part) - 1)))
    pieces = meshes.evaluate(mesh, problem.orbit_pieces(u), meshes.times(part) * share)
    return problem.join(part, pieces, [math.log(problem.period(u) * share), u[-1]])


def _points_near(problem: OrbitProblem, u: Array, heading: Array, kind: Kind) -> list[SpecialPoint]:
    """Special points of the equilibria close to u = (x, value), found from the plane normal to `heading`."""
    found = []
    for direction in (1, -1):
        rest = EquilibriumProblem(problem.system, problem.scale[: problem.system.size], u)
        rest.smallest_step, rest.most_steps = 1e-8, 60
        with contextlib.suppress(Rejected):
            for node in follow(rest, rest.solve_near(u, direction * heading)):
                if isinstance(node, Stop) or rest.norm(node.u - u) > _NEARBY:
                    break
                found += [point for point in node.special if point.kind is kind]
    return found


def _at_hopf(problem: OrbitProblem, u: Array) -> Ending | None:
    """The orbits shrink on to an equilibrium that has a Hopf point of their period."""
    centre = meshes.mean(problem.mesh(u), problem.model_pieces(u))
    points = _points_near(problem, np.append(centre, u[-1]), np.append(0 * centre, 1.0), Kind.HOPF)
    alike = [p for p in points if math.isclose(p.period or 0, problem.period(u), rel_tol=_SAME_PERIOD)]
    point = min(alike, key=lambda point: abs(point.value - u[-1]), default=None)
    return Ending(point, vanishing_orbit(problem.system, point)) if point else None


def _at_doubling(problem: OrbitProblem, node: Node, u: Array) -> Ending:
    """The two halves of the orbit merge."""
    half, logs = first_part(problem, u, 0.5), node.detail.logs.copy()
    with contextlib.suppress(Rejected):
        half = problem.holding(half).u
    point = orbit_point(problem, Kind.PERIOD_DOUBLING, problem.examine(half, half), abs(u[-1] - node.u[-1]))
    logs[np.argmin(np.abs(logs))] = 0
    return Ending(point, problem.orbit_at(u, Floquet(np.sort(logs)[::-1])))


def _at_homoclinic(problem: OrbitProblem, node: Node, visits: list[Visit]) -> Ending | None:
    """The orbit keeps its shape, and spends the time that it gains at a saddle."""
    swings = np.array([visit.swing for visit in visits]) / problem.scale
    if np.ptp(swings, axis=0).max() > _SAME_SHAPE * swings.max():
        return None
    x, gap = saddle_passage(problem, node.u)
    if not gap < AT_SADDLE:
        return None
    orbit, error = problem.orbit_at(node.u, node.detail), drift(visits)[0]
    with contextlib.suppress(Rejected):
        error += mesh_error(problem, node)
    return Ending(problem.system.point(Kind.HOMOCLINIC, x, node.u[-1:], error, orbit=orbit))


def _at_snic(problem: OrbitProblem, node: Node) -> Ending | None:
    """The distance to a fold of equilibria falls as 1/period²."""
    (x, flow), value = slowest_part(problem, node.u), node.u[-1]
    remaining = 0.5 * node.tangent[-1] / node.tangent[problem.at.log_period]
    for fold in _points_near(problem, np.append(x, value), np.append(flow, 0.0), Kind.FOLD):
        if _LAW[0] < (fold.value - value) / remaining < _LAW[1]:
            return Ending(replace(fold, kind=Kind.SNIC, orbit=problem.orbit_at(node.u, node.detail)))
    return None


def _at_onset(problem: OrbitProblem, node: Node, visits: list[Visit]) -> Ending | None:
    """The orbit creeps up to a threshold, on which an equilibrium is about to lie."""
    system, (x, gap), values = problem.system, passage(problem, node.u), [visits[0].values[0], node.u[-1]]
    if not gap < _AT_THRESHOLD:
        return None
    margins = []
    for turn in range(_SECANTS):
        if (found := newton(system, x, [values[turn]])) is None:
            return None
        x = found
        margins.append(min(system.thresholds(x, [values[turn]]), key=abs))
        if margins[-1] == math.inf:
            return None
        if turn and (margins[-1] == margins[-2] or values[-1] == values[-2]):
            break
        if turn:
            values.append(values[-1] - margins[-1] * (values[-1] - values[-2]) / (margins[-1] - margins[-2]))
    if not abs(values[-1] - node.u[-1]) < drift(visits)[0] * _REMAINING:
        return None
    error, orbit = (
        abs(values[-1] - values[-2]) + 1e-14 * problem.extra_scale[-1],
        problem.orbit_at(node.u, node.detail),
    )
    return Ending(system.point(Kind.GRAZING, x, values[-1:], error, orbit=orbit))


class Endings:
    """Watches the accepted nodes. Once the orbits have ended at a bifurcation, `found` says how."""

    def __init__(self, problem: OrbitProblem) -> None:
        self.problem, self.is_endless = problem, False
        self.found: Ending | None = None
        self._shrinking, self._history = Shrinking(problem), History()

    @property
    def reach(self) -> float:
        return self._shrinking.reach

    def check(self, node: Node) -> Stop | None:
        if self.is_endless:
            return None
        problem = self.problem
        self._history.add(problem, node.u)
        if collapse := self._shrinking.collapse(node):
            u = collapse.u
            self.found = _at_doubling(problem, node, u) if collapse.is_doubled else _at_hopf(problem, u)
        else:
            self.found = self._at_infinite_period(node, _SETTLED)
        return (
            self._stop() or self._slows_without_end(node) or self._stands_still(node) or self._escapes(node)
        )

    def explain(self, failure: Stop, last: Node) -> Stop:
        """The ending, if any, at which a branch that could not be followed further had all but arrived."""
        if (failure.is_premature or failure.reason is Reason.UNBOUNDED) and self._history:
            self.found = self._at_infinite_period(last, _NEARLY_SETTLED)
        return self._stop() or failure

    def _stop(self) -> Stop | None:
        if self.found is None:
            return None
        point = self.found.point
        place = self.problem.system.describe([point.value])
        return Stop(Reason.BIFURCATION, f"The orbits end at {_PHRASES[point.kind]}, {place}.")

    def _at_infinite_period(self, node: Node, settled: float) -> Ending | None:
        problem, visits = self.problem, self._history.last_third()
        if not visits or node.tangent[problem.at.log_period] <= 0 or problem.course.is_forced:
            return None
        if len(problem.breaks(node.u)) and (onset := _at_onset(problem, node, visits)):
            return onset
        if drift(visits)[0] > settled * problem.extra_scale[-1]:
            return None
        if drift(visits)[0] > settled * (drift(self._history)[0] + abs(node.u[-1])):
            return None
        return _at_homoclinic(problem, node, visits) or _at_snic(problem, node)

    def _slows_without_end(self, node: Node) -> Stop | None:
        if self._history[-1].log_period - min(visit.log_period for visit in self._history) < math.log(
            _LONGEST
        ):
            return None
        place = self.problem.describe(node)
        return Stop(Reason.UNBOUNDED, f"The period grows without bound at {place}, near no equilibrium.")

    def _stands_still(self, node: Node) -> Stop | None:
        """Getting through a canard takes about so many steps. A long burst gets fewer, as each costs more."""
        steps = min(_PATIENCE, _MOST_EFFORT // self._history[-1].intervals)
        if (
            len(self._history) < steps
            or drift(self._history[-steps:])[0] > self.problem.tolerance * self.problem.extra_scale[-1]
        ):
            return None
        message = (
            f"The orbits went on changing for {steps} steps while the parameter stood still, at "
            f"{self.problem.describe(node)}. This is typical of canards, and of neutral orbits."
        )
        return Stop(Reason.UNRESOLVED, message)

    def _escapes(self, node: Node) -> Stop | None:
        if (self.problem.scale / self.problem.first_scale).min() < _LARGEST:
            return None
        return Stop(Reason.UNBOUNDED, f"The orbits grow without bound near {self.problem.describe(node)}.")


_PHRASES = {
    Kind.HOPF: "a Hopf point",
    Kind.GRAZING: "a grazing of the threshold",
    Kind.PERIOD_DOUBLING: "a period doubling",
    Kind.HOMOCLINIC: "a homoclinic orbit",
    Kind.SNIC: "a saddle-node on an invariant circle (SNIC)",
}
