"""HBP_L and HBP_R: the edges of a cell's firing window on its branch of equilibria."""

import contextlib
import itertools
from collections.abc import Sequence

import numpy as np

from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.equilibria.follow import branch_from, first_start
from dynalyze.bifurcation.equilibria.subthreshold import below_threshold
from dynalyze.bifurcation.forcing import forcing_period
from dynalyze.bifurcation.idle_events import true_resets
from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.bifurcation.results import warn_if_premature
from dynalyze.bifurcation.search.regimes import stable_intervals
from dynalyze.bifurcation.system import Span, System, check_parameter, refuse_resets
from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.model import Model

_WIDENINGS = 8


class NoWindow(DynalyzeError):
    """The model has no range of input in which rest is lost and later regained."""


def current_parameter(model: Model) -> str:
    """The parameter that is the injected current."""
    if model.input in model.structure.used:
        return model.input
    used = [name for name in model.parameters if name in model.structure.used]
    raise DynalyzeError(
        f"No parameter of {model.name} has the usual name of a current, such as I or I_app. Name the one to "
        f"vary (parameter=, or --parameter): {', '.join(used[:20])}."
    )


def _branch(model: Model, parameter: str, span: Sequence[float]) -> Branch:
    system = System(model, {parameter: span})
    return branch_from(system, *first_start(system))


def natural_width(model: Model, parameter: str) -> float:
    """The change in the parameter that moves the equilibrium by about its own size."""
    value = model.parameters[parameter]
    system = System(model, {parameter: (value, value + (abs(value) or 1.0))})
    scale, start = first_start(system)
    matrix = np.abs(system.linearise(start.u[:-1], start.u[-1:])[1])
    driven = matrix[:, -1] > 0
    widths = (matrix[driven, :-1] @ scale) / matrix[driven, -1]
    return max(float(widths.min(initial=np.inf)) if driven.any() else 0.0, abs(value)) or 1.0


def _low_end(branch: Branch) -> int:
    """The row, first or last, at which the current is lower. Of two that are level, the stable one."""
    return min((0, -1), key=lambda row: (branch.values[row], not branch.stable[row]))


def _stable_stretches(branch: Branch) -> list[tuple[SpecialPoint | None, SpecialPoint | None]]:
    """The stable parts, each as the points at its low and its high end; None at the branch's own end."""
    stretches = []
    runs = itertools.groupby(range(len(branch)), key=lambda row: branch.stable[row] is True)
    for rows in (list(rows) for is_stable, rows in runs if is_stable):
        ends = []
        for inner, outer in ((rows[0], rows[0] - 1), (rows[-1], rows[-1] + 1)):
            near = branch.values[[inner, min(max(outer, 0), len(branch) - 1)]]
            ends.append(
                next((p for p in branch.points if p.value in near and 0 <= outer < len(branch)), None)
            )
        is_rising = branch.values[rows[0]] <= branch.values[rows[-1]]
        stretches.append((ends[0], ends[1]) if is_rising else (ends[1], ends[0]))
    return stretches if _low_end(branch) == 0 else stretches[::-1]


def _edges(branch: Branch) -> tuple[SpecialPoint, SpecialPoint] | None:
    """Where the first stable stretch ends and the last begins."""
    stretches = _stable_stretches(branch)
    if len(stretches) < 2:
        return None
    left, right = stretches[0][1], stretches[-1][0]
    return (left, right) if left and right else None


def _no_window(branch: Branch) -> NoWindow:
    name, edges = branch.parameter, _edges(branch)
    found = ", ".join(f"{point.kind.label} at {name}={point.value:.6g}" for point in branch.points[:8])
    if edges:
        why = f"rest is lost at {name}={edges[0].value:.6g}, where another equilibrium is already stable"
    elif True not in branch.stable:
        why = "no equilibrium is stable"
    else:
        why = "stability is not lost and then regained" if found else "the equilibrium is stable throughout"
    return NoWindow(
        f"{branch.model.name} has no firing window for {name} from {branch.values.min():.6g} to "
        f"{branch.values.max():.6g}: {why}. Found: {found or 'no bifurcation'}."
    )


