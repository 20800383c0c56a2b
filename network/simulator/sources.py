"""Populations that only emit spikes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.expressions import Expression
from dynalyze.symbolic.model import Model
from network.simulator.values import Array, Values, number, require_plain

Signal = Values | Expression | xr.DataArray

# Kinetic synapses need a voltage, so a bare spike is given that of a square action potential.
PULSE_LENGTH = 1.0


def pulse_model(name: str = "pulse", parameters: Iterable[str] = ()) -> Model:
    """A voltage `v` that is high while `remaining`, which a spike sets to `PULSE_LENGTH`, runs down."""
    return Model(
        {"remaining": "-1"},
        dict.fromkeys(parameters, 0.0),
        {"v": "where(remaining > 1e-9, 40, -70)"},  # the margin keeps rounding from deciding the last step
        name=name,
        units={"t": "ms", "v": "mV", "remaining": "ms"},
    )


@dataclass(frozen=True, eq=False)
class Poisson:
    """Cells that fire independently and at random, for `Network.add`.

    Args:
        rate: In Hz: a number, an array over the cells, a distribution, a `DataArray` over time or
            (time, cell), or an expression as for `Network.stimulate`.
    """

    rate: Signal

    def __post_init__(self) -> None:
        if isinstance(self.rate, int | float):
            number(self.rate, "A Poisson rate", 0)


def _train(train: ArrayLike, cell: int) -> Array:
    require_plain(train, f"The train of cell {cell}")
    try:
        # Neo's trains carry their unit.
        times = np.array(train.rescale("ms") if hasattr(train, "rescale") else train, dtype=float)
    except (TypeError, ValueError):
        times = np.zeros(())
    if times.ndim != 1:
        raise DynalyzeError(f"Spikes needs one sequence of times for each cell, and cell {cell} has none.")
    if len(outside := times[~(np.isfinite(times) & (times >= 0))]):
        raise DynalyzeError(f"Spike times are finite and 0 ms or more, and cell {cell} has {outside[0]:g}.")
    if len(falls := np.flatnonzero(np.diff(times) < 0)):
        earlier, later = times[falls[0] : falls[0] + 2]
        raise DynalyzeError(f"The spikes of cell {cell} are not sorted: {later:g} ms follows {earlier:g} ms.")
    return times


class Spikes:
    """Cells that fire at given times, for `Network.add`.

    Args:
        trains: One rising sequence of times in ms for each cell. Those after the end of a run are left
            for a run that continues it.
    """

    def __init__(self, trains: Iterable[ArrayLike]) -> None:
        if isinstance(trains, str | dict) or not np.iterable(trains):
            raise DynalyzeError(f"Spikes needs a list of trains, not {type(trains).__name__}.")
        self.trains = [_train(train, cell) for cell, train in enumerate(trains)]
        if not self.trains:
            raise DynalyzeError("Spikes needs a train for one cell or more.")

    def __repr__(self) -> str:
        return f"<Spikes: {sum(map(len, self.trains))} in {len(self.trains)} cells>"
