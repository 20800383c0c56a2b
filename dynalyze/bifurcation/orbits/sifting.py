"""Keep only the special points that can be told apart, and miss no turn of the parameter."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.continuation.problem import Array, Node


class Mark(NamedTuple):
    """A special point and its row."""

    row: int
    point: SpecialPoint
    is_end: bool = False


class Turns:
    """Notices a turn that no one step shows, once the parameter has come back by more than its error."""

    def __init__(self, start: Node) -> None:
        self.extreme, self.row, self.direction = start, 0, 0.0

    def passed(self, row: int, node: Node, resolution: float) -> tuple[int, Node] | None:
        move, turn = node.u[-1] - self.extreme.u[-1], None
        if move * self.direction <= 0:
            if abs(move) <= resolution:
                return None
            turn, self.direction = (self.row, self.extreme) if self.direction else None, np.sign(move)
        self.extreme, self.row = node, row
        return turn


def _is_turn(before: Array, after: Array, fold: SpecialPoint) -> bool:
    """Whether the branch, with these values up to the neighbouring folds, leaves the way that it came."""
    came, went = (max(values - fold.value, key=abs) for values in (before, after))
    return came * went > 0 and min(abs(came), abs(went)) > fold.error


def _unstable(orbit: Orbit) -> int:
    return int(np.count_nonzero(np.abs(orbit.multipliers[1:]) > 1))


def _summary(orbits: Sequence[Orbit], group: Sequence[Mark], is_turn: bool) -> list[SpecialPoint]:
    """What stands for points at one value: an end, else the turn, else what does not cancel."""
    if ends := [mark.point for mark in group if mark.is_end]:
        return ends
    points = [mark.point for mark in group]
    counts = Counter(
        point.kind for point in points if point.is_confirmed or point.kind is not Kind.CYCLE_FOLD
    )
    if is_turn:
        kinds = [Kind.CYCLE_FOLD]
    else:
        first, last = orbits[max(group[0].row - 1, 0)], orbits[min(group[-1].row + 1, len(orbits) - 1)]
        kinds = [kind for kind, count in counts.items() if count % 2 or _unstable(first) != _unstable(last)]
    kept = []
    for kind in kinds:
        alike = [point for point in points if point.kind is kind]
        best = min(alike, key=lambda point: (not point.is_confirmed, point.error))
        spread = max(abs(point.value - best.value) for point in alike)
        kept.append(replace(best, error=best.error + spread) if spread else best)
    return kept


def sifted(
    orbits: Sequence[Orbit], points: Sequence[SpecialPoint], ends: Sequence[int]
) -> list[SpecialPoint]:
    """Neighbours are at one value if they are within their errors of each other.

    `ends` says whether the first point (0) and the last (-1) are where the branch ends.
    """
    values, rows = (
        np.array([orbit.value for orbit in orbits]),
        {orbit: row for row, orbit in enumerate(orbits)},
    )
    inner = points[0 in ends : len(points) - (-1 in ends)]
    marks = sorted(
        (Mark(rows[point.orbit], point) for point in inner if point.orbit in rows), key=lambda mark: mark.row
    )
    marks = [Mark(0, point, True) for point in points[: 0 in ends]] + marks
    marks += [Mark(len(orbits) - 1, points[-1], True)] if -1 in ends else []
    groups: list[list[Mark]] = []
    for mark in marks:
        last = groups[-1][-1] if groups else None
        if last and abs(mark.point.value - last.point.value) <= last.point.error + mark.point.error:
            groups[-1].append(mark)
        else:
            groups.append([mark])
    folds = {i: m.point for i, group in enumerate(groups) for m in group if m.point.kind is Kind.CYCLE_FOLD}
    edges = [0, *(groups[i][0].row for i in folds), len(orbits) - 1]
    turns = {
        i
        for (i, fold), first, row, last in zip(folds.items(), edges, edges[1:], edges[2:], strict=False)
        if _is_turn(values[first : row + 1], values[row : last + 1], fold)
    }
    return [point for i, group in enumerate(groups) for point in _summary(orbits, group, i in turns)]
