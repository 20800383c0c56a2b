"""A model as the numerics see it: arrays, with one or two free parameters and no conserved total."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from dynalyze.bifurcation.conservation import conserved_totals, without_totals
from dynalyze.bifurcation.delays import history_of
from dynalyze.bifurcation.forcing import timed_parts
from dynalyze.bifurcation.idle_events import counters, is_barrier, is_setting, stilled, true_resets
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.sizes import least_sizes
from dynalyze.continuation.algebraic import ROOM
from dynalyze.continuation.equations import Equations, Unknowns, assembled
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Reason, Stop
from dynalyze.errors import DynalyzeError, ModelError, suggestion
from dynalyze.integration.angles import angle_periods, has_sines
from dynalyze.linalg.basics import Complex
from dynalyze.linalg.matrices import Matrix
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.roles import is_amount

if TYPE_CHECKING:
    from dynalyze.linalg.basics import Indices
    from dynalyze.symbolic.kernels import Kernels

MOST_DENSE_STATES = 100
_ON_BOUND = 1e-12  # of a state's size
_DELAY_ERROR = 1e-8  # relative, from the little that is added to each delay

Span = tuple[float, float]
Bounds = Mapping[str, tuple[float | None, float | None]]


def checked_span(name: str, span: Sequence[float]) -> Span:
    """A range as (low, high)."""
    try:
        low, high = sorted(map(float, span))
    except (TypeError, ValueError):
        raise DynalyzeError(f"The range of {name} must be two numbers, not {span!r}.") from None
    if not (math.isfinite(high - low) and high > low):
        raise DynalyzeError(f"The range of {name} must have two different, finite ends, not {span!r}.")
    if high - low < max(1e-12 * max(-low, high), 1e-290):
        raise DynalyzeError(
            f"The range of {name} is too narrow: its ends, {low!r} and {high!r}, must differ within their "
            "first 12 digits."
        )
    return low, high


def concentration_bounds(model: Model) -> Bounds:
    """Bounds that keep each concentration or amount from going negative."""
    return {name: (0.0, None) for name in model.states if is_amount(model.units.get(name))}


def check_parameter(model: Model, name: str) -> None:
    """Refuse a name that is not a parameter on which the model depends."""
    if not isinstance(model, Model):
        raise DynalyzeError(f"Expected a Model, not {type(model).__name__}. Read a file with dz.load.")
    if name in model.definitions or (name in model.states and not is_setting(model, name)):
        raise ModelError(
            f"{name} is not a parameter. To vary it as one, use model.frozen({name!r}) or --freeze {name}."
        )
    if name not in model.parameters and name not in model.states:
        raise ModelError(f"Unknown parameter {name!r}.{suggestion(name, model.parameters)}")
    by_resets = model.structure.dependencies(part for e in true_resets(model) for part in e.expressions())
    if name not in model.structure.used | by_resets:
        raise ModelError(f"No equation depends on {name}, so varying it changes nothing.")


def check_autonomous(model: Model) -> None:
    """Refuse a model in which time appears."""
    if timed_parts(model):
        raise ModelError(
            "The model depends on time, so it is not autonomous and has no equilibria. Hold time or the "
            "input constant with model.frozen(t=0), or --freeze t=0."
        )


def refuse_resets(model: Model, work: str) -> None:
    """Refuse work whose result a reset would make wrong."""
    if true_resets(model):
        raise ModelError(
            f"The model has a reset, so its spikes are not orbits of its differential equations, and {work} "
            "would miss them. dz.equilibria gives the states below threshold, and dz.simulate the spikes."
        )


@functools.lru_cache(8)
def _sparse_order(kernels: "Kernels", size: int) -> "Indices | None":
    """The order in which to eliminate the states, if that leaves the Jacobian's factors mostly empty."""
    if size <= MOST_DENSE_STATES or len(kernels.pattern[0]) > size**2 / 8:
        return None
    from dynalyze.linalg.sparse import ordering

    places, entries = ordering(*kernels.pattern, size)
    return places if entries < size**2 / 4 else None


