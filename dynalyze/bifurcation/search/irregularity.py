"""The evidence that a lasting motion is chaos or a torus."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynalyze.bifurcation.search.motion import measure, probes
from dynalyze.bifurcation.search.simulations import EXACT, FEWEST_ROWS, REPEATS, Simulations
from dynalyze.integration.ensemble import Runner, Stretch
from dynalyze.integration.recurrence import unwound

_GROWTH = 3.0  # e-folds of a perturbation, beyond what shear and a changing speed can give
_RECURS = 0.15  # of the swing: how near an old turn must pass
_VOLUME_ROWS = 8000


class Runs(NamedTuple):
    """Several runs from states along a motion.

    Attributes:
        exponent: The largest Lyapunov exponent if their twins separate, 0 if they recur, and otherwise None.
        contracts: Whether volumes shrink, without which nothing attracts.
    """

    runners: list[Runner]
    stretches: list[Stretch]
    exponent: float | None = None
    contracts: bool = True


def _is_recurrent(simulations: Simulations, runner: Runner, stretch: Stretch) -> bool:
    """On a torus each part fills the same region, and old turns pass about as close as recent ones.

    On a slow approach they are ever farther, and on a long orbit one of them passes exactly.
    """
    quarters = map(Stretch, np.array_split(stretch.t, 4), np.array_split(stretch.x, 4))
    gaps = simulations.returns(runner, stretch)[1].gaps
    third = len(gaps) // 3
    if third < 3 or gaps.min() < EXACT or not simulations.is_steady(runner, stretch, *quarters):
        return False
    return bool(gaps[third:].min() < min(3 * gaps[:third].min(), _RECURS))


def runs_along(simulations: Simulations, runner: Runner, stretch: Stretch, steps: int) -> Runs:
    """As many pairs of twins as fill a vector."""
    lanes, unit = simulations.ensemble.lanes, measure(simulations.swing(stretch), runner.sizes)
    starts = unwound(probes(stretch.late().x, lanes // 2), simulations.turns)
    starts = starts + REPEATS * np.abs(starts).clip(max=unit) * simulations.random.uniform(
        -1, 1, starts.shape
    )
    twins = [replace(runner, x=x, sizes=unit) for x in starts]
    simulations.account.spent += simulations.price(lanes, steps)
    parts, growths, durations = [], [], []
    for whole, marks, logs in simulations.ensemble.separate(twins, steps):
        parts.append(whole.late(0.75))
        if quarter := len(logs) // 4:
            # A shift along the path grows and shrinks with the speed, which says nothing of chaos.
            logs = logs - np.log(np.linalg.norm(simulations.field(runner.value)(marks.x) / unit, axis=1))
            early, late = slice(quarter, 2 * quarter), slice(-quarter, None)
            growths.append(np.median(logs[late]) - np.median(logs[early]))
            durations.append(np.median(marks.t[late]) - np.median(marks.t[early]))
    runs = Runs([replace(twin, sizes=runner.sizes) for twin in twins], parts)
    if min(len(part.t) for part in parts) < FEWEST_ROWS or not (growths and np.isfinite(growths).all()):
        return runs
    if not simulations.contracts(parts[0].late(min(1, _VOLUME_ROWS / len(parts[0].t))), runner.value):
        return runs._replace(contracts=False)
    if np.mean(growths) > _GROWTH and np.median(growths) > _GROWTH / 2:
        return runs._replace(exponent=float(np.sum(growths) / np.sum(durations)))
    recurrent = sum(_is_recurrent(simulations, runner, part) for part in parts)
    is_torus = recurrent >= len(parts) / 2 and simulations.is_steady(runner, stretch, *parts)
    return runs._replace(exponent=0.0 if is_torus else None)
