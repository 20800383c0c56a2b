"""Folds of cycles within a canard explosion.

There the parameters are constant along the branch to rounding error, so its turn says nothing of where the
fold is, and the system for the critical perturbation is singular in practice. The multiplier still passes
through 1 briskly. The orbits form a surface over the two parameters, and the fold is sought on that.
"""

import math

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.collocation import Constraint
from dynalyze.bifurcation.orbits.equations import OrbitProblem
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected

_STRETCH = 6.0  # logarithm of the growth along an orbit, from which it is treated as a canard
_NUDGE = 3e-4  # for differences of the multiplier


def is_canard(problem: OrbitProblem, u: Array) -> bool:
    """Whether the orbit runs for long where the flow repels."""
    if problem.common_turns(u):
        return False
    matrices = problem.system.linearise(problem.orbit_pieces(u)[:, 2], u[problem.at.values])[1]
    if not (np.isfinite(matrices).all() and u[problem.at.log_period] < 300):
        return False
    rates = np.maximum(np.linalg.eigvals(matrices[..., : problem.states]).real.max(axis=1), 0)
    return problem.period(u) * (problem.widths(u) @ rates) > _STRETCH


class Surface(OrbitProblem):
    """Orbits over two parameters. Moves are normal to `held`."""

    held: Array

    def constraints(self, guess: Array) -> list[Constraint]:
        return [*super().constraints(guess), self.normal_to(self.held)]

    def on_fixed_mesh(self, u: Array, change: Array) -> Array:
        """The change of the pieces, as seen from knots that stand still."""
        (pieces, stretch, _), h = self.split(change), self.widths(u)
        velocity = meshes.times(meshes.running_total(h * stretch))
        return pieces - meshes.slopes(h, self.split(u).pieces) * velocity[..., None]

    def exponent(self, u: Array) -> float:
        """The logarithm of the multiplier nearest 1."""
        found = self.multipliers(u, thorough=True)
        log = found.logs[np.argmin(np.abs(found.logs))]
        if not (found.is_trusted and log.imag == 0):
            raise Rejected
        return log.real

    def _slope(self, u: Array, direction: Array) -> float:
        ahead, behind = (self.exponent(u + side * _NUDGE * direction) for side in (1, -1))
        return (ahead - behind) / (2 * _NUDGE)

    def fold(self, guess: Array, normal: Array, across: Array) -> tuple[Array, Array, Array]:
        """The fold in the plane through the guess, the curve's tangent, and that of the folding branch."""
        self.held = normal
        u, across, _ = self.newton(guess, across)
        for _ in range(6):
            slope = self._slope(u, across)
            move = -self.exponent(u) / slope if abs(slope) > 1 else math.inf
            if not abs(move) < 0.2:
                raise Rejected
            u, across, _ = self.newton(u + move * across, across)
            if abs(move) < _NUDGE:
                break
        else:
            raise Rejected
        self.held = across
        along = self.newton(u, normal)[1]
        tangent = self.unit(self.widths(u), along - self._slope(u, along) / slope * across)
        values = self.at.values
        heading = tangent[values] / self.extra_scale[values] ** 2
        return u, tangent, across - (heading @ across[values]) / (heading @ tangent[values]) * tangent
