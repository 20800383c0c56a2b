"""Name and locate what happens within one step along a branch of equilibria."""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynalyze.bifurcation.points import Kind
from dynalyze.bifurcation.spectrum import REPEATED, Spectrum, is_real
from dynalyze.bifurcation.steady import SteadyProblem
from dynalyze.bifurcation.system import System
from dynalyze.continuation.corrector import STRICT
from dynalyze.continuation.driver import Path
from dynalyze.continuation.problem import Node
from dynalyze.continuation.step import Step, Test
from dynalyze.continuation.stops import Rejected

_SPACINGS = (1e-3, 1e-4, 1e-2, 1e-5)  # of the solutions on both sides of a branch point, the likeliest first
_JUMPS = {"floor", "ceil", "atan2"}  # what can jump with every switch held
_ZEROS = (Kind.FOLD, Kind.BRANCH)
_VANISHED = 1e-3  # at a branch point the slowest eigenvalue is under this fraction of that at the step's ends
_LONGEST_DELAY = 1e-5  # of a step: how far growth that counts as neutral can put off a point


class Stability(NamedTuple):
    """The detail of an equilibrium's node."""

    eigenvalues: Spectrum
    stable: bool | None


def turns(problem: SteadyProblem, step: Step) -> bool:
    """Whether the parameter turns back. On a vertical branch the slope's sign is rounding error."""
    before, after = step.a.tangent.item(problem.first), step.b.tangent.item(problem.first)
    return (before > 0) != (after > 0) and abs(before - after) > problem.rounding * problem.scale[
        problem.first
    ]


def _marked(problem: SteadyProblem, step: Step, kind: Kind, node: Node, omega: float | None = None) -> Node:
    node.special = [problem.point(kind, node, omega)]
    is_unstable = step.a.detail.stable is step.b.detail.stable is False
    node.detail = node.detail._replace(stable=False if is_unstable else None)
    return node


def _branch_point(problem: SteadyProblem, step: Step, test: Test) -> Node:
    place = problem.straddled(step, test, _SPACINGS, STRICT.converged)
    node = replace(
        problem.examine(place.u, place.tangent), distance=place.distance, uncertainty=place.uncertainty
    )
    here, *ends = (np.abs(n.detail.eigenvalues).min() for n in (node, step.a, step.b))
    if not step.is_fine and here > _VANISHED * max(ends):
        raise Rejected
    if len(step.changed()) % 2 and not problem.solver.is_sparse:
        # Where rates differ by 1e50, a slow eigenvalue is rounding error. Elimination keeps its sign.
        before, after = (
            np.linalg.slogdet(problem.slopes(n.u)[1][:, problem.at.states])[0] for n in (step.a, step.b)
        )
        if before * after > 0:
            raise Rejected
    return _marked(problem, step, Kind.BRANCH, node)


def _eigenvalue(node: Node[Stability], index: int) -> complex:
    if index >= len(node.detail.eigenvalues):
        raise Rejected  # a rule that gives only the leading ones has this one nearer to the crossing
    return node.detail.eigenvalues.item(index)


def _is_real(node: Node[Stability], index: int) -> bool:
    return is_real(_eigenvalue(node, index), node.detail.eigenvalues)


def _departure(step: Step, index: int) -> Node:
    """Where a growth rate stops being exactly zero, as in a conservative model. No slope leads there."""
    ends = [(0.0, step.a), (step.length, step.b)]
    (still, _), (growing, node) = ends if step.b.signals[index] > 0 else ends[::-1]
    with contextlib.suppress(Rejected):
        while abs(growing - still) > 10 * step.problem.location_tolerance:
            middle = step.at((still + growing) / 2)
            if index < len(middle.signals) and middle.signals[index] > 0:
                growing, node = middle.distance, middle
            else:
                still = middle.distance
    unseen = 0 if _is_real(node, index) else 2 * _eigenvalue(node, index).real
    delay = step.length * min(unseen / max(step.a.signals[index], step.b.signals[index]), _LONGEST_DELAY)
    return replace(node, distance=growing, uncertainty=abs(growing - still) + delay)


