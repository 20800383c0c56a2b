"""What branches, curves and diagrams have in common."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dynalyze.bifurcation.contents import Contents, Part
from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.continuation.stops import Stop
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.files import PathLike
from dynalyze.symbolic.model import Model
from dynalyze.tables import Columns, Table, Tabulated

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


def points_table(title: str, points: Sequence[SpecialPoint]) -> Table:
    """One row for each point."""
    names = [name for point in points[:1] for name in (point.parameter, point.second) if name]
    rows = [
        [
            p.kind.label,
            *(f"{p.parameters[name]:.10g}" for name in names),
            f"{p.error:.0e}",
            ", ".join(p.remarks),
        ]
        for p in points
    ]
    return Table(title, ["point", *names, "error", ""], rows)


def warn_if_premature(stops: Iterable[Stop]) -> None:
    """A branch that was cut short must not pass for a whole one."""
    for message in dict.fromkeys(stop.message for stop in stops if stop.is_premature):
        warnings.warn(f"The branch is incomplete. {message}", DynalyzeWarning, stacklevel=3)


def checked_value(value: float, parameter: str, span: tuple[float, float]) -> float:
    """The argument of `at`. Outside the range nothing was computed, and "no solution" would mislead."""
    if not (math.isfinite(value) and span[0] <= value <= span[1]):
        raise DynalyzeError(
            f"{parameter}={value:g} is outside the range computed, {span[0]:g} to {span[1]:g}."
        )
    return float(value)


class Result(Tabulated):
    """Special points of a model, with ways to show and keep them."""

    model: Model
    parameter: str
    points: list[SpecialPoint]

    @abstractmethod
    def contents(self) -> Contents:
        """What figures, tables and pages show of it."""

    def __getstate__(self) -> dict[str, object]:
        # Cached numerics hold compiled code, which belongs to one process.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def plot(self, ax: "Axes | None" = None, y: str | None = None, **options: Any) -> "Axes":
        """Draw it. `y` is a state, a definition, an expression, "period" or "frequency"."""
        from dynalyze.plotting.results import plot_result

        return plot_result(self, ax, y, **options)

    def to_dataset(self, columns: Columns = ()) -> "xr.Dataset":
        """The solutions, one row each. `columns` adds definitions, expressions or "frequency"."""
        from dynalyze.formats.results import to_dataset

        return to_dataset(self, columns)

    def save(self, path: PathLike, columns: Columns = ()) -> Path:
        """Write NetCDF (.nc), which `dz.open` restores whole, or a table (.csv)."""
        from dynalyze.formats.results import save_result

        return save_result(self, path, columns)

    def to_html(self, path: PathLike | None = None) -> Any:
        """An interactive page that works offline, written to `path` if one is given."""
        from dynalyze.explorer import to_html

        return to_html(self, path)


class Followed(Result):
    """A result that is one curve, with a reason for stopping at each end."""

    stops: tuple[Stop, Stop]

    @property
    def stop(self) -> Stop:
        """Of the two ends, the one more worth knowing about."""
        return max(reversed(self.stops), key=lambda stop: stop.gravity)

    @abstractmethod
    def part(self) -> Part:
        """The curve as rows."""

    def contents(self) -> Contents:
        return Contents([self.part()], self.points, list(dict.fromkeys(stop.message for stop in self.stops)))

    def _ends(self) -> Table:
        return Table(" ".join(dict.fromkeys(stop.message for stop in self.stops)), [], [])
