"""The f-I curve and the excitability class, read off the stable orbits."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dynalyze.bifurcation.idle_events import true_resets
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import SpecialPoint, rate_unit
from dynalyze.bifurcation.search.attractors import Attractor
from dynalyze.bifurcation.search.regimes import Regime, stable_intervals, stable_runs
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError
from dynalyze.integration.simulation import simulate
from dynalyze.symbolic.model import Model
from dynalyze.tables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_EXACT = 1e-4  # of a regime's width: an end with less error is a located point


def _spikes(voltage: Array) -> int:
    """How often one period of the voltage rises through the middle of its swing: several times in a burst."""
    if np.ptp(voltage) <= 1e-9 * np.abs(voltage).max():
        return 1  # at a Hopf point
    is_high = voltage > (voltage.min() + voltage.max()) / 2
    return max(int(np.count_nonzero(is_high & ~np.roll(is_high, 1))), 1)


def spikes_per_period(orbit: Orbit) -> int:
    """The resets, or the turns of an angle, or else the spikes of the model's voltage."""
    if true_resets(orbit.model):
        return len(orbit.spike_times)
    if turned := max(map(abs, orbit.winding), default=0):
        return round(turned / (2 * np.pi) if turned % 1 else turned)
    return _spikes(orbit[orbit.model.voltage])


@dataclass(frozen=True, eq=False, repr=False)
class FICurve:
    """The rate against the parameter. `curve(values)` interpolates it.

    It is 0 where the model can only rest, and NaN where it has no steady rate or its regime is unknown.

    Attributes:
        stretches: For each stable stretch of orbits, rising values and the rates there, in `unit`.
        onset: The special point at the lowest value with stable firing, if one is there.
        excitability: Hodgkin's class: 1 if firing starts at a rate of zero, 2 if at a finite one, 3 if
            there is no repetitive firing, and None if its start is not in the range or is not known.
        gaps: The intervals in which the rate is NaN.
    """

    model: Model
    parameter: str
    stretches: list[tuple[Array, Array]]
    unit: str
    onset: SpecialPoint | None
    excitability: int | None
    gaps: Sequence[tuple[float, float]] = ()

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
        for low, high in self.gaps:
            found[(low <= np.asarray(values)) & (np.asarray(values) <= high)] = np.nan
        for known, rates in self.stretches:
            # The square of the rate is smooth at a SNIC, where the rate itself is not.
            found = np.fmax(
                found, np.sqrt(np.abs(PchipInterpolator(known, rates**2, extrapolate=False)(values)))
            )
        return found

    def plot(self, ax: "Axes | None" = None, band: bool = False, **style: Any) -> "Axes":
        """Draw it; with `band`, on the gamma band."""
        from dynalyze.plotting.readings import plot_fi_curve

        return plot_fi_curve(self, ax, band=band, **style)

    def _repr_html_(self) -> str:
        rows = [
            [f"{x[0]:.6g} to {x[-1]:.6g}", f"{rates[0]:.4g} to {rates[-1]:.4g}"]
            for x, rates in self.stretches
        ]
        return Table(repr(self)[1:-1], [self.parameter, f"rate ({self.unit})"], rows)._repr_html_()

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
        for limit in branch.limits_of(rows):
            # The last orbits are nearer to their limit than its own error, and may lie on either side of it.
            side = np.sign(np.mean([value for value, _ in pairs]) - limit.value)
            pairs = [*(pair for pair in pairs if side * (pair[0] - limit.value) > 0), (limit.value, 0.0)]
        values, first = np.unique([value for value, _ in pairs], return_index=True)
        if len(values) > 1:
            found.append((values, np.array([rate for _, rate in pairs])[first]))
    return found


def _simulated_spikes(model: Model, attractor: Attractor) -> int:
    if attractor.orbit:
        return spikes_per_period(attractor.orbit)
    if true_resets(model):
        return len(simulate(model, attractor.period or 0, initial=attractor.state, rtol=1e-9).spike_times)
    return _spikes(model.evaluate(model.voltage, attractor.samples))


def _simulated_stretches(diagram: Diagram, factor: float) -> Iterator[tuple[Array, Array]]:
    """Through the orbits that were only simulated, from end to end of each regime that has some."""
    model = diagram.model
    for regime in diagram.regimes:
        rates: dict[float, float] = {}
        for orbit in (a for a in diagram.simulated if a.period and regime.low < a.value < regime.high):
            spikes = _simulated_spikes(model.with_parameters(**{diagram.parameter: orbit.value}), orbit)
            rates[orbit.value] = max(rates.get(orbit.value, 0), factor * spikes / (orbit.period or 1))
        if not (rates and regime.orbits):
            continue
        # Only as far as the census saw them: elsewhere in the regime a branch gives the rate.
        values = [
            regime.low,
            *(t.value for t in diagram.census if regime.low < t.value < regime.high),
            regime.high,
        ]
        rates |= {end: rates[near] for end, near in (values[:2], values[:-3:-1]) if near in rates}
        for is_seen, group in itertools.groupby(values, key=rates.__contains__):
            if is_seen and len(run := list(group)) > 1:
                yield np.array(run), np.array([rates[value] for value in run])


def _uncovered(
    intervals: Sequence[tuple[float, float]], stretches: list[tuple[Array, Array]]
) -> list[tuple[float, float]]:
    """What is left of the intervals, without the stretches."""
    left = list(intervals)
    for values, _ in stretches:
        parts = (
            part for low, high in left for part in ((low, min(high, values[0])), (max(low, values[-1]), high))
        )
        left = [(float(low), float(high)) for low, high in parts if low < high]
    return left


def fi_curve(result: Diagram | OrbitBranch) -> FICurve:
    """The f-I curve of a diagram, or of one branch of orbits."""
    if not isinstance(result, Diagram | OrbitBranch):
        raise DynalyzeError(f"An f-I curve is read off a diagram or orbits, not a {type(result).__name__}.")
    branches = result.cycles if isinstance(result, Diagram) else [result]
    factor, unit = rate_unit(result.model)
    stretches = [stretch for branch in branches for stretch in _stretches(branch, factor)]
    active: list[Regime] = []  # where the model may do more than rest
    if isinstance(result, Diagram):
        stretches += _simulated_stretches(result, factor)
        active = [r for r in result.regimes if r.kind == "unknown" or r.attractors > r.equilibria]
    stretches.sort(key=lambda stretch: stretch[0][0])
    gaps = _uncovered([(r.low, r.high) for r in active], stretches)
    blur = max((max(r.errors) for r in active if max(r.errors) < _EXACT * (r.high - r.low)), default=0.0)
    gaps = [(low, high) for low, high in gaps if high - low > 2 * blur]
    if not stretches:
        return FICurve(result.model, result.parameter, [], unit, None, None if active else 3, gaps)
    edges = [low for branch in branches for low, _ in stable_intervals(branch)]
    first = min(edges, key=lambda edge: edge.value, default=None)
    # Firing that was only simulated, or a regime that is not known, may lie before the first stable orbit.
    if not (first and first.point) or (
        active and active[0].low + active[0].errors[0] < first.value - first.error
    ):
        return FICurve(result.model, result.parameter, stretches, unit, None, None, gaps)
    starts_at_zero = first.point.period is None  # a SNIC, a homoclinic orbit, or rest meeting a threshold
    return FICurve(
        result.model, result.parameter, stretches, unit, first.point, 1 if starts_at_zero else 2, gaps
    )
