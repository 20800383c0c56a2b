"""Follow the curve through each point of a slice, and those that leave their special points, each once."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dynalyze.bifurcation.curves.curve import Curve, CurveKind
from dynalyze.bifurcation.curves.follow import CURVES_FROM, curve
from dynalyze.bifurcation.maps.result import RegimeMap, is_same
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.continuation.stops import Reason, Stop
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.interrupts import stop_if_interrupted

_ON_CURVE = 4e-3  # of the ranges: the most by which a straight line between two rows misses the curve
_SAME_RATE = 0.05  # relative: two curves this close in the plane differ in period
_MOST_STEADY, _MOST_OF_ORBITS = 40, 10  # curves, for each unit of effort
_ENDS_A_SNIC = (Kind.SADDLE_NODE_LOOP, Kind.CUSP, Kind.BOGDANOV_TAKENS)


class CurveSurvey:
    """Adds curves to a map."""

    def __init__(self, found: RegimeMap, effort: float) -> None:
        self.found, self.plane, self.left = found, found.plane, 0
        self._room = {True: _MOST_STEADY * effort, False: _MOST_OF_ORBITS * effort}
        self._visited: list[SpecialPoint] = []
        self._failed: list[tuple[str, list[float], str]] = []

    def _values(self, point: SpecialPoint) -> list[float]:
        return [point.parameters[name] for name in self.plane.ranges]

    def _passes(self, line: Curve, values: list[float], period: float | None = None) -> bool:
        distances, along = self.plane.nearest(line, values)
        is_near = distances < _ON_CURVE
        if period and math.isfinite(period) and line.kind is not CurveKind.HOMOCLINIC and len(line) > 1:
            squares = line.periods**-2.0  # this is linear at a Bogdanov-Takens point
            there = squares[:-1] + along * np.diff(squares)
            is_near &= np.abs(there - period**-2) < 2 * _SAME_RATE * period**-2 + np.abs(np.diff(squares))
        return bool(is_near.any())

    def _holds(self, line: Curve, part: Curve) -> bool:
        rows = zip(part.values.tolist(), part.periods.tolist(), strict=True)
        return line.kind is part.kind and all(self._passes(line, *row) for row in rows)

    def _is_known(self, kind: str, values: list[float], period: float | None = None) -> bool:
        return any(line.kind == kind and self._passes(line, values, period) for line in self.found.curves)

    def take(self, diagram: Diagram) -> None:
        """Follow a slice's points of equilibria, and those that create orbits or change attractors."""
        key_points, first = diagram.key_points, self.found.parameter
        for point in sorted(diagram.points, key=lambda point: point.orbit is not None):
            is_wanted = point.kind in (Kind.SNIC, Kind.HOMOCLINIC, Kind.CYCLE_FOLD) and point.is_confirmed
            is_wanted = (is_wanted or not point.orbit or point in key_points) and point.kind in CURVES_FROM
            if is_wanted:
                start = replace(point, parameter=first, ranges=self.found.ranges)
                self._follow(
                    start,
                    CURVES_FROM[point.kind][0],
                    diagram,
                    None if point.kind is Kind.SNIC else point.period,
                )

    def _follow(self, start: SpecialPoint, kind: str, diagram: Diagram, period: float | None = None) -> None:
        values, curves = self._values(start), self.found.curves
        if start.kind is not Kind.DOUBLE_HOPF and self._is_known(kind, values, period):
            return
        is_steady = kind in ("fold", "hopf") or (kind == "branch" and not start.orbit)
        if self._room[is_steady] < 1:
            self.left += 1
            return
        self._room[is_steady] -= 1
        try:
            with warnings.catch_warnings(action="ignore", category=DynalyzeWarning):  # the stops say the same
                line = curve(start, self.found.second, kind=kind, bounds=diagram.bounds)
        except DynalyzeError as error:
            self._failed.append((kind, values, str(error)))
            return
        stop_if_interrupted()
        if any(self._holds(other, line) for other in curves):
            return
        curves[:] = [*(other for other in curves if not self._holds(line, other)), line]
        for point in line.points:
            # A double Hopf point is met on both its Hopf curves, and each pair has its own torus curve.
            alike = (p for p in self._visited if is_same(self.plane, point, p))
            if not any(
                p.kind is not Kind.DOUBLE_HOPF
                or math.isclose(p.omega or 0, point.omega or 0, rel_tol=_SAME_RATE)
                for p in alike
            ):
                self._visited.append(point)
                for leaving in CURVES_FROM.get(point.kind, ()):
                    if leaving != "fixed_period" and (
                        leaving != kind or (kind, point.kind) == ("hopf", Kind.DOUBLE_HOPF)
                    ):
                        self._follow(point, leaving, diagram)

    def notes(self) -> Iterator[str]:
        """What is missing from the curves."""
        yield from (message for kind, values, message in self._failed if not self._is_known(kind, values))
        for line in self.found.curves:
            yield from (
                f"A curve ({line.kind.label}) is incomplete. {s}" for s in line.stops if s.is_premature
            )
        if self.left:
            yield f"The bound on work left {self.left} points unfollowed. A larger effort does more."

    def _cut(self, folds: Curve, points: list[SpecialPoint]) -> Iterator[Curve]:
        """A curve of folds, in pieces between the points at which it can become a SNIC."""
        cuts = []
        for point in points:
            distances, along = self.plane.nearest(folds, self._values(point))
            is_own = point.kind is Kind.SADDLE_NODE_LOOP or any(
                is_same(self.plane, point, p) for p in folds.points
            )
            if point.kind in _ENDS_A_SNIC and is_own and distances.min() < _ON_CURVE and len(folds) > 1:
                cuts.append((int(distances.argmin()), float(along[distances.argmin()]), point))
        for row, _, point in sorted(cuts, key=lambda cut: cut[:2], reverse=True):
            values, state = self._values(point), list(point.state.values())
            stop = Stop(Reason.BIFURCATION, f"The curve goes on beyond a {point.kind.label} point.")
            later = np.vstack([values, folds.values[row + 1 :]]), np.vstack([state, folds.states[row + 1 :]])
            earlier = (
                np.vstack([folds.values[: row + 1], values]),
                np.vstack([folds.states[: row + 1], state]),
            )
            yield self._piece(folds, *later, point, (stop, folds.stops[1]))
            folds = self._piece(folds, *earlier, point, (folds.stops[0], stop))
        yield folds

    def _piece(
        self,
        whole: Curve,
        values: np.ndarray,
        states: np.ndarray,
        cut: SpecialPoint,
        stops: tuple[Stop, Stop],
    ) -> Curve:
        is_new = np.append(True, np.diff(values, axis=0).any(axis=1))
        values, count = values[is_new], int(is_new.sum())
        points = [
            p
            for p in whole.points
            if (values == self._values(p)).all(axis=1).any() and not is_same(self.plane, p, cut)
        ]
        rows: tuple[Any, Any, Any, Any] = (values, states[is_new], np.full(count, np.nan), [None] * count)
        return Curve(
            whole.model, whole.parameter, whole.second, whole.ranges, whole.kind, *rows, [*points, cut], stops
        )

    def name_snics(self) -> None:
        """A piece of a fold curve is a SNIC if the slices find an orbit ending on it."""
        snics = [self._values(p) for each in self.found.slices for p in each.points if p.kind is Kind.SNIC]
        curves: list[Curve] = []

        def is_snic(line: Curve) -> bool:
            return line.kind is CurveKind.FOLD and any(self._passes(line, values) for values in snics)

        for line in self.found.curves:
            if not is_snic(line):
                curves.append(line)
                continue
            ends = [
                point
                for piece in self._cut(line, self.found.points)
                if is_snic(piece)
                for point in piece.points
            ]
            pieces = self._cut(line, list(dict.fromkeys(ends)))
            curves += [replace(piece, kind=CurveKind.SNIC) if is_snic(piece) else piece for piece in pieces]
        self.found.curves[:] = curves
