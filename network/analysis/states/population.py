"""A population in constant fields: its mean outputs, their derivatives and their response."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from network.analysis.states import resonance
from network.analysis.states.attractors import Complex, Firing, Rest, Solver
from network.analysis.states.cell import Cell
from network.analysis.states.description import MeanCell, Unreached
from network.analysis.states.diffusion import Diffusing
from network.analysis.states.spread import SHAPES, Shape, Stretch
from network.simulator.values import Array

_TOLERATED = 5e-3  # the fraction of the cells that may be interpolated over, because they do something else
_EDGE = 1e-8  # the precision of an edge, in widths
_NARROWEST = 5e-4  # the least relative spread of the cells' frequencies
_SLOW = 5e-3  # rad/ms: cells cross an edge of firing more slowly than this
_LINEAR = 0.8  # a rate that grows with this power of z, or more, has no mean over a Lorentzian

Placed = Callable[[float], Array]  # the free parameters of the cell at z


@dataclass(frozen=True, eq=False)
class Sample:
    """The cells that were solved in one stretch. With no stretch, the population's cells are identical."""

    stretch: Stretch | None
    kept: Array
    places: Array
    cells: list[Any]

    @property
    def is_firing(self) -> bool:
        return isinstance(self.cells[0], Firing)

    def weights(self) -> Array:
        if self.stretch is None:
            return np.array([[1.0], [0], [0]])
        return self.stretch.weights(self.kept, not isinstance(self.cells[0], Rest))

    @cached_property
    def omegas(self) -> Array:
        """The cells' frequency along the stretch's fine row."""
        assert self.stretch is not None
        rates = np.array([cell.means[0] for cell in self.cells])
        return 2 * np.pi * self.stretch.basis(self.kept, self.stretch.row[0], grows=True) @ rates

    def width(self) -> float:
        """Half the range between the quartiles of the frequencies' logarithm."""
        if self.stretch is None:
            return 0.0
        logs = np.log(np.maximum(self.omegas, 1e-9))
        order = np.argsort(logs)
        below = self.stretch.row[1][order].cumsum()
        return float(np.ptp(np.interp([below[-1] / 4, 3 * below[-1] / 4], below, logs[order]))) / 2

    def response(self, grid: Array, outputs: Sequence[int], fields: int) -> tuple[Complex, Array]:
        """The response on the grid, and at 0."""
        stretch, basis = self.stretch, np.ones((1, 1))
        is_noisy = isinstance(self.cells[0], Diffusing)
        if stretch is not None:
            s, masses = stretch.row
            basis = masses[:, None] * stretch.basis(self.kept, s, is_steep=not is_noisy)
        weights = basis.sum(axis=0)
        still = np.tensordot(weights, [cell.slopes[outputs, :fields] for cell in self.cells], 1)
        if is_noisy:
            return np.tensordot(weights, [cell.smooth(grid, fields) for cell in self.cells], 1), still
        if self.is_firing:
            smooth, poles = zip(
                *(cell.response(resonance.SMOOTH, fields) for cell in self.cells), strict=True
            )
        else:
            smooth = tuple(cell.smooth(resonance.SMOOTH, fields) for cell in self.cells)
        coarse = np.concatenate([[still], np.tensordot(weights, smooth, 1)[:, outputs]])
        warped = [np.arcsinh(f / resonance.SMOOTH[0]) for f in (np.append(0, resonance.SMOOTH), grid)]
        total = CubicSpline(warped[0], coarse)(warped[1])
        if self.is_firing:
            chosen = np.ascontiguousarray(np.array(poles)[:, :, outputs])
            residues = (basis @ chosen.reshape(len(chosen), -1).view(float)).view(complex)
            residues = residues.reshape(len(basis), chosen.shape[1], -1)
            total += resonance.pole_sum(grid, self.omegas, residues).reshape(total.shape)
        return total, still


@dataclass(eq=False)
class Activity:
    """A population's outputs.

    Attributes:
        slopes: Their derivatives by the fields, and then by the varied parameters.
        error: An estimate of the relative error of the rate.
        silent: The fraction of the cells that rest.
        resting: The free parameters of a typical one of those, if they are 1% or more.
    """

    name: str
    fields: int
    samples: list[Sample]
    means: Array
    slopes: Array
    error: float
    silent: float
    resting: Array | None
    notes: list[str] = field(default_factory=list)

    def width(self) -> float:
        """That of its sharpest resonance, relative to the frequency."""
        firing = [s for s in self.samples if s.is_firing and (not s.stretch or s.stretch.masses.sum() > 0.01)]
        if (width := min((sample.width() for sample in firing), default=math.inf)) < _NARROWEST:
            raise Unreached(
                f"The cells of {self.name} all fire at one rate, so nothing spreads their phases. Give them "
                "a spread, or use network.synchronous."
            )
        return width

    def response(self, grid: Array, outputs: Sequence[int]) -> Complex:
        """Shape (frequencies, outputs, fields)."""
        total = np.zeros((len(grid), len(outputs), self.fields), complex)
        missing = self.slopes[outputs, : self.fields]
        for sample in self.samples:
            response, still = sample.response(grid, outputs, self.fields)
            total, missing = total + response, missing - still
        return total + missing / (1 + 1j * grid / _SLOW)[:, None, None]


