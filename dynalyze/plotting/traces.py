"""Branches and curves as lines in a plane, for figures and for the explorer alike."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynalyze.bifurcation.contents import Contents, Part, along, is_period, timing
from dynalyze.bifurcation.orbits.mesh import subdivided
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.results import Result
from dynalyze.bifurcation.search.attractors import Attractor
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError


@dataclass(frozen=True)
class Trace:
    """A stretch of one style. `sides` holds one array of heights, or an orbit's maxima and minima.

    `style` is a stability, a criticality, or "" for a curve that has neither.
    """

    part: Part
    rows: NDArray[np.intp]
    x: Array
    sides: tuple[Array, ...]
    style: str

    @property
    def is_brief(self) -> bool:
        """Whether it is only a step or two between special points, which deserves no line in a legend."""
        return self.style in ("unknown", "degenerate") and len(self.rows) < 4

    def lines(self) -> list[tuple[Array, Array]]:
        """(x, height) for each side. Orbits are few and far apart, so their lines are smoothed."""
        if len(self.sides) == 1 and (self.part.kind or not self.part.orbits):
            return [(self.x, self.sides[0])]
        return [_smoothed(self.x, side) for side in self.sides]


def _smoothed(x: Array, y: Array) -> tuple[Array, Array]:
    """A monotone cubic through the rows: it adds no turn and no extreme that the rows do not have."""
    from scipy.interpolate import PchipInterpolator

    rows = np.column_stack([x, y])
    if not np.isfinite(rows).all():
        return x, y
    steps = np.hypot(*(np.diff(rows, axis=0) / (np.ptp(rows, axis=0) + 1e-300)).T)
    length = np.append(0, np.cumsum(steps + 1e-9))
    x, y = PchipInterpolator(length, rows)(subdivided(length, 6)).T
    return x, y


@dataclass(frozen=True)
class Mark:
    """A special point, with one height or two, as in a `Trace`. A key point is labelled by default."""

    point: SpecialPoint
    x: float
    heights: tuple[float, ...]
    is_key: bool


@dataclass(frozen=True)
class Spot:
    """An attractor that was only simulated, with one height, or its greatest and its least."""

    attractor: Attractor
    x: float
    heights: tuple[float, ...]


class Outline(NamedTuple):
    """All that is drawn of a result."""

    traces: list[Trace]
    marks: list[Mark]
    spots: list[Spot]

    def places(self) -> tuple[Array, Array]:
        """The x and the height of every row and every spot."""
        pairs = [(trace.x, side) for trace in self.traces for side in trace.sides]
        pairs += [(np.full(len(spot.heights), spot.x), np.array(spot.heights)) for spot in self.spots]
        x, heights = (np.concatenate([np.empty(0), *(pair[i] for pair in pairs)]) for i in (0, 1))
        return x, heights


def sides_of(part: Part, y: str) -> tuple[Array, ...]:
    """The heights of a line's rows: one array, an orbit's maxima and minima, or none if it has no `y`."""
    if is_period(part.model, y):
        heights = () if part.periods is None else (timing(part.model, y, part.periods),)
        return tuple(np.where(np.isinf(each), np.nan, each) for each in heights)
    if y in part.varied:
        return (part.varied[y],)
    if not part.orbits:
        return (along(part.model, y, part.states, part.varied),)
    profiles = [orbit[y] for orbit in part.orbits]
    if part.model.discrete:  # a line for each point of the cycle
        return tuple(np.array(profiles)[:, :-1].T)
    return np.array([p.max() for p in profiles]), np.array([p.min() for p in profiles])


def _stretches(styles: Sequence[str], undecided: str) -> Iterator[tuple[NDArray[np.intp], str]]:
    """Runs of rows. A step that starts or ends at a special point has the style of its other end."""
    steps = [{a, b} - {undecided} for a, b in itertools.pairwise(styles)]
    named = [step.pop() if len(step) == 1 else undecided for step in steps]
    for style, group in itertools.groupby(range(len(named)), key=named.__getitem__):
        rows = list(group)
        yield np.arange(rows[0], rows[-1] + 2), style


def _traces(part: Part, sides: tuple[Array, ...]) -> Iterator[Trace]:
    styles, undecided = part.stabilities, "unknown"
    if not styles:
        undecided = "degenerate" if part.kind == "hopf" else ""
        styles = [word or undecided for word in part.criticality or [None] * len(part)]
    for rows, style in _stretches(styles, undecided):
        yield Trace(part, rows, part.x[rows], tuple(side[rows] for side in sides), style)


def _mark(contents: Contents, part: Part, point: SpecialPoint, sides: tuple[Array, ...], y: str) -> Mark:
    row = part.row_of(point)
    heights = tuple(dict.fromkeys(float(side[row]) for side in sides))
    if y == "frequency" and is_period(part.model, y) and point in part.limits.values():
        heights = (0.0,)
    # A branch of orbits may end at its own copy of a key point.
    is_key = contents.span is None or any(
        key is point or (key.kind is point.kind is Kind.HOPF and is_at(key, point))
        for key in contents.key_points
    )
    return Mark(point, point.parameters[part.parameter], heights, is_key)


def is_at(a: SpecialPoint, b: SpecialPoint) -> bool:
    """Whether two points have one value, as far as they are known."""
    return math.isclose(a.value, b.value, rel_tol=1e-6, abs_tol=1e-9 + 3 * (a.error + b.error))


def _spot(result: Result, attractor: Attractor, y: str) -> Spot:
    if is_period(result.model, y):
        return Spot(
            attractor, attractor.value, (float(timing(result.model, y, attractor.period or math.nan)),)
        )
    seen = along(result.model, y, attractor.samples, {result.parameter: attractor.value})
    heights = (seen[0],) if attractor.kind == "rest" else (seen.max(), seen.min())
    return Spot(attractor, attractor.value, tuple(map(float, seen if result.model.discrete else heights)))


def outline(result: Result, contents: Contents, y: str) -> Outline:
    """The drawing of a result's contents, with the quantity `y` as the height."""
    if not isinstance(y, str):
        raise DynalyzeError(f"y must be the name of a state, a definition or an expression, not {y!r}.")
    traces: list[Trace] = []
    marks: list[Mark] = []
    wanted = result.points
    for part in contents.parts:
        sides = sides_of(part, y)
        if not any(np.isfinite(side).any() for side in sides):
            continue
        traces += _traces(part, sides)
        for point in filter(None, [part.origin, *part.points]):
            # A diagram lists a Hopf point with its equilibria, which have no period to be drawn at.
            is_drawn_here = (point.kind is Kind.HOPF and is_period(part.model, y)) or contents.span is None
            if (point in wanted or is_drawn_here) and not any(point is mark.point for mark in marks):
                marks.append(_mark(contents, part, point, sides, y))
    spots = [_spot(result, attractor, y) for attractor in contents.simulated]
    spots = [spot for spot in spots if np.isfinite(spot.heights).all()]
    if not (traces or spots) and is_period(result.model, y):
        raise DynalyzeError(f"There are no orbits here, so there is no {y} to draw.")
    return Outline(traces, [mark for mark in marks if np.isfinite(mark.heights).all()], spots)
