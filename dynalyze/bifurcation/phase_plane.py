"""The plane of two states: flow, nullclines and equilibria."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import contourpy
import numpy as np
from numpy.typing import NDArray

from dynalyze.bifurcation.manifolds import saddle_manifolds
from dynalyze.bifurcation.spectrum import NEUTRAL, Spectrum, eigenvalues
from dynalyze.bifurcation.system import check_autonomous, checked_span
from dynalyze.errors import DynalyzeError, DynalyzeWarning, ModelError, suggestion
from dynalyze.integration.simulation import simulate
from dynalyze.integration.trajectory import Trajectory
from dynalyze.symbolic.expressions import Expression
from dynalyze.symbolic.model import Model
from dynalyze.tables import Table, Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array = NDArray[np.float64]
_POINTS, _STARTS = 240, 30  # along each side of the grid that is drawn, and of that for Newton's method
_MOST_EQUILIBRIA = 200
_ROOT_ERROR, _SAME_ROOT = 1e-8, 1e-6  # as fractions of the view
# Fractions of the usual speed: at a zero and not at a pole; and zero but for rounding error.
_SLOW, _STILL = 1e-6, 1e-11
_KICKS = np.array([1.25, 1, 0.8, 0.6, 0.4, 0])  # factors on the first state, which take a cell past threshold
_TIME_CONSTANTS, _RUNAWAY = (
    20,
    5,
)  # the length of those runs, and the growth in their second half that is escape


@dataclass(frozen=True)
class PlanarEquilibrium:
    """`kind` is node, focus, saddle, centre or degenerate. `stable` is None where eigenvalues cannot tell."""

    state: Mapping[str, float]
    eigenvalues: Spectrum
    kind: str
    stable: bool | None

    @property
    def label(self) -> str:
        """Such as "stable focus"."""
        has_two_sorts = self.kind in ("node", "focus")
        return f"{'stable' if self.stable else 'unstable'} {self.kind}" if has_two_sorts else self.kind


@dataclass(frozen=True, eq=False, repr=False)
class PhasePlane(Tabulated):
    """The result of `phase_plane`.

    Attributes:
        model: The two-state model, in which any other state has become a parameter.
        x, y: The grid along each axis.
        flow: The two derivatives, shape (y, x, 2).
        nullclines: For each state, the pieces of its nullcline, each of shape (points, 2).
        thresholds: The pieces of the curves on which events fire.
        manifolds: The "stable" and the "unstable" manifolds of the saddles, two pieces of each for a saddle.
    """

    model: Model
    x: Array
    y: Array
    flow: Array
    nullclines: Mapping[str, list[Array]]
    thresholds: list[Array]
    equilibria: list[PlanarEquilibrium]
    manifolds: Mapping[str, list[Array]] = field(default_factory=dict)

    def plot(self, *trajectories: Trajectory, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the plane, and any trajectories on it."""
        from dynalyze.plotting.phase_plane import plot_phase_plane

        return plot_phase_plane(self, *trajectories, ax=ax, **style)

    def tables(self) -> list[Table]:
        rows = [[e.label, *(f"{value:.8g}" for value in e.state.values())] for e in self.equilibria]
        title = f"Phase plane of {self.model.name}" + ("" if rows else ": no isolated equilibrium in view")
        return [Table(title, ["equilibrium", *self.model.states], rows)]


def _planar(model: Model, x: str | None, y: str | None) -> Model:
    model.structure.require_flow("a phase plane")
    if len(model.states) < 2:
        raise ModelError(f"A phase plane needs two states, and {model.name} has one.")
    if x is None and y is None and len(model.states) == 2:
        x, y = model.states
    if x is None or y is None or x == y:
        raise ModelError(f"Choose two different states for the plane.{suggestion('', model.states)}")
    for name in (x, y):
        if name not in model.states:
            raise ModelError(f"Unknown state {name!r}.{suggestion(name, model.states)}")
    if others := [name for name in model.states if name not in (x, y)]:
        model = model.frozen(*others)
    check_autonomous(model)
    return (
        model if model.states == (x, y) else model.replace(equations={n: model.equations[n] for n in (x, y)})
    )


def _grid(box: Array, count: int) -> Array:
    return np.stack(np.meshgrid(*np.linspace(box[0], box[1], count).T), axis=-1)


