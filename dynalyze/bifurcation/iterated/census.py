"""What many starts of a map settle on, at many values of the parameter at once."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dynalyze.bifurcation.iterated.branches import ALMOST, MAX_CYCLE_UNKNOWNS, last_turn, settled
from dynalyze.bifurcation.iterated.problem import MapSystem
from dynalyze.bifurcation.search.attractors import Attractor, Behaviour, Tally
from dynalyze.continuation.problem import Array
from dynalyze.interrupts import stop_if_interrupted
from dynalyze.linalg.matrices import generic

_TRANSIENT, _WATCHED = 6000, 2000  # iterations, for each unit of effort and in all
_MOST_VALUES = 2e7  # held at once
_SPREADS = (0.03, 0.1, 0.2, 0.3, 0.5, 1.0, 2.0)  # of the starts round the guess, in the states' sizes
_ESCAPED = 1e8  # times a state's size
_EXACT = 1e-9  # of the states' sizes: a trajectory that repeats this well needs no solving
_LONGEST_SOLVED = 32
_E_FOLDS = 8.0  # over the whole watch: growth or decay that the start of a perturbation cannot explain
_STEADY = 0.05  # of the swing: how far the extremes of the two halves of a lasting motion may differ
_DRIFTS = 100  # so many times its change between the two halves, a slow state may yet move
_SAMPLES = 200
_PATIENCE = 10  # times as many iterations, for chaos that may be a transient


class Outcome(NamedTuple):
    """The attractors at one value, and how the other trajectories ended."""

    attractors: list[Attractor]
    tally: Tally


def _run(system: MapSystem, x: Array, values: Array, effort: float) -> tuple[Array, Array]:
    """The watched states, shape (starts, iterations, states), and each start's largest Lyapunov exponent."""
    n, kernels, p = system.size, system.kernels, np.tile(system.p, (len(x), 1))
    p[:, system.indices[0]], (rows, columns) = values, kernels.pattern
    for _ in range(int(_TRANSIENT * max(effort, 0.2))):
        x = x + kernels.rhs(x, p)
    stop_if_interrupted()
    sizes, adding = system.state_sizes(system.initial), np.eye(n)[rows]
    path, v, growth = (
        np.empty((len(x), _WATCHED, n)),
        np.tile(generic(n) * sizes, (len(x), 1)),
        np.zeros(len(x)),
    )
    for count in range(_WATCHED):
        path[:, count], out = x, kernels.jacobian(x, p)
        x, v = x + out[:, :n], v + (out[:, n:-n] * v[:, columns]) @ adding
        length = np.abs(v / sizes).max(axis=1) + 1e-300
        v, growth = v / length[:, None], growth + np.log(length)
    return path, growth / _WATCHED


def is_same_cycle(system: MapSystem, a: Array, b: Array) -> bool:
    """Whether two cycles are one, in any phase."""
    slack = ALMOST / 10 * system.state_sizes(np.abs(a).max(axis=0))
    return len(a) == len(b) and bool(((np.abs(a[:, None] - b) / slack).max(axis=2).min(axis=1) <= 1).all())


def _cycle(system: MapSystem, path: Array, value: float) -> Array | None:
    """The stable cycle that a trajectory is on, or is slowly approaching."""
    if (points := last_turn(system, path, _EXACT)) is not None:
        points = system.shortest(points)
        return points if abs(system.multipliers(points, np.array([value]))[0]) < 1 else None
    guess = last_turn(system, path[-8 * _LONGEST_SOLVED :], 30 * ALMOST)
    if guess is None or len(guess) > min(_LONGEST_SOLVED, MAX_CYCLE_UNKNOWNS / system.size):
        return None
    points, stable = settled(system, guess, value) or (guess, False)
    early, late = (
        np.abs(path[rows, None] - points).max(axis=2).min(axis=1).max()
        for rows in (slice(64), slice(-64, None))
    )
    return points if stable and late < early else None


def _ending(system: MapSystem, path: Array, exponent: float, value: float) -> Array | str:
    """A cycle's points, or a word."""
    if (
        not np.abs(path / system.state_sizes(system.initial)).max() < _ESCAPED
        or min(system.walls(path, [value])) < 0
    ):
        return "escaped"
    if (points := _cycle(system, path, value)) is not None:
        return points
    if last_turn(system, path, _EXACT) is not None:
        return "unstable"  # it began on such a cycle, or rounding put it there
    if abs(abs(np.linalg.det(system.monodromy(path[-4:], np.array([value])))) - 1) < _EXACT:
        return "neutral"
    early, late = (np.array([half.min(axis=0), half.max(axis=0)]) for half in np.split(path, 2))
    is_steady = (
        np.abs(late - early) <= _STEADY * np.ptp(path, axis=0) + _EXACT * system.state_sizes(path[-1])
    ).all()
    is_lasting = exponent * _WATCHED > _E_FOLDS or (is_steady and exponent * _WATCHED > -_E_FOLDS)
    return "irregular" if is_lasting else "unsettled"


