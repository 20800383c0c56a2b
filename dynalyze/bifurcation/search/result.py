"""A whole bifurcation diagram."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dynalyze.bifurcation.contents import Contents
from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Equilibrium, Kind, SpecialPoint
from dynalyze.bifurcation.results import Result, checked_value, points_table
from dynalyze.bifurcation.search.regimes import Regime, regimes
from dynalyze.bifurcation.system import Span
from dynalyze.continuation.problem import Array
from dynalyze.symbolic.model import Model
from dynalyze.tables import Table

if TYPE_CHECKING:
    from dynalyze.neuro.firing import FICurve


def same_orbit(a: Orbit, b: Orbit, tolerance: float) -> bool:
    """Whether two orbits agree in period and in the mean and spread of each state, whatever their phase."""
    means = [meshes.mean(orbit.mesh, orbit.pieces) for orbit in (a, b)]
    spreads = [
        np.sqrt(meshes.mean(o.mesh, (o.pieces - mean) ** 2)) for o, mean in zip((a, b), means, strict=True)
    ]
    size = spreads[0] + 1e-2 * np.abs(means[0]) + 1e-9 * spreads[0].max()
    gaps = np.maximum(np.abs(means[0] - means[1]), np.abs(spreads[0] - spreads[1]))
    return abs(a.period / b.period - 1) < tolerance and bool((gaps <= 10 * tolerance * size).all())


@dataclass(eq=False, repr=False)
class Diagram(Result):
    """Every branch that was found.

    Attributes:
        span: The parameter's range.
        branches: The branches of equilibria. The first passes through the model's guess.
        cycles: The branches of periodic orbits.
        irregular: Values at which simulation found a lasting motion that no branch explains, such as chaos.
        notes: What was not followed, and why.
        interrupted: Whether Ctrl-C cut the work short.
    """

    model: Model
    parameter: str
    span: Span
    branches: list[Branch] = field(default_factory=list)
    cycles: list[OrbitBranch] = field(default_factory=list)
    irregular: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    interrupted: bool = False

    def _sizes(self) -> Array:
        rows = [np.abs(branch.states).max(axis=0) for branch in self.branches]
        sizes = np.max([np.abs(list(self.model.initial.values())), *rows], axis=0)
        return sizes + 1e-9 * sizes.max() + 1e-300

    def is_same(self, a: SpecialPoint, b: SpecialPoint) -> bool:
        """Whether two points, reached along different branches, are one."""
        width = self.span[1] - self.span[0]
        if a.kind is not b.kind or abs(a.value - b.value) > 3 * (a.error + b.error) + 1e-7 * width:
            return False
        if a.orbit and b.orbit and a.kind not in (Kind.SNIC, Kind.HOMOCLINIC):
            return same_orbit(a.orbit, b.orbit, 2e-3)
        if a.kind is Kind.HOMOCLINIC:
            return a is b  # mirror-image loops share their saddle
        gaps = np.abs(np.subtract(list(a.state.values()), list(b.state.values())))
        is_near = (gaps <= 1e-5 * self._sizes()).all()
        return bool(is_near and np.isclose(a.omega or 0, b.omega or 0, atol=0))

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
        """The intervals of rest, oscillation and bistability, in order."""
        marks = [point.value for point in self.points]
        return regimes(self.span, self.branches, self.cycles, marks, self.irregular)

    def at(self, value: float) -> list[Equilibrium | Orbit]:
        """Every solution at exactly this value of the parameter: the equilibria, then the orbits."""
        value = checked_value(value, self.parameter, self.span)
        found: list[Equilibrium] = []
        for solution in (solution for branch in self.branches for solution in branch.at(value)):
            x = np.array(list(solution.state.values()))
            if not any(
                (np.abs(x - list(other.state.values())) < 1e-7 * self._sizes()).all() for other in found
            ):
                found.append(solution)
        return [*found, *(orbit for branch in self.cycles for orbit in branch.at(value))]

    def fi_curve(self) -> "FICurve":
        """The firing rate along the stable orbits, and the excitability class."""
        from dynalyze.neuro.firing import fi_curve

        return fi_curve(self)

    def contents(self) -> Contents:
        parts = [branch.part() for branch in (*self.branches, *self.cycles)]
        return Contents(parts, self.points, self.notes, self.span, self.regimes)

    def tables(self) -> list[Table]:
        low, high = self.span
        counts = f"branches: {len(self.branches)} of equilibria, {len(self.cycles)} of orbits"
        title = f"{self.model.name}, {self.parameter} from {low:g} to {high:g}; {counts}"
        rows = [
            [r.kind, f"{r.low:.7g}", f"{r.high:.7g}", str(r.equilibria), str(r.orbits)] for r in self.regimes
        ]
        return [
            points_table(title, self.points),
            Table("", ["regime", "from", "to", "stable equilibria", "stable orbits"], rows),
            *(Table(note, [], []) for note in self.notes),
        ]
