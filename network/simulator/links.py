"""Connections as a user reads them back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError
from network.simulator.capacity import require_memory
from network.simulator.formulas import Formulas
from network.simulator.plasticity import LAST
from network.simulator.systems import Kick
from network.simulator.values import Array
from network.simulator.wiring import DELAY, WEIGHT, Plan, Wiring

_OWN_NAMES = ("pre", "post", "weight", "weights", "delay", "time", "connection")


@dataclass
class Link:
    """One call of `connect` or `gap_junctions` in one run. `number` counts those with the same two ends."""

    source: str
    target: str
    number: int
    title: str
    plan: Plan
    build: Callable[[Plan], Wiring]
    delay: int = 0  # in steps, unless it varies
    kick: Kick | None = None

    @cached_property
    def wiring(self) -> Wiring:
        return self.build(self.plan)

    @property
    def is_plastic(self) -> bool:
        return bool(self.kick and self.kick.learning)

    @cached_property
    def _catch_up(self) -> tuple[list[str], Formulas | None]:
        assert self.kick and self.kick.learning
        states = {name: value for name, value in self.kick.learning.catch_up.values.items() if name != LAST}
        return list(states), Formulas(states.values()) if states else None

    def values(self, time: float) -> dict[str, float | Array]:
        """The connections' values at the time that the run has reached."""
        if not (self.kick and self.kick.learning):
            return dict(self.wiring.values)
        values, (names, catch_up) = self.kick.values, self._catch_up
        later = catch_up({**values, "t": time}, len(self.wiring.cells)) if catch_up else []
        return values | dict(zip(names, later, strict=True))

    def dataset(self, time: float, dt: float) -> xr.Dataset:
        """Each connection's cells and values. A gap junction stands once."""
        require_memory(
            self.plan.pattern.expected() * 28,
            f"A list of the connections from {self.source} to {self.target}",
        )
        rows, cells, values = self.wiring.rows(), self.wiring.cells.astype(np.int32), self.values(time)
        pre, post = (rows, cells) if self.plan.by_source else (cells, rows)
        delay = values[DELAY] if DELAY in self.plan.varying else self.delay
        columns = dict(pre=pre, post=post, weight=values[WEIGHT], delay=np.round(delay * dt, 9))
        for name, value in values.items():
            if np.ndim(value) and name not in (WEIGHT, DELAY, LAST):
                columns[f"({name})" if name in _OWN_NAMES else name] = value
        kept = pre < post if self.plan.is_mirrored else slice(None)
        found = xr.Dataset(
            {name: ("connection", np.broadcast_to(v, len(cells))[kept]) for name, v in columns.items()},
            attrs=dict(source=self.source, target=self.target, number=self.number, kind=self.title),
        )
        found["delay"].attrs["units"] = "ms"
        return found


def chosen(ends: Sequence[tuple[str, str, int]], source: str, target: str, number: int | None) -> int | None:
    """The place of the one projection that is meant, among these."""
    places = [n for n, end in enumerate(ends) if end[:2] == (source, target) and number in (None, end[2])]
    if len(places) > 1:
        numbers = ", ".join(str(ends[place][2]) for place in places)
        raise DynalyzeError(
            f"There are several projections from {source} to {target}: give number=, one of {numbers}."
        )
    return places[0] if places else None