class System:
    """`source` is the user's model, and `model` that with its conserved totals eliminated.

    Methods take `x`, the states of `model`, and `values`, those of the free parameters. A model that depends
    on time needs its `forcing_period`, and then has orbits but no equilibria.
    """

    def __init__(
        self,
        source: Model,
        ranges: Mapping[str, Sequence[float]],
        bounds: Bounds | None = None,
        forcing_period: sp.Expr | None = None,
    ) -> None:
        for name in ranges:
            check_parameter(source, name)
        if not source.structure.delays:
            source.structure.require_flow("this analysis")
        if forcing_period is None:
            check_autonomous(source)
        if settings := [name for name in ranges if name in source.states]:
            source = source.frozen(*settings)
        self.resets, self.forcing_period = true_resets(source), forcing_period
        self.source, self.free = source, tuple(ranges)
        self.ranges = {name: checked_span(name, span) for name, span in ranges.items()}
        self.widths = np.array([high - low for low, high in self.ranges.values()])
        self.history = history_of(source, self.ranges) if source.structure.delays else None
        if self.history:
            if forcing_period is not None:
                raise ModelError("A model cannot have both delays and forcing. Hold time with --freeze t=0.")
            self._totals, self.model = {}, self.history.model
        else:
            is_sparse = _sparse_order(source.structure.kernels, len(source.states)) is not None
            self._totals = conserved_totals(stilled(source), self.ranges, is_sparse)
            self.model = without_totals(source, self._totals) if self._totals else source
        self.size = len(self.model.states)
        self.kernels = self.model.structure.kernels
        self.sparse_order = _sparse_order(self.kernels, self.size)  # None for dense linear algebra
        self.p = self.kernels.vector(self.model.parameters)
        names = list(self.model.parameters)
        self.indices = [names.index(name) for name in self.free]
        columns, rows = np.divmod(np.arange(self.size * len(self.free)), self.size)
        self._pattern = np.hstack([self.kernels.pattern, (rows, self.size + columns)])
        self.directions = np.zeros((len(self.free), len(names)))
        self.directions[range(len(self.free)), self.indices] = 1
        self._kept = [index for index in range(len(source.states)) if index not in self._totals]
        self._kept = self.history.owners if self.history else self._kept
        self.initial = np.array(list(self.model.initial.values()))
        self.work = 0  # the number of states at which `linearise` has been called
        self.bounds = self._checked_bounds(bounds or {})

    def _checked_bounds(self, bounds: Bounds) -> list[tuple[int, float, float]]:
        walls, states = [], self.source.states
        for name, pair in bounds.items():
            if name not in states:
                raise ModelError(
                    f"Bounds apply to states, and {name!r} is not one.{suggestion(name, states)}"
                )
            try:
                low, high = pair
                low, high = (
                    -math.inf if low is None else float(low),
                    math.inf if high is None else float(high),
                )
            except (TypeError, ValueError):
                low = high = math.nan
            if not low < high:
                raise DynalyzeError(f"The bounds of {name} must be (low, high), with None for no bound.")
            sides = ((1.0, low), (-1.0, high))
            walls += [(states.index(name), side, limit) for side, limit in sides if math.isfinite(limit)]
        return walls

    @functools.cached_property
    def least(self) -> tuple[Array, Array]:
        """The least size of each state, and of each free parameter."""
        spans, present = self.ranges.items(), self.source.parameters
        places = (
            {name: min(max(0.0, low), high) for name, (low, high) in spans},
            {name: min(max(present[name], low), high) for name, (low, high) in spans},
            {name: max(span, key=abs) for name, span in spans},
        )

        def measured(kernels: "Kernels", guess: Array) -> tuple[Array, Array]:
            vectors = (kernels.vector({**self.model.parameters, **values}) for values in places)
            return least_sizes(kernels, vectors, guess, self.indices, self.widths)

        states, parameters = measured(self.kernels, self.initial)
        if self.history:
            states = self.restrict(
                measured(self.history.instant.structure.kernels, self.expand(self.initial))[0]
            )
        # Beyond a threshold the equations may be wild, and mislead. A reset shows a state's size itself.
        for event in self.resets:
            for name, value in event.jump(self.source.definitions).items():
                if name in self.model.states and (
                    jump := abs(self.source.evaluate(value) - self.model.initial[name])
                ):
                    index = self.model.states.index(name)
                    states[index] = np.fmin(states[index], jump)
        return states, parameters

    @functools.cached_property
    def limits(self) -> list[tuple[int, float, float]]:
        """The bounds, each moved out by rounding error, since a solution may lie along one."""
        sizes = np.abs(self.expand(self.state_sizes(self.initial))).tolist() if self.bounds else []
        return [(i, side, at - side * _ON_BOUND * max(sizes[i], abs(at))) for i, side, at in self.bounds]

    @functools.cached_property
    def turns(self) -> Array:
        """The period of each state that is an angle, and 0 for the others."""
        if not has_sines(self.model):
            return np.zeros(self.size)
        x = self.initial + self.state_sizes(self.initial) * np.random.default_rng(0).uniform(
            0, 1, (4, self.size)
        )
        return angle_periods(self.kernels, x, self.set([sum(span) / 2.1 for span in self.ranges.values()]))

    def period_at(self, values: Sequence[float] | Array) -> float:
        """That of the forcing."""
        return float(self.at(values).evaluate(self.forcing_period))

    def check_resets(self) -> None:
        """Refuse resets that change a total which the flow conserves."""
        changed = {name for event in self.resets for name in event.changed} - counters(self.source)
        for weights in self._totals.values():
            if names := sorted(changed.intersection(np.array(self.source.states)[weights != 0].tolist())):
                raise ModelError(
                    f"Only resets change {names[0]}, or a sum that holds it, and orbits cannot follow that."
                )

    def state_sizes(self, x: Array) -> Array:
        """A size for each state near x, which changes with the state's unit as the state does."""
        return np.maximum(np.abs(x), self.least[0])

    def parameter_sizes(self, values: Sequence[float] | Array) -> Array:
        """A size for each free parameter near these values: its range's width, unless far too wide."""
        return np.minimum(self.widths, ROOM * np.maximum(np.abs(values), self.least[1]))

    def set(self, values: Sequence[float] | Array) -> Array:
        """The kernels' array `p`, with these values."""
        for index, value in zip(self.indices, values, strict=True):
            self.p[index] = value
        return self.p

    def rhs(self, x: Array, values: Sequence[float] | Array) -> Array:
        return self.kernels.rhs(x, self.set(values))

    def unpack(self, outputs: list[Array], may_be_sparse: bool = False) -> tuple[Array, Matrix]:
        """f and its derivatives, from a kernel's outputs along each free parameter."""
        n, out = self.size, outputs[0]
        if len(outputs) > 1:
            out = np.concatenate([out, *(other[..., -n:] for other in outputs[1:])], axis=-1)
        is_sparse = may_be_sparse and self.sparse_order is not None
        return out[..., :n], assembled(out, n, self._pattern, n + len(outputs), is_sparse)

    def linearise(self, x: Array, values: Sequence[float] | Array) -> tuple[Array, Array]:
        """f, shape (..., n), and [df/dx | df/dvalues], shape (..., n, n + free)."""
        self.work += x.size // self.size
        p = self.set(values)
        return self.unpack([self.kernels.jacobian(x, p, direction) for direction in self.directions])

    def slopes(self, x: Array, values: Sequence[float] | Array) -> tuple[Array, Matrix]:
        """`linearise` at one state, with a sparse matrix if the model is large."""
        p = self.set(values)
        return self.unpack([self.kernels.jacobian(x, p, direction) for direction in self.directions], True)

    def curvature(
        self, x: Array, values: Sequence[float] | Array, u: Array, may_be_sparse: bool = False
    ) -> Matrix:
        """The derivative of `linearise`'s matrix along the states' direction u."""
        p, still = self.set(values), np.zeros(self.directions.shape[1])
        outputs = [self.kernels.second(x, p, np.concatenate([q, u, still])) for q in self.directions]
        return self.unpack(outputs, may_be_sparse)[1]

    def declare(self, residual: Callable[..., Any], at: Unknowns, **given: ArrayLike) -> Equations:
        """Compile and differentiate `residual(flow, **unknowns, **given)`: see `Kernels.declared`."""
        unknowns = tuple((name, (size,) if isinstance(size, int) else ()) for name, size in at.sizes.items())
        shapes = tuple((name, np.shape(value)) for name, value in given.items())
        code = self.kernels.declared(residual, tuple(self.indices), unknowns, shapes)
        return Equations(at, *code, self.p.copy(), np.concatenate([[], *map(np.ravel, given.values())]))

    def equations(self) -> Equations:
        """f = 0 in one free parameter. The model's Jacobian kernel serves, so nothing more is compiled."""
        at, kernel = Unknowns(states=self.size, values=1), self.kernels.jacobian
        return Equations(
            at, kernel, self.size, self._pattern, self.p.copy(), self.directions[0], self.indices[0]
        )

    def switch_values(self, x: Array, values: Sequence[float] | Array) -> Array:
        """The value whose sign decides each switch."""
        return self.kernels.switches(x, self.set(values))

    @property
    def modes(self) -> Array:
        """The side on which each switch is held; 0 for all, except in a copy from `holding`."""
        return self.p[len(self.p) - self.kernels.switch_count :].copy()

    def holding(self, sides: ArrayLike) -> "System":
        """A copy with each switch held on one side, 1 or -1, or left free by 0."""
        held = copy.copy(self)
        held.p = self.p.copy()
        held.p[len(self.p) - self.kernels.switch_count :] = sides
        return held

    def thresholds(self, x: Array, values: Sequence[float] | Array) -> list[float]:
        """How far the state is from setting off each reset."""
        if not self.resets:
            return []
        model, state = self.at(values), self.expand(x)
        sides = ((e, e.direction or -np.sign(model.evaluate(e.condition))) for e in self.resets)
        return [
            float(-side * model.evaluate(event.condition, state)) if is_barrier(model, event) else math.inf
            for event, side in sides
        ]

    def expand(self, x: Array) -> Array:
        """All the source's states, shape (..., states)."""
        if not self._totals:
            return x[..., : len(self.source.states)]
        full = np.zeros((*x.shape[:-1], len(self.source.states)))
        full[..., self._kept] = x
        totals = list(self.model.parameters.values())[len(self.source.parameters) :]
        for (pivot, weights), total in zip(self._totals.items(), totals, strict=True):
            full[..., pivot] = total - x @ weights[self._kept]
        return full

    def restrict(self, full: Array | Mapping[str, float]) -> Array:
        """The inverse of `expand`. With delays, the history is constant."""
        if isinstance(full, Mapping):
            full = np.array([full.get(name, math.nan) for name in self.source.states])
        return full[..., self._kept]

    def roots(self, u: Array, eigenvalues: Complex) -> Complex:
        """At the equilibrium u = (x, values), the source's eigenvalues. With delays, the rightmost roots."""
        if not self.history:
            return eigenvalues
        x, values = u[: self.size], u[self.size :]
        parameters = dict(zip(self.free, values, strict=True))
        return self.history.roots(self.linearise(x, values)[1], eigenvalues, parameters)

    def along(self, sample: Callable[[Array], Array], t: Array, values: Sequence[float] | Array) -> Array:
        """x at these times, for a solution whose source's states `sample` gives at any time."""
        if self.history:
            return self.history.states(sample, t, dict(zip(self.free, values, strict=True)))
        return self.restrict(sample(t))

    def along_rows(self, t: Array, rows: Array, values: Sequence[float] | Array) -> Array:
        """The same at each time of a trajectory, whose rows of the source's states are joined by lines."""
        return self.along(lambda at: np.stack([np.interp(at, t, column) for column in rows.T], -1), t, values)

    def state(self, x: Array) -> dict[str, float]:
        """All the source's states by name."""
        return dict(zip(self.source.states, self.expand(x).tolist(), strict=True))

    def at(self, values: Sequence[float] | Array) -> Model:
        """The source with these values."""
        return self.source.with_parameters(**dict(zip(self.free, values, strict=True)))

    def point(
        self, kind: Kind, x: Array, values: Sequence[float] | Array, error: float, **details: Any
    ) -> SpecialPoint:
        """A special point of the source."""
        second = self.free[1] if len(self.free) > 1 else None
        if self.history and details.get("omega"):
            miss = self.history.miss(details["omega"], dict(zip(self.free, values, strict=True)))
            error += (miss + _DELAY_ERROR) * self.parameter_sizes(values)[0]
        place = (self.at(values), self.free[0], self.state(x))
        return SpecialPoint(kind, *place, float(error), second=second, ranges=self.ranges, **details)

    def describe(self, values: Sequence[float] | Array) -> str:
        return ", ".join(f"{name}={value:.7g}" for name, value in zip(self.free, values, strict=True))

    def walls(self, x: Array, values: Sequence[float] | Array) -> list[float]:
        """The distances to each end of each range, then to each bound. x is one state or an orbit's."""
        distances = []
        for (low, high), value in zip(self.ranges.values(), values, strict=True):
            distances += [value - low, high - value]
        if self.bounds:
            full = self.expand(x)
            distances += [np.min(side * (full[..., index] - limit)) for index, side, limit in self.limits]
        return distances

    def range_end(self, wall: int) -> tuple[int, float] | None:
        """Which free parameter a wall limits, and at what value; None for a bound."""
        if wall >= 2 * len(self.free):
            return None
        return wall // 2, self.ranges[self.free[wall // 2]][wall % 2]

    def stop_at(self, wall: int, values: Sequence[float] | Array) -> Stop:
        """The end at one of `walls`."""
        if end := self.range_end(wall):
            return Stop(Reason.RANGE, f"Reached the end of the range, {self.free[end[0]]}={end[1]:g}.")
        index, _, limit = self.bounds[wall - 2 * len(self.free)]
        name = self.source.states[index]
        return Stop(Reason.BOUND, f"{name} reached its bound of {limit:g} at {self.describe(values)}.")