def _zero_curves(model: Model, quantity: Expression, grid: Array) -> list[Array]:
    """Where the quantity is zero. A change of sign through a pole or a jump does not count."""
    values = np.ma.masked_invalid(model.evaluate(quantity, grid))
    cell, pieces = grid[1, 1] - grid[0, 0], []
    for line in contourpy.contour_generator(z=values, line_type="Separate", corner_mask=False).lines(0):
        # Each vertex lies on an edge of the grid, along which it is found exactly by bisection.
        indices = np.round(np.asarray(line), 9)
        a, b = (grid[0, 0] + cell * end(indices) for end in (np.floor, np.ceil))
        at_a, at_b = model.evaluate(quantity, a), model.evaluate(quantity, b)
        for _ in range(40):
            middle = (a + b) / 2
            at_middle = model.evaluate(quantity, middle)
            is_past = (np.sign(at_middle) != np.sign(at_a))[:, None]
            a, b = np.where(is_past, a, middle), np.where(is_past, middle, b)
        is_zero = np.abs(at_middle) <= 1e-3 * np.maximum(np.abs(at_a), np.abs(at_b))
        is_zero |= (indices % 1 == 0).all(axis=1) & (np.abs(at_middle) <= _SLOW * np.ma.median(abs(values)))
        for part in np.split(np.arange(len(middle)), np.flatnonzero(np.diff(is_zero)) + 1):
            if is_zero[part[0]] and len(part) > 1:
                pieces.append(middle[part])
    return pieces


def _roots(model: Model, box: Array, curves: Sequence[Array] = ()) -> Array:
    """The distinct equilibria in the box, by Newton's method from a grid and from the nullclines."""
    points, size = np.concatenate([_grid(box, _STARTS).reshape(-1, 2), *curves]), box[1] - box[0]
    for _ in range(80):
        f, ((a, b), (c, d)) = model.rhs(points).T, model.jacobian(points).transpose(1, 2, 0)
        step = (np.array([d * f[0] - b * f[1], a * f[1] - c * f[0]]) / (a * d - b * c)).T
        step[~f.any(axis=0)] = 0
        length = np.abs(step / size).max(axis=1)
        points = points - step / np.maximum(1, 5 * length)[:, None]
    # Near a pole Newton's steps are short too, but the flow is not slow.
    usual = np.nanmedian(np.abs(model.rhs(_grid(box, _STARTS))), axis=(0, 1))
    is_root = (length < _ROOT_ERROR) & (np.abs(model.rhs(points)) <= _SLOW * usual + 1e-300).all(axis=1)
    points = points[
        is_root & (np.abs(points - box.mean(axis=0)) <= size * (0.5 + _ROOT_ERROR / 10)).all(axis=1)
    ]
    for event in model.events:
        if event.held and event.direction:
            points = points[event.direction * model.evaluate(event.condition, points) <= 0]
    found: list[Array] = []
    while len(points) and len(found) <= _MOST_EQUILIBRIA:
        found.append(points[0])
        points = points[np.abs((points - points[0]) / size).max(axis=1) > _SAME_ROOT]
    return np.array(sorted(found, key=tuple)).reshape(-1, 2)


def _classified(model: Model, point: Array, box: Array) -> PlanarEquilibrium:
    state, matrix = dict(zip(model.states, point.tolist(), strict=True)), model.jacobian(point)
    if not np.isfinite(matrix).all():
        return PlanarEquilibrium(state, np.full(2, np.nan, complex), "degenerate", None)
    # A sign that changes within the root's error is no sign.
    near = model.jacobian(point + 10 * _ROOT_ERROR * (box[1] - box[0]) * np.vstack([np.eye(2), -np.eye(2)]))
    (a, b), (c, d) = matrix
    trace, determinant, values = a + d, a * d - b * c, eigenvalues(matrix)
    if abs(determinant) <= np.nanmax(np.abs(np.linalg.det(near) - determinant)) + 1e-14 * abs(b * c):
        is_repelling = trace > _SLOW * np.abs(model.jacobian(_grid(box, 5)).trace(axis1=2, axis2=3)).mean()
        return PlanarEquilibrium(state, values, "degenerate", False if is_repelling else None)
    if determinant < 0:
        return PlanarEquilibrium(state, values, "saddle", False)
    if abs(trace) <= 10 * NEUTRAL * np.sqrt(determinant):
        return PlanarEquilibrium(state, values, "centre", None)
    return PlanarEquilibrium(state, values, "focus" if values.imag.any() else "node", bool(trace < 0))


