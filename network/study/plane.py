"""The runs of Fig. 3 in the conductance plane, and how well each picture predicts the cells' rates."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.files import PathLike
from dynalyze.formats.netcdf import write_netcdf
from dynalyze.tables import Table, Tabulated
from network.analysis.plane_region import Region, firing_region, rate_map, steady_rates
from network.analysis.prediction import PREDICTORS, predict
from network.study.fig3 import Fig3, Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_RANGE, _OVERVIEW = 0.02, 1.5  # mS/cm²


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
            "Sound",
            "I_assemble diagram",
            "Conductance plane",
            "Baseline: the cell's mean rate",
        ]
        return Table(title, headings, rows)

    def tables(self) -> list[Table]:
        return [self.table()]

    def plot(self) -> "Figure":
        """Draw the planes and the predictions."""
        from network.study.plane_figure import draw_planes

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


def conductance_planes(result: Fig3, progress: Report | None = None) -> Planes:
    """Each cell's firing region, and its rate predicted both ways, from `fig3(..., keep_inputs=True)`."""
    if not (isinstance(result, Fig3) and result.inputs):
        raise DynalyzeError("The conductance planes need the result of fig3(..., keep_inputs=True).")
    report = progress or (lambda fraction, text: None)
    regions, predictions = {}, {}
    for done, (name, inputs) in zip((0.0, 0.5), result.inputs.items(), strict=True):
        diagram = result.diagrams[name]
        report(done, f"Rates of the {diagram.model.name} model")
        rates = rate_map(diagram.model, max(1.001 * float(inputs["G"].max()), _LEAST_RANGE))
        if share := rates.unexplained(inputs["G"].values, inputs["J"].values):
            message = (
                f"{100 * share:.2g}% of the input of {name} lies where no steady rate was "
                "found, as in irregular firing. The rate predicted there is too low."
            )
            warnings.warn(message, DynalyzeWarning, stacklevel=2)
        predictions[name] = predict(inputs, steady_rates(diagram), rates).assign(inputs[["path_G", "path_J"]])
        report(done + 0.25, f"Curves of the {diagram.model.name} model")
        regions[name] = firing_region(diagram.model, max(1.2 * float(inputs["path_G"].max()), _OVERVIEW))
    return Planes(regions, predictions, result.attrs)
