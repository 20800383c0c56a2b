"""One system's sampled inputs, arrivals, increments and rules, in NumPy."""

from typing import Any

import numpy as np

from network.simulator.arrivals import ROUNDING, Arrivals, poisson_counts
from network.simulator.brian.cells import Cells
from network.simulator.formulas import Formulas
from network.simulator.schedule import Schedule
from network.simulator.systems import DRIVE
from network.simulator.values import Array


class Jumps:
    """`prepare` comes before a step of the system numbered `n`, and `apply` after its kicks."""

    def __init__(self, cells: Cells, n: int, schedule: Schedule, arrivals: Arrivals) -> None:
        self._cells, self._n, self._schedule, self._arrivals = cells, n, schedule, arrivals
        self._system = system = cells.system
        self._rates = {name: Formulas([rate], system.definitions) for name, rate in system.draws.items()}
        self._changes = [Formulas([change], system.definitions) for _, change in system.increments]
        self._tallies = {name: Formulas([value]) for name, value in system.tallies.items()}
        self._rules = [
            (name, {state: Formulas([value], system.definitions) for state, value in rule.items()})
            for name, rule in system.rules
        ]
        self._collected = {name: cells.array(cells.names[name]) for name in system.collected}
        self._inputs: dict[str, Any] = {}  # at the start, middle and end of the step
        self.arrived: dict[str, Array] = {}

    def _evaluate(self, formula: Formulas, phase: int) -> Array:
        inputs = {name: values[phase] for name, values in self._inputs.items()}
        return formula(self._cells.values | inputs | self.arrived, self._system.size)[0]

    def prepare(self, step: int) -> None:
        system, schedule, cells = self._system, self._schedule, self._cells
        if not (system.sampled or system.fed or system.draws or self._collected):
            return
        self._inputs = {
            "t": schedule.time(step + np.array([0, 0.5, 1])),
            DRIVE: schedule.levels(step, step + 1)[0],
        }
        for k, (name, samples) in enumerate(system.sampled.items()):
            blends, values = schedule.blends(samples, step, step + 1)[0], samples.values
            self._inputs[name] = levels = [
                a * values[int(row)] + b * values[int(row) + 1] for row, a, b in blends
            ]
            cells.array(f"level{k}")[:], cells.array(f"slope{k}")[:] = (
                levels[0],
                (levels[2] - levels[0]) / schedule.dt,
            )
        for name in system.fed:
            self.arrived[name] = np.zeros(system.size)
            self._arrivals.feed(self._n, name, step, self.arrived[name][None])
        for name, rate in self._rates.items():
            means = self._evaluate(rate, 1) * (schedule.dt * 0.001)
            if not (
                is_in_range := (means >= -ROUNDING) & (means <= system.population.most_poisson_spikes)
            ).all():
                raise schedule.bad_rate(system.population, int(is_in_range.argmin()), step + 1)
            self.arrived[name] = poisson_counts(self._arrivals.keys[self._n, name], step, means)

    def apply(self) -> None:
        cells = self._cells
        for name, kicks in self._collected.items():
            self.arrived[name], kicks[:] = kicks.copy(), 0
        changes = [self._evaluate(change, 2) for change in self._changes]
        for (state, _), change in zip(self._system.increments, changes, strict=True):
            cells.add(state, change)
        for name, formula in self._tallies.items():
            cells.values[name][:] = self._evaluate(formula, 2)
        for name, rule in self._rules:
            for done in range(int(self.arrived[name].max())):
                for state, formula in rule.items():
                    np.copyto(
                        cells.values[state], self._evaluate(formula, 2), where=self.arrived[name] > done
                    )
