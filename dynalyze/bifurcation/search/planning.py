"""The values of the parameter at which to take the census."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from dynalyze.bifurcation.search.regimes import continued_regimes, sightings
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.search.work import MAX_DENSE_STATES
from dynalyze.bifurcation.system import System

_EVEN, _EVEN_IF_LARGE = 12, 6  # values across the range, at an effort of 1
_OFFSET = 0.47  # of an interval: off its middle, which is often a value of special symmetry
_RESOLUTION = 1 / 400  # of the parameter's size: how closely a change that was only simulated is bracketed
_SPACING = 1 / 40  # of that size: between values at which an attractor is only simulated
_FEWEST_IN_GAP = 3


def _size_at(system: System) -> Callable[[float], float]:
    """The range's width, or less where the range is far wider than what happens in it."""
    return lambda value: float(system.parameter_sizes([value])[0])


def first_values(diagram: Diagram, system: System, effort: float) -> list[float]:
    """Evenly spaced in units of the parameter's size, near both ends, and between all special points."""
    (low, high), size = diagram.span, _size_at(system)
    count = _EVEN_IF_LARGE if system.size > MAX_DENSE_STATES else _EVEN
    step = 1 / (count * max(effort, 0.25) ** 0.5)
    values = [low + 0.4 * _RESOLUTION * size(low), high - 0.4 * _RESOLUTION * size(high)]
    value = low + _OFFSET * step * size(low)
    while value < high:
        values.append(value)
        value += step * size(value)
    marks = sorted({low, high, *(point.value for branch in diagram.branches for point in branch.points)})
    gaps = [(a, b) for a, b in itertools.pairwise(marks) if b - a > _RESOLUTION * size(a)]
    unseen = [a + _OFFSET * (b - a) for a, b in gaps if not any(a < value < b for value in values)]
    present = system.source.parameters[diagram.parameter]  # where the model's author is likely to have looked
    present += 1e-2 * _RESOLUTION * size(present)
    return [*values, *unseen[: 2 * _EVEN], *([present] if low < present < high else [])]


def _doubts(diagram: Diagram, size: Callable[[float], float]) -> Iterator[tuple[float, float]]:
    """Values, each with the width of the doubt that it would lessen."""
    regimes, seen = continued_regimes(diagram.span, diagram.branches, diagram.cycles), sightings(diagram)
    for regime in regimes:
        width, count = regime.high - regime.low, sum(regime.low < s.value < regime.high for s in seen)
        if regime.attractors == 0 and count < _FEWEST_IN_GAP:
            places = (regime.low + width * fraction for fraction in (0.15, _OFFSET, 0.85))
            yield from (
                (value, 2 * width)
                for value in places
                if all(abs(s.value - value) > 0.1 * width for s in seen)
            )
        elif not count and width > _RESOLUTION * size(regime.low):
            yield regime.low + _OFFSET * width, width
    for a, b in itertools.pairwise(seen):
        edges = [regime.high for regime in regimes if a.value < regime.high < b.value]
        least, width = _RESOLUTION * size(a.value), b.value - a.value
        if a.counts == b.counts and a.is_settled == b.is_settled:
            if any(a.counts) and width > _SPACING * size(a.value):
                yield a.value + _OFFSET * width, width / 4
        elif not edges:
            if width > least:
                yield a.value + width / 2, width
        else:  # the change is most likely at the end of a branch, so look close to that on both sides
            for edge, value in ((edges[0], a.value), (edges[-1], b.value)):
                if abs(value - edge) > least:
                    yield (
                        edge + np.sign(value - edge) * max(least / 2, abs(value - edge) / 6),
                        abs(value - edge),
                    )


def unseen_gaps(diagram: Diagram) -> list[float]:
    """The middle of each unknown regime in which nothing has been simulated, the widest first."""
    values = [tally.value for tally in diagram.census]
    gaps = [r for r in diagram.regimes if r.kind == "unknown" and not any(r.low < v < r.high for v in values)]
    return [r.low + _OFFSET * (r.high - r.low) for r in sorted(gaps, key=lambda r: r.low - r.high)]


def doubtful_values(diagram: Diagram, system: System) -> list[float]:
    """Where one more census would tell most, the most telling first."""
    size, chosen = _size_at(system), [tally.value for tally in diagram.census]
    count = len(chosen)
    for value, width in sorted(_doubts(diagram, size), key=lambda doubt: -doubt[1] / size(doubt[0])):
        if all(abs(value - other) > 0.02 * width for other in chosen):
            chosen.append(float(value))
    return chosen[count:]
