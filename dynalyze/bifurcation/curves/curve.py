"""A curve in two parameters."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dynalyze.bifurcation.contents import Part
from dynalyze.bifurcation.forcing import forcing_period
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.results import Followed, checked_value, points_table
from dynalyze.bifurcation.system import Span, System
from dynalyze.continuation.driver import Path
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Stop
from dynalyze.symbolic.model import Model
from dynalyze.tables import Table

if TYPE_CHECKING:
    from dynalyze.bifurcation.orbits.orbit import Orbit


class CurveKind(StrEnum):
    """What holds all along a curve. Each member but the last equals the `Kind` of the same name."""

    FOLD = "fold"
    HOPF = "hopf"
    BRANCH = "branch"
    SNIC = "snic"
    CYCLE_FOLD = "cycle_fold"
    PERIOD_DOUBLING = "period_doubling"
    TORUS = "torus"
    HOMOCLINIC = "homoclinic"
    FIXED_PERIOD = "fixed_period"

    @property
    def label(self) -> str:
        """The kind in words."""
        return "fixed period" if self is CurveKind.FIXED_PERIOD else Kind(self.value).label


@dataclass(eq=False, repr=False)
class Curve(Followed):
    """Solutions in order along a curve in two parameters. The special points are among the rows.

    Attributes:
        ranges: The range of each of the two parameters.
        kind: What holds along the curve. Its value as text is accepted too.
        values: `parameter` and `second`, shape (rows, 2).
        states: The equilibrium, or a point of the orbit, shape (rows, states).
        periods: Of the orbit, or of those born at a Hopf point, shape (rows,). NaN on a fold curve, and
            infinite where a Hopf curve ends at a Bogdanov-Takens point. On a homoclinic curve, the
            length of the window of time that the loop is cut to; `states` is then the saddle.
        criticality: "supercritical", "subcritical" or "degenerate" for each row of a Hopf curve, else None.
        points: The points of codimension two, in order along the curve.
        stops: Why the curve ends at its first row and at its last.
        orbits: One for each row of a curve of cycles, else empty.
    """

    model: Model
    parameter: str
    second: str
    ranges: dict[str, Span]
    kind: CurveKind
    values: Array
    states: Array
    periods: Array
    criticality: list[str | None]
    points: list[SpecialPoint]
    stops: tuple[Stop, Stop]
    orbits: "list[Orbit]" = field(default_factory=list)

    @classmethod
    def from_path(cls, system: System, kind: CurveKind, path: Path, **others: Any) -> Self:
        """`others` are the fields that differ from those of a plain curve of equilibria."""
        count, ends = len(others.get("values", path.nodes)), {"points": path.special, "stops": path.stops}
        fields = {"periods": np.full(count, np.nan), "criticality": [None] * count, **ends, **others}
        if "values" not in fields:
            fields["values"] = np.array([node.u[-2:] for node in path.nodes])
        if "states" not in fields:
            fields["states"] = system.expand(np.array([node.u[: system.size] for node in path.nodes]))
        return cls(system.source, system.free[0], system.free[1], dict(system.ranges), kind, **fields)

    def __post_init__(self) -> None:
        self.kind = CurveKind(self.kind)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def _system(self) -> System:
        forcing = forcing_period(self.model, self.orbits[0].forcing_period) if self.orbits else None
        return System(
            self.model, {name: self.ranges[name] for name in (self.parameter, self.second)}, None, forcing
        )

    def __getitem__(self, row: int) -> "SpecialPoint | Orbit":
        """A row as a point of the curve's own kind, or as an orbit on a curve of fixed period."""
        from dynalyze.bifurcation.curves.sampling import at_row

        return at_row(self._system, self, range(len(self))[row])

    def at(self, value: float) -> "list[SpecialPoint | Orbit]":
        """Every point of the curve at exactly this value of the second parameter, as `curve[row]` gives."""
        from dynalyze.bifurcation.curves.sampling import at_value

        return at_value(self._system, self, checked_value(value, self.second, self.ranges[self.second]))

    def part(self) -> Part:
        varied = dict(zip((self.parameter, self.second), self.values.T, strict=True))
        rows = (self.states, self.orbits, self.periods)
        return Part(
            self.model, varied, self.points, self.stops, *rows, criticality=self.criticality, kind=self.kind
        )

    def tables(self) -> list[Table]:
        extents = (
            f"{name} from {column.min():.6g} to {column.max():.6g}"
            for name, column in zip((self.parameter, self.second), self.values.T, strict=True)
        )
        title = f"Curve ({self.kind.label}) of {self.model.name}, {', '.join(extents)}"
        return [points_table(title, self.points), self._ends()]
