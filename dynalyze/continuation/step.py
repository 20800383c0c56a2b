"""One step along a curve, and the location of zeros within it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dynalyze.continuation.problem import Array, Node, Problem
from dynalyze.continuation.stops import Rejected

Test = Callable[[Node], float]

LEAP = 1.8  # times the distance to a point that must be stepped across, so that neither end lies near it
_TWINS = 1e-7  # signals this alike at both ends of a step are one, repeated by symmetry
_UNRESOLVED = 1e-4  # of a step: a test that cannot be brought closer to zero than this jumps across it
_LEVEL = 1e-10  # of an unknown's size: a shallower turn is rounding error
_BISECT_EVERY, _MOST_TRIALS = 8, 80


@dataclass(slots=True)
class Step:
    """The stretch from `a` to `b`. `slopes` are the rates at which the signals changed on the way to `a`."""

    problem: Problem
    a: Node
    b: Node
    length: float
    slopes: Sequence[float] = ()

    @property
    def is_fine(self) -> bool:
        """Whether shortening it further would tell nothing more."""
        return self.length <= self.problem.fine_step

    def changed(self) -> list[int]:
        """The signals that change sign. One that is NaN at either end does not count."""
        pairs = enumerate(zip(self.a.signals, self.b.signals, strict=False))
        return [index for index, (a, b) in pairs if (a > 0 >= b) or (b > 0 >= a)]

    def crossings(self, count: int) -> list[int]:
        """Of the first `count` signals, one for each set that changes sign together.

        Raises `Rejected` if there are several, and a shorter step could part them.
        """
        groups: list[int] = []
        for index in self.changed():
            twins = (
                math.isclose(n.signals[index], n.signals[groups[-1]], rel_tol=_TWINS)
                for n in (self.a, self.b)
            )
            if index < count and not (groups and all(twins)):
                groups.append(index)
        if len(groups) > 1 and not self.is_fine:
            raise Rejected
        return groups

    def is_jump(self, located: Node) -> bool:
        """Whether the test that `locate` was given jumps across zero."""
        return located.uncertainty > max(_UNRESOLVED * self.length, 1e3 * self.problem.location_tolerance)

    def turning(self, index: int, size: float) -> list[Node]:
        """The extreme of one unknown, if there is one. With it as a row, `at` misses no pair of solutions."""
        before, after = self.a.tangent[index], self.b.tangent[index]
        if before * after < 0 and abs(before - after) * self.length > _LEVEL * size:
            return [self.locate(lambda node: node.tangent[index])]
        return []

    def overdue(self) -> list[int]:
        """The signals that were on course to change sign, and have not."""
        triples = enumerate(zip(self.a.signals, self.b.signals, self.slopes, strict=False))
        return [i for i, (a, b, slope) in triples if a * b > 0 > a * (a + slope * self.length)]

    def at(self, distance: float) -> Node:
        """The solution at a distance from `a`, which may lie a little outside the step."""
        guess = self.a.u + distance * self.a.tangent
        if 0 < distance < self.length:
            guess += (distance / self.length) ** 2 * (self.b.u - self.a.u - self.length * self.a.tangent)
        node = self.problem.correct(self.a, guess)
        node.distance = distance
        return node

    def locate(self, test: Test, between: tuple[Node, Node] | None = None) -> Node:
        """The zero of a test that differs in sign at the ends, by Anderson and Björck's regula falsi."""
        far, near = between or (self.a, self.b)
        ends = [(0.0 if node is self.a else node.distance, test(node)) for node in (far, near)]
        (s0, g0), (s1, g1) = ends
        slope = abs(g1 - g0) / max(abs(s1 - s0), 1e-300)
        tolerance, best, residual = self.problem.location_tolerance, None, math.inf
        for iteration in range(1, _MOST_TRIALS):
            s = s1 - g1 * (s1 - s0) / (g1 - g0) if g1 != g0 and iteration % _BISECT_EVERY else (s0 + s1) / 2
            node = self.at(s)
            g = test(node)
            if math.isnan(g):
                raise Rejected
            if abs(g) < residual:
                best, residual = node, abs(g)
            if abs(g) <= tolerance * slope or abs(s1 - s0) <= tolerance:
                break
            if (g > 0) != (g1 > 0):
                s0, g0 = s1, g1
            else:
                g0 *= 1 - g / g1 if abs(g) < abs(g1) else 0.5
            s1, g1 = s, g
        if best is None:
            raise Rejected
        best.uncertainty = max(residual / slope if slope else self.length, tolerance)
        return best

    def straddle(self, test: Test, spacing: float = 3e-4) -> tuple[float, Array, float, Array]:
        """The zero of a test at a point where another curve crosses, and Newton's method is singular.

        The curve is smooth there, so it is interpolated from regular solutions, `spacing` apart, on both
        sides. Returns the distance, u, and an estimate of the error of each.
        """
        ends = [(0.0, test(self.a)), (self.length, test(self.b))]
        while True:
            (s0, g0), (s1, g1) = ends
            centre = s0 - g0 * (s1 - s0) / (g1 - g0)
            if s1 - s0 <= 4 * spacing:
                break
            # Stand off from the estimate, towards the longer side, so that the bracket shrinks.
            s = centre + math.copysign(max(spacing, 0.05 * (s1 - s0)), (s0 + s1) / 2 - centre)
            g = test(self.at(s))
            ends[0 if (g > 0) == (g0 > 0) else 1] = (s, g)
        offsets = np.array([-1.0, 1, -2, 2, -3, 3])
        nodes = [self.at(centre + spacing * offset) for offset in offsets]
        values = np.array([[test(node), *node.u] for node in nodes])
        fine, coarse = (np.linalg.solve(np.vander(offsets[:k]), values[:k]) for k in (6, 4))
        roots = [min(np.roots(fit[:, 0]), key=abs, default=math.inf) for fit in (fine, coarse)]
        if not (abs(roots[0]) < 3 and np.imag(roots[0]) == 0):
            raise Rejected
        u, rougher = (np.polyval(fit, roots[0].real)[1:] for fit in (fine, coarse))
        return centre + spacing * roots[0].real, u, spacing * abs(roots[0] - roots[1]), np.abs(u - rougher)
