"""`equilibria`: the branch through a model's guess."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.conservation import NotIsolated, is_singular
from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.equilibria.detection import remove_noise
from dynalyze.bifurcation.equilibria.problem import EquilibriumProblem
from dynalyze.bifurcation.equilibria.starting import candidates
from dynalyze.bifurcation.results import warn_if_premature
from dynalyze.bifurcation.system import Bounds, System
from dynalyze.continuation.driver import Watch, trace_both_ways
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Reason, Rejected
from dynalyze.errors import DynalyzeError, ModelError
from dynalyze.interrupts import keeps_partial
from dynalyze.symbolic.model import Model

_SIDESTEPS = (1e-4, -1e-4, 1e-7, -1e-7)  # from a start, to see whether it is regular
_ON_TOP = 1e-2  # a signal this much smaller than at the neighbour is zero
# An eigenvalue this much smaller than the largest may be zero. A large model's fastest are not computed.
_ZERO, _ZERO_OF_FEW = 1e-13, 1e-4
_PARTS = 8  # of the range, at whose ends a start is sought


class NoEquilibrium(DynalyzeError):
    """No equilibrium was found anywhere in the range."""


def _is_degenerate(problem: EquilibriumProblem, node: Node, neighbour: Node) -> bool:
    """Whether the node sits on a special point or a switch, where neither side would see the change."""
    pairs = list(zip(node.signals, neighbour.signals, strict=False))
    if problem.system.modes.size:
        pairs += zip(
            *(problem.system.switch_values(*problem.place(n.u)) for n in (node, neighbour)), strict=True
        )
    return any(abs(here) < _ON_TOP * abs(there) for here, there in pairs)


def _has_zero_eigenvalue(problem: EquilibriumProblem, node: Node) -> bool:
    sizes = np.abs(node.detail.eigenvalues)
    is_suspect = sizes.min() <= (_ZERO if len(sizes) == problem.system.size else _ZERO_OF_FEW) * sizes.max()
    return is_suspect and is_singular(problem.slopes(node.u)[1][:, problem.at.states])


def regular_start(system: System, x: Array, value: float, scale: Array | None = None) -> tuple[Array, Node]:
    """The states' scale, and a node at or beside an equilibrium from which both ways can be followed."""
    scale, u = system.state_sizes(x if scale is None else np.maximum(np.abs(x), scale)), np.append(x, value)
    problem = EquilibriumProblem(system, scale, u)
    node, neighbours = problem.first_node(u), []
    for length in _SIDESTEPS:
        with contextlib.suppress(Rejected):
            neighbours.append(problem.correct(node, node.u + length * node.tangent))
            if all(_has_zero_eigenvalue(problem, n) for n in (node, neighbours[-1])):
                raise NotIsolated(system.free[0])
            if not _is_degenerate(problem, node, neighbours[-1]):
                return scale, node
            if min(system.walls(*problem.place(neighbours[-1].u))) >= 0:
                return scale, neighbours[-1]
    if not neighbours:
        raise NotIsolated(system.free[0]) if _has_zero_eigenvalue(problem, node) else Rejected
    return scale, node


def branch_from(system: System, scale: Array, start: Node, watch: Watch | None = None) -> Branch:
    """Follow both ways from a regular node. `watch` hears of each node, and may end either way there."""

    def begin(direction: int) -> tuple[EquilibriumProblem, Node]:
        problem = EquilibriumProblem(system, scale, start.u)
        problem.hold(start.u)
        return problem, replace(start, tangent=direction * start.tangent)

    with np.errstate(all="ignore"):
        path = trace_both_ways(begin, watch)
    remove_noise(path, system)
    return Branch.from_path(system, path)


def _reset_matters(where: str) -> ModelError:
    return ModelError(
        f"The resting state {where}. Past it the reset decides what the model does, and continuation "
        "cannot follow a reset. Keep the range below threshold, or use dz.simulate."
    )


def first_start(system: System) -> tuple[Array, Node]:
    """A start at the parameter's present value, or the nearest end of the range; else anywhere in it."""
    name = system.free[0]
    low, high = system.ranges[name]
    present = min(max(system.source.parameters[name], low), high)
    others = sorted(
        (low + (high - low) * k / _PARTS for k in range(_PARTS + 1)), key=lambda value: abs(value - present)
    )
    refusal: DynalyzeError | None = None
    for value in dict.fromkeys([present, *others]):
        for x in candidates(system, [value], thorough=value == present):
            if min(system.walls(x, [value])) < 0:
                refusal = refusal or NoEquilibrium(
                    "Every equilibrium that was found lies outside the bounds."
                )
                continue
            try:
                scale, node = regular_start(system, x, value)
            except Rejected:
                continue
            except NotIsolated as error:
                refusal = error
                break
            if min(system.thresholds(x, [value]), default=0) >= 0:
                return scale, node
            refusal = _reset_matters(f"lies past the threshold at {name}={value:g}")
    raise refusal or NoEquilibrium(
        f"No equilibrium was found for {name} from {low:g} to {high:g}. If the model has one, give initial "
        "values nearer to it."
    )


@keeps_partial
def equilibria(
    model: Model, parameter: str, span: Sequence[float], *, bounds: Bounds | None = None
) -> Branch:
    """Follow the equilibrium nearest the model's initial values, both ways, until it leaves `span`.

    Args:
        model: Its initial values need only be a rough guess.
        parameter: The name of the parameter to vary.
        span: Its range, (low, high).
        bounds: Limits on states, such as {"Ca": (0, None)}, at which the branch ends.
    """
    if isinstance(model, Model) and model.discrete:
        from dynalyze.bifurcation.iterated.branches import fixed_points

        return fixed_points(model, parameter, span, bounds)
    system = System(model, {parameter: span}, bounds)
    branch = branch_from(system, *first_start(system))
    for row in (0, -1):
        if branch.stops[row].reason is Reason.THRESHOLD and branch.stable[row]:
            raise _reset_matters(f"reaches the threshold at {system.describe([branch.values[row]])}")
    warn_if_premature(branch.stops)
    return branch
