"""Floquet multipliers that stay right on stiff orbits.

Gauss collocation does not damp stiff directions, so its own blocks would give multipliers near 1 that are
really near 0. The variational equation is therefore solved again, by the L-stable Radau method on steps that
resolve the Jacobian. The flow's direction is the known eigenvector of their product (see `linalg.products`).
"""

import cmath
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.mesh import DEGREE, RADAU, RADAU_MATRIX, interpolate
from dynalyze.bifurcation.spectrum import Spectrum
from dynalyze.compile.compiled import compiled
from dynalyze.continuation.problem import Array
from dynalyze.linalg.basics import Indices
from dynalyze.linalg.eigen import spectrum
from dynalyze.linalg.products import SPREAD, Cycle, logarithms, mixed_frame
from dynalyze.linalg.stages import Field, transfers

_MOST_STEPS = 30_000
_FIRST_SPLIT = 3  # steps in one interval, where only strong contraction is left unresolved
_REACH, _THOROUGH_REACH = 2.0, 0.7  # of one step, times the rate of a mode that it resolves
_DAMPED = -2.3  # logarithm: a step that is too long for a mode shrinks it by at least this, as the flow does
NEGLIGIBLE = -20.0  # logarithm of a multiplier that need only be known to be so small
_STIFF = 10.0  # rate times width, from which f magnifies the error of the orbit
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
        return sum(log.real > 0 for log in self.logs.tolist())

    def decides(self, log: complex) -> bool:
        """Whether a multiplier is clearly on one side of the unit circle."""
        if self.is_trusted:
            return abs(log.real) > 5 * self.error + 1e-8
        # Beside a saddle the flow's direction is lost, and the trivial multiplier trades growth with another.
        low, high = sorted((log.real, log.real + self.trivial))
        return max(low, -high) > 1 + self.error / 4

    @cached_property
    def nearness(self) -> list[float]:
        """Two numbers from -1 to 1, which pass through 0 as a real multiplier passes through 1 and -1."""
        others = self.multipliers[1:].tolist()
        return [math.prod([(1 + side * z) / (1 + abs(z)) for z in others]).real for side in (-1, 1)]

    @property
    def stable(self) -> bool | None:
        return bool(self.logs[0].real < 0) if self.decides(self.logs[0]) else None

    @cached_property
    def multipliers(self) -> Spectrum:
        """All of them, the trivial one first."""
        values = []
        for log in (self.trivial, *self.logs.tolist()):
            value = cmath.exp(complex(min(log.real, LARGEST_LOG), log.imag))
            values.append(value.real if abs(log.imag) == math.pi else value)
        return np.array(values, complex)


@dataclass(frozen=True)
class Variation:
    """An orbit's variational equation.

    Attributes:
        linearise: From states (rows, points, n) and the interval of each row: f and its Jacobian.
        saltations: For each interval that ends in a reset, what that does to a perturbation, and f after it.
    """

    linearise: Callable[[Array, Indices], Field]
    durations: Array
    pieces: Array
    scale: Array
    saltations: Mapping[int, tuple[Array, Array]]


def by_liouville(orbit: Variation) -> Floquet:
    """In the plane the one multiplier is the product of all, which is the exponential of ∫ trace."""
    field = orbit.linearise(orbit.pieces[:, 1:], np.arange(len(orbit.pieces)))
    terms = field.entries @ (field.pattern[0] == field.pattern[1]) * meshes.WEIGHTS * orbit.durations[:, None]
    return Floquet(np.array([terms.sum()], complex), 0.0, _QUADRATURE_ERROR * np.abs(terms).sum())


@compiled
def _plan(
    field: Field, durations: Array, reach: float, most: int, work: Array, rates: Array, out: Array
) -> None:
    n, matrix, square = len(rates), work[0], work[1]
    for j in range(len(durations)):
        for r in range(n):
            for c in range(n):
                matrix[r, c] = square[r, c] = 0.0
        for k in range(field.pattern.shape[1]):
            if field.pattern[1, k] < n:
                matrix[field.pattern[0, k], field.pattern[1, k]] = field.out[j, 0, n + k] * durations[j]
        for k in range(field.pattern.shape[1]):
            r, i = field.pattern[0, k], field.pattern[1, k]
            for c in range(n if i < n else 0):
                square[r, c] += abs(matrix[r, i] * matrix[i, c])
        trace = 0.0
        for r in range(n):
            for c in range(n):
                trace += square[r, c] * square[c, r]
        out[0, j] = math.sqrt(math.sqrt(trace))
        wanted = out[1, j] = out[2, j] = math.ceil(min(out[0, j] / reach + 1e-9, 1e15)) if trace >= 0 else 1
        if wanted > most:
            # A step that is too long damps any mode, so those that the flow damps less must be resolved.
            out[2, j] = most if spectrum(matrix, square, rates) else math.inf
            for r in range(n):
                if rates[r, 0] > _DAMPED * most:
                    out[2, j] = max(
                        out[2, j], math.ceil(min(math.hypot(rates[r, 0], rates[r, 1]) / reach, 1e15))
                    )


