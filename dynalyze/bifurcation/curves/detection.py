"""Name and locate what happens within one step along a fold or Hopf curve."""

import itertools
import math
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step, Test
from dynalyze.continuation.stops import Rejected

if TYPE_CHECKING:
    from dynalyze.bifurcation.curves.critical_problem import CriticalProblem

# How near to a pole of the Lyapunov coefficient its sign is read; and to one at which two curves cross.
_BESIDE, _BESIDE_CROSSING = 1e-7, 1e-4
LONGEST_LEAP = 4e-3  # of a step across such a crossing


def special_point(
    problem: "CriticalProblem", kind: Kind, node: Node, omega: float | None = None
) -> SpecialPoint:
    """The point at a located node. `omega` is that of a pair that crosses the axis on a fold curve."""
    u, detail = node.u, node.detail
    rounding = 1e3 * sys.float_info.epsilon * (abs(u[-2]) + problem.scale[-2])
    if problem.is_hopf:
        omega = math.sqrt(max(detail.kappa, 0.0))
    return problem.system.point(
        kind,
        u[:-2],
        u[-2:],
        node.uncertainty * abs(node.tangent[-2]) + rounding,
        omega=omega,
        period=2 * math.pi / omega if omega else None,
        criticality=detail.criticality,
    )


def marked(problem: "CriticalProblem", kind: Kind, node: Node, omega: float | None = None) -> Node:
    """The node as a point of codimension two, at which the planar normal form decides nothing."""
    if problem.is_hopf:
        kappa = 0.0 if kind is Kind.BOGDANOV_TAKENS else node.detail.kappa
        node.detail = node.detail._replace(kappa=kappa, size=math.inf)
    # A point on the end of a range is put exactly there: the equations may be too singular to find that end.
    for index, span in enumerate(problem.system.ranges.values(), -2):
        for end in span:
            if abs(node.u[index] - end) < 1e-11 * problem.scale[index]:
                node.u[index] = end
    node.special = [special_point(problem, kind, node, omega)]
    return node


def _straddled(problem: "CriticalProblem", step: Step, test: Test) -> Node:
    """A zero where another curve crosses this one, as a symmetry makes it do."""
    distance, u, uncertainty, errors = step.straddle(test, min(3e-4, max(step.length, 1e-5)))
    if problem.norm(errors) + uncertainty / 100 > (1e-6 if step.is_fine else 1e-9):
        raise Rejected
    node = replace(step.a, u=u)
    if problem.is_hopf:
        problem.frame = step.a.detail.frame
        node = problem.examine(u, step.a.tangent)
    node.distance = min(max(distance, 0.0), step.length)
    node.uncertainty = uncertainty + errors[-2] / max(abs(node.tangent[-2]), 1e-300)
    return node


def _zero(problem: "CriticalProblem", step: Step, test: Test) -> Node:
    try:
        node = step.locate(test)
    except Rejected:
        return _straddled(problem, step, test)
    if node.uncertainty > max(1e-4 * step.length, 1e-9) and not step.is_fine:
        raise Rejected  # a jump: the step left the curve
    return node


def _is_real(node: Node, index: int) -> bool:
    value = node.detail.others[index]
    return abs(value.imag) <= 1e-6 * abs(value.real)


def _crossing(problem: "CriticalProblem", step: Step, index: int) -> Node:
    """Where one more eigenvalue, or one more pair, is on the axis."""

    def growth(node: Node) -> float:
        return node.detail.others[index].real

    is_real = _is_real(step.a, index)
    if is_real != _is_real(step.b, index) and not step.is_fine:
        raise Rejected
    if is_real and not problem.is_hopf:
        before, after = (float(n.detail.frame[0, 0] @ n.detail.frame[1, 0]) for n in (step.a, step.b))
        # W and V are normal to each other at a Jordan block. With two null vectors they are not.
        if before * after > 0.01 * max(before**2, after**2):
            return marked(problem, Kind.BRANCH, _straddled(problem, step, growth))
        return marked(problem, Kind.BOGDANOV_TAKENS, _zero(problem, step, growth))
    is_bracketed = (growth(step.a) > 0) != (growth(step.b) > 0)
    node = _zero(problem, step, growth if is_bracketed else lambda node: node.signals[index])
    kind = Kind.DOUBLE_HOPF if problem.is_hopf and not is_real else Kind.ZERO_HOPF
    return marked(problem, kind, node, abs(node.detail.others[index].imag))


def _crossings(problem: "CriticalProblem", step: Step) -> list[Node]:
    if len(step.a.detail.others) != len(step.b.detail.others):
        return []  # copies of the pair have parted from it
    groups: list[int] = []
    for index in step.changed():
        is_twin = groups and all(
            math.isclose(n.signals[index], n.signals[groups[-1]], rel_tol=1e-7) for n in (step.a, step.b)
        )
        if index < len(step.a.detail.others) and not is_twin:
            groups.append(index)
    if len(groups) > 1 and not step.is_fine:
        raise Rejected
    return [_crossing(problem, step, index) for index in groups]


def _coefficient(node: Node) -> float:
    return node.detail.coefficient


