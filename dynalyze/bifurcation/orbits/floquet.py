"""Floquet multipliers that stay right on stiff orbits.

Gauss collocation does not damp stiff directions, so its own blocks would give multipliers near 1 that are
really near 0. The variational equation is therefore solved again, by the L-stable Radau method on steps that
resolve the Jacobian. An orthonormal frame is carried round the orbit with the flow as its first vector; this
splits off the trivial multiplier, and gives the others from triangular factors without ever forming the
monodromy matrix (Lust 2001).
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.condensation import stage_table
from dynalyze.bifurcation.orbits.mesh import RADAU_MATRIX
from dynalyze.bifurcation.spectrum import Spectrum, bare_eigenvalues
from dynalyze.bifurcation.system import System
from dynalyze.compile.compiled import compiled
from dynalyze.continuation.dense import eliminate
from dynalyze.continuation.problem import Array

_MOST_STEPS = 30_000
_QUICK_SPLIT = 4  # steps in one interval, where only strong contraction is left unresolved
_LARGEST_LOG = 690.0


@dataclass(frozen=True)
class Floquet:
    """`logs` are the non-trivial multipliers' logarithms, largest first; `trivial` is the other's."""

    logs: Spectrum
    trivial: float

    @cached_property
    def error(self) -> float:
        """An estimate for the logarithms, from the one that should be 0."""
        return abs(self.trivial) if math.isfinite(self.trivial) else math.inf

    @property
    def is_trusted(self) -> bool:
        return self.error < 0.4

    def decides(self, log: complex) -> bool:
        """Whether a multiplier is clearly on one side of the unit circle."""
        return self.is_trusted and abs(log.real) > 5 * self.error + 1e-8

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
        values = np.exp(np.minimum(logs.real, _LARGEST_LOG) + 1j * logs.imag)
        return np.where(np.abs(logs.imag) == math.pi, values.real, values)


@compiled
def _transfers(h: Array, jacobians: Array, scale: Array, table: Array, out: Array) -> bool:
    """The matrix that carries a perturbation across each step."""
    _, stages, n, _ = jacobians.shape
    for step in range(len(h)):
        stage_table(table, RADAU_MATRIX, h[step], jacobians[step], scale)
        if not eliminate(table):
            return False
        for r in range(n):
            for c in range(n):
                out[step, r, c] = table[(stages - 1) * n + r, stages * n + c]
    return True


@compiled
def _carry(
    transfers: Array, flow: Array, doubt: Array, frame: Array, logs: Array, shear: Array, work: Array
) -> None:
    """Carry the rows of `frame` once round, so that monodromy·frameᵀ = new frameᵀ·diag(exp(logs))·shear.

    The first row is put back on the unit vector `flow` wherever it has strayed by more than that vector's
    own `doubt`. Near an equilibrium the carried direction is the more accurate of the two.
    """
    n, moved, factor, ratios = len(frame), work[0], work[1], work[2, 0]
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
            logs[i] += math.log(factor[i, i])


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


def _product_spectrum(transfers: Array, flow: Array, doubt: Array) -> Floquet:
    n = flow.shape[1]
    frame, work = _frame_along(flow[-1]), np.empty((3, n, n))
    for sweep in range(8):
        first, logs, shear = frame.copy(), np.zeros(n), np.eye(n)
        _carry(transfers, flow, doubt, frame, logs, shear, work)
        rotation = first @ frame.T
        # Multipliers of like size stay coupled; they form a block, whose eigenvalues are well conditioned.
        coupling, sizes = np.abs(rotation).tolist(), logs.tolist()
        cuts = [1, *(i for i in range(2, n) if all(max(row[1:i]) < 1e-11 for row in coupling[i:])), n]
        blocks = [slice(*pair) for pair in itertools.pairwise(cuts)]
        if n == 2 or (sweep and all(max(sizes[block]) - min(sizes[block]) < 10 for block in blocks)):
            break
    found = []
    for block in blocks:
        top = max(sizes[block])
        matrix = rotation[block, block] * np.exp(logs[block] - top) @ shear[block, block]
        if len(matrix) > 1 and not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError
        values = matrix[0] if len(matrix) == 1 else bare_eigenvalues(matrix)
        found += list(np.log(values + (1e-300 + 0j)) + top)
    ordered = np.sort(np.array(found, dtype=complex))[::-1]
    # The product is positive (Liouville). A step too long for the fastest decay can lose that one's sign.
    if math.cos(ordered.imag.sum()) < 0 and ordered[-1].imag in (0, math.pi):
        ordered[-1] = complex(ordered[-1].real, math.pi - ordered[-1].imag)
    return Floquet(ordered, float(logs[0]))


def stiffness(mesh: Array, jacobians: Array, period: float) -> Array:
    """For each interval, its width in time times an estimate of the Jacobian's spectral radius."""
    # The root of the trace of |J|² is near the radius for a stiff matrix, and does not depend on units.
    sizes = np.abs(jacobians)
    return meshes.widths(mesh) * period * np.sqrt(np.einsum("...ij,...ji->...", sizes, sizes))


