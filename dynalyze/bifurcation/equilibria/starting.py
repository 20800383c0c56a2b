"""An equilibrium from a rough guess, and the natural size of each state there."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from dynalyze.bifurcation.system import System
from dynalyze.continuation import matrices
from dynalyze.continuation.algebraic import AlgebraicProblem
from dynalyze.continuation.driver import follow
from dynalyze.continuation.matrices import Matrix
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Rejected

Values = Sequence[float] | Array


def newton(system: System, guess: Array, values: Values, iterations: int = 60) -> Array | None:
    """Damped Newton with Deuflhard's (2004) monotonicity test, which no choice of units affects."""
    x, n, largest, damping = guess, system.size, np.abs(guess), 1.0
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            f, matrix = system.slopes(x, values)
            matrix = matrix[:, :n]
            if not f.any() or (
                matrices.is_finite(matrix) and (np.abs(f) <= 1e-15 * (abs(matrix) @ np.abs(x))).all()
            ):
                return x
            try:
                inverse = matrices.inverse(matrix)
            except Rejected:
                return None
            update, largest = inverse @ f, np.maximum(largest, np.abs(x))
            if (
                np.abs(update) <= 1e-11 * np.maximum(np.abs(x), np.maximum(np.abs(guess), 1e-6 * largest))
            ).all():
                return x - update if np.isfinite(system.rhs(x - update, values)).all() else x
            scale = np.maximum(np.maximum(largest, np.abs(update)), 1e-6 * inverse.bound(np.abs(f))) + 1e-300
            size, damping = np.linalg.norm(update / scale), min(1.0, 4 * damping)
            while (
                not np.linalg.norm(inverse @ system.rhs(x - damping * update, values) / scale)
                < (1 - damping / 4) * size
            ):
                damping /= 3
                if damping < 1e-5:
                    return None
            x = x - damping * update
    return None


def _relax(system: System, guess: Array, values: Values) -> Array | None:
    """Implicit Euler with a growing step: it follows the flow at first, and ends as Newton's method."""
    x, n = guess, system.size
    f, matrix = system.slopes(x, values)
    rate = 10 * max(abs(matrix.diagonal()).max(), 1e-6)
    for count in range(1, 241):
        try:
            moved = x - matrices.solve(matrices.shifted(matrix[:, :n], -rate), f)
        except Rejected:
            return None
        new_f, new_matrix = system.slopes(moved, values)
        if np.isfinite(new_f).all() and matrices.is_finite(new_matrix):
            x, f, matrix, rate = moved, new_f, new_matrix, rate / 1.2
        else:
            rate *= 4
        if count % 40 == 0 and (found := newton(system, x, values, 15)) is not None:
            return found
    return None


class _Homotopy(AlgebraicProblem):
    """λf(x) + (1 - λ)k(guess - x) = 0, which reaches λ = 1 in any dissipative model (Chow et al. 1978)."""

    largest_step, smallest_step, most_steps = 0.3, 1e-6, 250

    def __init__(self, system: System, guess: Array, values: Values) -> None:
        self.system, self.guess, self.values = system, guess, values
        f, matrix = system.slopes(guess, values)
        rates = abs(matrix.diagonal())
        self.rates = np.where(rates > 0, rates, rates.max() or 1.0)
        sizes = np.where(guess != 0, np.abs(guess), np.abs(f) / self.rates)
        super().__init__(np.append(np.where(sizes > 0, sizes, 1.0), 1.0), system.size)

    def linearise(self, u: Array) -> tuple[Array, Matrix]:
        x, weight = u[:-1], u[-1]
        f, matrix = self.system.slopes(x, self.values)
        pull = self.rates * (self.guess - x)
        by_state = matrices.shifted(weight * matrix[:, : len(x)], (weight - 1) * self.rates)
        return weight * f + (1 - weight) * pull, matrices.joined([[by_state, (f - pull)[:, None]]])

    def describe(self, node: Node) -> str:
        return f"λ={node.u[-1]:g}"


def _by_homotopy(system: System, guess: Array, values: Values) -> Array | None:
    problem = _Homotopy(system, guess, values)
    try:
        start = problem.first_node(np.append(guess, 0.0))
    except Rejected:
        return None
    for node in follow(problem, start):
        if isinstance(node, Node) and node.u[-1] >= 1:
            return newton(system, node.u[:-1], values)
    return None


def _scattered(guess: Array, count: int) -> Iterator[Array]:
    """The guess, and then `count` others ever farther from it."""
    yield guess
    random = np.random.default_rng(0)
    sizes = np.where(guess != 0, np.abs(guess), 1.0)
    for index in range(count):
        # Every other one moves each state upwards, which leads back into the domain of a root or logarithm.
        shift = random.normal(size=len(guess))
        yield guess + sizes * (shift if index % 2 else np.abs(shift)) * 10 ** (-2 + 4 * index / count)


