"""One step along a curve, and the location of zeros within it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dynalyze.continuation.problem import Array, Node, Problem
from dynalyze.continuation.stops import Rejected

Test = Callable[[Node], float]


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
        for iteration in range(80):
            s = s1 - g1 * (s1 - s0) / (g1 - g0) if g1 != g0 and iteration % 8 != 7 else (s0 + s1) / 2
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
