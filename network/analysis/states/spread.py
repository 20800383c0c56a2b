"""Sums over a spread, from a few of its cells. A cell's place z is its offset in widths from the centre."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from network.simulator.values import Array, Lorentzian, Normal, Uniform

_INTERVALS = 400  # of the fine grid, on which the few cells are interpolated
_PEAK = 8.0  # a Lorentzian gets three times as many, half of them evenly in asinh(z) between ± this
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Shape:
    """A distribution of z, which is cut at ±`reach`. Cells are tested for rest at the places `probes`."""

    kind: type
    reach: float
    probes: Array

    def density(self, z: Array) -> Array:
        if self.kind is Normal:
            return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) / math.erf(self.reach / math.sqrt(2))
        return 1 / (math.pi * (1 + z**2)) if self.kind is Lorentzian else np.full_like(z, 0.5)

    def pull(self, z: Array) -> Array:
        """The relative change of the density as the distribution shifts."""
        return z if self.kind is Normal else 2 * z / (1 + z**2) * (self.kind is Lorentzian)


_DECADES = np.array([1, 3, 10, 30, 100, 1000.0])
SHAPES: dict[object, Shape] = {
    Normal: Shape(Normal, 4.5, np.array([-9, -4.5, -2, 0, 2, 4.5, 9])),
    Uniform: Shape(Uniform, 1.0, np.array([-2, -1, -0.5, 0, 0.5, 1, 2])),
    Lorentzian: Shape(Lorentzian, math.inf, np.concatenate([-_DECADES[::-1], [0], _DECADES])),
}


@dataclass(frozen=True)
class Stretch:
    """The cells between two places, which all rest or all fire.

    Near an `edge` of firing, a rate goes as the root of the distance. So cells are placed evenly in that
    root, s, which is also squeezed into [0, 1) where the stretch may have no end.
    """

    shape: Shape
    low: float
    high: float
    edge: float | None

    @property
    def is_squeezed(self) -> bool:
        return self.shape.kind is Lorentzian

    def _warp(self, z: Array) -> Array:
        if self.edge is None:
            return z
        root = np.sqrt(np.abs(z - self.edge))
        return 1 - 1 / (1 + root / math.sqrt(max(abs(self.edge), 1))) if self.is_squeezed else root

    def _unwarp(self, s: Array) -> tuple[Array, Array]:
        """z and the size of dz/ds."""
        if self.edge is None:
            return s, np.ones_like(s)
        sign, length = 1 if self.edge <= self.low else -1, max(abs(self.edge), 1)
        if self.is_squeezed:
            return self.edge + sign * length * (s / (1 - s)) ** 2, 2 * length * s / (1 - s) ** 3
        return self.edge + sign * s**2, 2 * s

    @cached_property
    def grid(self) -> Array:
        """The ends of the fine intervals, in s."""
        first, last = np.sort(self._warp(np.array([self.low, self.high])))
        if not self.is_squeezed:
            return np.linspace(first, last, _INTERVALS + 1)
        central = self._warp(np.clip(np.sinh(np.linspace(-_PEAK, _PEAK, 4000)), self.low, self.high))
        s = np.union1d(np.linspace(first, last, 1000), central)
        turned = np.clip(np.arcsinh(self._unwarp(np.minimum(s, 1 - 1e-9))[0]), -_PEAK, _PEAK)
        measure = s + np.abs(turned - turned[0]) / (2 * _PEAK)
        return np.interp(np.linspace(measure[0], measure[-1], 3 * _INTERVALS + 1), measure, s)

    @cached_property
    def _quadrature(self) -> tuple[Array, Array, Array]:
        lengths = np.diff(self.grid)[:, None]
        s = self.grid[:-1, None] + lengths * _GAUSS
        z, slope = self._unwarp(s)
        return s, z, self.shape.density(z) * slope * lengths / 2

    @property
    def masses(self) -> Array:
        """The fraction of the cells in each fine interval."""
        return self._quadrature[2].sum(axis=1)

    @cached_property
    def row(self) -> tuple[Array, Array]:
        """A fine row of cells in s, and the fraction of all cells that the trapezoidal rule gives each."""
        s = np.concatenate([self._quadrature[0][:1, 0], self.grid[1:-1], self._quadrature[0][-1:, 1]])
        z, slope = self._unwarp(s)
        return s, self.shape.density(z) * slope * np.convolve(np.diff(self.grid), [0.5, 0.5])

    @cached_property
    def nodes(self) -> Array:
        """The few cells, in s."""
        mass = self.masses.sum()
        count = 20 if self.is_squeezed else 10 if self.edge is None else 12
        count = 0 if mass < _NEGLIGIBLE else 6 if mass < 1e-3 and not self.is_squeezed else count
        return self.grid[0] + (np.arange(count) + 0.5) / max(count, 1) * (self.grid[-1] - self.grid[0])

    @property
    def places(self) -> Array:
        """The few cells, in z."""
        return self._unwarp(self.nodes)[0]

    @property
    def median(self) -> float:
        """The place of its middle cell."""
        below = self.masses.cumsum()
        return float(self._quadrature[1][np.searchsorted(below, below[-1] / 2), 0])

    def shares(self) -> Array:
        """The fraction of all cells for which each of the few stands."""
        bins = np.searchsorted((self.nodes[1:] + self.nodes[:-1]) / 2, self._quadrature[0][:, 0])
        return np.bincount(bins, self.masses, len(self.nodes)).astype(float)

    def basis(
        self, kept: NDArray, s: Array, grows: bool = False, is_steep: bool = False, order: int = 5
    ) -> Array:
        """The matrix that interpolates from the kept nodes to s.

        A rate `grows` as the root of z in a tail, and a response `is_steep` as 1/s at an edge.
        """
        nodes, margin = self.nodes[kept], (self.grid[-1] - self.grid[0]) / len(self.nodes) / 2
        s = np.clip(s, nodes[0] - margin, min(nodes[-1] + margin, 1 - 1e-6 if self.is_squeezed else np.inf))
        if len(nodes) == 1:
            return np.ones((len(s), 1))
        matrix = make_interp_spline(nodes, np.eye(len(nodes)), min(order, len(nodes) - 1))(s)
        if grows and self.is_squeezed:
            matrix *= (1 - nodes) / (1 - s[:, None])
        return matrix * nodes / s[:, None] if is_steep and self.edge is not None else matrix

    def weights(self, kept: NDArray, grows: bool) -> Array:
        """Rows of weights for the kept nodes: of the sum, of its derivative as the spread shifts, and of
        its error, which is estimated by a spline of lower order."""
        s, z, masses = (array.ravel() for array in self._quadrature)
        sums = np.array([masses, masses * self.shape.pull(z), masses]) @ self.basis(kept, s, grows)
        sums[2] -= masses @ self.basis(kept, s, grows, order=3)
        if self.shape.kind is Uniform:
            ends = np.array([self.low, self.high])
            sums[1] = (np.abs(ends) == 1) * ends / 2 @ self.basis(kept, self._warp(ends))
        return sums
