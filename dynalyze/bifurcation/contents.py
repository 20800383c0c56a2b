"""The one shape in which tables, figures and the explorer read any result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dynalyze.bifurcation.points import SpecialPoint, rate_unit
from dynalyze.continuation.stops import Stop
from dynalyze.integration.trajectory import Trajectory
from dynalyze.symbolic.model import Model

if TYPE_CHECKING:
    from dynalyze.bifurcation.curves.curve import CurveKind
    from dynalyze.bifurcation.orbits.orbit import Orbit
    from dynalyze.bifurcation.search.attractors import Attractor
    from dynalyze.bifurcation.search.regimes import Regime


def is_period(model: Model, quantity: str) -> bool:
    """Whether it is the period or the frequency of orbits. A model's own name comes first."""
    own = {*model.states, *model.parameters, *model.definitions}
    return quantity in ("period", "frequency") and quantity not in own


def timing(model: Model, quantity: str, periods: Any) -> NDArray[np.float64]:
    """Periods as they are, or as frequencies."""
    periods = np.asarray(periods, float)
    return periods if quantity == "period" else rate_unit(model)[0] / periods


def unit_of(model: Model, quantity: str) -> str:
    """Empty if it is not known."""
    if not is_period(model, quantity):
        return model.units.get(quantity, "")
    return model.units.get("t", "") if quantity == "period" else rate_unit(model)[1]


def along(
    model: Model, quantity: str, states: NDArray[np.float64], varied: Mapping[str, Any]
) -> NDArray[np.float64]:
    """A name or an expression at rows of states, each with its own values of some parameters."""
    return Trajectory(model, np.zeros(len(states)), states, inputs=varied)[quantity]


@dataclass(frozen=True, eq=False)
class Part:
    """Solutions in order along one line, a row for each. What a kind of line does not have is left out.

    Attributes:
        varied: Each parameter that varies, with its values. The first is the horizontal axis.
        points: The special points on the line.
        stops: Why it ends at its first row and at its last.
        states: The equilibria, shape (rows, states), or else
        orbits: the orbits.
        periods: Of the orbits, or of those that are born here.
        stable: True, False or None (unknown).
        eigenvalues: Of the equilibria, where they were kept.
        criticality: Along a curve of Hopf points.
        kind: What holds all along a curve in two parameters.
        origin: The point of another line at which the first row was born.
        limits: The points that lie beyond the first row (0) and the last (-1), at infinite period.
        at: Gives the line's solutions at any value of its one parameter, in order along it.
    """

    model: Model
    varied: Mapping[str, NDArray[np.float64]]
    points: Sequence[SpecialPoint]
    stops: tuple[Stop, Stop]
    states: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 0)))
    orbits: "Sequence[Orbit]" = ()
    periods: NDArray[np.float64] | None = None
    stable: Sequence[bool | None] | None = None
    eigenvalues: Sequence[NDArray[np.complex128]] | NDArray[np.complex128] | None = None
    criticality: Sequence[str | None] | None = None
    kind: "CurveKind | None" = None
    origin: SpecialPoint | None = None
    limits: Mapping[int, SpecialPoint] = field(default_factory=dict)
    at: Callable[[float], Sequence[Any]] | None = None

    @property
    def parameter(self) -> str:
        """The first parameter."""
        return next(iter(self.varied))

    @property
    def x(self) -> NDArray[np.float64]:
        """The values of the first parameter."""
        return self.varied[self.parameter]

    @property
    def stabilities(self) -> list[str]:
        """The stability of each row in a word, or nothing where the line has none."""
        words = {True: "stable", False: "unstable", None: "unknown"}
        return [words[stable] for stable in self.stable or ()]

    @property
    def solution(self) -> str:
        """What a row is."""
        return "orbit" if self.orbits else "equilibrium"

    def __len__(self) -> int:
        return len(self.x)

    def row_of(self, point: SpecialPoint) -> int:
        """The row that is, or is nearest to, a special point."""
        for end, known in ((0, self.origin), *self.limits.items()):
            if known is point:
                return end % len(self)
        columns, target = list(self.varied.values()), [point.parameters[name] for name in self.varied]
        if len(columns) == 1 and self.orbits:
            columns.append(np.array([1 / orbit.period for orbit in self.orbits]))
            target.append(1 / (point.period or np.inf))
        elif len(columns) == 1:
            columns += list(self.states.T)
            target += [point.state[name] for name in self.model.states]
        table = np.column_stack(columns)
        sizes = np.ptp(table, axis=0) + 1e-6 * np.abs(table).max(axis=0) + 1e-300
        distances = (np.abs(table - target) / sizes).sum(axis=1)
        # A row at the point's very value comes first: a doubled orbit ends at twice the point's period.
        return int(np.lexsort([distances, self.x != target[0]])[0])


@dataclass(frozen=True, eq=False)
class Contents:
    """All that a result shows.

    Attributes:
        parts: Its lines.
        key_points: The points that a figure labels unless it is told otherwise.
        notes: What a reader should know of how far it goes.
        span: The range that a search covered. None for a single line, which is as long as it is.
        regimes: The intervals of that range.
        simulated: Attractors that lie on no line, because they were only simulated.
        regions: Of a map: the regime of each cell, by the first parameter and then the second, and the
            second's range.
    """

    parts: Sequence[Part]
    key_points: Sequence[SpecialPoint]
    notes: Sequence[str]
    span: tuple[float, float] | None = None
    regimes: "Sequence[Regime]" = ()
    simulated: "Sequence[Attractor]" = ()
    regions: tuple[NDArray[np.str_], tuple[float, float]] | None = None
