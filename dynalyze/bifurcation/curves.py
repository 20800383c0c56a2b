"""`curve`: a bifurcation or an orbit, followed in a second parameter."""

from collections.abc import Sequence

import numpy as np

from dynalyze.bifurcation.codim2.curve import Curve, CurveKind
from dynalyze.bifurcation.codim2.equilibrium_curves import equilibrium_curve, other_frequency
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.results import warn_if_premature
from dynalyze.bifurcation.system import Bounds, System
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError

__all__ = ["Curve", "CurveKind", "curve"]

# The curves that pass through each kind of point, the default first.
_CURVES = {
    Kind.FOLD: ["fold"],
    Kind.HOPF: ["hopf"],
    Kind.CUSP: ["fold"],
    Kind.BOGDANOV_TAKENS: ["hopf", "fold"],
    Kind.ZERO_HOPF: ["hopf", "fold"],
    Kind.DOUBLE_HOPF: ["hopf"],
    Kind.GENERALIZED_HOPF: ["cycle_fold", "hopf"],
    Kind.CYCLE_FOLD: ["cycle_fold", "fixed_period"],
    Kind.PERIOD_DOUBLING: ["period_doubling", "fixed_period"],
    Kind.HOMOCLINIC: ["homoclinic"],
    Kind.SNIC: ["fold", "fixed_period"],
}


def _chosen_kind(point: SpecialPoint, kind: str | None) -> CurveKind:
    if point.kind not in _CURVES:
        raise DynalyzeError(
            f"A point of kind {point.kind.value!r} cannot be followed in a second parameter. These can: "
            f"{', '.join(_CURVES)}."
        )
    choices = _CURVES[point.kind]
    if kind is None:
        # Only the points of a Hopf curve have a criticality.
        came_by_hopf = point.kind in (Kind.BOGDANOV_TAKENS, Kind.ZERO_HOPF) and point.criticality
        return CurveKind("fold" if came_by_hopf else choices[0])
    if kind not in choices:
        raise DynalyzeError(
            f"From this {point.kind.label} point, kind can be {' or '.join(map(repr, choices))}, not {kind!r}."
        )
    return CurveKind(kind)


def _start_values(system: System) -> Array:
    values = []
    for name, (low, high) in system.ranges.items():
        value, slack = system.source.parameters[name], 1e-11 * (high - low)
        if not low - slack <= value <= high + slack:
            raise DynalyzeError(
                f"The curve would start at {name}={value:g}, outside the range {low:g} to {high:g}. Widen the "
                f"range, or find the point again with {name} inside it."
            )
        values.append(min(max(value, low), high))
    return np.array(values)


def curve(
    point: SpecialPoint,
    second: str | None = None,
    span: Sequence[float] | None = None,
    *,
    first_span: Sequence[float] | None = None,
    kind: str | None = None,
    bounds: Bounds | None = None,
) -> Curve:
    """Follow a point in a second parameter, both ways, until it leaves either range."""
    if not isinstance(point, SpecialPoint):
        raise DynalyzeError(
            f"A curve starts from a special point or an orbit, such as branch.points[0], not from a "
            f"{type(point).__name__}."
        )
    chosen, second = _chosen_kind(point, kind), second or point.second
    if second is None or second == point.parameter:
        raise DynalyzeError(f"Name a second parameter, other than {point.parameter}, and give its range.")
    given = {point.parameter: first_span, second: span}
    ranges = {name: point.ranges.get(name) if ends is None else ends for name, ends in given.items()}
    system = System(point.model, ranges, bounds)
    values = _start_values(system)
    if min(system.walls(system.restrict(point.state), values)) < 0:
        raise DynalyzeError("The point lies outside the bounds.")
    omega = other_frequency(point) if point.kind is Kind.DOUBLE_HOPF else point.omega or 0.0
    result = equilibrium_curve(system, point, values, omega if chosen is CurveKind.HOPF else None)
    warn_if_premature(result.stops)
    return result
