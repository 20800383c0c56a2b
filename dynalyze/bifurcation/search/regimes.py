"""The intervals of the parameter in which the same attractors exist."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.bifurcation.search.attractors import Attractor, Behaviour, Tally
from dynalyze.bifurcation.system import Span

# Of the parameter's size: how exactly a stable stretch ends where no point marks it. Multipliers are lost,
# and branches given up, where the parameter has all but stopped moving.
_UNMARKED = 1e-5
_ROUNDING = 1e-13

Counts = tuple[int, int, int]  # of equilibria, orbits and irregular attractors


@dataclass(frozen=True)
class Regime:
    """An interval with so many stable equilibria, stable orbits and irregular attractors.

    `kind` is "rest", "oscillation" or "irregular" for one attractor, and "bistable" for two or more. It is
    "unknown" where none was found, or where trajectories lasted without settling; the diagram's notes say
    which. `errors` are those of `low` and `high`: a point's own, or the bracket that simulation gave.
    """

    kind: str
    low: float
    high: float
    equilibria: int
    orbits: int
    irregular: int = 0
    errors: tuple[float, float] = (0.0, 0.0)

    @property
    def attractors(self) -> int:
        """How many there are in all."""
        return self.equilibria + self.orbits + self.irregular


class Edge(NamedTuple):
    """Where something begins or ends."""

    value: float
    error: float
    point: SpecialPoint | None = None


class Sighting(NamedTuple):
    """The attractors that were only simulated at a value, and whether every trajectory there settled."""

    value: float
    counts: Counts
    is_settled: bool


class Evidence(Protocol):
    """What regimes are read from."""

    span: Span
    branches: list[Branch]
    cycles: list[OrbitBranch]
    simulated: list[Attractor]
    census: list[Tally]
    irregular: list[float]
    notes: list[str]


def stable_runs(branch: Branch | OrbitBranch) -> Iterator[slice]:
    """The rows of each stable stretch, with the special points at its ends."""
    stable = branch.stable
    for is_stable, group in itertools.groupby(range(len(stable)), key=lambda row: stable[row] is True):
        if is_stable:
            rows = list(group)
            first = rows[0] - (rows[0] > 0 and stable[rows[0] - 1] is None)
            last = rows[-1] + (rows[-1] + 1 < len(stable) and stable[rows[-1] + 1] is None)
            yield slice(first, last + 1)


def stable_intervals(branch: Branch | OrbitBranch) -> Iterator[tuple[Edge, Edge]]:
    """The lower and the upper end of each stable stretch."""
    points, limits = list(branch.points), []
    if isinstance(branch, OrbitBranch) and branch.origin:
        points.append(branch.origin)
    for rows in stable_runs(branch):
        if isinstance(branch, OrbitBranch):
            limits = branch.limits_of(rows)
        values = [*branch.values[rows].tolist(), *(limit.value for limit in limits)]
        ends = min(values), max(values)
        slack = _UNMARKED * min(branch.span[1] - branch.span[0], max(map(abs, ends)))
        edges = []
        for value in ends:
            point = min([*limits, *points], key=lambda point: abs(point.value - value), default=None)
            if value in branch.span:
                edges.append(Edge(value, 0.0))
            elif point and abs(point.value - value) <= point.error + slack:
                edges.append(Edge(point.value, max(point.error, abs(point.value - value)), point))
            else:
                edges.append(Edge(value, slack))
        yield edges[0], edges[1]


def _distinct(span: Span, edges: Sequence[Edge]) -> dict[Edge, Edge]:
    """For each edge, the most exact of those that it cannot be told from."""
    ends = [Edge(value, 0.0) for value in span]
    kept: list[Edge] = []
    same = {}
    for edge in sorted([*ends, *edges], key=lambda edge: edge.error):
        near = (
            k for k in kept if abs(k.value - edge.value) <= k.error + edge.error + _ROUNDING * abs(k.value)
        )
        same[edge] = min(near, key=lambda k: abs(k.value - edge.value), default=edge)
        if same[edge] is edge:
            kept.append(edge)
    return same


def _regime(low: Edge, high: Edge, counts: Sequence[int], is_settled: bool = True) -> Regime:
    if sum(counts) > 1:
        kind = "bistable"
    else:
        kind = (
            ("rest", "oscillation", "irregular")[counts.index(1)] if sum(counts) and is_settled else "unknown"
        )
    return Regime(kind, low.value, high.value, counts[0], counts[1], counts[2], (low.error, high.error))


def _merged(parts: Sequence[Regime]) -> list[Regime]:
    found: list[Regime] = []
    for _, group in itertools.groupby(parts, key=lambda r: (r.kind, r.equilibria, r.orbits, r.irregular)):
        first, *rest = group
        last = rest[-1] if rest else first
        found.append(replace(first, high=last.high, errors=(first.errors[0], last.errors[1])))
    return found


def continued_regimes(span: Span, branches: Sequence[Branch], cycles: Sequence[OrbitBranch]) -> list[Regime]:
    """The regimes that the branches alone would give."""
    groups = [[pair for branch in group for pair in stable_intervals(branch)] for group in (branches, cycles)]
    same = _distinct(span, [edge for group in groups for pair in group for edge in pair])
    parts = []
    for low, high in itertools.pairwise(sorted(set(same.values()), key=lambda edge: edge.value)):
        counts = [sum(same[a].value <= low.value < same[b].value for a, b in group) for group in groups]
        parts.append(_regime(low, high, [*counts, 0]))
    return _merged(parts)


def sightings(evidence: Evidence) -> list[Sighting]:
    """One for each value of the census, in order."""
    counts = {tally.value: [0, 0, 0] for tally in evidence.census}
    for attractor in evidence.simulated:
        counts[attractor.value][list(Behaviour).index(Behaviour(attractor.kind))] += 1
    return [
        Sighting(tally.value, (a, b, c), not tally.unsettled or c > 0)
        for tally in evidence.census
        for a, b, c in [counts[tally.value]]
    ]


def _informative(seen: list[Sighting]) -> list[Sighting]:
    """One value at which a trajectory did not settle does not outweigh neighbours that agree."""
    return [
        here
        for before, here, after in zip([None, *seen], seen, [*seen[1:], None], strict=False)
        if here.is_settled or not (before and after and before[1:] == after[1:] and before.is_settled)
    ]


def _with_sightings(base: Regime, seen: list[Sighting], bases: list[Regime]) -> Iterator[Regime]:
    """One interval between the ends of branches, with what simulation adds to it."""
    low, high = Edge(base.low, base.errors[0]), Edge(base.high, base.errors[1])
    inside = [s for s in seen if base.low < s.value < base.high]
    outside = [*[s for s in seen if s.value <= base.low][-1:], *[s for s in seen if s.value >= base.high][:1]]

    def total(sighting: Sighting, regime: Regime = base) -> list[int]:
        return [
            regime.equilibria + sighting.counts[0],
            regime.orbits + sighting.counts[1],
            sighting.counts[2],
        ]

    around = [total(s, next(r for r in bases if r.low <= s.value <= r.high)) for s in outside]

    if not inside:
        # What is on both sides is taken to go on, unless a branch here can account for it.
        witnesses = [s for s in outside if any(s.counts)]
        if (
            len(outside) == 2
            and base.attractors < min(map(sum, around))
            and len(witnesses) > (not base.attractors)
        ):
            yield _regime(low, high, total(min(witnesses, key=lambda s: sum(s.counts))))
            return
        yield base
    elif len(inside) == 1 and not base.attractors and total(inside[0]) not in around:
        yield base  # one sample does not label an interval
    else:
        cuts = [Edge((a.value + b.value) / 2, (b.value - a.value) / 2) for a, b in itertools.pairwise(inside)]
        for sighting, (start, end) in zip(inside, itertools.pairwise([low, *cuts, high]), strict=True):
            yield _regime(start, end, total(sighting), sighting.is_settled)


def regimes(evidence: Evidence) -> list[Regime]:
    """From the branches, whose ends are exact, and from the census."""
    bases = continued_regimes(evidence.span, evidence.branches, evidence.cycles)
    if not evidence.census:  # as in a file of format 1, which lists only the values of irregular motion
        return [
            replace(base, kind="irregular", irregular=1)
            if not base.attractors and any(base.low <= value <= base.high for value in evidence.irregular)
            else base
            for base in bases
        ]
    seen = _informative(sightings(evidence))
    return _merged([part for base in bases for part in _with_sightings(base, seen, bases)])