def _crossing(problem: SteadyProblem, step: Step, index: int, is_turn: bool) -> Node:
    def growth(node: Node) -> float:
        return _eigenvalue(node, index).real

    if not is_turn and _is_real(step.a, index) and _is_real(step.b, index):
        return _branch_point(problem, step, growth)
    is_bracketed = step.a.signals[index] and step.b.signals[index]
    node = step.locate(growth) if is_bracketed else _departure(step, index)
    if step.is_jump(node):
        if step.is_fine and problem.system.kernels.operations & _JUMPS:
            return _marked(problem, step, Kind.CORNER, node)
        if not step.is_fine or node.uncertainty > _VANISHED * step.length:
            raise Rejected  # the step left the branch, or the eigenvalue is lost in rounding error
    if _is_real(node, index):
        return _marked(problem, step, Kind.FOLD if is_turn else Kind.BRANCH, node)
    return _marked(problem, step, Kind.HOPF, node, abs(_eigenvalue(node, index).imag))


def _exchange(problem: SteadyProblem, step: Step) -> list[Node]:
    """With symmetry, two real eigenvalues can pass through zero in opposite directions."""
    overdue = [index for index in step.overdue() if _is_real(step.a, index)]
    if len({step.a.signals[index] > 0 for index in overdue}) < 2:
        return []
    distance = -step.a.signals[overdue[0]] / step.slopes[overdue[0]]
    node = problem.examine(step.a.u + distance * step.a.tangent, step.a.tangent)
    node.distance, node.uncertainty = distance, step.length
    return [_marked(problem, step, Kind.BRANCH, node)]


def _is_same(a: Node, b: Node) -> bool:
    first, second = a.special[0], b.special[0]
    is_alike = math.isclose(first.omega or 0, second.omega or 0, rel_tol=10 * REPEATED)
    return first.kind is second.kind and is_alike and abs(a.distance - b.distance) < STRICT.rounding / 10


def special_nodes(problem: SteadyProblem, step: Step) -> list[Node]:
    """Every change in the count of unstable eigenvalues, and every turn, gets a point or a shorter step."""
    a, b = step.a.signals, step.b.signals
    if len(a) != len(b) and max(a[len(b) :] or b[len(a) :]) > 0:
        raise Rejected  # nearer to the crossing, both ends hold the eigenvalue
    is_turn, groups = turns(problem, step), step.crossings(len(a))
    if not groups:
        if is_turn:  # a pitchfork, reached along its curved branch
            return [_branch_point(problem, step, lambda node: node.tangent[problem.first])]
        return _exchange(problem, step) if step.is_fine else []
    nodes: list[Node] = []
    for index in groups:
        node = _crossing(problem, step, index, is_turn)
        if not any(_is_same(node, other) for other in nodes):
            nodes.append(node)
    if is_turn and not step.is_fine and all(node.special[0].kind is Kind.HOPF for node in nodes):
        raise Rejected
    return nodes


def remove_noise(path: Path, system: System) -> None:
    """Where the parameter is level within rounding error, zero eigenvalues may be noise.

    Such a stretch is judged by the nodes on its two sides, and keeps one point if they differ.
    """
    nodes = path.nodes
    for row, node in enumerate(nodes):
        if not (node.special and node.special[0].kind in _ZEROS):
            continue
        value = node.u.item(system.size)
        noise = SteadyProblem.rounding * (abs(value) + system.parameter_sizes([value]).item())
        before, after = (
            next(
                (side for side in range(row, end, way) if abs(nodes[side].u[system.size] - value) > noise),
                end,
            )
            for end, way in ((-1, -1), (len(nodes), 1))
        )
        level = [n for n in nodes[before + 1 : after] if all(p.kind in _ZEROS for p in n.special)]
        if before < 0 or after == len(nodes):  # nothing confirms a point at which the branch was lost
            is_true = not path.stops[int(after == len(nodes))].is_premature
        else:
            unstable = {sum(rate > 0 for rate in nodes[side].signals) for side in (before, after)}
            is_turn = math.prod(nodes[side].u[system.size] - value for side in (before, after)) > 0
            is_true = len(level) == 1 or len(unstable) > 1 or is_turn
        for other in level:
            other.special = other.special if is_true and other is node else []
            if not is_true and before >= 0:
                other.detail = other.detail._replace(stable=nodes[before].detail.stable)
