"""Delays as ordinary equations, by pseudospectral reduction (Breda et al. 2016).

Each `delay(x, tau)` becomes a line of states, which hold x at the Radau points of the last time tau. The line
turns exp(-λ·tau) into its Padé approximant, whose error is known.
"""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.polynomial import legendre

from dynalyze.bifurcation.idle_events import true_resets
from dynalyze.errors import DynalyzeWarning, ModelError
from dynalyze.integration.lags import replaced_delays
from dynalyze.linalg.basics import Array, Complex
from dynalyze.symbolic.functions import exact
from dynalyze.symbolic.model import Model

_FEWEST, _MOST = 4, 40  # states in one line
_ALL_STATES = 64  # which the lines keep within if they can, since orbits are then solved densely
_MOST_SPARSE = 16  # states in one line, where there are too many lines for that
_HARMONICS = 1.5  # times the highest frequency of any unstable root: what a line must pass
_ERROR = 1e-7  # of a line, at that frequency
_SHORTEST = 1e-9  # of a delay's longest value. It is added, so that the delay may be zero
_RESOLVED = 1e-3  # the most error of a line at a root that is kept and polished
_POLISHES = 3
_FELT = 10  # the weight of an error in a state, against one in a line's end
_SAMPLES = 40
# Of a delayed state's swing: the error from which its line is not trusted. A period is far more accurate.
ROUGH = 1e-2


@functools.cache
def _line(size: int) -> tuple[Array, Array]:
    """The Radau points, and the matrix that differentiates there a polynomial that is zero at 0."""
    points = np.append(0.0, (np.sort(legendre.legroots([0] * (size - 1) + [-1, 1]).real) + 1) / 2)
    gaps = points[:, None] - points + np.eye(size + 1)
    weights = gaps.prod(axis=1)
    matrix = weights[:, None] / weights / gaps - np.eye(size + 1)
    return points[1:], (matrix - np.diag(matrix.sum(axis=1)))[1:, 1:]


@functools.cache
def _to_present(size: int) -> Array:
    """The weights that continue the polynomial through a line's states to the present."""
    basis = legendre.legvander(2 * _line(size)[0] - 1, size - 1)
    return np.linalg.solve(basis.T, (-1.0) ** np.arange(size)).astype(np.float64)


def _miss(size: int, angle: complex) -> float:
    """A line's relative error, for a wave that turns by this angle within the delay."""
    matrix = _line(size)[1]
    passed = np.linalg.solve(matrix + 1j * angle * np.eye(size), matrix.sum(axis=1))[-1]
    return abs(passed * np.exp(1j * angle) - 1)


