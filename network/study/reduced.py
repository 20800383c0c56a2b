"""The network's own bifurcations: the synchronous model, continued, beside runs of the full network."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dynalyze.bifurcation.search.diagram import diagram
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.system import checked_span
from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.files import PathLike
from dynalyze.formats.netcdf import write_netcdf
from dynalyze.integration.simulation import simulate
from dynalyze.tables import Table, Tabulated
from network.analysis.rates import rises, spikes_of, steady_rate
from network.simulator.values import number
from network.study.fig3 import Report
from network.study.settings import POPULATIONS, Cortex, cortex_attrs, cortex_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PARAMETERS = ("drive", "g_E", "g_I", "g_autapse", "A_E", "A_I")
SOURCES = ("orbit", "reduced", "full")
TRANSIENT, DURATION = 600.0, 1600.0  # ms
MAX_POINTS = 200
_SAME_RATE = 0.025  # a run of one second counts a rhythm's rates about this well, or to one spike


@dataclass(frozen=True, eq=False, repr=False)
class ReducedComparison(Tabulated):
    """The synchronous network against the full one, in one parameter.

    Attributes:
        diagram: The reduced model's whole diagram.
        rates: In Hz, over (source, population, value). The sources are "orbit", on a stable orbit and
            NaN where the cells are not locked; "reduced", simulated; and "full", the mean over the cells.
        voltages: The simulated reduced model's extremes, over (end, population, value).
        attrs: The settings.
    """

    diagram: Diagram
    rates: xr.DataArray
    voltages: xr.DataArray
    attrs: dict[str, Any]

    @property
    def errors(self) -> dict[str, float]:
        """The RMS difference between the reduced model's rate and the full network's, in Hz."""
        miss = self.rates.sel(source="reduced") - self.rates.sel(source="full")
        return ((miss**2).mean("value") ** 0.5).to_series().to_dict()

    def to_dict(self) -> dict[str, Any]:
        """The special points and the rates, as plain data."""
        return {
            "points": [{"kind": point.kind.value, "value": point.value} for point in self.diagram.points],
            "values": self.rates["value"].values.tolist(),
            "rates": {
                source: dict(zip(POPULATIONS, rates.tolist(), strict=True))
                for source, rates in zip(SOURCES, self.rates.values, strict=True)
            },
            "errors": self.errors,
        }

    def tables(self) -> list[Table]:
        """The diagram's summary, and the rates."""
        rows = [
            [f"{value:.4g}", *("-" if np.isnan(rate) else f"{rate:.1f}" for rate in rates.T.ravel())]
            for value, rates in zip(
                self.rates["value"].values, np.moveaxis(self.rates.values, 2, 0), strict=True
            )
        ]
        errors = " and ".join(f"{error:.1f} in {name}" for name, error in self.errors.items())
        headings = [
            self.diagram.parameter,
            *(f"{name} {source}" for name in POPULATIONS for source in SOURCES),
        ]
        title = f"Rates (Hz). The reduced model differs from the full network by an RMS of {errors}"
        return [*self.diagram.tables(), Table(title, headings, rows)]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the rates. `diagram.plot(y="V_E")` draws the branches."""
        from network.study.reduced_figure import plot_rates

        return plot_rates(self, ax)

    def save(self, path: PathLike) -> Path:
        """Write the rates and voltages as NetCDF. The diagram has its own `save`."""
        return write_netcdf(
            xr.Dataset({"rate": self.rates, "v": self.voltages}, attrs=self.attrs), path, "reduced network"
        )


def _locked_rates(found: Diagram, value: float, simulated: list[float]) -> list[float]:
    """Those of the stable orbit on which the simulation runs, or NaN if there is none."""
    for attractor in found.attractors(value):
        if orbit := attractor.orbit:
            rates = [1000 * count / orbit.period for count in spikes_of(orbit, POPULATIONS)]
            if np.allclose(rates, simulated, rtol=_SAME_RATE, atol=1):
                return rates
    return [np.nan] * len(POPULATIONS)


def compare_reduced(
    parameter: str = "drive",
    span: Sequence[float] = (0.0, 1.0),
    *,
    drive: float = 1.0,
    points: int = 11,
    cortex: Cortex | None = None,
    seed: int = 0,
    effort: float = 1,
    progress: Report | None = None,
) -> ReducedComparison:
    """Continue `cortex.reduced()` in one parameter, and run the full network at evenly spaced values.

    Args:
        parameter: "drive", or one of the network's: g_E, g_I, g_autapse, A_E or A_I.
        span: Its range.
        drive: The constant thalamic drive, where another parameter varies.
        points: How many values to run at.
        cortex: Settings such as {"preset": "strong-inhibition"}.
        seed: Of the full network's gains and starting voltages.
        effort: That of `dz.diagram`. A larger one finds narrower rhythms.
        progress: Called with the fraction done and a description.
    """
    report = progress or (lambda fraction, text: None)
    if parameter not in PARAMETERS:
        raise DynalyzeError(f"Cannot vary {parameter!r}.{suggestion(parameter, PARAMETERS)}")
    if not (isinstance(points, Integral) and 2 <= points <= MAX_POINTS):
        raise DynalyzeError(
            f"The number of points must be a whole number from 2 to {MAX_POINTS}, not {points!r}."
        )
    span, settings = checked_span(parameter, span), dict(cortex or {})
    number(span[0], parameter, 0)
    model = cortex_from(settings).reduced().with_parameters(drive=number(drive, "The drive", 0))
    found = diagram(
        model, parameter, span, effort=effort, progress=lambda part, text: report(0.6 * part, text)
    )
    values, rates, swings = np.linspace(*span, points), [], []
    for done, value in enumerate(values.tolist()):
        report(0.6 + 0.4 * done / points, f"{parameter} = {value:.3g}")
        changed = {"drive": drive, parameter: value}
        level = changed.pop("drive")
        run = cortex_from(settings | changed).run(level, duration=DURATION, seed=seed, variables=[])
        trains = (run[name].spike_trains for name in POPULATIONS)
        full = [np.mean([steady_rate(train, TRANSIENT, DURATION) for train in each]) for each in trains]
        reduced = simulate(model.with_parameters(**{parameter: value}), DURATION, rtol=1e-8)
        traces = np.array([reduced[f"V_{name}"] for name in POPULATIONS])
        simulated = [steady_rate(reduced.t[rises(trace)], TRANSIENT, DURATION) for trace in traces]
        rates.append([_locked_rates(found, value, simulated), simulated, full])
        late = traces[:, reduced.t > TRANSIENT]
        swings.append([late.min(axis=1), late.max(axis=1)])
    coordinates = [("source", list(SOURCES)), ("population", list(POPULATIONS)), ("value", values)]
    table = xr.DataArray(np.moveaxis(np.array(rates), 0, 2), coordinates, name="rate", attrs={"units": "Hz"})
    coordinates[0] = ("end", ["min", "max"])
    voltages = xr.DataArray(np.moveaxis(np.array(swings), 0, 2), coordinates, name="v", attrs={"units": "mV"})
    attrs: dict[str, Any] = {"parameter": parameter, "seed": seed, **cortex_attrs(settings, parameter)}
    return ReducedComparison(
        found, table, voltages, attrs | ({} if parameter == "drive" else {"drive": float(drive)})
    )
