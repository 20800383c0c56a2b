"""Floquet multipliers that stay right on stiff orbits.

Gauss collocation does not damp stiff directions, so its own blocks would give multipliers near 1 that are
really near 0. The variational equation is therefore solved again, by the L-stable Radau method on steps that
resolve the Jacobian. An orthonormal frame is carried round the orbit with the flow as its first vector; this
splits off the trivial multiplier, and gives the others from triangular factors without ever forming the
monodromy matrix (Lust 2001).
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.mesh import RADAU_MATRIX
from dynalyze.bifurcation.spectrum import Spectrum
from dynalyze.compile.compiled import compiled
from dynalyze.continuation.problem import Array
from dynalyze.linalg.basics import Indices
from dynalyze.linalg.condensed import first_rows, stage_table
from dynalyze.linalg.dense import eliminate

_MOST_STEPS = 30_000
_FIRST_SPLIT = 3  # steps in one interval, where only strong contraction is left unresolved
_REACH, _THOROUGH_REACH = 2.0, 0.7  # of one step, times the rate of a mode that it resolves
_DAMPED = -2.3  # logarithm: a step that is too long for a mode shrinks it by at least this, as the flow does
NEGLIGIBLE = -20.0  # logarithm of a multiplier that need only be known to be so small
_SPREAD = 10.0  # of the logarithms in one block, within which rounding spares the smallest
LARGEST_LOG = 690.0  # of a double
_FORGOTTEN = 1e-14
TRUSTED = 0.4  # error of the logarithms up to which crossings of the unit circle are believed
_QUADRATURE_ERROR = 1e-6  # of a planar orbit's integral, relative to that of the absolute value


@dataclass(frozen=True)
class Floquet:
    """Logarithms of the non-trivial multipliers, largest first; of the trivial one; and their error."""

    logs: Spectrum
    trivial: float = 0.0
    error: float = 0.0

    @property
    def is_trusted(self) -> bool:
        return self.error < TRUSTED

    @property
    def unstable(self) -> int:
        return int(np.count_nonzero(self.logs.real > 0))

    def decides(self, log: complex) -> bool:
        """Whether a multiplier is clearly on one side of the unit circle."""
        if self.is_trusted:
            return abs(log.real) > 5 * self.error + 1e-8
        # Beside a saddle the flow's direction is lost, and the trivial multiplier trades growth with another.
        low, high = sorted((log.real, log.real + self.trivial))
        return max(low, -high) > 1 + self.error / 4

    @cached_property
    def nearness(self) -> Array:
        """Two numbers from -1 to 1, which pass through 0 as a real multiplier passes through 1 and -1."""
        others = self.multipliers[1:]
        return np.prod((1 + np.outer([-1, 1], others)) / (1 + np.abs(others)), axis=1).real

    @property
    def stable(self) -> bool | None:
        return bool(self.logs[0].real < 0) if self.decides(self.logs[0]) else None

    @cached_property
    def multipliers(self) -> Spectrum:
        """All of them, the trivial one first."""
        logs = np.concatenate([[self.trivial], self.logs])
        values = np.exp(np.minimum(logs.real, LARGEST_LOG) + 1j * logs.imag)
        return np.where(np.abs(logs.imag) == math.pi, values.real, values)


@compiled
def _transfers(h: Array, jacobians: Array, scale: Array, first: Indices, table: Array, out: Array) -> bool:
    """The matrix that carries a perturbation across each step."""
    _, stages, n, _ = jacobians.shape
    for step in range(len(h)):
        stage_table(table, RADAU_MATRIX, h[step], jacobians[step], scale, first)
        if not eliminate(table):
            return False
        for r in range(n):
            for c in range(n):
                out[step, r, c] = table[first[r] + stages - 1, stages * n + c]
    return True


@compiled
def _carry(
    transfers: Array, flow: Array, doubt: Array, frame: Array, growth: Array, shear: Array, work: Array
) -> None:
    """Carry the rows of `frame` once round, so that monodromy·frameᵀ = new frameᵀ·diag(exp(logs))·shear.

    `growth` gets each step's share of `logs`.
    The first row is put back on the unit vector `flow` wherever it has strayed by more than that vector's
    own `doubt`. Near an equilibrium the carried direction is the more accurate of the two.
    """
    n, moved, factor, ratios, logs = len(frame), work[0], work[1], work[2, 0], work[2, 1]
    for step in range(len(transfers)):
        for i in range(n):
            for r in range(n):
                total = 0.0
                for c in range(n):
                    total += transfers[step, r, c] * frame[i, c]
                moved[i, r], factor[i, r] = total, 0.0
        along = square = 0.0
        for r in range(n):
            along += moved[0, r] * flow[step, r]
            square += moved[0, r] ** 2
        if along < 0 or square - along**2 >= doubt[step] ** 2 * square or doubt[step] == 0:
            for r in range(n):
                moved[0, r] = abs(along) * flow[step, r]
        for i in range(n):
            for _ in range(2):  # Gram-Schmidt, twice for orthogonality
                for j in range(i):
                    product = 0.0
                    for r in range(n):
                        product += moved[i, r] * frame[j, r]
                    factor[j, i] += product
                    for r in range(n):
                        moved[i, r] -= product * frame[j, r]
            square = 1e-300
            for r in range(n):
                square += moved[i, r] ** 2
            factor[i, i] = math.sqrt(square)
            for r in range(n):
                frame[i, r] = moved[i, r] / factor[i, i]
        for i in range(2, n):
            gap = logs[i] - logs[i - 1]
            ratios[i] = math.exp(gap if gap < 100 else 100.0) if gap > -100 else 0.0
        for i in range(1, n):
            weight = 1 / factor[i, i]
            for j in range(i + 1, n):
                weight *= ratios[j]
                for c in range(j, n):
                    shear[i, c] += factor[i, j] * weight * shear[j, c]
        for i in range(n):
            growth[step, i] = math.log(factor[i, i])
            logs[i] += growth[step, i]


@cache
def _mixed_frame(n: int) -> Array:
    """Orthonormal rows that follow no axis, along which a model's invariant subspaces often lie."""
    return np.linalg.qr(np.cos(np.arange(1.0, n * n + 1) ** 2).reshape(n, n))[0]


