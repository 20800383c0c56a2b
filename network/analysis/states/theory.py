"""The mean field: the outputs that given outputs cause, and the stability of a state in which they agree."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynalyze.errors import DynalyzeError
from network.analysis.states import resonance
from network.analysis.states.attractors import Complex
from network.analysis.states.description import WIDTH, Channel, Description, Unreached, describe
from network.analysis.states.population import Activity, Population
from network.analysis.states.settings import GENERIC, Driven
from network.simulator.values import Array, Normal, Uniform
from network.simulator.wiring import DELAY

Span = tuple[float, float]

_LEAST_RATE, _LEAST_GATE = 0.01, 0.05  # sizes, in spikes per ms and in the gate's units
_COARSEST = 2.5e-3  # of the grid of frequencies, in their logarithm
_SHIFT = 1e-6


def _transfer(channel: Channel, numbers: Mapping[str, float], frequencies: Array) -> Complex:
    """From the source's output to the field, for an oscillation at each frequency."""
    gain, blur = np.exp(-1j * frequencies * numbers[DELAY]), frequencies * numbers[WIDTH]
    if channel.delay in (Normal, Uniform):
        gain *= np.exp(-(blur**2) / 2) if channel.delay is Normal else np.sinc(blur / np.pi)
    if channel.synapse is None:
        return gain
    synapse = channel.synapse.with_parameters(**{name: numbers[name] for name in channel.synapse.parameters})
    identity = np.eye(len(synapse.states))
    matrix, gate = synapse.rhs(identity).T, synapse.evaluate("y", identity)
    spike = identity[synapse.states.index(str(channel.state))]
    # A ratio of characteristic polynomials also holds for the repeated eigenvalue of an alpha function.
    below = np.poly(matrix)
    above = np.poly(matrix - np.outer(spike, gate)) - below
    return gain * np.polyval(above, 1j * frequencies) / np.polyval(below, 1j * frequencies)


@dataclass(frozen=True)
class Stability:
    """What the curve of det(I - loop gain) over frequency says.

    Attributes:
        unstable: The number of eigenvalues with a positive real part, or None if it cannot be told.
        omegas: Where the curve comes closest to 0, as it does near an eigenvalue.
        excesses: How close: positive where that eigenvalue is unstable.
    """

    unstable: int | None
    omegas: Array
    excesses: Array

    @staticmethod
    def of(frequencies: Array, curve: Complex, is_closed: bool) -> "Stability":
        angles = np.unwrap(np.angle(curve))
        count = round((angles[0] - angles[-1] + np.angle(curve[-1])) / np.pi)
        chords = np.diff(curve) + 1e-300
        along = np.clip(-(curve[:-1] / chords).real, 0, 1)
        gaps = np.abs(curve[:-1] + along * chords)
        least = 1 + np.flatnonzero((gaps[1:-1] <= gaps[:-2]) & (gaps[1:-1] < gaps[2:]))
        least = least[np.argsort(gaps[least])]
        omegas = frequencies[least] + along[least] * np.diff(frequencies)[least]
        excesses = np.copysign(gaps[least], (curve[least] / chords[least]).imag)
        return Stability(count if count > 0 or (count == 0 and is_closed) else None, omegas, excesses)

    @property
    def margin(self) -> float:
        """The least distance, at most 1."""
        return float(np.abs(self.excesses).min(initial=1.0))


@dataclass(eq=False)
class Balance:
    """The populations' activity under assumed outputs.

    Attributes:
        residual: The outputs that result, less those assumed.
        matrix: Its derivatives by the outputs, and then by the varied parameters.
    """

    theory: "Theory"
    values: Array
    activities: list[Activity]
    residual: Array
    matrix: Array

    @property
    def rates(self) -> dict[str, float]:
        """In Hz."""
        return {each.name: 1e3 * max(float(each.means[0]), 0.0) for each in self.activities}

    @property
    def determinant(self) -> float:
        """Zero at a fold, and negative only where the state is unstable."""
        return float(np.linalg.det(-self.matrix[:, : len(self.matrix)]))

    def loop(self, grid: Array) -> Complex:
        """The outputs' response to an oscillation of themselves, shape (frequencies, outputs, outputs)."""
        theory = self.theory
        gain = np.zeros((len(grid), len(theory.outputs), len(theory.outputs)), complex)
        for index, activity in enumerate(self.activities):
            rows, outputs = theory.outputs_of(index)
            if rows and activity.fields:
                gain[:, rows] = activity.response(grid, outputs) @ theory.transfer(index, self.values, grid)
        return gain

    @cached_property
    def stability(self) -> Stability:
        theory = self.theory
        looped = [a for index, a in enumerate(self.activities) if a.fields and theory.outputs_of(index)[0]]
        width = min((activity.width() for activity in looped), default=math.inf)
        turn = 0.5 / (resonance.HIGHEST * theory.longest_delay(self.values) + 1e-9)
        grid = resonance.frequencies(min(_COARSEST, max(turn, 1e-4), max(width / 50, min(width / 8, 5e-4))))
        gain = self.loop(grid)
        curve = np.append(self.determinant, np.linalg.det(np.eye(len(self.matrix)) - gain))
        if not np.isfinite(curve).all():
            return Stability(None, np.zeros(0), np.zeros(0))
        is_closed = np.abs(np.linalg.eigvals(gain[-1])).max(initial=0) < 1
        return Stability.of(np.append(0, grid), curve, bool(is_closed))


