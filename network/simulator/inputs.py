"""What reaches a population from outside the network: currents, and Poisson spikes."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import sympy as sp
import xarray as xr

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.expressions import as_expression
from network.simulator.populations import Population
from network.simulator.samples import checked_samples, require_columns
from network.simulator.sources import Signal
from network.simulator.synapses import Transmission
from network.simulator.values import Checked, Distribution, Values, checked

CheckedSignal: TypeAlias = Checked | sp.Expr | xr.DataArray


@dataclass(frozen=True, eq=False)
class Stimulus:
    """The checked arguments of `Network.stimulate`."""

    target: Population
    current: CheckedSignal
    gain: Checked


@dataclass(frozen=True, eq=False)
class PoissonInput:
    """The checked arguments of `Network.poisson_input`, or the rate of a `Poisson` population."""

    target: Population
    rate: CheckedSignal
    transmission: Transmission | None = None


def signal(value: Signal, cells: Population, shared: Collection[str], what: str) -> CheckedSignal:
    """Something that may vary by cell and in time."""
    if isinstance(value, xr.DataArray) and (value.ndim > 1 or "time" in value.dims):
        require_columns(samples := checked_samples(value, what), cells.size, what)
        return samples
    if isinstance(value, str | sp.Basic):
        names = ["drive", "t", *shared, *(name for name in cells.attributes if name != cells.input)]
        return as_expression(value, names, what[0].lower() + what[1:])
    if isinstance(value, np.ndarray) and value.ndim > 1:
        raise DynalyzeError(
            f"{what} of shape {value.shape} has no times: make it a DataArray over (time, cell)."
        )
    return checked(value, cells.size, what)


def require_rate(rate: CheckedSignal, name: str) -> None:
    """Refuse a negative rate. One that an expression gives is caught as the network runs."""
    rate = rate.mean if isinstance(rate, Distribution) else rate
    if not (isinstance(rate, sp.Expr) and rate.free_symbols) and (least := float(np.min(rate))) < 0:
        raise DynalyzeError(f"The Poisson rate of {name} must be 0 Hz or more, not {least:g}.")


def poisson_rate(rate: Signal, cells: Population, shared: Collection[str]) -> CheckedSignal:
    require_rate(found := signal(rate, cells, shared, f"The Poisson rate of {cells.name}"), cells.name)
    return found


def stimulus(cells: Population, current: Signal, gain: Values, shared: Collection[str]) -> Stimulus:
    """Check the arguments of `Network.stimulate`."""
    cells.require_input("a stimulus")
    what = f"The stimulus of {cells.name}"
    found = (
        as_expression(current, (), what)
        if isinstance(current, int | float)
        else signal(current, cells, shared, what)
    )
    return Stimulus(cells, found, checked(gain, cells.size, f"The gain of {cells.name}"))
