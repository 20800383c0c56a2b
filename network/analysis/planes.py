"""Runs in the conductance plane, and how well each picture predicts the cells' rates."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from dynalyze.bifurcation.search.diagram import diagram as whole_diagram
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.files import PathLike
from dynalyze.formats.netcdf import write_netcdf
from dynalyze.neuro.window import default_span
from dynalyze.tables import Table, Tabulated
from network.analysis.overlay import (
    Runs,
    averaged_parameters,
    cell_model,
    conditions,
    drawable,
    input_of,
    input_span,
)
from network.analysis.plane_region import Region, firing_region, rate_map, steady_rates
from network.analysis.prediction import PREDICTORS, Inputs, predict, require_length

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Report = Callable[[float, str], object]
_LEAST_RANGE = 0.02  # of the conductance, for a population with next to none


@dataclass(frozen=True, eq=False, repr=False)
class Planes(Tabulated):
    """Each mapping has the populations as its keys.

    Attributes:
        regions: Where the cell fires.
        predictions: Measured and predicted rates over (condition, window, cell), the errors, and the first
            cell's path as `path_G` and `path_J`.
        attrs: The settings.
    """

    regions: dict[str, Region]
    predictions: dict[str, xr.Dataset]
    attrs: dict[str, Any]
    title: str = "The conductance plane"

    def to_dict(self) -> dict[str, Any]:
        """The error and the bias of each prediction, in Hz, as plain data."""
        return {
            name: {
                condition: {
                    key: data[key].sel(condition=condition).to_series().to_dict() for key in ("error", "bias")
                }
                for condition in data["condition"].values.tolist()
            }
            for name, data in self.predictions.items()
        }

    def table(self) -> Table:
        """The error of each prediction."""
        rows = [
            [
                *(name, condition),
                *(f"{found['error'][m]:.1f} ({found['bias'][m]:+z.1f})" for m in PREDICTORS[:2]),
                f"{found['error']['baseline']:.1f}",
            ]
            for name, conditions in self.to_dict().items()
            for condition, found in conditions.items()
        ]
        window = next(iter(self.predictions.values())).attrs["window"]
        title = f"Predicted less measured rate in {window:g} ms windows: RMS error (mean error) in Hz"
        headings = [
            "Cells",
            "Run",
            "I_assemble diagram",
            "Conductance plane",
            "Baseline: the cell's mean rate",
        ]
        return Table(title, headings, rows)

    def tables(self) -> list[Table]:
        return [self.table()]

    def plot(self) -> "Figure":
        """Draw the planes and the predictions."""
        from network.analysis.plane_figure import draw_planes

        return draw_planes(self)

    def save(self, path: PathLike) -> Path:
        """Write NetCDF, with a group for each population and, inside it, one for each curve."""
        groups = {"/": xr.Dataset(attrs=self.attrs)}
        for name, region in self.regions.items():
            groups[name] = self.predictions[name]
            for number, curve in enumerate([*region.edges, *(line for _, line in region.iso_rates)], 1):
                columns = dict(J=curve.values[:, 0], G=curve.values[:, 1], period=curve.periods)
                groups[f"{name}/curve{number}"] = xr.Dataset(
                    {key: ("row", column) for key, column in columns.items()},
                    attrs={"kind": curve.kind.value},
                )
        return write_netcdf(xr.DataTree.from_dict(groups), path, "conductance planes")


def planes_of(
    diagrams: Mapping[str, Diagram],
    gathered: Mapping[str, xr.Dataset],
    attrs: dict[str, Any],
    title: str,
    progress: Report | None,
    overview: float = _LEAST_RANGE,
) -> Planes:
    """From each population's diagram and its `Inputs` over `condition`. Regions go up to `overview`."""
    report = progress or (lambda fraction, text: None)
    regions, predictions = {}, {}
    for done, (name, inputs) in enumerate(gathered.items()):
        diagram = diagrams[name]
        report(done / len(gathered), f"Rates of the {diagram.model.name} model")
        rates = rate_map(diagram.model, max(1.001 * float(inputs["G"].max()), _LEAST_RANGE))
        if share := rates.unexplained(inputs["G"].values, inputs["J"].values):
            message = (
                f"{100 * share:.2g}% of the input of {name} lies where no steady rate was "
                "found, as in irregular firing. The rate predicted there is too low."
            )
            warnings.warn(message, DynalyzeWarning, stacklevel=3)
        predictions[name] = predict(inputs, steady_rates(diagram), rates).assign(inputs[["path_G", "path_J"]])
        report((done + 0.5) / len(gathered), f"Curves of the {diagram.model.name} model")
        regions[name] = firing_region(diagram.model, max(1.2 * float(inputs["path_G"].max()), overview))
    return Planes(regions, predictions, attrs, title)


def conductance_planes(runs: Runs, progress: Report | None = None) -> Planes:
    """Where each population's cell fires in conductance and current, and its rates predicted from its input.

    Args:
        runs: A run, or several by name. They must hold `i_assemble`, `g_exc`, `g_inh`, and the voltage that
            takes the input.
        progress: Called with the fraction done and a description.
    """
    named = conditions(runs)
    first = next(iter(named.values()))
    if len({(run.duration, run.bin) for run in named.values()}) > 1:
        raise DynalyzeError("Runs in one plane need the same duration and the same bin.")
    require_length(first.duration)
    label, diagrams, gathered = xr.DataArray(list(named), dims="condition", name="condition"), {}, {}
    for name in drawable(first):
        groups = [run[name] for run in named.values()]
        current, cell = input_of(groups[0]), cell_model(groups[0])
        cell = cell.replace(input=current, units={**cell.units, "t": "ms"})
        gathered[name] = xr.concat([Inputs.of(cell, cells) for cells in groups], label)
        if averaged := averaged_parameters(groups[0]):
            message = f"The cells of {name} differ in {', '.join(averaged)}. The prediction uses the mean."
            warnings.warn(message, DynalyzeWarning, stacklevel=2)
        ends = [*input_span(groups), *default_span(cell, current, connected=True)]
        diagrams[name] = whole_diagram(cell, current, (min(ends), max(ends)))
    return planes_of(diagrams, gathered, {}, Planes.title, progress)
