"""The exact edges of a tongue: folds and period doublings of the locked orbit, in frequency and amplitude."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dynalyze.bifurcation.curves.follow import Curve, curve
from dynalyze.bifurcation.equilibria.branch import crossings
from dynalyze.bifurcation.orbits.follow import cycles
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.search.regimes import stable_runs
from dynalyze.bifurcation.system import Span
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.integration.simulation import simulate
from dynalyze.neuro.forcing import Forcing

_MOST_STARTS = 5
_SETTLING = 200  # cycles of the forcing


@dataclass(frozen=True)
class Border:
    """A place between two neighbours in a row of the map, of which one is locked.

    Attributes:
        amplitude: The row's.
        frequency: Midway between the two.
        start: A frequency well inside the locked stretch that ends here.
        distance: To the nearest continued edge in that row, in grid cells.
    """

    amplitude: float
    frequency: float
    start: float
    distance: float


def crossings_of(edges: list[Curve], amplitude: float) -> Array:
    """The frequencies at which the edges have this amplitude, interpolated between their rows."""
    found = []
    for edge in edges:
        across, up = edge.values.T
        for row, is_exact in crossings(up, amplitude):
            part = 0.0 if is_exact else (amplitude - up[row]) / (up[row + 1] - up[row])
            found.append(np.interp(row + part, np.arange(len(up)), across))
    return np.unique(found)


def borders(inside: xr.DataArray, edges: list[Curve]) -> list[Border]:
    """Those of a map over (amplitude, frequency), leaving out a row with no forcing."""
    amplitudes, frequencies = (inside[dim].values for dim in inside.dims)
    found = []
    for amplitude, row in zip(amplitudes[amplitudes > 0], inside.values[amplitudes > 0], strict=True):
        exact = crossings_of(edges, amplitude)
        for first, end in np.flatnonzero(np.diff(row, prepend=False, append=False)).reshape(-1, 2):
            for cell in (cell for cell in (first, end) if 0 < cell < len(row)):
                left, right = frequencies[cell - 1 : cell + 1]
                distance = np.abs(exact - (left + right) / 2).min(initial=math.inf) / (right - left)
                start = frequencies[(first + end - 1) // 2]
                found.append(Border(amplitude, (left + right) / 2, start, float(distance)))
    return found


def _ends(forcing: Forcing, frequency: float, amplitude: float, span: Span) -> list[SpecialPoint]:
    """Where the locked orbit through a point of the map loses its stability, as the frequency changes."""
    settled = simulate(forcing.at(frequency, amplitude), _SETTLING * forcing.period_at(frequency), rtol=1e-8)
    orbits = cycles(settled, forcing.frequency, span, forcing_period=forcing.period)
    ends = [orbits.values[rows][end] for rows in stable_runs(orbits) for end in (0, -1)]
    return [
        point
        for point in orbits.points
        if point.kind in (Kind.CYCLE_FOLD, Kind.PERIOD_DOUBLING)
        and np.isclose(point.value, ends, rtol=1e-6).any()
    ]


def follow_edges(forcing: Forcing, inside: xr.DataArray) -> list[Curve]:
    """Start from locked points of the map until each of its borders has an edge beside it."""
    amplitudes, frequencies = (inside[dim].values for dim in inside.dims)
    cell = float(np.diff(frequencies).min())
    across = max(frequencies[0] - cell, frequencies[0] / 2), frequencies[-1] + cell
    # With no forcing every phase is locked, and the edge's equations are singular.
    up = amplitudes[amplitudes > 0][0] / 4, amplitudes[-1] * 1.02
    edges: list[Curve] = []
    tried: set[tuple[float, float]] = set()
    for _ in range(_MOST_STARTS):
        open_ones = [
            b for b in borders(inside, edges) if b.distance > 1 and (b.start, b.amplitude) not in tried
        ]
        if not open_ones:
            break
        border = open_ones[len(open_ones) // 2]
        tried.add((border.start, border.amplitude))
        try:
            for point in _ends(forcing, border.start, border.amplitude, across):
                alike = [edge for edge in edges if edge.kind == point.kind]
                if not (np.abs(crossings_of(alike, border.amplitude) - point.value) < 0.1 * cell).any():
                    edges.append(curve(point, forcing.amplitude, up))
        except DynalyzeError as error:
            place = f"{forcing.frequency}={border.start:g}, {forcing.amplitude}={border.amplitude:g}"
            warnings.warn(f"No edge was followed from {place}. {error}", DynalyzeWarning, stacklevel=3)
    return edges
