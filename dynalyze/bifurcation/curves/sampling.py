"""Points of a finished curve, at a row or at a value of the second parameter."""

from collections.abc import Callable

import numpy as np

from dynalyze.bifurcation.curves.branch_point_curves import branch_point_between
from dynalyze.bifurcation.curves.curve import Curve, CurveKind
from dynalyze.bifurcation.curves.cycle_curves import orbit_at_row, orbit_between
from dynalyze.bifurcation.curves.detection import ON_END
from dynalyze.bifurcation.curves.equilibrium_curves import distinct, point_at_row, point_between
from dynalyze.bifurcation.curves.homoclinic_curves import loop_between
from dynalyze.bifurcation.equilibria.branch import crossings
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.system import System
from dynalyze.continuation.stops import Reason, Rejected
from dynalyze.errors import DynalyzeError


def _special(system: System, curve: Curve, row: int) -> SpecialPoint | None:
    """The special point at a row, if it is one at which the curve's own kind of point does not exist."""
    for point in curve.points:
        values = np.array([point.parameters[name] for name in system.free])
        is_end = curve.orbits or (point.kind is Kind.BOGDANOV_TAKENS and curve.kind == "hopf")
        if (
            is_end
            and row in (0, len(curve) - 1)
            and (np.abs(values - curve.values[row]) < ON_END * system.parameter_sizes(values)).all()
        ):
            return point
    return None


def at_row(system: System, curve: Curve, row: int) -> SpecialPoint | Orbit:
    try:
        with np.errstate(all="ignore"):
            if curve.kind is CurveKind.BRANCH and not curve.orbits:
                return branch_point_between(system, curve, row, curve.values[row, 1])
            solve = orbit_at_row if curve.orbits else point_at_row
            return _special(system, curve, row) or solve(system, curve, row)
    except Rejected:
        raise DynalyzeError(f"The point at {system.describe(curve.values[row])} did not converge.") from None


def _between(curve: Curve) -> Callable[[System, Curve, int, float], SpecialPoint | Orbit]:
    if not curve.orbits:
        return branch_point_between if curve.kind is CurveKind.BRANCH else point_between
    return loop_between if np.isnan(curve.orbits[0].multipliers).all() else orbit_between


def at_value(system: System, curve: Curve, value: float) -> list[SpecialPoint | Orbit]:
    found, between = [], _between(curve)
    for row, is_exact in crossings(curve.values[:, 1], value):
        if is_exact:
            if not (row == len(curve) - 1 and curve.stop.reason is Reason.CLOSED):
                found.append(at_row(system, curve, row))
            continue
        try:
            with np.errstate(all="ignore"):
                found.append(between(system, curve, row, value))
        except Rejected:
            raise DynalyzeError(
                f"A point at {curve.second}={value:g} exists, but did not converge."
            ) from None
    # A corner has a row for each side, and a special point can fall on another row.
    scale = system.state_sizes(np.abs(system.restrict(curve.states)).max(axis=0))
    return distinct(found, system, scale)