def _frame_along(direction: Array) -> Array:
    """Orthonormal rows of which the first is a given unit vector, by one reflection."""
    frame = _mixed_frame(len(direction))
    normal = frame[0] + math.copysign(1.0, frame[0] @ direction) * direction
    frame = frame - (frame @ normal * (2 / (normal @ normal)))[:, None] * normal
    frame[0] = direction
    return np.ascontiguousarray(frame)


def _product_spectrum(transfers: Array, flow: Array, doubt: Array, ceiling: float) -> tuple[Floquet, Array]:
    """The multipliers (rough far under exp(ceiling)), and the frame's growth in each step."""
    n = flow.shape[1]
    frame, growth = _frame_along(flow[-1]), np.empty(flow.shape)
    for sweep in range(8):
        first, shear = frame.copy(), np.eye(n)
        _carry(transfers, flow, doubt, frame, growth, shear, np.zeros((3, n, n)))
        rotation, logs = first @ frame.T, growth.sum(axis=0)
        # Multipliers of like size stay coupled; they form a block, whose eigenvalues are well conditioned.
        coupling, sizes = np.abs(rotation).tolist(), logs.tolist()
        cuts = [1, *(i for i in range(2, n) if all(max(row[1:i]) < 1e-11 for row in coupling[i:])), n]
        blocks = [slice(*pair) for pair in itertools.pairwise(cuts)]
        if n == 2 or all(max(sizes[b]) < max(min(sizes[b]) + _SPREAD * bool(sweep), ceiling) for b in blocks):
            break
    found = []
    for block in blocks:
        top = max(sizes[block])
        matrix = rotation[block, block] * np.exp(logs[block] - top) @ shear[block, block]
        if len(matrix) > 1 and not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError
        values = matrix[0] if len(matrix) == 1 else np.linalg.eigvals(matrix)
        found += list(np.log(values + (1e-300 + 0j)) + top)
    return Floquet(np.sort(np.array(found, dtype=complex))[::-1], sizes[0], abs(sizes[0])), growth


def stiffness(jacobians: Array) -> Array:
    """An upper bound on each spectral radius, which does not depend on units: from the trace of |J|⁴."""
    square = np.abs(jacobians) @ np.abs(jacobians)
    return np.einsum("...ij,...ji->...", square, square) ** 0.25


@dataclass(frozen=True)
class Variation:
    """An orbit's variational equation.

    Attributes:
        linearise: From states (rows, points, n) and the interval of each row: f and its Jacobian, which
            for a large model is sparse `Entries`.
        saltations: For each interval that ends in a reset, what that does to a perturbation, and f after it.
    """

    linearise: Callable[[Array, Indices], tuple[Array, Any]]
    durations: Array
    pieces: Array
    scale: Array
    saltations: Mapping[int, tuple[Array, Array]]


def by_liouville(orbit: Variation) -> Floquet:
    """In the plane the one multiplier is the product of all, which is the exponential of ∫ trace."""
    matrix = orbit.linearise(orbit.pieces[:, 1:], np.arange(len(orbit.pieces)))[1]
    terms = (matrix[..., 0, 0] + matrix[..., 1, 1]) * meshes.quadrature(orbit.durations)[..., 0]
    return Floquet(np.array([terms.sum()], complex), 0.0, _QUADRATURE_ERROR * np.abs(terms).sum())


