"""Each side's quickest method and step that keep the rate of COBAHH within 2% of its converged rate.

The network is chaotic, and its rate over one second varies by about 3%, so this takes some ten minutes.
`python -m benchmarks.network_steps` runs it, and leaves its findings for the module `network_published`.
"""

import json
import math
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.network_published import STEPS, loop, run_peer
from benchmarks.network_speed import brian_loop, example
from network.simulator.running import METHODS
from network.simulator.schedule import DivergenceError

TOLERANCE = 0.02
STEPS_PER_MS = (10, 12, 16, 20, 25, 32, 40, 50, 64, 80, 100)
BRIAN2_METHODS = ("euler", "exponential_euler", "rk2", "rk4")
CONVERGED = dict(method="rk4", dt=0.0125, duration=30_000)
TRIALS = (250, 2000, 16_000)  # in ms. A setting that is plainly wrong in a short one is spared the rest.

# From a method, a step and a duration to the rate, which is NaN after a divergence, and seconds per second.
Side = Callable[[str, float, int], tuple[float, float]]


def converged() -> tuple[float, float]:
    """The rate, and the standard deviation of its mean over one second."""
    run = example("COBAHH").run(**CONVERGED, variables=[])
    times = np.concatenate([cells.spike_times for cells in run.values()])
    rates = np.bincount((times // 1000).astype(int))[: round(run.duration / 1000)] / 4000
    return float(rates.mean()), float(rates.std(ddof=1))


def quickest(side: Side, methods: Sequence[str], rate: float, scatter: float) -> dict[str, str | float]:
    """Try the settings in order of their cost, which is that of a step times the number of steps."""
    costs = {method: side(method, 0.01, 150)[1] for method in methods}
    for _, method, steps in sorted((costs[m] * n, m, n) for m in methods for n in STEPS_PER_MS):
        for duration in TRIALS:
            found = side(method, 1 / steps, duration)[0]
            print(f"{method} at {1 / steps:.4g} ms, for {duration} ms: {found:.2f} Hz", flush=True)
            doubt = 3 * scatter * (1000 / duration) ** 0.5 * (duration < TRIALS[-1])
            if not abs(found - rate) <= TOLERANCE * rate + doubt:
                break
        else:
            return dict(method=method, dt=1 / steps, rate=round(found, 2))
    raise RuntimeError("No step of the ladder is short enough.")


def _ours(method: str, dt: float, duration: int) -> tuple[float, float]:
    try:
        with np.errstate(invalid="ignore"):  # a short trial has no time, and needs none
            seconds, run = loop(example("COBAHH"), method=method, dt=dt, duration=duration)
    except DivergenceError:
        return math.nan, math.nan
    return sum(len(cells.spike_times) for cells in run.values()) / (4 * duration), seconds


def main(scratch: Path) -> None:
    def theirs(method: str, dt: float, duration: int) -> tuple[float, float]:
        rate = run_peer("cobahh", folder := scratch / method, method, dt, duration)
        return rate, 1000 * brian_loop(folder, again=False) / duration

    rate, scatter = converged()
    error = scatter * (1000 / TRIALS[-1]) ** 0.5
    print(
        f"Converged: {rate:.2f} Hz. The longest trials have a standard error of {error:.2f} Hz.", flush=True
    )
    found = dict(
        converged=round(rate, 2),
        error=round(error, 2),
        dynalyze=quickest(_ours, METHODS, rate, scatter),
        Brian2=quickest(theirs, BRIAN2_METHODS, rate, scatter),
    )
    STEPS.write_text(json.dumps(found, indent=2) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
