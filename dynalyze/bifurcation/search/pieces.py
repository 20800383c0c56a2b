"""A branch of orbits that is still being followed, a little at a time, at either end."""

from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.follow import Leg, Watch
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Reason, Stop

ASIDE = Stop(Reason.TOO_MANY_STEPS, "The branch goes on, but the work allowed ran out. Raise effort=.")


class Need(IntEnum):
    """How much following a branch can tell, the most first."""

    ATTRACTOR = 0
    CONNECTION = 1  # unstable orbits, which may turn stable
    REMOTE = 2  # the doublings of unstable orbits


def fingerprint(orbit: Orbit) -> Array:
    """What does not depend on an orbit's phase: its value and period, and the states' means and spreads."""
    return np.concatenate([[orbit.value, np.log(orbit.period)], *meshes.moments(orbit.mesh, orbit.shape)])


def same_orbit(a: Orbit, b: Orbit, tolerance: float) -> bool:
    """Whether two orbits agree in period and in the mean and spread of each state, whatever their phase."""
    means, spreads = zip(*(meshes.moments(orbit.mesh, orbit.shape) for orbit in (a, b)), strict=True)
    size = spreads[0] + 1e-2 * np.abs(means[0]) + 1e-9 * spreads[0].max()
    gaps = np.maximum(np.abs(means[0] - means[1]), np.abs(spreads[0] - spreads[1]))
    return abs(a.period / b.period - 1) < tolerance and bool((gaps <= 10 * tolerance * size).all())


def detour(a: Array, b: Array, middle: Array, size: float) -> float:
    """How much longer the way between two fingerprints is through a third. `size` is the parameter's."""
    means, spreads = np.abs(middle[2:]).reshape(2, -1)
    states = spreads + 0.05 * means + 1e-3 * np.abs(b - a)[2:].reshape(2, -1).max(axis=0) + 1e-300
    scale = np.concatenate([[size, 1.0], states, states])
    first, second, whole = (np.linalg.norm(gap / scale) for gap in (a - middle, b - middle, b - a))
    return float((first + second) / (whole + 1e-6)) - 1


@dataclass(eq=False)
class Piece:
    """`legs` lead on from the first row and from the last. `depth` counts the doublings behind it."""

    branch: OrbitBranch
    legs: list[Leg | None]
    depth: int = 0
    first_need: Need = Need.ATTRACTOR
    _spent: dict[tuple[Leg | None, Need], float] = field(default_factory=dict)
    latest: set[Orbit] = field(default_factory=set)  # the rows at the end that is being followed
    _sifted: tuple[OrbitBranch, OrbitBranch] | None = None

    @property
    def sifted(self) -> OrbitBranch:
        """The branch as the diagram holds it, with only the points that can be told apart."""
        if self._sifted is None or self._sifted[0] is not self.branch:
            self._sifted = self.branch, self.branch.sifted()
        return self._sifted[1]

    def spent_on(self, end: int, need: Need) -> float:
        """An end that has just lost stability starts afresh, however long its stable stretch was."""
        return self._spent.get((self.legs[end], need), 0.0)

    def charge(self, end: int, need: Need, price: float) -> None:
        self._spent[self.legs[end], need] = self.spent_on(end, need) + price

    def is_open(self, end: int) -> bool:
        return self.branch.stops[end] is ASIDE

    def inward(self, end: int) -> list[Orbit]:
        """The orbits, from one end."""
        return self.branch.orbits[:: -1 if end else 1]

    def extend(self, end: int, watch: Watch) -> None:
        """Follow the first end (0) or the last (-1), until the branch ends or the watch stops it."""
        leg, branch = self.legs[end], self.branch
        assert leg is not None
        rows, marks = len(leg.orbits), len(leg.points)
        leg.advance(watch)
        orbits, points = leg.orbits[rows:], leg.points[marks:]
        if leg.stop.reason is Reason.CLOSED:
            self.branch = replace(branch, orbits=[*leg.orbits], points=[*leg.points], stops=(leg.stop,) * 2)
        elif end:
            stops = branch.stops[0], leg.stop
            self.branch = replace(
                branch, orbits=branch.orbits + orbits, points=branch.points + points, stops=stops
            )
        else:
            orbits, points = orbits[::-1] + branch.orbits, points[::-1] + branch.points
            self.branch = replace(branch, orbits=orbits, points=points, stops=(leg.stop, branch.stops[1]))

    def turn(self) -> None:
        """Swap the ends. The point at which the orbits were born becomes the one at which they end."""
        branch, origin = self.branch.reversed(), self.branch.origin
        if origin:
            place = f"{origin.parameter}={origin.value:.7g}"
            stop = Stop(Reason.BIFURCATION, f"The orbits end at the {origin.kind.label} at {place}.")
            branch = replace(
                branch, points=[*branch.points, origin], stops=(branch.stops[0], stop), origin=None
            )
        self.branch, self.legs = branch, self.legs[::-1]

    def join(self, end: int, other: "Piece", row: int) -> None:
        """Take in the rest of a piece, or close a loop. The orbit at `end` is on the step after `row`."""
        pair = other.sifted.orbits[row : row + 2]
        if end == 0:
            self.turn()
        before, tip = self.branch.orbits[-2:]
        heading = fingerprint(pair[-1]) - fingerprint(pair[0]), fingerprint(tip) - fingerprint(before)
        if (
            other is not self
            and np.sum(heading[0] * heading[1] / (heading[0] ** 2 + heading[1] ** 2 + 1e-300)) < 0
        ):
            other.turn()
        # The other's rows behind that step have just been followed again.
        first = max(map(other.branch.orbits.index, pair))
        orbits, dropped = other.branch.orbits[first:], set(other.branch.orbits[:first])
        points = other.branch.points[other.branch.stops[0].reason is Reason.BIFURCATION :]
        points = [point for point in points if point.orbit not in dropped]
        if other is self:
            stops = (Stop(Reason.CLOSED, "The branch closed into a loop."),) * 2
            self.branch = replace(self.branch, orbits=[*orbits, orbits[0]], points=points, stops=stops)
            return
        orbits, points = self.branch.orbits + orbits, self.branch.points + points
        self.branch = replace(
            self.branch, orbits=orbits, points=points, stops=(self.branch.stops[0], other.branch.stops[1])
        )
        self.legs, self.depth = [self.legs[0], other.legs[1]], max(self.depth, other.depth)
