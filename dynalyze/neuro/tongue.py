"""An Arnold tongue three ways: simulated, continued, and predicted from the phase response."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dynalyze.bifurcation.curves.follow import Curve
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.files import PathLike
from dynalyze.neuro.forcing import Forcing
from dynalyze.neuro.locking import LONGEST_PATTERN
from dynalyze.neuro.tongue_edges import Border, borders, crossings_of, follow_edges
from dynalyze.tables import Table, Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Tongue(Tabulated):
    """Where a forced model fires `ratio[0]` spikes in every `ratio[1]` cycles of the forcing.

    Attributes:
        map: The result of `locking_map`, with `inside` for the points that lock at this ratio.
        edges: Curves of folds and period doublings of the locked orbit, in frequency and amplitude.
        tip: The frequency at which the tongue starts, if the unforced model oscillates.
        slopes: For weak forcing the edges are at tip + slopes·amplitude, by the phase response.
        notes: What is missing, and why.
    """

    forcing: Forcing
    ratio: tuple[int, int]
    map: xr.Dataset
    edges: list[Curve]
    tip: float | None
    slopes: Array | None
    notes: list[str]

    @property
    def title(self) -> str:
        """The ratio and the model, in words."""
        return f"The {self.ratio[0]}:{self.ratio[1]} tongue of {self.forcing.model.name}"

    @property
    def borders(self) -> list[Border]:
        """Each place where a row of the map enters or leaves the tongue, and its distance from an edge."""
        return borders(self.map["inside"], self.edges)

    @property
    def mismatch(self) -> float:
        """The farthest that a border of the map lies from a continued edge, in grid cells. At best 0.5."""
        return max((border.distance for border in self.borders), default=math.nan) if self.edges else math.nan

    def to_dict(self) -> dict[str, Any]:
        """For each amplitude: the locked frequencies of the map, the continued edges and the prediction."""
        frequencies, rows = self.map[self.forcing.frequency].values, []
        for amplitude, inside in zip(
            self.map[self.forcing.amplitude].values, self.map["inside"].values, strict=True
        ):
            runs = itertools.groupby(range(len(inside)), key=inside.__getitem__)
            rows.append(
                {
                    "amplitude": float(amplitude),
                    "simulated": [frequencies[list(run)][[0, -1]].tolist() for is_in, run in runs if is_in],
                    "continued": crossings_of(self.edges, amplitude).tolist(),
                    "predicted": [] if self.slopes is None else (self.tip + self.slopes * amplitude).tolist(),  # type: ignore[operator]
                }
            )
        return {"ratio": self.ratio, "tip": self.tip, "mismatch": self.mismatch, "rows": rows}

    def table(self) -> Table:
        """The edges at each amplitude."""
        rows = [
            [
                f"{row['amplitude']:.4g}",
                ", ".join(f"{low:.4g} to {high:.4g}" for low, high in row["simulated"]) or "none",
                *(", ".join(f"{edge:.5g}" for edge in row[key]) or "-" for key in ("continued", "predicted")),
            ]
            for row in self.to_dict()["rows"]
        ]
        title = f"{self.title} in {self.forcing.frequency}"
        if math.isfinite(self.mismatch):
            title += f". The map's borders lie within {self.mismatch:.2f} grid cells of the continued edges"
        headings = [
            self.forcing.amplitude,
            "locked in simulation",
            "continued edges",
            "by the phase response",
        ]
        return Table(title, headings, rows)

    def tables(self) -> list[Table]:
        return [self.table()]

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the map, the edges and the prediction. `style` is that of the edges."""
        from dynalyze.plotting.tongue import plot_tongue

        return plot_tongue(self, ax, **style)

    def save(self, path: PathLike) -> Path:
        """Write the map as NetCDF, with a group for each edge."""
        from dynalyze.formats.netcdf import write_netcdf

        attrs = {
            "ratio": list(self.ratio),
            "tip": self.tip,
            "slopes": self.slopes,
            "notes": " ".join(self.notes),
        }
        groups = {"/": xr.Dataset(attrs={k: v for k, v in attrs.items() if v is not None}), "map": self.map}
        for number, edge in enumerate(self.edges, 1):
            columns = {edge.parameter: ("row", edge.values[:, 0]), edge.second: ("row", edge.values[:, 1])}
            groups[f"edge{number}"] = xr.Dataset(columns, attrs={"kind": edge.kind.value})
        return write_netcdf(xr.DataTree.from_dict(groups), path, "tongue")


def checked_ratio(ratio: Any) -> tuple[int, int]:
    """Spikes and cycles, as whole numbers."""
    parts = tuple(ratio) if np.iterable(ratio) else ()
    if (
        not (len(parts) == 2 and all(isinstance(n, Integral) and int(n) > 0 for n in parts))
        or parts[1] > LONGEST_PATTERN
    ):
        raise DynalyzeError(
            f"The ratio is spikes and cycles: whole numbers from 1, with up to {LONGEST_PATTERN} cycles."
        )
    return int(parts[0]), int(parts[1])


def tongue_of(
    forcing: Forcing, ratio: tuple[int, int], found: xr.Dataset, report: Callable[[float, str], object]
) -> Tongue:
    """Pick one tongue out of a map of locking and, if nothing switches, continue and predict its edges."""
    spikes, periods = ratio
    middle, strongest = float(found[forcing.frequency].median()), float(found[forcing.amplitude].max())
    found["inside"] = (found["spikes"] == spikes) & (found["cycles"] == periods)

    notes, edges, weak = [], [], None
    if forcing.model.structure.kernels.switch_count:
        notes.append("The model switches abruptly, so the tongue is only simulated.")
    else:
        report(0.0, "The phase response")
        weak = forcing.weak_tongue(middle, 1e-5 * strongest, spikes, periods)
        report(0.15, "Following the edges")
        edges = follow_edges(forcing, found["inside"])
        every = borders(found["inside"], edges)
        if stray := sum(border.distance > 1 for border in every):
            notes.append(
                f"{stray} of the map's {len(every)} borders lie over one grid cell from any continued edge. "
                "Locking can also end at a torus or a grazing, be lost to another attractor, or be slow."
            )
    if not found["inside"].any():
        notes.append(f"No point of the map locks {spikes}:{periods}. Change the ranges, or refine the grid.")
    for note in notes:
        warnings.warn(note, DynalyzeWarning, stacklevel=3)
    tip, slopes = weak or (None, None)
    return Tongue(forcing, ratio, found, edges, tip, slopes, notes)
