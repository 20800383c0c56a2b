"""An attractor as the search sees it: a path in the states, which others can be compared with."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.search.attractors import Behaviour
from dynalyze.compile.compiled import compiled
from dynalyze.continuation.problem import Array
from dynalyze.integration.ensemble import box_of
from dynalyze.integration.recurrence import unwound

NEAR = 1e-2  # of a path's swing: a few times what its straight pieces miss of the true curve
_STILL = 1e-2  # of a state's size: the swing against which a state that hardly moves is measured
_SAME_REST = 1e-3  # of that swing
_SAME_PERIOD = 1e-2
_ROUGH = 4  # times the tolerances
_ALIKE = 0.25  # of the swing: the extremes and the mean of two runs on one irregular attractor
_PROBES = 24  # states of one path that are compared with the whole of another


def probes(x: Array, count: int = _PROBES) -> Array:
    """Rows spread evenly from the first to the last."""
    return x if len(x) <= count else x[np.arange(count) * (len(x) - 1) // max(count - 1, 1)]


def measure(swing: Array, sizes: Array) -> Array:
    """The unit in which distances from a path are taken, for each state."""
    # Of a small oscillation, such as a dying spiral, only its own swing says whether it repeats.
    return swing + _STILL * sizes * (min((swing / sizes).max() / _STILL, 1.0) or 1.0)


@compiled
def _to_path(path: Array, way: Array, points: Array, out: Array) -> None:
    for k in range(len(points)):
        least, row = math.inf, 0
        while row < len(path) - 1:
            square = along = 0.0
            for r in range(path.shape[1]):
                offset = points[k, r] - path[row, r]
                square, along = square + offset**2, along + offset * (path[row + 1, r] - path[row, r])
            chord = (way[row + 1] - way[row]) ** 2 + 1e-300
            fraction = min(max(along / chord, 0.0), 1.0)
            least = min(least, math.sqrt(abs(square + fraction * (fraction * chord - 2 * along))))
            # The path cannot come any nearer before it has gone this far.
            reach, row = way[row] + math.sqrt(square) - least, row + 1
            while row < len(path) - 1 and way[row + 1] < reach:
                row += 1
        out[k] = least


@dataclass(eq=False)
class Motion:
    """`x` is one row at rest, one period of an orbit, or a long stretch of irregular motion.

    `sizes` are the states' rough sizes, and `turns` the period of each that is an angle, or 0.
    """

    kind: Behaviour
    value: float
    x: Array
    sizes: Array
    turns: Array
    period: float | None = None
    exponent: float | None = None
    orbit: Orbit | None = None

    @cached_property
    def box(self) -> Array:
        return box_of(self.x)

    @cached_property
    def unit(self) -> Array:
        swing = self.box[1] - self.box[0]
        return measure(np.where(self.turns, np.minimum(swing, self.turns), swing), self.sizes)

    @cached_property
    def _has_angles(self) -> bool:
        return bool(self.turns.any())

    def _placed(self, x: Array) -> Array:
        """In units, with each angle as a point of a circle."""
        placed = (x - self.x[0]) / self.unit
        if not self._has_angles:
            return placed
        is_angle = self.turns > 0
        circle = np.exp(2j * np.pi * x[:, is_angle] / self.turns[is_angle])
        circle *= (self.turns / self.unit)[is_angle] / (2 * np.pi)
        return np.column_stack([placed[:, ~is_angle], circle.real, circle.imag])

    @cached_property
    def _path(self) -> tuple[Array, Array]:
        """Its corners, and the length of the way to each."""
        path = self._placed(self.x)
        return path, np.append(0.0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())

    def distances(self, x: Array) -> Array:
        """From each row of x to the path, in units of the path's swing."""
        if len(self.x) == 1:
            return np.abs(unwound(x - self.x[0], self.turns) / self.unit).max(axis=1)
        _to_path(*self._path, self._placed(x), out := np.empty(len(x)))
        return out

    @cached_property
    def nearness(self) -> float:
        """The distance within which a state counts as on this motion."""
        if self.kind is not Behaviour.IRREGULAR:
            return NEAR
        # As near as one part of it comes to another.
        half = len(self.x) // 2
        earlier = Motion(self.kind, self.value, self.x[:half], self.sizes, self.turns)
        return NEAR + 2 * float(np.quantile(earlier.distances(probes(self.x[half + half // 4 :])), 0.75))

    def holds(self, x: Array, slack: float = 1.0) -> bool:
        """Whether a stretch of states runs along this motion."""
        if self.kind is Behaviour.IRREGULAR:
            return bool(np.quantile(self.distances(probes(x)), 0.75) < self.nearness)
        return self.distances(x[-1:])[0] < slack * NEAR and bool(
            self.distances(probes(x)).max() < slack * NEAR
        )

    @cached_property
    def _swings(self) -> int:
        """How often the busiest state rises through its middle: the spikes of a burst."""
        is_high = self.x > self.box.mean(axis=0)
        is_moving = self.box[1] - self.box[0] > self.unit / 2
        return int((is_high & ~np.roll(is_high, 1, axis=0))[:, is_moving].sum(axis=0).max(initial=0))

    def _overlaps(self, other: "Motion") -> bool:
        """Two attractors share nothing, while one has parts that a finite run does not visit."""
        shifts = (
            np.vstack([self.box - other.box, (self.x.mean(axis=0) - other.x.mean(axis=0)) * 2]) / self.unit
        )
        if (np.abs(shifts[:, self.turns == 0]) < _ALIKE).all():
            return True
        return any(
            np.quantile(a.distances(probes(b.x)), 0.25) < a.nearness / 2
            for a, b in ((self, other), (other, self))
        )

    def is_same(self, other: "Motion") -> bool:
        """An orbit that is run through several times is the same orbit."""
        if self.kind is not other.kind:
            return False
        if self.kind is Behaviour.REST:
            return bool(self.distances(other.x)[0] < _SAME_REST)
        if not (self.period and other.period):
            return self._overlaps(other)
        # A simulated burst can hang on rounding error, as where it passes slowly through a Hopf point.
        is_rough = not (self.orbit and other.orbit) and self._swings == other._swings > 1
        ratio, slack = max(self.period / other.period, other.period / self.period), _ROUGH if is_rough else 1
        if abs(ratio / round(ratio) - 1) > slack * _SAME_PERIOD:
            return False
        if (orbit := self.orbit or other.orbit) and orbit.model.structure.delays and ratio < 1 + 1e-5:
            own = slice(len(orbit.model.states))  # the lines ring after a spike, unlike the true past
            self, other = (
                replace(m, x=m.x[:, own], sizes=m.sizes[own], turns=m.turns[own]) for m in (self, other)
            )
        return self.holds(other.x, 3 * slack) and other.holds(self.x, 3 * slack)
