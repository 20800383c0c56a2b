"""`Trajectory`: a model's states over time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dynalyze.files import PathLike
from dynalyze.integration.lags import undelayed
from dynalyze.symbolic.expressions import as_expression
from dynalyze.symbolic.model import Model
from dynalyze.tables import Columns, facts_html, named_columns

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """The result of `simulate`. `trajectory["V"]` gives a state, a definition, an input or an expression.

    Attributes:
        model: The model that was run, with its initial values and any inputs that are expressions.
        t: Times, shape (N,). Unless `dt` was given, a reset's time stands twice: before it and after it.
        x: States, shape (N, states).
        spike_times: When the first event fired. Without events, when the voltage rose through `spike_level`.
        event_times: When each of `model.events` fired.
        inputs: The values at `t` of the inputs that were samples or functions, and any delayed values.
    """

    model: Model
    t: Array
    x: Array
    spike_times: Array = field(default_factory=lambda: np.empty(0))
    event_times: tuple[Array, ...] = ()
    inputs: Mapping[str, Array] = field(default_factory=dict)

    @property
    def final(self) -> dict[str, float]:
        """The last state, from which another run can start."""
        return dict(zip(self.model.states, self.x[-1].tolist(), strict=True))

    def __getitem__(self, quantity: str) -> Array:
        model = self.model
        if quantity in model.states:
            return self.x[:, model.states.index(quantity)]
        if model.structure.delays:
            return replace(self, model=undelayed(model))[quantity]
        names = {"t", *model.states, *model.parameters, *model.definitions}
        kernels = model.structure.kernels
        kernel = kernels.quantities((as_expression(quantity, names, "the quantity"),))
        p = np.tile(kernels.vector(model.parameters), (len(self.t), 1))
        for index, name in enumerate([*model.parameters, "t"]):
            p[:, index] = self.t if name == "t" else self.inputs.get(name, p[0, index])
        return kernel(self.x, p)[:, 0]

    def to_dataset(self, columns: Columns = ()) -> "xr.Dataset":
        """States, inputs and any `columns` over `t`, with the spike times; attributes hold the equations."""
        import xarray as xr

        model = self.model
        timed = [n for n, value in model.definitions.items() if "t" in model.structure.dependencies([value])]

        def units(name: str) -> dict[str, str]:
            return {"units": model.units[name]} if name in model.units else {}

        variables = {name: ("t", self[name], units(name)) for name in [*model.states, *self.inputs, *timed]}
        variables |= {
            name: ("t", self[text], units(text))
            for name, text in named_columns(columns).items()
            if name != "t"
        }
        events = {"spike": self.spike_times} | {f"event_{n}": t for n, t in enumerate(self.event_times) if n}
        for kind, times in events.items():
            while kind in variables or f"{kind}_times" in variables:
                kind += "_"
            variables[f"{kind}_times"] = (kind, times, units("t"))
        attributes = {"model": model.name, "equations": str(model)}
        return xr.Dataset(variables, {"t": ("t", self.t, units("t"))}, attributes)

    def save(self, path: PathLike, columns: Columns = ()) -> Path:
        """Write `to_dataset()` as NetCDF, or if the name ends in .csv, its columns over time as CSV."""
        from dynalyze.formats.trajectories import save_trajectory

        return save_trajectory(self.to_dataset(columns), path)

    def plot(self, *quantities: str, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the quantities against time; by default, the voltage."""
        from dynalyze.plotting.trajectory import plot_trajectory

        return plot_trajectory(self, *quantities, ax=ax, **style)

    def _repr_html_(self) -> str:
        ranges = {
            name: f"{x.min():.6g} to {x.max():.6g}, ending at {x[-1]:.6g}"
            for name, x in zip(self.model.states, self.x.T, strict=True)
        }
        return facts_html(repr(self)[1:-1], ranges)

    def __repr__(self) -> str:
        unit = f" {self.model.units['t']}" if "t" in self.model.units else ""
        spikes = f"{len(self.spike_times)} spike{'s' * (len(self.spike_times) != 1)}"
        span = f"t = {self.t[0]:g} to {self.t[-1]:g}{unit}"
        return f"<Trajectory of {self.model.name!r}: {span}, {len(self.t)} points, {spikes}>"