def floquet(
    system: System,
    mesh: Array,
    pieces: Array,
    period: float,
    values: Array,
    scale: Array,
    thorough: bool = False,
) -> Floquet:
    """An orbit's multipliers. Unless `thorough`, those under about 1e-8 are known only to be so small."""
    jacobians = system.linearise(pieces[:, 2], values)[1][..., : system.size]
    stiff = stiffness(mesh, jacobians, period)
    unknown = Floquet(np.full(system.size - 1, complex(math.nan)), math.nan)
    if not np.isfinite(stiff).all():
        return unknown
    wanted = np.ceil(stiff / (0.7 if thorough else 2.0) + 1e-9)
    growth, is_long = np.zeros(len(wanted)), wanted > _QUICK_SPLIT
    if is_long.any():
        rates = bare_eigenvalues(jacobians[is_long]).real.max(axis=1)
        growth[is_long] = rates * meshes.widths(mesh)[is_long] * period
    # Steps that are too long understate contraction. That is harmless only if the orbit is stable anyway.
    for most in (_QUICK_SPLIT, _MOST_STEPS // len(wanted))[thorough:]:
        counts = np.minimum(wanted, most).astype(int)
        if (growth / counts).max() > (0.5 if most == _QUICK_SPLIT else 3):
            continue
        result = _on_steps(system, mesh, pieces, period, values, scale, counts, stiff)
        if result and ((stiff / counts).max() < 4 or result.logs[0].real < -1):
            return result
        if result and most > _QUICK_SPLIT and growth.max() < 2:
            return result  # what is unresolved decays far below any growth
    return unknown


def _on_steps(
    system: System,
    mesh: Array,
    pieces: Array,
    period: float,
    values: Array,
    scale: Array,
    counts: NDArray[np.int64],
    stiff: Array,
) -> Floquet | None:
    n, steps = system.size, meshes.subdivided(mesh, counts)
    at = meshes.times(steps, meshes.RADAU)
    f, matrix = system.linearise(meshes.evaluate(mesh, pieces, at), values)
    transfers, table = np.empty((len(at), n, n)), np.empty((meshes.DEGREE * n, (meshes.DEGREE + 1) * n))
    if not _transfers(
        meshes.widths(steps) * period, np.ascontiguousarray(matrix[..., :n]), scale, table, transfers
    ):
        return None
    # The flow's direction is known twice over. Where the model is stiff, f magnifies the orbit's error.
    by_field, by_slope = (
        f[:, -1] * (period / scale),
        meshes.evaluate(mesh, pieces, at[:, -1], slope=True) / scale,
    )
    flow = np.where(np.repeat(stiff > 10, counts)[:, None], by_slope, by_field)
    speed = np.linalg.norm(flow, axis=1) + 1e-300
    doubt = 2 * np.linalg.norm(by_field - by_slope, axis=1) / speed
    order = (np.arange(1, len(at) + 1) + (doubt / speed).argmin()) % len(at)
    doubt[order[-1]] = 0
    try:
        return _product_spectrum(transfers[order], (flow / speed[:, None])[order], doubt[order])
    except np.linalg.LinAlgError:
        return None
