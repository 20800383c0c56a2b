"""Name and locate what happens within one step along a branch of orbits.

A fold is a turn of the parameter. In a canard explosion, or near a homoclinic orbit, the parameter is
constant to rounding error and turns at random, so there it is the multipliers that place the fold.
"""

import math
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.orbits.equations import OrbitProblem
from dynalyze.bifurcation.orbits.floquet import LARGEST_LOG, Floquet
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.continuation.problem import Node
from dynalyze.continuation.step import Step, Test
from dynalyze.continuation.stops import Rejected

_NOISE = 1e-5  # in the tangent's scaled component along the parameter
_ROUNDING = 1e-11  # of the parameter's size: the least error
_CRITICAL = 0.1  # distance of a multiplier from where a point's name puts it, within which it confirms that
_DIP = 12.0  # logarithm of the least that a test may be shrunk, so that it is not taken for zero
_REPEATED = 1e-5  # difference between logarithms of multipliers that are equal by symmetry


def _confirms(found: Floquet, kind: Kind) -> bool:
    angles = {Kind.PERIOD_DOUBLING: math.pi, Kind.TORUS: np.abs(found.logs.imag)}.get(kind, 0.0)
    gaps = np.hypot(found.logs.real, np.abs(found.logs.imag) - angles)
    return found.is_trusted and bool(gaps.min() < _CRITICAL)


def orbit_point(problem: OrbitProblem, kind: Kind, node: Node, error: float) -> SpecialPoint:
    """The special point at a node. It is unstable if a multiplier other than the critical one says so."""
    found, values = node.detail, node.u[problem.at.values]
    is_unstable = found.decides(found.logs[0]) and found.logs[0].real > 1e-3
    orbit = replace(problem.orbit_at(node.u, found), stable=False if is_unstable else None)
    details = {
        "period": orbit.period,
        "orbit": orbit,
        "is_confirmed": kind is Kind.GRAZING or _confirms(found, kind),
    }
    error += _ROUNDING * problem.extra_scale[problem.at.values][0]
    return problem.system.point(kind, problem.model_pieces(node.u)[0, 0], values, error, **details)


def mesh_error(problem: OrbitProblem, node: Node) -> float:
    """Twice the change of the parameter on a mesh of half the width."""
    return 2 * abs(problem.on_halved_mesh(node.u, node.tangent)[0][-1] - node.u[-1])


class _Crossings:
    """The tests within one step."""

    def __init__(self, problem: OrbitProblem, step: Step) -> None:
        self.problem, self.step = problem, step
        self.before, self.after = self.slope(step.a), self.slope(step.b)
        self.turns = self.before * self.after < 0
        # A turn by less than the mesh's error may be that error.
        self.turns_clearly = self.turns and abs(self.before - self.after) * step.length > problem.tolerance
        # Multipliers that cannot be told from 1, as in a family of neutral orbits, tell nothing.
        ends = step.a.detail, step.b.detail
        self.idle = max(
            sum(not f.decides(log) and abs(log.imag) < 1 for log in f.logs.tolist()) for f in ends
        )
        self.logs = self.active(step.a), self.active(step.b)

    def slope(self, node: Node) -> float:
        return node.tangent[-1] / self.problem.extra_scale[-1]

    def active(self, node: Node) -> list[complex]:
        logs = node.detail.logs
        return (logs[np.sort(np.argsort(np.abs(logs))[self.idle :])] if self.idle else logs).tolist()

    def through(self, target: int, is_sudden: bool = False) -> Test:
        """The product of (1 - multiplier/target), which is smooth where multipliers collide.

        It is divided by the size of those that stay large. One that `is_sudden` does so only at the ends.
        """
        large = min(sum(max(log.real, 0) for log in logs) for logs in self.logs)

        def test(node: Node) -> float:
            logs = np.array(self.active(node), complex)
            sizes = np.maximum(logs.real, 0)
            product = np.prod(np.exp(-sizes) - np.exp(logs - sizes) / target).real
            return math.asinh(
                product * math.exp(min(max(sizes.sum() - large, -_DIP * is_sudden), LARGEST_LOG))
            )

        return test

    def located(self, kind: Kind, test: Test) -> Node:
        """The error is that of the location, plus the shift of the zero on a mesh of half the width."""
        problem, step, seen = self.problem, self.step, []

        def recorded(node: Node) -> float:
            seen.append((0.0 if node is step.a else node.distance, test(node)))
            return seen[-1][1]

        node = step.locate(recorded)
        try:
            again = replace(
                problem.examine(*problem.on_halved_mesh(node.u, node.tangent)), distance=node.distance
            )
            miss = abs(test(again))
            shifts = [(abs(s - node.distance), abs(g)) for s, g in seen if abs(g) > 2 * miss]
            gap, size = min(shifts) if shifts else (step.length, abs(seen[1][1] - seen[0][1]))
            shift = node.uncertainty + 2 * gap * miss / size
            bend = abs(self.after - self.before) / step.length * problem.extra_scale[-1]
            error = 2 * abs(again.u[-1] - node.u[-1]) + shift * abs(node.tangent[-1]) + bend * shift**2 / 2
        except Rejected:
            error = math.nan
        if math.isnan(error):
            error = max(abs(end.u[-1] - node.u[-1]) for end in (step.a, step.b))
        node.special = [orbit_point(problem, kind, node, error)]
        return node

    def turn(self) -> Node:
        """The fold at a clear turn. It is located without multipliers, which cost as much as the orbit."""
        problem, step = self.problem, self.step
        bare = OrbitProblem(problem.system, problem.scale, step.a.u[-1:])
        found = replace(step, problem=bare).locate(self.slope)
        node = replace(problem.examine(found.u, found.tangent), distance=found.distance)
        node.special = [orbit_point(problem, Kind.CYCLE_FOLD, node, mesh_error(problem, node))]
        return node

    def branch_point(self, test: Test) -> Node:
        problem, step = self.problem, self.step
        distance, u, uncertainty, _ = step.straddle(test)
        node = replace(problem.examine(u, step.a.tangent), distance=min(max(distance, 0), step.length))
        error = (uncertainty + problem.tolerance) * abs(node.tangent[-1])
        node.special = [orbit_point(problem, Kind.BRANCH, node, error)]
        return node

    def through_one(self, test: Test, is_sudden: bool) -> Node:
        """A fold of cycles; or, where the parameter clearly goes on, a branch point of symmetric orbits."""
        if self.turns_clearly and ((turn := self.turn()).special[0].is_confirmed or is_sudden):
            return turn
        least = min(abs(self.before), abs(self.after))
        if self.turns or least < 0.05 * abs(self.after - self.before) + 10 * _NOISE:
            return self.located(Kind.CYCLE_FOLD, test)
        if is_sudden and not self.step.is_fine:
            raise Rejected
        node = self.branch_point(test)
        return node if node.special[0].is_confirmed else self.located(Kind.CYCLE_FOLD, test)

    def pair(self, index: int) -> Node:
        """Two multipliers that cross together: a complex pair, or two that symmetry makes equal."""

        def size(node: Node) -> float:
            return math.tanh(self.active(node)[index].real / 2)

        is_repeated = all(abs(logs[index].real - logs[index + 1].real) < _REPEATED for logs in self.logs)
        if not (is_repeated or self.step.is_fine):
            raise Rejected
        angles = [abs(logs[index].imag) for logs in self.logs]
        if max(angles) < _REPEATED:
            return self.branch_point(size) if is_repeated else self.located(Kind.CYCLE_FOLD, size)
        return self.located(Kind.PERIOD_DOUBLING if min(angles) > math.pi - _REPEATED else Kind.TORUS, size)