@dataclass(frozen=True)
class History:
    """`model` has the source's states, then each line's. A line is a state's place, its lag and its size."""

    source: Model
    model: Model
    lines: list[tuple[int, sp.Expr, int]]

    @property
    def owners(self) -> list[int]:
        """For each state of `model`, the source's state of which it is an earlier value."""
        earlier = (place for place, _, size in self.lines for _ in range(size))
        return [*range(len(self.source.states)), *earlier]

    @functools.cached_property
    def instant(self) -> Model:
        """The source with no delay. It shows each state's size, which would dwindle along a line."""
        present = {term: term.args[0] for term in self.source.structure.delays}
        return self.source.replace(**replaced_delays(self.source, present), history={})

    def roughness(self, x: Array) -> float:
        """How far the lines are from holding a smooth past, over rows of states, relative to their swing.

        Each line is continued to the present, where it should meet the state that feeds it.
        """
        found = []
        for (place, _, size), line in zip(self.lines, self._split(x), strict=True):
            swing = np.ptp(line) + _ERROR * np.abs(line).max() + 1e-300
            found.append(np.abs(line @ _to_present(size) - x[:, place]).mean() / swing)
        return float(max(found))

    def past(self, x: Array, parameters: Mapping[str, float]) -> dict[str, tuple[Array, Array]]:
        """The times and values in each delayed state's longest line, held back to the longest lag."""
        lags, found = self._lags(parameters), {}
        lines = sorted(zip(lags, self.lines, self._split(x), strict=True), key=lambda each: each[0])
        for lag, (place, _, size), line in (each for each in lines if each[0] > 0):
            times = np.append(-lag * _line(size)[0][::-1], 0)
            whole = np.union1d(times, -max(lags))
            found[self.source.states[place]] = whole, np.interp(whole, times, [*line[::-1], x[place]])
        return found

    def _split(self, x: Array) -> list[Array]:
        edges = np.cumsum([len(self.source.states), *(size for _, _, size in self.lines)])
        return np.split(x, edges, axis=-1)[1:-1]

    def _lags(self, parameters: Mapping[str, float]) -> list[float]:
        model = self.model.with_parameters(**parameters)
        return [float(model.evaluate(lag)) for _, lag, _ in self.lines]

    def states(self, sample: Callable[[Array], Array], t: Array, parameters: Mapping[str, float]) -> Array:
        """The states of `model` at these times, for a solution that `sample` gives at any time."""
        pairs = zip(self.lines, self._lags(parameters), strict=True)
        earlier = [sample(t[..., None] - lag * _line(size)[0])[..., place] for (place, _, size), lag in pairs]
        return np.concatenate([sample(t), *earlier], axis=-1)

    def miss(self, omega: complex, parameters: Mapping[str, float]) -> float:
        """The lines' largest error at an angular frequency."""
        pairs = zip(self.lines, self._lags(parameters), strict=True)
        return max((_miss(size, omega * lag) for (_, _, size), lag in pairs), default=0.0)

    def roots(self, jacobian: Array, eigenvalues: Complex, parameters: Mapping[str, float]) -> Complex:
        """The eigenvalues that the lines resolve, polished on the true characteristic equation."""
        n, lags, found = len(self.source.states), np.array(self._lags(parameters)), []
        places, sizes = ([line[part] for line in self.lines] for part in (0, 2))
        own, delayed, spread = jacobian[:n, :n], jacobian[:n, n - 1 + np.cumsum(sizes)], np.eye(n)[places]
        for rough in eigenvalues[np.isfinite(eigenvalues)].tolist():
            is_far = max(abs(rough) * lags / sizes) > 2  # the lines' own modes
            if is_far or max(map(_miss, sizes, -1j * rough * lags)) > _RESOLVED:
                found += [rough] * (rough.real > 0)
                continue
            root = rough
            with contextlib.suppress(np.linalg.LinAlgError):  # it is exact already
                for _ in range(_POLISHES):
                    terms = delayed * np.exp(-root * lags)
                    matrix, slope = root * np.eye(n) - own - terms @ spread, np.eye(n) + terms * lags @ spread
                    root -= 1 / np.trace(np.linalg.solve(matrix, slope))
            found.append(root if abs(root - rough) < _RESOLVED**0.5 * abs(rough) else rough)
        return np.sort(np.array(found or eigenvalues[:1], complex))[::-1]

    def mismatch(self, sample: Callable[[Array], Array], t: Array, parameters: Mapping[str, float]) -> float:
        """The most by which a line's end differs from the delayed state, relative to its swing.

        A ripple that the states cannot follow counts only for what it adds up to in them.
        """
        x, true = sample(t), self.states(lambda t: sample(t)[..., : len(self.source.states)], t, parameters)
        ends = len(self.source.states) - 1 + np.cumsum([size for _, _, size in self.lines], dtype=int)
        swings = np.ptp(true[:, ends], axis=0) + _ERROR * np.abs(true[:, ends]).max(axis=0) + 1e-300
        model, n = self.model.with_parameters(**parameters), len(self.source.states)
        drift = np.cumsum((model.rhs(x) - model.rhs(true))[:, :n] * np.gradient(t)[:, None], axis=0)
        felt = np.ptp(drift, axis=0) / (np.ptp(x[:, :n], axis=0) + 1e-300)
        return min(float((np.abs(x - true)[:, ends] / swings).max(initial=0.0)), _FELT * float(felt.max()))