def _around(points: Array, margin: float) -> Array:
    low, high = points.min(axis=0), points.max(axis=0)
    size = np.maximum(np.abs(low), np.abs(high))
    width = np.where(high - low > 1e-3 * size, high - low, np.where(size > 0, 5 * size, 5.0))
    return np.array([low - margin * width, high + margin * width])


def _default_box(model: Model) -> Array:
    """A view of the paths from the initial state and from kicks to it, and of the equilibria near them."""
    start = np.array(list(model.initial.values()))
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(model.jacobian(start), posinf=0, neginf=0)))
    duration, seen = (
        _TIME_CONSTANTS / (rates[rates > _SLOW * rates.max()].min() if rates.any() else 1.0),
        [start[None]],
    )
    for first in start[0] * _KICKS if start[0] else (-1, 0, 1):
        with contextlib.suppress(DynalyzeError), warnings.catch_warnings():
            warnings.simplefilter("ignore", DynalyzeWarning)
            run = simulate(model, duration, initial=[first, start[1]], rtol=1e-5)
            early = np.abs(run.x[run.t <= duration / 2]).max(axis=0)
            seen.append(run.x if (np.abs(run.x) <= _RUNAWAY * early).all() else run.x[:1])
    paths = np.concatenate(seen)
    return _around(np.concatenate([paths, _roots(model, _around(paths, 1.5))]), 0.15)


def phase_plane(
    model: Model,
    x: str | None = None,
    y: str | None = None,
    *,
    limits: Mapping[str, Sequence[float]] | None = None,
) -> PhasePlane:
    """The flow, nullclines and equilibria of two states. Any others are frozen at their initial values.

    Args:
        x, y: The states along the two axes. A model with only two needs neither.
        limits: (low, high) for either state or both. By default the view holds some typical trajectories.
    """
    model, limits = _planar(model, x, y), limits or {}
    for name in limits.keys() - set(model.states):
        raise ModelError(f"{name!r} is not an axis of the plane.{suggestion(name, model.states)}")
    with np.errstate(all="ignore"):
        box = np.zeros((2, 2)) if len(limits) == 2 else _default_box(model)
        for name, span in limits.items():
            box[:, model.states.index(name)] = checked_span(name, span)
        grid = _grid(box, _POINTS)
        flow = model.rhs(grid)
        if not np.isfinite(flow).all(axis=-1).any():
            raise DynalyzeError("The equations are not finite anywhere in this view. Give other limits.")
        nullclines = {name: _zero_curves(model, rate, grid) for name, rate in model.equations.items()}
        thresholds = [piece for event in model.events for piece in _zero_curves(model, event.condition, grid)]
        curves = [piece for pieces in nullclines.values() for piece in pieces]
        roots = _roots(model, box, curves)
        if len(roots) > _MOST_EQUILIBRIA or _share_a_curve(model, box, curves):
            message = "The equilibria in this view fill a curve, or are too many to list. None is marked."
            warnings.warn(message, DynalyzeWarning, stacklevel=2)
            roots = roots[:0]
        equilibria = [_classified(model, point, box) for point in roots]
        saddles = [point for point, found in zip(roots, equilibria, strict=True) if found.kind == "saddle"]
        manifolds = saddle_manifolds(model, saddles, box)
    return PhasePlane(
        model, grid[0, :, 0], grid[:, 0, 1], flow, nullclines, thresholds, equilibria, manifolds
    )


def _share_a_curve(model: Model, box: Array, curves: Sequence[Array]) -> bool:
    """Whether both derivatives vanish along a stretch of a nullcline."""
    usual = np.nanmedian(np.abs(model.rhs(_grid(box, _STARTS))), axis=(0, 1))
    return any(
        (np.abs(model.rhs(curve)) <= _STILL * usual).all(axis=1).mean() > 0.5
        for curve in curves
        if len(curve) > 10
    )
