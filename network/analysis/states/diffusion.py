"""A one-variable integrate-and-fire cell in white noise: its rate, and the rate's response.

The voltage is a walk on a fine grid, whose rates (Scharfetter and Gummel 1969) keep the steady density
exact for a drift that is constant between points. With u(v) the Laplace transform of the time to threshold,
the response to a field that adds b to the drift is ∫P·b·u' dv / (1 - u(reset)·exp(-λ·t_ref)).
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import exprel, logsumexp

from dynalyze.compile.compiled import compiled
from network.analysis.states.attractors import Complex
from network.analysis.states.cell import Cell
from network.analysis.states.description import Unreached
from network.analysis.states.resonance import HIGHEST, LOWEST
from network.simulator.values import Array

_ABOVE, _BELOW = 1000, 300  # intervals above and below the reset
_BARRIER = 25.0  # the density at the grid's foot is exp(-this) of its peak
_FREQUENCIES = np.geomspace(LOWEST, HIGHEST, 360)
_SHIFT = 1e-6  # of the voltage's range: what a parameter's change moves, for a derivative


@compiled
def _sweep(up: Array, down: Array, sources: Array, rates: Complex, ratio: Complex, sums: Complex) -> None:
    """Upwards from the foot: u at each point over u at the next, and the sums of `sources` times u's rise.

    The last row of `sums` becomes u at the reset.
    """
    fields = sources.shape[1]
    for point in range(len(up)):
        for f in range(len(rates)):
            bottom = rates[f] + up[point] + down[point] * (1 - ratio[f])
            ratio[f] = bottom.conjugate() * (up[point] / (bottom.real**2 + bottom.imag**2))
            for j in range(fields):
                sums[j, f] = sums[j, f] * ratio[f] + sources[point, j] * (1 - ratio[f])
            sums[fields, f] = sums[fields, f] * ratio[f] if point >= _BELOW else 1.0


def _bounds(cell: Cell, values: Array) -> tuple[float, float]:
    """The reset and the threshold."""
    point = np.append(cell.initial, values)
    for _ in range(50):
        (condition, reset, _), slopes = cell.events(point, cell.p)
        point[0] -= (move := condition / slopes[0, 0])
        if abs(move) <= 1e-13 * abs(point[0] - reset):
            break
    if not reset < point[0] < np.inf or slopes[0, 0] < 0:
        raise Unreached(f"The cells of {cell.name} have noise, and no threshold above their reset.")
    return reset, point[0]


def _flow(cell: Cell, v: Array, values: Array) -> Array:
    return np.column_stack([v, np.broadcast_to(values, (len(v), len(values)))])


def _depth(cell: Cell, values: Array, reset: float, span: float) -> float:
    """How far below the reset the cells go."""
    depths = span * np.append(0, np.geomspace(1e-4, 1e3, 200))
    drift, diffusion = cell.flow.kernel(_flow(cell, reset - depths, values), cell.p)[:, :2].T
    climb = np.append(0, np.cumsum((drift[1:] + drift[:-1]) / 2 * np.diff(depths))) / diffusion[0]
    height = climb - np.minimum.accumulate(climb)
    if not (beyond := np.flatnonzero(height > _BARRIER)).size:
        raise Unreached(f"The noisy cells of {cell.name} drift down without bound, or their noise is 0.")
    return float(np.interp(_BARRIER, *(a[beyond[0] - 1 : beyond[0] + 1] for a in (height, depths))))


@dataclass(frozen=True, eq=False)
class Walk:
    """The steady walk: its rates up and down from each point, and the probability between points."""

    rate: float
    pause: float
    v: Array
    up: Array
    down: Array
    density: Array

    @staticmethod
    def of(cell: Cell, values: Array, depth: float) -> "Walk":
        reset, threshold = _bounds(cell, values)
        crowded = np.sin(np.linspace(0, np.pi / 2, _ABOVE + 1)) * 0.9 + np.linspace(0, 0.1, _ABOVE + 1)
        below = np.linspace(1, 0, _BELOW + 1)[:-1]
        v = np.append(reset - depth * below * (0.5 + below / 2), reset + (threshold - reset) * crowded)
        h = np.diff(v)
        drift, diffusion, pause = cell.flow.kernel(_flow(cell, v[:-1] + h / 2, values), cell.p)[:, :3].T
        slant, volumes = np.clip(drift * h / diffusion, -500, 500), (h + np.append(0, h[:-1])) / 2
        forth, back = diffusion / h / exprel(-slant), diffusion / h / exprel(slant)
        # Down from the threshold, where the density is 0, with a flux of 1 as far as the reset.
        level = np.append(0, slant[:-1].cumsum())
        terms = np.where(np.arange(len(h)) >= _BELOW, -np.log(forth) - level, -np.inf)
        logs = level + np.logaddexp.accumulate(terms[::-1])[::-1]
        period = np.logaddexp(logsumexp(logs, b=volumes), np.log(pause[0] + 1e-300))
        density = np.append(np.exp(logs - period), 0)
        # The mean of the exponential profile between two points.
        lean = np.where(np.abs(slant) < 1e-4, 0.5, (1 - 1 / exprel(slant)) / (slant + 1e-300))
        between = density[:-1] * (1 - lean) + density[1:] * lean
        return Walk(np.exp(-period), pause[0], v, forth / volumes, np.append(0, back[:-1]) / volumes, between)


class Diffusing:
    """The outputs of a noisy cell, their derivatives by the free parameters, and their response."""

    def __init__(self, cell: Cell, values: Array) -> None:
        reset, threshold = _bounds(cell, values)
        depth = _depth(cell, values, reset, threshold - reset)
        self._walk = walk = Walk.of(cell, values, depth)
        self._pushes = cell.flow(_flow(cell, (walk.v[1:] + walk.v[:-1]) / 2, values), cell.p)[1][:, 0, 1:]
        self.means, self.slopes = np.array([walk.rate]), np.zeros((1, len(values)))
        for index, move in enumerate(np.diag(_SHIFT * (np.abs(values) + 0.01))):
            self.slopes[0, index] = (Walk.of(cell, values + move, depth).rate - walk.rate) / move[index]

    def smooth(self, frequencies: Array, fields: int) -> Complex:
        """Shape (frequencies, 1, fields)."""
        walk, rates = self._walk, (1j * _FREQUENCIES).astype(complex)
        sums = np.zeros((fields + 1, len(rates)), complex)
        sources = np.ascontiguousarray(walk.density[:, None] * self._pushes[:, :fields])
        _sweep(walk.up, walk.down, sources, rates, np.ones_like(rates), sums)
        response = (sums[:-1] / (1 - sums[-1] * np.exp(-rates * walk.pause))).T
        return CubicSpline(np.log(_FREQUENCIES), response)(np.log(frequencies))[:, None]