def _overlap(a: Array, b: Array) -> bool:
    """Whether two motions may be one. A slow state has yet to cover its range."""
    drift = sum(np.abs(np.subtract(*(half.mean(axis=0) for half in np.split(path, 2)))) for path in (a, b))
    gap = np.maximum(a.min(axis=0) - b.max(axis=0), b.min(axis=0) - a.max(axis=0))
    return bool((gap <= _DRIFTS * drift + _EXACT * np.abs(a).max(axis=0)).all())


def _outcome(system: MapSystem, paths: Array, exponents: Array, value: float) -> Outcome:
    cycles: list[Array] = []
    clouds: list[tuple[Array, float]] = []
    others: Counter[str] = Counter()
    for path, exponent in zip(paths, exponents, strict=True):
        if any(is_same_cycle(system, path[-len(known) :], known) for known in cycles):
            continue
        if not isinstance(ending := _ending(system, path, exponent, value), str):
            cycles += [] if any(is_same_cycle(system, ending, known) for known in cycles) else [ending]
        elif ending != "irregular":
            others[ending] += ending != "unstable"
        elif not any(_overlap(path, cloud) for cloud, _ in clouds):
            clouds.append((path, exponent))
    found = []
    for points in cycles:
        kind, period = (Behaviour.REST, None) if len(points) == 1 else (Behaviour.PERIODIC, len(points))
        found.append(
            Attractor(kind, value, system.state(points[0]), period, None, system.expand(points.copy()))
        )
    for path, exponent in clouds:
        samples = system.expand(
            np.vstack([path[-_SAMPLES:], path[path.argmin(axis=0)], path[path.argmax(axis=0)]])
        )
        rate = float(exponent) if exponent * _WATCHED > _E_FOLDS else 0.0
        found.append(Attractor(Behaviour.IRREGULAR, value, system.state(path[-1]), None, rate, samples))
    return Outcome(found, Tally(value, len(paths), **+others))


def _outcomes(
    system: MapSystem, values: Array, starts: Sequence[Array], effort: float
) -> tuple[list[Outcome], list[Array]]:
    """For each value, with the last states of its starts."""
    counts = [len(each) for each in starts]
    ran = _run(system, np.vstack(starts), np.repeat(values, counts), effort)
    paths, exponents = (np.split(each, np.cumsum(counts)[:-1]) for each in ran)
    found = [_outcome(system, *each) for each in zip(paths, exponents, values.tolist(), strict=True)]
    return found, [path[:, -1] for path in paths]


def _may_be_transient(outcome: Outcome) -> bool:
    """In a periodic window, chaos wanders round the stable cycle for long before it falls on to it."""
    clouds = [each.samples for each in outcome.attractors if each.exponent]
    cycles = [each.samples for each in outcome.attractors if each.kind != Behaviour.IRREGULAR]
    return any(_overlap(np.vstack([a, a]), np.vstack([b, b])) for a in clouds for b in cycles)


def census(
    system: MapSystem, values: Sequence[float], seeds: Sequence[Array], effort: float
) -> Iterator[Outcome]:
    """One for each value, from starts round the guess, and beside that value's `seeds` (rows of states)."""
    random, sizes = np.random.default_rng(0), system.state_sizes(system.initial)
    spread = system.initial + np.outer([ALMOST, *_SPREADS], sizes) * random.normal(
        size=(1 + len(_SPREADS), system.size)
    )
    starts = [np.vstack([spread, rows + ALMOST * sizes * generic(system.size)]) for rows in seeds]
    batch = max(1, int(_MOST_VALUES / (_WATCHED * max(each.size for each in starts))))
    for first in range(0, len(values), batch):
        chosen = np.array(values[first : first + batch])
        outcomes, ends = _outcomes(system, chosen, starts[first : first + batch], effort)
        if rows := [row for row, outcome in enumerate(outcomes) if _may_be_transient(outcome)]:
            again = _outcomes(system, chosen[rows], [ends[row] for row in rows], _PATIENCE * effort)[0]
            outcomes = [dict(zip(rows, again, strict=True)).get(row, old) for row, old in enumerate(outcomes)]
        yield from outcomes
