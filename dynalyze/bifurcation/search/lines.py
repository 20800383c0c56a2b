"""Motion that is too rough for the lines that hold a model's delays may be the lines' own."""

from dynalyze.bifurcation.delays import ROUGH
from dynalyze.bifurcation.search.findings import Trial
from dynalyze.bifurcation.search.simulations import Simulations
from dynalyze.bifurcation.search.work import delayed_price
from dynalyze.errors import DynalyzeError
from dynalyze.integration.ensemble import Stretch
from dynalyze.integration.simulation import simulate

_RTOL = 1e-6
_FEWEST_DELAYS, _MOST_DELAYS = 20, 200  # in the length of a run


def is_artefact(simulations: Simulations, trial: Trial, late: Stretch) -> bool:
    """Whether the true equation, from the same past, does something else. That is then the outcome."""
    system, station, runner = simulations.system, trial.station, trial.runner
    if not system.history or trial.is_confirmed or system.history.roughness(late.x) < ROUGH:
        return False
    if not (past := system.history.past(runner.x, {system.free[0]: runner.value})):
        return False
    lag = max(-times[0] for times, _ in past.values())
    duration = max(late.t[-1] - late.t[0], _FEWEST_DELAYS * lag)
    try:
        run = simulate(
            system.at([runner.value]),
            min(duration, _MOST_DELAYS * lag),
            initial=system.expand(runner.x),
            history=past,
            rtol=_RTOL,
        )
    except DynalyzeError:
        trial.end("escaped")
        return True
    simulations.account.spent += delayed_price(len(run.t))
    is_late = run.t >= run.t[-1] / 2
    true = Stretch(run.t[is_late], system.along_rows(run.t, run.x, [runner.value])[is_late])
    if station.is_far(true.box):
        trial.end("escaped")
    elif simulations.is_steady(runner, late, true):
        trial.is_confirmed = True
    elif not station.holds(true.late().x):
        trial.end("unsettled")
    return not trial.is_confirmed
