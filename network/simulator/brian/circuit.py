"""A network's systems as Brian2 objects."""

from collections.abc import Sequence
from typing import Any

import brian2
import numpy as np
import sympy as sp

from network.simulator.brian.cells import Cells
from network.simulator.schedule import Schedule
from network.simulator.systems import System


def _drive(schedule: Schedule) -> dict[str, Any]:
    """The drive at half steps, and a switch for each step, so that its jumps fall between two steps."""
    levels, dt = (
        np.vstack([schedule.levels(schedule.first, schedule.steps), np.zeros(3)]),
        schedule.dt * brian2.ms,
    )
    sounding = levels.any(axis=1)
    levels[:, 0] = np.where(sounding, levels[:, 0], np.roll(levels[:, 2], 1))
    return {
        "drive": brian2.TimedArray(levels[:, :2].ravel(), dt=dt / 2),
        "sounding": brian2.TimedArray(sounding.astype(float), dt=dt),
    }


class Circuit:
    """All the objects of a network. They run in any of Brian2's modes, but for what `backend` adds in Python.

    Attributes:
        pathways: Each with the number of its source.
    """

    def __init__(
        self, systems: Sequence[System], recorded: Sequence[Sequence[sp.Expr]], schedule: Schedule
    ) -> None:
        self.schedule, self.dt = schedule, schedule.dt * brian2.ms
        drive = _drive(schedule)
        delayed = [coupling for system in systems for coupling in system.couplings if coupling.delay]
        self.cells = [
            Cells(system, recorded[n], [c.gate for c in delayed if c.source == n], schedule, drive)
            for n, system in enumerate(systems)
        ]
        self.objects: list[Any] = [part for cells in self.cells for part in cells.objects]
        self.pathways: list[tuple[int, Any]] = []
        self._pools: dict[tuple[int, int], Any] = {}
        for cells in self.cells:
            self._couple(cells)
            self._kick(cells)
        for cells in self.cells:
            cells.prime()

    def _synapses(
        self, source: Cells, target: Any, pairs: Any, weight: Any, model: str = "", **more: Any
    ) -> Any:
        model, namespace = f"weight : 1 (constant)\n{model}", source.group.namespace
        synapses = brian2.Synapses(source.group, target, model, dt=self.dt, namespace=namespace, **more)
        synapses.connect(i=pairs[0].astype(np.int32), j=pairs[1].astype(np.int32))
        synapses.weight = weight
        for updater in synapses.summed_updaters.values():
            updater.when = "start"
        self.objects.append(synapses)
        return synapses

    def _pool(self, source: int, gate: int) -> Any:
        """A group of one that holds a gate's sum, so that all-to-all coupling costs O(N)."""
        if (source, gate) not in self._pools:
            pool = self._pools[source, gate] = brian2.NeuronGroup(1, "pooled : 1", dt=self.dt, namespace={})
            cells, summed = (
                np.arange(self.cells[source].system.size),
                f"pooled_post = gate{gate}_pre : 1 (summed)",
            )
            self._synapses(self.cells[source], pool, (cells, 0 * cells), 1, summed)
            self.objects.append(pool)
        return self._pools[source, gate]

    def _couple(self, cells: Cells) -> None:
        for coupling in cells.system.couplings:
            name, wiring = cells.names[coupling.name], coupling.wiring
            if cells.is_linked(coupling.name):
                pool, same = (
                    self._pool(coupling.source, coupling.gate),
                    np.zeros(cells.system.size, dtype=int),
                )
                setattr(cells.group, name, brian2.linked_var(pool, "pooled", index=same))
            elif wiring is not None and len(wiring.cells) and not coupling.delay:
                summed = f"{name}_post = weight*gate{coupling.gate}_pre : 1 (summed)"
                self._synapses(
                    self.cells[coupling.source],
                    cells.group,
                    (wiring.cells, wiring.rows()),
                    wiring.weight,
                    summed,
                )

    def _kick(self, cells: Cells) -> None:
        for kick in cells.system.kicks:
            if kick.wiring is None or kick.learning or not len(kick.wiring.cells):
                continue
            assert kick.state is not None
            action = f"{cells.names[kick.state]}_post += weight{cells.freedom(kick.state)}"
            pathway = dict(on_pre=action, on_event="event0")
            if is_even := np.ndim(kick.delay) == 0:
                pathway["delay"] = kick.delay * self.dt
            pairs, weight = (kick.wiring.rows(), kick.wiring.cells), kick.scale * kick.weight
            synapses = self._synapses(self.cells[kick.source], cells.group, pairs, weight, **pathway)
            if not is_even:
                synapses.delay = kick.delay.astype(float) * self.dt
            synapses.pre.order = len(self.pathways)  # or their generated names would decide the order of sums
            self.pathways.append((kick.source, synapses.pre))