def floquet(orbit: Variation, thorough: bool = False) -> Floquet:
    """An orbit's multipliers. Unless `thorough`, those under about 1e-8 are known only to be so small."""
    unknown = Floquet(np.full(len(orbit.scale) - 1, complex(math.nan)), math.nan, math.inf)
    middles = orbit.linearise(orbit.pieces[:, 2:3], np.arange(len(orbit.pieces)))[1]
    jacobians = middles[:, 0] * orbit.durations[:, None, None]
    if not np.isfinite(stiff := stiffness(jacobians)).all():
        return unknown
    reach, ceiling = (_THOROUGH_REACH, -math.inf) if thorough else (_REACH, _SPREAD)
    wanted = np.ceil(stiff / reach + 1e-9)
    counts = np.minimum(wanted, _MOST_STEPS // (2 * len(wanted)) if thorough else _FIRST_SPLIT)
    # A step that is too long damps any mode, so those that the flow does not damp as much must be resolved.
    if (is_long := wanted > counts).any():
        rates = np.linalg.eigvals(jacobians[is_long])
        needed = np.where(rates.real > _DAMPED * counts[is_long, None], np.abs(rates), 0).max(axis=1)
        counts[is_long] = np.maximum(counts[is_long], np.ceil(needed / reach))
    while counts.sum() <= _MOST_STEPS:
        intervals = np.repeat(np.arange(len(counts)), counts.astype(int))
        try:
            found, growth = _on_steps(orbit, intervals, stiff, ceiling)
        except np.linalg.LinAlgError:
            break
        if not is_long.any():
            return found
        # The contraction in such a step is only a bound. Refine where a multiplier that matters rests on it.
        is_bound = (growth < _DAMPED) & (wanted > 2 * counts)[intervals, None]
        matters = np.where(is_bound, _DAMPED, growth).sum(axis=0) > NEGLIGIBLE
        coarse = intervals[(is_bound & matters)[:, 1:].any(axis=1)]
        if not len(coarse):
            # The product is positive (Liouville). A step too long for the fastest decay can lose that sign.
            if (
                not orbit.saltations
                and math.cos(found.logs.imag.sum()) < 0
                and found.logs[-1].imag in (0, math.pi)
            ):
                found.logs[-1] = complex(found.logs[-1].real, math.pi - found.logs[-1].imag)
            return found
        counts[coarse] = np.minimum(4 * counts[coarse], wanted[coarse])
    return unknown


def _on_steps(orbit: Variation, intervals: Indices, stiff: Array, ceiling: float) -> tuple[Floquet, Array]:
    """`intervals` names the interval of each step."""
    pieces, scale, n = orbit.pieces, orbit.scale, len(orbit.scale)
    mesh = np.arange(len(pieces) + 1).astype(np.float64)  # time is counted in intervals
    steps = meshes.subdivided(mesh, np.bincount(intervals))
    at, durations = meshes.times(steps, meshes.RADAU), orbit.durations[intervals]
    at[:, -1] = steps[1:]
    f, matrix = orbit.linearise(meshes.evaluate(mesh, pieces, at, after=False), intervals)
    transfers, table = np.empty((len(at), n, n)), np.empty((meshes.DEGREE * n, (meshes.DEGREE + 1) * n))
    jacobians = np.ascontiguousarray(matrix)
    if not _transfers(
        meshes.widths(steps) * durations, jacobians, scale, first_rows(jacobians[0]), table, transfers
    ):
        raise np.linalg.LinAlgError
    # The flow's direction is known twice over. Where the model is stiff, f magnifies the orbit's error.
    by_field = f[:, -1] / scale
    by_slope = meshes.evaluate(mesh, pieces, steps[1:], slope=True, after=False) / (
        durations[:, None] * scale
    )
    for interval, (saltation, after) in orbit.saltations.items():
        step = np.searchsorted(intervals, interval, "right") - 1
        # A reset to a fixed value forgets a perturbation altogether, and the frame must keep its rank.
        transfers[step] = (saltation * scale / scale[:, None] + _FORGOTTEN * _mixed_frame(n)) @ transfers[
            step
        ]
        by_field[step] = by_slope[step] = after / scale
    flow = np.where(stiff[intervals, None] > 10, by_slope, by_field)
    speed = np.linalg.norm(flow, axis=1) + 1e-300
    doubt = 2 * np.linalg.norm(by_field - by_slope, axis=1) / speed
    order = (np.arange(1, len(at) + 1) + (doubt / speed).argmin()) % len(at)
    doubt[order[-1]] = 0
    found, growth = _product_spectrum(transfers[order], (flow / speed[:, None])[order], doubt[order], ceiling)
    return found, growth[np.argsort(order)]