def _with_lines(source: Model, sizes: list[int], floors: list[float]) -> Model:
    taken, equations, ends = {*source.states, *source.parameters, *source.definitions}, {}, {}
    prefix, initial = (
        next(
            p
            for p in ("past" + "_" * k for k in itertools.count(1))
            if not any(n.startswith(p) for n in taken)
        ),
        {},
    )
    for number, (term, size, floor) in enumerate(zip(source.structure.delays, sizes, floors, strict=True)):
        (x, lag), line = term.args, sp.symbols([f"{prefix}{number}_{k}" for k in range(size)])
        for y, row in zip(line, _line(size)[1], strict=True):
            slope = sp.Add(
                *(exact(entry) * (other - x) for entry, other in zip(row.tolist(), line, strict=True))
            )
            equations[y.name], initial[y.name] = -slope / (lag + exact(floor)), source.initial[x.name]
        ends[term] = line[-1]
    parts = replaced_delays(source, ends)
    parts["equations"] |= equations
    return source.replace(**parts, initial={**source.initial, **initial})


def relaxing(source: Model) -> Model:
    """The model with one relaxing state for each delay. Unlike a longer line, that keeps signs."""
    count = len(source.structure.delays)
    return _with_lines(source, [1] * count, [1.0] * count)


def evaluate_along(source: Model, quantity: str, sample: Callable[[Array], Array], t: Array) -> Array:
    """A definition or an expression at these times, for a solution that `sample` gives at any time."""
    terms, short = source.structure.delays, relaxing(source)
    lines = [(source.states.index(term.args[0].name), term.args[1], 1) for term in terms]
    return short.evaluate(quantity, History(source, short, lines).states(sample, t, {}), t)


def history_of(source: Model, ranges: Mapping[str, tuple[float, float]]) -> History:
    """Lines that resolve every root that can be unstable in the ranges, near the initial state."""
    if true_resets(source):
        raise ModelError("A model with both delays and resets can only be simulated.")
    terms, n, random = source.structure.delays, len(source.states), np.random.default_rng(0)
    places = [source.states.index(term.args[0].name) for term in terms]
    short, grid = relaxing(source), (np.linspace(*span, 3) for span in ranges.values())
    x = np.array(list(short.initial.values()))
    x = x + np.where(x != 0, np.abs(x), 1.0) * random.uniform(-0.5, 0.5, (_SAMPLES, len(x)))
    longest, angles = np.zeros(len(terms)), np.zeros(len(terms))
    for values in itertools.product(*grid):
        model = short.with_parameters(**dict(zip(ranges, values, strict=True)))
        lags = np.array([float(model.evaluate(term.args[1])) for term in terms])
        if not lags.min() >= 0:
            term, place = (
                terms[lags.argmin()],
                ", ".join(f"{name}={value:g}" for name, value in zip(ranges, values, strict=True)),
            )
            raise ModelError(f"The delay of {term.args[0]} is negative at {place}: {lags.min():g}.")
        # A root with Re λ ≥ 0 is no larger than the spectral radius of the Jacobians' summed sizes.
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(np.abs(model.jacobian(x)[:, :n]), posinf=0.0)
        radius = np.abs(np.linalg.eigvals(slopes[..., :n] + slopes[..., n:] @ np.eye(n)[places])).max()
        longest, angles = np.maximum(longest, lags), np.maximum(angles, radius * lags)
    most = min(max((_ALL_STATES - n) // len(terms), _MOST_SPARSE), _MOST)
    sizes = [
        next((s for s in range(_FEWEST, most) if _miss(s, _HARMONICS * angle) < _ERROR), most)
        for angle in angles
    ]
    if any(_miss(size, angle) > _ERROR**0.5 for size, angle in zip(sizes, angles, strict=True)):
        warnings.warn(
            f"The model's rates are so fast beside its delays that a root with over {most // 6} cycles "
            "in one delay would not be resolved, and could be missed.",
            DynalyzeWarning,
            stacklevel=2,
        )
    floors = [float(f"{_SHORTEST * (lag or 1.0):.0e}") for lag in longest]
    lines = [(place, term.args[1], size) for place, term, size in zip(places, terms, sizes, strict=True)]
    return History(source, _with_lines(source, sizes, floors), lines)
