"""`diagram`: every branch and every attractor that can be found, from one call."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real

import numpy as np

from dynalyze.bifurcation.forcing import forcing_period as period_of_forcing
from dynalyze.bifurcation.orbits.follow import can_follow_orbits
from dynalyze.bifurcation.search import notes
from dynalyze.bifurcation.search.census import Census
from dynalyze.bifurcation.search.equilibrium_survey import EquilibriumSurvey
from dynalyze.bifurcation.search.ledger import Ledger
from dynalyze.bifurcation.search.orbit_survey import OrbitSurvey
from dynalyze.bifurcation.search.physical import concentrations
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.search.summary import counted
from dynalyze.bifurcation.system import Bounds, System, check_parameter
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Reason
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.integration.trajectory import Trajectory
from dynalyze.interrupts import keeps_partial, salvage
from dynalyze.symbolic.expressions import Expression
from dynalyze.symbolic.model import Model

MAX_EFFORT = 1000
MAX_SIMULATED_STATES = 1000
MAX_STARTS = 200
_ROUNDING = 1e-9  # of a concentration's size: how far below zero a solution that lies at zero may come out

Progress = Callable[[float, str], None]
Start = Mapping[str, float] | Trajectory


def _given(model: Model, system: System, starts: Sequence[Start] | Start) -> list[tuple[Array, float | None]]:
    """Each start as rows of states, with the value of the parameter at which a trajectory was run."""
    if isinstance(starts, Mapping | Trajectory):
        starts = [starts]
    if not (isinstance(starts, Sequence) and all(isinstance(each, Mapping | Trajectory) for each in starts)):
        raise DynalyzeError('starts takes a list of states such as {"V": -20}, or of results of dz.simulate.')
    if len(starts) > MAX_STARTS:
        raise DynalyzeError(f"{len(starts)} starts are past the limit of {MAX_STARTS}.")
    found: list[tuple[Array, float | None]] = []
    for start in starts:
        if isinstance(start, Mapping):
            found.append((system.restrict(model.with_initial(**start).initial)[None], None))
            continue
        if missing := [name for name in system.source.states if name not in start.model.states]:
            raise DynalyzeError(f"A trajectory in starts is of another model: it has no state {missing[0]}.")
        x = np.column_stack([start[name] for name in system.model.states])
        value, (low, high) = (
            start.model.parameters.get(system.free[0], math.nan),
            system.ranges[system.free[0]],
        )
        found.append((x[-1:], value if low <= value <= high else None))
    return found


def _ledger(
    model: Model,
    build: Callable[..., System],
    bounds: Bounds,
    effort: float,
    progress: Progress | None,
) -> Ledger:
    """For the model with its concentrations bounded, but for those whose bounds the user has chosen."""
    system = build(model, bounds=bounds)
    # What only adds up, such as a phase or a product, need never come to rest while all else does.
    sinks = [name for name in system.model.states if name not in {*system.model.structure.used, *bounds}]
    sinks = [name for name in sinks if not (system.resets or system.turns[system.model.states.index(name)])]
    if sinks := sinks * (len(sinks) < system.size):
        model = model.frozen(*sinks)
        system = build(model, bounds=bounds)
    names = [name for name in concentrations(system) if name not in bounds]
    sizes = np.abs(system.expand(system.state_sizes(system.initial)))
    least = {name: (-_ROUNDING * sizes[system.source.states.index(name)], None) for name in names}
    ledger = Ledger(build(model, bounds={**bounds, **least}) if names else system, effort, progress)
    ledger.concentrations, ledger.diagram.bounds = names, {**bounds, **least}
    if sinks:
        ledger.note(f"Left out, since no equation depends on it: {', '.join(sinks)}.")
    return ledger


def _search(ledger: Ledger, doublings: int, given: list[tuple[Array, float | None]]) -> None:
    """Attractors come first, so that whatever the bound on work leaves out is what matters least."""
    equilibria = EquilibriumSurvey(ledger)
    orbits = OrbitSurvey(ledger, doublings, equilibria.offer)
    if not ledger.flow.is_forced:
        equilibria.run()
    orbits.follow_attractors()
    is_resolved = True
    if ledger.system.size <= MAX_SIMULATED_STATES:
        census = Census(ledger, equilibria, orbits, given)
        census.take()
        census.refuse_endless_firing()
        orbits.follow_attractors(is_found=True)
        census.refine(until=0.85)
        orbits.follow_the_rest()
        is_resolved = census.refine(until=1.0)
        census.close_gaps()
    ledger.diagram.notes += _limits(ledger, equilibria, orbits, is_resolved)


def _limits(
    ledger: Ledger, equilibria: EquilibriumSurvey, orbits: OrbitSurvey, is_resolved: bool
) -> Iterator[str]:
    diagram, size, (deep, unborn, unfinished) = ledger.diagram, ledger.system.size, orbits.left()
    if not can_follow_orbits(ledger.system):
        yield f"Orbits were not followed: {size} states, coupled so densely, are past their limit."
    if size > MAX_SIMULATED_STATES:
        yield f"Regimes count only equilibria: the limit for the census is {MAX_SIMULATED_STATES} states."
    if deep:
        yield (
            f"Stopped {orbits.doublings} period doublings deep: the orbits born at {diagram.parameter} = "
            f"{notes.listed([point.value for point in deep])} were not followed."
        )
    left = {
        f"{counted(unfinished, 'branch', 'branches')} of orbits unfinished": unfinished,
        f"the orbits born at {counted(len(unborn), 'point')}": unborn and can_follow_orbits(ledger.system),
        "further branches of equilibria": equilibria.is_full,
        "some changes of regime less exactly placed": not is_resolved,
    }
    if any(left.values()):
        undone = "; ".join(words for words, is_left in left.items() if is_left)
        yield f"The bound on work left: {undone}. A larger effort (now {ledger.effort:g}) does more."
    if equilibria.continua:
        places = notes.listed(equilibria.continua)
        yield f"At {diagram.parameter} = {places} lies a continuum of equilibria, not drawn."
    stops = [stop for branch in diagram.branches for stop in branch.stops if stop.reason is Reason.BOUND]
    reached = {name for name in ledger.concentrations if any(s.message.startswith(f"{name} ") for s in stops)}
    if names := [name for name in ledger.concentrations if name in ledger.negative | reached]:
        yield (
            f"Solutions with negative {', '.join(names)} are left out, as concentrations. To keep them, give "
            f'bounds={{"{names[0]}": (None, None)}}, or --bound {names[0]}=:'
        )


@keeps_partial
def diagram(
    model: Model,
    parameter: str,
    span: Sequence[float],
    *,
    bounds: Bounds | None = None,
    doublings: int = 2,
    starts: Sequence[Start] = (),
    effort: float = 1,
    forcing_period: Expression | None = None,
    progress: Progress | None = None,
) -> Diagram:
    """The whole bifurcation diagram in one parameter, checked against simulation.

    It follows the equilibria, simulates many starts across the range, and follows the orbits that attract,
    then those that connect them. Ctrl-C returns the branches so far, with a warning.

    Args:
        model: Its initial values need only be a rough guess.
        parameter: The name of the parameter to vary.
        span: Its range, (low, high).
        bounds: Limits on states, such as {"V": (None, 50)}, outside which nothing is followed. States that
            are concentrations are kept from going negative, unless they are named here.
        doublings: How many period doublings deep to go.
        starts: States, such as {"V": -20}, or results of `dz.simulate`, from which to simulate too.
        effort: Multiplies the work allowed, which at 1 is about ten seconds' worth.
        forcing_period: For a model that depends on time, a number or an expression such as "2*pi/omega".
            That of a sinusoid is found by itself.
        progress: Called with the fraction done and a description.
    """
    check_parameter(model, parameter)
    period = period_of_forcing(model, forcing_period)

    if not isinstance(doublings, int) or doublings < 0:
        raise DynalyzeError(f"doublings must be a whole number, 0 or more, not {doublings!r}.")
    if not (isinstance(effort, Real) and math.isfinite(effort) and 0 < effort <= MAX_EFFORT):
        raise DynalyzeError(f"effort must be a number above 0 and at most {MAX_EFFORT}, not {effort!r}.")
    if model.discrete:
        from dynalyze.bifurcation.iterated.diagram import map_diagram

        return map_diagram(model, parameter, span, bounds, doublings, starts, float(effort))
    with np.errstate(all="ignore"):
        limits = dict(bounds or {})
        while True:
            ledger = _ledger(
                model,
                functools.partial(System, ranges={parameter: span}, forcing_period=period),
                limits,
                float(effort),
                progress,
            )
            result, given = ledger.diagram, _given(model, ledger.system, starts)
            with salvage() as cut:
                _search(ledger, doublings, given)
            if cut or not ledger.signed:
                break
            limits |= dict.fromkeys(ledger.signed, (None, None))
    if cut:
        result.interrupted = True
        ledger.note(
            "Interrupted: the diagram holds only what was computed so far, and its regimes may be wrong."
        )
        warnings.warn(result.notes[-1], DynalyzeWarning, stacklevel=3)
        return result
    unknown, failures = list(notes.unknown_notes(result)), list(notes.failure_notes(result))
    if not (result.branches or result.cycles or result.simulated):
        raise DynalyzeError(
            f"No equilibrium and no orbit was found for {parameter} from {result.span[0]:g} to "
            f"{result.span[1]:g}. If the model has one, give initial values nearer to it."
        )
    result.notes += [*notes.irregular_notes(result), *unknown, *failures]
    for failure in failures:
        warnings.warn(failure, DynalyzeWarning, stacklevel=3)
    return result