def special_nodes(problem: OrbitProblem, step: Step) -> list[Node]:
    """Every change in the count or the sign of the unstable multipliers gets a point or a shorter step."""
    a, b = step.a.detail, step.b.detail
    if not step.a.signals:
        return []  # at the branch's birth
    is_alike = a.unstable == b.unstable and all(
        x * y > 0 for x, y in zip(a.nearness, b.nearness, strict=True)
    )
    if is_alike and step.a.tangent[-1] * step.b.tangent[-1] > 0:
        return []  # as on most steps
    crossings = _Crossings(problem, step)
    if not (a.is_trusted and b.is_trusted):
        return [crossings.turn()] if crossings.turns_clearly else []
    at_one, at_minus_one = crossings.through(1), crossings.through(-1)
    folds, doubles = ((test(step.a) > 0) != (test(step.b) > 0) for test in (at_one, at_minus_one))
    counts = [sum(log.real > 0 for log in logs) for logs in crossings.logs]
    change = abs(counts[1] - counts[0])
    is_sudden = folds and doubles and not change  # a large multiplier changes its sign
    if is_sudden and max(abs(crossings.before), abs(crossings.after)) < _NOISE:
        return []  # in a canard, where nothing can be resolved, or seen
    if change > folds + doubles and (folds or doubles or change > 2) and not step.is_fine:
        raise Rejected
    at_one, at_minus_one = crossings.through(1, is_sudden), crossings.through(-1, is_sudden)
    nodes = [crossings.through_one(at_one, is_sudden)] if folds else []
    if doubles and not (is_sudden and _doubles_at_the_fold(crossings, nodes[0])):
        nodes.append(crossings.located(Kind.PERIOD_DOUBLING, at_minus_one))
    if change >= 2 and not nodes:
        nodes.append(crossings.pair(min(counts)))
    if crossings.turns and not folds and not crossings.idle:
        least = min(abs(crossings.before), abs(crossings.after))
        if (
            least > _NOISE / 10
            and abs(crossings.before - crossings.after) > 10 * _NOISE
            and np.abs(a.logs).min() < _CRITICAL / 2
        ):
            nodes.append(crossings.branch_point(crossings.slope))  # a pitchfork, met along its curved branch
        elif least > 100 * _NOISE and not step.is_fine:
            raise Rejected
    elif crossings.turns_clearly and not folds:
        nodes.append(crossings.turn())
    return nodes


def _doubles_at_the_fold(crossings: _Crossings, fold: Node) -> bool:
    """Whether a multiplier goes from 1 to -1 while the parameter stays within the fold's error."""
    step, at_one, at_minus_one = crossings.step, crossings.through(1), crossings.through(-1)
    zeros = [1 / (1 - math.sinh(test(step.b)) / math.sinh(test(step.a))) for test in (at_one, at_minus_one)]
    bend = abs(step.b.tangent[-1] - step.a.tangent[-1]) * step.length
    return crossings.turns and bend * (zeros[1] - zeros[0]) ** 2 < fold.special[0].error / 100
