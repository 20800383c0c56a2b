"""A map of regimes in two parameters."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dynalyze.bifurcation.contents import Contents
from dynalyze.bifurcation.curves.curve import Curve
from dynalyze.bifurcation.maps.plane import Plane, shading
from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.bifurcation.results import Result, checked_value, points_table
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.system import Span
from dynalyze.symbolic.model import Model
from dynalyze.tables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAME_PLACE = 1e-5  # of the ranges


def is_same(plane: Plane, a: SpecialPoint, b: SpecialPoint) -> bool:
    """Whether two points are of one kind and in one place. Mirror images under a symmetry count once."""
    places = plane.placed([[point.parameters[name] for name in plane.ranges] for point in (a, b)])
    return a.kind is b.kind and np.ptp(places, axis=0).max() < _SAME_PLACE


@dataclass(eq=False, repr=False)
class RegimeMap(Result):
    """Every curve that was found in two parameters, and what the model does between them.

    Attributes:
        ranges: The range of `parameter`, which is horizontal, and of `second`.
        curves: The curves of bifurcations, each once.
        slices: The diagrams in one parameter from which the curves were started and the regimes are read.
        notes: What was not followed, and why.
    """

    model: Model
    parameter: str
    second: str
    ranges: dict[str, Span]
    curves: list[Curve] = field(default_factory=list)
    slices: list[Diagram] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def plane(self) -> Plane:
        """The two ranges, cut into cells."""
        return Plane({name: self.ranges[name] for name in (self.parameter, self.second)})

    @property
    def points(self) -> list[SpecialPoint]:  # type: ignore[override]
        """The points at which curves meet or change, each once."""
        found: list[SpecialPoint] = []
        for point in (point for curve in self.curves for point in curve.points):
            if not any(is_same(self.plane, point, other) for other in found):
                found.append(point)
        return sorted(found, key=lambda point: point.value)

    @cached_property
    def _regimes(self) -> NDArray[np.str_]:
        return shading(self.plane, self.curves, self.slices).regimes

    @property
    def regimes(self) -> NDArray[np.str_]:
        """The regime of each cell in words, shape (300, 300): by the first parameter, then by the second."""
        return self._regimes

    def regime(self, value: float, second: float) -> str:
        """The regime of the cell that holds these values. Within a cell or two of a curve it may be off."""
        pairs = zip((value, second), self.plane.ranges.items(), strict=True)
        return str(self.regimes[tuple(self.plane.cells([checked_value(v, *entry) for v, entry in pairs]))])

    def contents(self) -> Contents:
        parts = [curve.part() for curve in self.curves]
        regions = (self.regimes, self.ranges[self.second])
        return Contents(parts, self.points, self.notes, self.ranges[self.parameter], regions=regions)

    def plot(self, ax: "Axes | None" = None, y: str | None = None, **options: Any) -> "Axes":
        """Draw the curves over the shaded regimes. The options are those of a curve's `plot`."""
        from dynalyze.plotting.regime_map import plot_regime_map

        return plot_regime_map(self, ax, y, **options)

    def tables(self) -> list[Table]:
        spans = ", ".join(
            f"{name} from {low:g} to {high:g}" for name, (low, high) in self.plane.ranges.items()
        )
        names, counts = np.unique(self.regimes, return_counts=True)
        shares = [[str(names[i]), f"{counts[i] / counts.sum():.1%}"] for i in np.argsort(-counts)]
        curves = [
            [
                curve.kind.label,
                *(f"{low:.6g} to {high:.6g}" for low, high in np.sort(curve.values.T)[:, [0, -1]]),
            ]
            for curve in self.curves
        ]
        return [
            Table(f"{self.model.name}, {spans}", ["regime", "share of the map"], shares),
            Table(
                "Curves" if curves else "No bifurcation was found.",
                ["curve", self.parameter, self.second],
                curves,
            ),
            *([points_table("Points", self.points)] if self.points else []),
            *(Table(note, [], []) for note in self.notes),
        ]
