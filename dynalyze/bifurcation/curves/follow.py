"""`curve`: a bifurcation or an orbit, followed in a second parameter."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from dynalyze.bifurcation.curves.branch_point_curves import branch_point_curve
from dynalyze.bifurcation.curves.curve import Curve, CurveKind
from dynalyze.bifurcation.curves.cycle_curves import (
    cycle_curve,
    first_parameter_only,
    from_double_hopf,
    from_generalised_hopf,
)
from dynalyze.bifurcation.curves.detection import ON_END
from dynalyze.bifurcation.curves.equilibrium_curves import equilibrium_curve, other_frequency
from dynalyze.bifurcation.curves.homoclinic_curves import homoclinic_curve
from dynalyze.bifurcation.curves.period_search import orbit_of_period
from dynalyze.bifurcation.forcing import forcing_period
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.results import warn_if_premature
from dynalyze.bifurcation.system import Bounds, System, check_parameter
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError
from dynalyze.interrupts import keeps_partial

__all__ = ["Curve", "CurveKind", "curve"]

MAX_CYCLE_CURVE_STATES = 32  # folds of cycles and period doublings have twice as many unknowns as orbits

# The curves that can start from each kind of point, the default first.
CURVES_FROM = {
    Kind.FOLD: ["fold"],
    Kind.HOPF: ["hopf", "fixed_period"],
    Kind.CUSP: ["fold"],
    Kind.BOGDANOV_TAKENS: ["hopf", "fold", "homoclinic"],
    Kind.BRANCH: ["branch"],
    Kind.ZERO_HOPF: ["hopf", "fold"],
    Kind.DOUBLE_HOPF: ["hopf", "torus"],
    Kind.GENERALIZED_HOPF: ["cycle_fold", "hopf"],
    Kind.CYCLE_FOLD: ["cycle_fold", "fixed_period"],
    Kind.PERIOD_DOUBLING: ["period_doubling", "fixed_period"],
    Kind.TORUS: ["torus", "fixed_period"],
    Kind.HOMOCLINIC: ["homoclinic", "fixed_period"],
    Kind.SNIC: ["fold", "fixed_period"],
    Kind.NEUTRAL_SADDLE: ["homoclinic"],
    Kind.SADDLE_NODE_LOOP: ["fold"],
    Kind.CYCLE_CUSP: ["cycle_fold"],
}


def _chosen_kind(start: SpecialPoint | Orbit, kind: str | None, period: float | None) -> CurveKind:
    if isinstance(start, Orbit):
        name, choices = "an orbit", ["fixed_period"]
    else:
        name, choices = f"a point of kind {start.kind.value!r}", CURVES_FROM.get(start.kind, [])
        if not choices:
            raise DynalyzeError(f"No curve follows {name}.")
        if start.kind in (Kind.BOGDANOV_TAKENS, Kind.ZERO_HOPF) and start.criticality:
            choices = ["fold", "hopf", *choices[2:]]  # only the points of a Hopf curve have a criticality
    if kind is not None and kind not in choices:
        raise DynalyzeError(f"From {name}, kind can be {' or '.join(map(repr, choices))}, not {kind!r}.")
    choices = [choice for choice in choices if kind in (None, choice)]
    if period is not None:
        if not (isinstance(period, Real) and 0 < period < math.inf):
            raise DynalyzeError(f"The period must be a positive number, not {period!r}.")
        choices = [choice for choice in choices if choice in ("homoclinic", "fixed_period")]
        choices = choices if isinstance(start, Orbit) or start.kind is Kind.HOPF or start.orbit else []
        if not choices:
            raise DynalyzeError(
                "period= is for a curve of fixed period, which starts from an orbit, a Hopf point or a "
                "bifurcation of cycles."
            )
    return CurveKind(choices[0])


def start_values(system: System) -> Array:
    """The present values of the free parameters, which must lie within their ranges."""
    values = []
    for name, (low, high) in system.ranges.items():
        value, slack = system.source.parameters[name], ON_END * (high - low)
        if not low - slack <= value <= high + slack:
            raise DynalyzeError(
                f"The curve would start at {name}={value:g}, outside the range {low:g} to {high:g}. Widen "
                f"the range, or find the point again with {name} inside it."
            )
        values.append(min(max(value, low), high))
    return np.array(values)


def check_orbits(system: System) -> None:
    """Refuse a model whose orbits cannot be followed in two parameters."""
    if system.size > MAX_CYCLE_CURVE_STATES:
        raise DynalyzeError(
            f"The model has {system.size} states. Curves of orbits take up to {MAX_CYCLE_CURVE_STATES}."
        )


def _curve_of_orbits(
    system: System, start: SpecialPoint | Orbit, values: Array, kind: CurveKind, period: float | None
) -> Curve:
    check_orbits(system)
    if isinstance(start, SpecialPoint) and start.kind is Kind.GENERALIZED_HOPF:
        return from_generalised_hopf(system, start, values)
    if isinstance(start, SpecialPoint) and start.kind is Kind.DOUBLE_HOPF:
        return from_double_hopf(system, start, values, other_frequency(start))
    if isinstance(start, SpecialPoint) and kind is CurveKind.HOMOCLINIC and period is None:
        if start.orbit and start.orbit.actions:  # a loop through a reset is followed at its long period
            return cycle_curve(system, replace(start.orbit, parameter=start.parameter), kind)
        return homoclinic_curve(system, start, values)
    is_limit = isinstance(start, SpecialPoint) and start.kind in (Kind.HOMOCLINIC, Kind.SNIC)
    if isinstance(start, SpecialPoint) and start.orbit is not None:
        start = replace(start.orbit, parameter=start.parameter)
    if period is not None:
        start = orbit_of_period(first_parameter_only(system, start), start, float(period), is_limit)
    if not isinstance(start, Orbit) or not np.ptp(start.pieces[:, 0], axis=0).any():
        raise DynalyzeError(
            "The orbit at a Hopf point has no size. Give period= to pick one of those born there."
        )
    return cycle_curve(system, start, kind)


@keeps_partial
def curve(
    point: SpecialPoint | Orbit,
    second: str | None = None,
    span: Sequence[float] | None = None,
    *,
    first_span: Sequence[float] | None = None,
    kind: str | None = None,
    period: float | None = None,
    bounds: Bounds | None = None,
) -> Curve:
    """Follow a point in a second parameter, both ways, until it leaves the range of either parameter.

    Args:
        point: A bifurcation, a point of another curve, or an orbit, which keeps its period.
        second: The second parameter. By default that of the curve on which the point was found.
        span: Its range, which must hold its present value. By default that of the same curve.
        first_span: The range of the point's own parameter. By default that in which it was found.
        kind: Which curve to follow where several meet, as a `CurveKind` or its value. By default the other
            curve at a Bogdanov-Takens, zero-Hopf or double Hopf point, the folds of cycles at a generalised
            Hopf point, and the fold at a SNIC. "homoclinic" starts from a Bogdanov-Takens point too.
        period: Move along the branch of orbits to this period, and follow that: an iso-rate line.
        bounds: Limits on states, such as {"Ca": (0, None)}, at which the curve ends.
    """
    if hasattr(point, "follow"):  # a point of another package, such as a network's, knows its own curve
        return point.follow(second, span, first_span=first_span, kind=kind, period=period)
    if not isinstance(point, SpecialPoint | Orbit):
        raise DynalyzeError(
            "A curve starts from a special point or an orbit, such as branch.points[0], not from a "
            f"{type(point).__name__}."
        )
    chosen, first = _chosen_kind(point, kind, period), point.parameter
    second = second or next((name for name in point.ranges if name != first), None)
    if second is None or second == first:
        raise DynalyzeError(f"Name a second parameter, other than {first}, and give its range.")
    check_parameter(point.model, second)
    ranges: dict[str, Sequence[float]] = {}
    for name, ends, argument in ((first, first_span, "first_span"), (second, span, "span")):
        if ends is None and name not in point.ranges:
            raise DynalyzeError(f"Give the range of {name}, as {argument}=(low, high).")
        ranges[name] = point.ranges[name] if ends is None else ends
    if point.model.discrete:
        from dynalyze.bifurcation.iterated.curves import map_curve

        return map_curve(point, ranges, bounds, chosen)
    orbit = point if isinstance(point, Orbit) else point.orbit
    system = System(
        point.model, ranges, bounds, forcing_period(point.model, orbit.forcing_period) if orbit else None
    )
    if orbit and orbit.forcing_period and chosen is CurveKind.FIXED_PERIOD:
        raise DynalyzeError("The forcing sets this orbit's period, so it has no curve of fixed period.")
    values = start_values(system)
    if min(system.walls(system.restrict(point.state), values)) < 0:
        raise DynalyzeError("The point lies outside the bounds.")
    if isinstance(point, SpecialPoint) and chosen is CurveKind.BRANCH and not orbit:
        result = branch_point_curve(system, point, values)
    elif isinstance(point, Orbit) or chosen not in (CurveKind.FOLD, CurveKind.HOPF):
        result = _curve_of_orbits(system, point, values, chosen, period)
    else:
        omega = other_frequency(point) if point.kind is Kind.DOUBLE_HOPF else point.omega or 0.0
        result = equilibrium_curve(system, point, values, omega if chosen is CurveKind.HOPF else None)
    warn_if_premature(result.stops)
    return result
