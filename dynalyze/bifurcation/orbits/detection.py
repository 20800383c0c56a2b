"""Name and locate what happens within one step along a branch of orbits.

Folds are found from the multipliers and not from the turn of the parameter, which in a canard explosion or
near a homoclinic orbit is constant to rounding error and turns at random.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.floquet import Floquet
from dynalyze.bifurcation.points import Kind
from dynalyze.continuation.problem import Node
from dynalyze.continuation.step import Step, Test
from dynalyze.continuation.stops import Rejected

if TYPE_CHECKING:
    from dynalyze.bifurcation.orbits.problem import CycleProblem

# The tangent's scaled parameter component is noise below the first, and is clear of it, even on a stiff
# orbit, above the second.
_NOISE, _CLEAR = 1e-5, 1e-3


def _real_crossing(target: int, squash: Callable[[float], float]) -> Test:
    """The product of (1 - multiplier/target), which is smooth where multipliers collide."""

    def test(node: Node) -> float:
        logs = node.detail.analysis.logs
        return squash(np.prod(1 - np.exp(np.minimum(logs.real, 100) + 1j * logs.imag) / target).real)

    return test


def _slope(problem: "CycleProblem", node: Node) -> float:
    return node.tangent[-1] / problem.extra_scale[-1]


def _unstable(found: Floquet) -> int:
    return int(np.count_nonzero(found.logs.real > 0))


def _marked(problem: "CycleProblem", kind: Kind, step: Step, node: Node, test: Test) -> Node:
    """The error is that of the location, plus the change on a mesh of half the width."""
    mesh = node.detail.mesh
    error = node.uncertainty * abs(node.tangent[-1]) + 1e-11 * problem.extra_scale[-1]
    if kind is not Kind.BRANCH:
        finer = meshes.subdivided(mesh, 2)
        u, tangent = (problem.transferred(vector, mesh, finer) for vector in (node.u, node.tangent))
        try:
            again = problem.examine(finer, *problem.newton(finer, u, tangent)[:2])
            shift = abs(test(again) / (test(step.b) - test(step.a))) * step.length
            error += 2 * (abs(again.u[-1] - node.u[-1]) + min(shift, step.length) * abs(node.tangent[-1]))
        except Rejected:
            error += abs(step.b.u[-1] - step.a.u[-1])
    node.special = [problem.point(kind, node, error)]
    return node


def _branch_point(problem: "CycleProblem", step: Step, test: Test) -> Node:
    distance, u, uncertainty, _ = step.straddle(test)
    node = problem.examine(problem.mesh_at(step.a, u), u, step.a.tangent)
    node.distance, node.uncertainty = min(max(distance, 0), step.length), uncertainty + problem.tolerance
    return _marked(problem, Kind.BRANCH, step, node, test)


def _through_one(problem: "CycleProblem", step: Step, test: Test, is_sudden: bool) -> Node:
    """A fold of cycles; or, where the parameter clearly goes on, a branch point of symmetric orbits."""
    before, after = _slope(problem, step.a), _slope(problem, step.b)
    goes_on = before * after > 0 and min(abs(before), abs(after)) > 0.05 * abs(after - before) + 10 * _NOISE
    if not goes_on:
        return _marked(problem, Kind.CYCLE_FOLD, step, step.locate(test), test)
    if (is_sudden or abs(test(step.b) - test(step.a)) > 1) and not step.is_fine:
        raise Rejected
    return _branch_point(problem, step, test)


def _hidden_fold(problem: "CycleProblem", step: Step) -> list[Node]:
    """The fold that stability changed at, somewhere on a vertical stretch where multipliers were lost."""
    if not problem.since_trusted:
        return []
    test, values = _real_crossing(1, float), [node.u[-1] for node in (*problem.since_trusted, step.b)]
    last, spread = problem.since_trusted[0], max(values) - min(values)
    changes = abs(_unstable(last.detail.analysis) - _unstable(step.b.detail.analysis)) == 1
    if not changes or (test(last) > 0) == (test(step.b) > 0) or spread > _CLEAR * problem.extra_scale[-1]:
        return []
    node = step.at(step.length / 2)
    node.special = [
        problem.point(Kind.CYCLE_FOLD, node, spread + problem.tolerance * problem.extra_scale[-1])
    ]
    return [node]


def special_nodes(problem: "CycleProblem", step: Step) -> list[Node]:
    """Every change in the count or the sign of the unstable multipliers gets a point or a shorter step."""
    a, b = step.a.detail.analysis, step.b.detail.analysis
    before, after = _slope(problem, step.a), _slope(problem, step.b)
    turns = before * after < 0 and abs(before - after) > _NOISE

    def slope(node: Node) -> float:
        return _slope(problem, node)

    if not (a.is_trusted and b.is_trusted):
        if turns and min(abs(before), abs(after)) > _CLEAR:
            return [_marked(problem, Kind.CYCLE_FOLD, step, step.locate(slope), slope)]
        return _hidden_fold(problem, step) if b.is_trusted else []
    if before == 0 or not any(all(map(found.decides, found.logs)) for found in (a, b)):
        return []  # at the branch's birth
    if max(abs(before), abs(after)) < _NOISE and max(np.abs(f.logs.real).min() for f in (a, b)) < 1e-3:
        return []  # a vertical family of neutral orbits, as round a centre
    at_one, at_minus_one = (_real_crossing(target, math.asinh) for target in (1, -1))
    folds, doubles = ((test(step.a) > 0) != (test(step.b) > 0) for test in (at_one, at_minus_one))
    change = abs(_unstable(b) - _unstable(a))
    is_sudden = folds and doubles and not change
    if is_sudden and problem.is_vertical(step.b):
        return []  # a huge multiplier changes sign in a canard: nothing can be resolved, or seen
    if is_sudden:  # one large multiplier passes through zero, in proportion to the distance
        at_one, at_minus_one = (_real_crossing(target, float) for target in (1, -1))
    if change > folds + doubles and (folds or doubles or change > 2) and not step.is_fine:
        raise Rejected
    nodes = [_through_one(problem, step, at_one, is_sudden)] if folds else []
    if doubles:
        nodes.append(_marked(problem, Kind.PERIOD_DOUBLING, step, step.locate(at_minus_one), at_minus_one))
    if change >= 2 and not nodes:
        nodes.append(_pair_crossing(problem, step, min(_unstable(a), _unstable(b))))
    if turns and not folds and min(abs(before), abs(after)) > _NOISE / 10:
        if np.abs(a.logs).min() < 0.05:  # a pitchfork, reached along its curved branch
            nodes.append(_branch_point(problem, step, slope))
        elif min(abs(before), abs(after)) > 100 * _NOISE and not step.is_fine:
            raise Rejected
    return nodes


def _pair_crossing(problem: "CycleProblem", step: Step, index: int) -> Node:
    def size(node: Node) -> float:
        return math.tanh(node.detail.analysis.logs[index].real / 2)

    logs = [node.detail.analysis.logs[index : index + 2] for node in (step.a, step.b)]
    is_repeated = all(abs(pair[0].real - pair[1].real) < 1e-5 for pair in logs)
    if not (is_repeated or step.is_fine):
        raise Rejected
    if is_repeated and all(abs(pair[0].imag) < 1e-5 for pair in logs):
        return _branch_point(problem, step, size)
    node = step.locate(size)
    angle = abs(node.detail.analysis.logs[index].imag)
    kind = Kind.CYCLE_FOLD if angle < 1e-5 else Kind.PERIOD_DOUBLING if angle > math.pi - 1e-5 else Kind.TORUS
    return _marked(problem, kind, step, node, size)
