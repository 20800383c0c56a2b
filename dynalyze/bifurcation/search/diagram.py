"""`diagram`: every branch that can be found, from one call."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from dynalyze.bifurcation.orbits.follow import MAX_ORBIT_STATES
from dynalyze.bifurcation.results import warn_if_premature
from dynalyze.bifurcation.search.attractor_survey import AttractorSurvey
from dynalyze.bifurcation.search.equilibrium_survey import EquilibriumSurvey
from dynalyze.bifurcation.search.ledger import Ledger
from dynalyze.bifurcation.search.orbit_survey import OrbitSurvey
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.system import Bounds, System, check_parameter, refuse_resets
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.symbolic.model import Model


def diagram(
    model: Model,
    parameter: str,
    span: Sequence[float],
    *,
    bounds: Bounds | None = None,
    doublings: int = 2,
    progress: Callable[[float, str], None] | None = None,
) -> Diagram:
    """The whole bifurcation diagram in one parameter.

    It switches at branch points, searches for disconnected equilibria, follows the orbits of every Hopf point
    and period doubling, and simulates to find attractors that are still unexplained. Ctrl-C returns the
    branches so far, with a warning.

    Args:
        model: Its initial values need only be a rough guess.
        parameter: The name of the parameter to vary.
        span: Its range, (low, high).
        bounds: Limits on states, such as {"Ca": (0, None)}, outside which nothing is followed.
        doublings: How many period doublings deep to go.
        progress: Called with the fraction done and a description.
    """
    check_parameter(model, parameter)
    refuse_resets(model, "a diagram")
    if not isinstance(doublings, int) or doublings < 0:
        raise DynalyzeError(f"doublings must be a whole number, 0 or more, not {doublings!r}.")
    system = System(model, {parameter: span}, bounds)
    result = Diagram(model, parameter, system.ranges[parameter])
    ledger = Ledger(system, result, progress or (lambda fraction, text: None))
    try:
        with np.errstate(all="ignore"):
            equilibria, orbits = EquilibriumSurvey(ledger), OrbitSurvey(ledger, doublings)
            equilibria.run()
            if system.size > MAX_ORBIT_STATES:
                ledger.note(f"Orbits were not sought: their limit is {MAX_ORBIT_STATES} states.")
            else:
                orbits.follow_hopf_points()
                AttractorSurvey(ledger, equilibria, orbits).run()
                orbits.note_unfollowed_doublings()
    except KeyboardInterrupt:
        result.interrupted = True
        ledger.note("Interrupted: the diagram holds only the branches computed so far.")
        warnings.warn(result.notes[-1], DynalyzeWarning, stacklevel=2)
        return result
    if not (result.branches or result.cycles or result.irregular):
        low, high = result.span
        raise DynalyzeError(
            f"No equilibrium and no orbit was found for {parameter} from {low:g} to {high:g}. If the model "
            "has one, give initial values nearer to it."
        )
    warn_if_premature(stop for branch in (*result.branches, *result.cycles) for stop in branch.stops)
    return result
