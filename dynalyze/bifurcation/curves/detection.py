"""Name and locate what happens within one step along a fold or Hopf curve."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynalyze.bifurcation.equilibria.normal_forms import criticality
from dynalyze.bifurcation.points import Kind
from dynalyze.bifurcation.spectrum import Spectrum, is_real
from dynalyze.bifurcation.steady import SteadyProblem
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step, Test
from dynalyze.continuation.stops import Rejected

# How near to a pole of the Lyapunov coefficient its sign is read; and to one at which two curves cross.
_BESIDE, _BESIDE_CROSSING = 1e-7, 1e-4
LONGEST_LEAP = 4e-3  # of a step across such a crossing
_SPACINGS, _SMOOTH = (1e-5, 3e-4), 1e-9  # of the solutions on both sides of it, and the error of their join
_VANISHED = 1e-2  # what passes through zero, or touches it, is there under this fraction of its value nearby
ON_END = 1e-11  # of the parameter's size: a point this near to the end of a range lies on it


class Critical(NamedTuple):
    """The detail of a node."""

    frame: Array  # V and W in the states' own units, shape (2, 1 or 2, states)
    others: Spectrum  # the eigenvalues other than the critical ones, rightmost first
    kappa: float  # ω², negative at a neutral saddle; NaN on a fold curve
    coefficient: float  # of the normal form: quadratic at a fold, and the cubic's real part at a Hopf point
    size: float  # of the terms that sum to it
    copies: int  # eigenvalues that symmetry has kept equal to the pair since the start, left out of `others`

    @property
    def is_hopf(self) -> bool:
        return not math.isnan(self.kappa)

    @property
    def is_degenerate(self) -> bool:
        return criticality(self.coefficient, self.size) == "degenerate"

    @property
    def period(self) -> float:
        return math.inf if self.kappa <= 0 else 2 * math.pi / math.sqrt(self.kappa)

    @property
    def criticality(self) -> str | None:
        return criticality(self.coefficient, self.size) if self.is_hopf else None


def marked(problem: SteadyProblem, kind: Kind, node: Node[Critical], omega: float | None = None) -> Node:
    """The node as a point of codimension two, at which the planar normal form decides nothing."""
    if node.detail.is_hopf:
        kappa = 0.0 if kind is Kind.BOGDANOV_TAKENS else node.detail.kappa
        node.detail = node.detail._replace(kappa=kappa, size=math.inf)
    # A point on the end of a range is put exactly there: the equations may be too singular to find that end.
    for index, span in enumerate(problem.system.ranges.values(), problem.first):
        for end in span:
            if abs(node.u[index] - end) < ON_END * problem.scale[index]:
                node.u[index] = end
    node.special = [problem.point(kind, node, omega)]
    return node


def reverses(problem: SteadyProblem, step: Step) -> bool:
    """Whether the curve doubles back in the plane of the parameters, by more than rounding error."""
    before, after = ((node.tangent / problem.scale)[problem.at.values] for node in (step.a, step.b))
    return before @ after < -(SteadyProblem.rounding**2)


def _straddled(problem: SteadyProblem, step: Step, test: Test) -> Node:
    """A zero where another curve crosses this one, as a symmetry makes it do."""
    node = problem.straddled(step, test, [np.clip(step.length, *_SPACINGS)], _SMOOTH)
    if not node.detail.is_hopf:
        return node  # two null vectors make no frame
    return replace(
        problem.examine(node.u, node.tangent), distance=node.distance, uncertainty=node.uncertainty
    )


def _zero(problem: SteadyProblem, step: Step, test: Test) -> Node:
    try:
        node = step.locate(test)
    except Rejected:
        return _straddled(problem, step, test)
    if step.is_jump(node) and not step.is_fine:
        raise Rejected  # the step left the curve
    return node


def _is_real(node: Node[Critical], index: int) -> bool:
    return is_real(node.detail.others[index], node.detail.others)


def _crossing(problem: SteadyProblem, step: Step, index: int) -> Node:
    """Where one more eigenvalue, or one more pair, is on the axis."""

    def growth(node: Node) -> float:
        return node.detail.others[index].real

    is_zero = _is_real(step.a, index)
    if is_zero != _is_real(step.b, index) and not step.is_fine:
        raise Rejected
    if is_zero and not step.a.detail.is_hopf:
        before, after = (float(n.detail.frame[0, 0] @ n.detail.frame[1, 0]) for n in (step.a, step.b))
        # W and V are normal to each other at a Jordan block. With two null vectors they are not.
        if before * after > _VANISHED * max(before**2, after**2):
            return marked(problem, Kind.BRANCH, _straddled(problem, step, growth))
        return marked(problem, Kind.BOGDANOV_TAKENS, _zero(problem, step, growth))
    is_bracketed = (growth(step.a) > 0) != (growth(step.b) > 0)
    node = _zero(problem, step, growth if is_bracketed else lambda node: node.signals[index])
    kind = Kind.DOUBLE_HOPF if step.a.detail.is_hopf and not is_zero else Kind.ZERO_HOPF
    return marked(problem, kind, node, abs(node.detail.others[index].imag))


def _crossings(problem: SteadyProblem, step: Step) -> list[Node]:
    if len(step.a.detail.others) != len(step.b.detail.others):
        return []  # copies of the pair have parted from it
    return [_crossing(problem, step, index) for index in step.crossings(len(step.a.detail.others))]


def _coefficient(node: Node) -> float:
    return node.detail.coefficient


def _changes_sign(a: Node, b: Node) -> bool:
    before, after = a.detail.coefficient, b.detail.coefficient
    return (before > 0 >= after or after > 0 >= before) and not (
        a.detail.is_degenerate and b.detail.is_degenerate
    )


def _unfolding(problem: SteadyProblem, node: Node) -> Array:
    """How the parameters push a fold apart."""
    by_parameters = problem.system.linearise(*problem.place(node.u))[1][:, problem.at.values]
    return node.detail.frame[1, 0] @ by_parameters * problem.scale[problem.at.values]


def _cusps(problem: SteadyProblem, step: Step) -> list[Node]:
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
    return [
        z
        for z, ends in zeros
        if abs(_coefficient(z)) <= _VANISHED / 10 * max(abs(_coefficient(n)) for n in ends)
    ]


def _mirror_point(problem: SteadyProblem, step: Step) -> list[Node]:
    """A Hopf curve of asymmetric states doubles back where ω² or an eigenvalue touches zero."""
    heading = (step.a.tangent / problem.scale**2)[problem.at.values]
    if step.length > LONGEST_LEAP:
        raise Rejected
    node = _straddled(problem, step, lambda node: float(heading @ node.tangent[problem.at.values]))
    nodes = (node, step.a, step.b)
    for kind, (here, *ends) in (
        (Kind.BOGDANOV_TAKENS, [abs(n.detail.kappa) for n in nodes]),
        (Kind.ZERO_HOPF, [np.abs(n.detail.others).min(initial=math.inf) for n in nodes]),
    ):
        if here < _VANISHED * max(ends):
            return [marked(problem, kind, node)]
    return []


def _on_hopf_curve(problem: SteadyProblem, step: Step) -> list[Node]:
    end, nodes, beside = step.b, [], _BESIDE
    if end.detail.kappa < 0:
        if step.a.detail.kappa <= 0:
            return []
        end = marked(problem, Kind.BOGDANOV_TAKENS, _zero(problem, step, lambda node: node.detail.kappa))
        nodes.append(end)
    crossings = [node for node in _crossings(problem, step) if node.distance <= end.distance]
    if not crossings and end is step.b and reverses(problem, step):
        crossings, beside = _mirror_point(problem, step), _BESIDE_CROSSING
        if crossings and crossings[0].detail.kappa == 0:
            # Beyond it the curve only retraces its mirror image: put that behind the wall of ω².
            step.b.detail = step.b.detail._replace(kappa=-step.b.detail.kappa)
            nodes, end, crossings = crossings, crossings[0], []
    poles = sorted((n for n in crossings if n.special[0].kind is Kind.ZERO_HOPF), key=lambda n: n.distance)
    zeros = _generalised_hopf(step, poles, end, beside)
    return nodes + crossings + [marked(problem, Kind.GENERALIZED_HOPF, node) for node in zeros]


def special_nodes(problem: SteadyProblem, step: Step) -> list[Node]:
    """The points of codimension two in a step, and the turn of the second parameter."""
    a, b = step.a, step.b
    first, second = (a.tangent * b.tangent)[problem.at.values].tolist()
    is_straight = first >= 0 and second > 0
    if is_straight and all(x * y > 0 for x, y in zip(a.signals, b.signals, strict=False)):
        return []  # as on most steps
    if step.a.detail.is_hopf:
        nodes = _on_hopf_curve(problem, step)
    else:
        nodes = _crossings(problem, step) + _cusps(problem, step)
    if nodes and reverses(problem, step):
        return nodes
    return nodes + step.turning(problem.first + 1, problem.scale[problem.first + 1])
