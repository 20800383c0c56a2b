"""`asynchronous`: the self-consistent rates of a network of many cells, and where a rhythm starts."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from dynalyze.bifurcation.equilibria.branch import crossings
from dynalyze.bifurcation.points import Kind
from dynalyze.bifurcation.results import warn_if_premature
from dynalyze.bifurcation.system import checked_span
from dynalyze.continuation.driver import Path
from dynalyze.continuation.problem import Node
from dynalyze.continuation.stops import Reason, Rejected
from dynalyze.errors import DynalyzeError
from dynalyze.interrupts import keeps_partial
from network.analysis.states.description import Unreached
from network.analysis.states.problem import BranchProblem, CriticalProblem
from network.analysis.states.results import NetworkCurve, NetworkPoint, State, States
from network.analysis.states.settings import Driven
from network.analysis.states.theory import Balance, Theory
from network.simulator.circuits import Network
from network.simulator.values import Array

_ACTIVE = 0.15, 0.6  # a rate in spikes per ms and a gate, from which to look for a second, active state
_PROBED = 3  # states of a branch, and its last, in which a resting cell is tried for a second attractor
_DOUBTFUL = 3e-3  # a relative error of a rate that is worth a note


def relaxed(theory: Theory, outputs: Array, values: Sequence[float]) -> tuple[Array, Balance]:
    """A self-consistent state, by implicit steps of a relaxation that lengthen into Newton's method."""
    count, step, last = len(outputs), 2.0, np.inf
    for _ in range(60):
        here = theory.balance(outputs, values)
        size = np.abs(here.residual / np.maximum(np.abs(outputs), theory.least)).max()
        if size < 1e-4:
            return outputs, here
        if not np.isfinite(here.matrix).all() or not size < 1e6:
            break
        step, last = step * (3 if size < last else 0.4), size
        # A step longer than the time in which the relaxation runs away would go backwards.
        growth = np.linalg.eigvals(here.matrix[:, :count]).real.max()
        move = np.linalg.solve(
            np.eye(count) * max(1 / step, 2 * growth) - here.matrix[:, :count], here.residual
        )
        outputs = outputs + move / max(1, np.abs(move / np.maximum(np.abs(outputs), 5 * theory.least)).max())
    raise Unreached("No self-consistent rates were found. They may grow without bound.")


def state_of(balance: Balance, outputs: Array, value: float, is_special: bool = False) -> State:
    """What a user sees of a solution."""
    count, silent = balance.stability.unstable, {each.name: each.silent for each in balance.activities}
    stable = None if count is None or is_special else count == 0
    return State(float(value), balance.rates, stable, silent, outputs=outputs)