def _changes_sign(a: Node, b: Node) -> bool:
    before, after = a.detail.coefficient, b.detail.coefficient
    return (before > 0 >= after or after > 0 >= before) and not (
        a.detail.is_degenerate and b.detail.is_degenerate
    )


def _unfolding(problem: "CriticalProblem", node: Node) -> Array:
    """How the parameters push a fold apart."""
    by_parameters = problem.system.linearise(node.u[:-2], node.u[-2:])[1][:, -2:]
    return node.detail.frame[1, 0] @ by_parameters * problem.scale[-2:]


def _cusps(problem: "CriticalProblem", step: Step) -> list[Node]:
    if not _changes_sign(step.a, step.b):
        return []
    if _unfolding(problem, step.a) @ _unfolding(problem, step.b) > 0:
        return [marked(problem, Kind.CUSP, _zero(problem, step, _coefficient))]
    # The folds of a subcritical pitchfork's arms vanish into the pitchfork.
    if step.length > LONGEST_LEAP:
        raise Rejected
    return [marked(problem, Kind.BRANCH, _straddled(problem, step, _coefficient))]


def _generalised_hopf(step: Step, poles: list[Node], end: Node, beside: float) -> list[Node]:
    """The coefficient's sign is compared only between its poles, so that it is a zero that changes it."""
    if not poles and end is step.b and step.a.detail.kappa > 0:
        stretches = [(step.a, step.b)]
    else:
        stretches = []
        for a, b in itertools.pairwise([step.a, *poles, end]):
            low, high = 0.0 if a is step.a else a.distance, b.distance
            if high - low > 3 * beside:
                first = a if a is step.a and a.detail.size < math.inf else step.at(low + beside)
                stretches.append((first, b if b is step.b else step.at(high - beside)))
    zeros = [(step.locate(_coefficient, ends), ends) for ends in stretches if _changes_sign(*ends)]
    return [z for z, ends in zeros if abs(_coefficient(z)) <= 1e-3 * max(abs(_coefficient(n)) for n in ends)]


def _mirror_point(problem: "CriticalProblem", step: Step) -> list[Node]:
    """A Hopf curve of asymmetric states doubles back where ω² or an eigenvalue touches zero."""
    heading = step.a.tangent[-2:] / problem.scale[-2:] ** 2
    if step.length > LONGEST_LEAP:
        raise Rejected
    node = _straddled(problem, step, lambda node: float(heading @ node.tangent[-2:]))
    nodes = (node, step.a, step.b)
    for kind, (here, *ends) in (
        (Kind.BOGDANOV_TAKENS, [abs(n.detail.kappa) for n in nodes]),
        (Kind.ZERO_HOPF, [np.abs(n.detail.others).min(initial=math.inf) for n in nodes]),
    ):
        if here < 1e-2 * max(ends):
            return [marked(problem, kind, node)]
    return []


def _on_hopf_curve(problem: "CriticalProblem", step: Step) -> list[Node]:
    end, nodes, beside = step.b, [], _BESIDE
    if end.detail.kappa < 0:
        if step.a.detail.kappa <= 0:
            return []
        end = marked(problem, Kind.BOGDANOV_TAKENS, _zero(problem, step, lambda node: node.detail.kappa))
        nodes.append(end)
    crossings = [node for node in _crossings(problem, step) if node.distance <= end.distance]
    if not crossings and end is step.b and problem.reverses(step):
        crossings, beside = _mirror_point(problem, step), _BESIDE_CROSSING
        if crossings and crossings[0].detail.kappa == 0:
            # Beyond it the curve only retraces its mirror image: put that behind the wall of ω².
            step.b.detail = step.b.detail._replace(kappa=-step.b.detail.kappa)
            nodes, end, crossings = crossings, crossings[0], []
    poles = sorted((n for n in crossings if n.special[0].kind is Kind.ZERO_HOPF), key=lambda n: n.distance)
    zeros = _generalised_hopf(step, poles, end, beside)
    return nodes + crossings + [marked(problem, Kind.GENERALIZED_HOPF, node) for node in zeros]


def turning_node(step: Step, index: int, width: float) -> list[Node]:
    """The extreme of one unknown within a step. With it as a row, `at` misses no pair of solutions."""
    before, after = step.a.tangent[index], step.b.tangent[index]
    if before * after < 0 and abs(before - after) * step.length > 1e-10 * width:
        return [step.locate(lambda node: node.tangent[index])]
    return []


def special_nodes(problem: "CriticalProblem", step: Step) -> list[Node]:
    """The points of codimension two in a step, and the turn of the second parameter."""
    a, b = step.a, step.b
    is_straight = a.tangent[-1] * b.tangent[-1] > 0 and a.tangent[-2] * b.tangent[-2] >= 0
    if is_straight and all(x * y > 0 for x, y in zip(a.signals, b.signals, strict=False)):
        return []  # as on most steps
    if problem.is_hopf:
        nodes = _on_hopf_curve(problem, step)
    else:
        nodes = _crossings(problem, step) + _cusps(problem, step)
    if nodes and problem.reverses(step):
        return nodes
    return nodes + turning_node(step, -1, problem.scale[-1])