class Theory:
    """A network's mean field, with some parameters free.

    Attributes:
        outputs: The unknowns, as (population, output), and `least` the least size of each.
    """

    def __init__(self, driven: Driven, ranges: Mapping[str, Span]) -> None:
        self.driven, self.ranges = driven, dict(ranges)
        for name in ranges:
            driven.value(name)
        # Each number of a description is linear in the parameters, which one more description checks.
        low, high = np.array(list(ranges.values()), float).T
        self._origin, moved, third = (low + fraction * (high - low) for fraction in GENERIC)
        described = self._described(self._origin)
        self.notes, self._numbers = described.notes, described.numbers()
        self._slopes = [{name: np.zeros(len(ranges)) for name in numbers} for numbers in self._numbers]
        for index, move in enumerate(np.diag(moved - self._origin)):
            others = self._described(self._origin + move).numbers()
            for slopes, old, new in zip(self._slopes, self._numbers, others, strict=True):
                for key in old:
                    slopes[key][index] = (new[key] - old[key]) / move[index]
        for place, numbers in enumerate(self._described(third).numbers()):
            if not np.allclose(
                [*numbers.values()], [*self._at(place, third).values()], rtol=1e-6, atol=1e-12
            ):
                raise Unreached(f"A weight or a delay is not linear in {' and '.join(ranges)}. Put it in g.")
        self.populations = [
            Population(cell, [name for name, slope in slopes.items() if slope.any() and name != WIDTH])
            for cell, slopes in zip(described.cells, self._slopes, strict=False)
        ]
        places = iter(range(len(described.cells), len(self._numbers)))
        self._channels = [[(next(places), c) for c in cell.fields.values()] for cell in described.cells]
        self.outputs = sorted({(c.source, c.output) for channels in self._channels for _, c in channels})
        if not self.outputs:
            raise DynalyzeError("No cell of the network reaches another. Use dz.diagram on the cell itself.")
        self.least = np.array([_LEAST_GATE if output else _LEAST_RATE for _, output in self.outputs])

    def _described(self, values: Array) -> Description:
        return describe(self.driven.at(dict(zip(self.ranges, values, strict=True))))

    def _at(self, place: int, values: Array) -> dict[str, float]:
        offset = values - self._origin
        return {name: old + self._slopes[place][name] @ offset for name, old in self._numbers[place].items()}

    def outputs_of(self, index: int) -> tuple[list[int], list[int]]:
        """A population's places among the unknowns, and which of its outputs those are."""
        rows = [row for row, (source, _) in enumerate(self.outputs) if source == index]
        return rows, [self.outputs[row][1] for row in rows]

    def longest_delay(self, values: Array) -> float:
        return max(self._at(place, values)[DELAY] for channels in self._channels for place, _ in channels)

    def transfer(self, index: int, values: Array, frequencies: Array) -> Complex:
        """From the unknowns to a population's fields, shape (frequencies, fields, unknowns)."""
        matrix = np.zeros((len(frequencies), len(self._channels[index]), len(self.outputs)), complex)
        for row, (place, channel) in enumerate(self._channels[index]):
            column = self.outputs.index((channel.source, channel.output))
            matrix[:, row, column] = _transfer(channel, self._at(place, values), frequencies)
        return matrix

    def _fields(self, index: int, outputs: Array, values: Array) -> tuple[Array, Array]:
        """A population's fields, and their derivatives by the unknowns and the parameters."""
        gains, changes = self.transfer(index, values, np.zeros(1))[0].real, []
        for column, (low, high) in enumerate(self.ranges.values()):
            move = _SHIFT * (high - low) * (np.arange(len(values)) == column)
            is_felt = any(
                s[column] for place, _ in self._channels[index] for s in self._slopes[place].values()
            )
            moved = self.transfer(index, values + move, np.zeros(1))[0].real if is_felt else gains
            changes.append((moved - gains) @ outputs / move[column])
        return gains @ outputs, np.column_stack([gains, *changes])

    def balance(self, outputs: Array, values: Sequence[float] | Array) -> Balance:
        """Solve each population in the fields that the outputs make."""
        values, count = np.array(values, float), len(outputs)
        residual, matrix, activities = -outputs, -np.eye(count, count + len(values)), []
        for index, population in enumerate(self.populations):
            (fields, chain), numbers = self._fields(index, outputs, values), self._at(index, values)
            free, slopes = population.cell.free, self._slopes[index]
            centre = np.append(fields, [numbers[name] for name in free[len(fields) :]])
            moves = np.array([slopes[name] for name in free]).reshape(len(free), len(values))
            activities.append(found := population.activity(centre, numbers[WIDTH], moves, slopes[WIDTH]))
            rows, own = self.outputs_of(index)
            residual[rows] += found.means[own]
            matrix[rows] += found.slopes[own, : len(fields)] @ chain
            matrix[rows, count:] += found.slopes[own, len(fields) :]
        return Balance(self, values, activities, residual, matrix)
