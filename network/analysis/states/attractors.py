"""What one cell does in constant fields, and how it answers a small oscillation of them.

A cell's outputs are its rate in spikes per ms, and then the mean of each gate. Its response to fields that
vary as exp(λt) is `smooth` + Σ a_k·λ/(λ - ikω), over the harmonics k ≠ 0 of its own frequency ω. Splitting
the perturbation along the orbit and across it gives the two parts apart, with nothing to cancel.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynalyze.integration.schemes import TABLEAU
from network.analysis.states import passage
from network.analysis.states.cell import Cell, Linearised
from network.analysis.states.description import Unreached
from network.simulator.values import Array

Complex = NDArray[np.complex128]

HARMONICS = 40
_LEAST_STEPS = 100  # in a period, so that the highest harmonic is resolved
_MOST_STEPS, _MOST_SPIKES = 20_000, 80
_CONVERGED, _NEAR = 1e-4, 0.2  # updates, relative to the states' motion; the first leaves about its square
_JUMP = 1e-2  # of a state's top speed: a tangent map that misses the flow by more has crossed a discontinuity


def _harmonics(integrals: Array, times: Array, h: Array, omega: float) -> Complex:
    """The Fourier integrals of functions, from their integrals over steps whose middles are at `times`.

    Within a step each is a straight line, with van Leer's slope, which a jump at a reset does not disturb.
    """
    integrals, times, h = integrals[h > 0], times[h > 0], h[h > 0]
    slopes = np.diff(integrals / h[:, None], axis=0) / np.diff(times)[:, None]
    left, right = np.vstack([slopes[:1], slopes]), np.vstack([slopes, slopes[-1:]])
    rises = (left * np.abs(right) + right * np.abs(left)) / (np.abs(left) + np.abs(right) + 1e-300)
    waves = np.cumprod(np.broadcast_to(np.exp(-1j * omega * times), (HARMONICS, len(h))), axis=0)
    u = np.arange(1, HARMONICS + 1)[:, None] * (omega * h / 2)  # at most 1.5, so short series do
    square = u * u
    level, tilt = 1 - square / 6 * (1 - square / 20), u / 6 * (1 - square / 10 * (1 - square / 28))
    return (waves * level) @ integrals - 1j * (waves * tilt) @ (rises * h[:, None] ** 2)


@dataclass(frozen=True, eq=False)
class Rest:
    """A stable equilibrium. `matrix` holds the derivatives of the flow and the gates."""

    x: Array
    means: Array
    matrix: Array

    def _answer(self, rates: Any, columns: slice) -> Any:
        n, a = len(self.x), self.matrix
        moved = np.linalg.solve(rates[:, None, None] * np.eye(n) - a[:n, :n], a[None, :n, columns])
        gates = a[n:, :n] @ moved + a[n:, columns]
        return np.concatenate([np.zeros_like(moved[:, :1]), gates], axis=1)

    @property
    def slopes(self) -> Array:
        return self._answer(np.zeros(1), slice(len(self.x), None))[0]

    def smooth(self, frequencies: Array, fields: int) -> Complex:
        """Shape (frequencies, outputs, fields)."""
        return self._answer(1j * frequencies, slice(len(self.x), len(self.x) + fields))


@dataclass(frozen=True, eq=False)
class Firing:
    """An orbit with one spike in its period.

    Attributes:
        x: The state just after the spike, at the free parameters `values`, and `drift` its derivatives.
        slopes: The derivatives of the outputs by the free parameters.
        maps, flows, total: As `passage.to_spike` leaves them.
    """

    x: Array
    values: Array
    drift: Array
    means: Array
    slopes: Array
    maps: Array
    flows: Array
    total: Array

    def is_smooth(self) -> bool:
        """Whether the tangent maps carry the flow into itself, as they do unless the equations jump."""
        n, flows = len(self.x), self.flows[:, : len(self.x)]
        carried = np.einsum("sik,sk->si", self.maps[1:, :n, 1 : n + 1], flows[:-1])
        return bool(np.all(np.abs(carried - flows[1:]) <= _JUMP * np.abs(flows).max(axis=0) + 1e-12))

    def response(self, frequencies: Array, fields: int) -> tuple[Complex, Complex]:
        """`smooth`, shape (frequencies, outputs, fields), and a_k for k from 1, with k as the first axis."""
        n, maps, flows = len(self.x), self.maps, self.flows[:, : len(self.x)]
        h, monodromy, period = maps[:, -1, 0], self.total[:n, 1 : n + 1], self.total[-1, 0]
        omega, times = 2 * np.pi / period, h.cumsum() - h / 2
        z = np.empty((len(maps), n))
        z[-1] = -self.total[-1, 1 : n + 1] @ np.linalg.inv(
            np.eye(n) - monodromy - np.outer(flows[-1], self.total[-1, 1 : n + 1])
        )
        passage.adjoint(maps, z)
        pushes = maps[:, :n, 1 + n : 1 + n + fields]
        advances = np.einsum("si,sij->sj", z, pushes)  # of the phase, in ms

        harmonics = _harmonics(np.column_stack([advances, maps[:, n:-1, 0]]), times, h, omega) / period
        outputs = np.column_stack([np.full(HARMONICS, 1 / period), harmonics[:, fields:]])
        poles = outputs[:, :, None] * harmonics[:, None, :fields].conj()

        smooth = np.broadcast_to(self.slopes[:, :fields], (len(frequencies), *poles.shape[1:])).astype(
            complex
        )
        rates = 1j * frequencies[:, None]
        # A reset makes the phase response jump, and its harmonics past the last then fall only as 1/k.
        first, last = np.flatnonzero(h)[[0, -1]]
        jump = advances[first] / h[first] - advances[last] / h[last]
        smooth[:, 0] -= jump / (2 * period) * rates / (rates + np.pi / 2 * (HARMONICS + 0.5) * omega)
        if n > 1:
            kicks = pushes - flows[:, :, None] * advances[:, None, :]
            across = monodromy - np.outer(flows[-1], z[-1])
            sums = self._across(np.append(0, frequencies), times, kicks, across) / period
            smooth[:, 1:] += sums[1:, :-1] - sums[0, :-1]
            smooth[:, 0] -= rates * sums[1:, -1]
        return smooth, poles

    def _across(self, frequencies: Array, times: Array, kicks: Array, monodromy: Array) -> Complex:
        """The gates' integrals and the spike's lag under the periodic transverse perturbation."""
        (_, n, fields), count = kicks.shape, len(frequencies)
        angles = np.outer(times, frequencies).astype(np.float32)  # whose sines are many times quicker
        turns, kicks = np.stack([np.cos(angles), np.sin(angles)], axis=1, dtype=float), kicks.copy()
        q, scratch = np.zeros((2, n, fields, 2, count))
        sums = np.zeros((self.maps.shape[1] - n, fields, 2, count))
        passage.carry(self.maps, kicks, turns, q, scratch, sums)
        matrix = np.exp(1j * frequencies * self.total[-1, 0])[:, None, None] * np.eye(n) - monodromy
        start = np.linalg.solve(matrix, (q[:, :, 0] + 1j * q[:, :, 1]).transpose(2, 0, 1)).transpose(1, 2, 0)
        q[:, :, 0], q[:, :, 1], sums[:] = start.real, start.imag, 0
        passage.carry(self.maps, kicks, turns, q, scratch, sums)
        return (sums[:, :, 0] + 1j * sums[:, :, 1]).transpose(2, 0, 1)


def _handle(function: Linearised) -> tuple:
    return function.kernel.address, function.count, function.pattern.copy(), np.zeros(function.kernel.size)


class Solver:
    """Finds the rest and the orbit of a cell. `last` is where its latest simulation ended."""

    def __init__(self, cell: Cell) -> None:
        self.cell, n = cell, cell.size
        rows, columns = n + cell.gates, 1 + n + len(cell.free)
        self._point, self._p = np.zeros(columns - 1), cell.p.copy()
        self._job = (_handle(cell.flow), _handle(cell.events), self._p, self._point, n)
        shapes = [(rows + 1, columns), (rows + 1, columns), (7, rows, columns), (3, rows)]
        self._work, self._table = tuple(map(np.zeros, shapes)), np.zeros((n, n + 1))
        self._maps, self._flows = np.empty((_MOST_STEPS, rows + 1, columns)), np.empty((_MOST_STEPS, rows))
        self._identity = np.eye(rows + 1, columns, 1) * (np.arange(rows + 1) < n)[:, None]
        self.last = cell.initial

    def rest(self, values: Array, guess: Array) -> Rest | None:
        """The equilibrium to which a guess relaxes, if it is stable and below threshold."""
        cell, n = self.cell, self.cell.size
        self._point[:n], self._point[n:], self._p[0] = guess, values, 0.0
        if not passage.relax(self._job, self._table):
            return None
        out, conditions = self._job[0][3], self._job[1][3][: len(cell.holds)]
        matrix = np.zeros((cell.flow.count, len(self._point)))
        matrix[tuple(cell.flow.pattern)] = out[cell.flow.count :]
        if (conditions[cell.is_barrier] >= 0).any() or not np.isfinite(out).all():
            return None
        if (matrix[0, 0] if n == 1 else np.linalg.eigvals(matrix[:n, :n]).real.max()) >= 0:
            return None
        return Rest(self._point[:n].copy(), np.append(0.0, out[n : n + cell.gates]), matrix[:-1])

    def _pass(self, x: Array, values: Array, is_after_spike: bool, period: float) -> int:
        """The number of maps up to the next spike, or 0 if there is none."""
        cell, n = self.cell, self.cell.size
        self._point[:n], self._point[n:], self._p[0] = x, values, is_after_spike and cell.holds[0] > 0
        self._work[0][:] = self._identity
        signs, longest = np.where(cell.is_barrier, -1.0, 1.0), period / _LEAST_STEPS
        outcome, count = passage.to_spike(
            self._job, TABLEAU, cell.holds, signs, longest, self._work, self._maps, self._flows
        )
        self.last = self._point[:n].copy()
        return count if outcome == passage.SPIKED else 0

    def firing(self, values: Array, near: Firing | None, start: Array | None = None) -> Firing | str:
        """The stable orbit near another, or that of a start. Failing that, what the cell does instead."""
        n, total = self.cell.size, self._work[0]
        if near is not None:
            move, period = near.drift @ (values - near.values), near.total[-1, 0]
            x = near.x + move * (np.abs(move) < _NEAR * np.ptp(near.maps[:, :n, 0], axis=0) + 1e-12).all()
        elif self._pass(self.cell.initial if start is None else start, values, False, np.inf):
            x, period = self.last, total[-1, 0]
        else:
            return "have no stable rest, and do not reach the spike's threshold"
        for _ in range(_MOST_SPIKES):
            if not (count := self._pass(x, values, True, period or np.inf)):
                return "have no stable rest, and do not reach the spike's threshold"
            longest, period, flow = period / _LEAST_STEPS, total[-1, 0], self._flows[count - 1]
            # From fixed times to the spike's own: the rows of the return map, the integrals and the period.
            mapped = total[:, 1:] + np.outer(np.append(flow, 0), total[-1, 1:])
            if not (np.isfinite(mapped).all() and period > 0):
                break
            if np.abs(np.linalg.eigvals(mapped[:n, :n])).max() >= 1:
                x = self.last
                continue
            moves = np.linalg.solve(
                np.eye(n) - mapped[:n, :n], np.column_stack([self.last - x, mapped[:n, n:]])
            )
            size = np.abs(moves[:, 0] / (np.ptp(self._maps[:count, :n, 0], axis=0) + 1e-6)).max()
            changes = mapped[n:, :n] @ moves + np.column_stack([np.zeros(len(total) - n), mapped[n:, n:]])
            is_resolved = min(longest, self._maps[:count, -1, 0].max()) < 1.2 * period / _LEAST_STEPS
            if max(size, abs(changes[-1, 0]) / period / 10) < _CONVERGED and is_resolved:
                *integrals, period = total[n:, 0] + changes[:, 0]
                means = np.array([1.0, *integrals]) / period
                slopes = (
                    np.vstack([0 * values, changes[:-1, 1:]]) - np.outer(means, changes[-1, 1:])
                ) / period
                kept = (array.copy() for array in (self._maps[:count], self._flows[:count], total))
                return Firing(x + moves[:, 0], values, moves[:, 1:].astype(float), means, slopes, *kept)
            x = x + moves[:, 0] if size < _NEAR else self.last
        return "fire in bursts or irregularly"

    def require_smooth(self, firing: Firing) -> None:
        if not firing.is_smooth():
            raise Unreached(
                f"The equations of {self.cell.name}'s cells, or of a synapse that they drive, jump at a "
                "switch. Replace the step by a steep sigmoid."
            )