def notes_of(theory: Theory, balances: Sequence[Balance]) -> list[str]:
    """Where the theory simplifies the network, or is less sure."""
    activities = [activity for balance in balances for activity in balance.activities]
    notes = [*theory.notes, *(note for activity in activities for note in activity.notes)]
    for balance in [*balances[:: -(-len(balances) // _PROBED)], balances[-1]]:
        for population, activity in zip(theory.populations, balance.activities, strict=True):
            if activity.resting is not None and population.can_fire(activity.resting):
                notes.append(
                    f"Some cells of {activity.name} could either rest or fire, and count as resting. Once "
                    "they are started, the network has other rates than these."
                )
    if (worst := max(activities, key=lambda activity: activity.error)).error > _DOUBTFUL:
        notes.append(
            f"The rate of {worst.name} varies unevenly over its spread, and may be {worst.error:.1%} off."
        )
    return list(dict.fromkeys(notes))


def _solutions(theory: Theory, paths: Sequence[Path], value: float) -> Iterator[Node]:
    for path in paths:
        for row, is_exact in crossings(np.array([node.u[-1] for node in path.nodes]), value):
            a = path.nodes[row]
            if is_exact and a.special:
                yield a
                continue
            b = a if is_exact else path.nodes[row + 1]
            a, b = (b, a) if Kind.FOLD in b.special else (a, b)
            share = 0 if is_exact else (value - a.u[-1]) / (b.u[-1] - a.u[-1])
            guess = a.u + (np.sqrt(share) if Kind.FOLD in a.special else share) * (b.u - a.u)
            yield BranchProblem(theory, guess).holding(np.append(guess[:-1], value))


def _states_at(theory: Theory, paths: Sequence[Path], value: float) -> list[State]:
    try:
        with np.errstate(all="ignore"):
            nodes = list(_solutions(theory, paths, value))
            return [state_of(node.detail, node.u[:-1], value, bool(node.special)) for node in nodes]
    except Rejected:
        raise DynalyzeError(f"A state at {value:g} exists, but did not converge.") from None


def _paths(theory: Theory, progress: Callable[[float], object] | None) -> list[Path]:
    """Follow the states that are found at each end of the range, from silence and from high activity."""
    ((low, high),), paths, failures = theory.ranges.values(), list[Path](), list[Unreached]()
    active = np.array([_ACTIVE[output > 0] for _, output in theory.outputs])

    def watch(node: Node) -> None:
        if progress and not paths:
            progress(min(max((node.u[-1] - low) / (high - low), 0), 1))

    def known(value: float) -> list[Array]:
        return [node.u for path in paths for node in (path.nodes[0], path.nodes[-1]) if node.u[-1] == value]

    def follow(u: Array) -> None:
        problem = BranchProblem(theory, u)
        if any(problem.is_same(u, end) for end in known(u[-1])):
            return
        try:
            start = problem.holding(u)
            if not any(problem.is_same(start.u, n.u) for n in _solutions(theory, paths, u[-1])):
                paths.append(problem.path(start, watch))
        except Rejected:
            failures.append(Unreached(problem.cause or "Newton's method did not find the rates."))

    for value, guess in itertools.product([low, high, (low + high) / 2], [0 * active, active]):
        if any(stop.reason is Reason.INTERRUPTED for path in paths for stop in path.stops):
            return paths
        if value in (low, high) or not paths:
            try:
                follow(np.append(relaxed(theory, guess, [value])[0], value))
            except Unreached as error:
                failures.append(error)
    if len(pair := known(low)) == 2 == len(paths):  # between two stable states lies an unstable one
        with contextlib.suppress(Unreached):
            follow((pair[0] + pair[1]) / 2)
    if not paths:
        raise failures[0]
    return paths


def _point(theory: Theory, kind: Kind, u: Array, balance: Balance, omega: float | None) -> NetworkPoint:
    values = dict(zip(theory.ranges, map(float, u[len(theory.outputs) :]), strict=True))
    first, *_ = values
    follower = partial(critical_curve, theory, kind, u, omega)
    return NetworkPoint(kind, first, values, balance.rates, omega, follower=follower)


def second_ranges(
    driven: Driven, first: tuple[str, Sequence[float]], second: tuple[str, Sequence[float]], value: float
) -> dict[str, tuple[float, float]]:
    """The ranges of a curve's two parameters, which must hold its start."""
    ranges = {name: checked_span(name, span) for name, span in (first, second)}
    for (name, (low, high)), start in zip(ranges.items(), (value, driven.value(second[0])), strict=True):
        if not low <= start <= high:
            raise DynalyzeError(
                f"The curve would start at {name}={start:g}, outside the range {low:g} to {high:g}. Widen "
                f"the range, or find the point again with {name} inside it."
            )
    return ranges


def critical_curve(
    found_in: Theory,
    which: Kind,
    u: Array,
    omega: float | None,
    second: str,
    span: Sequence[float],
    first_span: Sequence[float] | None = None,
    kind: str | None = None,
    period: float | None = None,
) -> NetworkCurve:
    """A fold or a Hopf point, followed in a second parameter."""
    if which is Kind.BRANCH or kind not in (None, which.value) or period is not None:
        raise DynalyzeError(
            "Of the asynchronous state, only folds and Hopf points are followed, each as its own kind. For "
            "a line of one frequency, follow an orbit of network.synchronous."
        )
    count, first = len(found_in.outputs), next(iter(found_in.ranges))
    driven = found_in.driven.at(dict(zip(list(found_in.ranges)[1:], u[count + 1 :], strict=True)))
    ranges = second_ranges(driven, (first, first_span or found_in.ranges[first]), (second, span), u[count])
    theory, values = Theory(driven, ranges), [u[count], driven.value(second)]
    with np.errstate(all="ignore"):
        # The second parameter may part gates that were alike, and so add unknowns.
        outputs = (
            u[:count] if theory.outputs == found_in.outputs else relaxed(theory, theory.least, values)[0]
        )
        problem = CriticalProblem(theory, guess := np.append(outputs, values), omega)
        try:
            path = problem.path(problem.solved(guess, np.eye(len(guess))[-1]))
        except Rejected:
            raise DynalyzeError(f"The curve could not be started. {problem.cause}".strip()) from None
    rows = [_point(theory, which, node.u, *node.detail) for node in path.nodes]
    warn_if_premature(path.stops)
    notes = notes_of(theory, [node.detail[0] for node in path.nodes])
    return NetworkCurve(first, second, rows, list(path.stops), notes)


@keeps_partial
def asynchronous(
    net: Network,
    parameter: str,
    span: Sequence[float],
    *,
    drive: float = 0.0,
    progress: Callable[[float], object] | None = None,
) -> States:
    """Follow the state in which many cells fire out of step, with its folds and the onsets of rhythms.

    Args:
        parameter: "drive", a named parameter, or one of a cell, a synapse or a spread, such as "g_K_I",
            "beta_GABA" or "gain_sd_E".
        span: Its range.
        drive: The constant drive.
        progress: Is called with the fraction done.
    """
    driven, span = Driven(net, drive), checked_span(parameter, span)
    driven.parts.warn_of_names()
    theory = Theory(driven, {parameter: span})
    with np.errstate(all="ignore"):
        paths = _paths(theory, progress)
        lines = [[state_of(n.detail, n.u[:-1], n.u[-1], bool(n.special)) for n in p.nodes] for p in paths]
    nodes, stops = [n for path in paths for n in path.nodes], [stop for p in paths for stop in p.stops]
    points = [
        _point(
            theory, kind, n.u, n.detail, float(n.detail.stability.omegas[0]) if kind is Kind.HOPF else None
        )
        for n in sorted(nodes, key=lambda node: node.u[-1])
        for kind in n.special
    ]
    notes = notes_of(theory, [node.detail for node in nodes])
    if any(point.kind is Kind.BRANCH for point in points):
        notes.append(
            "The states that split off at a branch point are followed only if an end of the range has them."
        )
    warn_if_premature(stops)
    return States(
        "asynchronous", parameter, span, lines, points, stops, notes, partial(_states_at, theory, paths)
    )