def step_counts(orbit: Variation, reach: float, most: int) -> Array:
    """Three rows, with an entry for each interval.

    Its width times a bound on its fastest rate, which does not depend on units: from the trace of |J|⁴. The
    number of steps that resolves that rate. And a number that exceeds `most` only for modes that last.
    """
    n, count = len(orbit.scale), len(orbit.pieces)
    middles, out = orbit.linearise(orbit.pieces[:, 2:3], np.arange(count)), np.empty((3, count))
    _plan(middles, orbit.durations, reach, most, np.empty((2, n + 1, n)), np.zeros((n, 2)), out)
    return out


@compiled
def _refine(growth: Array, intervals: Indices, plan: Array) -> bool:
    """Too long a step only bounds the contraction. Add steps where a multiplier that matters rests on it."""
    wanted, counts, is_refined = plan[1], plan[2], False
    for i in range(1, growth.shape[1]):
        total = 0.0
        for step in range(len(intervals)):
            is_long = wanted[intervals[step]] > 2 * abs(counts[intervals[step]])
            total += max(growth[step, i], _DAMPED) if is_long else growth[step, i]
        for step in range(len(intervals) if total > NEGLIGIBLE else 0):
            j = intervals[step]
            if growth[step, i] < _DAMPED and wanted[j] > 2 * abs(counts[j]):
                counts[j], is_refined = -abs(counts[j]), True  # a mark
    for j in range(len(counts)):
        counts[j] = min(-4 * counts[j], wanted[j]) if counts[j] < 0 else counts[j]
    return is_refined


def floquet(orbit: Variation, thorough: bool = False) -> Floquet:
    """An orbit's multipliers. Unless `thorough`, those under about 1e-8 are known only to be so small."""
    most = _MOST_STEPS // (2 * len(orbit.pieces)) if thorough else _FIRST_SPLIT
    stiff, wanted, counts = plan = step_counts(orbit, _THOROUGH_REACH if thorough else _REACH, most)
    while math.isfinite(sum(stiff.tolist())) and sum(counts.tolist()) <= _MOST_STEPS:
        intervals = np.arange(len(counts)).repeat(counts.astype(int))
        if (cycle := _on_steps(orbit, intervals, plan)) is None:
            break
        trivial, logs, growth = logarithms(cycle, -math.inf if thorough else SPREAD)
        if math.isnan(trivial):
            break
        if not _refine(growth, intervals, plan):
            # The product is positive (Liouville). A step too long for the fastest decay can lose that sign.
            is_negative = math.cos(sum(logs.imag.tolist())) < 0 and logs[-1].imag in (0, math.pi)
            if is_negative and not orbit.saltations and (wanted > counts).any():
                logs[-1] = complex(logs[-1].real, math.pi - logs[-1].imag)
            return Floquet(logs, trivial, abs(trivial))
    return Floquet(np.full(len(orbit.scale) - 1, complex(math.nan)), math.nan, math.inf)


@compiled
def _sample(pieces: Array, durations: Array, counts: Array, h: Array, x: Array, slopes: Array) -> None:
    """Each step's width, the states at its stages, and the orbit's slope at its end."""
    step = 0
    for j in range(len(pieces)):
        for part in range(int(counts[j])):
            for stage in range(DEGREE):
                interpolate(pieces[j], (part + RADAU[stage]) / counts[j], 0.0, x[step, stage])
            interpolate(pieces[j], (part + 1) / counts[j], durations[j], slopes[step])
            h[step], step = durations[j] / counts[j], step + 1


@compiled
def _directions(f: Array, slopes: Array, scale: Array, stiff: Array, intervals: Indices, doubt: Array) -> int:
    """Make `slopes` the flow's scaled direction, which is known twice over. Returns where it is surest."""
    surest, least = 0, math.inf
    for step in range(len(doubt)):
        speed = gap = 0.0
        for r in range(len(scale)):
            by_field, by_slope = f[step, DEGREE - 1, r] / scale[r], slopes[step, r] / scale[r]
            slopes[step, r] = by_slope if stiff[intervals[step]] > _STIFF else by_field
            speed, gap = speed + slopes[step, r] ** 2, gap + (by_field - by_slope) ** 2
        speed = math.sqrt(speed) + 1e-300
        for r in range(len(scale)):
            slopes[step, r] /= speed
        doubt[step] = 2 * math.sqrt(gap) / speed
        if doubt[step] / speed < least:
            surest, least = step, doubt[step] / speed
    return surest


def _on_steps(orbit: Variation, intervals: Indices, plan: Array) -> Cycle | None:
    """`intervals` names the interval of each step."""
    scale, n, count = orbit.scale, len(orbit.scale), len(intervals)
    h, doubt, x, slopes = np.empty(count), np.empty(count), np.empty((count, DEGREE, n)), np.empty((count, n))
    _sample(orbit.pieces, orbit.durations, plan[2], h, x, slopes)
    field = orbit.linearise(x, intervals)
    if (factors := transfers(RADAU_MATRIX, h, field, scale)) is None:
        return None
    for interval, (saltation, after) in orbit.saltations.items():
        step = np.searchsorted(intervals, interval, "right") - 1
        # A reset to a fixed value forgets a perturbation altogether, and the frame must keep its rank.
        factors[step] = (saltation * scale / scale[:, None] + _FORGOTTEN * mixed_frame(n)) @ factors[step]
        field.f[step, -1] = slopes[step] = after
    return Cycle(factors, slopes, doubt, _directions(field.out, slopes, scale, plan[0], intervals, doubt))
