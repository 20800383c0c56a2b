"""Trajectories that have neither rested nor repeated: on their way, or on an irregular attractor."""

import itertools
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.search.attractors import Behaviour
from dynalyze.bifurcation.search.findings import Findings, Trial
from dynalyze.bifurcation.search.irregularity import runs_along
from dynalyze.bifurcation.search.motion import Motion, measure, probes
from dynalyze.integration.ensemble import Stretch

SLOW = 3200  # steps: from a round this long, trajectories are few, and each is examined
_MOST_SLOW = 3  # at one value
_OVERDRAFT = 1.25  # of the work allowed, to finish with trajectories that are under way
_NEARER, _WINDS_IN = 0.999, 0.93  # ratios of distances from an attractor
_KEPT_ROWS = 20_000
_SURVIVAL, _MOST_ROUNDS = 0.04, 6  # of the work allowed, and rounds, to see whether chaos lasts


def representatives(findings: Findings, trials: list[Trial]) -> list[Trial]:
    """Trajectories that fill one region, or follow one path, will do the same. The least known go on."""
    kept, simulations = [], findings.simulations
    for station, group in itertools.groupby(
        sorted(trials, key=lambda t: t.station.value), lambda t: t.station
    ):
        findings.branches.update(station)
        boxes = [motion.box for motion in station.motions]
        wholes = {trial: trial.stretch for trial in group if trial.stretch}
        lates = {
            trial: whole.late() for trial, whole in wholes.items() if not station.holds(whole.late(0.25).x)
        }
        for _ in range(_MOST_SLOW):
            if not lates:
                break
            unit = measure(np.max([late.swing for late in lates.values()], axis=0), station.sizes)
            gaps = {
                t: min((np.abs((late.box - box) / unit).max() for box in boxes), default=0)
                for t, late in lates.items()
            }
            kept.append(chosen := max(gaps, key=gaps.__getitem__))
            own, path = (
                lates.pop(chosen),
                simulations.motion(Behaviour.PERIODIC, chosen.runner, wholes[chosen].x),
            )
            boxes.append(own.box)
            lates = {
                trial: late
                for trial, late in lates.items()
                if not (simulations.is_steady(trial.runner, own, late) or path.holds(late.late().x, 3))
            }
    return kept


def _solves(findings: Findings, trial: Trial, late: Stretch) -> bool:
    """Newton's method can reach the end of a slow approach at once. Whether this one is there."""
    station, runner, branches = trial.station, trial.runner, findings.branches
    rest = findings.simulations.equilibrium(late.box.mean(axis=0), runner.value)
    if rest and rest.is_stable and branches.is_inside(rest.x, runner.value):
        findings.add_rest(trial, rest.x)
        findings.judge()
    guess = findings.simulations.near_period(runner, late)
    if not guess or any(known.is_same(guess) for known in station.motions):
        return False
    exact = branches.take_orbit(guess)
    if exact and exact.orbit and exact.orbit.stable and branches.is_inside(exact.x, runner.value):
        findings.keep(station, exact)
        return exact.holds(late.late().x, 3)
    return False


def _leaves_in_the_end(findings: Findings, chaos: Stretch, trial: Trial, regular: list[Motion]) -> bool:
    """Beside another attractor chaos is often a transient, so a whole vector of runs goes on for long."""
    simulations = findings.simulations
    lanes, account = simulations.ensemble.lanes, simulations.account
    runners = [
        replace(trial.runner, x=trial.station.beside(x, simulations.random)) for x in probes(chaos.x, lanes)
    ]
    for _ in range(min(int(_SURVIVAL * account.allowed / simulations.price(lanes, 4 * SLOW)), _MOST_ROUNDS)):
        runs = simulations.advance(runners, 4 * SLOW)
        if any(known.holds(run.late(0.05).x) for run in runs for known in regular):
            return True
    return False


def _is_tested(findings: Findings, trial: Trial, stretch: Stretch, steps: int) -> bool:
    """Whether the test for irregular motion settled the matter, either way."""
    station, simulations = trial.station, findings.simulations
    runs = runs_along(simulations, trial.runner, stretch, steps)
    if not runs.contracts:
        trial.end("neutral")
        return True
    # Chaos that any run leaves is a transient, however long.
    regular = [known for known in station.motions if known.kind is not Behaviour.IRREGULAR]
    has_left = False
    for runner, run in zip(runs.runners, runs.stretches, strict=True):
        if station.has_escaped(runner.x) or any(known.holds(run.late(0.1).x) for known in regular):
            has_left = True
        elif turn := simulations.period(runner, run):
            findings.waiting.append((station, turn))
            has_left = True
    findings.judge()
    if runs.exponent and regular and not has_left:
        has_left = _leaves_in_the_end(findings, runs.stretches[0], trial, regular)
    if runs.exponent == 0:  # a spiral that winds slowly on to an orbit is no torus
        early, late = (np.vstack([np.array_split(run.x, 3)[k] for run in runs.stretches]) for k in (0, -1))
        has_left |= station.nears(early, late, _WINDS_IN, Behaviour.PERIODIC)
    if runs.exponent is not None and not has_left:
        path = simulations.motion(Behaviour.IRREGULAR, trial.runner, runs.stretches[0].x[-_KEPT_ROWS:].copy())
        findings.keep(station, replace(path, exponent=runs.exponent))
    return has_left or runs.exponent is not None


def is_explained(findings: Findings, trial: Trial, steps: int, is_last: bool) -> bool:
    """Whether a trajectory is on an irregular attractor, or on its way to a known one, or gone."""
    station, runner, stretch, simulations = trial.station, trial.runner, trial.stretch, findings.simulations
    assert stretch is not None
    findings.branches.update(station)
    half = len(stretch.t) // 2
    early, late = Stretch(stretch.t[:half], stretch.x[:half]), stretch.late()
    if station.holds(late.x):
        return True
    is_steady, is_drifting = (
        simulations.is_steady(runner, early, late),
        simulations.drift(runner, late) is not None,
    )
    if (is_last or is_steady) and not findings.branches.is_inside(late.x, runner.value):
        findings.branches.refuse(simulations.motion(Behaviour.IRREGULAR, runner, late.x))
        trial.end("escaped")
        return True
    is_due = is_last or steps in (2 * SLOW, 8 * SLOW)  # the tests cost as much as several rounds
    # Newton's method is dear, so one trajectory at each value gets an early try.
    is_early = steps == SLOW and station not in findings.solved_early
    if is_early:
        findings.solved_early.add(station)
    if (is_early or (is_due and is_drifting)) and _solves(findings, trial, late):
        return True
    if is_last and is_drifting and station.nears(early.x, late.x, _NEARER):
        return True
    if is_due and simulations.may_be_irregular and simulations.account.used < _OVERDRAFT:
        # One that has just come back exactly is on a long orbit.
        is_likely = is_steady and not is_drifting and not simulations.has_returned(runner, stretch)
        length = max(min(steps, 8 * SLOW if is_likely else 4 * SLOW), 2 * SLOW)
        if (is_likely or is_last) and _is_tested(findings, trial, stretch, length):
            return True
    if is_last and (late.swing > early.swing).any() and station.is_far(late.box):
        trial.end("escaped")
        return True
    return is_last and (_solves(findings, trial, late) or station.nears(early.x, late.x, _NEARER))