def candidates(system: System, values: Values, thorough: bool = True) -> Iterator[Array]:
    """Equilibria at these values, those nearest the model's guess first. Some may repeat."""
    system.modes[:] = 0
    with np.errstate(all="ignore"):
        for index, guess in enumerate(_scattered(system.initial, 40 if thorough else 4)):
            if not np.isfinite(system.rhs(guess, values)).all():
                continue
            is_worth_more = index == 0 or (thorough and index % 10 == 1)
            for method in (newton, _relax, _by_homotopy) if is_worth_more else (newton,):
                system.modes[:] = 0
                if (found := method(system, guess, values)) is not None:
                    yield found


def state_scale(system: System, x: Array, values: Values) -> Array:
    """A size for each state near an equilibrium, which changes with the state's unit as the state does."""
    n = system.size
    f, matrix = system.slopes(x, values)
    sizes = np.abs(x)
    # A tiny state is rounding error, and no guide to its size, if zero solves the equations as well.
    snapped = np.where(sizes < 1e-9, 0.0, x)
    rounding = np.abs(f) + 1e-15 * abs(matrix[:, :n]) @ sizes
    if (snapped != x).any() and (np.abs(system.rhs(snapped, values)) <= rounding).all():
        sizes = np.abs(snapped)
    sizes = np.maximum(sizes, np.abs(system.initial) * (system.initial != x))
    if sizes.min() > 1e-9 * sizes.max() and (np.abs(system.initial) > 1e-3 * sizes).all():
        return sizes
    with np.errstate(all="ignore"):
        try:
            inverse = matrices.inverse(matrix[:, :n])
        except Rejected:
            return fill_unknown(system, x, values, sizes)
        # Skeel's condition number: a state that is a difference of large terms is known only to their size.
        terms = inverse.bound(abs(matrix[:, :n]) @ sizes)
        sizes[sizes < 1e-11 * np.minimum(terms, 1e4 * sizes.max())] = 0
        # How far each state moves over the range, but no farther than doubles a state of known size.
        moves = np.abs(inverse @ matrices.dense(matrix[:, n:])) @ system.widths
        known = sizes > 0
        moves /= max(1.0, np.max(moves[known] / sizes[known], initial=0.0))
        sizes = np.maximum(sizes, moves)
        return fill_unknown(system, x, values, sizes)


def _unrelated(system: System, chosen: NDArray[np.bool_]) -> list[dict[int, list[int]]]:
    """The chosen states, each with the equations that it enters, in groups that share no equation."""
    entered: dict[int, list[int]] = {index: [] for index in np.flatnonzero(chosen).tolist()}
    for row, column in np.transpose(system.kernels.pattern).tolist():
        entered.get(column, []).append(row)
    groups: list[dict[int, list[int]]] = []
    taken: list[set[int]] = []
    for index, rows in entered.items():
        number = next((k for k, busy in enumerate(taken) if busy.isdisjoint(rows)), len(taken))
        if number == len(taken):
            groups.append({})
            taken.append(set())
        groups[number][index] = rows
        taken[number].update(rows)
    return groups


def fill_unknown(system: System, x: Array, values: Values, sizes: Array) -> Array:
    """A size for each state that rests at zero: the least change in it that the model notices."""
    unknown = ~((sizes > 0) & (sizes < math.inf))
    if not unknown.any():
        return sizes
    f, matrix = system.slopes(x, values)
    slopes, known = abs(matrix[:, : system.size]), np.where(unknown, 0.0, sizes)
    # An equation notices what acts as strongly as the parameter's range, or moves its state in its time.
    rate = math.sqrt((slopes * slopes.T).sum())
    noticed = abs(matrix[:, system.size :]) @ system.widths
    noticed = np.where(noticed > 0, noticed, rate * known)
    changes, found = np.geomspace(1e-15, 1e15, 61), known.copy()
    for group in _unrelated(system, unknown) if noticed.any() else ():
        moved = np.tile(x, (len(changes), 1))
        moved[:, list(group)] += changes[:, None]
        is_noticed = (np.abs(system.rhs(moved, values) - f) >= noticed) & (noticed > 0)
        for index, rows in group.items():
            is_felt = is_noticed[:, rows].any(axis=1)
            found[index] = changes[is_felt.argmax()] if is_felt.any() else 0
    # A state that only follows others has the size that they give it.
    followed = slopes @ found / slopes.diagonal()
    return np.where(found > 0, found, np.where((followed > 0) & (followed < math.inf), followed, 1.0))