class Population:
    """Solves the cells of a spread, each from the last solution. A cell that can rest does."""

    def __init__(self, described: MeanCell, varied: Sequence[str]) -> None:
        self.cell, self.name = Cell(described, varied), described.population.name
        self._shape: Shape | None = SHAPES.get(described.shape)
        self._is_noisy = described.diffusion is not None
        self._spread = np.array([name == described.spread for name in self.cell.free], float)
        self._solver = Solver(self.cell)
        self._rests: list[Array] = [self.cell.initial]
        self._known: dict[int, Firing] = {}

    def _rest(self, values: Array, *guesses: Rest | None) -> Rest | None:
        for guess in [*(rest.x for rest in guesses if rest), *self._rests]:
            if found := self._solver.rest(values, guess):
                return found
        return None

    def _regions(self, shape: Shape, at: Placed) -> Iterator[tuple[float, float, Rest | None]]:
        """The intervals of z in which cells rest, with one such rest, or do not."""
        z, rests = shape.probes, list[Rest | None]()
        for place in z:
            rests.append(self._rest(at(place), *rests[-1:]))
        for index in range(len(z) - 2, -1, -1):
            if rests[index] is None and (above := rests[index + 1]):
                rests[index] = self._solver.rest(at(z[index]), above.x)
        low, typical = -math.inf, rests[0]
        for (a, first), (b, second) in itertools.pairwise(zip(z, rests, strict=True)):
            if (first is None) != (second is None):
                inside, outside, typical = (a, b, first) if first else (b, a, second)
                rest = typical
                while rest and abs(inside - outside) > _EDGE * max(1, abs(inside)):
                    found = self._solver.rest(at(middle := (inside + outside) / 2), rest.x)
                    inside, outside, rest = (middle, outside, found) if found else (inside, middle, rest)
                yield low, inside, first and typical
                low = inside
        yield low, math.inf, rests[-1] and typical

    def _stretches(self, shape: Shape, at: Placed) -> Iterator[tuple[Stretch, Rest | None]]:
        for low, high, rest in [(-math.inf, math.inf, None)] if self._is_noisy else self._regions(shape, at):
            edge = min((end for end in (low, high) if math.isfinite(end)), key=abs, default=None)
            if edge is None and math.isinf(shape.reach):
                yield from ((Stretch(shape, *ends, 0.0), rest) for ends in ((low, 0.0), (0.0, high)))
            elif max(low, -shape.reach) < min(high, shape.reach):
                yield Stretch(shape, max(low, -shape.reach), min(high, shape.reach), edge), rest

    def _firing(self, values: Array, index: int, neighbour: Any) -> Firing | str:
        found: Firing | str = ""
        for near in [*(n for n in (self._known.get(index), neighbour) if isinstance(n, Firing)), None]:
            if isinstance(found := self._solver.firing(values, near), Firing):
                self._known[index] = found
                break
        return found

    def _sample(self, stretch: Stretch, rest: Rest | None, at: Placed) -> Sample | None:
        places, cells = stretch.places, dict[int, Any]()
        # From the middle outwards, so that each cell has a neighbour to start from.
        middle = int(np.argmin(np.abs(places))) if len(places) else 0
        for index in sorted(range(len(places)), key=lambda index: abs(index - middle)):
            values, neighbour = at(places[index]), cells.get(index + (1 if index < middle else -1))
            if self._is_noisy:
                cells[index] = Diffusing(self.cell, values)
            elif rest:
                cells[index] = self._rest(values, neighbour if isinstance(neighbour, Rest) else None, rest)
            else:
                cells[index] = self._firing(values, index, neighbour)
                if isinstance(cells[index], str) and (missed := self._solver.rest(values, self._solver.last)):
                    self._rests = [missed.x, *self._rests[-2:]]
        kept = np.array([not isinstance(cells[i], str | None) for i in range(len(places))], bool)
        if not kept.all() and (share := stretch.shares()[~kept].sum()) > _TOLERATED:
            habit = cells[int(np.argmax(stretch.shares() * ~kept))] or "have no steady rest"
            raise Unreached(f"About {share:.0%} of the cells of {self.name} {habit}.")
        return (
            Sample(stretch, kept, places[kept], [cells[i] for i in np.flatnonzero(kept)])
            if any(kept)
            else None
        )

    def _samples(self, at: Placed) -> tuple[list[Sample], list[tuple[float, float]]]:
        """The solved cells, and for each stretch that rests, its fraction and its median place."""
        if self._shape is None:
            one = Diffusing(self.cell, at(0)) if self._is_noisy else self._rest(at(0))
            if isinstance(found := one or self._firing(at(0), 0, None), str):
                if not (missed := self._solver.rest(at(0), self._solver.last)):
                    raise Unreached(f"The cells of {self.name} {found}.")
                found = missed
            return [Sample(None, np.ones(1, bool), np.zeros(1), [found])], [(1.0, 0.0)] * isinstance(
                found, Rest
            )
        stretches = list(self._stretches(self._shape, at))
        samples = [self._sample(s, rest, at) for s, rest in stretches if self.cell.gates or not rest]
        return [s for s in samples if s], [(s.masses.sum(), s.median) for s, rest in stretches if rest]

    def _check(self, sample: Sample, at: Placed) -> Iterator[str]:
        """Refuse what would make the sums wrong, and note what makes them less sure."""
        stretch, rates = sample.stretch, [cell.means[0] for cell in sample.cells]
        if sample.is_firing:
            self._solver.require_smooth(sample.cells[len(rates) // 2])
        if stretch is None or len(rates) < 3 or not rates[-2] > 0:
            return
        growth = np.log(rates[-1] / rates[-2]) / np.log(abs(sample.places[-1] / sample.places[-2]))
        if math.isinf(stretch.high - stretch.low) and growth > _LINEAR:
            raise Unreached(
                f"The rate of {self.name} grows in step with its Lorentzian spread, and so has no mean. Give "
                "the cells a refractory time, or a Normal spread."
            )
        # At a SNIC the rate rises as s does, and so trebles from the first node to the second.
        is_at_edge = stretch.edge in (stretch.low, stretch.high) and stretch.shares()[0] > 1e-4
        if sample.is_firing and is_at_edge and rates[0] > rates[1] / 2:
            yield (
                f"Some cells of {self.name} are at the edge of firing, where their rate jumps or rises "
                "abruptly. Those that could rest or fire count as resting, and stability is approximate."
            )

    def can_fire(self, values: Array) -> bool:
        """Whether a cell goes on firing once it is started from its initial state, or from a known orbit."""
        starts = [None, *list(self._known.values())[:1]]
        return any(isinstance(self._solver.firing(values, near), Firing) for near in starts)

    def activity(self, centre: Array, width: float, moves: Array, widening: Array) -> Activity:
        """The outputs where the free parameters of the cell at z are `centre` + z·`width`.

        The varied parameters move them by the columns of `moves`, and the width by `widening`.
        """

        def at(z: float) -> Array:
            return centre + z * width * self._spread

        known = self._rests
        try:
            samples, rests = self._samples(at)
        except Unreached:
            if self._rests is known:
                raise
            samples, rests = self._samples(at)  # a simulation has found a rest that the search had missed
        fields, shape = self.cell.fields, (1 + self.cell.gates, self.cell.fields + len(widening))
        chain = np.column_stack([np.eye(len(centre), fields), moves])
        sums, slopes, along, shift = (
            np.zeros((3, shape[0])),
            np.zeros(shape),
            np.zeros(shape[0]),
            0 * chain[:1],
        )
        nearest = math.inf
        for sample in samples:
            by_value = np.array([cell.slopes for cell in sample.cells])
            by_spread = by_value @ self._spread
            each = by_value @ chain
            each[:, :, fields:] += sample.places[:, None, None] * by_spread[:, :, None] * widening
            weights = sample.weights()
            sums += weights @ [cell.means for cell in sample.cells]
            slopes += np.tensordot(weights[0], each, 1)
            along += weights[0] @ by_spread * width
            edge = sample.stretch and sample.stretch.edge
            if sample.is_firing and edge and abs(edge) < nearest and by_spread[0, 0] * width:
                nearest, shift = abs(edge), -each[0, :1] / (by_spread[0, 0] * width)
        # The cells move with their edge, where the derivatives are infinite, and the spread moves back.
        if math.isfinite(nearest):
            slopes += (along - sums[1])[:, None] * shift
        notes = [note for sample in samples for note in self._check(sample, at)]
        silent, (share, place) = sum(share for share, _ in rests), max(rests, default=(0, 0))
        resting = at(place) if share >= 0.01 else None
        error = abs(sums[2, 0]) / max(sums[0, 0], 1e-4)
        return Activity(self.name, fields, samples, sums[0], slopes, error, min(silent, 1.0), resting, notes)
