"""Folds of cycles within a canard explosion.

There the parameters are constant along the branch to rounding error, so its turn says nothing of where the
fold is, and the system for the critical perturbation is singular in practice. The multiplier still passes
through 1 briskly. The orbits form a surface over the two parameters, and the fold is sought on that.
"""

import math

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.collocation import CollocationProblem
from dynalyze.bifurcation.orbits.floquet import floquet
from dynalyze.bifurcation.orbits.problem import orbit_field
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Rejected

_STRETCH = 6.0  # logarithm of the growth along an orbit, from which it is treated as a canard
_NUDGE = 3e-4  # for differences of the multiplier


def is_canard(system: System, mesh: Array, pieces: Array, extras: Array) -> bool:
    """Whether the orbit runs for long where the flow repels. `extras` are log(period) and the values."""
    jacobians = system.linearise(pieces[:, 2], extras[1:])[1][..., :-2]
    if not (np.isfinite(jacobians).all() and extras[0] < 300):
        return False
    rates = np.maximum(np.linalg.eigvals(jacobians).real.max(axis=1), 0)
    return math.exp(extras[0]) * (meshes.widths(mesh) @ rates) > _STRETCH


class Surface(CollocationProblem):
    """Orbits over two parameters: u = (pieces, log period, values). Moves are normal to `held`."""

    def __init__(self, system: System, scale: Array, extra_scale: Array) -> None:
        super().__init__(scale, extra_scale)
        self.system, self.held = system, np.empty(0)

    def field(self, x: Array, extras: Array) -> tuple[Array, Array]:
        return orbit_field(self.system, x, extras[0], extras[1:])

    def describe(self, node: Node) -> str:
        return self.system.describe(node.u[-2:])

    def borders(self, mesh: Array, guess: Array) -> tuple[Array, Array]:
        (rows, corner), (pieces, extras) = super().borders(mesh, guess), self.split(self.held)
        rows[1] = pieces[:, 1:] * meshes.quadrature(mesh) / self.scale**2
        corner[1, :-1] = extras / self.extra_scale**2
        return rows, corner

    def exponent(self, mesh: Array, u: Array) -> float:
        """The logarithm of the multiplier nearest 1."""
        found = floquet(self.system, mesh, self.split(u)[0], math.exp(u[-3]), u[-2:], self.scale, True)
        log = found.logs[np.argmin(np.abs(found.logs))]
        if not (found.is_trusted and log.imag == 0):
            raise Rejected
        return log.real

    def _slope(self, mesh: Array, u: Array, direction: Array) -> float:
        ahead, behind = (self.exponent(mesh, u + side * _NUDGE * direction) for side in (1, -1))
        return (ahead - behind) / (2 * _NUDGE)

    def fold(self, mesh: Array, guess: Array, normal: Array, across: Array) -> tuple[Array, Array, Array]:
        """The fold in the plane through the guess, the curve's tangent, and that of the folding branch."""
        self.held = normal
        u, across, _ = self.newton(mesh, guess, across)
        for _ in range(6):
            slope = self._slope(mesh, u, across)
            move = -self.exponent(mesh, u) / slope if abs(slope) > 1 else math.inf
            if not abs(move) < 0.2:
                raise Rejected
            u, across, _ = self.newton(mesh, u + move * across, across)
            if abs(move) < _NUDGE:
                break
        else:
            raise Rejected
        self.held = across
        along = self.newton(mesh, u, normal)[1]
        tangent = self.unit(mesh, along - self._slope(mesh, u, along) / slope * across)
        heading = tangent[-2:] / self.extra_scale[-2:] ** 2
        return u, tangent, across - (heading @ across[-2:]) / (heading @ tangent[-2:]) * tangent
