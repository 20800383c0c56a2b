"""A whole bifurcation diagram."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dynalyze.bifurcation.contents import Contents
from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.forcing import forcing_period
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Equilibrium, Kind, SpecialPoint
from dynalyze.bifurcation.results import Result, checked_value
from dynalyze.bifurcation.search.attractors import Attractor, Tally
from dynalyze.bifurcation.search.lookup import attractors_at
from dynalyze.bifurcation.search.pieces import same_orbit
from dynalyze.bifurcation.search.regimes import Regime, regimes, stable_intervals
from dynalyze.bifurcation.search.summary import summary, thinned
from dynalyze.bifurcation.system import Span, System
from dynalyze.symbolic.model import Model
from dynalyze.tables import Table

if TYPE_CHECKING:
    from dynalyze.neuro.firing import FICurve


_WIDE = 0.05  # of the range
# At these an attractor can change without changing the regime, which matters if it is widespread.
_RESHAPING = (Kind.PERIOD_DOUBLING, Kind.BRANCH, Kind.FOLD, Kind.HOPF, Kind.CORNER)


@dataclass(eq=False, repr=False)
class Diagram(Result):
    """Every branch that was found.

    Attributes:
        span: The parameter's range.
        branches: The branches of equilibria. The first passes through the model's guess.
        cycles: The branches of periodic orbits.
        irregular: Values at which simulation found chaos or a torus.
        notes: What was not followed, and why.
        interrupted: Whether Ctrl-C cut the work short.
        simulated: The attractors that simulation found on no branch, by rising value.
        census: For each value at which trajectories were started, how many, and how they ended.
        bounds: The limits on states that were kept to, those of concentrations included.
        forcing_period: That of the model's forcing, as text.
    """

    model: Model
    parameter: str
    span: Span
    branches: list[Branch] = field(default_factory=list)
    cycles: list[OrbitBranch] = field(default_factory=list)
    irregular: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    interrupted: bool = False
    simulated: list[Attractor] = field(default_factory=list)
    census: list[Tally] = field(default_factory=list)
    bounds: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    forcing_period: str | None = None

    @cached_property
    def _system(self) -> System:
        period = forcing_period(self.model, self.forcing_period)
        return System(self.model, {self.parameter: self.span}, self.bounds, forcing_period=period)

    def _is_near(self, a: Mapping[str, float], b: Mapping[str, float], tolerance: float) -> bool:
        x, y = self._system.restrict(a), self._system.restrict(b)
        return bool((np.abs(x - y) <= tolerance * self._system.state_sizes(x)).all())

    def is_same(self, a: SpecialPoint, b: SpecialPoint) -> bool:
        """Whether two points, reached along different branches, are one."""
        if a.kind is not b.kind:
            return False
        size = self._system.parameter_sizes([a.value])[0]
        if abs(a.value - b.value) > 3 * (a.error + b.error) + 1e-7 * size:
            return False
        if a.orbit and b.orbit and a.period:
            return same_orbit(a.orbit, b.orbit, 2e-3)
        if a.kind is Kind.HOMOCLINIC:
            return a is b  # mirror-image loops share their saddle
        return bool(self._is_near(a.state, b.state, 1e-5) and np.isclose(a.omega or 0, b.omega or 0, atol=0))

    @property
    def points(self) -> list[SpecialPoint]:  # type: ignore[override]
        """The special points of all branches, each once, by rising value."""
        found: list[SpecialPoint] = []
        for branch in (*self.branches, *self.cycles):
            found += [
                point for point in branch.points if not any(self.is_same(point, other) for other in found)
            ]
        return sorted(found, key=lambda point: point.value)

    @property
    def regimes(self) -> list[Regime]:
        """The intervals of rest, oscillation, irregular motion and bistability, in order."""
        return regimes(self)

    @property
    def key_points(self) -> list[SpecialPoint]:
        """The few points that bound regimes, or at which a widespread attractor changes."""
        lines: list[Branch | OrbitBranch] = [*self.branches, *self.cycles]
        stretches = [pair for line in lines for pair in stable_intervals(line)]
        edges, width = (
            [(regime.high, regime.errors[1]) for regime in self.regimes[:-1]],
            self.span[1] - self.span[0],
        )
        ends = [
            edge.point
            for low, high in stretches
            for edge in (low, high)
            if edge.point
            and (
                any(abs(edge.value - value) <= edge.error + error for value, error in edges)
                or (edge.point.kind in _RESHAPING and high.value - low.value > _WIDE * width)
            )
        ]
        found = [point for point in self.points if any(self.is_same(point, end) for end in ends)]
        snics = [replace(point, kind=Kind.FOLD) for point in found if point.kind is Kind.SNIC]
        return thinned([point for point in found if not any(self.is_same(point, snic) for snic in snics)])

    def equilibria_at(self, value: float) -> list[Equilibrium]:
        """The equilibria of `at`."""
        found: list[Equilibrium] = []
        for solution in (solution for branch in self.branches for solution in branch.at(value)):
            if not any(self._is_near(solution.state, other.state, 1e-7) for other in found):
                found.append(solution)
        return found

    def at(self, value: float) -> list[Equilibrium | Orbit]:
        """Every solution on a branch at exactly this value: the equilibria, then the orbits."""
        value = checked_value(value, self.parameter, self.span)
        return [*self.equilibria_at(value), *(orbit for branch in self.cycles for orbit in branch.at(value))]

    def attractors(self, value: float) -> list[Attractor]:
        """What trajectories can settle on at exactly this value, whether continued or only simulated.

        Those on no branch are simulated anew, from the attractors at the census's nearest values.
        """
        value = checked_value(value, self.parameter, self.span)
        with np.errstate(all="ignore"):
            rests = [rest for rest in self.equilibria_at(value) if rest.stable]
            return attractors_at(self._system, self, value, rests)

    def fi_curve(self) -> "FICurve":
        """The firing rate along the stable orbits, and the excitability class."""
        from dynalyze.neuro.firing import fi_curve

        return fi_curve(self)

    def contents(self) -> Contents:
        parts = [branch.part() for branch in (*self.branches, *self.cycles)]
        return Contents(parts, self.key_points, self.notes, self.span, self.regimes, self.simulated)

    def tables(self, everything: bool = False) -> list[Table]:
        """The regimes and the points that bound them, in a page; or with `everything`, all of both."""
        low, high = self.span
        title = f"{self.model.name}, {self.parameter} from {low:g} to {high:g}"
        return summary(title, self, self.points, self.points if everything else self.key_points, everything)