def locate_hbp(
    model: Model, parameter: str | None = None, span: Sequence[float] | None = None
) -> tuple[SpecialPoint, SpecialPoint]:
    """HBP_L, where rest stops being stable as the current rises, and HBP_R, where stability returns for good.

    Each point has its true kind: despite the name, HBP_L is often a fold. By default `parameter` is the one
    named like a current, and the range grows until it holds both points with room to spare.
    """
    return _window(model, parameter, span)[1]


def _window(
    model: Model, parameter: str | None, span: Sequence[float] | None
) -> tuple[Branch, tuple[SpecialPoint, SpecialPoint]]:
    refuse_resets(model, "a firing window")
    parameter = parameter or current_parameter(model)
    check_parameter(model, parameter)
    if span is not None:
        branch = _branch(model, parameter, span)
    else:
        value, width = model.parameters[parameter], natural_width(model, parameter)
        below, above = width / 30, width
        for _ in range(_WIDENINGS):
            branch = _branch(model, parameter, (value - below, value + above))
            edges = _edges(branch)
            # "For good": the last stable stretch must be followed for as long again as the window is wide.
            has_room = edges is not None and value + above >= 2 * edges[1].value - edges[0].value
            starts_at_rest = branch.stable[_low_end(branch)]
            if has_room and starts_at_rest:
                break
            # Far below rest, rate functions overflow: go down quickly only where there is a reason to.
            below *= 1.5 if starts_at_rest and edges else 3
            above *= 1 if has_room else 3
    edges = _edges(branch)
    if edges is None or edges[0].value >= edges[1].value:
        raise _no_window(branch)
    warn_if_premature(branch.stops)
    return branch, edges


def _around_rheobase(model: Model, parameter: str) -> Span:
    """For a cell with a reset: from rest to well past the value at which rest is lost."""
    value, size = model.parameters[parameter], abs(model.parameters[parameter]) or 1.0
    for width in size * 10.0 ** np.arange(0, 13, 3):
        with contextlib.suppress(DynalyzeError):
            branch = below_threshold(model, parameter, (value - width, value + width))
            ends = (edge.value for pair in stable_intervals(branch) for edge in pair)
            if losses := [end for end in ends if end not in branch.span]:
                onset = min(losses, key=lambda loss: abs(loss - value))
                reach = abs(onset - value) or size
                return float(f"{min(value, onset - reach):.3g}"), float(
                    f"{max(value, onset + 1.5 * reach):.3g}"
                )
    return value - size / 2, value + size / 2


def default_span(model: Model, parameter: str, connected: bool = False) -> Span:
    """A range that shows the firing window, or else the special points near the present value.

    If `connected`, it also holds the folds that the branch passes between the window's two edges.
    """
    check_parameter(model, parameter)
    if forcing_period(model) is not None:
        model = model.frozen(t=0)
        if parameter not in model.structure.used:
            raise DynalyzeError(f"Give a --range for {parameter}: it acts only through the forcing.")
    value = model.parameters[parameter]
    if true_resets(model):
        return _around_rheobase(model, parameter)
    try:
        branch, edges = _window(model, parameter, None)
        first, last = sorted(map(branch.points.index, edges))
        marks = [point.value for point in (branch.points[first : last + 1] if connected else edges)]
    except NoWindow:
        width = natural_width(model, parameter)
        marks = [
            point.value for point in _branch(model, parameter, (value - 3 * width, value + 3 * width)).points
        ]
        if not marks or min(marks) == max(marks) == value:
            return value - width, value + width
    low, high = min(*marks, value), max(*marks, value)
    return float(f"{low - 0.2 * (high - low):.3g}"), float(f"{high + 0.3 * (high - low):.3g}")
