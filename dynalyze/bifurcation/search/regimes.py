"""The intervals of the parameter in which the same attractors exist."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.system import Span

_RESOLUTION = 2e-6  # of the range: an end this near a special point is that point


@dataclass(frozen=True)
class Regime:
    """An interval with so many stable equilibria and stable orbits.

    `kind` is "rest", "oscillation", "bistable" (two or more attractors), or where none is known, "irregular"
    if simulation found a bounded motion that never repeats and "unknown" otherwise.
    """

    kind: str
    low: float
    high: float
    equilibria: int
    orbits: int


def stable_runs(branch: Branch | OrbitBranch) -> Iterator[slice]:
    """The rows of each stable stretch, with the special points at its ends."""
    stable = branch.stable
    for is_stable, group in itertools.groupby(range(len(stable)), key=lambda row: stable[row] is True):
        if is_stable:
            rows = list(group)
            first = rows[0] - (rows[0] > 0 and stable[rows[0] - 1] is None)
            last = rows[-1] + (rows[-1] + 1 < len(stable) and stable[rows[-1] + 1] is None)
            yield slice(first, last + 1)


def _stable_intervals(branch: Branch | OrbitBranch) -> Iterator[Span]:
    for rows in stable_runs(branch):
        limits = branch.limits_of(rows) if isinstance(branch, OrbitBranch) else []
        values = [*branch.values[rows], *(limit.value for limit in limits)]
        yield min(values), max(values)


def regimes(
    span: Span,
    branches: Sequence[Branch],
    cycles: Sequence[OrbitBranch],
    marks: Sequence[float],
    irregular: Sequence[float],
) -> list[Regime]:
    """`marks` are the special points' values."""
    anchors = np.array([*span, *marks])

    def snapped(value: float) -> float:
        nearest = anchors[np.argmin(np.abs(anchors - value))]
        return float(nearest if abs(nearest - value) < _RESOLUTION * (span[1] - span[0]) else value)

    groups = [
        [(snapped(low), snapped(high)) for branch in group for low, high in _stable_intervals(branch)]
        for group in (branches, cycles)
    ]
    edges = sorted({*span, *(edge for group in groups for interval in group for edge in interval)})
    found: list[Regime] = []
    for low, high in itertools.pairwise(edges):
        if high - low < 1e-9 * (span[1] - span[0]):
            continue
        rests, orbits = (sum(a <= low and high <= b for a, b in group) for group in groups)
        if rests + orbits:
            kind = "bistable" if rests + orbits > 1 else "rest" if rests else "oscillation"
        else:
            kind = "irregular" if any(low <= value <= high for value in irregular) else "unknown"
        if found and (found[-1].kind, found[-1].equilibria, found[-1].orbits) == (kind, rests, orbits):
            low = found.pop().low
        found.append(Regime(kind, found[-1].high if found else span[0], high, rests, orbits))
    return found
