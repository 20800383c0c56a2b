"""The f-I curve and the excitability class, read off the stable orbits."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import SpecialPoint, rate_unit
from dynalyze.bifurcation.search.regimes import stable_runs
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError
from dynalyze.integration.trajectory import voltage_of
from dynalyze.symbolic.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def spikes_per_period(orbit: Orbit) -> int:
    """How often the voltage rises through the middle of its swing: several times in a burst."""
    voltage = orbit[voltage_of(orbit.model)]
    if np.ptp(voltage) <= 1e-9 * np.abs(voltage).max():
        return 1  # at a Hopf point
    is_high = voltage > (voltage.min() + voltage.max()) / 2
    return max(int(np.count_nonzero(is_high[1:] & ~is_high[:-1])), 1)


@dataclass(frozen=True, eq=False, repr=False)
class FICurve:
    """The rate against the parameter. `curve(values)` interpolates it, and is 0 where no orbit is stable.

    Attributes:
        stretches: For each stable stretch of orbits, rising values and the rates there, in `unit`.
        onset: The special point at the lowest value with stable firing, if one is there.
        excitability: Hodgkin's class: 1 if firing starts at a rate of zero, 2 if at a finite one, 3 if
            there is no repetitive firing, and None if its start is not in the range.
    """

    model: Model
    parameter: str
    stretches: list[tuple[Array, Array]]
    unit: str
    onset: SpecialPoint | None
    excitability: int | None

    @property
    def values(self) -> Array:
        """The values of all stretches, one after another."""
        return np.concatenate([np.empty(0), *(values for values, _ in self.stretches)])

    @property
    def rates(self) -> Array:
        """The rates at `values`."""
        return np.concatenate([np.empty(0), *(rates for _, rates in self.stretches)])

    def __call__(self, values: ArrayLike) -> Array:
        """Where several orbits are stable, the fastest counts."""
        from scipy.interpolate import PchipInterpolator

        found = np.zeros(np.shape(values))
        for known, rates in self.stretches:
            # The square of the rate is smooth at a SNIC, where the rate itself is not.
            found = np.fmax(
                found, np.sqrt(np.abs(PchipInterpolator(known, rates**2, extrapolate=False)(values)))
            )
        return found

    def plot(self, ax: "Axes | None" = None, band: bool = False) -> "Axes":
        """Draw it; with `band`, on the gamma band."""
        from dynalyze.plotting.readings import plot_fi_curve

        return plot_fi_curve(self, ax, band=band)

    def __repr__(self) -> str:
        start = (
            f", from the {self.onset.kind.label} at {self.parameter}={self.onset.value:.7g}"
            if self.onset
            else ""
        )
        top = f", up to {self.rates.max():.4g} {self.unit}" if self.stretches else ""
        return f"<f-I curve of {self.model.name}: class {self.excitability or 'unknown'}{start}{top}>"


def _stretches(branch: OrbitBranch, factor: float) -> list[tuple[Array, Array]]:
    found = []
    for rows in stable_runs(branch):
        pairs = [
            (orbit.value, factor * spikes_per_period(orbit) / orbit.period) for orbit in branch.orbits[rows]
        ]
        pairs += [(limit.value, 0.0) for limit in branch.limits_of(rows)]
        values, first = np.unique([value for value, _ in pairs], return_index=True)
        if len(values) > 1:
            found.append((values, np.array([rate for _, rate in pairs])[first]))
    return found


def fi_curve(result: Diagram | OrbitBranch) -> FICurve:
    """The f-I curve of a diagram, or of one branch of orbits."""
    if not isinstance(result, Diagram | OrbitBranch):
        raise DynalyzeError(f"An f-I curve is read off a diagram or orbits, not a {type(result).__name__}.")
    branches = result.cycles if isinstance(result, Diagram) else [result]
    factor, unit = rate_unit(result.model)
    stretches = sorted((s for branch in branches for s in _stretches(branch, factor)), key=lambda s: s[0][0])
    if not stretches:
        return FICurve(result.model, result.parameter, [], unit, None, 3)
    start, rate = stretches[0][0][0], stretches[0][1][0]
    points = [point for branch in branches for point in (*branch.points, branch.origin) if point]
    onset = min(points, key=lambda point: abs(point.value - start), default=None)
    if onset is None or abs(onset.value - start) > 1e-6 * (result.span[1] - result.span[0]):
        return FICurve(result.model, result.parameter, stretches, unit, None, None)
    return FICurve(result.model, result.parameter, stretches, unit, onset, 1 if rate == 0 else 2)
