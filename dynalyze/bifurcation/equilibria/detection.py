"""Name and locate what happens within one step along a branch of equilibria."""

import contextlib
import math
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step, Test
from dynalyze.continuation.stops import Rejected

if TYPE_CHECKING:
    from dynalyze.bifurcation.equilibria.problem import EquilibriumProblem


def special_point(
    problem: "EquilibriumProblem", kind: Kind, node: Node, omega: float | None = None
) -> SpecialPoint:
    """The point at a located node."""
    system, x, values = problem.system, node.u[:-1], node.u[-1:]
    error = node.uncertainty * abs(node.tangent[-1]) + _rounding_error(problem, node)
    period = criticality = None
    if omega is not None:
        # With a second pair on the axis at the same frequency, the planar normal form says nothing.
        is_simple = np.count_nonzero(np.abs(node.detail.eigenvalues - 1j * omega) < 1e-7 * omega) == 1
        criticality = hopf_form(system, x, values, omega, problem.scale[:-1]).criticality
        criticality, period = criticality if is_simple else "degenerate", 2 * math.pi / omega
    return system.point(kind, x, values, error, omega=omega, period=period, criticality=criticality)


def _rounding_error(problem: "EquilibriumProblem", node: Node) -> float:
    return 100 * sys.float_info.epsilon * (abs(node.u[-1]) + problem.scale[-1])


def _marked(
    problem: "EquilibriumProblem", step: Step, kind: Kind, node: Node, omega: float | None = None
) -> Node:
    node.special = [special_point(problem, kind, node, omega)]
    node.detail = node.detail._replace(
        stable=False if step.a.detail.stable is step.b.detail.stable is False else None
    )
    return node


def _straddled(problem: "EquilibriumProblem", step: Step, test: Test) -> tuple[float, Array, float, Array]:
    for spacing in (1e-3, 1e-4, 1e-2, 1e-5):
        with contextlib.suppress(Rejected):
            distance, u, uncertainty, errors = step.straddle(test, spacing)
            # Two curves that only pass close by cannot be joined smoothly.
            is_smooth = problem.norm(errors) + uncertainty / 100 < (1e-6 if step.is_fine else 1e-10)
            if is_smooth and -1e-7 < distance < step.length + 1e-7:
                return distance, u, uncertainty, errors
    raise Rejected


def _branch_point(problem: "EquilibriumProblem", step: Step, test: Test) -> Node:
    distance, u, uncertainty, errors = _straddled(problem, step, test)
    node = problem.examine(u, step.a.tangent)
    slowest = [np.abs(n.detail.eigenvalues).min() for n in (node, step.a, step.b)]
    if not step.is_fine and slowest[0] > 1e-3 * max(slowest[1:]):
        raise Rejected
    slope = max(abs(step.a.tangent[-1]), 1e-300)
    node.distance, node.uncertainty = min(max(distance, 0), step.length), uncertainty + errors[-1] / slope
    return _marked(problem, step, Kind.BRANCH, node)


def _crossing_groups(step: Step) -> list[int]:
    """One index for each set of eigenvalues that cross the axis together."""
    groups: list[int] = []
    for index in step.changed():
        if not groups or not all(
            math.isclose(n.signals[index], n.signals[groups[-1]], rel_tol=1e-7, abs_tol=0)
            for n in (step.a, step.b)
        ):
            groups.append(index)
    return groups


def _is_real(node: Node, index: int) -> bool:
    # Rounding can split a repeated real eigenvalue into a pair.
    values = node.detail.eigenvalues
    return abs(values[index].imag) <= max(1e-6 * abs(values[index].real), 1e-13 * np.median(np.abs(values)))


def _departure(step: Step, index: int) -> Node:
    """Where a growth rate stops being exactly zero, as in a conservative model. No slope leads there."""
    ends = [(0.0, step.a), (step.length, step.b)]
    (still, _), (growing, node) = ends if step.b.signals[index] > 0 else ends[::-1]
    with contextlib.suppress(Rejected):
        while abs(growing - still) > 1e-13:
            middle = step.at((still + growing) / 2)
            if middle.signals[index] > 0:
                growing, node = middle.distance, middle
            else:
                still = middle.distance
    rate = node.detail.eigenvalues[index].real
    # Growth under the threshold for "neutral" goes unseen, which delays the point a little.
    delay = (
        step.length * rate / max(step.a.signals[index], step.b.signals[index])
        if not _is_real(node, index)
        else 0
    )
    return replace(
        node, distance=growing, uncertainty=abs(growing - still) + min(2 * delay, 1e-5 * step.length)
    )


def _crossing(problem: "EquilibriumProblem", step: Step, index: int, turns: bool) -> Node:
    def growth(node: Node) -> float:
        return node.detail.eigenvalues[index].real

    if not turns and _is_real(step.a, index) and _is_real(step.b, index):
        return _branch_point(problem, step, growth)
    is_bracketed = step.a.signals[index] and step.b.signals[index]
    node = step.locate(growth) if is_bracketed else _departure(step, index)
    if node.uncertainty > max(1e-4 * step.length, 1e-11):
        # The eigenvalue jumps: either the step left the branch, or the Jacobian is discontinuous.
        if not step.is_fine:
            raise Rejected
        if problem.system.kernels.has_jumps:
            return _marked(problem, step, Kind.CORNER, node)
    if _is_real(node, index):
        return _marked(problem, step, Kind.FOLD if turns else Kind.BRANCH, node)
    return _marked(problem, step, Kind.HOPF, node, abs(node.detail.eigenvalues[index].imag))


def _exchange(problem: "EquilibriumProblem", step: Step) -> list[Node]:
    """With symmetry, two real eigenvalues can pass through zero in opposite directions."""
    overdue = [index for index in step.overdue() if _is_real(step.a, index)]
    if len({step.a.signals[index] > 0 for index in overdue}) < 2:
        return []
    distance = -step.a.signals[overdue[0]] / step.slopes[overdue[0]]
    node = problem.examine(step.a.u + distance * step.a.tangent, step.a.tangent)
    node.distance, node.uncertainty = distance, step.length
    return [_marked(problem, step, Kind.BRANCH, node)]


def special_nodes(problem: "EquilibriumProblem", step: Step) -> list[Node]:
    """Every change in the count of unstable eigenvalues, and every turn, gets a point or a shorter step."""
    turns, groups = problem.turns(step), _crossing_groups(step)
    if not groups:
        if turns:  # a pitchfork, reached along its curved branch
            return [_branch_point(problem, step, lambda node: node.tangent[-1])]
        return _exchange(problem, step) if step.is_fine else []
    if len(groups) > 1 and not step.is_fine:
        raise Rejected
    nodes: list[Node] = []
    for index in groups:
        node = _crossing(problem, step, index, turns)
        if not any(_is_same(node, other) for other in nodes):
            nodes.append(node)
    if turns and not step.is_fine and all(node.special[0].kind is Kind.HOPF for node in nodes):
        raise Rejected
    return nodes


def _is_same(a: Node, b: Node) -> bool:
    first, second = a.special[0], b.special[0]
    is_alike = first.kind is second.kind and math.isclose(first.omega or 0, second.omega or 0, rel_tol=1e-6)
    return is_alike and abs(a.distance - b.distance) < 1e-8
