"""The curves through the special points of a one-parameter diagram, each once."""

import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from dynalyze.bifurcation.curves.follow import Curve, check_orbits, curve, start_values
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.bifurcation.results import warn_if_premature
from dynalyze.bifurcation.search.equilibrium_survey import EquilibriumSurvey
from dynalyze.bifurcation.search.ledger import Ledger
from dynalyze.bifurcation.search.orbit_survey import OrbitSurvey
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.system import System
from dynalyze.continuation.stops import Reason
from dynalyze.errors import DynalyzeError, DynalyzeWarning, suggestion
from dynalyze.interrupts import stop_if_interrupted
from dynalyze.symbolic.model import Model

_KINDS = ("fold", "hopf", "cycle_fold", "period_doubling", "torus", "homoclinic")
_SAME_VALUE, _SAME_PERIOD = 1e-6, 1e-2  # relative; the period of a homoclinic orbit is only nominal


def _diagram(model: Model, parameter: str, span: Sequence[float], with_orbits: bool) -> Diagram:
    """Every branch of equilibria that can be found, and if wanted the orbits born on them."""
    system = System(model, {parameter: span})
    with np.errstate(all="ignore"):
        found = (ledger := Ledger(system)).diagram
        EquilibriumSurvey(ledger).run()
        if with_orbits:
            check_orbits(system)
            OrbitSurvey(ledger, 0).follow_the_rest()
    warn_if_premature(stop for branch in (*found.branches, *found.cycles) for stop in branch.stops)
    return found


def _is_same(a: SpecialPoint | Orbit, b: SpecialPoint | Orbit, system: System) -> bool:
    """Points are told apart by value and period, so mirror images under a symmetry count once."""
    periods = [(getattr(each, "orbit", None) or each).period or 0.0 for each in (a, b)]
    return abs(a.value - b.value) < _SAME_VALUE * system.parameter_sizes([a.value])[0] and math.isclose(
        *periods, rel_tol=_SAME_PERIOD
    )


def _orbits_of_period(branches: list[OrbitBranch], period: float) -> list[Orbit]:
    """An orbit beside each place where a branch has this period."""
    found = []
    for branch in branches:
        is_longer = (branch.periods > period).tolist()
        for row in range(len(branch) - 1):
            if is_longer[row] != is_longer[row + 1]:
                found.append(branch[min(max(row, 1), len(branch) - 2)])
    if not found:
        spans = ", ".join(f"{branch.periods.min():.4g} to {branch.periods.max():.4g}" for branch in branches)
        raise DynalyzeError(
            f"No orbit born at a Hopf point has the period {period:g}. Found: {spans or 'none'}."
        )
    return found


def survey(
    model: Model,
    parameter: str,
    span: Sequence[float],
    second: str,
    second_span: Sequence[float],
    kinds: Sequence[str] | None = None,
    near: Sequence[float] = (),
    periods: Sequence[float] = (),
) -> Iterator[Curve]:
    """Follow the points of these kinds, or only those nearest the values in `near`, then each period."""
    kinds = kinds or _KINDS[:2]
    for kind in kinds:
        if kind not in _KINDS:
            raise DynalyzeError(f"Unknown kind {kind!r}.{suggestion(kind, _KINDS)}")
    if second == parameter:
        raise DynalyzeError(f"Name a second parameter, other than {parameter}.")
    present = start_values(System(model, {second: second_span}))[0]
    diagram = _diagram(model, parameter, span, bool(periods or set(kinds) - set(_KINDS[:2])))
    stop_if_interrupted()
    (low, high), branches, points = diagram.span, diagram.cycles, diagram.points
    system = System(model, {parameter: span})
    chosen = [point for point in points if point.kind in kinds]
    if chosen and near:
        chosen = [min(chosen, key=lambda point: abs(point.value - value)) for value in near]
    starts: list[tuple[SpecialPoint | Orbit, float | None]] = [(point, None) for point in chosen]
    starts += [(orbit, period) for period in periods for orbit in _orbits_of_period(branches, period)]
    if not starts:
        found = ", ".join(dict.fromkeys(point.kind.value for point in points)) or "no bifurcation"
        raise DynalyzeError(
            f"There is no point of kind {' or '.join(kinds)} for {parameter} from {low:g} to "
            f"{high:g}. Found: {found}."
        )
    passed: list[tuple[str, SpecialPoint | Orbit]] = []
    for start, period in starts:
        if isinstance(start, SpecialPoint) and any(
            k == start.kind and _is_same(start, p, system) for k, p in passed
        ):
            continue
        try:
            result = curve(start, second, second_span, period=period)
            crossings = [] if result.stop.reason is Reason.INTERRUPTED else result.at(present)
        except DynalyzeError as error:
            if len(starts) == 1:
                raise
            warnings.warn(f"Skipped {start!r}. {error}", DynalyzeWarning, stacklevel=2)
            continue
        if not (
            period and crossings and all(any(_is_same(c, p, system) for _, p in passed) for c in crossings)
        ):
            yield result
        stop_if_interrupted()
        passed += [(result.kind, crossing) for crossing in crossings]
